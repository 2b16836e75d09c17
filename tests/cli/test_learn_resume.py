"""``learn`` keeps its inputs and its progress, however it ends."""

import errno
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import deepadmm as da
from deepadmm.data import stream
from deepadmm.estimators.dictionary import learner
from deepadmm.io.models import resume_file
from deepadmm.jobs import learn

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures" / "resume-format-1"
LINE = "learn x.npy -o m.safetensors --atoms 6"
STATE = Path("m.safetensors.resume")


class Killed(BaseException):
    """Ends the command with no chance to save, as SIGKILL does."""


def kill():
    raise Killed


def signals(rows):
    random = np.random.default_rng(0)
    codes = random.normal(size=(rows, 6)) * (random.random((rows, 6)) < 0.3)
    np.save("x.npy", np.float32(codes @ random.normal(size=(6, 8))))


def atoms(path="m.safetensors"):
    return [each.atoms().detach() for each in da.load(path).dictionaries]


def objective(path):
    return float(da.load(path).solve(torch.tensor(np.load("x.npy")).float()).objective.sum())


@pytest.fixture
def in_round(monkeypatch):
    """Arrange for something to happen once, as a round's steps on the atoms begin."""

    def arrange(number, event):
        for name in ("minibatch_round", "full_batch_round"):

            def step(self, *arguments, real=getattr(learner.Learner, name), **keywords):  # noqa: B008
                if self.rounds + 1 == number and events:
                    events.pop()()
                return real(self, *arguments, **keywords)

            monkeypatch.setattr(learner.Learner, name, step)
        events = [event]

    return arrange


@pytest.fixture
def every_round(monkeypatch):
    monkeypatch.setattr(learn.RunSaver, "is_due", lambda _: True)


@pytest.fixture(autouse=True)
def _usual_handlers():
    """A run must put the handler back."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_a_stream_resumes_exactly(deepadmm, in_round, number):
    signals(4200)
    deepadmm("learn x.npy -o whole.safetensors --atoms 6")
    in_round(60, lambda: signal.raise_signal(number))
    status, out, _ = deepadmm(LINE)
    assert status == 128 + number
    assert "stopped after 60 rounds" in out
    assert "repeat the command with --resume" in out
    assert not torch.equal(*atoms(), *atoms("whole.safetensors"))
    assert "Pass --resume" in deepadmm(LINE)[2][-1]
    assert deepadmm(f"{LINE} --resume")[0] == 0
    assert torch.equal(*atoms(), *atoms("whole.safetensors"))
    assert not STATE.exists()
    assert "nothing to resume" in deepadmm(f"{LINE} --resume")[2][-1]


@pytest.mark.slow
@pytest.mark.usefixtures("every_round")
@pytest.mark.parametrize(("rows", "layers"), [(200, ""), (4200, "4")])
def test_a_killed_run_leaves_a_model_and_resumes(deepadmm, in_round, rows, layers):
    signals(rows)
    line = f"learn x.npy --atoms 6 {layers} --max-iterations 12"
    deepadmm(f"{line} -o whole.safetensors")
    in_round(6, kill)
    with pytest.raises(Killed):
        deepadmm(f"{line} -o m.safetensors")
    early = objective("m.safetensors")
    in_round(5, kill)  # which a run that starts again would meet
    assert "after 12 rounds" in deepadmm(f"{line} -o m.safetensors --resume")[1]
    assert early > objective("m.safetensors")
    assert objective("m.safetensors") == pytest.approx(objective("whole.safetensors"), rel=0.01)


def test_resuming_at_the_limit_takes_no_round_and_keeps_the_checkpoint(deepadmm):
    signals(50)
    deepadmm(f"{LINE} --max-iterations 3")
    before = resume_file.read_resume_file(STATE)
    assert "after 3 rounds" in deepadmm(f"{LINE} --max-iterations 3 --resume")[1]
    after = resume_file.read_resume_file(STATE)
    assert after[0] == before[0]
    torch.testing.assert_close(after[1], before[1], rtol=0, atol=0)


def test_a_second_ctrl_c_stops_at_once(deepadmm, in_round):
    signals(50)
    in_round(2, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    assert deepadmm(LINE)[0] == 130
    assert os.listdir() == ["x.npy"]


def test_saves_are_spaced_by_their_cost(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(learn.time, "monotonic", lambda: now[0])
    saver, starts = learn.RunSaver(Path("m"), STATE, {}), []
    monkeypatch.setattr(saver, "write", lambda *_, **__: now.insert(0, now[0] + 2))
    while now[0] < 250:
        now[0] += 1
        if saver.is_due():
            starts.append(now[0])
            saver.save(None, None)
    assert starts == [5, 107, 209]


@pytest.mark.usefixtures("every_round")
def test_a_full_disk_at_a_periodic_save_does_not_end_the_run(deepadmm, monkeypatch, in_round):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    signals(50)
    monkeypatch.setattr(learn, "save", full)
    in_round(3, lambda: monkeypatch.setattr(learn, "save", da.save))
    status, _, said = deepadmm(f"{LINE} --max-iterations 3")
    assert status == 0
    assert "could not be saved" in said[0]


def flip_a_bit(path):
    content = Path(path).read_bytes()
    Path(path).write_bytes(content[:-2] + bytes([content[-2] ^ 1]) + content[-1:])


@pytest.mark.parametrize(
    ("words", "change", "cause"),
    [
        ("--atoms 7", None, "cannot change --atoms: it was 6"),
        ("--threshold 1", None, "it was not given"),
        ("--seed 1", None, "--seed"),
        ("--mask known.npy", lambda: np.save("known.npy", np.ones(8)), "--mask is not the same"),
        ("", lambda: flip_a_bit("x.npy"), "signals are not the same"),
        ("", lambda: flip_a_bit(STATE), "is damaged"),
        ("", lambda: os.truncate(STATE, 200), "is damaged"),
        ("", lambda: shutil.copy("m.safetensors", STATE), "not written by deepadmm learn"),
        ("--figure mine.png", lambda: Path("mine.png").touch(), "already exists"),
    ],
)
def test_another_run_is_not_resumed(deepadmm, words, change, cause):
    shutil.copytree(FIXTURES / "rows", ".", dirs_exist_ok=True)
    if change:
        change()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, (error,) = deepadmm(f"{LINE} --resume {words}")
    assert status == 1
    assert cause in error
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_a_later_format_asks_for_an_upgrade(deepadmm, monkeypatch):
    shutil.copytree(FIXTURES / "rows", ".", dirs_exist_ok=True)
    monkeypatch.setattr(resume_file, "RESUME_FORMAT_VERSION", 0)
    assert "Upgrade deepadmm" in deepadmm(f"{LINE} --resume")[2][-1]


@pytest.mark.slow
@pytest.mark.parametrize(("run", "words"), [("rows", ""), ("filters", "3 --kernel 4 --kernel 3")])
def test_format_1_still_resumes(deepadmm, run, words):
    """Each fixture stopped after three rounds. They are never regenerated."""
    shutil.copytree(FIXTURES / run, ".", dirs_exist_ok=True)
    saved = FIXTURES / run / "m.safetensors"
    os.remove("m.safetensors")
    assert "a higher --max-iterations" in deepadmm(f"{LINE} {words} --resume --max-iterations 3")[1]
    torch.testing.assert_close(atoms(), atoms(saved))
    assert "after 12 rounds" in deepadmm(f"{LINE} {words} --resume --max-iterations 12")[1]
    assert objective("m.safetensors") < objective(saved)


def picture(path):
    Image.fromarray(np.random.default_rng(0).integers(256, size=(16, 16), dtype="u1")).save(path)


def test_a_figure_among_the_signals_is_not_learned_from_on_resuming(deepadmm):
    Path("in").mkdir()
    picture("in/a.png")
    line = "learn in -o in/m.safetensors --atoms 2 --kernel 3 3 --resume --max-iterations"
    assert "starts from scratch" in deepadmm(f"{line} 1")[2][0]
    assert "after 2 rounds" in deepadmm(f"{line} 2")[1]


@pytest.mark.parametrize(
    ("words", "link", "name"),
    [
        ("-o a.safetensors", None, None),
        ("-o a.png --figure f.png", None, None),
        ("-o known.npy --mask known.npy", None, None),
        ("-o m.safetensors", os.symlink, "m.png"),
        ("-o m.safetensors", os.link, "m.safetensors"),
        ("-o m.safetensors", os.symlink, STATE),
    ],
)
def test_no_input_is_written_over_even_by_force(deepadmm, words, link, name):
    picture("a.png")
    np.save("known.npy", np.ones(16))
    if link:
        link("a.png", name)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, (error,) = deepadmm(f"learn a.png {words} --atoms 2 --kernel 3 3 --force")
    assert status == 1
    assert "is an input" in error
    assert before == {path: path.read_bytes() for path in Path().iterdir()}


def test_large_files_are_told_apart_by_a_sample_of_their_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "_MAX_BYTES", 2**17)
    digests = []
    for changed in (None, 2**18, 2**17):
        content = np.zeros(2**19, np.uint8)
        content[changed or []] = 1
        content.tofile(tmp_path / "x")
        digests.append(stream.fingerprint([tmp_path / "x"]))
    assert digests[1] != digests[0] == digests[2]
