"""Learned reweighting: each threshold follows the sizes of the codes around it."""

import copy
import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.penalties.shrinkage import nonnegative as one_sided
from deepadmm.penalties.shrinkage import soft
from deepadmm.utils.checks import positive_integer
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.tensors import per_atom

_DILATIONS = (1, 2, 4)
_MOST_DEPTH = 64
_SAFE_MULTIPLE = 16
# A code that matters is about this many thresholds, and reaches the maps as 1.
_TYPICAL_SIZE = 4.0
# Below this a factor is as good as zero, and working it out meets slow denormal numbers.
_LEAST_GATE = -25.0


class Scales(NamedTuple):
    """What multiplies ``|v|`` before A, what multiplies it in f, and what multiplies f."""

    gains: Tensor
    slopes: Tensor
    usual: Tensor


def scales_of(step: Tensor, threshold: Tensor, relief: Tensor, *, stacked: bool = False) -> Scales:
    """If ``stacked``, the first axis of ``threshold`` and ``relief`` is that of the iterations."""
    # The step falls with the square of an atom's norm, so this undoes the norms.
    root = step.sqrt()
    sizes = threshold * root
    mean = sizes.mean(list(range(1, sizes.ndim)), keepdim=True) if stacked else sizes.mean()
    unit = _TYPICAL_SIZE * mean
    gains = 1 / (root * torch.where(unit > 0, unit, 1.0))
    return Scales(gains, -_TYPICAL_SIZE * gains * relief, step * threshold / math.log(2))


class Context(nn.Module):
    """``z = shrink(v, f ⊙ step · b)``, where a small network reads the factors f off ``|v|``.

    ::

        h ← h + A|v|                 A is 1×1, from the atoms to ``width`` maps
        h ← h + C_i relu(h)          ``depth`` times; C_i has 3 taps an axis, dilated by 1, 2, 4, 1…
        g = B relu(h)                B is 1×1, back to the atoms, and starts at zero
        f = log₂(1 + exp(g − a|v|))  a has a value for each atom, and starts at zero

    ``|v|`` is in units of the mean threshold, so scaling the signal and b together scales z. The
    weights count as the network's "threshold". If that is untied, h passes from each iteration to
    the next. Otherwise every iteration starts it from zero. It is not convex.
    """

    gather: "_Convolution"
    spread: nn.ModuleList
    scatter: "_Convolution"
    relief: nn.Parameter

    def __init__(self, width: int = 24, *, depth: int = 2, nonnegative: bool = False) -> None:
        super().__init__()
        self.width, self.depth = positive_integer("width", width), positive_integer("depth", depth)
        if depth > _MOST_DEPTH:
            raise ValueError(f"depth must be at most {_MOST_DEPTH}, got {depth}")
        self.nonnegative, self.remembers = bool(nonnegative), False

    def fitted(self, atoms: Tensor, *, remembers: bool) -> "Context":
        """A new one with weights, for a layer of these (atoms, channels, *kernel)."""
        context = copy.deepcopy(self)
        context.remembers, axes, like = remembers, atoms.ndim - 2, atoms.real
        context.gather = _Convolution(len(atoms), self.width, [1] * axes, 1, like)
        context.spread = nn.ModuleList(
            _Convolution(self.width, self.width, [3] * axes, _DILATIONS[n % len(_DILATIONS)], like)
            for n in range(self.depth)
        )
        context.scatter = _Convolution(self.width, len(atoms), [1] * axes, 1, like)
        for parameter in context.scatter.parameters():
            nn.init.zeros_(parameter)
        context.relief = nn.Parameter(like.new_zeros(len(atoms)))
        return context

    def forward(
        self,
        target: Tensor,
        step: Tensor,
        threshold: Tensor,
        maps: Tensor | None = None,
        weights: Tensor | None = None,
        *,
        scales: Scales | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The code (batch, atoms, ...) and h (batch, width, ...).

        ``step`` and ``threshold`` have one value, or one for each atom, shaped to broadcast.
        ``scales`` is their ``scales_of``, if the caller has that already.
        """
        if scales is None:
            scales = scales_of(step, threshold, per_atom(self.relief, target))
        sizes, gains = target.abs(), scales.gains
        gathered = self.gather(sizes, gains)
        maps = gathered if maps is None or not self.remembers else maps + gathered
        for convolution in self.spread:
            maps = maps + convolution(maps.relu())
        gate = self.scatter(maps.relu())
        is_plain = weights is None and not self.nonnegative and gate.dtype == target.dtype
        in_place = is_plain and not torch.is_grad_enabled() and runs_eagerly()
        slopes, usual = scales.slopes.to(sizes.dtype), scales.usual.to(sizes.dtype)
        if in_place:
            gate = gate.addcmul_(sizes, slopes).clamp_min_(_LEAST_GATE)
            factors = torch.ops.aten.softplus.out(gate, out=gate)
            return sizes.addcmul_(factors, usual, value=-1).relu_().copysign_(target), maps
        limit = F.softplus(gate.addcmul(sizes, slopes)) * usual
        limit = limit if weights is None else limit * weights
        return (one_sided if self.nonnegative else soft)(target, limit), maps

    def config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("width", "depth", "nonnegative")}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config().items())


class _Convolution(nn.Module):
    """With a bias and zero padding, over as many axes as ``kernel`` has. With none, a matrix."""

    def __init__(
        self, inputs: int, outputs: int, kernel: list[int], dilation: int, like: Tensor
    ) -> None:
        super().__init__()
        bound = (inputs * math.prod(kernel)) ** -0.5
        self.weight = nn.Parameter(like.new_empty(outputs, inputs, *kernel).uniform_(-bound, bound))
        self.bias = nn.Parameter(like.new_empty(outputs).uniform_(-bound, bound))
        self.dilation = dilation

    def forward(self, values: Tensor, gains: Tensor | None = None) -> Tensor:
        """``gains`` multiply the input's channels, which is cheaper done to the weights."""
        weight: Tensor = self.weight
        axes = weight.ndim - 2
        weight = weight if gains is None else weight * gains.reshape(-1, *[1] * axes)
        if weight.shape[2:].numel() == 1:  # as a convolution, it would leave channels-last
            return F.linear(values.movedim(1, -1), weight.flatten(1), self.bias).movedim(-1, 1)
        convolve = (F.conv1d, F.conv2d, F.conv3d)[axes - 1]
        padding = self.dilation * (weight.shape[-1] // 2)
        arguments = weight, self.bias, 1, padding, self.dilation
        # On a CPU in bfloat16, other widths get NaN in the gradient of a dilated weight.
        is_unsafe = self.dilation > 1 and len(weight) % _SAFE_MULTIPLE and values.is_cpu
        if is_unsafe and torch.is_autocast_enabled("cpu"):
            with torch.autocast("cpu", enabled=False):
                return convolve(values.to(weight.dtype), *arguments).to(values.dtype)
        return convolve(values, *arguments)
