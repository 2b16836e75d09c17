"""Whether a module still does what its class says: a closed form is only right while it does."""

from collections.abc import Callable
from typing import Any

from torch import nn
from torch.nn.modules import module as all_modules


def is_hooked(module: nn.Module) -> bool:
    """Whether calling ``module`` runs a hook of its own, or another ``__call__``."""
    for name in _OWN_REGISTRIES:
        if getattr(module, name):
            return True
    return type(module).__call__ is not nn.Module.__call__


def any_global_hook() -> bool:
    """Whether a hook is registered for the calls of all modules."""
    return any(getattr(all_modules, name) for name in _GLOBAL_REGISTRIES)


def runs(module: nn.Module, *methods: Callable[..., Any]) -> bool:
    """Whether each of ``methods`` is still what ``module`` has under that name."""
    for method in methods:
        name = method.__name__
        if name in module.__dict__ or getattr(type(module), name) is not method:
            return False
    return True


def is_newer(module: nn.Module, name: str, than: str) -> bool:
    """Whether the method ``name`` was defined further down the inheritance than the other."""
    owners = [module.__dict__, *(kind.__dict__ for kind in type(module).__mro__)]
    for owner in owners:
        if name in owner or than in owner:
            return than not in owner
    return False


def _registries(owner: object, *registrations: Callable[..., Any]) -> tuple[str, ...]:
    """Where ``owner`` keeps hooks. PyTorch cannot be asked for them, so see where some land."""

    def marker(*_: object) -> None: ...

    namespace = vars(owner)
    before = dict(namespace)
    handles = []
    for register in registrations:
        try:
            handles.append(register(marker))
        except RuntimeError:  # the two styles of backward hook exclude each other
            continue
    held = [n for n, v in namespace.items() if isinstance(v, dict) and _holds(v, marker)]
    for handle in handles:
        handle.remove()
    namespace.update(before)  # or the style that was tried would stay the only one allowed
    return tuple(held)


def _holds(registry: dict[Any, Any], marker: object) -> bool:
    return any(value is marker for value in registry.values())


_KINDS = ("forward_pre", "forward", "full_backward_pre", "full_backward", "backward")
_probe = nn.Module()
_OWN_REGISTRIES = _registries(_probe, *(getattr(_probe, f"register_{k}_hook") for k in _KINDS))
_GLOBAL_REGISTRIES = _registries(
    all_modules, *(getattr(all_modules, f"register_module_{k}_hook") for k in _KINDS)
)
