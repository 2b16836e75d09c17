import numpy as np
import pytest
import torch

import deepadmm as da
from tests import reference
from tests.problems import EVERYTHING, MUS, THRESHOLDS, network, perturbed, stack


def masked(shape, hide):
    mask = torch.rand(shape) > 0.3
    if not hide:
        return None, None, np.ones(mask.numel(), bool)
    seen = mask.flatten().numpy()
    return da.measurements.Mask(mask), np.eye(len(seen))[seen], seen


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.5, 1.0, 1.8])
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "shrinkage"), [("dense", "soft"), ("conv", "soft"), ("conv", "relu")]
)
def test_iterates_equal_the_dense_transcription(kind, shrinkage, layers, hide, alpha):
    dictionaries, shape = stack(kind, layers)
    b, mu = THRESHOLDS[:layers], MUS[:layers]
    net = da.ADMMNet(
        dictionaries,
        iterations=6,
        threshold=b,
        mu=mu,
        rho=0.8,
        relaxation=alpha,
        shrinkage=shrinkage,
    )
    signal = torch.randn(2, *shape, dtype=torch.float64)
    measurement, W, seen = masked(shape, hide)
    states = []
    net.stages[0].register_forward_hook(lambda module, inputs, state: states.append(state))
    with torch.no_grad():
        net(signal, measurement)

    matrices, s = reference.dense_layers(dictionaries, shape), signal[1].flatten().numpy()[seen]
    expected = reference.iterates(
        matrices, s, b=b, mu=mu, rho=0.8, alphas=[alpha] * 6, kind=shrinkage, W=W
    )
    for state, (z0, codes) in zip(states, expected, strict=True):
        for ours, theirs in zip([state.signal, *state.codes], [z0, *codes], strict=True):
            np.testing.assert_allclose(ours[1].flatten(), theirs, rtol=0, atol=1e-10)
    assert states[-1].codes[-1].any()


@pytest.mark.slow
@pytest.mark.parametrize("hide", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3])
@pytest.mark.parametrize("shrinkage", ["soft", "relu"])
@pytest.mark.parametrize("kind", ["dense", "conv"])
def test_solve_reaches_the_optimum_of_cvxpy(kind, shrinkage, layers, hide):
    dictionaries, shape = stack(kind, layers)
    b, mu = THRESHOLDS[:layers], MUS[:layers]
    net = da.ADMMNet(dictionaries, threshold=b, mu=mu, shrinkage=shrinkage)
    signal = torch.randn(1, *shape, dtype=torch.float64)
    measurement, W, seen = masked(shape, hide)

    result = net.solve(signal, measurement, tol=1e-8, max_iterations=5000)

    matrices, s = reference.dense_layers(dictionaries, shape), signal.flatten().numpy()[seen]
    best = reference.optimum(matrices, s, b=b, mu=mu, kind=shrinkage, W=W)
    assert result.converged.all()
    assert result.objective.item() == pytest.approx(best, rel=1e-6)


def test_a_schedule_per_atom_thresholds_and_no_scaling_follow_the_transcription():
    dictionaries, shape = stack("dense", 2)
    b, alphas = [torch.rand(9).double() / 10, 0.02], [0.7, 1.9, 1.2]
    signal = torch.randn(1, 6, dtype=torch.float64)
    net = da.ADMMNet(
        dictionaries, iterations=3, threshold=b, rho=0.5, relaxation=alphas, scaling=False
    )
    *_, (_, expected) = reference.iterates(
        reference.dense_layers(dictionaries, shape),
        signal[0].numpy(),
        b=[b[0].numpy(), b[1]],
        mu=[1, 1],
        rho=0.5,
        alphas=alphas,
        scaling=False,
    )
    for ours, theirs in zip(net.encode(signal), expected, strict=True):
        np.testing.assert_allclose(ours.detach()[0], theirs, atol=1e-10)


def test_a_changing_rho_keeps_the_fixed_point():
    net, signal = network("dense", iterations=600, untied=["rho"], rho=0.3, learn=[])
    for number, stage in enumerate(net.stages):
        stage.rho.raw.add_(0.2 * (number % 2))
    expected = net.solve(signal, tol=1e-10, max_iterations=5000).codes
    torch.testing.assert_close(net.encode(signal), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", [*EVERYTHING, "dual_gain"])
@pytest.mark.parametrize("untie", [False, True])
def test_only_what_is_named_is_learned_and_untied(name, untie):
    net, signal = network("dense", 2, iterations=3, learn=[name], untied=[name] * untie)
    per_iteration = {"dictionary": 6 * 9 + 9 * 7, "rho": 1, "relaxation": 1}.get(name, 2)
    learned = [p for p in net.parameters() if p.requires_grad]
    assert sum(p.numel() for p in learned) == per_iteration * (3 if untie else 1)
    net(signal).square().sum().backward()
    assert learned[0].grad.any()


def test_a_classical_network_does_not_freeze_a_shared_dictionary():
    dictionary = da.DenseDictionary(4, 6)
    learner, classical = da.ADMMNet([dictionary]), da.ADMMNet([dictionary], learn=[])
    assert learner.dictionaries[0].weight.requires_grad
    assert not any(p.requires_grad for p in classical.parameters())


def test_constraints_hold_wherever_the_optimiser_goes():
    net, _ = network(learn=EVERYTHING, threshold=0.0)
    stage = net.stages[0]
    for push in (-50.0, 100.0):
        with torch.no_grad():
            for parameter in net.parameters():
                parameter.add_(push)
        assert 0 < stage.relaxation() < 2
        assert min(stage.rho(), stage.mu().min()) > 0
        assert stage.z_updates[0].threshold() >= 0


def test_the_network_is_homogeneous_in_signal_and_threshold():
    dictionaries, shape = stack("conv", 2)
    signal = torch.randn(1, *shape, dtype=torch.float64)
    small, large = (da.ADMMNet(dictionaries, threshold=b, shrinkage="firm") for b in (0.02, 20.0))
    torch.testing.assert_close(large(1000 * signal), 1000 * small(signal))


def test_forward_is_the_decoded_code():
    net, signal = network("conv", 2, untied=["dictionary"])
    perturbed(net)
    torch.testing.assert_close(net(signal), net.decode(net.encode(signal)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learn": ["treshold"]}, "learn.*Did you mean 'threshold'"),
        ({"untied": ["alpha"]}, "untied"),
        ({"rho": 0}, "rho"),
        ({"rho": float("nan")}, "rho"),
        ({"relaxation": 2.0}, "relaxation"),
        ({"relaxation": 0.0}, "relaxation"),
        ({"relaxation": [1.0, 1.0]}, "relaxation must be one value or 4"),
        ({"mu": -1.0}, "mu"),
        ({"mu": [1.0, 1.0]}, "mu"),
        ({"threshold": -0.1}, "threshold"),
        ({"threshold": torch.ones(5)}, "threshold.*16 values"),
        ({"threshold": "0.1"}, "threshold"),
        ({"iterations": 0}, "iterations"),
        ({"shrinkage": "hard"}, "shrinkage"),
        ({"gradient": "implicit", "untied": ["rho"]}, "gradient"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        network(**arguments)


@pytest.mark.parametrize("method", ["forward", "encode", "solve"])
@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (torch.full((1, 1, 4, 6), torch.nan), "signal contains NaN"),
        (torch.zeros(1, 4, 6), r"signal must have shape \(batch, 1, height, width\)"),
        (torch.zeros(1, 1, 5, 6), "signal size.*stride"),
        (torch.zeros(1, 1, 4, 4), r"dictionaries\[2\] does not fit"),
        (torch.zeros(1, 1, 4, 6, dtype=torch.cfloat), "signal is complex"),
        (np.zeros((1, 1, 4, 6)), "signal must be a torch.Tensor"),
    ],
)
def test_a_bad_signal_is_named(method, signal, message):
    net, _ = network("conv", 3)
    with pytest.raises(ValueError, match=message):
        getattr(net, method)(signal)
