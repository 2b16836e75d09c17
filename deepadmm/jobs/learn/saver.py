"""Periodic saving for ``deepadmm learn``, and a clean stop on SIGINT, SIGTERM or SIGHUP."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from deepadmm.estimators.dictionary.checkpoint import Checkpoint
from deepadmm.io.models.resume_file import write_resume_file
from deepadmm.io.models.saved import save
from deepadmm.network import ADMMNet

# Saves are this many seconds apart, or further if they would exceed this fraction of the time.
_INTERVAL, _MAX_TIME_SHARE = 5.0, 0.02
_STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_NOTICE = b"\ndeepadmm: saving after this round. Interrupt again to stop at once.\n"


class RunSaver:
    """Writes the model and then its resume file, which also holds the run's ``description``."""

    def __init__(self, model: Path, resume_file: Path, description: dict[str, Any]) -> None:
        self.model, self.resume_file, self.description = model, resume_file, description
        self.stop_signal: int | None = None
        self._due = time.monotonic() + _INTERVAL

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def must_stop(self) -> bool:
        return self.stop_signal is not None

    def save(self, network: ADMMNet, checkpoint: Checkpoint) -> None:
        """Save during the fit. If that fails, as on a full disk, warn and try again later."""
        began = time.monotonic()
        try:
            self.write(network, checkpoint, is_interrupted=True)
        except OSError as error:
            warnings.warn(f"Progress could not be saved; learning continues: {error}", stacklevel=1)
        now = time.monotonic()
        self._due = now + max(_INTERVAL, (now - began) / _MAX_TIME_SHARE)

    def write(
        self, network: ADMMNet, checkpoint: Checkpoint | None, *, is_interrupted: bool
    ) -> None:
        """Save now. A complete run has no ``checkpoint``, and its resume file is removed."""
        save(network, self.model)
        if checkpoint is None:
            self.resume_file.unlink(missing_ok=True)
        else:
            state = {"interrupted": is_interrupted, "learner": checkpoint.values}
            write_resume_file(self.resume_file, self.description | state, checkpoint.tensors)

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Make the first signal request a stop after the round. A second has its usual effect."""
        is_main = threading.current_thread() is threading.main_thread()
        handlers = {number: signal.getsignal(number) for number in _STOP_SIGNALS if is_main}
        previous = {n: each for n, each in handlers.items() if each not in (signal.SIG_IGN, None)}

        def restore(numbers: list[int]) -> None:
            for number in numbers:
                signal.signal(number, previous[number])

        def ask_to_stop(number: int, _: object) -> None:
            self.stop_signal = number
            # A closing terminal sends SIGHUP twice, and that must not cut the save short.
            restore([n for n in previous if n in (signal.SIGINT, signal.SIGTERM)])
            with suppress(OSError):  # sys.stderr may be in the middle of a write
                os.write(2, _NOTICE)

        try:
            for number in previous:
                signal.signal(number, ask_to_stop)
            yield
        finally:
            restore(list(previous))
