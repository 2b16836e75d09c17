"""Whether a second layer keeps parent and child features apart in the first one.

A second coder learns which first-layer codes occur together. Both dictionaries are then trained by
backpropagation on ‖s − D₁z₁‖² + weight · ‖z₁ − D₂z₂‖². A weight of zero is the control.
"""

import time

import torch
import torch.nn.functional as F

import deepadmm
from benchmarks.sparse_autoencoders import ours, plan
from benchmarks.sparse_autoencoders.problems import Planted
from benchmarks.sparse_autoencoders.results import cached
from deepadmm.estimators import DictionaryLearning

WEIGHTS = 0, 1
# About three trees are active in a row.
_SECOND_NONZEROS = 4
_BATCH, _RATE = 2048, 2e-3


def run(problem: Planted, weight: float) -> None:
    """Continue from the one-layer run with a mean count, for as long again."""
    start = ours.run(problem, plan.PLANTED_SECONDS, "mean")
    folder = problem.folder / "second-layer" / f"weight-{weight:g}"

    def measure() -> dict:
        first = deepadmm.load(start / ours.MODEL)
        steps = _train(first, problem.rows, weight)
        first.calibrate(problem.rows[:4096].float(), density=problem.l0 / problem.atoms)
        deepadmm.save(first, folder / ours.MODEL)
        return problem.score(ours.load(folder)) | {"steps": steps}

    cached(folder / "score.json", measure)


def _train(first: deepadmm.TopKNet, rows: torch.Tensor, weight: float) -> int:
    torch.manual_seed(0)
    (codes,) = first.freeze().encode(rows[: 2**16].float())
    options = {"n_nonzero_coefs": _SECOND_NONZEROS, "positive_code": True, "positive_dict": True}
    learner = DictionaryLearning(codes.shape[1], max_iter=16, tol=0, random_state=0, **options)
    second = learner.fit(codes).network_
    matrices = [each.dictionaries[0].weight for each in (first, second)]
    optimiser = torch.optim.Adam([*matrices, first.mean], _RATE)
    began, steps = time.process_time(), 0
    while (left := 1 - (time.process_time() - began) / plan.PLANTED_SECONDS) > 0:
        batch = rows[torch.randint(len(rows), [_BATCH])].float()
        (codes,) = first.encode(batch)
        loss = F.mse_loss(first.decode([codes]), batch, reduction="sum")
        if weight:
            with torch.no_grad():  # These codes minimise the loss, so they pass no gradient.
                deep = second.encode_sparse(codes)
            loss = loss + weight * F.mse_loss(second.decode(deep), codes, reduction="sum")
        optimiser.zero_grad()
        loss.backward()
        optimiser.param_groups[0]["lr"], steps = _RATE * left, steps + 1
        optimiser.step()
        for matrix in matrices:
            matrix.detach().copy_(F.normalize(matrix.detach(), dim=0))
    return steps
