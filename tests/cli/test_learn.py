from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import deepadmm as da
from deepadmm.estimators import DictionaryLearning

pytestmark = pytest.mark.filterwarnings("ignore::deepadmm.ConvergenceWarning")
BRIEFLY = "-o m.safetensors --max-iterations 6"


def noise(*shape):
    return np.random.default_rng(0).laplace(size=shape).astype(np.float32)


def test_the_model_is_the_estimators_and_encodes(deepadmm):
    X, known = noise(60, 10), noise(60, 10) < 1
    np.save("x.npy", X)
    np.save("known.npy", known)
    status, out, _ = deepadmm(f"learn x.npy {BRIEFLY} --atoms 12 --threshold 0.5 --mask known.npy")
    assert status == 0
    assert "12 atoms of shape (10,), threshold 0.5" in out
    fit = DictionaryLearning(12, alpha=0.5, max_iter=6, random_state=0).fit(X, mask=known)
    atoms = da.load("m.safetensors").dictionaries[0].atoms().detach()
    np.testing.assert_array_equal(atoms, fit.components_)
    assert np.ptp(np.asarray(Image.open("m.png").convert("L"))) > 200
    assert deepadmm("encode x.npy -o z.npy --model m.safetensors")[0] == 0


@pytest.mark.slow
def test_a_folder_of_recordings_in_two_layers(deepadmm):
    Path("in/deeper").mkdir(parents=True)
    np.save("in/a.npy", noise(2, 301))
    np.savez("in/deeper/b.npz", noise(3, 2, 100))
    Path("in/._a.npy").write_text("not an array")
    layers = "--atoms 4 5 --kernel 6 --kernel 3 --stride 2 1 --positive-code --positive-dict"
    assert deepadmm(f"learn in {BRIEFLY} {layers}")[0] == 0
    atoms = [dictionary.atoms() for dictionary in da.load("m.safetensors").dictionaries]
    assert [each.shape for each in atoms] == [(4, 2, 6), (5, 4, 3)]
    assert all(each.min() >= 0 for each in atoms)


def test_a_folder_of_photographs(deepadmm):
    Path("in").mkdir()
    Image.fromarray(data.camera()[100:164, 200:290]).save("in/a.png")
    Image.fromarray(data.astronaut()[100:170, 200:260]).save("in/b.png")
    line = f"learn in {BRIEFLY} --atoms 4 --kernel 5 5 --high-pass"
    assert "pass --grey" in deepadmm(line)[2][-1]
    assert deepadmm(f"{line} --grey")[0] == 0
    result = da.load("m.safetensors").solve(torch.ones(1, 1, 16, 16))
    assert result.converged.all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("x.npy --threshold 1000", "nothing was learned"),
        ("x.npy --kernel 3", "x.npy has shape (20, 4)"),
        ("x.npy --threshold 1 2", "--threshold lists 2 layers"),
        ("x.npy --figure x.npy", "a figure is written as"),
        ("x.npy --figure taken.png", "already exists"),
        ("x.npy --mask x.npy", "only 0 and 1"),
        ("x.npy --grey", "only to images"),
        ("cut.npy", "cut.npy"),
        ("pickled.npy", "pickled.npy"),
        ("absent.npy", "absent.npy"),
        ("empty", "holds no images"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(deepadmm, words, cause):
    np.save("x.npy", noise(20, 4))
    np.save("pickled.npy", np.array([[{}]]))
    Path("cut.npy").write_bytes(Path("x.npy").read_bytes()[:-9])
    Path("taken.png").touch()
    Path("empty").mkdir()
    status, _, (error,) = deepadmm(f"learn {words} {BRIEFLY} --atoms 3")
    assert status == 1
    assert cause in error
    assert not list(Path().glob("m.*"))
