"""The closed-form z₀-update for a measurement."""

from torch import Tensor, nn

from deepadmm.measurements.base import SignalSolve


class SignalUpdate(nn.Module):
    """``z₀ = (μ₁I + ρWᴴW)⁻¹ (μ₁ D₁x₁ + ρWᴴ (s − h₀ − u₀))``.

    With a data weight μ₀, it is ``(μ₁I + μ₀WᴴW)⁻¹ (μ₁ D₁x₁ + μ₀Wᴴs)``. For JPEG, it projects D₁x₁
    onto the quantisation cell. For any other data term, that term's variable y replaces s. A
    smooth part is added to D₁x₁.
    """

    def forward(self, fit: Tensor, target: Tensor, solve: SignalSolve) -> Tensor:
        """Return z₀. ``fit`` is ``D₁x₁``, and ``target`` is ``s − h₀ − u₀``."""
        return solve(fit, target)
