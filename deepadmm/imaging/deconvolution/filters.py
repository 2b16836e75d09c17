"""Sums, local averages and shifts of a volume (depth, H, W) on a periodic grid."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

AXES = 0, 1, 2


def accurate_sum(values: Tensor) -> float:
    """Sum the rows in their own type, and then their sums in float64."""
    return float(values.sum(-1).sum(dtype=torch.float64))


def local_average(u: Tensor, variance: int) -> Tensor:
    """Smooth with a binomial filter. Each pass of [1, 2, 1] / 4 adds a variance of 1/2."""
    for axis in AXES * (2 * variance):
        u = with_previous(with_next(u, axis, 1), axis, 1).div_(4)
    return u


def over_cube(combine: Callable[[Tensor, Tensor], Tensor], values: Tensor, radius: int) -> Tensor:
    """Combine the values in the cube around each voxel, as by a sum or a maximum."""
    for axis, size in enumerate(values.shape):
        shifts = range(-radius, radius + 1) if size > 1 else [0]
        values = functools.reduce(combine, (values.roll(shift, axis) for shift in shifts))
    return values


def with_next(u: Tensor, axis: int, sign: int) -> Tensor:
    """Return ``u[n] + sign · u[n + 1]`` along an axis."""
    return add_shifted(u, u, axis, 1, sign, torch.empty_like(u))


def with_previous(u: Tensor, axis: int, sign: int) -> Tensor:
    """Return ``u[n] + sign · u[n − 1]``, which is the adjoint of ``with_next``."""
    return add_shifted(u, u, axis, -1, sign, torch.empty_like(u))


def add_shifted(base: Tensor, u: Tensor, axis: int, shift: int, sign: int, out: Tensor) -> Tensor:
    """Write ``base[n] + sign · u[n + shift]``, without the copy that ``roll`` would make."""
    size = u.shape[axis]
    shift %= size
    for start, source, length in ((0, shift, size - shift), (size - shift, 0, shift)):
        own, target = (each.narrow(axis, start, length) for each in (base, out))
        torch.add(own, u.narrow(axis, source, length), alpha=sign, out=target)
    return out
