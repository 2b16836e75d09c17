"""Any layers, joined by links, with the network's own z-update modules."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import Coder, Codes, StepResult, StepSizes, select_rows, step_norms
from deepadmm.dictionaries.operator import Ridge
from deepadmm.layers.state import weights_of
from deepadmm.network.exact.fit_split import Link
from deepadmm.network.exact.objective import layer_terms, penalty_term
from deepadmm.network.exact.problem import Problem
from deepadmm.utils.tensors import per_atom, per_sample, squared_norm, zero_code


class _Split(NamedTuple):
    """A layer's code z, the dual of ``x = z``, and that constraint's penalty, (batch,)."""

    code: Tensor
    dual: Tensor
    penalty: Tensor


class Chain(Coder):
    """Each layer has a penalty of its own, and so has the link below each but the first."""

    def __init__(self, problem: Problem, start: Codes | None, rho: Tensor) -> None:
        super().__init__(problem.layers)
        self.stage, self.observation = problem.stage, problem.observation
        self.splits: list[_Split] = []
        self.links: list[Link] = []
        for index, layer in enumerate(self.layers):
            code = (
                zero_code(layer.shape, problem.guess) if start is None else start[0][index].clone()
            )
            dual = torch.zeros_like(code) if start is None else start[1][index].clone()
            if index:
                fit = layer.decode(code)
                self.links.append(
                    Link.between(self.splits[-1].code, fit, layer.mu, layer.mu.expand_as(rho))
                )
            self.splits.append(_Split(code, dual, rho * layer.mu))
        self._ridges: dict[int, Ridge] = {}

    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        code, dual, _ = self.splits[0]
        self.splits[0] = _Split(
            code, dual * per_sample(step_sizes.dual_scale, dual), step_sizes.beta
        )
        splits = [_Split(*(select_rows(part, rows) for part in split)) for split in self.splits]
        links = [Link(*(select_rows(part, rows) for part in link)) for link in self.links]
        deeper = (
            split.penalty / link.penalty for split, link in zip(splits[1:], links, strict=True)
        )
        smooth = None if step_sizes.smooth is None else select_rows(step_sizes.smooth, rows)
        ridges = [self._ridge(0, select_rows(step_sizes.rho, rows), smooth)]
        ridges += [self._ridge(index, rho) for index, rho in enumerate(deeper, 1)]
        signal = select_rows(signal, rows)
        for _ in range(steps):
            earlier_splits, earlier_links = splits, links
            fit, splits, links = self._step(signal, splits, links, ridges, float(step_sizes.alpha))
        if rows is None:
            self.splits, self.links = splits, links
        else:
            for whole, part in zip([*self.splits, *self.links], [*splits, *links], strict=True):
                whole[0][rows], whole[1][rows] = part[:2]
        if not measure:
            return StepResult(fit)

        motions, cost = [], torch.zeros_like(splits[0].penalty)
        cost += penalty_term(self.stage, 0, splits[0].code, self.observation)
        for index, (layer, now, then) in enumerate(
            zip(self.layers, splits, earlier_splits, strict=True)
        ):
            if index:
                motions.append(links[index - 1].motion_since(earlier_links[index - 1]))
                parts = splits[index - 1].code, now.code, layer.decode(now.code)
                cost = cost + layer_terms(self.stage, index, *parts, self.observation)
            moved = layer.scaled(now.code - then.code)
            motions.append(
                step_norms(layer.scaled(now.code), now.dual, moved, now.dual - then.dual)
            )
        synthesis = self.layers[0].operator.synthesise(self.layers[0].scaled(splits[0].code))
        return StepResult(fit, synthesis, squared_norm(signal - synthesis), cost, motions)

    def unload(self) -> Codes:
        rho = self.splits[0].penalty / self.layers[0].mu
        duals = [
            split.dual * per_sample(split.penalty / (rho * layer.mu), split.dual)
            for layer, split in zip(self.layers, self.splits, strict=True)
        ]
        return tuple(split.code for split in self.splits), tuple(duals)

    def deeper_betas(self) -> list[Tensor]:
        pairs = zip(self.links, self.splits[1:], strict=True)
        return [block.penalty for pair in pairs for block in pair]

    def rescale_deeper(self, factors: Tensor) -> None:
        for index, (of_link, of_code) in enumerate(zip(factors[::2], factors[1::2], strict=True)):
            code, dual, penalty = self.splits[index + 1]
            self.links[index] = self.links[index].rescaled(of_link)
            self.splits[index + 1] = _Split(
                code, dual / per_sample(of_code, dual), penalty * of_code
            )

    def deeper_multipliers(self) -> list[Tensor]:
        return [link.force() for link in self.links]

    def _ridge(self, index: int, rho: Tensor, smooth: Tensor | None = None) -> Ridge:
        known = self._ridges.get(index)
        if known is None or known.smooth is not smooth or not known.rho.equal(rho):
            self._ridges[index] = Ridge(self.layers[index].operator, rho, smooth)
        return self._ridges[index]

    def _step(
        self,
        signal: Tensor,
        splits: list[_Split],
        links: list[Link],
        ridges: list[Ridge],
        alpha: float,
    ) -> tuple[Tensor, list[_Split], list[Link]]:
        targets = [
            signal,
            *(
                ridge.operator.pack(link.target())
                for ridge, link in zip(ridges[1:], links, strict=True)
            ),
        ]
        fits, relaxed = [], []
        for layer, (code, dual, _), ridge, target in zip(
            self.layers, splits, ridges, targets, strict=True
        ):
            z = layer.scaled(code)
            correction, fit = ridge.correct(target, z + dual)
            fits.append(fit)
            relaxed.append(z.add_(correction, alpha=alpha).add_(dual, alpha=alpha - 1))

        new_splits, new_links = [], []
        for index, (layer, w) in enumerate(zip(self.layers, relaxed, strict=True)):
            norms, penalty = per_atom(layer.norms, w), splits[index].penalty
            precision, target = per_sample(penalty, w) * norms.square(), w / norms
            if index < len(links):  # the next layer pulls this code towards its own fit
                link, above = links[index], self.layers[index + 1]
                anchor = link.anchor(above.operator.unpack(fits[index + 1]), alpha)
                weight = per_sample(link.weight(above.mu), w)
                precision = precision + weight
                target = target.addcmul_(anchor - target, weight / precision)
            weights = weights_of(self.observation.weights, index)
            code = self.stage.z_updates[index](target, precision.reciprocal(), *weights)
            new_splits.append(_Split(code, layer.scaled(code).sub_(w), penalty))
            if index < len(links):
                new_links.append(link.settled(code, anchor, above.mu))
        return fits[0], new_splits, new_links
