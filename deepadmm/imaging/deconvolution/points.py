"""The fit of point sources s on a smooth background u, by a reweighted ℓ1 penalty:

    minimise over u, s ≥ 0:   deviance(u + s) + λ R(u) + Σ w s,    w = α σ / (1 + σ p / c).

σ is the noise of the deviance's gradient, so a new point must stand α deviations above the noise.
p is the previous s plus a share of its neighbours, because a point between voxels lights several.
The weight falls as p grows, so a bright point keeps its brightness.
"""

import math

import torch
from torch import Tensor

from deepadmm.imaging.deconvolution.filters import accurate_sum, local_average, over_cube
from deepadmm.imaging.deconvolution.lbfgs import minimise
from deepadmm.imaging.deconvolution.likelihood import Likelihood
from deepadmm.imaging.deconvolution.roughness import Roughness
from deepadmm.imaging.deconvolution.smooth import roughness_weight

_ROUNDS, _STEPS = 4, 30
_THRESHOLD, _KNEE, _NEIGHBOURS = 3.0, 3.0, 2.0  # α, c and the share in p
_PEAK_RADIUS = 3
_MIN_ISOLATION = 0.75  # the share of s in 5×5×5 voxels that lies in the central 3×3×3
_WINDOW = 12  # a variance, in voxels²
_FAR = 0.1  # a window that sums fewer standard errors than this holds no point


def fit_points(likelihood: Likelihood, smooth: Tensor, strength: float) -> Tensor:
    """Return u + s near isolated points, and the ``smooth`` fit elsewhere.

    ``strength`` multiplies λ and α.
    """
    noise, background = likelihood.gradient_noise(smooth), without_peaks(smooth)
    # An unknown that starts at 0 would stay there.
    points = (smooth - background).relu_().add_(background + 0.01, alpha=1e-3)
    roots = torch.stack([background, points]).sqrt_()
    del background, points
    for _ in range(_ROUNDS):
        roots = _round(roots, likelihood, noise, strength)
    background, points = roots.square_()
    return smooth.lerp(background + points, _nearness(points * noise))


def without_peaks(scene: Tensor) -> Tensor:
    """Return the scene's morphological opening by a cube, smoothed."""
    eroded = over_cube(torch.minimum, scene, _PEAK_RADIUS)
    return local_average(over_cube(torch.maximum, eroded, _PEAK_RADIUS), 2)


def window_sums(values: Tensor) -> Tensor:
    """Return the sums under a Gaussian window of height 1, which covers a point's blur."""
    width = math.sqrt(2 * math.pi * _WINDOW)
    return local_average(values, _WINDOW).mul_(math.prod(min(width, n) for n in values.shape))


def _round(roots: Tensor, likelihood: Likelihood, noise: Tensor, strength: float) -> Tensor:
    weight = strength * roughness_weight(likelihood)
    roughness = Roughness(roots[0].square(), likelihood.background, weight)
    weights = roots[1].square()
    weights.add_(local_average(weights, 1), alpha=_NEIGHBOURS).mul_(noise).div_(_KNEE).add_(1)
    weights.reciprocal_().mul_(noise).mul_(strength * _THRESHOLD)

    def objective(roots: Tensor) -> tuple[float, Tensor]:
        # To save memory, the gradients overwrite u and s.
        background, points = gradients = roots.square()
        misfit, gradient = likelihood(background + points)
        penalty, penalty_gradient = roughness(background)
        value = misfit + penalty + accurate_sum(points.mul_(weights))
        torch.add(gradient, penalty_gradient, out=background)
        torch.add(gradient, weights, out=points)
        return value, gradients.mul_(roots).mul_(2)

    return minimise(objective, roots, _STEPS)


def _nearness(points: Tensor) -> Tensor:
    """Return 1 near isolated points. It is 0 near a shell or a filament, and far from any point.

    ``points`` is s in standard errors.
    """
    near, far = (over_cube(torch.add, points, radius) for radius in (1, 2))
    isolated = points * ((near > _MIN_ISOLATION * far) & (near > _THRESHOLD))
    share = window_sums(isolated) / window_sums(points).add_(_FAR)
    return share.sub_(0.2).mul_(2.5).clamp_(0, 1)
