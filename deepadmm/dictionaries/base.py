"""What a network needs from a dictionary."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from deepadmm.dictionaries.operator import Operator
from deepadmm.utils.checks import readable_now
from deepadmm.utils.func_transforms import is_wrapped, runs_eagerly, transposed, under_transform
from deepadmm.utils.hooks import is_hooked, is_newer, runs
from deepadmm.utils.tensors import per_atom, per_sample, squared_norm

_will_be_replaced = ContextVar("will_be_replaced", default=False)


class Dictionary(nn.Module, ABC):
    """A linear map D from codes (batch, atoms, ...) to signals (batch, ...).

    A subclass gives the four abstract methods. Its ridge system is then solved by conjugate
    gradients. D is what calling the module does, hooks included.
    """

    # The methods that a closed form was derived from.
    _closed_form_of: ClassVar[tuple[Callable[..., Any], ...]] = ()

    @abstractmethod
    def forward(self, code: Tensor) -> Tensor:
        """Synthesise ``D code``."""

    @abstractmethod
    def adjoint(self, signal: Tensor) -> Tensor:
        """Analyse ``Dᴴ signal``."""

    @abstractmethod
    def atoms(self) -> Tensor:
        """The atoms along axis 0, with the dtype and device of the codes."""

    @abstractmethod
    def code_shape(self, signal_shape: Sequence[int]) -> tuple[int, ...]:
        """One sample's code shape, or a ValueError if its signal cannot have this shape."""

    def atom_norms(self) -> Tensor:
        """``‖atom‖``, (atoms,). A zero atom reads 1, so that it can be divided by.

        So does an atom whose square underflows, if it is also negligible beside the others. Off the
        CPU nothing is read, and the squares of the norms must be in range.
        """
        atoms = self.atoms()
        energy = squared_norm(atoms)
        limits = torch.finfo(energy.dtype)
        if _is_seen_out_of_range(energy, limits.tiny / limits.eps, limits.max):
            return rescaled_norms(atoms)
        return torch.where(energy > limits.tiny, energy, 1.0).sqrt()

    def code_redundancy(self) -> float:
        """Code entries for each signal entry."""
        atoms = self.atoms()
        return len(atoms) / atoms.shape[1]

    def closed_form_holds(self) -> bool:
        """Whether D is the library's matrix or convolution of ``to_tensor()``, as it stands."""
        methods = type(self)._closed_form_of
        return bool(methods) and runs(self, *methods) and not is_hooked(self)

    def scaled_operator(self, signal_shape: Sequence[int], norms: Tensor) -> Operator:
        """``D / norms``, prepared for signals of one shape."""
        limits = torch.finfo(norms.dtype)
        if torch.is_grad_enabled() and _is_seen_out_of_range(
            norms, limits.tiny**0.5, limits.max**0.5
        ):
            warnings.warn(
                f"The squared norms of some atoms are out of range for {norms.dtype}, so "
                "iterations with gradients give wrong codes. Rescale the atoms and thresholds.",
                stacklevel=2,
            )
        if self.closed_form_holds():
            return self._closed_operator(signal_shape, norms)
        return _PlainOperator(self, norms, signal_shape, self._output_shape(signal_shape))

    def _closed_operator(self, signal_shape: Sequence[int], norms: Tensor) -> Operator:
        """``scaled_operator`` for the map of ``_closed_form_of``."""
        raise NotImplementedError

    def _output_shape(self, signal_shape: Sequence[int]) -> Sequence[int]:
        """The shape in which ``forward`` gives such a signal."""
        return signal_shape


def rescaled_norms(atoms: Tensor) -> Tensor:
    """``atom_norms`` with no square out of range. Dividing by a power of two changes no digit."""
    peaks = atoms.detach().abs().flatten(1).amax(1)
    limits = torch.finfo(peaks.dtype)
    is_zero = peaks <= (limits.eps * peaks.max()).clamp_max(limits.tiny**0.5)
    units = peaks.masked_fill(is_zero, 1).clamp_max(limits.max / 4).log2().floor().exp2()
    energy = squared_norm(atoms / per_sample(units, atoms))
    return energy.masked_fill(is_zero, 1).sqrt() * units


def _is_seen_out_of_range(values: Tensor, low: float, high: float) -> bool:
    """False if looking at ``values`` would wait for a device or break a trace."""
    if not (readable_now(values) and runs_eagerly()):
        return False
    least, greatest = values.detach().aminmax()
    return float(least) < low or float(greatest) > high


class _PlainOperator(Operator):
    """Any dictionary, through its own methods."""

    def __init__(
        self,
        dictionary: Dictionary,
        norms: Tensor,
        signal_shape: Sequence[int],
        output_shape: Sequence[int],
    ) -> None:
        self.dictionary, self.norms = dictionary, norms
        self.signal_shape, self.output_shape = signal_shape, output_shape
        self.outdated = is_hooked(dictionary) or is_newer(dictionary, "forward", than="adjoint")

    def synthesise(self, code: Tensor) -> Tensor:
        return self.pack(self.dictionary(code / per_atom(self.norms, code)))

    def analyse(self, signal: Tensor) -> Tensor:
        code = self.dictionary.adjoint(signal)
        if self.outdated:
            code = transposed(self.dictionary, code, signal, otherwise=code)
        return code / per_atom(self.norms, code)

    def pack(self, signal: Tensor) -> Tensor:
        return signal.reshape(len(signal), *self.output_shape)

    def unpack(self, signal: Tensor) -> Tensor:
        return signal.reshape(len(signal), *self.signal_shape)


class StoredDictionary(Dictionary):
    """A dictionary whose atoms are the one real parameter ``weight``.

    Complex atoms keep their real and imaginary parts on a last axis of length 2.
    """

    def __init__(self, values: Tensor) -> None:
        super().__init__()
        self._store(values)

    def _store(self, values: Tensor) -> None:
        self.complex = values.is_complex()
        values = values.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
        self.weight = nn.Parameter(torch.view_as_real(values) if self.complex else values)

    def to_tensor(self) -> Tensor:
        """The tensor that ``from_tensor`` takes. It is a view of ``weight``, with gradients."""
        if self.weight.is_complex():
            raise ValueError("parameters are stored as real: use .double(), not a complex dtype")
        return torch.view_as_complex(self.weight) if self.complex else self.weight


@contextmanager
def about_to_copy(values: Tensor) -> Iterator[None]:
    """Build a dictionary whose atoms ``values`` will replace. ``vmap`` forbids random numbers."""
    is_input = under_transform() and is_wrapped(values)
    if is_input and (values.requires_grad or forward_ad.unpack_dual(values).tangent is not None):
        raise ValueError(
            "from_tensor copies its atoms, so their derivative would be zero. Build the "
            "network outside the transform, and pass the atoms to torch.func.functional_call."
        )
    token = _will_be_replaced.set(True)
    try:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            yield
    finally:
        _will_be_replaced.reset(token)


def random_atoms(shape: Sequence[int], complex: bool) -> Tensor:
    """Gaussian atoms of unit norm, along axis 0."""
    real = torch.get_default_dtype()
    draw = torch.ones if _will_be_replaced.get() else torch.randn
    atoms = draw(*shape, dtype=torch.promote_types(real, torch.cfloat) if complex else real)
    return atoms / squared_norm(atoms).sqrt().reshape(-1, *[1] * (len(shape) - 1))
