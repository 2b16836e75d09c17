"""``threshold: auto``, the logged shares of nonzeros, and dead layers."""

import pandas as pd
import pytest
import torch

import deepadmm as da
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.initialisation import calibration_batch
from tests.runs import IMAGES, SIGNALS, train

pytestmark = pytest.mark.usefixtures("no_figures")

DEEP = [*SIGNALS, "--model.objective=restore", "--model.network.shrinkage=soft"]
DEEP += ["--model.network.rho=1", "--model.learning_rate=0.001"]


def built(*words):
    with quiet_lightning():
        return TrainingCLI(words)


def test_auto_calibrates_what_an_image_model_gives_its_network():
    layers = "[{atoms: 8, kernel_size: [4, 4], stride: 2, threshold: auto, density: 0.2}]"
    cli = built(*IMAGES, f"--model.network.layers={layers}")
    batch = calibration_batch(cli.model.model.network, cli.datamodule)
    with torch.no_grad():
        (code,) = cli.model.model.encode(batch["observed"], batch["sigma"])
    assert (code != 0).float().mean().item() == pytest.approx(0.2, rel=0.03)


@pytest.mark.slow
def test_the_shares_are_logged_and_given_thresholds_stay(tmp_path, capsys):
    layers = "--model.network.layers=[{atoms: 12, threshold: 0.02}, {atoms: 9, threshold: auto}]"
    cli = built(*DEEP, layers)
    first = cli.model.model.stages[0].z_updates[0].threshold()
    assert first.tolist() == pytest.approx([0.02] * 12)

    assert train(tmp_path, *DEEP, layers) == 0
    assert "dead" not in capsys.readouterr().err
    codes = da.load(tmp_path).encode(cli.datamodule.validation_batches()[0]["observed"])
    logged = pd.read_csv(tmp_path / "metrics.csv").iloc[-1][["val_nonzero_1", "val_nonzero_2"]]
    assert logged.tolist() == pytest.approx([(z != 0).float().mean().item() for z in codes])
    assert 0.04 < logged.iloc[1] < 0.2

    again = built(*DEEP, layers, f"--model.start_from={tmp_path}").model.model
    torch.testing.assert_close(again.state_dict(), da.load(tmp_path).state_dict())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("threshold", "iterations", "remedy"),
    [(100, 3, "threshold: auto"), (1e-6, 1, "takes 2 iterations to reach it")],
)
def test_a_dead_layer_is_reported_once_with_its_remedy(
    threshold, iterations, remedy, tmp_path, capsys
):
    layers = f"[{{atoms: 12, threshold: 0.02}}, {{atoms: 9, threshold: {threshold:f}}}]"
    words = f"--model.network.layers={layers}", f"--model.network.iterations={iterations}"
    assert train(tmp_path, *DEEP, *words) == 0
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "is dead" in line)
    assert all(part in line for part in ("layer 2 is dead at step 0", remedy, "start=forward"))
    assert not pd.read_csv(tmp_path / "metrics.csv")["val_nonzero_2"].any()
