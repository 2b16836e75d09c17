"""One round of learning: a few ADMM iterations on the codes, then a few steps on the atoms."""

import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from deepadmm.backends.fixed_codes import FixedCodes
from deepadmm.dictionaries.initialisation import initial_atoms, sample_patches
from deepadmm.estimators.dictionary.atoms import Atoms
from deepadmm.estimators.dictionary.coding import Batch, StreamCoder
from deepadmm.estimators.dictionary.settings import LayerPlan, Plan
from deepadmm.estimators.dictionary.signals import Array
from deepadmm.estimators.dictionary.threshold import (
    StreamThreshold,
    threshold_for,
    threshold_in_data_units,
)
from deepadmm.network import ADMMNet

# The steps on the atoms in a full-batch round, and the momentum with a full batch and a stream.
_STEPS, _MOMENTUM, _STREAM_MOMENTUM = 6, 0.7, 0.5
# A stream's update is damped by this fraction of one batch's code energy, plus this of the total.
_FIRST_INERTIA, _MIN_MEMORY = 0.3, 0.01
# The second fraction grows with the noise of a batch: the atoms' entries per entry of the batch.
_MEMORY_PER_NOISE = 0.4
# In the running average of the atoms, the weight of round t is t to this power.
_RECENCY = 4
# A renewal reinitialises unused atoms. The rounds between renewals double, within these bounds.
_FIRST_RENEWAL, _MAX_RENEWAL_INTERVAL = 4, 128
# A stream needs this many positions per atom between renewals, to tell which atoms are unused.
_POSITIONS_PER_ATOM = 16
_PRETRAINING_ROUNDS = 20
# If the threshold changes by this factor, the accumulated code energies are discarded.
LARGE_CHANGE = 3


class Learner:
    """The state of learning. It computes in float32, with the signals divided by ``unit``.

    ``unit`` is the first layer's threshold. Pickles store this class and its attribute names.
    """

    # Pickles of version 0.1 may lack these attributes.
    follows_stream = True
    _stream_threshold: StreamThreshold | None = None
    _assigned: list[float] | None = None

    def __init__(self, plan: Plan, seed: int, device: torch.device) -> None:
        self.plan, self.device, self.random = plan, device, np.random.default_rng(seed)
        self.rounds = self.seen = self.renewed_at = self._seen_at_renewal = 0
        self._next_renewal, self._stream = _FIRST_RENEWAL, StreamCoder()
        self.layers: list[Atoms] = []

    def start(self, signals: Array, deadline: float) -> None:
        """Initialise each layer's atoms from samples or patches of that layer's input.

        Several layers are first pretrained one at a time, at most until the time ``deadline``.
        """
        first = self.plan.layers[0]
        self.unit = first.threshold or threshold_in_data_units(
            signals, first.kernel, self._generator()
        )
        if not self.unit:
            raise ValueError("the first signals are all zero or missing, so they cannot set alpha")
        inputs = self._scaled(signals)
        for layer in self.plan.layers:
            inputs = inputs if layer.kernel else inputs.flatten(1)
            self.layers.append(self._initial_layer(inputs.nan_to_num(0.0), layer))
            if len(self.plan.layers) > 1:
                inputs = self._pretrain(self.layers[-1], inputs, deadline)
        self.choose_rho(signals)

    def choose_rho(self, signals: Array) -> None:
        """Set the penalty parameter ρ for the unrolled iterations of ``network_``."""
        self.rho = self.batch(signals).coder.rho(self.plan.layers[0].atoms)

    @property
    def thresholds(self) -> list[float]:
        """Each layer's threshold, in the data's units."""
        first = [atoms.layer.threshold or atoms.threshold * self.unit for atoms in self.layers]
        return list(self._assigned or first)

    def set_thresholds(self, thresholds: list[float]) -> None:
        """Continue with these thresholds, which are in the data's units."""
        change = thresholds[0] / self.unit
        self.unit, self._assigned = thresholds[0], list(thresholds)
        for atoms, threshold in zip(self.layers, thresholds, strict=True):
            atoms.threshold = threshold / self.unit
        if not 1 / LARGE_CHANGE < change < LARGE_CHANGE:
            self.seen = self._seen_at_renewal = 0
            self._next_renewal = self.rounds + _FIRST_RENEWAL
            for atoms in self.layers:
                atoms.reset_energy()

    def adapt_threshold(self, signals: Array, positions: int) -> None:
        """Revise an automatic threshold. ``signals`` come from a part of size ``positions``."""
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

    def unused_layer_message(self) -> str | None:
        """Explain the first layer whose codes have always been zero, or return None."""
        index = next((n for n, atoms in enumerate(self.layers) if not atoms.was_used), None)
        if index is None:
            return None
        if self.plan.layers[index].threshold is None:
            remedy = "That threshold was taken from the data. Give a lower one."
        else:
            remedy = "The threshold is in the signals' units. Lower it, or omit it for the default."
        if self.plan.positive_code and self.plan.positive_dict and not index:
            remedy += " Non-negative atoms and codes cannot explain negative signals at all."
        where = f" in layer {index + 1}" if len(self.layers) > 1 else ""
        cause = f"at a threshold of {self.thresholds[index]:.3g}, every code is zero"
        return f"nothing was learned{where}: {cause}. {remedy}"

    @property
    def atoms(self) -> list[Tensor]:
        return [atoms.average for atoms in self.layers]

    def network(self, atoms: Sequence[Tensor]) -> ADMMNet:
        return self.plan.network(atoms, self.thresholds, self.rho)

    def batch(self, signals: Array) -> Batch:
        return Batch(self._scaled(signals), self.plan, [atoms.threshold for atoms in self.layers])

    def full_batch_round(self, batch: Batch, *, may_renew: bool) -> tuple[float, list[Tensor]]:
        """Run a round on all the data. Return an upper bound on the objective, and the atoms."""
        codes = batch.code([atoms.ahead for atoms in self.layers])
        pairs = list(zip(self.layers, codes, strict=True))
        residuals = [atoms.update(code, _STEPS, 0.0, _MOMENTUM) for atoms, code in pairs]
        self.rounds, self.seen = self.rounds + 1, self.seen + batch.positions
        for atoms in self.layers:
            atoms.average = atoms.values
        result = batch.objective(codes, residuals), self.atoms
        is_due = may_renew and self.rounds >= self._next_renewal
        if is_due and self._renew(batch, codes, residuals):
            batch.reset_codes()
        return result

    def minibatch_round(self, batch: Batch, batch_size: int, *, may_renew: bool = True) -> float:
        """Run a round on one batch of a stream. Return an upper bound on its objective."""
        codes = self._stream.code(batch, [atoms.ahead for atoms in self.layers])
        self.rounds, self.seen = self.rounds + 1, self.seen + batch.positions
        residuals = []
        for atoms, code in zip(self.layers, codes, strict=True):
            noise = atoms.values.numel() / code.signals.numel() * batch.positions / batch_size
            memory = max(_MEMORY_PER_NOISE * noise, _MIN_MEMORY)
            inertia = _FIRST_INERTIA * batch_size / self.seen + memory
            steps = 2 if inertia < 1 else 1  # inertia makes the problem well conditioned
            residuals.append(atoms.update(code, steps, inertia, _STREAM_MOMENTUM))
            atoms.update_average((_RECENCY + 1) / (_RECENCY + self.rounds))
        enough = _POSITIONS_PER_ATOM * self.plan.max_atoms
        is_due = self.rounds >= self._next_renewal and self.seen - self._seen_at_renewal >= enough
        if may_renew and is_due:
            self._renew(batch, codes, residuals)
        return batch.objective(codes, residuals)

    def _renew(self, batch: Batch, codes: list[FixedCodes], residuals: list[Tensor]) -> bool:
        self._next_renewal = self.rounds + min(self.rounds, _MAX_RENEWAL_INTERVAL)
        share = batch.positions / (self.seen - self._seen_at_renewal)
        self._seen_at_renewal = self.seen
        changes = [
            atoms.renew(code.operator.unpack(residual), share, self._generator())
            for atoms, code, residual in zip(self.layers, codes, residuals, strict=True)
        ]
        if any(changes):
            self.renewed_at = self.rounds
        return any(changes)

    def _initial_layer(self, signals: Tensor, layer: LayerPlan) -> Atoms:
        threshold = 1.0
        if self.layers:
            given = layer.threshold and layer.threshold / self.unit
            threshold = given or threshold_for(signals, layer.kernel, self._generator()) or 1.0
        random = self._generator()
        patches = sample_patches(signals, layer.kernel, layer.atoms, random)
        return Atoms(initial_atoms(patches, layer.atoms, random), layer, self.plan, threshold)

    def _pretrain(self, atoms: Atoms, signals: Tensor, deadline: float) -> Tensor:
        """Train one layer by itself, and return its codes."""
        batch = Batch(signals, self.plan._replace(layers=(atoms.layer,)), [atoms.threshold])
        for _ in range(_PRETRAINING_ROUNDS):
            atoms.update(batch.code([atoms.ahead])[0], _STEPS, 0.0, _MOMENTUM)
            if time.perf_counter() > deadline:
                break
        atoms.average, atoms.was_used = atoms.values, False
        atoms.reset_energy()
        return batch.coder.code()

    def _scaled(self, signals: Array) -> Tensor:
        scaled = torch.from_numpy(signals / self.unit).to(self.device, torch.float32)
        if scaled.nan_to_num(0.0).square().sum().isinf():
            raise ValueError(f"alpha, {self.unit:.3g}, is too small for these signals. Raise it.")
        return scaled

    def _generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(int(self.random.integers(2**62)))
