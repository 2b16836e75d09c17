"""The general coder: any number of layers, each with the network's own z-update module."""

from typing import NamedTuple

import torch
from torch import Tensor

from deepadmm.backends.coder import Coder, Codes, StepResult, StepSizes, select_rows, step_norms
from deepadmm.dictionaries.operator import Ridge
from deepadmm.layers.state import weights_of
from deepadmm.network.exact.problem import Problem, layer_terms, penalty_term
from deepadmm.network.exact.splits import FitSplit
from deepadmm.utils.tensors import per_atom, per_sample, squared_norm, zero_code


class _CodeSplit(NamedTuple):
    """A layer's code z, the scaled dual of ``x = z``, and its penalty parameter β, (batch,)."""

    code: Tensor
    dual: Tensor
    beta: Tensor


class LayeredCoder(Coder):
    """Each layer has its own β. A ``FitSplit`` connects each deeper layer to the code before it."""

    def __init__(self, problem: Problem, start: Codes | None, rho: Tensor) -> None:
        super().__init__(problem.layers)
        self.stage, self.observation = problem.stage, problem.observation
        self.splits: list[_CodeSplit] = []
        self.fits: list[FitSplit] = []
        for index, layer in enumerate(self.layers):
            if start is None:
                code, dual = (zero_code(layer.shape, problem.guess) for _ in range(2))
            else:
                code, dual = (values[index].clone() for values in start)
            if index:
                signal, sigma = self.splits[-1].code, layer.mu.expand_as(rho)
                self.fits.append(FitSplit.at_optimum(signal, layer.decode(code), layer.mu, sigma))
            self.splits.append(_CodeSplit(code, dual, rho * layer.mu))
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
        dual = dual * per_sample(step_sizes.dual_scale, dual)
        self.splits[0] = _CodeSplit(code, dual, step_sizes.beta)
        splits = [_CodeSplit(*(select_rows(part, rows) for part in each)) for each in self.splits]
        fits = [FitSplit(*(select_rows(part, rows) for part in each)) for each in self.fits]
        smooth = None if step_sizes.smooth is None else select_rows(step_sizes.smooth, rows)
        ridges = [self._ridge(0, select_rows(step_sizes.rho, rows), smooth)]
        ridges += [self._ridge(n, splits[n].beta / each.sigma) for n, each in enumerate(fits, 1)]
        signal = select_rows(signal, rows)
        for _ in range(steps):
            old_splits, old_fits = splits, fits
            fit, splits, fits = self._step(signal, splits, fits, ridges, float(step_sizes.alpha))
        if rows is None:
            self.splits, self.fits = splits, fits
        else:
            for whole, part in zip([*self.splits, *self.fits], [*splits, *fits], strict=True):
                whole[0][rows], whole[1][rows] = part[:2]
        if not measure:
            return StepResult(fit)

        norms, terms = [], torch.zeros_like(splits[0].beta)
        terms += penalty_term(self.stage, 0, splits[0].code, self.observation)
        for index, layer in enumerate(self.layers):
            new, old = splits[index], old_splits[index]
            if index:
                norms.append(fits[index - 1].norms_since(old_fits[index - 1]))
                outer = splits[index - 1].code
                residual = outer - layer.decode(new.code).reshape(outer.shape)
                terms = terms + layer_terms(self.stage, index, residual, new.code, self.observation)
            dz = layer.scaled(new.code - old.code)
            norms.append(step_norms(layer.scaled(new.code), new.dual, dz, new.dual - old.dual))
        synthesis = self.layers[0].operator.synthesise(self.layers[0].scaled(splits[0].code))
        return StepResult(fit, synthesis, squared_norm(signal - synthesis), terms, norms)

    def unload(self) -> Codes:
        rho = self.splits[0].beta / self.layers[0].mu
        pairs = zip(self.layers, self.splits, strict=True)
        duals = [u * per_sample(beta / (rho * layer.mu), u) for layer, (_, u, beta) in pairs]
        return tuple(split.code for split in self.splits), tuple(duals)

    def deeper_betas(self) -> list[Tensor]:
        pairs = zip(self.fits, self.splits[1:], strict=True)
        return [beta for fit, split in pairs for beta in (fit.sigma, split.beta)]

    def rescale_deeper(self, factors: Tensor) -> None:
        for index, (of_fit, factor) in enumerate(zip(factors[::2], factors[1::2], strict=True)):
            self.fits[index] = self.fits[index].rescaled(of_fit)
            z, u, beta = self.splits[index + 1]
            self.splits[index + 1] = _CodeSplit(z, u / per_sample(factor, u), beta * factor)

    def deeper_multipliers(self) -> list[Tensor]:
        return [fit.multiplier() for fit in self.fits]

    def _ridge(self, index: int, rho: Tensor, smooth: Tensor | None = None) -> Ridge:
        cached = self._ridges.get(index)
        if cached is None or cached.smooth is not smooth or not cached.rho.equal(rho):
            self._ridges[index] = Ridge(self.layers[index].operator, rho, smooth)
        return self._ridges[index]

    def _step(
        self,
        signal: Tensor,
        splits: list[_CodeSplit],
        fits: list[FitSplit],
        ridges: list[Ridge],
        alpha: float,
    ) -> tuple[Tensor, list[_CodeSplit], list[FitSplit]]:
        """Run every x-update, then every z-update. Return the first ``D̄x`` and the new splits."""
        syntheses, relaxed = [], []
        for index, (layer, ridge) in enumerate(zip(self.layers, ridges, strict=True)):
            target = ridge.operator.pack(fits[index - 1].target()) if index else signal
            z, dual = layer.scaled(splits[index].code), splits[index].dual
            correction, synthesis = ridge.correct(target, z + dual)
            syntheses.append(synthesis)
            relaxed.append(z.add_(correction, alpha=alpha).add_(dual, alpha=alpha - 1))

        new_splits, new_fits = [], []
        for index, (layer, w) in enumerate(zip(self.layers, relaxed, strict=True)):
            norms, beta = per_atom(layer.norms, w), splits[index].beta
            precision, target = per_sample(beta, w) * norms.square(), w / norms
            if index < len(fits):  # the next layer adds a quadratic term on this code
                fit, deeper = fits[index], self.layers[index + 1]
                centre = fit.centre(deeper.operator.unpack(syntheses[index + 1]), alpha)
                weight = per_sample(fit.weight(deeper.mu), w)
                precision = precision + weight
                target = target.addcmul_(centre - target, weight / precision)
            weights = weights_of(self.observation.weights, index)
            code = self.stage.z_updates[index](target, precision.reciprocal(), *weights)
            new_splits.append(_CodeSplit(code, layer.scaled(code).sub_(w), beta))
            if index < len(fits):
                new_fits.append(fit.updated(code, centre, deeper.mu))
        return syntheses[0], new_splits, new_fits
