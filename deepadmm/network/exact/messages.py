"""Why a sample did not converge, when the residuals are not the cause."""

import torch
from torch import Tensor

from deepadmm.layers.state import Observation


def unreachable(observation: Observation, signal: Tensor, failed: Tensor, share: Tensor) -> str:
    """``share`` is how much of each sample's data no signal can give."""
    cause = "If that is noise, give the measurement a weight"
    if observation.data.is_complex() and not signal.is_complex():
        cause = (
            "The dictionary is real, and so is z₀. If the signal has a phase, make the dictionary "
            "with complex=True; if that is noise, give the measurement a weight"
        )
    return (
        f"{_subject(failed)} cannot meet the constraint Wz₀ = s: no signal gives "
        f"{float(share[failed].max()):.1e} of the data's norm. {cause}."
    )


def unproven(
    failed: Tensor, gap: Tensor, allowance: float, iterations: int, *, was_rounded: bool
) -> str:
    """``gap`` is a fraction of each objective."""
    advice = "Raise max_iterations or tol"
    if was_rounded:
        advice = "It was solved, but float32 cannot hold the solution that closely: use float64"
    elif gap.dtype != torch.float64:
        advice += ", or use float64"
    return (
        f"{_subject(failed)} did not converge in {iterations} iterations: the residuals are small, "
        f"but the objective is only proven to be within {float(gap[failed].max()):.1e} of the "
        f"optimum, and tol asks for {allowance:.1e}. {advice}."
    )


def _subject(failed: Tensor) -> str:
    return f"{int(failed.sum())} of {len(failed)} samples" if len(failed) > 1 else "The problem"
