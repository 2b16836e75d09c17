"""The fit of a smooth scene, by reweighted penalised likelihood:

    minimise over x ≥ 0:   deviance(x) + λ R(x).

The roughness R adapts to the brightness, so λ depends only on the PSF h.
"""

from collections.abc import Callable

from torch import Tensor

from deepadmm.imaging.deconvolution.lbfgs import minimise
from deepadmm.imaging.deconvolution.likelihood import Likelihood
from deepadmm.imaging.deconvolution.roughness import Roughness

ROUNDS, _STEPS = 5, 25
# λ is this factor times this power of ‖h‖₂, which scales the noise in the likelihood's gradient.
_FACTOR, _POWER = 0.29, 0.75
_USUAL_DISPERSION = 1.5  # a correct model has about 1


def fit_smooth(
    likelihood: Likelihood, strength: float, after_round: Callable[[], object] = lambda: None
) -> Tensor:
    """Return x on the likelihood's grid. ``strength`` multiplies λ."""
    # The unknown is √x. That enforces x ≥ 0, and scales the steps as Richardson–Lucy does.
    root = likelihood.start().sqrt_()
    for index in range(ROUNDS):
        root = _round(root, likelihood, strength, is_first=not index)
        after_round()
    return root.square_()


def roughness_weight(likelihood: Likelihood) -> float:
    """Return λ."""
    return float(_FACTOR * likelihood.psf.values.norm() ** _POWER)


def _round(root: Tensor, likelihood: Likelihood, strength: float, is_first: bool) -> Tensor:
    # An inexact PSF leaves errors above the noise. Fitting them would cause ringing, so they count
    # as more noise, as in a quasi-likelihood.
    excess = 1.0 if is_first else likelihood.dispersion(root.square()) / _USUAL_DISPERSION
    roughness = Roughness(
        root.square(),
        likelihood.background,
        strength * roughness_weight(likelihood),
        dispersion=max(excess, 1.0),
        is_blurred=is_first,
    )

    def objective(root: Tensor) -> tuple[float, Tensor]:
        misfit, gradient = likelihood(scene := root.square())
        penalty, penalty_gradient = roughness(scene)
        return misfit + penalty, gradient.add_(penalty_gradient).mul_(root).mul_(2)

    return minimise(objective, root, _STEPS)
