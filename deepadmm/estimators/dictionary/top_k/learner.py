"""One round of learning: a new ridge encoder, and then a few batches of codes and atom updates."""

import math
import warnings
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from deepadmm.dictionaries.row_scale import RowScale, atoms_near, outlier_factors
from deepadmm.estimators.dictionary.initial import Initial
from deepadmm.estimators.dictionary.top_k import calibration
from deepadmm.estimators.dictionary.top_k.atoms import ActiveAtoms
from deepadmm.estimators.dictionary.top_k.coding import GroupCoder
from deepadmm.estimators.dictionary.top_k.settings import TopKPlan
from deepadmm.layers.sparse_codes import synthesise
from deepadmm.network import TopKNet
from deepadmm.network.top_k_net import ITERATIONS

BATCH, SAMPLE = 1024, 4096
# One encoder serves this many batches.
_MOST_BATCHES = 8
# Until the average atom has been used this often, one iteration learns about as well as two.
_EARLY_USES = 1000
# Atoms restart when the average one has been used this often since the last restart. The interval
# doubles up to the second number, so that rare atoms survive.
_FIRST_WINDOW, _LONGEST_WINDOW = 128, 4096
# In the running average of the atoms, the weight of a round is the rows so far to this power.
_RECENCY = 4
# Under a limit on the coherence, an atom is compared with the others once in this many uses.
_USES_PER_DECORRELATION = 64
_MEAN_RATE = 0.25
# After a batch, the threshold is multiplied by the ratio of the counts to this power.
_GAIN = 0.5
# A stream's scale is measured again if most rows are outliers, in a batch of at least this many.
_ROWS_TO_RESCALE = 16


class TopKLearner:
    """The state of learning. Pickles store this class and its attribute names.

    It computes in float32, on the rows' differences from ``scale.centre`` in units of
    ``scale.distance``. ``shift``, the learned part of the mean, and ``threshold`` have those units.
    The network has other atoms and iterations than a round, so its threshold has a ``correction``.
    """

    follows_stream = True  # False once a user has assigned a threshold

    def __init__(
        self, plan: TopKPlan, seed: int, scale: RowScale, atoms: ActiveAtoms, device: torch.device
    ) -> None:
        self.plan, self.seed, self.scale, self.device = plan, seed, scale, device
        self.layers = [atoms]
        self.shift = atoms.values.new_zeros(atoms.values.shape[1])
        self.threshold, self.correction = plan.threshold / scale.distance, 1.0
        self.rounds = self.seen = self.nonzeros = self.restarted_at = 0
        self.next_restart = _FIRST_WINDOW * plan.atoms

    @classmethod
    def start(
        cls,
        plan: TopKPlan,
        sample: Tensor,
        seed: int,
        device: torch.device,
        given: Initial | None,
    ) -> "TopKLearner":
        """Start from a random ``sample`` of the rows, or from ``given`` atoms and their mean."""
        scale = RowScale.of(sample[:SAMPLE], centre=plan.centre)
        rows, _ = _standardised(sample, scale, device)
        if not rows.any():
            level = "equal" if plan.centre else "zero"
            raise ValueError(
                f"nothing can be learned: the first {len(rows)} samples are all {level}"
            )
        values = atoms_near(rows, plan.atoms, torch.Generator().manual_seed(seed))
        learner = cls(plan, seed, scale, ActiveAtoms(values, positive=plan.positive_dict), device)
        if given is not None:
            learner.layers[0].assign(given.atoms[0])
            if given.mean is not None and given.mean.any():
                learner._start_mean(given.mean)
        return learner

    @property
    def batches_in_round(self) -> int:
        """The first rounds are short, because the atoms change quickly."""
        return min(1 + self.rounds // 2, _MOST_BATCHES)

    @property
    def atoms(self) -> list[Tensor]:
        return [self.layers[0].averaged()]

    @property
    def thresholds(self) -> list[float]:
        """The threshold of ``network``, in the data's units."""
        return [self.correction * self.threshold * self.scale.distance]

    @property
    def mean(self) -> Tensor:
        return self.scale.centre + self.scale.distance * self.shift.cpu().double()

    def set_thresholds(self, values: list[float]) -> None:
        self.threshold, self.correction = values[0] / self.scale.distance, 1.0

    def set_mean(self, mean: Tensor) -> None:
        self.scale = self.scale._replace(centre=mean.cpu().double())
        self.shift = torch.zeros_like(self.shift)

    def network(self, atoms: Sequence[Tensor]) -> TopKNet:
        return self.plan.network(atoms[0], self.mean, self.thresholds[0])

    def unused_layer_message(self) -> str | None:
        if self.nonzeros:
            return None
        cause = f"at a threshold of {self.thresholds[0]:.3g}, every code is zero"
        remedy = "The threshold is in the signals' units. Lower it, or omit it."
        if not self.threshold:
            cause, remedy = "every code is zero", "Allow negative codes or atoms."
        return f"nothing was learned: {cause}. {remedy}"

    def run_round(self, batches: Iterable[Tensor], *, may_restart: bool = True) -> float | None:
        """Learn from the batches, if there are any. Return their energy's unexplained share."""
        (atoms,), rows, loss, energy, coders = self.layers, 0, 0.0, 0.0, None
        earlier = self.nonzeros
        for batch in batches:
            coders = coders or [
                GroupCoder(self.plan, atoms.values, group) for group in self.plan.groups
            ]
            signal, factors = _standardised(batch, self.scale, self.device)
            if len(batch) >= _ROWS_TO_RESCALE and 2 * (factors < 1).sum() > len(batch):
                self._rescale(batch)
                signal, factors = _standardised(batch, self.scale, self.device)
            residual, penalty = self._step(signal - factors * self.shift, coders)
            loss += float(residual.square().sum()) + penalty
            rows, energy = rows + len(batch), energy + float(signal.square().sum())
        if not rows:
            return None
        self.rounds, self.seen = self.rounds + 1, self.seen + rows
        if self.plan.max_coherence is not None:
            self._decorrelate(self.plan.max_coherence, self.nonzeros - earlier)
        atoms.update_average(min((_RECENCY + 1) * rows / self.seen, 1.0))
        if may_restart and self.nonzeros >= self.next_restart:
            self._restart(residual * (factors == 1))
        return loss / energy if energy else 0.0

    def calibrate(self, sample: Tensor, weight: float = 1.0) -> float | None:
        """Move the network's threshold this share of the way to the one that suits ``sample``.

        Return the mean count that was reached, if it is far from the requested one.
        """
        if (average := self._average) is None or not self.threshold:
            return None
        coder = GroupCoder(self.plan, self.atoms[0], slice(0, self.plan.atoms))
        signal = ((sample - self.mean.to(sample)) / self.scale.distance).to(self.shift)
        found = before = self.correction * self.threshold
        # Most of the search needs only a few rows.
        for size in sorted({min(BATCH, len(signal)), len(signal)}):
            count_at = partial(_count_at, coder, signal[:size], self.plan.threshold_factors())
            found, count = calibration.search(found, count_at, average)
        self.correction *= (found / before) ** weight
        return None if calibration.is_near(count, average) else count

    @property
    def _average(self) -> float | None:
        return self.plan.average if self.follows_stream else None

    def _step(self, signal: Tensor, coders: Sequence[GroupCoder]) -> tuple[Tensor, float]:
        """Update from one batch. Return the residual, and the loss of any nonzeros in excess."""
        average, residual, count, penalty = self._average, signal, 0.0, 0.0
        iterations = 1 if self.layers[0].uses.sum() < _EARLY_USES * self.plan.atoms else 2
        if average is not None and not self.threshold:
            values = coders[-1].code(signal, 0.0, iterations).values
            self.threshold = calibration.first_threshold(values, average)
        # A small batch says less about the mean and the count.
        weight = min(len(signal) / BATCH, 1.0)
        for coder in coders:
            codes = coder.code(residual, self.threshold, iterations)
            residual = residual - synthesise(codes, self.layers[0].values)
            count += calibration.mean_count(codes)
            offset = weight * self.plan.centre * residual.mean(0)
            self.layers[0].update(codes, residual - offset)
        self.shift = self.shift + _MEAN_RATE * offset
        self.nonzeros += round(count * len(signal))
        if average is not None and signal.any():
            penalty = self.threshold**2 * (count - average) * len(signal)
            self.threshold = calibration.corrected(self.threshold, count, average, _GAIN * weight)
        return residual, penalty

    def _start_mean(self, mean: Tensor) -> None:
        shift, factor = _standardised(mean[None].double(), self.scale, self.device)
        if not self.plan.centre:
            warnings.warn("The initial network's mean is dropped: ask for centring.", stacklevel=1)
        elif factor < 1:
            message = "The initial network's mean is far from these rows, so it is not used."
            warnings.warn(message, stacklevel=1)
        else:
            self.shift = shift[0]

    def _rescale(self, rows: Tensor) -> None:
        """Follow a stream that has left its first rows. The distance only grows, to cover both."""
        distance = RowScale.of(rows - self.scale.centre.to(rows), centre=False).distance
        change = distance / self.scale.distance
        self.scale = RowScale(RowScale.of(rows, centre=self.plan.centre).centre, distance)
        self.shift = torch.zeros_like(self.shift)
        self.threshold = 0.0 if self._average else self.threshold / change
        self.layers[0].uses.zero_()
        self.layers[0].energy.zero_()
        warnings.warn(
            f"Most rows are now {change:.0f} times as far from the mean as the first ones were, so "
            "learning adapts to them. If the rows are sorted, shuffle them.",
            stacklevel=1,
        )

    def _restart(self, residual: Tensor) -> None:
        window = min(self.nonzeros, _LONGEST_WINDOW * self.plan.atoms)
        self.next_restart = self.nonzeros + window
        if self.layers[0].restart(residual, self._generator(), one_sided=self.plan.positive_code):
            self.restarted_at = self.rounds

    def _decorrelate(self, limit: float, new_uses: int) -> None:
        order = torch.randperm(self.plan.atoms, generator=self._generator(), device="cpu")
        which = order[: math.ceil(new_uses / _USES_PER_DECORRELATION)].to(self.device)
        self.layers[0].decorrelate(which, limit, one_sided=self.plan.positive_code)

    def _generator(self) -> torch.Generator:
        seed = np.random.default_rng([self.seed, self.rounds]).integers(2**62)
        return torch.Generator().manual_seed(int(seed))


def _count_at(coder: GroupCoder, rows: Tensor, factors: Tensor, threshold: float) -> float:
    return calibration.mean_count(coder.code(rows, threshold * factors, ITERATIONS))


def _standardised(rows: Tensor, scale: RowScale, device: torch.device) -> tuple[Tensor, Tensor]:
    """Centre and scale the rows, and shrink the outliers. Also return each row's factor."""
    rows = rows.to(device)
    rows = (rows - scale.centre.to(rows)).div_(scale.distance)
    factors = outlier_factors(rows, 1.0)[:, None]
    return rows.mul_(factors).float(), factors.float()
