"""What the native coders share: the kernel's object, and calls that are short enough to stop."""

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
from deepadmm.backends.native.openmp import rest_idle_threads
from deepadmm.dictionaries.filters.polyphase import PolyphaseOperator

# Multiplications. Python sees Ctrl-C only between calls, and a thread must earn its start.
_WORK_PER_CALL, _WORK_PER_THREAD = 2**34, 2**21
_SUMS = (*StepNorms._fields, "misfit", "cost", "held")
# Scans thin out as the working set settles.
_SCAN_GROWTH, _LONGEST_WITHOUT_SCAN = 2.2, 100


class NativeCoder(Coder):
    """With ``exact``, every step scans, and the iterates are those of the layer modules."""

    skip_fraction = 0.0
    # The share of the codes beyond which touching them one by one is slower than PyTorch.
    densest: float
    # Whether the next call starts with a step at α = 1.
    settles = False

    def __init__(
        self, kernel: Kernel, layers: Sequence[LayerProblem], like: Tensor, exact: bool
    ) -> None:
        super().__init__(layers)
        self.kernel, self.batch, self.exact = kernel, len(like), exact
        self.dtype = like.numpy(force=True).dtype
        self.signal_shape = (self.batch, *like.shape[2:], like.shape[1])
        self.work = layers[0].shape[1:].numel() * layers[0].operator.atom_size
        threads = min(torch.get_num_threads(), math.ceil(self.batch * self.work / _WORK_PER_THREAD))
        flags = layers[0].one_sided, exact, layers[0].smooth is not None, layers[0].joint
        self.options = library.Options(self.batch, threads, *flags)
        self.norms = [spread(layer.norms, layer.shape[1], self.dtype) for layer in layers]
        self.handle = c_void_p()
        self.steps_taken = self._next_scan = 0
        self._must_scan = self._has_run = False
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
        sums = self._run(
            step_sizes, scans, rows, [self._signal[1], fit, synthesis], measure=measure
        )
        picked = slice(None) if rows is None else rows.numpy()
        *moves, misfit, cost, held = np.ascontiguousarray(sums[picked].T)
        self.needs_fallback = bool(held.mean() > self.densest * self.layers[-1].shape[1:].numel())
        if not measure:
            return StepResult(channels_first(fit[picked]))
        # Two of these are differences, which rounding may take below zero.
        moved, pushed, cross, size, dual, drag = moves
        moves = [moved, pushed.clip(0), cross, size, dual.clip(0), drag]
        misfit, cost, *moves = (
            torch.from_numpy(v.astype(self.dtype)) for v in (misfit, cost, *moves)
        )
        decoded = None if synthesis is None else channels_first(synthesis[picked])
        return StepResult(
            channels_first(fit[picked]), decoded, misfit, cost, [StepNorms(*moves)], bool(scans[-1])
        )

    def advance_masked(
        self, split: MaskedSplit, step_sizes: StepSizes, steps: int
    ) -> MaskedSplit | None:
        operator = self.layers[0].operator
        if not isinstance(operator, PolyphaseOperator):  # whose packing only reorders entries
            return None
        arrays = [channels_last(operator.pack(part)).copy() for part in split]
        signals = [arrays[0], np.empty_like(arrays[0]), None]
        self._run(step_sizes, self._scans(steps, False), None, signals, arrays)
        signal, copy = (operator.unpack(channels_first(array)) for array in arrays[:2])
        return split._replace(signal=signal, copy=copy)

    def request_full_step(self) -> None:
        self._must_scan = True

    def violation(
        self, point: Tensor, share: float, rows: Tensor | None, repair: bool
    ) -> Violation | None:
        if len(self.layers) > 1:
            return None
        picked = slice(None) if rows is None else rows.numpy()
        points = channels_last(point)
        if rows is not None:
            points, given = np.empty(self.signal_shape, self.dtype), points
            points[picked] = given
        gradient = np.empty_like(points) if repair else None
        bounds = spread(self.layers[0].bounds, self.layers[0].shape[1], self.dtype)
        ratio, energy = np.full(self.batch, share), np.zeros(self.batch)
        call = library.Overshoot(
            self.signal_address(points),
            address(bounds, self.layers[0].shape[1:2], self.dtype),
            self.signal_address(gradient),
            *(address(values, [self.batch], np.float64) for values in (ratio, energy)),
            share,
        )
        self.for_samples("find_overshoot", call, rows)
        figures = torch.from_numpy(ratio[picked]), torch.from_numpy(energy[picked])
        return Violation(*figures, None if gradient is None else channels_first(gradient[picked]))

    def make(self, name: str, *arguments: object) -> None:
        wide = self.dtype == np.float64
        self.kernel(name, ctypes.pointer(self.handle), bool(wide), self.options, *arguments)
        self.free = weakref.finalize(self, self.kernel, "free_coder", self.handle)

    def call(self, name: str, *arguments: object) -> None:
        """Call the kernel on this coder. A failure leaves it half updated, and so ends it."""
        if not self.free.alive:
            raise RuntimeError("this coder has ended")
        try:
            self.kernel(name, self.handle, *arguments)
        except (MemoryError, RuntimeError):
            self.free()
            raise

    def for_samples(self, name: str, call: Structure, rows: Tensor | None, passes: int = 1) -> None:
        # Between single steps PyTorch has work too, and its threads would only have to restart.
        is_one_of_many = name == "run_steps" and passes == 1 and self._has_run
        self._has_run = True
        if self.options.threads > 1 and not is_one_of_many:
            rest_idle_threads()
        for samples in self._groups(rows, passes):
            pointer = c_void_p(address(samples, [len(samples)], np.int64))
            self.call(name, call, pointer, len(samples))

    def signal_address(self, signals: Array | None) -> int | None:
        return address(signals, self.signal_shape, self.dtype)

    def code_shape(self, layer: int = -1) -> tuple[int, ...]:
        batch, atoms, *size = self.layers[layer].shape
        return (batch, *size, atoms)

    def written(self) -> tuple[Tensor, Tensor]:
        """The last layer's code and dual."""
        code, dual = (np.zeros(self.code_shape(), self.dtype) for _ in range(2))
        pointers = [address(values, self.code_shape(), self.dtype) for values in (code, dual)]
        norms = address(self.norms[-1], self.code_shape()[-1:], self.dtype)
        self.for_samples("write_iterate", library.Iterate(*pointers, norms), None)
        return channels_first(code), channels_first(dual)

    def _run(
        self,
        step_sizes: StepSizes,
        scans: Array,
        rows: Tensor | None,
        signals: list[Array | None],
        link: Sequence[Array] = (),
        measure: bool = False,
    ) -> Array:
        """The sums. ``signals`` are the target, and room for D̄x and perhaps for D̄z."""
        signal, fit, synthesis = map(self.signal_address, signals)
        bounds = spread(step_sizes.bounds, self.layers[0].shape[1], self.dtype)
        if (step_sizes.smooth is not None) != bool(self.options.smooth):
            raise ValueError(
                "the layer and the step_sizes must both have a smooth part, or neither"
            )
        penalty, rho, smooth, carry = (
            None if values is None else spread(values, self.batch, np.float64)
            for values in (
                step_sizes.beta,
                step_sizes.rho,
                step_sizes.smooth,
                step_sizes.dual_scale,
            )
        )
        sums = np.empty((self.batch, len(_SUMS)))
        abreast = self.batch if self.options.joint else self.options.threads
        together = max(_WORK_PER_CALL // (self.work * abreast), 1)
        for first in range(0, len(scans), together):
            part = scans[first : first + together]
            call = library.Steps(
                signal,
                address(bounds, self.layers[0].shape[1:2], self.dtype),
                *(
                    address(values, [self.batch], np.float64)
                    for values in (penalty, rho, smooth, carry)
                ),
                address(part, [len(part)], np.bool_),
                fit,
                synthesis,
                address(sums, [self.batch, len(_SUMS)], np.float64),
                float(step_sizes.alpha),
                len(part),
                measure and first + together >= len(scans),
                self.settles and not first,
                tuple(map(self.signal_address, link)),
            )
            self.for_samples("run_steps", call, rows, len(part))
            carry = np.ones(self.batch)
        return sums

    def _groups(self, rows: Tensor | None, passes: int) -> Iterator[Array]:
        samples = np.arange(self.batch, dtype=np.int64) if rows is None else rows.numpy().copy()
        if len(samples) and not (
            samples[0] >= 0 and samples[-1] < self.batch and (np.diff(samples) > 0).all()
        ):
            raise ValueError(f"rows must rise, and lie within the batch of {self.batch}")
        together = max(_WORK_PER_CALL // (self.work * passes), 1) * self.options.threads
        if self.options.joint:
            if len(samples) != self.batch:
                raise ValueError("the samples of a joint batch cannot be left out")
            together = self.batch
        return (samples[first : first + together] for first in range(0, len(samples), together))

    def _scans(self, steps: int, measure: bool) -> Array:
        scans = np.ones(steps, np.bool_)
        for step in range(0 if self.exact else steps):
            is_asked = measure and self._must_scan and step == steps - 1
            scans[step] = is_asked or self.steps_taken >= self._next_scan
            self.steps_taken += 1
            if scans[step]:
                spacing = (_SCAN_GROWTH - 1) * self.steps_taken
                self._next_scan = self.steps_taken + round(min(spacing, _LONGEST_WITHOUT_SCAN))
        self._must_scan &= not measure
        return scans
