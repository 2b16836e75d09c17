"""encode, evaluate and export."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from skimage import data
from sklearn.decomposition import sparse_encode

import deepadmm as da
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer
from deepadmm.io.models import descriptions
from tests.problems import image_network, network, perturbed

WITHOUT_DEEPADMM = """
import sys, torch
sys.modules["deepadmm"] = None
for name in sys.argv[1:]:
    inputs, expected = torch.load(f"{name}.example")
    output = torch.export.load(f"{name}.pt2").module()(*inputs)
    torch.testing.assert_close(output, expected, atol=1e-4, rtol=1e-4)
"""


def test_encode_solves_on_a_dictionary_file(deepadmm):
    rng = np.random.default_rng(0)
    matrix, signals = rng.normal(size=(8, 12)), rng.integers(-9, 9, (5, 8))
    np.savetxt("D.csv", matrix, delimiter=",")
    np.save("signals.npy", np.asfortranarray(signals.astype(">i2")))
    line = "encode signals.npy --dictionary D.csv --threshold 2 --tol 1e-8 -o codes.npy"
    assert deepadmm(line)[::2] == (0, [])
    expected = sparse_encode(signals * 1.0, matrix.T, algorithm="lasso_lars", alpha=2)
    np.testing.assert_allclose(np.load("codes.npy"), expected, atol=1e-5)
    status, _, (warning,) = deepadmm(f"{line} --max-iterations 2 --force")
    assert status == 0
    assert "5 of 5 signals did not converge" in warning


def test_encode_runs_a_models_iterations_and_writes_every_layer(deepadmm):
    net, signals = network("conv", 2)
    da.save(net, "model")
    np.save("signals.npy", signals)
    assert deepadmm("encode signals.npy --model model -o codes.npy")[0] == 1
    assert deepadmm("encode signals.npy --model model --iterations 7 -o codes.npz")[0] == 0
    net.iterations = 7
    for name, code in zip(["codes_1", "codes_2"], net.encode(signals), strict=True):
        np.testing.assert_allclose(np.load("codes.npz")[name], code.detach())


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--dictionary signals.npy", "needs --threshold"),
        ("--dictionary signals.npy --threshold 1", "signal must have shape (batch, 3)"),
        ("--model denoise --threshold 1", "goes with --dictionary"),
        ("--model jpeg", "JpegRestorer"),
    ],
)
def test_encode_names_a_mistake(words, cause, deepadmm):
    np.save("signals.npy", np.ones((3, 4)))
    status, _, (line,) = deepadmm(f"encode signals.npy -o codes.npy {words}")
    assert status == 1
    assert cause in line


@pytest.mark.parametrize("model", ["denoise", "jpeg"])
def test_evaluate_scores_each_image_and_goes_past_a_bad_one(model, deepadmm):
    Path("set").mkdir()
    clean = data.camera()[100:196, 200:296]
    Image.fromarray(clean).save("set/=a.png")
    Image.fromarray(clean).save("plain.jpg", quality=10)
    Path("set/b.png").write_text("broken")
    Image.fromarray(clean[:5]).save("set/c.png")
    status, out, errors = deepadmm(f"evaluate {model} --data set -o scores.csv")
    assert status == 1
    assert ["b.png" in errors[0], "c.png" in errors[1]] == [True, True]
    (row,) = pd.read_csv("scores.csv").itertuples()
    error = 25 if model == "denoise" else (np.asarray(Image.open("plain.jpg")) - 1.0 * clean).std()
    assert row.input_psnr == pytest.approx(20 * np.log10(255 / error), abs=0.15)
    assert row.psnr > row.input_psnr + 0.8
    assert row.image == "'=a.png"
    assert f"PSNR {row.psnr:.2f} dB" in out


def test_evaluate_measures_recovery_on_fresh_signals(deepadmm):
    # On an identity matrix, the codes are soft(x, 1), whose error is E min(x², 1) = 0.5161.
    identity = da.DenseDictionary.from_tensor(torch.eye(50))
    da.save(da.ADMMNet([identity], threshold=1.0, rho=1.0, iterations=30), "model")
    assert deepadmm("evaluate model --data synthetic")[1].splitlines() == [
        "10000 samples: NMSE -2.9 dB",
        "Conditions: codes of density 0.1, no added noise",
    ]


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.7", reason="PyTorch 2.6 cannot export an FFT")
def test_exported_programs_run_in_a_process_without_deepadmm(deepadmm):
    images, (dense, signals) = torch.rand(3, 1, 13, 16), network("dense", 2, batch=3, iterations=2)
    examples = {
        "denoiser": (Denoiser(image_network(iterations=2)), images, torch.rand(3) / 5),
        "deblocker": (
            JpegRestorer(image_network(iterations=1)),
            images,
            9 + torch.rand(3, 1, 8, 8),
        ),
        "inpainter": (Inpainter(image_network(iterations=1)), images[:1], images[:1] > 0.5),
        "dense": (dense, signals),
    }
    for name, (model, *inputs) in examples.items():
        da.save(perturbed(model), name)
        torch.save((inputs, model(*inputs).detach()), f"{name}.example")
        shape = "" if name == "dense" else "--shape 1 13 16"
        assert deepadmm(f"export {name} -o {name}.pt2 {shape}")[::2] == (0, [])
    subprocess.run([sys.executable, "-c", WITHOUT_DEEPADMM, *examples], check=True, timeout=120)


@pytest.mark.parametrize("name", ["m.ort", "m.NPZ", "m.tflite", "m.safetensors", "m.pt2.gz"])
def test_export_refuses_a_suffix_of_another_format(name, deepadmm):
    da.save(network("dense", iterations=1)[0], "model")
    status, _, (line,) = deepadmm(f"export model -o {name} --force")
    assert status == 1
    assert "which export cannot write" in line
    assert [path.name for path in Path().iterdir()] == ["model"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["program", "m.v1.2", "m.pt"])
def test_export_takes_a_neutral_name(name, deepadmm):
    net, signals = network("dense", iterations=1)
    da.save(net, "model")
    assert deepadmm(f"export model -o {name}")[0] == 0
    with open(name, "rb") as file:
        torch.testing.assert_close(torch.export.load(file).module()(signals), net(signals))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["m.bin", "m.lr0.1_best", "m.pt2.tmp"])
def test_export_warns_of_an_unknown_suffix_and_writes_a_program(name, deepadmm):
    net, signals = network("dense", iterations=1)
    da.save(net, "model")
    status, _, (line,) = deepadmm(f"export model -o {name}")
    assert status == 0
    assert "the file is a torch.export program" in line
    with open(name, "rb") as file:
        torch.testing.assert_close(torch.export.load(file).module()(signals), net(signals))


def test_a_command_imports_the_module_that_registers_a_users_class(deepadmm, tmp_path, monkeypatch):
    Path("halving.py").write_text(
        "import deepadmm, torch\n@deepadmm.register\nclass Half(torch.nn.Module):\n"
        "    def forward(self, target, step): return target / 2\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(descriptions, "_known", dict(descriptions._known))
        net, signals = network("dense", shrinkage=runpy.run_path("halving.py")["Half"]())
        da.save(net, "model")
    np.save("signals.npy", signals)
    line = "encode signals.npy --model model -o codes.npy"
    assert "--import" in deepadmm(line)[2][0]
    assert deepadmm(f"{line} --import halving")[0] == 0
    np.testing.assert_allclose(np.load("codes.npy"), net.encode(signals)[0].detach())
