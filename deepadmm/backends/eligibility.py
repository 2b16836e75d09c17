"""Checking that a faster backend would not skip any of a user's code."""

from collections.abc import Iterable

from torch import nn

from deepadmm.layers import ADMMIteration, DualUpdate, SignalUpdate, XUpdate, ZUpdate
from deepadmm.layers.z_update import is_built_in, penalty_of
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.hooks import any_global_hook, is_hooked, runs

NEEDS_MODULES = (
    "the network has a hook, a replaced module or a penalty of your own, or it runs under "
    "torch.compile, torch.func or forward mode"
)
_METHODS = {
    ADMMIteration: (
        ADMMIteration.forward,
        ADMMIteration.update_codes,
        ADMMIteration.update_signal,
        ADMMIteration.factorise,
        ADMMIteration.scaled_dictionary,
    ),
    XUpdate: (XUpdate.forward, XUpdate.scaled_dictionary),
    ZUpdate: (ZUpdate.forward, ZUpdate.penalty),
    SignalUpdate: (SignalUpdate.forward,),
    DualUpdate: (DualUpdate.forward,),
}


def layers_can_be_skipped(stages: Iterable[ADMMIteration]) -> bool:
    """True if no module is hooked or overridden, and no tracer or transform is active.

    Code that reads the atoms or a measurement's tensors, in place of calling the module, must also
    check that module's ``closed_form_holds()``.
    """
    if not runs_eagerly() or any_global_hook():
        return False
    return all(map(_is_untouched, {module for stage in stages for module in _modules(stage)}))


def updates_can_be_rearranged(stage: ADMMIteration) -> bool:
    """Like ``layers_can_be_skipped``, but for a caller that still calls the z-update modules."""
    if not runs_eagerly() or any_global_hook():
        return False
    return all(m in stage.z_updates or _is_untouched(m) for m in _modules(stage))


def _modules(stage: ADMMIteration) -> tuple[nn.Module, ...]:
    updates = (*stage.x_updates, *stage.z_updates, *stage.dual_updates)
    return stage, stage.signal_update, stage.signal_dual_update, *updates


def _is_untouched(module: nn.Module) -> bool:
    if isinstance(module, ZUpdate) and (is_hooked(penalty_of(module)) or not is_built_in(module)):
        return False
    methods = _METHODS.get(type(module))
    return methods is not None and runs(module, *methods) and not is_hooked(module)
