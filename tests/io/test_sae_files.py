"""What ``from_saelens`` and ``as_saelens`` do without SAELens. tests/saelens has the rest."""

import json

import pytest
import torch
from safetensors.torch import save_file
from torch.testing import assert_close

import deepadmm as da


def write(folder, config=(), **tensors):
    config = {"architecture": "topk", "d_in": 4, "d_sae": 6, "k": 2} | dict(config)
    tensors = {"W_dec": torch.randn(6, 4), "b_dec": torch.randn(4)} | tensors
    (folder / "cfg.json").write_text(json.dumps(config))
    save_file(tensors, folder / "sae_weights.safetensors")
    return tensors


def test_a_decoder_becomes_a_network_that_can_be_saved(tmp_path):
    tensors = write(tmp_path, scaling_factor=torch.arange(1.0, 7))
    da.save(da.from_saelens(tmp_path / "cfg.json"), tmp_path / "model.safetensors")
    network = da.load(tmp_path / "model.safetensors")
    assert network.nonzeros == 2
    expected = tensors["scaling_factor"].diag() @ tensors["W_dec"] + tensors["b_dec"]
    assert_close(network.decode([torch.eye(6)]), expected)


@pytest.mark.parametrize(
    ("config", "tensors", "message"),
    [
        ({"architecture": "temporal"}, {}, "'temporal' is not supported"),
        ({"normalize_activations": True}, {}, "expected_average_only_in"),
        ({"d_sae": 7}, {}, r"W_dec of shape \(7, 4\), but it has shape \(6, 4\)"),
        ({"k": "many"}, {}, "damaged"),
        ({}, {"b_dec": torch.full((4,), torch.nan)}, "NaN"),
    ],
)
def test_a_bad_sae_is_refused(tmp_path, config, tensors, message):
    write(tmp_path, config, **tensors)
    with pytest.raises(ValueError, match=f"cannot read .*{message}"):
        da.from_saelens(tmp_path)


@pytest.mark.parametrize("name", ["cfg.json", "sae_weights.safetensors"])
def test_a_truncated_or_missing_file_is_named(tmp_path, name):
    write(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-5])
    with pytest.raises(ValueError, match=f"{name}.*truncated"):
        da.from_saelens(tmp_path)
    (tmp_path / name).unlink()
    with pytest.raises(FileNotFoundError, match=f"has no {name}"):
        da.from_saelens(tmp_path)


def test_as_saelens_says_what_it_needs(monkeypatch):
    with pytest.raises(ValueError, match="takes a TopKNet"):
        da.as_saelens(da.ADMMNet([da.DenseDictionary(4, 6)]))
    monkeypatch.setattr("deepadmm.io.models.saelens.find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install sae-lens"):
        da.as_saelens(da.TopKNet([da.DenseDictionary(4, 6)], nonzeros=2))
