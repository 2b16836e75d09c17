"""Whatever the first release saved opens whole, and gives the same outputs."""

import math
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from torch.testing import assert_close

import deepadmm as da
from deepadmm.cli import main
from tests.released import cases

FIXTURES = Path(__file__).parent / "fixtures"
ROUNDING = {"rtol": 1e-4, "atol": 2e-5}
# Its first entry has a gradient of zero. In the recorded run that was rounded to 1e-7, which Adam
# made a step of 0.02. Where the zero is exact, as on PyTorch 2.6, the entry stays at its start.
KNEE = "stages.1.z_updates.0.knee_excess.raw"


def opened(name, form="model file"):
    folder = FIXTURES / "models" / name
    if form == "model file":
        return da.load(folder / "model.safetensors")
    if form == "pickle":
        return torch.load(folder / "whole.pt", weights_only=False)
    model = cases.MODELS[name][0]()
    model.load_state_dict(torch.load(folder / "state_dict.pt"))
    return model


def expected(name):
    return torch.load(FIXTURES / "models" / name / "expected.pt")


@pytest.mark.parametrize("form", ["model file", "state_dict", "pickle"])
@pytest.mark.parametrize("name", cases.MODELS)
def test_a_model_gives_its_outputs_and_gradients(name, form):
    model, recorded = opened(name, form), expected(name)
    with torch.no_grad():
        assert_close(cases.outputs(name, model), recorded["outputs"], **ROUNDING)
    assert_close(cases.outputs(name, model), recorded["outputs"], **ROUNDING)
    if "gradients" in recorded:
        assert_close(cases.gradients(name, model), recorded["gradients"], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_pickled_model_can_be_saved_as_a_model_file(name, tmp_path):
    da.save(opened(name, "pickle"), tmp_path / "again.safetensors")
    again = da.load(tmp_path / "again.safetensors")
    assert_close(cases.outputs(name, again), expected(name)["outputs"], **ROUNDING)


@pytest.mark.parametrize("name", cases.CONVEX)
def test_solve_finds_the_same_minimum_afresh_and_from_a_pickled_solution(name):
    model, recorded = opened(name, "pickle"), expected(name)
    old = pickle.loads((FIXTURES / "models" / name / "solution.pickle").read_bytes())
    assert isinstance(old, da.Solution)
    assert old.history.iteration[-1] == old.iterations
    assert old.message in repr(old)
    for solution in (old, cases.solved(name, model), cases.solved(name, model, state=old.state)):
        assert solution.converged.all()
        assert solution.signal.shape == cases.signals(name).shape
        assert_close(solution.objective, recorded["objective"], rtol=1e-4, atol=0)
        assert_close(model.decode(solution.codes), recorded["fit"], rtol=0, atol=2e-2)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_a_pickled_estimator_predicts_and_fits_again(name):
    old = pickle.loads((FIXTURES / f"estimators/{name}.pickle").read_bytes())
    recorded = np.load(FIXTURES / f"estimators/{name}.npz")
    np.testing.assert_allclose(cases.predictions(old), recorded["predictions"], atol=1e-10)
    new = clone(old).fit(*cases.table())
    assert new.get_params() == cases.ESTIMATORS[name]().get_params()
    assert all(hasattr(each, key) for each in (old, new) for key in recorded["attributes"])
    np.testing.assert_allclose(cases.predictions(new), recorded["predictions"], atol=2e-2)


@pytest.mark.parametrize("name", cases.RUNS)
def test_an_interrupted_run_resumes_to_the_same_weights(name, tmp_path, monkeypatch):
    for folder in (name, "images"):
        shutil.copytree(FIXTURES / "runs" / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    before = pd.read_csv(f"{name}/metrics.csv")
    finished = torch.load(FIXTURES / f"runs/{name}-finished.pt")
    found = cases.resume(name)
    if name == "codes" and found[KNEE][0] == pytest.approx(math.log(2), abs=1e-6):
        finished[KNEE][0] = math.log(2)
    assert_close(found, finished, rtol=1e-3, atol=1e-3)
    after = pd.read_csv(f"{name}/metrics.csv")
    assert after["step"].tolist() == [2, 4]
    pd.testing.assert_frame_equal(after[before.columns][:1], before)


def test_a_finished_sweep_is_not_run_again(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "sweep", tmp_path / "sweep"))
    before, models = pd.read_csv("results/results.csv"), set(Path().rglob("*.safetensors"))
    assert main(["ablate", "--config=sweep.yaml", "-o", "results"]) == 0
    assert set(Path().rglob("*.safetensors")) == models
    pd.testing.assert_frame_equal(pd.read_csv("results/results.csv")[before.columns], before)
