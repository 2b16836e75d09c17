"""The base of the native coders. It owns the C++ object, and keeps each call to it short."""

import ctypes
import math
import weakref
from collections.abc import Iterator, Sequence
from ctypes import Structure, c_void_p

import numpy as np
import torch
from torch import Tensor

from deepadmm.backends.coder import (
    Coder,
    LayerProblem,
    MaskedSplit,
    StepNorms,
    StepResult,
    StepSizes,
    Violation,
)
from deepadmm.backends.native import library
from deepadmm.backends.native.arrays import Array, address, channels_first, channels_last, spread
from deepadmm.backends.native.library import Kernel
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator

# In multiplications. Python sees Ctrl-C only between calls, and starting a thread takes time.
_WORK_PER_CALL, _WORK_PER_THREAD = 2**34, 2**21
_SUMS = (*StepNorms._fields, "misfit", "other_terms", "active")
_DIFFERENCES = [_SUMS.index("du_sq"), _SUMS.index("u_sq")]
# A scan updates the working set from all the codes. Scans become rarer as that set converges.
_SCAN_GROWTH, _MAX_SCAN_INTERVAL = 2.2, 100


class NativeCoder(Coder):
    """With ``exact``, every step scans, and the iterates are those of the layer modules."""

    skip_fraction = 0.0
    # Above this fraction of active codes, updating them one by one is slower than PyTorch.
    max_density: float
    # If this is set, the next call starts with a step at α = 1.
    starts_unrelaxed = False
    # If this is set, the steps that lead to a measured one may be longer than ADMM's. See
    # ``kernel/step_length.h`` and ``kernel/momentum.h``.
    lengthens_steps = False
    # Only a matrix uses this. It is ``DescentPlan`` in ``kernel/coder.h``, for the next call.
    plan = library.DescentPlan()
    # One call into the kernel takes at least this many steps, if as many remain.
    min_steps_per_call = 1

    def __init__(
        self, kernel: Kernel, layers: Sequence[LayerProblem], like: Tensor, exact: bool
    ) -> None:
        super().__init__(layers)
        self.kernel, self.batch, self.exact = kernel, len(like), exact
        self.dtype = like.numpy(force=True).dtype
        self.is_double = like.dtype == torch.float64
        self.signal_shape = (self.batch, *like.shape[2:], like.shape[1])
        batch, atoms, *size = layers[-1].shape
        self.code_shape = (batch, *size, atoms)
        self.work = layers[0].shape[1:].numel() * layers[0].operator.atom_size
        threads = min(torch.get_num_threads(), math.ceil(self.batch * self.work / _WORK_PER_THREAD))
        flags = layers[0].one_sided, exact, layers[0].smooth is not None, layers[0].groups.joint
        self.options = library.Options(self.batch, threads, *flags)
        self.norms = [spread(layer.norms, layer.shape[1], self.dtype) for layer in layers]
        self.handle = c_void_p()
        self.steps_taken = self._next_scan = 0
        self._must_scan = self._may_pass = False
        self._last_residual = 0.0
        self._signal: tuple[Tensor, Array] | None = None

    def advance(
        self,
        signal: Tensor,
        step_sizes: StepSizes,
        steps: int,
        *,
        measure: bool,
        rows: Tensor | None = None,
    ) -> StepResult:
        if self._signal is None or self._signal[0] is not signal:
            self._signal = signal, channels_last(signal)
        fit = np.empty(self.signal_shape, self.dtype)
        synthesis = np.empty_like(fit) if measure and self.reports_synthesis else None
        scans = self._scans(steps, measure)
        signals = [self._signal[1], fit, synthesis]
        sums = self._run(step_sizes, scans, rows, signals, measure=measure)
        picked = slice(None) if rows is None else rows.numpy()
        sums, code_size = sums[picked], math.prod(self.code_shape[1:])
        self.needs_fallback = bool(sums[:, -1].sum() > self.max_density * code_size * len(sums))
        result = StepResult(channels_first(fit[picked]))
        if measure:
            columns = sums.T[:-1].astype(self.dtype, order="C")
            # The kernel finds these two as differences, which rounding can make negative.
            for index in _DIFFERENCES:
                np.maximum(columns[index], 0, out=columns[index])
            *norms, misfit, terms = map(torch.from_numpy, columns)
            decoded = None if synthesis is None else channels_first(synthesis[picked])
            step_norms, is_full_step = [StepNorms(*norms)], bool(scans[-1])
            result = StepResult(result.fit, decoded, misfit, terms, step_norms, is_full_step)
        self._review(result.step_norms, step_sizes)
        return result

    def advance_masked(
        self, split: MaskedSplit, step_sizes: StepSizes, steps: int
    ) -> MaskedSplit | None:
        operator = self.layers[0].operator
        if not isinstance(operator, PolyphaseOperator):  # only its packing is a permutation
            return None
        arrays = [channels_last(operator.pack(part)).copy() for part in split]
        signals = [arrays[0], np.empty_like(arrays[0]), None]
        self._run(step_sizes, self._scans(steps, False), None, signals, arrays)
        signal, copy = (operator.unpack(channels_first(array)) for array in arrays[:2])
        return split._replace(signal=signal, copy=copy)

    def request_full_step(self) -> None:
        self._must_scan = True

    def note_residuals(self, primal: Tensor, dual: Tensor, tol: float) -> None:
        worst = float(np.maximum(primal.numpy(), dual.numpy()).min())
        # The residuals fall by about the same factor from each test to the next.
        self._may_pass, self._last_residual = worst * worst < tol * self._last_residual, worst

    def violation(
        self, point: Sequence[Tensor], share: float, rows: Tensor | None, repair: bool
    ) -> Violation | None:
        picked = slice(None) if rows is None else rows.numpy()
        shapes = self.multiplier_shapes()
        points = [_filled(y, shape, picked) for y, shape in zip(point, shapes, strict=True)]
        gradients = [np.empty_like(y) if repair else None for y in points]
        (first, *deep), (gradient, *deep_gradient) = (
            [address(y, shape, self.dtype) for y, shape in zip(arrays, shapes, strict=True)]
            for arrays in (points, gradients)
        )
        bounds = spread(self.layers[0].bounds, self.layers[0].shape[1], self.dtype)
        ratio, energy = np.full(self.batch, share), np.zeros(self.batch)
        call = library.Overshoot(
            first,
            address(bounds, self.layers[0].shape[1:2], self.dtype),
            gradient,
            *(address(values, [self.batch], np.float64) for values in (ratio, energy)),
            share,
            *deep,
            *deep_gradient,
        )
        self.for_samples("find_overshoot", call, rows)
        figures = torch.from_numpy(ratio[picked]), torch.from_numpy(energy[picked])
        pairs = zip(gradients, point, strict=True)
        parts = [channels_first(g[picked])[:, : y.shape[1]] for g, y in pairs if g is not None]
        return Violation(*figures, parts)

    def multiplier_shapes(self) -> list[tuple[int, ...]]:
        """Return the shape in which the kernel takes each layer's multiplier."""
        return [self.signal_shape]

    def make(self, name: str, *arguments: object) -> None:
        self.kernel(name, ctypes.pointer(self.handle), self.is_double, self.options, *arguments)
        self.free = weakref.finalize(self, self.kernel, "free_coder", self.handle)

    def call(self, name: str, *arguments: object) -> None:
        """Call the kernel on this coder. A failure frees the coder, whose state is then invalid."""
        if not self.free.alive:
            raise RuntimeError("This coder has been freed, and cannot run again.")
        try:
            self.kernel(name, self.handle, *arguments)
        except (MemoryError, RuntimeError):
            self.free()
            raise

    def for_samples(self, name: str, call: Structure, rows: Tensor | None, passes: int = 1) -> None:
        for samples in self._groups(rows, passes):
            pointer = c_void_p(address(samples, [len(samples)], np.int64))
            self.call(name, call, pointer, len(samples))

    def signal_address(self, signals: Array | None) -> int | None:
        return address(signals, self.signal_shape, self.dtype)

    def dense_iterate(self) -> tuple[Tensor, Tensor]:
        """Return the last layer's code and dual as dense tensors."""
        code, dual = (np.zeros(self.code_shape, self.dtype) for _ in range(2))
        pointers = [address(values, self.code_shape, self.dtype) for values in (code, dual)]
        norms = address(self.norms[-1], self.code_shape[-1:], self.dtype)
        self.for_samples("write_iterate", library.Iterate(*pointers, norms), None)
        return channels_first(code), channels_first(dual)

    def _review(self, step_norms: Sequence[StepNorms], step_sizes: StepSizes) -> None:
        """Adapt the next steps. ``step_norms`` is empty unless the last step was measured."""

    def _run(
        self,
        step_sizes: StepSizes,
        scans: Array,
        rows: Tensor | None,
        signals: list[Array | None],
        masked: Sequence[Array] = (),
        measure: bool = False,
    ) -> Array:
        """Return the ``_SUMS``. ``signals`` holds the target, and outputs for D̄x and D̄z or None."""
        signal, fit, synthesis = map(self.signal_address, signals)
        bounds = spread(step_sizes.bounds, self.layers[0].shape[1], self.dtype)
        if (step_sizes.smooth is not None) != bool(self.options.smooth):
            raise ValueError("The layer and the step sizes disagree about the smooth part.")
        scalars = step_sizes.beta, step_sizes.rho, step_sizes.smooth, step_sizes.dual_scale
        arrays = [None if v is None else spread(v, self.batch, np.float64) for v in scalars]
        sums = np.empty((self.batch, len(_SUMS)))
        parallel = self.batch if self.options.joint else self.options.threads
        long_steps = len(scans) - 1 if self.lengthens_steps and (measure or masked) else 0
        per_call = max(_WORK_PER_CALL // (self.work * parallel), self.min_steps_per_call)
        for first in range(0, len(scans), per_call):
            part = scans[first : first + per_call]
            if first:
                arrays[-1] = np.ones(self.batch)  # the dual is scaled only once
            call = library.Steps(
                signal,
                address(bounds, self.layers[0].shape[1:2], self.dtype),
                *(address(values, [self.batch], np.float64) for values in arrays),
                address(part, [len(part)], np.bool_),
                fit,
                synthesis,
                address(sums, [self.batch, len(_SUMS)], np.float64),
                float(step_sizes.alpha),
                len(part),
                measure and first + per_call >= len(scans),
                self.starts_unrelaxed and not first,
                max(long_steps - first, 0),
                tuple(map(self.signal_address, masked)),
                self.plan,
            )
            self.for_samples("run_steps", call, rows, len(part))
        return sums

    def _groups(self, rows: Tensor | None, passes: int) -> Iterator[Array]:
        samples = np.arange(self.batch, dtype=np.int64) if rows is None else rows.numpy().copy()
        if rows is not None and (np.diff(samples, prepend=-1, append=self.batch) <= 0).any():
            raise ValueError(f"rows must be increasing indices into the batch of {self.batch}.")
        per_call = max(_WORK_PER_CALL // (self.work * passes), 1) * self.options.threads
        if self.options.joint:
            if len(samples) != self.batch:
                raise ValueError("Samples cannot be left out of a joint batch.")
            per_call = self.batch
        return (samples[first : first + per_call] for first in range(0, len(samples), per_call))

    def _scans(self, steps: int, measure: bool) -> Array:
        scans = np.ones(steps, np.bool_)
        for step in range(0 if self.exact else steps):
            is_asked = measure and (self._must_scan or self._may_pass) and step == steps - 1
            scans[step] = is_asked or self.steps_taken >= self._next_scan
            self.steps_taken += 1
            if scans[step]:
                spacing = (_SCAN_GROWTH - 1) * self.steps_taken
                self._next_scan = self.steps_taken + round(min(spacing, _MAX_SCAN_INTERVAL))
        if measure:
            self._must_scan = self._may_pass = False
        return scans


def _filled(values: Tensor, shape: tuple[int, ...], rows: slice | Array) -> Array:
    """Convert to channels last, and pad the channels and the other rows with zeros to ``shape``."""
    given = channels_last(values)
    if given.shape == shape:
        return given
    whole = np.zeros(shape, given.dtype)
    whole[rows, ..., : given.shape[-1]] = given
    return whole
