"""The inference-only copy of an image model."""

import inspect
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from deepadmm.measurements import Measurement
from deepadmm.network.frozen import Frozen


class FrozenImageModel(Frozen):
    """What an image model's ``freeze`` returns. It gives the model's results, with no graph.

    It is called with the model's own arguments. If it was frozen with a measurement, a call takes
    only ``(data, sigma)`` instead.
    """

    @torch.no_grad()
    def forward(self, *arguments: Any, **keywords: Any) -> Tensor:
        """Return the restored images."""
        if self.measurement is not None:
            return cast(Tensor, self.model.restore(*self._measured(*arguments, **keywords)))
        self._check_first(self.model.forward, arguments, keywords)
        return cast(Tensor, self.model(*arguments, **keywords))

    @torch.no_grad()
    def restore(
        self,
        data: Tensor,
        measurement: Measurement | None = None,
        sigma: float | Tensor | None = None,
    ) -> Tensor:
        """Return the model's ``restore``."""
        measurement = self.measurement_for_call(measurement)
        return cast(Tensor, self.model.restore(self.checked(data), measurement, sigma))

    @torch.no_grad()
    def encode(self, *arguments: Any, **keywords: Any) -> tuple[Tensor, ...]:
        """Return the model's ``encode``."""
        if not hasattr(self.model, "encode"):
            raise ValueError(f"{type(self.model).__name__} has no method encode.")
        if self.measurement is not None:
            return tuple(self.model._call_encode(*self._measured(*arguments, **keywords)))
        self._check_first(self.model.encode, arguments, keywords)
        return tuple(self.model.encode(*arguments, **keywords))

    def _measured(self, data: Tensor, sigma: Any = None, *more: Any, **others: Any) -> Any:
        """Return the data, the built-in measurement and the noise level."""
        if more or others or isinstance(sigma, Measurement):
            raise ValueError(
                "This model was frozen with a measurement, so a call takes only (data, sigma)."
            )
        return self.checked(data), self.measurement, sigma

    def _check_first(self, method: Any, arguments: Sequence[Any], keywords: dict[str, Any]) -> None:
        """Check the shape of the data, which each model names differently."""
        if arguments:
            self.checked(arguments[0])
        elif (name := next(iter(inspect.signature(method).parameters))) in keywords:
            self.checked(keywords[name])

    def run_example(self, example: Tensor) -> None:
        if example.ndim != 4:
            raise ValueError("an image model needs (channels, H, W)")
        if self.measurement is not None:
            self.model.restore(example, self.measurement)
        # A reconstructor's canvas depends on its measurement, so its first call factorises.
        elif (inputs := self.model.example_inputs(example)) is not None:
            self.model(*inputs.values())
