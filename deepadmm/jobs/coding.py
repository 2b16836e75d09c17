"""A model's codes for many signals, a batch at a time."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from deepadmm.dictionaries.smooth import high_pass
from deepadmm.imaging import Denoiser
from deepadmm.layers.z_update import groups_of
from deepadmm.measurements import Measurement
from deepadmm.measurements.arguments import for_samples, rows_of
from deepadmm.network import ADMMNet
from deepadmm.network.minimising import solve_network, warn_if_problem_differs
from deepadmm.network.start import observe
from deepadmm.solver import ConvergenceWarning


class Given(NamedTuple):
    """The arguments of a network's call, with a tensor of weights or None for each layer."""

    data: Tensor
    measurement: Measurement | None
    weights: Sequence[Tensor | None]

    def part(self, rows: slice, network: ADMMNet) -> "Given":
        """Those samples, with their own part of whatever differs by sample."""
        data, measurement, weights = self
        axes = [dictionary.atoms().ndim for dictionary in network.dictionaries]
        return Given(
            data[rows].to(network.dictionaries[0].atoms().device),
            None if measurement is None else for_samples(measurement, data, rows),
            [
                None if each is None else rows_of("--weights", each, own, len(data), rows)
                for each, own in zip(weights, axes, strict=True)
            ],
        )


@dataclass
class Coder:
    """Solves to ``tol`` if it is given, and otherwise runs the network's iterations."""

    model: ADMMNet | Denoiser
    tol: float | None
    max_iterations: int
    sigma: float | None
    sparse: bool
    _unconverged: int = 0

    @property
    def network(self) -> ADMMNet:
        return self.model.network if isinstance(self.model, Denoiser) else self.model

    def names(self, measured: bool) -> tuple[list[str], list[str]]:
        """Those of the codes, and those of the dense arrays that come after them."""
        layers = len(self.network.dictionaries)
        codes = [f"codes_{n + 1}" for n in range(layers)] if layers > 1 else ["codes"]
        is_smooth = self.model is self.network and self.network.last_stage.smooth is not None
        return codes, ["smooth"] * is_smooth + ["signal"] * measured

    @torch.no_grad()
    def arrays(self, given: Given, entries_per_batch: int) -> list[Tensor]:
        """On the CPU, in the order of ``names``."""
        count, size = len(given.data), self._batch_size(given, entries_per_batch)
        if self.tol is not None:
            warn_if_problem_differs(self.network)
        self._unconverged, starts = 0, range(0, count, size)
        parts = [
            [each.cpu() for each in self._batch(given.part(slice(at, at + size), self.network))]
            for at in tqdm(starts, unit="batch", leave=False, disable=None if starts[1:] else True)
        ]
        if self._unconverged:
            warnings.warn(
                f"{self._unconverged} of {count} signals did not converge in "
                f"{self.max_iterations} iterations. Raise --max-iterations or --tol.",
                ConvergenceWarning,
                stacklevel=1,
            )
        joined = [torch.cat(each) if each[1:] else each[0] for each in zip(*parts, strict=True)]
        return [each.coalesce() if each.is_sparse else each for each in joined]

    def _batch_size(self, given: Given, entries: int) -> int:
        """Under Joint, all the samples are one problem."""
        if any(groups_of(update).joint for update in self.network.last_stage.z_updates):
            return len(given.data)
        data, measurement, _ = given.part(slice(1), self.network)
        size = data.numel()
        if measurement is not None:  # the codes are as large as z₀, whatever the data is
            seen = observe(data, measurement, self.network.dictionaries[0].atoms())
            size = max(size, measurement.adjoint(seen.data).numel())
        return max(entries // size, 1)

    def _batch(self, given: Given) -> list[Tensor]:
        (data, measurement, weights), network = given, self.network
        if isinstance(self.model, Denoiser):
            codes, others = self.model.encode(data, sigma=self.sigma), {}
        elif self.tol is None:
            state, gamma = network.unrolled_state(*given), network.last_stage.gamma()
            codes, others = state.codes, {"signal": state.signal}
            if gamma is not None:
                left = state.signal - network.decode(codes).reshape(state.signal.shape)
                others["smooth"] = left - high_pass(left, gamma)
        else:
            limits = self.tol, self.max_iterations
            lean = self.sparse and measurement is None  # a sparse solve keeps no z₀
            found = solve_network(network, data, measurement, *limits, sparse=lean, weights=weights)
            self._unconverged += int((~found.converged).sum())
            codes, others = found.codes, {"signal": found.signal, "smooth": found.smooth}
        dense = [others[name] for name in self.names(measurement is not None)[1]]
        return [*(code.to_sparse() if self.sparse else code for code in codes), *dense]
