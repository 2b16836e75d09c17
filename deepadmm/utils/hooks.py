"""Detecting hooks and overridden methods, which a closed form or a faster backend would skip."""

from collections.abc import Callable
from typing import Any, ClassVar

from torch import nn
from torch.nn.modules import module as all_modules

# PyTorch has no public way to list hooks, so this file reads the dictionaries that
# ``Module.__call__`` reads. The tests check every kind of hook against the installed version.
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = tuple(f"_global{name}" for name in _HOOKS)


def is_hooked(module: nn.Module) -> bool:
    """True if ``module`` has a forward or backward hook, or overrides ``__call__``."""
    for name in _HOOKS:
        if getattr(module, name):
            return True
    return type(module).__call__ is not nn.Module.__call__


def any_global_hook() -> bool:
    """True if a hook is registered for all modules."""
    return any(getattr(all_modules, name) for name in _GLOBAL_HOOKS)


def runs(module: nn.Module, *methods: Callable[..., Any]) -> bool:
    """True if neither ``module`` nor its class overrides any of ``methods``."""
    for method in methods:
        name = method.__name__
        if name in module.__dict__ or getattr(type(module), name) is not method:
            return False
    return True


def is_newer(module: nn.Module, name: str, than: str) -> bool:
    """True if the method ``name`` is overridden in a later subclass than the method ``than``."""
    owners = [module.__dict__, *(kind.__dict__ for kind in type(module).__mro__)]
    for owner in owners:
        if name in owner or than in owner:
            return than not in owner
    return False


class ClosedFormModule(nn.Module):
    """A linear operator that may have a closed form."""

    # The closed form is valid only while these methods are not overridden.
    _closed_form_of: ClassVar[tuple[Callable[..., Any], ...]] = ()

    def closed_form_holds(self) -> bool:
        """Return True for a built-in operator with no hook and no overridden method."""
        methods = type(self)._closed_form_of
        return bool(methods) and runs(self, *methods) and not is_hooked(self)
