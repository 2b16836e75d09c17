"""A proven lower bound on the optimum, from the dual problem:

    maximise    ⟨λ, s⟩ − ‖λ‖²/2μ₀ − Σ_ℓ ‖y_ℓ‖²/2μ_ℓ        with y₁ = Wᴴλ and y_{L+1} = 0
    subject to  |D_ℓᴴ y_ℓ − y_{ℓ+1}| ≤ b_ℓ

Other data terms and penalties bring their conjugates. A smooth part makes ‖y₁‖² into ⟨y₁, H⁻¹y₁⟩.

ADMM's multipliers nearly meet the constraints, and scaling them down makes them do so. That is
wasteful when a few correlations stand out, so a few projected steps first pull those in. No scaling
helps an atom whose threshold is zero: its correlation is projected away.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import Violation, select_rows
from deepadmm.dictionaries.smooth import dual_misfit
from deepadmm.measurements.refinement import probe_like
from deepadmm.network.exact.centring import centred, centred_multiplier
from deepadmm.network.exact.conjugate import curvature, entry_pull, is_curved, pull_and_direction
from deepadmm.network.exact.data_term import DataTerm
from deepadmm.network.exact.problem import Problem
from deepadmm.utils.tensors import (
    conjugate_gradients,
    inner_product,
    per_atom,
    per_sample,
    root_mean_square,
    sample_norm,
    squared_norm,
)

_REPAIRS, _STEP = 8, 0.7
# The share of the allowed gap that is spent on room for the repairs to land in.
_MARGIN = 0.4
# A correlation this many ε of the multipliers is zero, to rounding.
_ROUNDING = 300
_ACTIVE_SET_ROUNDS, _MOST_PROJECTION_STEPS = 4, 1000

Point = list[Tensor]
Shortcut = Callable[[Tensor, float, Tensor | None, bool], Violation | None]


class Multipliers(NamedTuple):
    """``point`` is (λ, y₂, ..., y_L). Without a measurement, λ is y₁ as its operator packs it.

    ``shortfall`` is how far the objective may lie below its value at a feasible point.
    """

    point: Point
    shortfall: Tensor | float = 0.0


class _Overshoot(NamedTuple):
    """The largest pull over its limit, the curved layers' terms, and what a repair needs."""

    ratio: Tensor
    curvature: Tensor | float
    energy: Tensor
    gradient: Point


class Certificate:
    def __init__(self, problem: Problem, data_term: DataTerm | None) -> None:
        self.layers, self.data_term, self.guess = problem.layers, data_term, problem.guess
        self.problem, size = problem, root_mean_square(self.guess).max()
        self.curved = [is_curved(layer, size) for layer in self.layers]
        self.free = [
            (layer.limits() == 0) & (not curved)
            for layer, curved in zip(self.layers, self.curved, strict=True)
        ]
        self.has_free_atoms = any(bool(free.any()) for free in self.free)
        # Their conjugates are only bounded at multiples of the point that are at most 1.
        self.only_shrinks = any(self.curved) or any(each.l1 is not None for each in self.layers)
        self.atom_norm = torch.stack(problem.units).max().sqrt()
        self.eps = torch.finfo(problem.mu.dtype).eps
        if data_term is None:
            signal, self.unexplained = problem.packed_signal
            self.signal = self._centred(signal)

    def lower_bound(
        self,
        multipliers: Multipliers,
        enough: Tensor,
        allowance: float,
        rows: Tensor | None,
        shortcut: Shortcut,
    ) -> Tensor:
        """For ``rows``. Repairs, which need an ``allowance``, stop once it is ``enough``."""
        point = previous = multipliers.point
        share, repairs = 1 - _MARGIN * min(allowance, 1), _REPAIRS if allowance else 0
        slack = _ROUNDING * self.eps * self._size(point) if self.has_free_atoms else None
        best = torch.zeros_like(enough)
        repairs, pooled = 0 if all(self.curved) else repairs, self.problem.pooled
        for step in range(repairs + 1):
            first = point[0] if self.data_term is None else self.data_term.loss.admissible(point[0])
            point = [self._centred(first), *point[1:]]
            if slack is not None:
                point = self._without_free_correlations(point, slack)
            excess = None
            if slack is None and not any(self.curved):
                excess = shortcut(self._first(point), share, rows, step < repairs)
            if excess is None:
                over = self._overshoot(point, share, slack, step < repairs)
            else:
                gradient = [] if excess.gradient is None else self._from_first(excess.gradient)
                over = _Overshoot(excess.ratio, 0.0, excess.energy, gradient)
            value = self._value(point, over, rows, slack) - multipliers.shortfall
            best = torch.fmax(best, pooled(value).to(best))
            if step == repairs or bool((best >= enough).all()):
                break
            gradient = over.gradient
            steepness = pooled(sum(map(squared_norm, gradient[1:]), squared_norm(gradient[0])))
            length = (_STEP * pooled(over.energy) / steepness).nan_to_num(0.0, 0.0)
            landed = [
                y - per_sample(length.to(y.real.dtype), y) * g
                for y, g in zip(point, gradient, strict=True)
            ]
            point = [
                y + step / (step + 3) * (y - old) for y, old in zip(landed, previous, strict=True)
            ]
            previous = landed
        return best

    def fits_for_free(self, multipliers: Multipliers) -> bool:
        """Whether the optimum may be zero, though the signal is not."""
        has_room = self.data_term is not None and self.data_term.measurement.data_radius is not None
        if has_room or self.problem.gamma is not None:
            return True
        if not self.has_free_atoms:
            return False
        if all(free.all() for free in self.free):
            return True
        point = [probe_like(part) for part in multipliers.point]
        size = self._size(point)
        left = self._size(self._without_free_correlations(point, _ROUNDING * self.eps * size))
        return bool((left <= self.eps**0.5 * size).all())

    def _value(
        self, point: Point, over: _Overshoot, rows: Tensor | None, slack: Tensor | None
    ) -> Tensor:
        """The dual objective at the best multiple of ``point`` that is feasible."""
        gamma, pooled = self.problem.gamma, self.problem.pooled
        most = over.ratio.reciprocal().clamp_max(1 if self.only_shrinks else torch.inf)
        if self.data_term is None:
            first, constant = point[0], self.layers[0].mu / 2 * select_rows(self.unexplained, rows)
            linear, quadratic = inner_product(first, select_rows(self.signal, rows)), 0 * constant
            first = first if gamma is None else self.layers[0].operator.unpack(first)
        else:
            first, constant = self.data_term.back(point[0]), torch.zeros_like(most)
            linear, quadratic, limit = self.data_term.loss.dual(point[0])
            most = most.minimum(limit)
        quadratic = quadratic + over.curvature + dual_misfit(first, gamma) / self.layers[0].mu
        for layer, y in zip(self.layers[1:], point[1:], strict=True):
            quadratic = quadratic + squared_norm(y) / layer.mu
        if slack is not None:
            linear = linear - slack * sample_norm(select_rows(self.guess, rows))
        theta = (pooled(linear) / pooled(quadratic)).nan_to_num(0.0).relu()
        theta = theta.minimum(most.min() if self.problem.is_joint else most)
        return constant + theta * (linear - theta * quadratic / 2)

    def _overshoot(
        self, point: Point, share: float, slack: Tensor | None, repair: bool
    ) -> _Overshoot:
        correlations, excesses = self._correlations(point), []
        bent = correlations[0].real.new_zeros(len(point[0]))
        ratio = bent + share
        for layer, c, curved in zip(self.layers, correlations, self.curved, strict=True):
            if curved:
                bent = bent + curvature(layer, c)
                excesses.append(c.zero_())
                continue
            (pull, direction), limits = pull_and_direction(layer, c), layer.limits()
            if slack is not None:
                room = slack.norm() if layer.joint else per_sample(slack, pull)
                pull = (pull - room * layer.group**0.5).relu_()
            ratios = (pull / limits).nan_to_num_(0.0, torch.inf)
            ratio = ratio.maximum(ratios.amax(tuple(range(1, c.ndim))))
            if repair:
                excesses.append(direction.mul_(pull.sub_(share * limits).relu_()))
        if not repair:
            return _Overshoot(ratio, bent, torch.zeros_like(ratio), [])
        energy = sum(map(squared_norm, excesses), torch.zeros_like(ratio))
        return _Overshoot(ratio, bent, energy, self._pulled_back(excesses))

    def _without_free_correlations(self, point: Point, slack: Tensor) -> Point:
        """The nearest point at which no atom with a zero threshold pulls."""
        held: list[Tensor] = []
        for _ in range(_ACTIVE_SET_ROUNDS):
            correlations, earlier, held = self._correlations(point), held, []
            is_feasible = True
            for index, (layer, c) in enumerate(zip(self.layers, correlations, strict=True)):
                free = self.free[index]
                pulls = free & (entry_pull(layer, c) > per_sample(slack, c))
                is_feasible &= not bool(pulls.any())
                now = pulls if layer.one_sided else free
                held.append(now | earlier[index] if earlier else now)
            if is_feasible:
                break
            point = self._projected(point, correlations, held, slack)
        return point

    def _projected(self, point: Point, correlations: Point, held: Point, slack: Tensor) -> Point:
        def joined(codes: Sequence[Tensor]) -> Tensor:
            return torch.cat([(c * on).flatten(1) for c, on in zip(codes, held, strict=True)], 1)

        def move(flat: Tensor) -> Point:
            parts = flat.split([c[0].numel() for c in correlations], 1)
            return self._pulled_back(
                [v.reshape(c.shape) for v, c in zip(parts, correlations, strict=True)]
            )

        weights = conjugate_gradients(
            lambda flat: joined(self._correlations(move(flat))),
            joined(correlations),
            _MOST_PROJECTION_STEPS,
            within=slack / 2,
        )
        return [y - change for y, change in zip(point, move(weights), strict=True)]

    def _correlations(self, point: Point) -> Point:
        """``D̄_ℓᴴ y_ℓ − R_ℓ y_{ℓ+1}`` for each layer."""
        packed = [self._first(point)]
        packed += [
            layer.operator.pack(y) for layer, y in zip(self.layers[1:], point[1:], strict=True)
        ]
        correlations = [
            layer.operator.analyse(y) for layer, y in zip(self.layers, packed, strict=True)
        ]
        for layer, c, above in zip(self.layers, correlations, point[1:], strict=False):
            c.sub_(above / per_atom(layer.norms, above))
        return correlations

    def _pulled_back(self, codes: Point) -> Point:
        """The adjoint of ``_correlations``."""
        point = self._from_first(self.layers[0].operator.synthesise(codes[0]))
        for under, layer, below, code in zip(
            self.layers, self.layers[1:], codes, codes[1:], strict=False
        ):
            fit = layer.operator.unpack(layer.operator.synthesise(code))
            point.append(fit - below / per_atom(under.norms, below))
        return point

    def _first(self, point: Point) -> Tensor:
        """y₁, packed."""
        if self.data_term is None:
            return point[0]
        return self.layers[0].operator.pack(self.data_term.back(point[0]).to(self.guess.dtype))

    def _from_first(self, packed: Tensor) -> Point:
        if self.data_term is None:
            return [self._centred(packed)]
        return [self._centred(self.data_term.measure(self.layers[0].operator.unpack(packed)))]

    def _centred(self, first: Tensor) -> Tensor:
        """The nearest λ that a smooth part allows."""
        if self.problem.gamma is None:
            return first
        if self.data_term is not None:
            return centred_multiplier(first, self.data_term)
        return self.layers[0].operator.pack(centred(self.layers[0].operator.unpack(first)))

    def _size(self, point: Point) -> Tensor:
        """Of the largest correlation that the point could have with an atom."""
        size = sum(map(squared_norm, point[1:]), squared_norm(self._first(point))).sqrt()
        return size * self.atom_norm
