"""``evaluate_codes`` with a network on the device."""

import copy

import pytest
import torch

import deepadmm as da


@pytest.mark.parametrize("kind", [da.TopKNet, da.ADMMNet])
def test_the_scores_match_those_on_a_cpu(kind, device):
    network, rows = kind([da.DenseDictionary(48, 64)]).double(), torch.randn(50, 48)
    expected = da.evaluate_codes(network, rows)
    with device.running():
        found = da.evaluate_codes(copy.deepcopy(network).to(device.type), rows)
    assert (found.fvu, found.l0) == pytest.approx((expected.fvu, expected.l0))
    assert (found.top_rows == expected.top_rows).all()
