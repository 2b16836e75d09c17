import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from tests.problems import network, perturbed
from tests.training.probes import Halve


def shares(net, *given):
    return [(code != 0).double().mean().item() for code in net.encode(*given)]


def thresholds(net, layer):
    return torch.stack([stage.z_updates[layer].threshold().detach() for stage in net.stages])


@pytest.mark.slow
@pytest.mark.parametrize("start", ["zero", "forward"])
@pytest.mark.parametrize("shrinkage", ["soft", "relu", "firm"])
@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_dead_layers_come_to_their_densities(kind, shrinkage, start):
    net, signal = network(kind, 3, batch=64, threshold=50.0, shrinkage=shrinkage, start=start)
    net.iterations = 12
    assert shares(net, signal) == [0, 0, 0]
    assert net.calibrate(signal, density=[0.25, 0.3, 0.1]) is net
    assert shares(net, signal) == pytest.approx([0.25, 0.3, 0.1], rel=0.021, abs=0.0032)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_thresholds_follow_the_units_under_a_mask(unit):
    net, signal = network("conv", 2, batch=16)
    known = torch.rand(signal.shape) > 0.3
    signal, mask = torch.where(known, signal, torch.nan).float(), da.measurements.Mask(known)
    expected = thresholds(net.float().calibrate(signal, mask), 1)
    net.calibrate(unit * signal, mask)
    assert shares(net, unit * signal, mask) == pytest.approx([0.1, 0.1], rel=0.03)
    assert_close(thresholds(net, 1) / unit, expected, rtol=0.05, atol=0)


def test_complex_codes_are_calibrated():
    net = da.ADMMNet([da.DenseDictionary(8, 20, complex=True)], learn=[])
    signal = torch.randn(50, 8, dtype=torch.cfloat)
    assert shares(net.calibrate(signal), signal) == pytest.approx([0.1], rel=0.03)


def test_ratios_zeros_and_skipped_layers_stay():
    per_atom = torch.linspace(0, 1, 9)
    net, signal = network("dense", 2, 64, threshold=[per_atom, 0.01], untied=["threshold"])
    before = [thresholds(perturbed(net), 0), thresholds(net, 1)]
    parameters = list(net.parameters())
    net.calibrate(signal, density=[0.3, None])
    after = thresholds(net, 0)
    assert shares(net, signal)[0] == pytest.approx(0.3, rel=0.03)
    assert_close(after / after.mean(), before[0] / before[0].mean())
    assert not after[:, 0].any()
    assert torch.equal(thresholds(net, 1), before[1])
    assert all(a is b for a, b in zip(parameters, net.parameters(), strict=True))


def test_thresholds_of_zero_are_set_and_then_learn_and_save(tmp_path):
    net, signal = network("dense", batch=64, threshold=0.0)
    net.calibrate(signal)(signal).sum().backward()
    assert net.stages[0].z_updates[0].threshold.raw.grad != 0
    da.save(net, tmp_path / "net.safetensors")
    assert shares(da.load(tmp_path / "net.safetensors"), signal) == pytest.approx([0.1], rel=0.03)


def test_a_density_out_of_reach_warns_and_leaves_a_threshold_that_can_learn():
    net, signal = network("dense", batch=64, shrinkage="relu")
    with pytest.warns(da.ConvergenceWarning, match="layer 1 came to a density of 0.") as caught:
        net.calibrate(signal, density=0.95)
    assert caught[0].filename == __file__
    assert shares(net, signal)[0] > 0.35
    assert thresholds(net, 0) > 1e-8


def test_a_layer_that_the_one_before_it_starves_is_reported():
    net, signal = network("conv", 3, batch=128, iterations=4)
    with pytest.warns(da.ConvergenceWarning, match="layer 3 came .* more iterations"):
        net.calibrate(signal, density=[0.2, 0.1, 0.15])


@pytest.mark.parametrize(
    ("arguments", "scale", "density", "message"),
    [
        ({"iterations": 1}, 1, 0.1, "layer 2 .* start='forward'"),
        ({}, 0, 0.1, "all zero"),
        ({}, torch.nan, 0.1, "NaN"),
        ({}, 1, 10, "between 0 and 1"),
        ({}, 1, 0, "positive"),
        ({}, 1, [0.1], "one per layer"),
        ({"shrinkage": ["soft", Halve()]}, 1, 0.1, "layer 2 has a z-update of your own"),
    ],
)
def test_a_refusal_names_its_cause_and_changes_nothing(arguments, scale, density, message):
    net, signal = network("dense", 2, batch=16, threshold=[0.0, 0.3], **arguments)
    before = {name: value.clone() for name, value in net.state_dict().items()}
    with pytest.raises(ValueError, match=message):
        net.calibrate(scale * signal, density=density)
    assert_close(net.state_dict(), before, rtol=0, atol=0)
    assert net.stages[0].z_updates[0].threshold.zeros
