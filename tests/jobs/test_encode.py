import numpy as np
import pytest
import torch
from PIL import Image
from scipy import sparse

import deepadmm as da
from deepadmm.cli import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize("length", [["--tol", "1e-4"], ["--iterations", "5"]])
def test_sparse_codes_are_the_dense_ones(length, layers, monkeypatch):
    monkeypatch.setattr("deepadmm.jobs.encode._ENTRIES_PER_BATCH", 1000)
    dictionaries = [da.ConvDictionary(1, 16, (5, 5)), da.ConvDictionary(16, 4, (3, 3), stride=2)]
    da.save(da.ADMMNet(dictionaries[:layers], threshold=[0.8, 0.02][:layers]), "net.safetensors")
    np.save("signals.npy", torch.randn(3, 1, 16, 24).numpy())
    words = ["encode", "signals.npy", "--model", "net.safetensors", *length]
    assert not main([*words, "-o", "dense.npz"])
    assert not main([*words, "-o", "sparse.npz", "--sparse"])

    dense, members = dict(np.load("dense.npz")), np.load("sparse.npz")
    expected = np.hstack([codes.reshape(3, -1) for codes in dense.values()])
    matrix = sparse.load_npz("sparse.npz")
    np.testing.assert_array_equal(matrix.toarray(), expected)
    assert 0 < matrix.nnz == np.count_nonzero(expected)
    assert all(tuple(members[f"{name}_shape"]) == codes.shape for name, codes in dense.items())


def test_an_image_is_one_sample_in_unit_range(capsys):
    pixels = np.random.default_rng(0).integers(0, 256, (12, 20), dtype=np.uint8)
    Image.fromarray(pixels).save("photo.png")
    np.save("impulse.npy", np.ones((1, 1, 1, 1), np.float32))
    words = ["encode", "photo.png", "--dictionary", "impulse.npy", "--threshold", "0.5", "--sparse"]
    assert main([*words, "-o", "codes.npy"]) == 1
    assert "sparse arrays are written as .npz" in capsys.readouterr().err
    assert not main([*words, "-o", "codes.npz"])
    found = sparse.load_npz("codes.npz").toarray().reshape(12, 20)
    np.testing.assert_allclose(found, np.maximum(pixels / 255 - 0.5, 0), atol=1e-3)
