"""A dictionary prepared for one pass, and the ridge solve on its smaller side."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

from deepadmm.dictionaries.smooth import half_high_pass, high_pass
from deepadmm.utils.tensors import LinearMap, conjugate_gradients, per_sample

Value = TypeVar("Value")


class Lazy(Generic[Value]):
    """A value worked out at its first call. ``torch.compile`` cannot trace ``cached_property``."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute = compute
        self._value: Value | None = None

    def __call__(self) -> Value:
        if self._value is None:
            self._value = self._compute()
        return self._value


class Operator(ABC):
    """The scaled dictionary D̄, for signals of one shape.

    An operator lives for one forward pass or one solve, so it is never stale. It works on signals
    in whatever orthonormal coordinates suit it: ``pack`` enters them and ``unpack`` leaves.
    """

    overcomplete = True
    # The multiplications in one correlation, where that is known.
    atom_size: int

    @abstractmethod
    def synthesise(self, code: Tensor) -> Tensor:
        """``D̄ code``, packed."""

    @abstractmethod
    def analyse(self, signal: Tensor) -> Tensor:
        """``D̄ᴴ signal``, from a packed signal."""

    def add_analysis(self, code: Tensor, signal: Tensor) -> None:
        """``code += D̄ᴴ signal``, in place and without gradients."""
        code.add_(self.analyse(signal))

    def synthesise_whole(self, code: Tensor) -> Tensor:
        """``D̄ code``, not packed."""
        return self.unpack(self.synthesise(code))

    def analyse_whole(self, signal: Tensor) -> Tensor:
        """``D̄ᴴ signal``, from a signal that is not packed."""
        return self.analyse(self.pack(signal))

    def pack(self, signal: Tensor) -> Tensor:
        return signal

    def unpack(self, signal: Tensor) -> Tensor:
        return signal

    def gram(self, signal: Tensor) -> Tensor:
        """``D̄D̄ᴴ signal``, packed."""
        return self.synthesise(self.analyse(signal))

    def gram_inverse(self, rho: Tensor) -> LinearMap:
        """``(ρI + D̄D̄ᴴ)⁻¹`` if overcomplete, otherwise ``(ρI + D̄ᴴD̄)⁻¹``."""

        def shifted_gram(signal: Tensor) -> Tensor:
            return per_sample(rho, signal) * signal + self.synthesise(self.analyse(signal))

        return lambda signal: conjugate_gradients(shifted_gram, signal)

    def smooth_inverse(self, rho: Tensor, gamma: Tensor) -> LinearMap:
        """``(ρI + HD̄D̄ᴴ)⁻¹H`` if overcomplete, otherwise ``(ρI + D̄ᴴHD̄)⁻¹``.

        H is that of a smooth part with this γ.
        """

        def root(signal: Tensor) -> Tensor:
            return self.pack(half_high_pass(self.unpack(signal), gamma))

        def shifted_gram(signal: Tensor) -> Tensor:
            gram = root(self.synthesise(self.analyse(root(signal))))
            return per_sample(rho, signal) * signal + gram

        return lambda signal: root(conjugate_gradients(shifted_gram, root(signal)))

    def for_any_rho(self) -> "Operator":
        """The same map in a form that takes one ρ for each sample. It need not differentiate."""
        return self


class Ridge:
    """``argmin_x ½‖s − D̄x‖² + ρ/2 ‖x − v‖²``, factorised once.

    With ``smooth``, the γ of a smooth part c, the first term is ``½‖s − D̄x − c‖² + γ/2 ‖∇c‖²``,
    and every fit ``D̄x`` below is ``D̄x + c``.
    """

    def __init__(self, operator: Operator, rho: Tensor, smooth: Tensor | None = None) -> None:
        self.operator, self.rho, self.smooth = operator, rho, smooth
        self._inverse = (
            operator.gram_inverse(rho) if smooth is None else operator.smooth_inverse(rho, smooth)
        )

    def __call__(self, signal: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The minimiser x for ``v = prior``, and ``D̄x``."""
        if not self.operator.overcomplete and self.smooth is None and torch.is_grad_enabled():
            # Two products in place of three. A solve needs the third, which corrects its rounding.
            pulled = self.operator.analyse_whole(signal) + per_sample(self.rho, prior) * prior
            minimiser = self._inverse(pulled)
            return minimiser, self.operator.synthesise_whole(minimiser)
        correction, fit = self.correct(self.operator.pack(signal), prior)
        return prior + correction, self.operator.unpack(fit)

    def correct(
        self, signal: Tensor, prior: Tensor | None, gain: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``gain · (x − v)`` and ``D̄x``, with both signals packed. No ``prior`` is v = 0."""
        operator = self.operator
        explained = 0.0 if prior is None else operator.synthesise(prior)
        if operator.overcomplete:
            multiplier = self._inverse(signal - explained)
            correction = operator.analyse(multiplier if gain is None else gain * multiplier)
            return correction, signal - per_sample(self.rho, signal) * multiplier
        correction = self._inverse(operator.analyse(self._detail(signal - explained)))
        fit = explained + operator.synthesise(correction)
        fit = fit if self.smooth is None else signal - self._detail(signal - fit)
        return correction if gain is None else gain * correction, fit

    def correct_from(self, residual: Tensor, gain: Tensor) -> tuple[Tensor, Tensor]:
        """``gain · (x − v)`` and D̄ times that, from the packed ``s − D̄v``."""
        operator = self.operator
        if operator.overcomplete:
            multiplier = gain * self._inverse(residual)
            return operator.analyse(multiplier), operator.gram(multiplier)
        correction = gain * self._inverse(operator.analyse(self._detail(residual)))
        return correction, operator.synthesise(correction)

    def correct_in_place(self, signal: Tensor, prior: Tensor, gain: Tensor | float) -> Tensor:
        """Add ``gain · (x − v)`` to ``prior``, without gradients, and return ``D̄x``."""
        if not self.operator.overcomplete:
            correction, fit = self.correct(signal, prior)
            prior.add_(correction.mul_(gain))
            return fit
        multiplier = self._inverse(signal - self.operator.synthesise(prior))
        self.operator.add_analysis(prior, gain * multiplier)
        return signal.addcmul(per_sample(self.rho, signal), multiplier, value=-1)

    def _detail(self, signal: Tensor) -> Tensor:
        if self.smooth is None:
            return signal
        return self.operator.pack(high_pass(self.operator.unpack(signal), self.smooth))
