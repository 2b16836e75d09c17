import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import deepadmm as da
from deepadmm.estimators.dictionary.top_k.learner import TopKLearner
from deepadmm.jobs import learn

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures" / "top-k-1"
LINE = "learn shards --atoms 12 --mean-nonzeros 2 --centre --positive-code --max-coherence 0.6"


@pytest.fixture(autouse=True)
def _shards(deepadmm, no_figures):
    torch.manual_seed(0)
    rows = (torch.rand(3000, 12) - 0.8).relu() @ torch.randn(12, 10) + 3
    Path("shards").mkdir()
    np.save("shards/1.npy", rows[:1000].half().numpy())
    save_file({"rows": rows[1000:].bfloat16()}, "shards/2.safetensors")


def state(name):
    return da.load(f"{name}.safetensors").state_dict()


@pytest.mark.parametrize("ending", ["limit", "signal", "kill"])
def test_a_resumed_run_equals_an_unbroken_one(deepadmm, monkeypatch, ending):
    line = f"{LINE} --max-iterations 9"
    assert deepadmm(f"{line} -o whole.safetensors")[0] == 0
    run_round = TopKLearner.run_round

    def interrupted(self, *arguments, **keywords):
        if self.rounds == 4 and ending == "kill":
            raise SystemError
        if self.rounds == 4:
            signal.raise_signal(signal.SIGTERM)
        return run_round(self, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(learn.RunSaver, "is_due", lambda _: True)
        if ending == "limit":  # Atoms restart only in the first two thirds of the rounds.
            patch.setattr("deepadmm.estimators.dictionary.rounds._RENEWAL_SHARE", 1)
            assert deepadmm(f"{LINE} --max-iterations 4 -o m.safetensors")[0] == 0
        elif ending == "signal":
            patch.setattr(TopKLearner, "run_round", interrupted)
            assert deepadmm(f"{line} -o m.safetensors")[0] == 128 + signal.SIGTERM
        else:
            patch.setattr(TopKLearner, "run_round", interrupted)
            with pytest.raises(SystemError):
                deepadmm(f"{line} -o m.safetensors")
    assert not torch.equal(state("m")["mean"], state("whole")["mean"])
    assert deepadmm(f"{line} -o m.safetensors --resume")[0] == 0
    torch.testing.assert_close(state("m"), state("whole"), rtol=0, atol=0)


def test_the_first_resume_file_still_resumes(deepadmm):
    shutil.copytree(FIXTURES / "run", ".", dirs_exist_ok=True)
    before = da.load("m.safetensors").dictionaries[0].atoms()
    line = "learn x.npy -o m.safetensors --atoms 6 --mean-nonzeros 1.5 --centre --resume"
    status, output, _ = deepadmm(f"{line} --max-iterations 21")
    assert (status, "after 21 rounds" in output) == (0, True)
    after = da.load("m.safetensors").dictionaries[0].atoms()
    assert not torch.equal(after, before)
    assert (after * before).sum(1).min() > 0.99


def test_a_run_starts_from_a_model_or_an_array(deepadmm):
    _, output, _ = deepadmm(f"{LINE} --max-iterations 30 -o a.safetensors")
    assert "12 atoms of shape (10,), at most 4 nonzeros, threshold" in output
    first = da.load("a.safetensors").dictionaries[0].atoms().detach()
    np.save("atoms.npy", first.numpy())
    for start in "a.safetensors", "atoms.npy":
        line = f"{LINE} --max-iterations 1 --seed 5 --init {start} -o b.safetensors --force"
        assert deepadmm(line)[0] == 0
        assert (da.load("b.safetensors").dictionaries[0].atoms() * first).sum(1).min() > 0.97


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--nonzeros 2 --resume", "cannot change --nonzeros: it was 3"),
        ("--resume", "cannot change --nonzeros"),
        ("--nonzeros 3 --centre --resume", "cannot change --centre"),
        ("--centre --force", "--centre needs --nonzeros"),
        ("--nonzeros 3 --kernel 4 --force", "one dense layer"),
        ("--nonzeros 13 --force", "--atoms is 12"),
        ("--nonzeros 3 --init m.safetensors --force", "is an input"),
        ("--nonzeros 3 --init shards/1.npy --force", r"need (12, 10)"),
    ],
)
def test_a_refused_command_loses_nothing(deepadmm, flags, message):
    line = "learn shards --atoms 12 --max-iterations 2 -o m.safetensors"
    deepadmm(f"{line} --nonzeros 3")
    before = Path("m.safetensors").read_bytes()
    status, _, error = deepadmm(f"{line} {flags}")
    assert status
    assert message in error[-1]
    assert Path("m.safetensors").read_bytes() == before
