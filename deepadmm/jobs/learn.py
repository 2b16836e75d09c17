"""The ``learn`` command: fit a dictionary to files of signals, and save it as the fit runs."""

import json
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

from torch import nn

from deepadmm.data.stream import fingerprint
from deepadmm.estimators.dictionary.rounds import Checkpoint, Rounds
from deepadmm.estimators.dictionary.transformer import DictionaryLearning, fit_resumably
from deepadmm.io.arrays import read_array
from deepadmm.io.atomic import check_output
from deepadmm.io.models.resume_file import read_resume_file, write_resume_file
from deepadmm.io.models.saved import is_saved_model, load, save
from deepadmm.jobs.learn_signals import Signals
from deepadmm.network import ADMMNet
from deepadmm.recordings.model import WaveformModel
from deepadmm.reports.figures import check_figure_name, save_figure

# Saves are this many seconds apart, or further if they would exceed this fraction of the time.
_INTERVAL, _MAX_TIME_SHARE = 5.0, 0.02
_STOP_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_NOTICE = b"\ndeepadmm: saving after this round. Interrupt again to stop at once.\n"


class RunSaver:
    """Writes the model and then its resume file, which also holds the run's ``description``.

    ``to_model`` turns the network into the model to save.
    """

    def __init__(
        self,
        model: Path,
        resume_file: Path,
        description: dict[str, Any],
        to_model: Callable[[ADMMNet], nn.Module] = lambda network: network,
    ) -> None:
        self.model, self.resume_file, self.description = model, resume_file, description
        self.to_model = to_model
        self.stop_signal: int | None = None
        self.last_checkpoint: Checkpoint | None = None
        self._due = time.monotonic() + _INTERVAL

    def on_round_end(self, loop: Rounds) -> None:
        loop.was_stopped |= self.stop_signal is not None
        if loop.is_over:
            self.last_checkpoint = loop.checkpoint()
        elif self.is_due() and not loop.learner.unused_layer_message():
            self.save(loop.network(), loop.checkpoint())

    def is_due(self) -> bool:
        return time.monotonic() >= self._due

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
        save(self.to_model(network), self.model)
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


@dataclass(frozen=True)
class LearnJob:
    """One run, which writes ``model``, ``figure`` and, if it is unfinished, ``resume_file``."""

    model: Path
    figure: Path
    force: bool
    resume: bool

    @property
    def resume_file(self) -> Path:
        return self.model.with_name(f"{self.model.name}.resume")

    def run(
        self,
        signals: Signals,
        estimator: DictionaryLearning,
        settings: dict[str, Any],
        initial: Path | None,
    ) -> int | None:
        """Fit ``estimator``, and return the number of the signal that stopped it, if one did.

        The output paths are checked before learning starts. ``settings`` maps each flag that a
        resumed run must not change to its value. ``initial`` names the atoms to start from.
        """
        self._check_names()
        saved, start = self._saved_run()
        figure = _relative_path(self.figure, self.model.parent)
        is_own_figure = saved is not None and saved["figure"] == figure
        paths, mask = signals.paths(self.figure if is_own_figure else None), signals.mask
        inputs = [*paths, *filter(None, [mask])]
        if initial is not None and start is None:
            estimator.dict_init = _initial_atoms(initial)
            inputs.append(initial)
        _check_output(self.model, "-o", inputs, force=self.force or start is not None)
        _check_output(self.figure, "--figure", inputs, force=self.force or is_own_figure)
        _check_output(self.resume_file, "-o", inputs, force=True)

        chunks = signals.prepare(estimator)
        description = {
            "settings": json.loads(json.dumps(settings)),
            "signals": fingerprint(paths),
            "mask": mask and fingerprint([mask]),
            "figure": figure,
        }
        if saved is not None:
            _require_same_run(saved, description, self.resume_file)

        saver = RunSaver(self.model, self.resume_file, description, signals.model)
        with saver.catching_signals():
            fit_resumably(estimator, chunks, start, saver.on_round_end)
            # A resumed run that is already at its limit takes no round, and stays at its start.
            last = None if estimator.converged_ else saver.last_checkpoint or start
            saver.write(estimator.network_, last, is_interrupted=saver.stop_signal is not None)
        save_figure(self.figure, signals.figure(estimator))
        return saver.stop_signal

    def _check_names(self) -> None:
        check_figure_name(self.figure)
        flags = [(self.model, "-o"), (self.figure, "--figure"), (self.resume_file, "-o")]
        for path, flag in flags:
            if path.is_dir():
                raise ValueError(f"{path} is a folder; choose another name with {flag}")
        for (first, _), (second, _) in combinations(flags, 2):
            if os.path.realpath(first) == os.path.realpath(second):
                raise ValueError(
                    f"the outputs {first} and {second} are the same file. With -o, give the model "
                    "another name, which ends in .safetensors."
                )

    def _saved_run(self) -> tuple[dict[str, Any], Checkpoint] | tuple[None, None]:
        """Return the description and the checkpoint of the run to resume, if there is one."""
        path = self.resume_file
        if self.resume and path.exists():
            saved, tensors = read_resume_file(path)
            return saved, Checkpoint(saved["learner"], tensors)
        if self.resume:
            if self.model.exists() and not self.force:
                raise ValueError(
                    f"there is nothing to resume: {self.model} has no {path.name} beside it, so "
                    "its run has probably finished. To start again, pass --force."
                )
            warnings.warn(f"There is no {path}, so learning starts from scratch.", stacklevel=1)
        elif path.exists() and not self.force:
            saved, _ = read_resume_file(path)
            if saved["interrupted"] or self.model.exists():
                raise ValueError(
                    f"{path} already exists, and holds an unfinished run. Pass --resume to "
                    "continue it, or --force to start again."
                )
        return None, None


def _initial_atoms(path: Path) -> Any:
    """Read a model, or an array with the atoms along its first axis."""
    given = load(path) if path.is_dir() or is_saved_model(path) else read_array(path)
    return given.network if isinstance(given, WaveformModel) else given


def _relative_path(path: Path, folder: Path) -> str:
    """Return ``path`` relative to ``folder``, so that it stays valid if they are moved together."""
    target = os.path.realpath(path)
    try:
        return Path(os.path.relpath(target, os.path.realpath(folder))).as_posix()
    except ValueError:  # on another drive
        return target


def _check_output(path: Path, flag: str, inputs: list[Path], *, force: bool) -> None:
    """Refuse to replace an input, even with ``force``, because the run still has to read it."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(
            f"{path} is an input, and learn never writes over one; choose another name with {flag}"
        )
    check_output(path, force=force)


def _require_same_run(saved: dict[str, Any], now: dict[str, Any], path: Path) -> None:
    remedy = "To start again, pass --force without --resume."
    for flag, value in now["settings"].items():
        # A flag that is newer than the file was not given then.
        if value != (before := saved["settings"].get(flag, value and None)):
            raise ValueError(
                f"--resume cannot change {flag}: it was {_as_text(before)} in {path}, and is now "
                f"{_as_text(value)}. {remedy}"
            )
    for name, subject in (("signals", "the signals are"), ("mask", "--mask is")):
        if saved[name] != now[name]:
            raise ValueError(f"{subject} not the same as when {path} was saved. {remedy}")


def _as_text(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(_as_text, value)) or "not given"
    if value is None or isinstance(value, bool):
        return "given" if value else "not given"
    return str(value)
