"""Whatever worked with commit 108020b still does, and whatever it saved opens whole."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from sklearn.base import clone
from torch.testing import assert_close

import deepadmm as da
from tests.released import cases as earlier
from tests.released import test_interface, test_programs, test_saved
from tests.released.commit_108020b import cases

FIXTURES = Path(__file__).parent / "fixtures"
RELEASED = yaml.safe_load((FIXTURES / "interface.yaml").read_text("utf-8"))
ROUNDING = test_saved.ROUNDING


@pytest.fixture(autouse=True)
def _this_release(monkeypatch):
    """The checks are those of the release before."""
    monkeypatch.setattr(test_interface, "RELEASED", RELEASED)
    monkeypatch.setattr(test_interface, "RAISED", [])
    monkeypatch.setattr(test_saved, "FIXTURES", FIXTURES)
    monkeypatch.setattr(earlier, "MODELS", cases.MODELS)


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_name_takes_its_released_arguments(name):
    test_interface.test_a_name_takes_its_released_arguments(name)


@pytest.mark.parametrize("name", RELEASED["fields"])
def test_a_result_keeps_its_fields_in_order(name):
    test_interface.test_a_result_keeps_its_fields_in_order(name)


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_command_takes_its_released_flags(command):
    test_interface.test_a_command_takes_its_released_flags(command)
    test_interface.test_an_abbreviated_flag_means_what_it_did(command)


def test_configs_still_ship_and_their_keys_keep_their_defaults(tmp_path):
    test_interface.test_config_keys_keep_their_defaults(tmp_path)
    test_interface.test_the_released_configs_still_ship()


@pytest.mark.parametrize("program", sorted((FIXTURES / "manual").iterdir()), ids=lambda p: p.stem)
def test_a_program_of_the_manual_runs(program, tmp_path, monkeypatch):
    if program.stem == "deepinverse":
        pytest.importorskip("deepinv")
    test_programs.test_a_released_program_runs(program, tmp_path, monkeypatch)


@pytest.mark.parametrize("form", ["model file", "state_dict", "pickle"])
@pytest.mark.parametrize("name", cases.MODELS)
def test_a_model_gives_its_outputs(name, form, tmp_path):
    model, recorded = test_saved.opened(name, form), test_saved.expected(name)["outputs"]
    assert_close(cases.outputs(name, model), recorded, **ROUNDING)
    da.save(model, tmp_path / "again.safetensors")
    with torch.no_grad():
        again = cases.outputs(name, da.load(tmp_path / "again.safetensors"))
    assert_close(again, recorded, **ROUNDING)


@pytest.mark.parametrize("name", cases.PRETRAINED)
@torch.no_grad()
def test_a_pretrained_model_gives_its_outputs(name):
    recorded = torch.load(FIXTURES / "pretrained.pt")[name]
    assert_close(cases.PRETRAINED[name](da.load(name)), recorded, rtol=0, atol=2e-4)


@pytest.mark.parametrize("name", cases.CONVEX)
def test_solve_finds_the_same_minimum_afresh_and_from_a_pickled_solution(name):
    model, recorded = test_saved.opened(name), test_saved.expected(name)["objective"]
    old = pickle.loads((FIXTURES / "models" / name / "solution.pickle").read_bytes())
    for solution in (old, cases.solved(name, model), cases.solved(name, model, state=old.state)):
        assert solution.converged.all()
        assert_close(solution.objective, recorded, rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", cases.measurements())
def test_a_measurement_opens_from_its_file_and_its_pickle(name):
    folder, signal = FIXTURES / "measurements", cases.uniform(cases.IMAGES)
    net, recorded = test_saved.opened("smooth"), test_saved.expected("smooth")["outputs"][name]
    pickled = torch.load(folder / f"{name}.pt", weights_only=False)
    for measurement in (da.load(folder / f"{name}.safetensors"), pickled):
        assert_close(measurement(signal), torch.load(folder / "expected.pt")[name])
        assert_close(net(measurement(signal), measurement), recorded, **ROUNDING)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", cases.ESTIMATORS)
def test_a_pickled_estimator_predicts_and_fits_again(name):
    old = pickle.loads((FIXTURES / f"estimators/{name}.pickle").read_bytes())
    recorded = np.load(FIXTURES / f"estimators/{name}.npz")
    np.testing.assert_allclose(earlier.predictions(old), recorded["predictions"], atol=2e-3)
    new = clone(old).fit(*cases.table())
    assert new.get_params() == cases.ESTIMATORS[name]().get_params()
    assert all(hasattr(each, key) for each in (old, new) for key in recorded["attributes"])
    if hasattr(old, "partial_fit"):
        rounds = old.n_iter_
        assert old.partial_fit(cases.table()[0]).n_iter_ > rounds


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("name", cases.RUNS)
def test_an_interrupted_run_resumes_to_the_same_weights(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "runs", tmp_path / "runs"))
    before, halfway = pd.read_csv(f"{name}/metrics.csv"), da.load(f"./{name}").state_dict()
    finished, found = torch.load(f"{name}-finished.pt"), earlier.resume(name)
    assert found.keys() == finished.keys()

    def distance(weights, keys):
        return torch.cat([(weights[key] - finished[key]).flatten() for key in keys]).norm()

    # Three images leave most of a dequantiser's weights unused, so its covariances stay singular.
    singular = [key for key in finished if key.startswith("dequantiser")]
    for keys, share in ((finished.keys() - singular, 0.01), (finished, 0.5)):
        assert distance(found, keys) < share * distance(halfway, keys)
    after = pd.read_csv(f"{name}/metrics.csv")
    assert after["step"].tolist() == [cases.STOPPED, cases.FINISHED]
    pd.testing.assert_frame_equal(after[before.columns][:1], before)


def test_a_finished_sweep_is_not_run_again(tmp_path, monkeypatch):
    test_saved.test_a_finished_sweep_is_not_run_again(tmp_path, monkeypatch)
