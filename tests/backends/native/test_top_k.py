from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import deepadmm as da

pytestmark = pytest.mark.usefixtures("build")


def problem(features, atoms, rows=61, **options):
    torch.manual_seed(0)
    matrix = torch.randn(features, atoms) * (0.2 + torch.rand(atoms))
    net = da.TopKNet([da.DenseDictionary.from_tensor(matrix)], **options)
    return net, torch.randn(rows, features)


def codes(net, rows, backend):
    with da.backends.use(backend):
        return net.encode(rows)[0]


@pytest.mark.parametrize(
    ("features", "atoms", "options"),
    [
        (1, 1, {"nonzeros": 1}),
        (7, 5, {"nonzeros": 5, "nonnegative": False}),
        (33, 130, {"nonzeros": 4, "iterations": 5}),
        (64, 17, {"nonzeros": 15, "threshold": 0.4}),
        (50, 90, {"nonzeros": 16, "threshold": torch.linspace(0, 3, 90), "nonnegative": False}),
        (200, 2100, {"nonzeros": 47}),  # several blocks of atoms
        (100, 300, {"nonzeros": 40, "iterations": 1}),
    ],
    ids=str,
)
@pytest.mark.parametrize("gradients", [False, True])
def test_the_kernel_gives_the_modules_codes(features, atoms, options, gradients, calls):
    net, rows = problem(features, atoms, **options)
    with torch.set_grad_enabled(gradients):
        found, expected = codes(net, rows, "native"), codes(net, rows, "modules")
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-3)
    assert calls.count("run_top_k") == (net.iterations > gradients)


def test_scores_closer_than_the_rounding_are_still_ordered():
    net = da.TopKNet([da.DenseDictionary.from_tensor(torch.eye(300))], nonzeros=3, iterations=1)
    rows = 1 + 2e-6 * torch.stack([torch.randperm(300) for _ in range(9)])
    assert torch.equal(codes(net.freeze(), rows, "native") > 0, rows > 1 + 2e-6 * 296.5)


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_the_codes_scale_with_each_row(scale):
    net, rows = problem(30, 80, nonzeros=6)
    scales = torch.where(torch.arange(61) % 2 == 0, scale, 1.0)[:, None]
    net = net.freeze()
    assert torch.equal(codes(net, rows * scales, "native") / scales, codes(net, rows, "native"))


def test_threads_and_batches_change_nothing():
    net, rows = problem(30, 80, rows=200, nonzeros=6)
    net, before = net.freeze(), torch.get_num_threads()
    expected = codes(net, rows, "native")
    try:
        torch.set_num_threads(3)
        assert torch.equal(codes(net, rows, "native"), expected)
    finally:
        torch.set_num_threads(before)
    with ThreadPoolExecutor(3) as pool:
        parts = pool.map(lambda part: codes(net, part, "native"), rows.split(7))
    assert torch.equal(torch.cat([*parts]), expected)


def test_the_rounded_products_under_autocast_fit_as_well():
    net, rows = problem(96, 700, rows=300, nonzeros=12, centre=False, learn=[])
    with da.backends.use("native"), torch.autocast("cpu"):
        fit = net(rows)
    assert (rows - fit).norm() == pytest.approx(float((rows - net(rows)).norm()), rel=0.01)


def test_what_the_kernel_cannot_run_is_named():
    net, rows = problem(9, 20, nonzeros=3)
    with da.backends.use("native"):
        with pytest.raises(ValueError, match="no weights"):
            net(rows, weights=torch.ones(20))
        with pytest.raises(ValueError, match="float32"):
            net.double()(rows)


def test_a_frozen_network_looks_up_the_same_gram_entries():
    net, rows = problem(260, 333, nonzeros=21, threshold=0.5)
    frozen = net.freeze()
    found = codes(frozen, rows, "native")
    torch.testing.assert_close(found, codes(net, rows, "modules"), atol=1e-5, rtol=1e-3)
    assert "gram" in frozen.model._task(rows, None).kept
