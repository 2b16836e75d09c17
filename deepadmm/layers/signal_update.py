"""The update of z₀ under a measurement."""

from torch import Tensor, nn

from deepadmm.measurements.base import SignalSolve


class SignalUpdate(nn.Module):
    """``z₀ = (μ₁I + ρWᴴW)⁻¹ (μ₁ D₁x₁ + ρWᴴ (s − h₀ − u₀))``.

    With a noise weight μ₀ it is ``(μ₁I + μ₀WᴴW)⁻¹ (μ₁ D₁x₁ + μ₀Wᴴs)``, and under JPEG it is the
    projection of D₁x₁ onto the quantisation cell. Under any other data term, its y stands for s.
    A smooth part is added to D₁x₁.
    """

    def forward(self, fit: Tensor, target: Tensor, solve: SignalSolve) -> Tensor:
        """From ``D₁x₁`` (a signal) and ``s − h₀ − u₀`` (shaped like s): z₀."""
        return solve(fit, target)
