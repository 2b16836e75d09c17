"""The sparse code of a recording of any length, solved a block at a time."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len

from deepadmm.measurements import Mask
from deepadmm.network import ADMMNet
from deepadmm.network.exact.solving import Options, solve
from deepadmm.recordings.recording import Recording
from deepadmm.solver import ConvergenceWarning

# Merging sums neighbouring nonzeros, so events need less precision than the codes themselves do.
TOL, MAX_ITERATIONS = 3e-3, 5000
_BLOCK, _MAX_ENTRIES = 2**15, 2**22
# These are in kernels: the margin on each side of a block, and the least length of a block.
_MARGIN, _MIN_BLOCK = 3, 24


class Nonzeros(NamedTuple):
    """The nonzero entries of a code, in order of position."""

    positions: np.ndarray
    atoms: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, code: np.ndarray, start: int = 0) -> "Nonzeros":
        """Collect them from a code (atoms, time), whose first position is ``start``."""
        positions, atoms = np.nonzero(code.T)
        return cls(positions + start, atoms, code[atoms, positions])

    @classmethod
    def joined(cls, parts: list["Nonzeros"]) -> "Nonzeros":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def code_blocks(
    network: ADMMNet,
    recording: Recording,
    tol: float = TOL,
    max_iterations: int = MAX_ITERATIONS,
    weights: torch.Tensor | None = None,
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each block's first position and its code (atoms, time).

    A block is solved with margins, whose codes are discarded, so every position is coded once and
    with its neighbours on both sides. Gaps and the space beyond the ends are missing values.
    """
    atoms = network.dictionaries[0].atoms()
    count, channels, taps = atoms.shape
    margin, options = _MARGIN * taps, Options(tol, max_iterations, True, network.chooses_rho)
    size = max(min(_BLOCK, _MAX_ENTRIES // max(count, channels)), _MIN_BLOCK * taps)
    step, unconverged = next_fast_len(size, real=True) - 2 * margin, 0
    starts, missing = range(0, recording.length, step), 0.0
    for start in starts:
        length = min(step, recording.length - start)
        size = next_fast_len(length + 2 * margin, real=True)
        values = recording.read(start - margin, start - margin + size)
        missing += np.isnan(values[:, margin : margin + length]).sum() / channels
        if not np.nan_to_num(values).any():
            yield start, np.zeros((count, length), np.float32)
            continue
        signal = torch.from_numpy(values[None]).to(atoms)
        mask = Mask(~signal.isnan()) if np.isnan(values).any() else None
        solution = solve(network.last_stage, signal, mask, options, weights=weights)
        unconverged += not solution.converged.all()
        yield start, solution.codes[0][0, :, margin : margin + length].numpy(force=True)
    if (share := missing / recording.length) > 0.5:
        warnings.warn(f"{recording.name}: {share:.0%} of its samples are missing.", stacklevel=1)
    if unconverged:
        warnings.warn(
            f"{recording.name}: {unconverged} of {len(starts)} blocks did not converge in "
            f"{max_iterations} iterations. Raise --max-iterations or --tol.",
            ConvergenceWarning,
            stacklevel=1,
        )
