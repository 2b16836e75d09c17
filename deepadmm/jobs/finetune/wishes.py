"""What the user asks of ``deepadmm finetune``."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path


@dataclasses.dataclass
class Wishes:
    """The flags of ``deepadmm finetune``. ``sigma`` and ``quality`` hold one value or a range."""

    model: str
    data: Path
    targets: Path | None = None
    sigma: Sequence[float] | None = None
    quality: Sequence[int] | None = None
    steps: int | None = None
    minutes: float | None = None
    objective: str | None = None
    noise: str | None = None
    gain: float | None = None
    offset: float | None = None
    axes: str | None = None
    centred: bool = False
    coil_images: bool = False

    def refuse(self, names: Sequence[str], reason: str) -> None:
        """Raise if any of these flags was given. ``reason`` completes a sentence about it."""
        for name in names:
            if (value := getattr(self, name)) is not None and value is not False:
                raise ValueError(f"--{name.replace('_', '-')} {reason}")
