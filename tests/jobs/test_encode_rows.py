"""``deepadmm encode`` on shards, and with a ``TopKNet``."""

from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from scipy import sparse

import deepadmm as da
from deepadmm.cli import main
from deepadmm.io.arrays import read_array
from deepadmm.layers.sparse_codes import SparseCodes

COMMAND = "encode shards --key acts --model net.safetensors"


@pytest.fixture(autouse=True)
def rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("deepadmm.jobs.encode_rows._ENTRIES_PER_BATCH", 7 * 48)
    net = da.TopKNet([da.DenseDictionary(12, 30)], nonzeros=4, threshold=1.5)
    net.mean.data.normal_(std=0.1)
    da.save(net, "net.safetensors")
    rows = torch.randn(40, 12).bfloat16()
    Path("shards").mkdir()
    np.save("shards/part-2.npy", rows[:10].float().numpy())
    tensors = {"acts": rows[10:].reshape(5, 6, 12), "tokens": torch.zeros(5, 6).long()}
    save_file(tensors, "shards/part-10.safetensors")
    return rows.float()


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".csv"])
def test_dense_codes_are_the_networks(suffix, rows):
    assert not main(f"{COMMAND} -o codes{suffix}".split())
    (expected,) = da.load("net.safetensors").encode(rows)
    np.testing.assert_allclose(read_array(f"codes{suffix}"), expected.detach(), atol=1e-5)


@pytest.mark.parametrize("iterations", [1, 5])
def test_sparse_codes_are_never_dense(iterations, rows, monkeypatch, capsys):
    with torch.no_grad():
        (expected,) = da.load("net.safetensors").with_iterations(iterations).encode(rows)
    monkeypatch.delattr(SparseCodes, "to_dense")
    assert not main(f"{COMMAND} --sparse --iterations {iterations} -o codes.npz".split())
    matrix = sparse.load_npz("codes.npz")
    np.testing.assert_allclose(matrix.toarray(), expected, atol=1e-5)
    assert matrix.nnz == expected.count_nonzero()
    assert matrix.has_canonical_format
    assert 0 in np.diff(matrix.indptr)
    assert tuple(np.load("codes.npz")["codes_shape"]) == (40, 30)
    assert (
        capsys.readouterr().out == f"codes.npz: codes (40, 30), {matrix.nnz / 1200:.1%} nonzero\n"
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{COMMAND} --tol 1e-3", "--tol does not apply to a TopKNet"),
        (f"{COMMAND} --sigma 3", "--sigma applies only to a denoiser"),
        (f"{COMMAND} --mask wide.npy", "--mask does not apply to a TopKNet"),
        (f"{COMMAND} --weights wide.npy", "--weights does not apply to a TopKNet"),
        (f"{COMMAND} --threshold 1", "--threshold goes with --dictionary"),
        (f"{COMMAND} --iterations 0", "iterations"),
        (f"{COMMAND} -o shards/codes.npz", "would be read as a shard"),
        (f"{COMMAND} --sparse -o codes.npy", "sparse arrays are written as .npz"),
        ("encode shards --model net.safetensors", "holds several arrays"),
        ("encode wide.npy --model net.safetensors", "rows of 13 features, but the model takes 12"),
        ("encode late.npy --model net.safetensors", "late.npy contains infinity in row 39"),
        ("encode late.npy --model net.safetensors --sparse", "contains infinity in row 39"),
        ("encode shards --key acts --dictionary wide.npy --threshold 1", "has samples of shape"),
    ],
)
def test_a_refusal_leaves_no_file(line, cause, rows, capsys):
    np.save("wide.npy", np.ones((3, 13)))
    rows[39, 1] = np.inf
    np.save("late.npy", rows.half().numpy())
    before = set(Path().rglob("*"))
    assert main([*line.split(), *["-o", "codes.npz"] * (" -o " not in line)]) == 1
    assert cause in capsys.readouterr().err
    assert set(Path().rglob("*")) == before


def test_any_network_takes_a_folder_and_bfloat16(rows):
    save_file({"acts": rows[10:].bfloat16()}, "shards/part-10.safetensors")
    da.save(net := da.ADMMNet([da.DenseDictionary(12, 30)]), "net.safetensors")
    assert not main(f"{COMMAND} -o codes.npy".split())
    np.testing.assert_allclose(np.load("codes.npy"), net.encode(rows)[0].detach(), atol=1e-5)
