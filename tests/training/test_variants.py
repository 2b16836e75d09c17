"""Penalties, a smooth part, weights and data terms, from a config to the run's files."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from skimage import data

import deepadmm as da
from deepadmm.cli import main
from deepadmm.network.calibration import nonzero_shares
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import IMAGES, SIGNALS, assert_same_weights, resume, train
from tests.sweeps import plan

pytestmark = pytest.mark.usefixtures("no_figures")
SMOOTH = [
    *IMAGES,
    "--data.source=photos",
    "--data.degradation.sigma=0",
    "--model.network.smooth=5",
    "--model.network.layers=[{atoms: 8, kernel_size: [4, 4], stride: 2, threshold: 0.05}]",
]
ARRAY = ["--config=dictionary-learning", "--data.source=signals.npy", "--data.batch_size=16"]
DEGRADATIONS = {
    "impulses": "{measurement: identity, impulse: [0.1, 0.3], loss: l1, weight: 0.1}",
    "photons": "{measurement: blur, blur_width: [0.5, 1], border: valid, photons: [20, 200], "
    "loss: poisson, weight: 0.01, relative: true}",
    "small": "{measurement: downsample, sigma: [2, 9], radius: 1, relative: true}",
    "coils": "{measurement: fourier, coils: coils.npy, centred: true, weight: 10}",
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    (tmp_path / "home/photos").mkdir(parents=True)
    monkeypatch.chdir(tmp_path / "home")
    for top in (100, 140):
        Image.fromarray(data.camera()[top : top + 35, 200:251]).save(f"photos/{top}.png")
    random = np.random.default_rng(0)
    np.save("coils", 1 + random.random((2, 16, 16)) * 1j)
    np.save("weights", 0.5 + random.random((8, 8)))
    np.save("signals", random.normal(size=(200, 12)) + 3)


def built(*words):
    with quiet_lightning():
        cli = TrainingCLI(words)
    return cli.model, cli.datamodule


def scores(model, *words):
    assert not main(["evaluate", model, "--data=photos", "-o", "scores.csv", "--force", *words])
    return pd.read_csv("scores.csv").mean(numeric_only=True)


def assert_resumes_elsewhere(words, monkeypatch):
    assert not train("whole", *words)
    assert not train("parts", *words, "--trainer.callbacks+=tests.training.probes.Enough")
    with monkeypatch.context() as patch:
        patch.chdir("..")
        assert not resume("home/parts", "--trainer.callbacks=[]")
    assert_same_weights("whole", "parts")


@pytest.mark.slow
@pytest.mark.parametrize("name", DEGRADATIONS)
def test_a_run_resumes_and_is_scored_as_it_was_trained(name, monkeypatch):
    words = [*SMOOTH, f"--data.degradation={DEGRADATIONS[name]}"]
    words += ["--model.network.shrinkage=Group(2, l1=0.01)", "--model.network.learn+=smooth"]
    words += ["--data.weights=[weights.npy]"] * (name == "coils")
    assert_resumes_elsewhere(words, monkeypatch)
    assert da.load("whole").last_stage.gamma() != 5
    validated = pd.read_csv("whole/metrics.csv")["val_psnr"].iloc[-1]
    assert scores("whole")["psnr"] == pytest.approx(validated, abs=5)
    assert Path("whole/measurement.safetensors").exists() == (name == "impulses")


def test_physics_comes_from_its_class_path(monkeypatch, capsys):
    pytest.importorskip("deepinv")
    np.save("angles", np.linspace(0, 180, 9, endpoint=False))
    arguments = "{angles: angles.npy, img_width: 16, normalize: false}"
    physics = f"{{class_path: deepinv.physics.Tomography, init_args: {arguments}}}"
    keys = f"{{measurement: physics, physics: {physics}, snr: 30, weight: 0.1, relative: true}}"
    assert_resumes_elsewhere([*SMOOTH, f"--data.degradation={keys}"], monkeypatch)
    assert scores("whole")["psnr"] > 15
    assert not main(["export", "whole", "--shape", "1", "8", "8", "-o", "a.pt2"])
    assert "cannot be built in" in capsys.readouterr().err
    config = Path("whole/config.yaml")
    config.write_text(config.read_text().replace("deepinv.physics.Tomography", "mine.Scanner"))
    assert main(["evaluate", "whole", "--data=photos"]) == 1
    assert "evaluate runs no code but" in capsys.readouterr().err


@pytest.mark.parametrize("tiles", [[], ["--data.weights=ones.npy"]])
def test_scores_are_those_of_the_whole_image_and_take_a_new_sigma(tiles):
    np.save("ones", np.ones((8, 8)))
    keys = "--data.degradation={measurement: identity, weight: 1e6, sigma: 10}"
    assert not train("run", *SMOOTH, keys, *tiles, "--trainer.max_steps=1")
    for sigma, words in (10, []), (2, ["--sigma=2"]):
        found = scores("run", *words)[["input_psnr", "psnr"]].tolist()
        assert found == pytest.approx([20 * np.log10(255 / sigma)] * 2, abs=0.4)


@pytest.mark.slow
def test_a_program_has_the_runs_measurement_and_weights(capsys):
    keys = "--data.degradation={measurement: blur, border: valid, loss: l1, weight: 2}"
    words = [keys, "--data.weights=weights.npy", "--model.network.shrinkage=Group(2)"]
    assert not train("run", *SMOOTH, *words, "--trainer.max_steps=1")
    export = ["export", "run", "--shape", "1", "16", "16", "-o", "run.pt2"]
    np.save("each", [1.0, 2.0])
    assert main([*export, "--weights=weights.npy", "--weight=each.npy"]) == 1
    assert "its samples must share everything" in capsys.readouterr().err
    assert main([*export, "--blur=missing.npy"]) == 1
    assert "trained with data.weights, which the program will not have" in capsys.readouterr().err
    assert not main([*export, "--weights=weights.npy", "--measurement=run/measurement.safetensors"])
    given, weights = torch.rand(3, 1, 10, 10), torch.from_numpy(np.load("weights.npy"))
    blur = da.measurements.Blur(np.load("run/measurement.npy"), "valid", loss="l1", weight=2)
    expected = da.load("run")(given, blur, weights=weights)
    torch.testing.assert_close(torch.export.load("run.pt2").module()(given), expected)


@pytest.mark.slow
def test_each_layer_has_its_own_penalty_in_either_form():
    layers = "[{atoms: 12, threshold: auto, norm_spread: 9}, {atoms: 6}, {atoms: 4}]"
    by_path = "{class_path: deepadmm.penalties.ElasticNet, init_args: {l2: 0.5}}"
    words = [f"--model.network.layers={layers}", "--model.objective=restore"]
    words += [f"--model.network.shrinkage=['Group(3, l1=0.001)', {by_path}, relu]"]
    assert not train("run", *SIGNALS, *words)
    assert not resume("run", "--trainer.max_steps=8")
    updates = da.load("run").last_stage.z_updates
    expected = da.penalties.Group(3, l1=0.001), da.penalties.ElasticNet(0.5), "relu"
    assert [repr(update.shrinkage) for update in updates] == list(map(repr, expected))
    thresholds = updates[0].threshold().detach().view(4, 3)
    torch.testing.assert_close(thresholds, thresholds[:, :1].expand(4, 3))
    assert len(thresholds[:, 0].unique()) == 4


@pytest.mark.parametrize("shrinkage", ["Group(2)", "Joint"])
def test_auto_gives_its_density_on_a_training_batch_under_weights(shrinkage):
    np.save("weights", np.linspace(2, 6, 32).repeat(2))
    layer = "--model.network.layers=[{atoms: 64, threshold: auto, density: 0.3}]"
    words = [layer, f"--model.network.shrinkage={shrinkage}", "--data.weights=weights.npy"]
    learner, signals = built(*ARRAY, *words, "--model.objective=restore")
    batch = signals.batch(0)
    codes = learner.model.encode(batch["observed"], weights=batch["weights_1"])
    assert nonzero_shares(codes) == pytest.approx([0.3], abs=0.04)
    sizes = [len(each["clean"]) for each in signals.validation_batches()]
    assert sizes == [16 if shrinkage == "Joint" else 20]


@pytest.mark.slow
def test_the_dictionary_objective_is_the_one_that_solve_minimises():
    rows = np.load("signals.npy")
    np.save("weights", np.abs(rows[:, :1]))
    words = ["--model.network.smooth=2", "--model.network.shrinkage=Group(4, l1=0.02, l2=0.1)"]
    words += ["--data.weights=weights.npy", "--model.network.iterations=400"]
    words += ["--model.network.layers=[{atoms: 8, threshold: 0.1}]"]
    learner, signals = built(*ARRAY, *words)
    batch = signals.batch(3)
    exact = learner.model.solve(batch["clean"], weights=batch["clean"][:, :1].abs(), tol=1e-6)
    loss, fit, _ = learner.outcome(batch)
    torch.testing.assert_close(loss, exact.objective, rtol=1e-3, atol=0)
    expected = learner.model.decode(exact.codes) + exact.smooth
    torch.testing.assert_close(fit, expected, rtol=0, atol=2e-3)


@pytest.mark.slow
def test_groups_learn_planted_planes_and_a_dead_group_is_replaced():
    random = np.random.default_rng(0)
    planes = np.linalg.qr(random.normal(size=(16, 16)))[0].T.reshape(8, 2, 16)
    chosen = planes[random.integers(4, size=1000)]
    np.save("signals", np.einsum("np,nps->ns", random.normal(size=(1000, 2)), chosen))
    first = planes[[0, 1, 2, 7]].reshape(8, 16).T  # the last group is at right angles to the data
    np.save("first", first + 0.1 * random.normal(size=(16, 8)) * (np.arange(8) < 6))
    words = ["--model.network.layers=[{atoms: 8, threshold: 0.3, init: first.npy}]"]
    words += ["--model.network.shrinkage=Group(2)", "--model.network.iterations=8"]
    words += ["--data.batch_size=64", "--model.learning_rate=0.05", "--trainer.max_steps=100"]
    assert not train("run", *ARRAY, *words)
    atoms = da.load("run").dictionaries[0].atoms().detach().numpy()
    np.testing.assert_allclose(np.linalg.norm(atoms, axis=1), 1, rtol=1e-5)
    bases = np.linalg.qr(atoms.reshape(4, 2, 16).swapaxes(1, 2))[0]
    shared = np.square(planes[:4, None] @ bases).sum((2, 3)) / 2
    assert shared.max(1).min() > 0.98


@pytest.mark.slow
def test_a_sweep_varies_them():
    Path("sweep.yaml").write_text("""
base: dictionary-learning
seeds: [0]
overrides: {data.source: signals.npy, data.batch_size: 16}
grid:
  model.network.shrinkage: [Joint, "ElasticNet(0.5, nonnegative=true)"]
  data.degradation: [{measurement: identity, radius: 1}]
""")
    assert len({trial.folder.parent.name[-8:] for trial in plan(Path("sweep.yaml"))}) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--model.network.shrinkage=Group(5)"], "does not divide the layer's 64 atoms"),
        (["--model.network.shrinkage=[soft, Joint]"], "shrinkage must be one value or 1"),
        (["--model.network.smooth=1", "--model.network.learn+=smooth"], "drives .* smooth to zero"),
        (["--data.weights=[weights.npy, null]"], "for each of the 1 layers"),
        (["--data.weights=weights.npy"], "has weights for 8 samples"),
        (["--config=classes.yaml", "--model.network.shrinkage=Joint"], "does not go with Joint"),
        (["--config=classes.yaml", "--data.weights=one.npy"], "does not go with data.weights"),
    ],
)
def test_a_combination_with_no_meaning_is_named(words, cause):
    np.save("one", [1.0])
    np.save("labels", np.arange(200) % 2)
    Path("classes.yaml").write_text("{model: {objective: classify}, data: {labels: labels.npy}}")
    with pytest.raises(ValueError, match=cause):
        built(*ARRAY, *words)
