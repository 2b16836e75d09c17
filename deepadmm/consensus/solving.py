"""Consensus ADMM on the shared loop, with one all-reduce over the processes in each iteration."""

import warnings
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist
from torch import Tensor

from deepadmm.consensus.terms import ElasticNet, LinearLoss, Loss, Penalty
from deepadmm.solver import ConvergenceWarning, History, Residuals, Splitting, iterate
from deepadmm.solver.loop import relative
from deepadmm.utils.checks import positive_number
from deepadmm.utils.tensors import full_precision, without_tf32

# In these versions, Gloo waits for its group's timeout, and the process cannot exit meanwhile.
_GLOO_IGNORES_TIMEOUTS = torch.__version__ < "2.9"
# The default group is therefore copied once for each ``timeout``.
_group_copies: WeakKeyDictionary[Any, dict[float, Any]] = WeakKeyDictionary()
_RELAXATION = 1.6
# Each residual's scale is at least this fraction of the other's, so a zero x or dual can converge.
_FLOOR = 1e-2
# The duals and the objective can exceed the data's sum of squares by a modest factor.
_HEADROOM = 100


class Ranks:
    """Sums over the processes that share a problem. The arguments are those of ``solve``."""

    def __init__(self, distributed: Any, timeout: float) -> None:
        if distributed is True and not (dist.is_available() and dist.is_initialized()):
            raise ValueError("distributed=True needs torch.distributed.init_process_group first")
        self.group = dist.group.WORLD if distributed is True else distributed or None
        self.timeout = positive_number("timeout", timeout)
        if distributed is True and _GLOO_IGNORES_TIMEOUTS and dist.get_backend() == "gloo":
            copies = _group_copies.setdefault(self.group, {})
            if self.timeout not in copies:
                copies[self.timeout] = dist.new_group(timeout=timedelta(seconds=self.timeout))
            self.group = copies[self.timeout]

    def sum(self, values: Tensor) -> Tensor:
        """Sum ``values`` over the ranks in place, with one all-reduce."""
        if self.group is None:
            return values
        self._check_device(values)
        options = dist.AllreduceOptions()
        options.timeout = timedelta(seconds=self.timeout)
        try:
            work = self.group.allreduce([values], options)
            if values.is_cpu and _GLOO_IGNORES_TIMEOUTS:
                work.wait(options.timeout)
            else:
                work.wait()
        except RuntimeError as error:
            raise ConnectionError(
                f"rank {self.group.rank()} lost the others: one has died, or has been silent for "
                f"timeout={self.timeout:g} seconds"
            ) from error
        return values

    def _check_device(self, values: Tensor) -> None:
        backends = dist.get_backend_config(self.group)  # such as "cpu:gloo,cuda:nccl"
        devices = [backend.partition(":")[0] for backend in backends.split(",")]
        if values.device.type not in devices:
            raise ValueError(
                f"the data is on {values.device.type}, but the process group ({backends}) sends "
                f"only tensors on {' or '.join(devices)}. Move X and y there, or pass "
                "distributed=torch.distributed.new_group(backend='gloo')"
            )


class ConsensusState(NamedTuple):
    """x, the duals w_i, and the next iteration's relaxed copies h_i with ``mean(h_i + w_i)``.

    All are in the solver's units. The copies run half an iteration ahead, so that one all-reduce
    carries both the residual norms of this x and the next mean.
    """

    x: Tensor
    duals: Tensor
    copies: Tensor
    mean: Tensor
    mean_dual: Tensor
    rho: Tensor


class ConsensusSplitting(Splitting[ConsensusState]):
    """``x = prox_{g/(Bρ)}(mean(h_i + w_i))``, ``w_i += h_i − x``, ``x_i = prox_{f_i/ρ}(x − w_i)``.

    ``loss`` is a function of ``scale · x``, and ``blocks`` is B, over all ranks.
    """

    def __init__(
        self, loss: Loss, penalty: Penalty, ranks: Ranks, *, blocks: int, scale: Tensor
    ) -> None:
        self.loss, self.penalty, self.ranks = loss, penalty, ranks
        self.blocks, self.scale = blocks, scale
        self._loss_value = scale.new_zeros(())

    def start(self, rho: float) -> ConsensusState:
        zeros, step = self.loss._zeros, self.scale.new_full((1,), 1 / rho)
        copies = self._copies(zeros[0], zeros, step)
        mean = self.ranks.sum(copies.sum(0)) / self.blocks
        return ConsensusState(zeros[0], zeros, copies, mean, zeros[0], 1 / step)

    def advance(
        self, state: ConsensusState, steps: int, finished: Tensor | None
    ) -> tuple[ConsensusState, Residuals]:
        x, duals, copies, mean, mean_dual, rho = state
        shared_step = 1 / (self.blocks * rho[0] * self.scale.square())
        for remaining in reversed(range(steps)):
            previous, x = x, self.scale * self.penalty.prox(mean / self.scale, shared_step)
            gaps, mean_dual = copies - x, mean - x
            duals = duals + gaps
            copies = self._copies(x, duals, 1 / rho)
            sums = x.new_zeros(5)
            if not remaining:
                # Even x's own norms are summed, so that every rank stops at the same step.
                parts = gaps, duals, x.expand_as(gaps), (x - previous).expand_as(gaps)
                squares = (part.square().sum() for part in parts)
                sums = torch.stack([*squares, self.loss.value(x)])
            total = self.ranks.sum(torch.cat([(copies + duals).sum(0), sums]))
            mean, sums = total[: len(x)] / self.blocks, total[len(x) :]
        (gap, dual_size, size, move), self._loss_value = sums[:4, None].sqrt(), sums[4]
        residuals = Residuals(
            relative(gap, size, _FLOOR * dual_size), relative(move, dual_size, _FLOOR * size)
        )
        return ConsensusState(x, duals, copies, mean, mean_dual, rho), residuals

    def objective(self, state: ConsensusState) -> Tensor:
        return (self._loss_value + self.penalty.value(state.x / self.scale)).reshape(1)

    def rho(self, state: ConsensusState) -> Tensor:
        return state.rho

    def rescale(self, state: ConsensusState, factor: Tensor) -> ConsensusState:
        mean_dual = state.mean_dual / factor
        return state._replace(
            duals=state.duals / factor,
            mean=state.mean - state.mean_dual + mean_dual,
            mean_dual=mean_dual,
            rho=state.rho * factor,
        )

    def _copies(self, x: Tensor, duals: Tensor, step: Tensor) -> Tensor:
        copies = self.loss.prox(x - duals, step[0])
        if copies.shape != duals.shape:
            raise ValueError(
                f"loss.prox must return (blocks, size) = {tuple(duals.shape)}, "
                f"got {tuple(copies.shape)}"
            )
        return torch.lerp(x, copies.to(x), _RELAXATION)


@dataclass(frozen=True)
class Solution:
    """The result of ``solve``, which is the same on every rank. ``x`` is (size,)."""

    x: Tensor
    objective: float
    converged: bool
    iterations: int
    history: History
    message: str


@torch.no_grad()
@without_tf32()
def solve(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    tol: float = 1e-5,
    max_iterations: int = 5000,
    rho: float = 1.0,
    distributed: Any = False,
    timeout: float = 300.0,
) -> Solution:
    """Minimise ``Σ_i f_i(x) + g(x)`` until both relative residuals are at most ``tol``.

    Args:
        loss: The f_i of this process's blocks.
        penalty: The shared penalty g. None is zero.
        rho: The initial penalty parameter ρ, which residual balancing then adapts.
        distributed: True, or a process group, to sum over its ranks' blocks too. Every rank must
            give the same penalty and settings.
        timeout: Seconds to wait for the other ranks, before raising ``ConnectionError``.
    """
    penalty = ElasticNet() if penalty is None else penalty
    if not isinstance(loss, Loss) or not isinstance(penalty, Penalty):
        raise ValueError("loss must be a consensus.Loss, and penalty a consensus.Penalty or None")
    ranks, rho = Ranks(distributed, timeout), positive_number("rho", rho)
    can_scale = isinstance(loss, LinearLoss) and penalty.separable
    blocks, scale = _count_blocks(loss, can_scale, ranks), loss._zeros.new_ones(())
    if isinstance(loss, LinearLoss) and can_scale:
        # Scaling the columns to equal norms changes the iterates, but not the minimiser.
        energies, is_nonzero = ranks.sum(loss._energies())
        _require_range(energies, is_nonzero)
        energies = energies[:-1] / blocks
        scale = torch.where(energies > 0, energies, 1.0).sqrt()
        loss = loss._in_units(scale)
    elif isinstance(loss, LinearLoss):
        _require_range(*loss._energies())

    problem = ConsensusSplitting(loss, penalty, ranks, blocks=blocks, scale=scale)
    with full_precision(scale):  # under the caller's autocast, the residuals would never meet tol
        run = iterate(problem, problem.start(rho), tol=tol, max_iterations=max_iterations)
    if not run.converged:
        warnings.warn(run.message, ConvergenceWarning, stacklevel=4)
    x, converged = run.state.x / scale, bool(run.converged)
    return Solution(x, float(run.objective), converged, run.iterations, run.history, run.message)


def _require_range(energies: Tensor, is_nonzero: Tensor) -> None:
    """Refuse data whose squares overflow or underflow. The residuals are sums of squares."""
    limits = torch.finfo(energies.dtype)
    is_large = energies > limits.max / _HEADROOM
    least = torch.full_like(energies, limits.tiny * _HEADROOM)
    least[-1] = limits.tiny / limits.eps  # the residuals are a small share of y
    is_outside = is_large | ((is_nonzero > 0) & (energies < least))
    if is_outside.any():
        index = int(is_outside.nonzero()[0])
        name = "y" if index == len(energies) - 1 else f"column {index} of X"
        raise ValueError(
            f"{name} is too {'large' if is_large[index] else 'small'} to be squared in "
            f"{limits.dtype}. Rescale it{'' if limits.bits == 64 else ', or use float64'}."
        )


def _count_blocks(loss: Loss, can_scale: bool, ranks: Ranks) -> int:
    """Return B, and check that the ranks agree, since unequal messages would abort them."""
    zeros = loss._zeros
    own = torch.tensor([zeros.shape[1], zeros.element_size(), can_scale], device=zeros.device)
    totals = ranks.sum(torch.cat([own, own.square(), own.new_tensor([1, len(zeros)])]))
    sums, squares, (count, blocks) = totals.split(3)
    if (count * squares != sums.square()).any():  # only equal numbers have no variance
        raise ValueError(
            "the ranks differ in the size of x, its dtype, or the kind of loss; "
            f"this one has {zeros.shape[1]} entries of {zeros.dtype}"
        )
    return int(blocks)
