"""``model.compile``. Inductor takes minutes for a step, so these trace it and run the graphs."""

import functools

import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.measurements import Blur, Downsample, Fourier, Mask
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.cuda.shipped import CONFIGS, small
from tests.runs import IMAGES, STOP, resume, train

pytestmark = pytest.mark.usefixtures("no_figures")
SOAP = "--model.optimizer=soap", "--model.turns=true", "--model.network.shrinkage=Context(4)"


@pytest.fixture(autouse=True)
def _from_nothing():
    torch.compiler.reset()


def built(*words):
    with quiet_lightning():
        return TrainingCLI(words)


def traced(function):
    return torch.compile(function, backend="eager", fullgraph=True, dynamic=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONFIGS)
def test_each_built_in_configs_loss_is_one_graph(name, tmp_path):
    cli = built(*small(name, tmp_path, iterations=2), "--model.dropout=0")
    batch = cli.datamodule.batch(0)
    assert_close(traced(cli.model.outcome)(batch).loss, cli.model.outcome(batch).loss)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["valid", "circular", "mask", "scale", "coils"])
def test_each_measurement_of_an_image_model_is_in_its_graph(kind, tmp_path):
    model = built(*small("mri" if kind == "coils" else "reconstruct", tmp_path, 2)).model.model
    image, kernel = torch.rand(1, 1, 16, 16), torch.rand(5, 5) / 12
    mask, coils = torch.rand(16, 16) > 0.5, torch.randn(3, 16, 16, dtype=torch.cfloat)
    arguments = {
        "valid": (image, Blur(kernel, "valid"), 0.02),
        "circular": (image, Blur(kernel), 0.02),
        "mask": (image, Mask(mask), 0.02),
        "scale": (image, Downsample(2, kernel), 0.02),
        "coils": (Fourier(mask, coils)(image), mask, coils),
    }[kind]
    assert_close(traced(model)(*arguments), model(*arguments), rtol=0, atol=1e-4)


@pytest.fixture
def graphs(monkeypatch):
    """What ``torch.compile`` has traced."""
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    return graphs


@pytest.mark.slow
def test_compiled_contexts_train_as_eager_ones(graphs, tmp_path):
    words = *IMAGES, SOAP[-1], "--trainer.precision=64-true"
    with da.backends.use("fused"):  # as on a GPU, since the native kernel calls no Context
        assert train(tmp_path / "compiled", *words, "--model.compile=true") == 0
    assert graphs
    assert train(tmp_path / "eager", *words) == 0
    assert_close(*(da.load(tmp_path / each).state_dict() for each in ("compiled", "eager")))


@pytest.fixture
def _on_the_modules():
    """A compiled step runs the modules, so its eager twin must round as they do."""
    with da.backends.use("modules"):
        yield


@pytest.mark.slow
@pytest.mark.usefixtures("_on_the_modules")
@pytest.mark.parametrize("words", [(), SOAP], ids=["adam", "soap"])
def test_a_compiled_step_trains_as_an_eager_one(words, graphs, tmp_path, monkeypatch):
    monkeypatch.setattr("deepadmm.training.optim.soap._RENEWALS", ((2, 4), (0, 1)))
    words = *IMAGES, *words, "--trainer.max_steps=8", "--trainer.precision=64-true"
    assert train(tmp_path / "compiled", *words, "--model.compile=step") == 0
    assert len(graphs) == (2 if SOAP[0] in words else 1)
    with monkeypatch.context() as patch:
        patch.setenv("STOP_WITH", "SIGINT")
        assert train(tmp_path / "switched", *words, STOP) == 130
    assert resume(tmp_path / "switched", "--model.compile=step") == 0
    assert train(tmp_path / "eager", *words) == 0
    # SOAP's first steps magnify rounding, so its own tests hold the compiled update to be exact.
    tolerance = 0.02 if SOAP[0] in words else 1e-5
    for name in ("compiled", "switched"):
        tables = (pd.read_csv(tmp_path / each / "metrics.csv") for each in (name, "eager"))
        assert_close(*(table["val_loss"].tolist() for table in tables), rtol=0, atol=tolerance)


@pytest.mark.slow
def test_a_step_that_cannot_be_one_graph_is_named(graphs, tmp_path, capsys):
    implicit = "--model.network={gradient: implicit, untied: []}"
    assert train(tmp_path, *IMAGES, implicit, "--model.compile=step") == 1
    assert "cannot be compiled as one graph" in capsys.readouterr().err


def test_a_batch_of_many_shapes_is_not_compiled(tmp_path):
    with pytest.raises(ValueError, match="one shape of batch"):
        built(*small("reconstruct", tmp_path, 2), "--model.compile=step")


def test_a_cuda_graph_is_left_out_on_a_cpu(tmp_path, capsys):
    assert train(tmp_path, *IMAGES, "--model.cuda_graph=true") == 0
    assert "model.cuda_graph does nothing on cpu" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "metrics.csv")["step"].tolist() == [0, 2, 4]
