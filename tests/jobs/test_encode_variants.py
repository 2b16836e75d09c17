"""Each flag of ``encode`` gives, a sample or two at a time, what one call in Python gives."""

import shlex

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import io, sparse

import deepadmm as da
from deepadmm import measurements as M
from deepadmm.cli import main

SHAPE = (3, 1, 6, 8)
RANDOM = np.random.default_rng(0)
FILES = {
    "filters": RANDOM.normal(size=(4, 1, 3, 3)) / 3,
    "masks": RANDOM.random(SHAPE) < 0.7,
    "mask": RANDOM.random(SHAPE[2:]) < 0.7,
    "kernels": RANDOM.random((3, 1, 2, 3)),
    "coils": RANDOM.random((3, 2, 6, 8)) + 1j,
    "matrix": RANDOM.normal(size=(20, 48)),
    "amounts": np.array([0.5, 1.0, 4.0]),
    "weights": 0.5 + RANDOM.random((3, 1, 6, 8)),
    "clean": RANDOM.random(SHAPE),
}
KERNEL = np.array([[0, 255], [51, 204]], np.uint8)
MEASURED = {
    "--weight amounts.csv --loss l1": lambda f: M.Identity(weight=f["amounts"], loss="l1"),
    "--mask masks.npy": lambda f: M.Mask(f["masks"]),
    "--mask mask.png --radius amounts.npy": lambda f: M.Mask(f["mask"], radius=f["amounts"]),
    "--blur kernels.npy --border valid --weight 3 --loss poisson": lambda f: M.Blur(
        f["kernels"], "valid", weight=3, loss="poisson"
    ),
    "--blur kernel.png --weight 9": lambda f: M.Blur(KERNEL / 510, weight=9),
    "--scale 2": lambda f: M.Downsample(2),
    "--scale 2 --blur kernels.npy": lambda f: M.Downsample(2, f["kernels"]),
    "--fourier --weight 2": lambda f: M.Fourier(np.ones((6, 8)), weight=2),
    "--fourier --centred --mask mask.npy --coils coils.npy --weight 5": lambda f: M.Fourier(
        f["mask"], f["coils"], True, weight=5
    ),
    "--matrix matrix.npy --shape 1 6 8": lambda f: M.Matrix(f["matrix"], signal_shape=SHAPE[1:]),
    "--measurement saved": lambda f: M.Blur(f["kernels"], weight=f["amounts"]),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("deepadmm.jobs.encode._ENTRIES_PER_BATCH", 100)
    for name, values in FILES.items():
        np.save(name, values)
    np.savetxt("amounts.csv", FILES["amounts"][None], delimiter=",")
    Image.fromarray(FILES["mask"]).save("mask.png")
    Image.fromarray(KERNEL).save("kernel.png")


def encode(flags, signals="clean.npy", coder="--dictionary filters.npy --threshold 0.05"):
    return main(shlex.split(f"encode {signals} {coder} -o out.npz --force {flags}"))


def network(**arguments):
    dictionary = da.ConvDictionary.from_tensor(FILES["filters"])
    return da.ADMMNet([dictionary], threshold=0.05, learn=[], **arguments)


@pytest.mark.parametrize("flags", MEASURED)
def test_a_measurement_gives_its_codes_and_its_signal(flags):
    measurement, weights = MEASURED[flags](FILES), torch.from_numpy(FILES["weights"])
    data = measurement(torch.from_numpy(FILES["clean"]))
    np.save("data", data)
    da.save(measurement, "saved")
    more = "--smooth 2 --weights weights.npy --shrinkage 'Group(2, l2=0.1)' --iterations 6"
    assert not encode(f"{flags} {more}", "data.npy")
    net = network(smooth=2.0, shrinkage=da.penalties.Group(2, l2=0.1), iterations=6)
    written, (codes,) = np.load("out.npz"), net.encode(data, measurement, weights=weights)
    np.testing.assert_allclose(written["codes"], codes, atol=1e-6)
    np.testing.assert_allclose(
        written["signal"], net(data, measurement, weights=weights), atol=1e-6
    )
    assert list(written) == ["codes", "smooth", "signal"]


@pytest.mark.parametrize("length", ["--iterations 10", "--tol 1e-7"])
def test_joint_signals_stay_together_and_decode_with_their_smooth_part(length):
    net, clean = (
        network(smooth=2.0, shrinkage=da.penalties.Joint()),
        torch.from_numpy(FILES["clean"]),
    )
    exact = net.solve(clean, tol=1e-7)
    expected = net.decode(exact.codes) + exact.smooth if "tol" in length else net(clean)
    assert not encode(f"--smooth 2 --shrinkage Joint {length} --sparse")
    codes = sparse.load_npz("out.npz").toarray().reshape(np.load("out.npz")["codes_shape"])
    decoded = net.decode([torch.from_numpy(codes)]).numpy() + np.load("out.npz")["smooth"]
    np.testing.assert_allclose(decoded, expected, atol=1e-6)
    assert 0 < codes.all(0).sum() == codes.any(0).sum() < codes[0].size


@pytest.mark.slow
@pytest.mark.parametrize("output", ["-o out.mat", "--sparse"])
def test_a_solve_ignores_what_a_mask_hides(output):
    np.save("holes", np.where(FILES["masks"], FILES["clean"], np.nan))
    assert not encode(f"--mask masks.npy --smooth 2 --tol 1e-8 {output}", "holes.npy")
    exact = network(smooth=2.0).solve(
        torch.from_numpy(FILES["clean"]), M.Mask(FILES["masks"]), tol=1e-8
    )
    written = io.loadmat("out.mat") if "mat" in output else np.load("out.npz")
    for name in ("signal", "smooth"):
        np.testing.assert_allclose(written[name], getattr(exact, name), atol=1e-4)


def test_each_layer_of_a_model_has_its_own_weights():
    net = da.ADMMNet([da.ConvDictionary(1, 2, (3, 3)), da.DenseDictionary(96, 5)], threshold=0.01)
    weights = torch.rand(3, 5)
    da.save(net, "net")
    np.save("deep", weights)
    assert not encode("--weights none --weights deep.npy", coder="--model net")
    expected = net.encode(torch.from_numpy(FILES["clean"]), weights=[None, weights])[1].detach()
    np.testing.assert_allclose(np.load("out.npz")["codes_2"], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--mask mask.npy --blur kernels.npy", "--mask does not go with --blur"),
        ("--scale 2 --blur kernels.npy --border valid", "--border does not go with --scale"),
        ("--measurement saved --radius 0", "--radius does not go with --measurement"),
        ("--measurement missing", "missing is not a file"),
        ("--coils coils.npy", "--coils goes with --fourier"),
        ("--shape 1 6 8", "--shape goes with --matrix"),
        ("--matrix matrix.npy", "needs --shape"),
        ("--loss l1", "needs a weight"),
        ("--weight -1", "weight must be a positive number"),
        ("--weight four.npy", "weight of shape (4,) is for 4 samples, not 3"),
        ("--weights filters.npy", "--weights of shape (4, 1, 3, 3) is for 4 samples, not 3"),
        ("--weights weights.npy --weights none", "once for each layer"),
        ("--weights weights.npy --shrinkage Joint", "their weights must be equal"),
        ("--mask weights.npy", "only 0 and 1"),
        ("--smooth 2 -o out.npy", "the codes come with smooth"),
    ],
)
def test_a_combination_with_no_meaning_is_named(flags, cause, capsys, tmp_path):
    np.save("four", np.ones(4))
    assert encode(flags) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.glob("out*"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("encode clean.npy --model denoise --scale 2", "--scale does not apply to a denoiser"),
        ("encode clean.npy --model denoise --smooth 2", "--smooth goes with --dictionary"),
        ("export denoise --scale 2", "--scale does not apply to a Denoiser"),
        ("encode clean.npy --model saved", "not a Identity"),
        ("evaluate saved --data photographs", "Identity is not an ADMM network"),
        ("export saved", "Identity is not an ADMM network"),
    ],
)
def test_a_model_of_another_kind_is_named(words, cause, capsys):
    da.save(M.Identity(), "saved")
    output = "out.pt2" if words.startswith("export") else "out.csv"
    assert main([*words.split(), "-o", output]) == 1
    assert cause in capsys.readouterr().err
