"""The photographs that ship inside scikit-image, so that nothing is downloaded."""

from importlib.resources import files
from pathlib import Path

TRAINING = (
    "astronaut.png",
    "brick.png",
    "coffee.png",
    "grass.png",
    "gravel.png",
    "hubble_deep_field.jpg",
    "ihc.png",
    "moon.png",
    "motorcycle_left.png",
)
VALIDATION = ("coins.png",)
TEST = ("camera.png", "chelsea.png", "rocket.jpg")


def photographs(names: tuple[str, ...]) -> list[Path]:
    folder = Path(str(files("skimage"))) / "data"
    return [folder / name for name in names]
