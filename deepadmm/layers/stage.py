"""What one iteration of any algorithm holds: the terms of the problem, for each layer."""

import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from deepadmm.dictionaries import Dictionary
from deepadmm.layers.parameters import Positive
from deepadmm.layers.state import ADMMState
from deepadmm.layers.z_update import penalty_of


class Stage(nn.Module):
    """One iteration of a network. ``smooth`` is None if the network has no smooth part."""

    # The attribute that holds each name of ``learn`` and ``untied``.
    parts: ClassVar[Mapping[str, str]]
    z_updates: nn.ModuleList
    mu: Positive
    smooth: Positive | None

    @property
    def dictionaries(self) -> tuple[Dictionary, ...]:
        raise NotImplementedError

    def gamma(self) -> Tensor | None:
        """Return γ, if there is a smooth part."""
        return None if self.smooth is None else self.smooth()

    def threshold_unit(self, layer: int) -> float:
        """Return the threshold that removes one unit of signal along a typical atom."""
        return self.mu()[layer].item() * self.dictionaries[layer].atom_norms().mean().item()

    def with_memory(self, state: ADMMState) -> ADMMState:
        """Return ``state`` with penalty states of zero, if it needs them and has none yet."""
        penalties = [penalty_of(update) for update in self.z_updates]
        if state.memory(0) is not None or not any(penalty.state_channels for penalty in penalties):
            return state
        zeros = [each.zero_state(code) for each, code in zip(penalties, state.codes, strict=True)]
        return state.with_layers(state.codes, state.duals, zeros)

    def shrink(
        self, layer: int, target: Tensor, step: Tensor, weights: tuple[Tensor, ...], states: Any
    ) -> Tensor:
        """Call a layer's z-update. A penalty with a state replaces its entry of ``states``."""
        update = self.z_updates[layer]
        if not penalty_of(update).state_channels:
            return update(target, step, *weights)
        memory = [states[layer]]
        code: Tensor = update(target, step, *weights, memory=memory)
        states[layer] = memory[0]
        return code

    def values(self, learn: Collection[str]) -> dict[str, Tensor]:
        """Return this iteration's entries of a network's ``schedule``."""
        values = {}
        for layer, update in enumerate(self.z_updates):
            if isinstance(threshold := getattr(update, "threshold", None), Positive):
                values[of_layer("threshold", layer)] = penalty_of(update).groups.pooled(threshold())
        if "mu" in learn:
            values |= {of_layer("mu", layer): mu for layer, mu in enumerate(self.mu())}
        if self.smooth is not None and "smooth" in learn:
            values["smooth"] = self.smooth()
        return values

    def modules_of(self, name: str) -> Iterator[nn.Module]:
        """Yield the modules that a name of ``learn`` or ``untied`` stands for."""
        if (part := getattr(self, self.parts[name])) is not None:
            yield from part if isinstance(part, nn.ModuleList) else [part]

    def repeated(self, untied: Collection[str]) -> Self:
        """Return a copy that shares all its parts with this stage, except the ``untied`` ones."""
        tied = (each for name in self.parts if name not in untied for each in self.modules_of(name))
        return copy.deepcopy(self, {id(module): module for module in tied})


def of_layer(name: str, layer: int) -> str:
    """Return "threshold" for the first layer, "threshold_2" for the second, and so on."""
    return f"{name}_{layer + 1}" if layer else name
