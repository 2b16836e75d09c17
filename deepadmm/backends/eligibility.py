"""Whether anything may stand in for the layer modules."""

from collections.abc import Iterable

from torch import nn

from deepadmm.layers import ADMMIteration, DualUpdate, SignalUpdate, XUpdate, ZUpdate
from deepadmm.layers.z_update import has_known_penalty, hooks_its_penalty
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


def layers_can_be_skipped(stages: Iterable[ADMMIteration]) -> bool:
    """Whether nobody could tell: no module is replaced or hooked, and operations simply run.

    Whatever reads atoms or a measurement's tensors in place of calling them must also ask their
    ``closed_form_holds()``.
    """
    if not runs_eagerly() or any_global_hook():
        return False
    return all(map(_is_untouched, {module for stage in stages for module in _modules(stage)}))


def updates_can_be_rearranged(stage: ADMMIteration) -> bool:
    """Whether nobody could tell if only the z-update modules were called."""
    if not runs_eagerly() or any_global_hook():
        return False
    return all(m in stage.z_updates or _is_untouched(m) for m in _modules(stage))


def _modules(stage: ADMMIteration) -> tuple[nn.Module, ...]:
    updates = (*stage.x_updates, *stage.z_updates, *stage.dual_updates)
    return stage, stage.signal_update, stage.signal_dual_update, *updates


def _is_untouched(module: nn.Module) -> bool:
    if isinstance(module, ZUpdate) and (hooks_its_penalty(module) or not has_known_penalty(module)):
        return False
    methods = _METHODS.get(type(module))
    return methods is not None and runs(module, *methods) and not is_hooked(module)
