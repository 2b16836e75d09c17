"""Photographs that come with scikit-image and other dependencies, so nothing is downloaded."""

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
# The validation photographs of each named source. All sources train on TRAINING.
SOURCES = {
    "photographs": VALIDATION,
    "photographs-extended": (
        *VALIDATION,
        *("page.png", "text.png", "china.jpg", "flower.jpg", "grace_hopper.jpg"),
    ),
}

_IN_SKIMAGE = "skimage", "data"
_ELSEWHERE = {
    "china.jpg": ("sklearn", "datasets/images"),
    "flower.jpg": ("sklearn", "datasets/images"),
    "grace_hopper.jpg": ("matplotlib", "mpl-data/sample_data"),
}


def photographs(names: tuple[str, ...]) -> list[Path]:
    places = {name: _ELSEWHERE.get(name, _IN_SKIMAGE) for name in names}
    return [Path(str(files(package)), folder, name) for name, (package, folder) in places.items()]
