"""Small tensor helpers for batches: the batch is axis 0 and the atoms are axis 1."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor

from deepadmm.utils import tf32
from deepadmm.utils.func_transforms import any_at_all

LinearMap = Callable[[Tensor], Tensor]

_FFT_TAKES_EXPANDED = torch.__version__ >= "2.9"
_LARGEST_BLOCK = 16


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Shape a scalar or (batch,) tensor to broadcast against ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1)) if values.ndim else values


def per_atom(values: Tensor, like: Tensor) -> Tensor:
    """Shape a scalar or (atoms,) tensor to broadcast against the code ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 2)) if values.ndim else values


def spatial_axes(signal: Tensor) -> list[int]:
    return list(range(-max(signal.ndim - 2, 1), 0))


def zero_code(shape: Sequence[int], like: Tensor) -> Tensor:
    """With its atoms last in memory, as the convolutions want them. Later codes inherit that."""
    batch, atoms, *size = shape
    return like.new_zeros(batch, *size, atoms).movedim(-1, 1)


def sample_sum(values: Tensor) -> Tensor:
    """Sum over everything but the batch, (batch,)."""
    return values.sum(tuple(range(1, values.ndim)))


def squared_modulus(values: Tensor) -> Tensor:
    """``|v|²``, smooth at zero for complex values too."""
    return values.real.square() + values.imag.square() if values.is_complex() else values.square()


def scaled(values: Tensor, gains: Tensor) -> Tensor:
    """``values · gains`` for real gains. Inductor generates code only for real arithmetic."""
    if torch.compiler.is_compiling() and values.is_complex() and not gains.is_complex():
        return torch.view_as_complex(torch.view_as_real(values) * gains[..., None])
    return values * gains


def squared_norm(values: Tensor) -> Tensor:
    """``‖v‖²`` of each sample, (batch,)."""
    return sample_sum(squared_modulus(values))


def sample_peak(values: Tensor) -> Tensor:
    """The largest modulus in each sample, (batch,). Unlike a norm, it cannot overflow."""
    return values.abs().amax(tuple(range(1, values.ndim)))


def sample_norm(values: Tensor) -> Tensor:
    """``‖v‖`` of each sample in one pass. In float32 only three digits are sure."""
    norms: Tensor = torch.linalg.vector_norm(values, dim=tuple(range(1, values.ndim)))
    return norms


def root_mean_square(values: Tensor) -> Tensor:
    """Of each sample, (batch,)."""
    return sample_norm(values) / values.shape[1:].numel() ** 0.5


def inner_product(first: Tensor, second: Tensor) -> Tensor:
    """``Re ⟨a, b⟩`` of each sample, (batch,)."""
    return sample_sum((first.conj() * second).real)


def at_precision(values: Tensor, precision: torch.dtype) -> Tensor:
    """In float32 or float64, still real or complex. Integers stay as they are."""
    if values.is_complex():
        return values.to(torch.promote_types(precision, torch.cfloat))
    return values.to(precision) if values.is_floating_point() else values


def doubled(values: Tensor) -> Tensor:
    return at_precision(values, torch.float64)


def widened(values: Tensor) -> Tensor:
    """At least float32: FFTs and factorisations do not survive half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))


def unexpanded(values: Tensor) -> Tensor:
    """For both ends of an FFT: older MKL refuses expanded tensors, such as a sum's gradient."""
    return values if _FFT_TAKES_EXPANDED else values * 1


@contextmanager
def without_tf32() -> Iterator[None]:
    """Run float32 convolutions and matrix products with all their bits. Also a decorator."""
    with tf32.EXACT_PRODUCTS, tf32.EXACT_CONVOLUTIONS:
        yield


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """For factorisations: no autocast on the device of ``like``, and no TF32 in matrix products."""
    device = like.device.type
    no_autocast: AbstractContextManager[object] = nullcontext()
    if device != "meta" and torch.is_autocast_enabled(device):
        no_autocast = torch.autocast(device, enabled=False)
    # A trace cannot hold a change of these flags.
    return no_autocast if torch.compiler.is_compiling() else _with_exact_products(no_autocast)


@contextmanager
def _with_exact_products(other: AbstractContextManager[object]) -> Iterator[None]:
    with other, tf32.EXACT_PRODUCTS:
        yield


def identity_like(matrix: Tensor) -> Tensor:
    """The identity that matches the last axis, dtype and device of ``matrix``."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def shifted_inverse(gram: Tensor, shift: Tensor, *, hermitian: bool = True) -> Tensor:
    """``(shift·I + gram)⁻¹`` by LU, which differentiates safely, with no check to wait for."""
    matrices = gram + shift * identity_like(gram)
    return definite_inverse(matrices) if hermitian else torch.linalg.inv_ex(matrices).inverse


def definite_inverse(matrices: Tensor) -> Tensor:
    """The inverses of positive definite (..., n, n).

    On CUDA, PyTorch gives batches of matrices larger than 16×16 to MAGMA, which may wait for the
    GPU. So off the CPU they are inverted in blocks.
    """
    size = matrices.shape[-1]
    if matrices.is_cpu or size <= _LARGEST_BLOCK or matrices.numel() == size**2:
        inverse: Tensor = torch.linalg.inv_ex(matrices).inverse
        return inverse
    # Block elimination can square the condition number, so it works in float64.
    return inverse_by_blocks(doubled(matrices)).to(matrices.dtype)


def inverse_by_blocks(matrices: Tensor) -> Tensor:
    """By Schur complements, which need no pivoting if the matrices are positive definite."""
    size = matrices.shape[-1]
    if size <= _LARGEST_BLOCK:
        inverse: Tensor = torch.linalg.inv_ex(matrices).inverse
        return inverse
    (a, b), (c, d) = (rows.chunk(2, -1) for rows in matrices.chunk(2, -2))
    first = inverse_by_blocks(a)
    across, down = first @ b, c @ first
    last = inverse_by_blocks(d - c @ across)
    right = -(across @ last)
    top = torch.cat([first - right @ down, right], -1)
    return torch.cat([top, torch.cat([-(last @ down), last], -1)], -2)


def conjugate_gradients(
    apply: LinearMap,
    target: Tensor,
    max_steps: int = 200,
    *,
    within: Tensor | None = None,
    precondition: LinearMap | None = None,
    stop_early: bool = True,
) -> Tensor:
    """Solve the positive definite ``apply(x) = target`` for each sample, to rounding error.

    ``within`` (batch,) stops it at that norm of the residual instead. ``precondition`` is a
    positive definite guess at the inverse. Without ``stop_early`` no value is read: every step is
    taken, and a sample that has finished stays where it is.

    This is the fallback for a user's operator that brings no factorisation of its own.
    """

    def steered(residual: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
        if precondition is None:
            return residual, energy
        return (guess := precondition(residual)), inner_product(residual, guess)

    solution, residual, energy = torch.zeros_like(target), target, squared_norm(target)
    direction, slope = steered(residual, energy)
    enough = energy.detach() * (10 * torch.finfo(energy.dtype).eps) ** 2
    enough = enough if within is None else within.square()
    for _ in range(max_steps):
        active = energy > enough
        if stop_early and not any_at_all(active):
            break
        image = apply(direction)
        curvature = sample_sum((direction.conj() * image).real)
        step = per_sample(active * slope / torch.where(active, curvature, 1.0), target)
        solution, residual = solution + step * direction, residual - step * image
        previous, energy = slope, squared_norm(residual)
        guess, slope = steered(residual, energy)
        carried = active * slope / torch.where(active, previous, 1.0)
        direction = guess + per_sample(carried, target) * direction
    return solution
