"""Penalties, weights, data terms and a smooth part in the fixed iterations and their gradients."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm import measurements as M
from deepadmm import penalties as P
from deepadmm.measurements.arguments import for_samples
from tests import reference
from tests.problems import network
from tests.variants import BATCH, KINDS, MIXED, SHAPE, Program, Variant, gradient

mixed = pytest.mark.parametrize("variant", MIXED, ids=str)


def y_update(term, v, s, size, rho):
    c = size / rho
    if term == "ball":
        return s + (v - s) * min(1, size / np.linalg.norm(v - s))
    if term == "poisson":
        return (v - c + np.sqrt((v - c) ** 2 + 4 * c * s)) / 2
    return s + reference.shrink(v - s, c, "soft")


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("term", ["l1", "poisson", "ball"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "two"])
def test_the_iterates_are_those_of_dense_matrices(kind, term, gradients):
    variant = Variant(kind, smooth=2.0, measurement="matrix", term=term)
    net, (data, measurement), _ = variant.build(iterations=4, rho=0.7, relaxation=1.5)
    with torch.set_grad_enabled(gradients):
        found = net(data, measurement).detach().flatten(1).numpy()

    ((D, norms),) = reference.dense_layers(net.dictionaries, SHAPE)
    D, W, grad, (n, k) = D / norms, measurement.matrix.numpy(), gradient(), D.shape
    b = net.last_stage.z_updates[0].threshold().detach().numpy()
    b, mu, rho, alpha = np.repeat(b, k // len(b)) / norms, 1.3, 0.7, 1.5
    both = np.hstack([D, np.eye(n)])  # x and c are solved for together
    system = both.T @ both + np.block(
        [[rho * np.eye(k), np.zeros((k, n))], [np.zeros((n, k)), 2.0 * grad.T @ grad]]
    )
    sizes = measurement.data_radius if term == "ball" else measurement.weight
    for s, size, ours in zip(data.numpy(), sizes.numpy(), found, strict=True):
        z0, u0, z, u = W.T @ s, 0 * s, np.zeros(k), np.zeros(k)
        for _ in range(4):
            x = np.linalg.solve(system, both.T @ z0 + np.pad(rho * (z + u), (0, n)))
            h = alpha * x[:k] + (1 - alpha) * z
            h0 = alpha * y_update(term, W @ z0 + u0, s, size, rho) + (1 - alpha) * W @ z0
            z = reference.shrink(h - u, b / (rho * mu), "soft")
            right = mu * both @ x + rho * W.T @ (h0 - u0)
            z0 = np.linalg.solve(mu * np.eye(n) + rho * W.T @ W, right)
            u, u0 = u + z - h, u0 + W @ z0 - h0
        np.testing.assert_allclose(ours, z0, atol=1e-9)


@pytest.mark.slow
@mixed
def test_the_networks_own_steps_lead_to_the_optimum(variant):
    net, observed, keywords = variant.build(iterations=15, rho=0.5)
    result = net.solve(*observed, **keywords, tol=2e-5, balance=False)
    optimum = Program(variant, net, observed, **keywords).minimum()
    assert result.converged.all()
    assert float(result.objective.sum()) == pytest.approx(optimum, rel=5e-4)

    with pytest.warns(da.ConvergenceWarning):
        early = net.solve(*observed, **keywords, max_iterations=15, balance=False)
    torch.testing.assert_close(net.encode(*observed, **keywords), early.codes)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")
@mixed
def test_solve_resumes_and_steps_aside_for_a_hook(variant):
    net, observed, keywords = variant.build()
    first = net.solve(*observed, **keywords, tol=1e-6)
    again = net.solve(*observed, **keywords, state=first.state)
    assert again.converged.all()
    assert again.iterations <= 10

    calls = []
    net.stages[0].x_updates[0].register_forward_hook(lambda *_: calls.append(1))
    hooked = net.solve(*observed, **keywords)
    assert len(calls) == hooked.iterations
    torch.testing.assert_close(hooked.objective.sum(), first.objective.sum(), rtol=2e-3, atol=0)


def differentiated(variant, **arguments):
    """A function of the data, the weights, the data term's size and the parameters; and those."""
    learn = ["dictionary", "threshold", "rho", "mu", "smooth"]
    net, (data, measurement), keywords = variant.build(learn=learn, **arguments)
    data = data + 0.5 if variant.term == "poisson" else data  # a count may not dip below zero
    names, values = zip(*net.named_parameters(), strict=True)
    weights = keywords["weights"] or [None] * len(net.dictionaries)
    size = "data_radius" if variant.term == "ball" else "weight"
    amounts = data.real.new_ones(()) if measurement is None else getattr(measurement, size)

    def function(data, scale, amounts, *values):
        if measurement is not None:
            setattr(measurement, size, amounts)
        scaled = {"weights": [None if each is None else scale * each for each in weights]}
        named = dict(zip(names, values, strict=True))
        output = torch.func.functional_call(net, named, (data, measurement), scaled)
        return output.abs().sin().sum()

    inputs = data, data.real.new_ones(()), amounts, *values
    return function, [each.detach().clone().requires_grad_() for each in inputs]


@pytest.mark.slow
@mixed
def test_gradients_match_finite_differences(variant):
    function, inputs = differentiated(variant, iterations=3, start="forward")
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("variant", "mode", "iterations"),
    [
        *((variant, "checkpoint", 5) for variant in MIXED),
        *(
            (Variant("tall", "sparse group", True, 2.0, "identity", term), "implicit", 120)
            for term in ("l1", "poisson", "ball")
        ),
    ],
    ids=str,
)
def test_the_other_ways_of_differentiating_agree(variant, mode, iterations):
    gradients = []
    for gradient_mode in ("unrolled", mode):
        function, inputs = differentiated(
            variant, iterations=iterations, gradient=gradient_mode, rho=0.7
        )
        found = torch.autograd.grad(function(*inputs), inputs, materialize_grads=True)
        gradients.append(torch.cat([each.flatten() for each in found]))
    error = (gradients[1] - gradients[0]).norm() / gradients[0].norm()
    assert error < (1e-10 if mode == "checkpoint" else 2e-2)


@pytest.mark.slow
@pytest.mark.parametrize("variant", MIXED[:2], ids=str)
def test_it_compiles_as_one_graph(variant):
    net, observed, keywords = variant.build(iterations=1)
    torch.compiler.reset()
    compiled = torch.compile(net, dynamic=False, backend="eager", fullgraph=True)
    torch.testing.assert_close(compiled(*observed, **keywords), net(*observed, **keywords))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("variant", MIXED[:6], ids=str)
def test_half_precision_input_is_computed_in_float32(variant, dtype):
    net, (data, measurement), keywords = variant.build()
    weights = keywords["weights"] and [each.to(dtype) for each in keywords["weights"]]
    half, single = data.to(dtype), data.to(dtype).float()
    found = net.float()(half, measurement, weights=weights)
    assert found.dtype == torch.float32
    assert torch.equal(found, net(single, measurement, weights=weights))
    with torch.autocast("cpu", torch.bfloat16):
        rough = net(single, measurement, weights=weights)
    assert (rough - found).norm() < 0.05 * found.norm()


@pytest.mark.slow
@pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")
@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.parametrize("term", ["l1", "poisson", "ball"])
@pytest.mark.parametrize("name", ["mask", "valid"])
def test_solve_works_in_any_units(name, term, unit):
    net, (data, measurement), _ = Variant("strided", "group", False, 2.0, name, term).build()
    expected = net.solve(data, measurement)
    net.last_stage.z_updates[0].threshold.assign(unit * net.last_stage.z_updates[0].threshold())
    (measurement.data_radius if term == "ball" else measurement.weight).mul_(unit)
    result = net.float().solve(unit * data, measurement)
    assert (result.signal / unit - expected.signal).norm() < 2e-2 * expected.signal.norm()


@pytest.mark.parametrize("variant", [v for v in MIXED if "joint" not in v.penalty], ids=str)
def test_a_sample_does_not_depend_on_its_batch(variant):
    net, (data, measurement), keywords = variant.build()
    alone = data[1:], measurement and for_samples(measurement, data, slice(1, 2))
    weights = keywords["weights"] and [each[1:] for each in keywords["weights"]]
    torch.testing.assert_close(net(*alone, weights=weights), net(data, measurement, **keywords)[1:])


def test_the_output_holds_the_smooth_part_and_the_codes_ignore_brightness():
    net, (signal, _), _ = Variant("strided", smooth=5.0).build(iterations=400, rho=0.3)
    result, brighter = net.solve(signal, tol=1e-8), net.solve(signal + 100, tol=1e-8)
    torch.testing.assert_close(brighter.codes, result.codes, atol=1e-5, rtol=0)
    torch.testing.assert_close(brighter.smooth, result.smooth + 100, atol=1e-5, rtol=0)
    fit = net.decode(result.codes) + result.smooth
    torch.testing.assert_close(net(signal), fit, atol=1e-4, rtol=0)


def test_without_a_smooth_part_it_is_zero():
    net, signal = network()
    assert torch.equal(net.solve(signal).smooth, torch.zeros_like(signal))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("level", "smooth", "measurement"),
    [
        (0.7, 5.0, None),
        (0.7, 5.0, M.Mask(torch.eye(4, 6))),
        (0.1, None, M.Identity(radius=3.0)),
        (0.1, None, M.Blur(torch.ones(2, 2), radius=3.0)),
        (0.0, None, M.Blur(torch.ones(2, 2), weight=1.0, loss="poisson")),
        (4.0, 5.0, M.Identity(weight=1.0, loss="poisson")),
    ],
)
def test_a_signal_that_needs_no_code_converges(level, smooth, measurement, dtype):
    net, signal = network(smooth=smooth)
    result = net.to(dtype).solve(torch.full_like(signal, level), measurement)
    assert result.converged.all()
    assert result.codes[0].abs().max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [None, 2.0])
@pytest.mark.parametrize("penalty", ["soft", "relu", "group", "joint"])
def test_a_weight_of_zero_frees_its_codes(penalty, smooth):
    variant = Variant("strided", penalty, weighted=True, smooth=smooth)
    net, observed, keywords = variant.build()
    keywords["weights"][0][..., 0, 0] = 0
    result = net.solve(*observed, **keywords, tol=1e-7)
    assert result.converged.all()
    optimum = Program(variant, net, observed, **keywords).minimum()
    assert float(result.objective.sum()) == pytest.approx(optimum, rel=1e-6)


def test_each_layer_may_have_its_own_penalty_and_weights():
    net, signal = network("dense", 3, shrinkage=[P.Group(3), "relu", P.ElasticNet(0.5)])
    doubled = da.ADMMNet(**{**net.config(), "threshold": [0.05, 0.02, 0.002]})
    torch.testing.assert_close(net.encode(signal, weights=[None, 2, None]), doubled.encode(signal))
    result = net.solve(signal, weights=[None, 2, None], tol=1e-6)
    assert result.converged.all()
    torch.testing.assert_close(result.objective, doubled.solve(signal, tol=1e-6).objective)


def test_a_groups_thresholds_stay_equal_as_they_learn():
    net, signal = network(shrinkage=P.Group(4), threshold=[torch.full([16], 0.3)])
    optimiser = torch.optim.Adam(net.parameters(), 0.1)
    for _ in range(3):
        (net(signal) - signal).square().sum().backward()
        optimiser.step()
    thresholds = net.last_stage.z_updates[0].threshold().reshape(4, 4)
    assert torch.equal(thresholds, thresholds[:, :1].expand(4, 4))
    assert len(thresholds.unique()) == 4


def test_a_changed_penalty_is_called_and_gets_no_proof():
    class Doubled(P.ElasticNet):
        def forward(self, target, step, threshold):
            return super().forward(target, step, 2 * threshold)

    net, signal = network(shrinkage=Doubled(0.5))
    same = da.ADMMNet(**{**net.config(), "threshold": 0.1, "shrinkage": P.ElasticNet(0.5)})
    result = net.solve(signal, tol=1e-7)
    assert result.gap.isinf().all()
    torch.testing.assert_close(result.codes, same.solve(signal, tol=1e-7).codes, atol=1e-5, rtol=0)


def test_a_radius_that_no_signal_meets_is_named():
    net, _ = network("dense")
    seen = M.Matrix(torch.randn(20, 6), radius=0.1)
    with pytest.warns(da.ConvergenceWarning, match="cannot meet.*Raise the radius"):
        result = net.solve(torch.randn(BATCH, 20), seen, max_iterations=200)
    assert not result.converged.any()


ONES = torch.ones(BATCH, *SHAPE)


@pytest.mark.parametrize("method", ["forward", "solve"])
@pytest.mark.parametrize(
    ("arguments", "call", "message"),
    [
        ({}, {"weights": -torch.ones(1)}, "weights must be zero or positive"),
        ({}, {"weights": torch.tensor(torch.nan)}, "weights contains NaN"),
        ({}, {"weights": torch.ones(4, 6)}, r"do not broadcast to the code, \(2, 16, 2, 3\)"),
        ({}, {"weights": torch.tensor(1j)}, "weights must be real"),
        ({}, {"weights": "heavy"}, "weights must be"),
        ({"layers": 2}, {"weights": torch.ones(1)}, "a list of 2"),
        ({"shrinkage": P.Joint()}, {"weights": torch.rand(2, 1, 1, 1)}, "Joint.*must be equal"),
        ({"shrinkage": P.Group(2)}, {"weights": torch.rand(16, 1, 1)}, "Group.*must be equal"),
        ({"shrinkage": torch.nn.Identity()}, {"weights": ONES[0, 0, 0, 0]}, "of your own"),
        ({}, {"measurement": M.Identity(weight=[1, 2, 3])}, "weight has 3 values.*2 samples"),
        ({}, {"measurement": M.Identity(radius=[1, 2, 3])}, "radius has 3 values.*2 samples"),
        ({}, {"measurement": M.Identity(weight=1, loss="poisson")}, "negative one"),
    ],
)
def test_a_call_with_no_meaning_is_named(arguments, call, message, method):
    net, signal = network(**arguments)
    with pytest.raises(ValueError, match=message):
        getattr(net, method)(signal, **call)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: M.Identity(weight=-1.0), "weight must be a positive number"),
        (lambda: M.Identity(weight=torch.tensor([1.0, -1.0])), "weight must be a positive"),
        (lambda: M.Identity(weight=torch.ones(2, 3)), "one real value for each sample"),
        (lambda: M.Identity(radius=-1), "radius must be zero or a positive"),
        (lambda: M.Identity(weight=1, radius=1), "radius.*cannot go with a weight"),
        (lambda: M.Identity(loss="l1", radius=1), "radius.*cannot go with loss='l1'"),
        (lambda: M.Identity(loss="l1"), "needs a weight"),
        (lambda: M.Identity(weight=1, loss="poison"), "Did you mean 'poisson'"),
        (lambda: P.ElasticNet(-1), "l2 must be zero or a positive"),
        (lambda: P.Group(0), "size must be a positive integer"),
        (lambda: network(shrinkage=P.Group(3)), "does not divide the layer's 16 atoms"),
        (lambda: network(shrinkage=P.Group(2), threshold=[torch.rand(16)]), "one threshold"),
        (lambda: network(shrinkage=P.Group), "shrinkage must be one of"),
        (lambda: network(smooth=0), "smooth must be a positive number"),
        (lambda: network(learn=["smooth"]), "there is no smooth part"),
        (lambda: Variant(penalty="positive elastic", complex=True).build(), "no sign"),
    ],
)
def test_a_setting_with_no_meaning_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
