"""The objective ``recorrupt``, against the supervised loss and the moments of the noise."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from deepadmm.measurements import Mask
from deepadmm.training import Recorrupt

COUNT = 4000
# Each is the gain, the offset and the read noise.
PHOTONS = {"counts": (1.0, 0.0, 0.0), "camera": (0.4, 3.0, 0.6)}


class Smoother(nn.Module):
    """A nonlinear stand-in for a network, whose ``strength`` changes its error."""

    def __init__(self, strength):
        super().__init__()
        self.strength = strength

    def forward(self, values):
        mean = (values.roll(1, -1) + values + values.roll(-1, -1)) / 3
        return values + self.strength * 2 * ((mean - values) / 2).tanh()


class Plain(Recorrupt):
    def restore(self, model, batch, measurement):
        self.seen = batch
        return model(batch["observed"])


def noisy_batch(kind, random):
    truth = np.broadcast_to(7 + 3 * np.sin(np.arange(32) / 3), (COUNT, 1, 32))
    if kind in PHOTONS:
        gain, offset, read_noise = PHOTONS[kind]
        noisy = gain * random.poisson((truth - offset) / gain) + offset
        noisy = noisy + read_noise * random.normal(size=truth.shape)
        noise = {"gain": gain, "offset": offset, "read_noise": read_noise, "sigma": 0.0}
    else:
        noisy, noise = truth + 1.5 * random.normal(size=truth.shape), {"sigma": 1.5}
    if kind == "complex":
        noisy = truth + ((noisy - truth) + 1.5j * random.normal(size=truth.shape)) / 2**0.5
    batch = {key: torch.full((COUNT,), value) for key, value in noise.items()}
    observed = torch.tensor(noisy).to(torch.cfloat if kind == "complex" else torch.float32)
    return batch | {"observed": observed, "clean": 0 * observed}, torch.tensor(truth).float()


@pytest.mark.parametrize("training", [True, False], ids=["training", "validation"])
@pytest.mark.parametrize("kind", ["gaussian", "complex", *PHOTONS])
def test_the_expected_loss_is_the_supervised_one(kind, training):
    random, objective = np.random.default_rng(0), Plain(alpha=0.8).train(training)
    batch, truth = noisy_batch(kind, random)
    batch |= objective.prepare(batch, None, random, training)
    errors = []
    for strength in (0.0, 0.5, 1.0):
        model = Smoother(strength)
        if kind == "complex":
            model = lambda v, real=model: torch.complex(real(v.real), real(v.imag))  # noqa: E731
        losses = objective(model, batch, None)[0]
        supervised = (model(objective.seen["observed"]) - truth).abs().square().mean((1, 2))
        spread = (losses - supervised).std() / COUNT**0.5
        assert abs(losses.mean() - supervised.mean()) < 4 * spread < 0.08 * supervised.mean()
        errors.append(float(supervised.mean()))
    assert errors[0] > 1.3 * errors[1] > 1.3 * errors[2]


def test_split_counts_are_two_independent_poisson_variables():
    random, objective = np.random.default_rng(0), Plain(alpha=0.5)  # The model gets 80%.
    counts = torch.tensor(random.poisson(3.0, (2, 1, 50_000))).float()
    batch = {key: torch.full((2,), value) for key, value in (("gain", 2.0), ("offset", 10.0))}
    batch |= {"read_noise": torch.zeros(2), "observed": 2 * counts + 10}
    _, given, target = objective(
        nn.Identity(), batch | objective.prepare(batch, None, random, True), None
    )
    first, second = (share * (each - 10) / 2 for share, each in ((0.8, given), (0.2, target)))
    torch.testing.assert_close(first + second, counts, atol=1e-4, rtol=0)
    torch.testing.assert_close(first, first.round(), atol=1e-4, rtol=0)
    edges = np.arange(6) - 0.5
    joint = np.histogram2d(first.flatten(), second.flatten(), (edges, edges))[0] / counts.numel()
    expected = np.outer(*(stats.poisson(mean).pmf(range(5)) for mean in (2.4, 0.6)))
    np.testing.assert_allclose(joint, expected, atol=0.004)
    assert objective.seen["gain"].tolist() == [2.5, 2.5]


@pytest.mark.parametrize("kind", ["gaussian", "camera"])
def test_the_model_is_told_the_noise_of_its_input(kind):
    random, objective = np.random.default_rng(0), Plain(alpha=1.3)
    batch, truth = noisy_batch(kind, random)
    objective(nn.Identity(), batch | objective.prepare(batch, None, random, True), None)
    seen = objective.seen
    assert float(seen["sigma"].mean() / (seen["observed"] - truth).std()) == pytest.approx(
        1, abs=0.02
    )
    if kind == "camera":
        line = seen["gain"][0] * (truth[0] - seen["offset"][0]) + seen["read_noise"][0] ** 2
        torch.testing.assert_close(seen["observed"].var(0), line, rtol=0.12, atol=0)


def test_a_gain_of_zero_leaves_gaussian_noise():
    random, objective = np.random.default_rng(0), Recorrupt()
    batch = noisy_batch("gaussian", random)[0]
    batch |= {"gain": torch.zeros(COUNT), "offset": torch.zeros(COUNT)}
    noise = objective.prepare(batch | {"read_noise": batch["sigma"]}, None, random, True)
    assert stats.kstest(noise["added_noise"].flatten() / 1.5, "norm").statistic < 0.01


def test_the_margin_is_left_out_of_the_training_loss():
    random, objective = np.random.default_rng(0), Plain()
    objective.crop_margin = 2
    batch = {"observed": torch.rand(1, 1, 8, 8), "sigma": torch.tensor([0.1])}
    batch |= objective.prepare(batch, None, random, True)
    border = torch.nn.functional.pad(torch.zeros(4, 4), [2] * 4, value=9.0)
    assert objective(nn.Identity(), batch, None)[0] == objective(border.add, batch, None)[0]


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="alpha"):
        Recorrupt(alpha=0)
    with pytest.raises(ValueError, match="only denoises, but the data has a Mask"):
        Recorrupt().prepare({}, Mask(torch.ones(3)), np.random.default_rng(0), True)
