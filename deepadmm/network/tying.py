"""Making tied modules work with ``torch.func.functional_call``.

A tied module appears in many stages, and so has many dotted names. ``functional_call`` swaps a
tensor in once for each name, and swaps back in the same order. That would leave the module holding
the tensor of the first swap. So each later name resolves to a shallow copy, which absorbs those
swaps and never runs. Indexing and iterating give the real modules.
"""

from typing import Any

from torch import Tensor, nn


class Stages(nn.ModuleList):
    """The iterations of a network."""

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)
        if not name.isdecimal():
            return found
        index = int(name)
        earlier = (self[0], self[index - 1]) if index else ()
        return _unshared(found, {module for stage in earlier for module in stage.modules()})


class HoldsStages(nn.Module):
    """A module whose ``get_submodule`` finds the real modules, and never their shallow copies."""

    def get_submodule(self, target: str) -> nn.Module:
        found = dict(self.named_modules(remove_duplicate=False)).get(target)
        return super().get_submodule(target) if found is None else found


def _unshared(module: Any, seen: set[nn.Module]) -> nn.Module:
    """Shallow-copy each part of ``module`` that is in ``seen``. Copies share hooks and tensors."""
    is_repeat, changes = module in seen, {}
    seen.add(module)
    for name, held in vars(module).items():
        if not isinstance(held, dict):
            continue
        if any(isinstance(value, nn.Module) for value in held.values()):
            children = {
                key: _unshared(child, seen) if isinstance(child, nn.Module) else child
                for key, child in held.items()
            }
            if any(children[key] is not held[key] for key in held):
                changes[name] = children
        elif is_repeat and any(isinstance(value, Tensor) for value in held.values()):
            changes[name] = dict(held)
    if not changes:
        return module
    proxy = object.__new__(type(module))
    vars(proxy).update(vars(module), **changes)
    return proxy
