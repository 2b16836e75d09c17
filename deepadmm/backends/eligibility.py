"""Checking that a faster backend would not skip any of a user's code."""

from collections.abc import Iterable

from torch import nn

from deepadmm.layers import ADMMIteration, DualUpdate, SignalUpdate, XUpdate, ZUpdate
from deepadmm.layers.z_update import is_built_in, penalty_of
from deepadmm.utils.func_transforms import runs_eagerly
from deepadmm.utils.hooks import any_global_hook, is_hooked, runs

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


def layers_can_be_skipped(stages: Iterable[ADMMIteration], *, except_z: bool = False) -> bool:
    """True if no module is hooked or overridden, and no tracer or transform is active.

    ``except_z`` is for a caller that still calls the z-update modules. Code that reads the atoms or
    a measurement's tensors, in place of calling the module, must also check that module's
    ``closed_form_holds()``.
    """
    if not runs_eagerly() or any_global_hook():
        return False
    modules: set[nn.Module] = set()
    for stage in stages:
        modules.update([stage, stage.signal_update, stage.signal_dual_update])
        modules.update(stage.x_updates, stage.dual_updates, () if except_z else stage.z_updates)
    return all(map(_is_untouched, modules))


def _is_untouched(module: nn.Module) -> bool:
    if isinstance(module, ZUpdate) and (is_hooked(penalty_of(module)) or not is_built_in(module)):
        return False
    methods = _METHODS.get(type(module))
    return methods is not None and runs(module, *methods) and not is_hooked(module)
