"""Rounds of learning: a few ADMM iterations on the codes, then a few steps on the atoms."""

import time

import numpy as np
import torch
from torch import Tensor

from deepadmm.backends.fixed_codes import FixedCodes
from deepadmm.dictionaries.initialisation import initial_atoms, sample_patches
from deepadmm.estimators.dictionary.atoms import Atoms
from deepadmm.estimators.dictionary.batches import Array
from deepadmm.estimators.dictionary.coding import Batch, StreamCoder
from deepadmm.estimators.dictionary.settings import LayerPlan, Plan
from deepadmm.estimators.dictionary.threshold import (
    StreamThreshold,
    threshold_for,
    threshold_in_data_units,
)

# Steps on the atoms, and the share of their last change that they are carried on by.
_STEPS, _MOMENTUM = 6, 0.7
_STREAM_MOMENTUM = 0.5
# A stream's atoms resist a batch with the weight of this much of a batch, and of all seen before.
_FIRST_INERTIA, _LEAST_MEMORY = 0.3, 0.01
# A batch's noise grows with the atoms' entries for each of its own, and so must that memory.
_MEMORY_PER_NOISE = 0.4
# The average weighs round t by t to this power.
_RECENCY = 4
# Renewals come at doubling intervals, between these two.
_FIRST_RENEWAL, _LONGEST_WITHOUT_RENEWAL = 4, 128
# A stream must have offered each atom this many positions before it is called idle.
_CHANCES_PER_ATOM = 16
_ROUNDS_ALONE = 20
# After the threshold changes by this factor, the code energies so far say nothing about the next.
LARGE_CHANGE = 3


class Learner:
    """It computes in float32, in units of the first threshold, whatever the data's units are."""

    # Defaults for pickles of earlier releases too.
    follows_stream = True
    _stream_threshold: StreamThreshold | None = None
    _assigned: list[float] | None = None

    def __init__(self, plan: Plan, seed: int, device: torch.device) -> None:
        self.plan, self.device, self.random = plan, device, np.random.default_rng(seed)
        self.rounds = self.seen = self.renewed_at = self._seen_at_renewal = 0
        self._next_renewal, self._stream = _FIRST_RENEWAL, StreamCoder()
        self.layers: list[Atoms] = []

    def start(self, signals: Array, deadline: float) -> None:
        """Start each layer from pieces of what it is to explain.

        Of several layers, each first learns alone on ``signals``, unless the ``deadline`` of
        ``time.perf_counter`` has passed.
        """
        first = self.plan.layers[0]
        self.unit = first.threshold or threshold_in_data_units(
            signals, first.kernel, self._generator()
        )
        if not self.unit:
            raise ValueError("the first signals are all zero or missing, so they cannot set alpha")
        below = self._scaled(signals)
        for layer in self.plan.layers:
            below = below if layer.kernel else below.flatten(1)
            self.layers.append(self._first(below.nan_to_num(0.0), layer))
            if len(self.plan.layers) > 1:
                below = self._learn_alone(self.layers[-1], below, deadline)
        self.choose_rho(signals)

    def choose_rho(self, signals: Array) -> None:
        """Set the ρ of the network's fixed iterations."""
        self.rho = self.batch(signals).coder.rho(self.plan.layers[0].atoms)

    @property
    def thresholds(self) -> list[float]:
        """In the data's units."""
        first = [atoms.layer.threshold or atoms.threshold * self.unit for atoms in self.layers]
        return list(self._assigned or first)

    def set_thresholds(self, thresholds: list[float]) -> None:
        """Go on at these thresholds, which are in the data's units."""
        change = thresholds[0] / self.unit
        self.unit, self._assigned = thresholds[0], list(thresholds)
        for atoms, threshold in zip(self.layers, thresholds, strict=True):
            atoms.threshold = threshold / self.unit
        if not 1 / LARGE_CHANGE < change < LARGE_CHANGE:
            self.seen = self._seen_at_renewal = 0
            self._next_renewal = self.rounds + _FIRST_RENEWAL
            for atoms in self.layers:
                atoms.forget()

    def follow(self, signals: Array, positions: int) -> None:
        """Revise a threshold that is left to the data, for a part of this many ``positions``."""
        first = self.plan.layers[0]
        if first.threshold or not self.follows_stream:
            return
        if self._stream_threshold is None:
            self._stream_threshold = StreamThreshold(self.unit, self.seen)
        self._stream_threshold.observe(signals, first.kernel, positions)
        if (unit := self._stream_threshold.revised(self.unit)) != self.unit:
            self.set_thresholds(
                [atoms.layer.threshold or atoms.threshold * unit for atoms in self.layers]
            )
            self.choose_rho(signals)

    @property
    def atoms(self) -> list[Tensor]:
        return [atoms.average for atoms in self.layers]

    def batch(self, signals: Array) -> Batch:
        return Batch(self._scaled(signals), self.plan, [atoms.threshold for atoms in self.layers])

    def revisit(self, batch: Batch, *, may_renew: bool) -> tuple[float, list[Tensor]]:
        """A round on all the data. Returns the new atoms, after a bound on their objective."""
        codes = batch.code([atoms.ahead for atoms in self.layers])
        pairs = list(zip(self.layers, codes, strict=True))
        residuals = [atoms.refit(code, _STEPS, 0.0, _MOMENTUM) for atoms, code in pairs]
        self.rounds, self.seen = self.rounds + 1, self.seen + batch.positions
        for atoms in self.layers:
            atoms.average = atoms.values
        result = batch.objective(codes, residuals), self.atoms
        is_due = may_renew and self.rounds >= self._next_renewal
        if is_due and self._renew(batch, codes, residuals):
            batch.forget()
        return result

    def absorb(self, batch: Batch, usual_positions: int, *, may_renew: bool = True) -> float:
        """A round on one batch of a stream. Returns a bound on that batch's objective."""
        codes = self._stream.code(batch, [atoms.ahead for atoms in self.layers])
        self.rounds, self.seen = self.rounds + 1, self.seen + batch.positions
        residuals = []
        for atoms, code in zip(self.layers, codes, strict=True):
            noise = atoms.values.numel() / code.signals.numel() * batch.positions / usual_positions
            memory = max(_MEMORY_PER_NOISE * noise, _LEAST_MEMORY)
            inertia = _FIRST_INERTIA * usual_positions / self.seen + memory
            steps = 2 if inertia < 1 else 1  # inertia makes the problem well conditioned
            residuals.append(atoms.refit(code, steps, inertia, _STREAM_MOMENTUM))
            atoms.blend((_RECENCY + 1) / (_RECENCY + self.rounds))
        chances = _CHANCES_PER_ATOM * max(layer.atoms for layer in self.plan.layers)
        is_due = self.rounds >= self._next_renewal and self.seen - self._seen_at_renewal >= chances
        if may_renew and is_due:
            self._renew(batch, codes, residuals)
        return batch.objective(codes, residuals)

    def _renew(self, batch: Batch, codes: list[FixedCodes], residuals: list[Tensor]) -> bool:
        self._next_renewal = self.rounds + min(self.rounds, _LONGEST_WITHOUT_RENEWAL)
        share = batch.positions / (self.seen - self._seen_at_renewal)
        self._seen_at_renewal = self.seen
        changes = [
            atoms.renew(code.unpack(residual), share, self._generator())
            for atoms, code, residual in zip(self.layers, codes, residuals, strict=True)
        ]
        if any(changes):
            self.renewed_at = self.rounds
        return any(changes)

    def _first(self, signals: Tensor, layer: LayerPlan) -> Atoms:
        threshold = 1.0
        if self.layers:
            given = layer.threshold and layer.threshold / self.unit
            threshold = given or threshold_for(signals, layer.kernel, self._generator()) or 1.0
        random = self._generator()
        values = initial_atoms(
            sample_patches(signals, layer.kernel, layer.atoms, random), layer.atoms, random
        )
        return Atoms(values, layer, self.plan, threshold)

    def _learn_alone(self, atoms: Atoms, signals: Tensor, deadline: float) -> Tensor:
        """The layer's codes."""
        batch = Batch(signals, self.plan._replace(layers=(atoms.layer,)), [atoms.threshold])
        for _ in range(_ROUNDS_ALONE):
            atoms.refit(batch.code([atoms.ahead])[0], _STEPS, 0.0, _MOMENTUM)
            if time.perf_counter() > deadline:
                break
        atoms.average, atoms.was_used = atoms.values, False
        atoms.forget()
        return batch.coder.code()

    def _scaled(self, signals: Array) -> Tensor:
        scaled = torch.from_numpy(signals / self.unit).to(self.device, torch.float32)
        if scaled.nan_to_num(0.0).square().sum().isinf():
            raise ValueError(
                f"alpha, {self.unit:.3g}, is as nothing beside these signals: raise it"
            )
        return scaled

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.random.integers(2**62)))
