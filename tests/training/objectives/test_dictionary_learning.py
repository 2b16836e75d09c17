import numpy as np
import pandas as pd
import pytest
import torch

import deepadmm as da
from tests.runs import SIGNALS, assert_same_weights, resume, train

pytestmark = pytest.mark.usefixtures("no_figures")
ATOMS = 16


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def learn(folder, layer, *words):
    return train(
        folder,
        "--config=dictionary-learning",
        "--data.source=signals.npy",
        "--data.batch_size=64",
        "--model.learning_rate=0.05",
        "--model.network.iterations=8",
        f"--model.network.layers=[{layer}]",
        "--trainer.max_steps=120",
        *words,
    )


def plant(size, unit=1.0, complex=False):
    """Each signal is one atom, and a little noise."""
    random = np.random.default_rng(0)
    truth = random.normal(size=(size, ATOMS)) + (complex and 1j * random.normal(size=(size, ATOMS)))
    truth /= np.linalg.norm(truth, axis=0)
    signals = truth.T[random.integers(ATOMS, size=2000)] + 0.01 * random.normal(size=(2000, size))
    np.save("signals.npy", unit * signals)
    return truth


def found(truth):
    atoms = da.load("run").dictionaries[0].to_tensor().detach().numpy()
    return (abs(truth.conj().T @ atoms).max(1) > 0.99).sum()


@pytest.mark.slow
@pytest.mark.parametrize(("threshold", "complex"), [(0.3, False), (0.8, False), (0.3, True)])
def test_atoms_that_start_below_the_threshold_are_found(threshold, complex):
    truth = plant(256, complex=complex)
    layer = f"{{atoms: {ATOMS}, threshold: {threshold}}}"
    assert learn("run", layer, f"--model.network.complex={complex}") == 0
    assert found(truth) == ATOMS


@pytest.mark.slow
def test_filters_that_start_below_the_threshold_are_found():
    torch.manual_seed(1)
    truth = da.ConvDictionary(2, 2, [48])
    codes = torch.zeros(400, 2, 128)
    codes[range(400), torch.randint(2, [400]), torch.randint(128, [400])] = 1
    np.save("signals.npy", truth(codes).detach().numpy())
    assert learn("run", "{atoms: 2, kernel_size: [48], threshold: 0.6}") == 0
    learned = da.load("run").dictionaries[0].atoms()
    overlaps = torch.conv1d(learned, truth.atoms(), padding=47).abs()
    assert (overlaps.amax((0, 2)) > 0.95).all()


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["mean", "mean_log"])
def test_the_units_change_nothing_but_the_reported_loss(loss):
    results = []
    for unit in (1.0, 2.0**-5, 2.0**-50, 2.0**50):
        plant(32, unit)
        layer = f"{{atoms: {ATOMS}, threshold: {0.3 * unit:e}}}"
        words = [f"--model.loss={loss}", "--trainer.max_steps=60", "--force"]
        assert learn("run", layer, *words) == 0
        last = pd.read_csv("run/metrics.csv").iloc[-1][["loss", "val_loss"]].to_numpy(float)
        results.append((last if loss == "mean" else np.exp(last)) / unit**2)
    np.testing.assert_allclose(results[1:], [results[0]] * 3, rtol=0.01)


@pytest.mark.slow
def test_a_run_with_spare_atoms_resumes_exactly():
    plant(64)
    words = ["{atoms: 24, threshold: 0.5}", "--trainer.max_steps=40"]
    words += ["--trainer.accumulate_grad_batches=2", "--trainer.val_check_interval=33"]
    learn("whole", *words)
    learn("cut", *words, "--trainer.callbacks+=tests.training.probes.Enough")
    assert resume("cut", "--trainer.callbacks=null") == 0
    assert_same_weights("cut", "whole")


@pytest.mark.parametrize(("unit", "cause"), [(1e-5, "threshold is 0.1"), (1e-21, "rescale")])
def test_what_cannot_be_learned_is_refused(unit, cause, capsys):
    plant(32, unit)
    assert learn("run", "{atoms: 4}") == 1
    assert cause in capsys.readouterr().err


def test_any_objective_warns_when_every_code_is_zero(capsys):
    layers = "--model.network.layers=[{atoms: 12, threshold: 1000}]"
    assert train("run", *SIGNALS, layers, "--model.network.shrinkage=soft") == 0
    assert "nothing is being learned" in capsys.readouterr().err


def barely_trained(layers, *words):
    assert learn("run", layers, "--trainer.max_steps=1", "--model.learning_rate=1e-6", *words) == 0
    return [each.atoms().detach().numpy() for each in da.load("run").dictionaries]


def test_atoms_start_from_the_data_and_no_two_from_the_same_source():
    truth = plant(256)
    (atoms,) = barely_trained(f"{{atoms: {ATOMS}, threshold: 0.05}}")
    assert (abs(atoms @ truth).max(0) > 0.9).all()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_second_layer_starts_from_the_codes_of_a_calibrated_first(unit):
    plant(256, unit)
    layers = f"{{atoms: {ATOMS}, threshold: auto, density: 0.06}}, {{atoms: 6, threshold: auto}}"
    _, second = barely_trained(layers)
    assert (abs(second).max(1) > 0.9).all()


@pytest.mark.parametrize("noise", [0, 0.03])
def test_repeated_atoms_are_replaced_but_for_one_of_each(noise):
    truth = plant(64)
    first = truth[:, [*range(ATOMS // 2)] * 2]
    first[:, ATOMS // 2 :] += noise * np.random.default_rng(1).normal(size=(64, ATOMS // 2))
    np.save("first.npy", first)
    (atoms,) = barely_trained(f"{{atoms: {ATOMS}, threshold: 0.3, init: first.npy}}")
    assert (abs(atoms @ truth).max(0) > 0.9).all()
    is_kept = (atoms * first.T).sum(1) > 0.9999 * np.linalg.norm(first, axis=0)
    assert (is_kept.reshape(2, -1).sum(0) == 1).all()
