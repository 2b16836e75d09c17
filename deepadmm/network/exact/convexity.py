"""The convex problem that ``solve`` minimises for a network, and how it may differ."""

import copy
import warnings
from collections.abc import Sequence
from typing import cast

from torch import nn

from deepadmm.layers import ADMMIteration, DualUpdate, ZUpdate
from deepadmm.layers.z_update import penalty_of

_USE_ENCODE = "Call the network or encode for its fixed iterations."


def convex_stage(stage: ADMMIteration) -> ADMMIteration:
    """Return a stage whose fixed point is a minimiser, or raise an error that says why not.

    Each penalty that offers a convex substitute is replaced, and any dual gain is then dropped.
    """
    substitutes = [penalty_of(update).convex_substitute() for update in stage.z_updates]
    if any(substitute is not None for substitute in substitutes):
        # A shallow copy would share the registry of submodules, and so change the network itself.
        stage = copy.deepcopy(stage, {id(update): update for update in stage.x_updates})
        for layer, substitute in enumerate(substitutes):
            if substitute is not None:
                threshold = cast(ZUpdate, stage.z_updates[layer]).threshold()
                stage.z_updates[layer] = ZUpdate(threshold, shrinkage=substitute)
        stage.dual_updates = nn.ModuleList(DualUpdate() for _ in stage.dual_updates)
    for update in stage.z_updates:
        penalty_of(update).require("convex", "solve", _USE_ENCODE)
        penalty_of(update).require("stateless", "solve", _USE_ENCODE)
    if any(getattr(update, "gain", None) is not None for update in stage.dual_updates):
        raise ValueError(
            "solve cannot run with a learned dual_gain, whose fixed point is not the minimiser. "
            + _USE_ENCODE
        )
    return stage


def warn_if_problem_differs(stages: nn.ModuleList, untied: Sequence[str]) -> None:
    """Warn if ``solve`` minimises a different problem from the one that the iterations approach."""
    penalties = map(penalty_of, cast(ADMMIteration, stages[-1]).z_updates)
    changing = [name for name in untied if name in ("dictionary", "threshold", "mu", "smooth")]
    if replaced := [type(p).__name__ for p in penalties if p.convex_substitute() is not None]:
        cause = (
            f"{replaced[0]} is not convex, so solve leaves it out, with any dual_gain. It "
            "minimises the last iteration's problem with a convex penalty and the same thresholds."
        )
    elif changing and len(stages) > 1:
        cause = (
            f"Each iteration has its own {' and '.join(changing)}, so solve minimises the last "
            "iteration's problem."
        )
    else:
        return
    warnings.warn(f"{cause} For the learned network's codes, call encode.", stacklevel=3)
