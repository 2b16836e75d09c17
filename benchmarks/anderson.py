"""Whether safeguarded Anderson acceleration would pay: iterations to the target, and their cost.

python -m benchmarks.anderson

Both variants run the one-tensor iteration at the ρ that ``solve`` ends on. An accelerated step is
kept only if it does not raise the fixed-point residual.
"""

import time
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from benchmarks.measure import header, row
from benchmarks.problems import Problem, dense, photograph
from deepadmm.dictionaries.operator import Ridge
from deepadmm.network.exact.residuals import norm
from deepadmm.solver.tensors import identity_like

RELAXATION = 1.8


def accelerated(step: Callable[[Tensor], Tensor], w: Tensor, memory: int) -> Iterator[Tensor]:
    """Type II, for each sample, on flat (batch, size) iterates. ``step`` gives ``T(w) − w``."""
    moves, changes = w.new_zeros(2, len(w), memory, w.shape[1])
    residual = step(w)
    plain, count = w + residual, 0
    w = plain
    while True:
        new = step(w)
        if not memory:
            yield w.add_(new)
            continue
        bad = (norm(new) > 1.001 * norm(residual)).nonzero()[:, 0]
        image = w + new
        image[bad], new[bad] = plain[bad], residual[bad]
        moves[bad] = changes[bad] = 0
        torch.sub(image, plain, out=moves[:, count % memory])
        torch.sub(new, residual, out=changes[:, count % memory])
        gram = changes @ changes.mT
        ridge = (1e-6 * gram.amax((1, 2), keepdim=True) + 1e-30) * identity_like(gram)
        weights = torch.linalg.solve(gram + ridge, changes @ new[..., None])
        plain, residual, count = image, new, count + 1
        w = image - (weights.mT @ moves)[:, 0]
        yield plain


@torch.no_grad()
def cost(problem: Problem, target: float, rho: Tensor, memory: int) -> tuple[int, float]:
    dictionary, shape = problem.dictionary(), problem.signals.shape
    operator = dictionary.scaled_operator(shape[1:], dictionary.atom_norms()).for_any_rho()
    ridge, signal = Ridge(operator, rho), operator.pack(problem.signals)
    zeros = torch.zeros_like(dictionary.adjoint(problem.signals)).movedim(1, -1)
    norms = dictionary.atom_norms().expand_as(zeros[:1]).flatten(1)
    bound = problem.threshold / (rho[:, None] * norms)
    lower = -bound

    def as_code(flat: Tensor) -> Tensor:
        return flat.view(zeros.shape).movedim(-1, 1)

    def step(w: Tensor) -> Tensor:
        clipped = w.clamp(lower, bound)
        correction, _ = ridge.correct(signal, as_code(w.add(clipped, alpha=-2)))
        return correction.movedim(1, -1).flatten(1).sub_(clipped).mul_(RELAXATION)

    elapsed, start = 0.0, time.perf_counter()
    for count, w in enumerate(accelerated(step, zeros.flatten(1), memory), start=2):
        elapsed += time.perf_counter() - start
        if (
            problem.objective(as_code((w - w.clamp(lower, bound)) / norms)) <= target
            or count == 500
        ):
            break
        start = time.perf_counter()
    return count, elapsed


def main() -> None:
    header("problem", "memory", "iterations", "seconds")
    for name, problem in {"image": photograph(0), "dense": dense(0, 64, 256, 10_000)}.items():
        target, rho = problem.target(), problem.solve(max_iterations=60).state.rho
        for memory in (0, 2, 5):
            row(name, memory, *cost(problem, target, rho, memory))


if __name__ == "__main__":
    main()
