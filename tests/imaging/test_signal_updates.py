"""The learned z₀-updates of the JPEG, photograph and MRI models are modules."""

import pickle

import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.imaging import JpegRestorer, MriReconstructor, Reconstructor
from deepadmm.measurements import Blur, Downsample, Fourier, Mask
from tests.problems import perturbed

ITERATIONS = 4
CASES = "jpeg", "blur", "mask", "downsample", "mri", "coils"


def case(name, gradient="unrolled"):
    """Return the model, its update, and the arguments of a call."""
    torch.manual_seed(0)
    network = da.ADMMNet(
        [da.ConvDictionary(2 if name in ("mri", "coils") else 1, 8, (4, 4), stride=2)],
        shrinkage=da.penalties.Context(4),
        smooth=10.0,
        iterations=ITERATIONS,
        untied=["threshold"],
        gradient=gradient,
    )
    images, mask = torch.rand(2, 1, 16, 16).double(), torch.rand(16, 16) < 0.6
    if name == "jpeg":
        model = perturbed(JpegRestorer(network, learned_update=True).double())
        return model, model.dequantiser, (images, torch.full((8, 8), 20.0))
    if name in ("mri", "coils"):
        coils = 1 + torch.rand(3, 16, 16).cdouble() if name == "coils" else None
        model = perturbed(MriReconstructor(network).double())
        return model, model.signal_update, (Fourier(mask, coils)(images), mask, coils)
    blur = Blur(torch.ones(3, 3) / 9, "valid")
    measurement = {"blur": blur, "mask": Mask(mask), "downsample": Downsample(2)}[name]
    model = perturbed(Reconstructor(network).double())
    return model, model.signal_update, (measurement(images), measurement, 0.05)


@pytest.mark.parametrize("name", CASES)
def test_a_hook_on_the_update_sees_each_iteration(name):
    (model, update, arguments), seen = case(name), []
    expected = model(*arguments)
    update.register_forward_hook(lambda _, inputs, step: seen.append((inputs[0], step.signal)))
    assert_close(model(*arguments), expected)
    assert [iteration for iteration, _ in seen] == list(range(ITERATIONS))
    assert not torch.equal(seen[0][1], seen[1][1])


@pytest.mark.slow
@pytest.mark.parametrize("substitutes", [False, True], ids=["own", "functional_call"])
@pytest.mark.parametrize("name", CASES[:-1])  # with coils, the z₀-update records no gradient
def test_checkpointed_gradients_equal_unrolled_ones(name, substitutes):
    def gradients(gradient):
        model, update, (data, *others) = case(name, gradient)
        learned, calls = {k: p for k, p in model.named_parameters() if p.requires_grad}, []
        update.register_forward_pre_hook(lambda *_: calls.append(1))
        data.requires_grad_()
        if substitutes:
            learned = {key: (1.01 * p).detach().requires_grad_() for key, p in learned.items()}
            output = torch.func.functional_call(model, learned, (data, *others))
        else:
            output = model(data, *others)
        loss, inputs = output.abs().square().sum(), [data, *learned.values()]
        found = torch.autograd.grad(loss, inputs, allow_unused=True, materialize_grads=True)
        assert (len(calls) > ITERATIONS) == (gradient == "checkpoint")
        return found

    assert_close(gradients("checkpoint"), gradients("unrolled"))


@pytest.mark.parametrize("name", ["blur", "mri"])
def test_a_pickle_without_the_update_gets_one(name):
    model, _, arguments = case(name)
    expected = model(*arguments)
    del model.signal_update
    assert torch.equal(pickle.loads(pickle.dumps(model))(*arguments), expected)
