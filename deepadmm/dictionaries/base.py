"""The base class of dictionaries."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from deepadmm.dictionaries.operator import Operator
from deepadmm.utils.checks import readable_now
from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly, under_transform
from deepadmm.utils.hooks import ClosedFormModule, is_hooked, is_newer
from deepadmm.utils.tensors import autograd_adjoint, per_atom, per_sample, squared_norm

_is_placeholder = ContextVar("is_placeholder", default=False)


class Dictionary(ClosedFormModule, ABC):
    """A linear map D from sparse codes (batch, atoms, ...) to signals (batch, ...).

    A subclass implements the four abstract methods, and conjugate gradients then solve its ridge
    system. D is defined by calling the module, so hooks are part of it.
    """

    @abstractmethod
    def forward(self, code: Tensor) -> Tensor:
        """Return the synthesis ``D code``."""

    @abstractmethod
    def adjoint(self, signal: Tensor) -> Tensor:
        """Return the analysis ``Dᴴ signal``."""

    @abstractmethod
    def atoms(self) -> Tensor:
        """Return the atoms along axis 0, with the dtype and device of the codes."""

    @abstractmethod
    def code_shape(self, signal_shape: Sequence[int]) -> tuple[int, ...]:
        """Return the shape of one sample's code. Raise a ValueError for an invalid signal shape."""

    def atom_norms(self) -> Tensor:
        """Return the atoms' norms, (atoms,), with 1 for a zero atom so that division is safe.

        An atom also counts as zero if its square underflows and it is negligible beside the others.
        That test runs only on a CPU. On other devices the squared norms must be in range.
        """
        atoms = self.atoms()
        energy = squared_norm(atoms)
        limits = torch.finfo(energy.dtype)
        if _seen_outside(energy, limits.tiny / limits.eps, limits.max):
            return rescaled_norms(atoms)
        return torch.where(energy > limits.tiny, energy, 1.0).sqrt()

    def code_redundancy(self) -> float:
        """Return the number of code entries for each signal entry."""
        atoms = self.atoms()
        return len(atoms) / atoms.shape[1]

    def scaled_operator(self, signal_shape: Sequence[int], norms: Tensor) -> Operator:
        """Return ``D / norms`` as an operator for signals of one shape."""
        limits = torch.finfo(norms.dtype)
        if torch.is_grad_enabled() and _seen_outside(norms, limits.tiny**0.5, limits.max**0.5):
            warnings.warn(
                f"The squared norms of some atoms are out of range for {norms.dtype}, so "
                "iterations with gradients give wrong codes. Rescale the atoms and thresholds.",
                stacklevel=2,
            )
        if self.closed_form_holds():
            return self._closed_operator(signal_shape, norms)
        return _GenericOperator(self, norms, signal_shape)

    def _closed_operator(self, signal_shape: Sequence[int], norms: Tensor) -> Operator:
        """Return ``scaled_operator`` for the case that the closed form holds."""
        raise NotImplementedError

    def _output_shape(self, signal_shape: Sequence[int]) -> Sequence[int]:
        """Return the shape in which ``forward`` returns a signal of ``signal_shape``."""
        return signal_shape


def rescaled_norms(atoms: Tensor) -> Tensor:
    """Compute ``atom_norms`` without overflow or underflow, by exact power-of-two scaling."""
    peaks = atoms.detach().abs().flatten(1).amax(1)
    limits = torch.finfo(peaks.dtype)
    is_zero = peaks <= (limits.eps * peaks.max()).clamp_max(limits.tiny**0.5)
    units = peaks.masked_fill(is_zero, 1).clamp_max(limits.max / 4).log2().floor().exp2()
    energy = squared_norm(atoms / per_sample(units, atoms))
    return energy.masked_fill(is_zero, 1).sqrt() * units


def _seen_outside(values: Tensor, low: float, high: float) -> bool:
    """Return True if a value is outside [low, high]. Return False if values cannot be read now."""
    if not (readable_now(values) and runs_eagerly()):
        return False
    least, greatest = values.detach().aminmax()
    return float(least) < low or float(greatest) > high


class _GenericOperator(Operator):
    """The operator of any dictionary. It calls the dictionary's own methods."""

    def __init__(self, dictionary: Dictionary, norms: Tensor, signal_shape: Sequence[int]) -> None:
        self.dictionary, self.norms = dictionary, norms
        self.signal_shape, self.output_shape = signal_shape, dictionary._output_shape(signal_shape)
        has_new_forward = is_newer(dictionary, "forward", than="adjoint")
        self.adjoint_is_stale = has_new_forward or is_hooked(dictionary)

    def synthesise(self, code: Tensor) -> Tensor:
        return self.pack(self.dictionary(code / per_atom(self.norms, code)))

    def analyse(self, signal: Tensor) -> Tensor:
        code = self.dictionary.adjoint(signal)
        if self.adjoint_is_stale:
            code = autograd_adjoint(self.dictionary, code, signal, fallback=code)
        return code / per_atom(self.norms, code)

    def pack(self, signal: Tensor) -> Tensor:
        return signal.reshape(len(signal), *self.output_shape)

    def unpack(self, signal: Tensor) -> Tensor:
        return signal.reshape(len(signal), *self.signal_shape)


class StoredDictionary(Dictionary):
    """A dictionary that stores its atoms in one real parameter, ``weight``.

    Complex atoms keep their real and imaginary parts on a last axis of length 2.
    """

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self._store(values)

    @classmethod
    def _from_values(cls, values: Tensor, *arguments: Any, **keywords: Any) -> Self:
        """Construct with a copy of ``values``. Draw no random atoms, which ``vmap`` forbids."""
        is_input = under_transform() and is_wrapped(values)
        if is_input and (values.requires_grad or unpack_dual(values).tangent is not None):
            raise ValueError(
                "from_tensor copies its atoms, so their derivative would be zero. Build the "
                "network outside the transform, and pass the atoms to torch.func.functional_call."
            )
        token = _is_placeholder.set(True)
        try:
            with torch.random.fork_rng(devices=[]), torch.device("cpu"):
                dictionary = cls(*arguments, **keywords)
        finally:
            _is_placeholder.reset(token)
        dictionary._store(values)
        return dictionary

    def _store(self, values: Tensor) -> None:
        self.complex = values.is_complex()
        values = values.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
        self.weight = nn.Parameter(torch.view_as_real(values) if self.complex else values)

    def to_tensor(self) -> Tensor:
        """Return the atoms as ``from_tensor`` takes them, as a differentiable view of weight."""
        if self.weight.is_complex():
            raise ValueError("parameters are stored as real: use .double(), not a complex dtype")
        return torch.view_as_complex(self.weight) if self.complex else self.weight


def random_atoms(shape: Sequence[int], complex: bool) -> Tensor:
    """Draw Gaussian atoms of unit norm, along axis 0."""
    real = torch.get_default_dtype()
    draw = torch.ones if _is_placeholder.get() else torch.randn
    atoms = draw(*shape, dtype=torch.promote_types(real, torch.cfloat) if complex else real)
    return atoms / per_sample(squared_norm(atoms).sqrt(), atoms)
