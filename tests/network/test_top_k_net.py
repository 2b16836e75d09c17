import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.func import functional_call

import deepadmm as da
from deepadmm.network.each_iteration import after_each_iteration

FIXTURES = Path(__file__).parents[1] / "fixtures" / "top-k-1"


def network(features=20, atoms=50, seed=0, **options):
    torch.manual_seed(seed)
    matrix = torch.randn(features, atoms).double() * (0.2 + torch.rand(atoms).double())
    net = da.TopKNet([da.DenseDictionary.from_tensor(matrix)], **{"nonzeros": 8} | options)
    if net.mean is not None:
        net.mean.detach().normal_()
    return net, torch.randn(12, features).double()


def by_hand(net, row, weights=1.0):
    """The documented iterations, with the large ridge system and NumPy's least squares."""
    config, matrix = net.config(), net.dictionaries[0].to_tensor().detach().numpy()
    norms, k = np.linalg.norm(matrix, axis=0), config["nonzeros"]
    unit, (features, atoms) = matrix / norms, matrix.shape
    s = row.numpy() - (0 if net.mean is None else net.mean.detach().numpy())
    bound = np.broadcast_to(np.array(config["threshold"][0]) * weights, atoms)
    size = (lambda x: x) if config["nonnegative"] else np.abs
    ridge = np.linalg.solve(config["rho"] * np.eye(atoms) + unit.T @ unit, unit.T)
    most, z = max(k, min(k + k // 4, atoms, features * 3 // 4)), np.zeros(atoms)
    for step in range(net.iterations):
        count = min(most, max(most // 2, 24)) if step == 0 < net.iterations - 1 else most
        scores = size(z + ridge @ (s - unit @ z) / np.diag(ridge @ unit)) - bound
        support = [j for j in np.argsort(-scores)[:count] if scores[j] > 0]
        while True:
            z = np.zeros(atoms)
            z[support] = np.linalg.lstsq(unit[:, support], s)[0]
            kept = sorted((j for j in support if size(z[j]) > bound[j]), key=lambda j: -size(z[j]))
            if len(kept[:k]) == len(support):
                break
            support = kept[:k]
    return z / norms


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonnegative": False, "centre": False},
        {"threshold": 0.9, "iterations": 2, "rho": 0.3},
        {"threshold": torch.linspace(0, 2, 50), "nonnegative": False},
        {"atoms": 12, "nonzeros": 12},
        {"nonzeros": 1, "iterations": 1},
        {"features": 90, "atoms": 200, "nonzeros": 44},
        {"features": 90, "atoms": 200, "nonzeros": 44, "iterations": 1},
    ],
    ids=str,
)
@pytest.mark.parametrize("gradients", [False, True])
def test_the_codes_follow_the_equations(options, gradients):
    net, rows = network(**options)
    expected = torch.tensor(np.stack([by_hand(net, row) for row in rows]))
    with torch.set_grad_enabled(gradients):
        (dense,), sparse, fit = net.encode(rows), net.encode_sparse(rows), net(rows)
    assert sparse.values.shape == sparse.indices.shape == (12, net.nonzeros)
    torch.testing.assert_close(dense, expected)
    np.testing.assert_array_equal(sparse.to_scipy(dense.shape[1]).toarray(), dense.detach())
    mean = 0 if net.mean is None else net.mean
    for found in fit, net.decode((dense,)), net.decode(sparse):
        torch.testing.assert_close(found, mean + expected @ net.dictionaries[0].atoms())


def test_weights_multiply_the_threshold():
    net, rows = network(threshold=0.5)
    weights = 3 * torch.rand(12, 50).double()
    expected = [by_hand(net, *pair) for pair in zip(rows, weights.numpy(), strict=True)]
    for coder in net, net.freeze():
        np.testing.assert_allclose(coder.encode(rows, weights=weights)[0].detach(), expected)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_planted_codes_are_recovered(nonnegative):
    net, _ = network(64, 256, nonzeros=6, nonnegative=nonnegative, threshold=1e-3)
    places = torch.rand(40, 256).topk(5).indices
    signs = 1 if nonnegative else torch.randn(40, 5).sign()
    planted = da.SparseCodes((1 + torch.rand(40, 5)).double() * signs, places)
    with torch.no_grad():
        (found,) = net.with_iterations(6).encode(net.decode(planted))
    torch.testing.assert_close(found, planted.to_dense(256))


@pytest.mark.slow
def test_gradients_match_finite_differences():
    net, rows = network(6, 10, nonzeros=3)
    names = ["mean", "stages.0.x_updates.0.dictionary.weight"]
    inputs = [each.detach().requires_grad_() for each in (rows[:3], *map(net.get_parameter, names))]

    def fit(rows, *values):
        return functional_call(net, dict(zip(names, values, strict=True)), (rows,))

    assert torch.autograd.gradcheck(fit, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(fit, inputs, fast_mode=True)


def test_only_active_atoms_get_a_gradient_and_it_is_the_residual_times_the_code():
    net, rows = network(nonzeros=2)
    residual = rows - net(rows)
    (residual.square().sum() / 2).backward()
    (codes,), gradient = net.encode(rows), net.dictionaries[0].weight.grad
    torch.testing.assert_close(gradient, -residual.T @ codes)
    assert torch.equal(gradient.any(0), codes.any(0))


def test_learn_names_the_parameters():
    for learn in ["dictionary", "mean"], ["mean"], []:
        net, _ = network(learn=learn)
        assert sum(each.requires_grad for each in net.parameters()) == len(learn)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("nonnegative", [False, True])
def test_repeated_and_zero_atoms_still_fit(dtype, nonnegative):
    matrix = torch.eye(6, dtype=dtype)[:, [0, 0, 0, 1, 1, 2]].repeat(1, 2)
    matrix[:, -1] = 0
    net = da.TopKNet([da.DenseDictionary.from_tensor(matrix)], nonzeros=12, nonnegative=nonnegative)
    rows = torch.tensor([[3.0, 2, 1, 5, 0, 0], [0] * 6], dtype=dtype)
    expected = rows * (torch.arange(6) < 3)
    torch.testing.assert_close(net(rows), expected)
    torch.testing.assert_close(net.freeze()(rows), expected)


def test_very_similar_atoms_never_fit_worse_than_no_atom():
    torch.manual_seed(0)
    matrix = torch.randn(40, 1) + 0.01 * torch.randn(40, 300)
    net = da.TopKNet([da.DenseDictionary.from_tensor(matrix)], nonzeros=24).freeze()
    rows = matrix.mean(1) + torch.randn(500, 40)
    with da.backends.use("modules"):
        fits = [net(rows)]
    for fit in *fits, net(rows):
        assert ((rows - fit).norm(dim=1) <= rows.norm(dim=1)).all()


def test_calibrate_sets_the_mean_count():
    net, _ = network(nonzeros=10)
    rows = torch.randn(400, 20).double() * torch.rand(400, 1) + net.mean.detach()
    counts = net.calibrate(rows, density=4 / 50).encode(rows)[0].count_nonzero(1)
    assert counts.double().mean() == pytest.approx(4, rel=0.03)
    assert counts.min() < 2
    assert counts.max() > 7


def test_a_trajectory_is_the_networks_with_fewer_iterations():
    net, rows = network(90, 200, nonzeros=44)
    stopped = list(after_each_iteration(net, lambda: (net(rows), net.encode(rows))))
    for count, item in enumerate(net.trajectory(rows), start=1):
        short = net.with_iterations(count)
        torch.testing.assert_close((item.signal, item.codes), (short(rows), short.encode(rows)))
        torch.testing.assert_close((item.signal, item.codes), stopped[count - 1])
    assert count == 3


def test_a_sample_does_not_depend_on_its_batch(monkeypatch):
    net, rows = network()
    whole = net.freeze()(rows)
    monkeypatch.setattr("deepadmm.backends.modules._CPU_ENTRIES", 1)
    torch.testing.assert_close(net.freeze()(rows), whole)


def test_hooks_see_every_iteration():
    net, rows = network()
    net, seen = net.float(), []
    for module in net.stages[0].x_updates[0], net.stages[0].z_updates[0], net.stages[0].refit:
        with module.register_forward_hook(lambda *_: seen.append(1)), torch.no_grad():
            net(rows)
    assert len(seen) == 9


def test_diverged_atoms_give_nan():
    net, rows = network()
    net.float().dictionaries[0].weight.detach()[3, 4] = torch.nan
    assert net(rows).isnan().any()
    assert net.freeze()(rows).isnan().any()


def test_copies_and_files_give_the_same_codes(tmp_path):
    net, rows = network(threshold=torch.rand(50), nonnegative=False, rho=2, iterations=4)
    da.save(net, tmp_path / "net.safetensors")
    frozen = net.float().freeze((20,))
    copies = da.load(tmp_path / "net.safetensors").float(), copy.deepcopy(frozen), frozen
    for other in *copies, pickle.loads(pickle.dumps(frozen)):
        torch.testing.assert_close(other.encode(rows), net.encode(rows), atol=1e-4, rtol=1e-4)
    assert isinstance(copies[0], da.ADMMNet)
    assert "TopK(k=8, nonnegative=False)" in repr(copies[0])


def test_the_first_saved_model_still_gives_its_codes():
    example = load_file(FIXTURES / "example.safetensors")
    net = da.load(FIXTURES / "network.safetensors")
    torch.testing.assert_close(net.encode(example["rows"])[0], example["codes"])
    torch.testing.assert_close(net(example["rows"]), example["fit"])


def test_autocast_keeps_the_refit_exact():
    net, rows = network()
    with torch.autocast("cpu"):
        (codes,) = net.float().encode(rows)
    correlations = (rows.float() - net.decode((codes,))) @ net.dictionaries[0].weight
    assert codes.dtype == torch.float32
    assert correlations[codes != 0].abs().max() < 1e-4


@pytest.mark.slow
def test_it_exports_and_compiles_with_any_batch():
    net, rows = network()
    program = torch.export.export(net, (rows,), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}])
    torch.testing.assert_close(program.module()(rows[:5]), net(rows[:5]))
    torch.testing.assert_close(torch.compile(net, backend="aot_eager")(rows), net(rows))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net, rows: net.solve(rows), "TopK is not convex"),
        (lambda net, rows: net(rows, da.measurements.Mask(rows > 0)), "no measurement"),
        (lambda net, rows: net.encode(rows, da.measurements.Mask(rows > 0)), "no measurement"),
        (lambda net, rows: net.encode_sparse(rows[:, 1:]), r"shape \(batch, 20\)"),
        (lambda net, rows: net(rows / 0), "NaN or infinite"),
        (lambda net, rows: network(nonzeros=51), "only 50 atoms"),
        (lambda net, rows: network(learn=["threshold"]), "one of dictionary, mean"),
        (lambda net, rows: da.TopKNet([da.ConvDictionary(1, 4, (3,))]), "one real DenseDictionary"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(*network())
