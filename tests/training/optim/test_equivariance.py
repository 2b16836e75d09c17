import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.training.optim.equivariance import Orbits
from tests.runs import IMAGES, STOP, assert_same_weights, resume, train

TURNS = [*IMAGES, "--model.optimizer=soap", "--model.turns=true", "--model.weight_decay=0.1"]
CONTEXT = "--model.network.shrinkage=Context(8)"

pytestmark = pytest.mark.usefixtures("no_figures")


def lopsidedness(folder, channels=1):
    model, noisy = da.load(folder).double(), torch.rand(1, channels, 16, 16).double()
    turned = model(noisy.rot90(1, (2, 3)), 0.1, pad=False).rot90(-1, (2, 3))
    return (turned - model(noisy, 0.1, pad=False)).abs().max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shrinkage", "channels"), [(CONTEXT, 1), (CONTEXT, 3), ("--model.network.shrinkage=firm", 1)]
)
def test_a_trained_model_commutes_with_a_quarter_turn(shrinkage, channels, tmp_path):
    words = *TURNS, shrinkage, f"--data.channels={channels}"
    assert train(tmp_path / "turns", *words) == 0
    assert train(tmp_path / "free", *words, "--model.turns=false") == 0
    assert lopsidedness(tmp_path / "turns", channels) < 1e-9
    assert lopsidedness(tmp_path / "free", channels) > 1e-3


@pytest.mark.parametrize(("shape", "rotates_inputs"), [((8,), False), ((8, 12, 3, 3), True)])
def test_gathering_is_the_gradient_of_spreading(shape, rotates_inputs):
    orbits, whole = Orbits(torch.Size(shape), rotates_inputs=rotates_inputs), torch.randn(shape)
    free = torch.randn(2, *shape[1:], requires_grad=True)
    (orbits.spread(free) * whole).sum().backward()
    assert_close(orbits.gather(whole), free.grad)


@pytest.mark.slow
def test_a_run_resumes_exactly(tmp_path, monkeypatch):
    assert train(tmp_path / "whole", *TURNS, CONTEXT) == 0
    with monkeypatch.context() as patch:
        patch.setenv("STOP_WITH", "SIGINT")
        assert train(tmp_path / "parts", *TURNS, CONTEXT, STOP) == 130
    assert resume(tmp_path / "parts") == 0
    assert_same_weights(tmp_path / "whole", tmp_path / "parts")


@pytest.mark.slow
def test_loaded_weights_are_never_overwritten(tmp_path, capsys):
    for name in ("true", "false"):
        assert train(tmp_path / name, *TURNS, f"--model.turns={name}") == 0
    assert train(tmp_path / "on", *TURNS, f"--model.start_from={tmp_path}/true") == 0
    assert train(tmp_path / "no", *TURNS, f"--model.start_from={tmp_path}/false") == 1
    assert "model.turns would overwrite" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("--model.optimizer=adam", "soap"),
        ("--model.network.layers=[{atoms: 6, kernel_size: [4, 4]}]", "multiples of 4"),
        ("--model.network.shrinkage=Context(6)", "multiples of 4"),
        ("--model.network.layers=[{atoms: 8, kernel_size: [4, 2]}]", "square"),
        ("--model.network.layers=[{atoms: 8}]", "square"),
        ("--model.network.layers=[{atoms: 8, kernel_size: [2, 2]}, {atoms: 8}]", "one layer"),
    ],
)
def test_what_cannot_turn_is_named(word, message, tmp_path, capsys):
    assert train(tmp_path, *TURNS, word) == 1
    assert message in capsys.readouterr().err
