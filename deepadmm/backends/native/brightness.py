"""The brightness hint of the MRI model, with its gradient: ``kernel/brightness.h``."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import address, empty_tensor
from deepadmm.backends.native.backend import signal_obstacle
from deepadmm.backends.native.gradients import needs_reference, reference_gradients
from deepadmm.backends.override import settings
from deepadmm.utils.func_transforms import runs_eagerly

Hint = Callable[[Tensor, Tensor], Tensor]
# Fewer pixels do not pay for waking another thread.
_PIXELS_PER_THREAD = 2**13


def brightness_hint(reference: Hint, image: Tensor, weight: Tensor) -> Tensor:
    """Return ``reference(image, weight)``, from the kernel if it can run.

    ``image`` is (batch, 1, H, W), and ``weight`` is (channels, 2, *(stride + 2)).
    """
    if not runs_eagerly() or settings.forced not in (None, "native") or signal_obstacle(image):
        return reference(image, weight)
    maps: Tensor = _Brightness.apply(reference, image.contiguous(), weight.contiguous())
    return maps.movedim(-1, 1)


class _Layout(NamedTuple):
    kernel: Any
    dtype: torch.dtype
    sizes: library.BrightnessLayout
    shapes: Sequence[Sequence[int]]  # of the fields of BrightnessTensors

    @classmethod
    def of(cls, image: Tensor, weight: Tensor) -> "_Layout":
        batch, channels = len(image), len(weight)
        down, across = (taps - 2 for taps in weight.shape[2:])
        height, width = image.shape[2] // down, image.shape[3] // across
        threads = min(torch.get_num_threads(), image.numel() // _PIXELS_PER_THREAD + 1)
        sizes = library.BrightnessLayout(batch, height, width, down, across, channels, threads)
        shapes = [
            (batch, 1, height * down, width * across),
            (channels, 2, down + 2, across + 2),
            (batch, height * down, width * across + 2, 2),
            (batch, height, width, channels),
        ]
        return cls(library.current_kernel(), image.dtype, sizes, shapes)

    def call(self, tensors: Sequence[Any], gradients: Sequence[Any] | None = None) -> None:
        dtypes = [self.dtype] * len(self.shapes)
        structures = [
            group and library.BrightnessTensors(*map(address, group, self.shapes, dtypes))
            for group in (tensors, gradients)
        ]
        self.kernel("run_brightness", self.dtype == torch.float64, self.sizes, *structures)


class _Brightness(torch.autograd.Function):
    """The maps have their channels last."""

    @staticmethod
    def forward(ctx: Any, reference: Hint, image: Tensor, weight: Tensor) -> Tensor:
        layout = _Layout.of(image, weight)
        features, maps = (empty_tensor(shape, image.dtype) for shape in layout.shapes[2:])
        layout.call([image, weight, features, maps])
        ctx.reference, ctx.layout = reference, layout
        ctx.save_for_backward(image, weight, features)
        return maps

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, features = ctx.saved_tensors
        if needs_reference([gradient]):
            by_maps = [gradient.movedim(-1, 1)]
            return None, *reference_gradients(lambda *x: [ctx.reference(*x)], inputs, by_maps)
        found = [empty_tensor(each.shape, each.dtype) for each in inputs]
        ctx.layout.call([*inputs, features, None], [*found, None, gradient.contiguous()])
        return None, *found
