"""The least-squares refit of the codes on their support."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.utils.tensors import full_precision, identity_like


class Refit(nn.Module):
    """``z_S = argmin ‖s − D_S z_S‖²``, for unit atoms on the support S.

    Atoms whose codes do not exceed the threshold are dropped, and the others are fitted once more.
    The codes that still exceed it are the result. With ``nonnegative``, the signed code is compared
    with the threshold, and otherwise its absolute value.
    """

    def __init__(self, *, nonnegative: bool) -> None:
        super().__init__()
        self.nonnegative = nonnegative

    def forward(
        self, signal: Tensor, atoms: Tensor, support: SparseCodes, threshold: Tensor
    ) -> SparseCodes:
        """Return the codes. ``signal`` is (batch, features), and ``atoms`` is (atoms, features).

        S is where ``support`` is nonzero. ``threshold`` broadcasts against its values.
        """
        with full_precision(signal):
            chosen = F.embedding(support.indices, atoms)
            gram, products = chosen @ chosen.mT, (chosen @ signal[..., None])[..., 0]
            shift = damping(gram.shape[-1], gram.dtype)
            is_active, values = support.values != 0, torch.zeros_like(products)
            for _ in range(2):
                # The damping pulls toward the previous fit, so the second fit removes its bias.
                values = _solve_on(is_active, gram, products + shift * values, shift)
                # A comparison with NaN is false, so diverged atoms give NaN and not a zero code.
                is_small = (values if self.nonnegative else values.abs()) <= threshold
                is_active = is_active & ~is_small
        return SparseCodes(torch.where(is_active, values, 0), support.indices)

    def extra_repr(self) -> str:
        return f"nonnegative={self.nonnegative}"


def damping(places: int, dtype: torch.dtype) -> float:
    """Return a shift that keeps a Gram matrix definite after rounding, even if atoms repeat."""
    return 4 * max(places, 8) * torch.finfo(dtype).eps


def _solve_on(is_active: Tensor, gram: Tensor, products: Tensor, shift: float) -> Tensor:
    identity = identity_like(gram)
    is_pair = is_active[..., None] & is_active[..., None, :]
    factor = torch.linalg.cholesky_ex(torch.where(is_pair, gram + shift * identity, identity)).L
    solution = torch.cholesky_solve(torch.where(is_active, products, 0)[..., None], factor)
    return solution[..., 0]
