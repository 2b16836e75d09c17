"""The interface of a penalty."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor, nn

from deepadmm.penalties.groups import Groups
from deepadmm.utils.tensors import zero_code


class Penalty(nn.Module):
    """A penalty ``g(z; b)`` on one layer's code, where b is the layer's threshold.

    A subclass must define ``prox``. Everything else is optional. The network supplies the learned
    thresholds and the caller's weights. The penalty's own parameters are learned and untied
    together with the threshold. A code is always (batch, atoms, ...).

    Attributes:
        convex: Set this to False if g is not convex. ``solve`` then refuses the penalty.
        couples_atoms: Set this to True if an entry of ``prox`` depends on other atoms' entries.
            All atoms then share one step, which such a ``prox`` needs in order to be exact.
        couples_samples: Set this to True if a sample's result depends on the rest of its batch.
        nonnegative: True if the codes are never negative. It rules out complex dictionaries.
        state_channels: If this is positive, the penalty passes a state from each iteration to the
            next. ``prox(v, threshold, state)`` then returns the code and the new state. The state
            is (batch, state_channels, ...), and starts at zero.
    """

    convex = True
    couples_atoms = False
    couples_samples = False
    nonnegative = False
    state_channels = 0
    groups = Groups()
    remembers = True  # if False, the next iteration ignores the state, so it can take no hint
    # The z-update learns a positive parameter for each name, shaped like its threshold, and passes
    # it to forward by that name. Each name maps to the initial value.
    shape_parameters: ClassVar[Mapping[str, float]] = {}

    def prox(self, v: Tensor, threshold: Tensor, *args: Any, **kwargs: Any) -> Any:
        """Return ``argmin_z g(z; threshold) + ½‖z − v‖²``.

        ``threshold`` is ``step · b · weights``, expanded to the shape of v. Do not write into it.
        """
        raise missing_method(self, "prox", "a network")

    def value(self, code: Tensor, threshold: Tensor) -> Tensor:
        """Return ``g(code; threshold)``, (batch,). ``threshold`` broadcasts against the code."""
        raise missing_method(self, "value", "the objective value")

    def conjugate(self, v: Tensor, threshold: Tensor) -> Tensor:
        """Return ``sup_z ⟨v, z⟩ − g(z; threshold)``, (batch,). It may be infinite."""
        raise missing_method(self, "conjugate", "the duality gap")

    def forward(
        self, target: Tensor, step: Tensor, threshold: Tensor, *args: Any, **kwargs: Any
    ) -> Any:
        """Return ``argmin_z step · g(z; threshold) + ½‖z − target‖²``, by calling ``prox``.

        Override this method if g has a term that is not proportional to the threshold. ``step``
        and ``threshold`` broadcast against the code. A penalty with a state also receives its
        state, which is None at the start, and the weights, which may be None.
        """
        if not self.state_channels:
            return self.prox(target, (step * threshold).expand_as(target), **kwargs)
        state, weights = args
        scaled = step * threshold if weights is None else step * threshold * weights
        state = self.zero_state(target) if state is None else state
        return self.prox(target, scaled.expand_as(target), state, **kwargs)

    def for_layer(self, atoms: Tensor, *, untied: bool) -> "Penalty":
        """Return the penalty to use in a layer with these (atoms, channels, ...).

        Override this method to check the layer, or to return a copy whose parameters depend on its
        size. If the threshold is ``untied``, the network asks for one copy for each iteration.
        """
        return self

    def convex_substitute(self) -> "Penalty | None":
        """Return a convex penalty that ``solve`` uses in place of this one, with a warning."""
        return None

    def zero_state(self, code: Tensor) -> Tensor:
        return zero_code((code.shape[0], self.state_channels, *code.shape[2:]), code.real)

    def extra_repr(self) -> str:
        config: dict[str, Any] = getattr(self, "config", dict)()
        return ", ".join(f"{name}={value}" for name, value in config.items())


def defines(penalty: Penalty, method: str) -> bool:
    return getattr(type(penalty), method) is not getattr(Penalty, method)


def missing_method(penalty: Penalty, method: str, needed_by: str) -> ValueError:
    problem = f"the penalty's method {method}, which {type(penalty).__name__} does not define"
    return ValueError(f"{needed_by} needs {problem}.")
