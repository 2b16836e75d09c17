"""A frozen network against the layer modules of the network that it was made from."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import deepadmm as da
from deepadmm.backends.native.library import current_kernel
from deepadmm.backends.native.ridge import NativeRidge
from deepadmm.measurements import Blur, Fourier, Mask, Matrix
from tests.spying import Spy

PARTS = ["dictionary", "threshold", "rho", "relaxation", "mu", "dual_gain"]


def perturbed(net):
    with torch.no_grad():
        for parameter in net.parameters():
            parameter.add_(0.05 * torch.randn_like(parameter))
    return net.double()


def dense(size=12, atoms=37, **options):
    return perturbed(da.ADMMNet([da.DenseDictionary(size, atoms)], threshold=0.2, **options))


def filters(*deeper, **options):
    layers = [da.ConvDictionary(1, 8, (4, 4), stride=2), *deeper]
    return perturbed(da.ADMMNet(layers, threshold=0.2, iterations=4, **options))


def baseline(kind):
    return perturbed(kind([da.DenseDictionary(12, 37)], iterations=3))


# Each gives a network, the shape of its input, and its measurement.
CASES = {
    "dense": lambda: (dense(), (12,), None),
    "dense, all untied": lambda: (dense(learn=PARTS, untied=PARTS), (12,), None),
    "dense, untied steps": lambda: (dense(learn=PARTS, untied=PARTS[1:]), (12,), None),
    "dense, non-negative": lambda: (dense(shrinkage="relu", scaling=False), (3, 4), None),
    "dense, tall": lambda: (dense(40, 7, untied=["dictionary"]), (40,), None),
    "dense, forward start": lambda: (dense(start="forward"), (12,), None),
    "dense, smooth": lambda: (dense(smooth=2.0), (12,), None),
    "dense, top k": lambda: (dense(shrinkage=da.penalties.TopK(3)), (12,), None),
    "matrix": lambda: (dense(), (5,), Matrix(torch.randn(5, 12).double())),
    "filters": lambda: (filters(), (1, 8, 12), None),
    "context": lambda: (filters(shrinkage=da.penalties.Context(4)), (1, 8, 12), None),
    "two layers": lambda: (filters(da.DenseDictionary(8 * 24, 9)), (1, 8, 12), None),
    "a mask for each": lambda: (filters(), (1, 8, 12), Mask(torch.rand(3, 1, 8, 12) > 0.3)),
    "blur": lambda: (filters(smooth=3.0), (1, 8, 12), Blur(torch.rand(3, 3), weight=5.0)),
    "fourier": lambda: (filters(), (1, 8, 12), Fourier(torch.rand(8, 12) > 0.5)),
    "counts": lambda: (dense(), (12,), Mask(torch.rand(12) > 0.3, loss="poisson", weight=2.0)),
    "fista": lambda: (baseline(da.baselines.FISTA), (12,), None),
    "alista": lambda: (baseline(da.baselines.ALISTA), (12,), None),
}


@pytest.mark.parametrize("case", CASES)
def test_it_gives_the_networks_results_and_factorises_nothing(case):
    net, shape, measurement = CASES[case]()
    coder, signal = net.freeze(shape, measurement), torch.randn(3, *shape, dtype=torch.double)
    signal = signal + 1j * signal.flip(0) if isinstance(measurement, Fourier) else signal
    signal = signal.abs() if case == "counts" else signal
    with da.backends.use("modules"):
        wanted = net(signal, measurement), net.encode(signal, measurement)
    assert wanted[1][0].any()
    if case == "context" and current_kernel():  # only a forced backend needs PyTorch's factors
        with da.backends.use("modules"):
            coder(signal)
    with Spy() as spy:
        found = coder(signal.requires_grad_()), coder.encode(signal)
        with da.backends.use("modules"):
            torch.testing.assert_close(coder(signal), wanted[0])
    torch.testing.assert_close(found, wanted)
    assert not found[0].requires_grad
    assert not {name for name, _ in spy.calls if name.startswith("linalg") and "norm" not in name}
    torch.testing.assert_close(coder.decode(found[1]), net.decode(wanted[1]))


@pytest.mark.skipif(not current_kernel(), reason="PyTorch factorises if there is no kernel")
def test_a_context_is_factorised_only_by_the_kernel(monkeypatch):
    net, shape, _ = CASES["context"]()
    with Spy() as spy:
        coder = net.freeze(shape)
        monkeypatch.delattr(NativeRidge, "__init__")  # a call cannot make another one
        coder(torch.randn(1, *shape))
    assert not {name for name, _ in spy.calls if name.startswith("linalg") and "norm" not in name}


@pytest.mark.parametrize("batch", [1, 5000])
def test_float32_at_the_usual_size(batch):
    net, signal = dense(64, 256, iterations=16).float(), torch.randn(batch, 64)
    coder = net.freeze((64,))
    with torch.no_grad(), da.backends.use("modules"):
        wanted = net.encode(signal)
    torch.testing.assert_close(coder.encode(signal), wanted, rtol=0, atol=2e-5)
    assert da.backends.which(coder, signal) == ("native" if current_kernel() else "fused")


@pytest.mark.parametrize("case", ["dense", "blur"])
def test_later_training_does_not_reach_it(case):
    net, shape, measurement = CASES[case]()
    coder, signal = net.freeze(shape, measurement), torch.randn(2, *shape, dtype=torch.double)
    before = net(signal, measurement)
    before.square().sum().backward()
    torch.optim.SGD(net.parameters(), lr=0.1).step()
    if measurement is not None:
        measurement.kernel.mul_(2)
    assert not torch.allclose(net(signal, measurement), before)
    torch.testing.assert_close(coder(signal), before)
    assert net.training
    assert not coder.train().training
    assert not any(each.requires_grad for each in coder.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dense", "filters", "context", "two layers"])
@pytest.mark.parametrize("is_shaped", [True, False])
def test_several_threads_may_call_it_at_once(case, is_shaped):
    net, shape, _ = CASES[case]()
    coder = net.freeze(shape if is_shaped else None)
    signals = [torch.randn(1 + index % 3, *shape, dtype=torch.double) for index in range(24)]
    with ThreadPoolExecutor(6) as pool:
        torch.testing.assert_close(list(pool.map(coder, signals)), list(map(net, signals)))


def test_without_a_shape_it_takes_many_shapes_and_any_measurement():
    net = filters()
    coder = net.freeze()
    for side in (4, 6, 8, 10, 12, 4):
        signal, mask = torch.randn(1, 1, side, 8).double(), Mask(torch.rand(side, 8) > 0.5)
        weights = torch.rand(side // 2, 4)
        torch.testing.assert_close(
            coder(signal, mask, weights=weights), net(signal, mask, weights=weights)
        )


def test_it_can_be_copied_cast_and_reloaded():
    net, other, signal = dense(), dense(), torch.randn(2, 12, dtype=torch.double)
    coder = net.freeze((12,))
    for copied in (copy.deepcopy(coder), pickle.loads(pickle.dumps(coder))):
        torch.testing.assert_close(copied(signal), net(signal))
    torch.testing.assert_close(copied.float()(signal), net(signal).float())
    torch.testing.assert_close(coder(signal.float()), net(signal.float()))
    coder.load_state_dict(other.freeze((12,)).state_dict())
    torch.testing.assert_close(coder(signal), other(signal))


def test_hooks_overrides_and_transforms_are_kept():
    class Doubled(da.ADMMNet):
        def forward(self, signal, measurement=None):
            return 2 * super().forward(signal, measurement)

    hooked, normalised, signal = dense(), dense(), torch.randn(2, 12, dtype=torch.double)
    hooked.stages[0].z_updates[0].register_forward_hook(lambda module, inputs, code: code / 2)
    with pytest.warns(FutureWarning):
        torch.nn.utils.weight_norm(normalised.dictionaries[0])
    for net in (hooked, normalised, Doubled([da.DenseDictionary(12, 20)]).double()):
        torch.testing.assert_close(net.freeze((12,))(signal), net(signal))
    plain = dense()
    torch.testing.assert_close(
        torch.vmap(plain.freeze((12,)))(signal[:, None])[:, 0], plain(signal)
    )


def test_a_subclass_keeps_its_keywords_and_may_hold_tensors_with_a_graph():
    class Recording(da.ADMMNet):
        def forward(self, signal, *, gain=1.0):
            self.history = [gain * super().forward(signal)]
            return self.history[0]

    net, signal = Recording([da.DenseDictionary(12, 20)]), torch.randn(2, 12)
    wanted = net(signal, gain=2.0)
    torch.testing.assert_close(net.freeze((12,))(signal, gain=2.0), wanted)


def test_a_copy_of_its_network_can_be_trained():
    net, signal = dense(), torch.randn(2, 12, dtype=torch.double)
    copied = copy.deepcopy(net.freeze((12,)).model).requires_grad_()
    copied(signal)
    copied.load_state_dict((other := dense()).state_dict())
    torch.testing.assert_close(copied(signal), other(signal))


def test_under_autocast_it_has_the_networks_dtype_for_any_batch():
    net = dense().float()
    coder = net.freeze((12,))
    with torch.autocast("cpu"), torch.no_grad():
        assert coder(torch.ones(1, 12)).dtype == net(torch.ones(1, 12)).dtype


ONE_CALL = {
    "as frozen": lambda net: net.freeze((12,)),
    "no shape": lambda net: net.freeze(),
    "cast afterwards": lambda net: net.float().freeze((12,)).double(),
    "another dtype": lambda net: net.float().freeze((12,)),
    "unpickled": lambda net: pickle.loads(pickle.dumps(net.freeze((12,)))),
}


@pytest.mark.skipif(not current_kernel(), reason="needs the native kernel")
@pytest.mark.parametrize("case", ONE_CALL)
def test_a_few_samples_run_in_one_call(case):
    net, signal = dense(), torch.randn(2, 12, dtype=torch.double)
    coder = ONE_CALL[case](net)
    assert da.backends.explain(coder, signal).endswith("The iterations run in one call.")
    torch.testing.assert_close(coder(signal).double(), net(signal).double(), rtol=0, atol=1e-5)


@pytest.mark.skipif(not current_kernel(), reason="needs the native kernel")
@pytest.mark.parametrize(
    ("options", "batch", "keywords", "reason"),
    [
        ({}, 10_000, {}, "suits at most"),
        ({}, 1, {"weights": torch.ones(37)}, "more than a signal"),
        ({}, 1, {"measurement": Mask(torch.ones(12))}, "more than a signal"),
        ({"smooth": 2.0}, 1, {}, "no smooth part"),
    ],
)
def test_explain_says_why_they_do_not(options, batch, keywords, reason):
    coder = dense(**options).freeze((12,))
    first, *_ = da.backends.explain(coder, torch.randn(batch, 12), **keywords).splitlines()
    assert first.startswith("The iterations do not run in one call")
    assert reason in first


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e30])
def test_extreme_scales_give_the_networks_codes(scale):
    net = da.ADMMNet([da.DenseDictionary(12, 37)], threshold=0.2 * scale)
    signal = scale * torch.randn(2, 12)
    with torch.no_grad():
        wanted = net.encode(signal)
    torch.testing.assert_close(net.freeze((12,)).encode(signal), wanted, rtol=0, atol=1e-4 * scale)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.freeze((12,))(torch.ones(2, 13)), r"\(batch, 12\), but got \(2, 13\)"),
        (lambda net: net.freeze((12,)).encode(torch.ones(2, 3, 4)), r"frozen for .*\(batch, 12\)"),
        (lambda net: net.freeze((12,))(torch.ones(12)), "Add a batch axis"),
        (lambda net: net.freeze((12,))(torch.ones(1, 12).double() / 0), "signal"),
        (lambda net: net.freeze((12,))(torch.ones(1, 12).numpy()), "must be a torch.Tensor"),
        (lambda net: net.freeze((2, 12)), r"samples of shape \(2, 12\).*without the batch"),
        (lambda net: net.freeze(torch.ones(2, 12)), "such as signal.shape.*got a tensor"),
        (lambda net: net.freeze()(torch.ones(1, 13)), r"must have shape \(batch, 12\)"),
        (lambda net: net.freeze((12,))(torch.ones(0, 12)), "must be a batch of samples"),
        (lambda net: da.save(net.freeze(), "unwritten"), "save the original"),
        (lambda net: net.freeze((0,)), "sizes of one sample"),
        (lambda net: net.freeze((12,), torch.ones(12)), "must be a Measurement"),
        (
            lambda net: net.freeze(12, Mask(torch.ones(12)))(
                torch.ones(1, 12), Mask(torch.ones(12))
            ),
            "frozen with a measurement",
        ),
    ],
)
def test_a_mistake_gets_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call(dense())
