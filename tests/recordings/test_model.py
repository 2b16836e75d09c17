"""``WaveformModel`` as a module, and its file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import deepadmm as da
from tests.planted import planted, true_model

FIXTURES = Path(__file__).parents[1] / "fixtures/waveforms-1"


def test_a_loaded_model_removes_the_baseline_without_being_told(tmp_path):
    saved = true_model(channels=["a", "=b"], units=["mV", "µV"], cutoff=5)
    saved.min_amplitudes += 0.25
    da.save(saved, tmp_path / "model")
    model = da.load(tmp_path / "model")
    assert (model.rate, model.cutoff) == (500, 5)
    assert (model.channels, model.units) == (("a", "=b"), ("mV", "µV"))
    assert model.min_amplitudes.tolist() == [0.25, 0.25]
    level, drifting = (torch.tensor(planted(5, drift=d).signal[None]).float() for d in (0, 3))
    level[..., :9] = drifting[..., :9] = torch.nan
    assert model.encode(level).max() > 0.1
    torch.testing.assert_close(model.encode(drifting), model.encode(level), atol=0.02, rtol=0)
    torch.testing.assert_close(model(drifting), model(level), atol=0.03, rtol=0)


def test_the_first_saved_format_still_gives_its_events():
    model = da.load(FIXTURES / "model.safetensors")
    assert (model.rate, model.channels, model.units) == (500, ("left", "right"), ("mV", "mV"))
    assert model.cutoff == pytest.approx(500 / 48)
    found = da.find_events(FIXTURES / "recording.csv", FIXTURES / "model.safetensors")
    np.testing.assert_allclose(found, pd.read_csv(FIXTURES / "events.csv"), atol=0.02)


@pytest.mark.parametrize(
    "dictionary",
    [
        da.DenseDictionary(4, 4),
        da.ConvDictionary(1, 2, (3, 3)),
        da.ConvDictionary(1, 2, (4,), stride=2),
        da.ConvDictionary(1, 2, (4,), complex=True),
    ],
)
def test_other_networks_are_refused(dictionary):
    with pytest.raises(ValueError, match="a recording needs"):
        da.WaveformModel(da.ADMMNet([dictionary]), 100)


def test_a_plain_network_is_told_how_to_become_a_model():
    with pytest.raises(ValueError, match=r"WaveformModel\(network, rate\)"):
        da.find_events(np.ones(99), true_model().network, rate=1)
