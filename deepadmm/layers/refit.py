"""The least-squares refit of the codes on their support."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.utils.checks import is_constant
from deepadmm.utils.tensors import full_precision, identity_like

# The most fits of one support. Few samples need more than three.
PASSES = 6
# This many rounding errors on the diagonal keep a Gram matrix definite, even if atoms repeat.
DAMPING = 256


class Refit(nn.Module):
    """``z_S = argmin ‖s − D_S z_S‖²``, for unit atoms on the support S.

    After a first fit on all the candidates, the ``nonzeros`` largest codes are kept. Atoms whose
    codes do not exceed the threshold are dropped, and the others are fitted again, until none is
    dropped. With ``nonnegative`` the signed codes are compared, and otherwise their sizes.
    """

    def __init__(self, nonzeros: int, *, nonnegative: bool) -> None:
        super().__init__()
        self.nonzeros, self.nonnegative = nonzeros, nonnegative

    def forward(
        self, signal: Tensor, atoms: Tensor, candidates: SparseCodes, threshold: Tensor
    ) -> SparseCodes:
        """Return the codes. ``signal`` is (batch, features), and ``atoms`` is (atoms, features).

        The candidates are the nonzero places. ``threshold`` has the shape of their values.
        """
        with full_precision(signal):
            chosen = F.embedding(candidates.indices, atoms)
            gram, products = chosen @ chosen.mT, (signal[:, None] @ chosen.mT)[:, 0]
            # Diverged atoms make every candidate NaN, and the codes must not hide that.
            is_active, products = candidates.values != 0, products + 0 * candidates.values
            sizes = self._sizes(_solve_on(is_active, gram.detach(), products.detach()))
            is_active = is_active & ~(sizes <= threshold)
            count = min(self.nonzeros, sizes.shape[1])
            kept = torch.where(is_active, sizes, 0).topk(count, sorted=False).indices
            gram = gram.gather(1, kept[..., None].expand(-1, -1, gram.shape[2]))
            gram = gram.gather(2, kept[:, None].expand(-1, count, -1))
            products, is_active, threshold = (
                each.gather(1, kept) for each in (products, is_active, threshold)
            )
            values = self._fit(gram, products, is_active, threshold, PASSES - 1)
        return SparseCodes(values, candidates.indices.gather(1, kept))

    def extra_repr(self) -> str:
        return f"nonzeros={self.nonzeros}, nonnegative={self.nonnegative}"

    def _sizes(self, values: Tensor) -> Tensor:
        return values if self.nonnegative else values.abs()

    def _fit(
        self, gram: Tensor, products: Tensor, is_active: Tensor, threshold: Tensor, passes: int
    ) -> Tensor:
        values = _solve_on(is_active, gram, products)
        is_dropped = is_active & (self._sizes(values) <= threshold)
        if passes == 1:
            return values.masked_fill(is_dropped, 0)
        problem = gram, products, is_active & ~is_dropped, threshold
        if not is_constant(is_dropped):  # Selecting samples would wait for a GPU, or break a trace.
            return self._fit(*problem, passes - 1)
        if not len(rows := is_dropped.any(1).nonzero()[:, 0]):
            return values
        gram, products, is_active, threshold = (each[rows] for each in problem)
        return values.index_copy(
            0, rows, self._fit(gram, products, is_active, threshold, passes - 1)
        )


def _solve_on(is_active: Tensor, gram: Tensor, products: Tensor) -> Tensor:
    identity, shift = identity_like(gram), DAMPING * torch.finfo(gram.dtype).eps
    is_pair = is_active[..., None] & is_active[..., None, :]
    factor = torch.linalg.cholesky_ex(torch.where(is_pair, gram + shift * identity, identity)).L
    target = torch.where(is_active, products, 0)[..., None]
    # The second solve is damped toward the first one's result, which removes the damping's bias.
    first = torch.cholesky_solve(target, factor)
    return torch.cholesky_solve(target + shift * first, factor)[..., 0]
