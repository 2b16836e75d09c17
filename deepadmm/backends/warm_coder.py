"""ADMM for one layer and one batch, warm-started while dictionary learning changes the atoms."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from deepadmm.backends.base import CodingTask
from deepadmm.backends.coder import Coder, Codes, LayerProblem, StepSizes
from deepadmm.backends.fixed_codes import FixedCodes, fixed_codes
from deepadmm.backends.native.filters import FilterCoder
from deepadmm.backends.native.fixed_codes import WorkingSetCodes
from deepadmm.backends.select import select
from deepadmm.dictionaries.dense import MatrixOperator
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator
from deepadmm.dictionaries.operator import Operator

_RELAXATION = 1.8
# ρ scales with these powers of the redundancy and of the threshold relative to the signal.
_RHO_GAIN, _REDUNDANCY_POWER, _THRESHOLD_POWER = 1.2, 0.25, 0.7
_MIN_RHO, _MAX_RHO = 1e-3, 30.0
_MASKED_RIDGE = 0.2
# The first steps of a cold start multiply ρ by this fraction of the redundancy, up to a limit.
# The later steps use a smaller factor, which exceeds 1 only at a high redundancy.
_FIRST_STEPS, _FIRST_SHARE, _MAX_BOOST, _HIGH_REDUNDANCY = 2, 0.5, 6.0, 8


class WarmCoder:
    """Minimises ``½‖mask · (signals − Dz)‖² + threshold ‖z‖₁`` for unit atoms along axis 0.

    ``stride`` is empty for a dense dictionary. ``signals`` must be zero where ``mask`` is zero.
    """

    def __init__(
        self,
        signals: Tensor,
        mask: Tensor | None,
        stride: Sequence[int],
        threshold: float,
        one_sided: bool,
    ) -> None:
        self.signals, self.mask = signals if stride else signals.flatten(1), mask
        self.stride, self.threshold, self.one_sided = stride, threshold, one_sided
        self._native_coder: FilterCoder | None = None
        self._start: Codes | None = None
        self._step_sizes: StepSizes | None = None
        self._is_native, self._boost = True, 1.0
        # With a mask, the coder fits copy + dual, which follows Dz at missing entries.
        self._copy, self._dual = self.signals, torch.zeros_like(self.signals)

    def advance(self, atoms: Tensor, steps: int, *, cold_start: bool = False) -> FixedCodes:
        """Run ``steps`` more iterations, and return codes that are valid until the next call.

        ``cold_start`` speeds up a single run of three or more steps from zero codes.
        """
        layer = self._layer(atoms)
        self._step_sizes = self._step_sizes or self._first_step_sizes(layer)
        phases = self._cold_start_phases(len(atoms), steps) if cold_start else [(1.0, steps)]
        packed = layer.operator.pack(self.signals)
        coder = self._coder(layer, packed, self._step_sizes)
        for boost, count in phases:
            step_sizes = self._boosted(self._step_sizes, boost)
            if self.mask is None:
                coder.advance(packed, step_sizes, count, measure=False)
            else:
                self._advance_masked(coder, self.mask, step_sizes, count)
        self._is_native &= not coder.needs_fallback
        if isinstance(coder, FilterCoder) and self._is_native:
            self._native_coder = coder
            return WorkingSetCodes(coder, self.signals, self.mask)
        self._native_coder, self._start = None, coder.unload()
        return fixed_codes(self.code(), atoms, self.stride, self.signals, self.mask)

    def code(self) -> Tensor:
        """Return the latest code as a dense tensor."""
        codes = self._start if self._native_coder is None else self._native_coder.unload()
        assert codes is not None
        return codes[0][0]

    def rho(self, atoms: int) -> float:
        """Return a penalty parameter ρ that suits these signals and this number of unit atoms."""
        known = self.signals.numel() if self.mask is None else max(float(self.mask.sum()), 1)
        typical = max(float(self.signals.norm()) / math.sqrt(known), 1e-30)
        rho = _RHO_GAIN * self._redundancy(atoms) ** _REDUNDANCY_POWER
        rho *= (self.threshold / typical) ** _THRESHOLD_POWER
        return float(min(max(rho, _MIN_RHO), _MAX_RHO))

    def _coder(self, layer: LayerProblem, packed: Tensor, step_sizes: StepSizes) -> Coder:
        if self._native_coder is None:
            task = CodingTask([layer], packed, step_sizes, self._start, exact=False)
            is_midway = self._start is not None
            coder = select(task, kernels=self._is_native, midway=is_midway).coder(task)
            assert coder is not None
            return coder
        self._native_coder.replace_filters(layer)
        return self._native_coder

    def _layer(self, atoms: Tensor) -> LayerProblem:
        size = [n // step for n, step in zip(self.signals.shape[2:], self.stride, strict=True)]
        operator: Operator
        if self.stride:
            operator = PolyphaseOperator(atoms, self.stride, size)
        else:
            operator = MatrixOperator(atoms.T, self.signals.shape[1:])
            # Only a square or wide matrix has an eigenbasis that keeps all of a signal.
            operator = operator.for_any_rho() if operator.overcomplete else operator
        ones, shape = atoms.new_ones(len(atoms)), torch.Size([len(self.signals), len(atoms), *size])
        return LayerProblem(operator, ones, self.threshold * ones, ones[0], self.one_sided, shape)

    def _redundancy(self, atoms: int) -> float:
        return max(atoms / (self.signals.shape[1] * math.prod(self.stride)), 1)

    def _cold_start_phases(self, atoms: int, steps: int) -> list[tuple[float, int]]:
        """Return pairs of a factor on ρ and a number of steps.

        From zero codes, a signal is spread over all the atoms that could explain it. At the usual
        ρ, many steps would pass before any code exceeded its threshold.
        """
        redundancy = self._redundancy(atoms)
        first, rest = _FIRST_SHARE * redundancy, math.sqrt(redundancy / _HIGH_REDUNDANCY)
        phases = (first, _FIRST_STEPS), (rest, steps - _FIRST_STEPS)
        return [(min(max(boost, 1.0), _MAX_BOOST), count) for boost, count in phases]

    def _boosted(self, step_sizes: StepSizes, boost: float) -> StepSizes:
        """Multiply ρ by ``boost``, and rescale the dual u from the previous ρ."""
        dual_scale, self._boost = step_sizes.dual_scale * self._boost / boost, boost
        return step_sizes._replace(
            rho=boost * step_sizes.rho, beta=boost * step_sizes.beta, dual_scale=dual_scale
        )

    def _first_step_sizes(self, layer: LayerProblem) -> StepSizes:
        rho, redundancy = self.rho(layer.shape[1]), self._redundancy(layer.shape[1])
        ridge = rho if self.mask is None else max(rho, _MASKED_RIDGE * redundancy)
        return StepSizes(
            ridge * layer.mu, rho * layer.mu, layer.bounds, _RELAXATION * layer.mu, layer.mu
        )

    def _advance_masked(
        self, coder: Coder, mask: Tensor, step_sizes: StepSizes, steps: int
    ) -> None:
        """Run the recurrence of ``MaskedSplit``, whose penalty parameter is ``beta / rho``."""
        operator, gain = coder.layers[0].operator, mask / (1 + step_sizes.beta / step_sizes.rho)
        for _ in range(steps):
            target = operator.pack(self._copy + self._dual)
            report = coder.advance(target, step_sizes, 1, measure=False)
            anchor = self._copy.lerp(operator.unpack(report.fit), _RELAXATION) - self._dual
            self._dual = gain * (self.signals - anchor)
            self._copy = anchor + self._dual
            step_sizes = step_sizes._replace(dual_scale=torch.ones_like(step_sizes.dual_scale))
