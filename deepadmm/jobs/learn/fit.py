"""Learn a dictionary from files of signals, and save the network and a figure of its atoms."""

import json
import os
import warnings
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

from deepadmm.data.fingerprint import fingerprint
from deepadmm.data.stream import SignalFiles
from deepadmm.estimators.dictionary.batches import Chunks
from deepadmm.estimators.dictionary.checkpoint import Checkpoint, ResumableLearning
from deepadmm.estimators.dictionary.inputs import boolean_mask
from deepadmm.io.arrays import map_array
from deepadmm.io.atomic import check_output
from deepadmm.io.models.resume_file import read_resume_file
from deepadmm.jobs.learn.saver import RunSaver
from deepadmm.reports.figures import check_figure_name, save_figure


class Outputs(NamedTuple):
    """The files that a run writes."""

    model: Path
    figure: Path

    @property
    def resume_file(self) -> Path:
        return self.model.with_name(f"{self.model.name}.resume")

    @property
    def figure_from_model(self) -> str:
        """The figure's path relative to the model, which stays valid if their folder is moved."""
        figure, folder = os.path.realpath(self.figure), os.path.realpath(self.model.parent)
        try:
            return Path(os.path.relpath(figure, folder)).as_posix()
        except ValueError:  # on another drive
            return figure


def learn(
    files: SignalFiles,
    estimator: ResumableLearning,
    outputs: Outputs,
    settings: dict[str, Any],
    *,
    mask: Path | None,
    force: bool,
    resume: bool,
) -> int | None:
    """Fit ``estimator``, and return the number of the signal that stopped it, if one did.

    The output paths are checked before learning starts. ``settings`` maps each flag that a resumed
    run must not change to its value.
    """
    _check_names(outputs)
    saved, start = _saved_run(outputs, force=force, resume=resume)
    is_own_figure = saved is not None and saved["figure"] == outputs.figure_from_model
    if is_own_figure:
        files.leave_out(outputs.figure)
    inputs = [*files.paths, *filter(None, [mask])]
    _check_output(outputs.model, "-o", inputs, force=force or start is not None)
    _check_output(outputs.figure, "--figure", inputs, force=force or is_own_figure)
    _check_output(outputs.resume_file, "-o", inputs, force=True)

    chunks = Chunks(files)
    if mask is not None:
        known = map_array(mask)
        fitted = {shape: boolean_mask(known, shape) for shape in set(chunks.shapes)}
        chunks.masks = [fitted[shape] for shape in chunks.shapes]
    description = {
        "settings": json.loads(json.dumps(settings)),
        "signals": fingerprint(files.paths),
        "mask": mask and fingerprint([mask]),
        "figure": outputs.figure_from_model,
    }
    if saved is not None and start is not None:
        _require_same_run(saved, description, outputs.resume_file)

    saver = RunSaver(outputs.model, outputs.resume_file, description)
    with saver.catching_signals():
        estimator.fit_from(chunks, start, saver)
        checkpoint = None if estimator.converged_ else estimator.checkpoint_
        saver.write(estimator.network_, checkpoint, is_interrupted=saver.must_stop())
    save_figure(outputs.figure, estimator.plot())
    return saver.stop_signal


def _check_names(outputs: Outputs) -> None:
    check_figure_name(outputs.figure)
    flags = [(outputs.model, "-o"), (outputs.figure, "--figure"), (outputs.resume_file, "-o")]
    for path, flag in flags:
        if path.is_dir():
            raise ValueError(f"{path} is a folder; choose another name with {flag}")
    for (first, _), (second, _) in combinations(flags, 2):
        if os.path.realpath(first) == os.path.realpath(second):
            raise ValueError(
                f"the outputs {first} and {second} are the same file. With -o, give the model "
                "another name, which ends in .safetensors."
            )


def _check_output(path: Path, flag: str, inputs: list[Path], *, force: bool) -> None:
    """Refuse to replace an input, even with ``force``, because the run still has to read it."""
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise ValueError(
            f"{path} is an input, and learn never writes over one; choose another name with {flag}"
        )
    check_output(path, force=force)


def _saved_run(
    outputs: Outputs, *, force: bool, resume: bool
) -> tuple[dict[str, Any] | None, Checkpoint | None]:
    """Return the description and the checkpoint of the run to resume, or two Nones."""
    path = outputs.resume_file
    if not path.exists():
        if resume and outputs.model.exists() and not force:
            raise ValueError(
                f"there is nothing to resume: {outputs.model} has no {path.name} beside it, so its "
                "run has probably finished. To start again, pass --force."
            )
        if resume:
            warnings.warn(f"There is no {path}, so learning starts from scratch.", stacklevel=1)
        return None, None
    try:
        saved, tensors = read_resume_file(path)
    except ValueError:
        if resume or not force:
            raise
        return None, None
    if resume:
        return saved, Checkpoint(saved["learner"], tensors)
    if not force and (saved["interrupted"] or outputs.model.exists()):
        raise ValueError(
            f"{path} already exists, and holds an unfinished run. Pass --resume to continue it, "
            "or --force to start again."
        )
    return None, None


def _require_same_run(saved: dict[str, Any], now: dict[str, Any], path: Path) -> None:
    remedy = "To start again, pass --force without --resume."
    for flag, before in saved["settings"].items():
        if now["settings"][flag] != before:
            raise ValueError(
                f"--resume cannot change {flag}: it was {_as_text(before)} in {path}, and is now "
                f"{_as_text(now['settings'][flag])}. {remedy}"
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
