"""The objective ``split``, against the supervised loss, and the partitions that it draws."""

import numpy as np
import pytest
import torch

from deepadmm.data.degradations.mri import radial_mask
from deepadmm.data.degradations.scans import LineMask
from deepadmm.measurements import Blur, Fourier, Mask
from deepadmm.training import Split
from deepadmm.training.objectives.partition import split_kspace


class Plain(Split):
    def restore(self, model, batch, measurement):
        self.seen = batch["observed"], measurement
        return model(batch["observed"], measurement)


def lines(count, side, random):
    """Return centred masks (count, 1, 1, side) whose density falls with the frequency."""
    frequency = abs(np.fft.fftshift(np.fft.fftfreq(side)))
    density = np.where(frequency < 0.05, 1, 0.6 - 0.6 * frequency)
    return torch.from_numpy(random.random((count, 1, 1, side)) < density)


def outcome(objective, model, truth, measurement, random, sigma=0.0):
    exact = measurement(truth)
    observed = measurement.observed(exact + sigma * torch.randn_like(exact))
    batch = {"observed": observed, "clean": torch.zeros_like(truth)}
    batch |= objective.prepare(batch, measurement, random, objective.training)
    return objective(model, batch, measurement)[0], batch


@pytest.mark.parametrize("kind", ["pixels", "one coil", "three coils"])
def test_the_expected_loss_is_the_error_on_all_the_entries_that_the_model_did_not_get(kind):
    random, count, shape, sigma = np.random.default_rng(0), 300, (1, 4, 256), 0.3
    torch.manual_seed(0)
    truth = torch.randn(shape, dtype=torch.float32 if kind == "pixels" else torch.cfloat)
    truth = (truth + truth.roll(1, -1)).expand(count, *shape)
    coils = torch.randn(3, *shape[1:], dtype=torch.cfloat) / 2 if kind == "three coils" else None
    measurement = Fourier(lines(count, 256, random), coils, centred=True)
    if kind == "pixels":
        measurement = Mask(torch.rand(count, *shape) < 0.6)

    def whole(image):
        if kind == "pixels":
            return image.numpy()
        images = np.fft.ifftshift(image if coils is None else coils * image, (2, 3))
        return np.fft.fftshift(np.fft.fft2(images, norm="ortho"), (2, 3))

    for share in (0.0, 0.8):

        def model(data, part, share=share):
            return (1 - share) * part.adjoint(data).roll(1, -1) + share * truth

        objective = Plain(0.3)
        losses, batch = outcome(objective, model, truth, measurement, random, sigma)
        errors = abs(whole(model(*objective.seen) - truth)) ** 2 + sigma**2
        expected = (errors * ~batch["kept"].numpy()).mean()
        assert losses.mean() == pytest.approx(expected, rel=0.08)


@pytest.mark.parametrize("kind", ["random", "equispaced"])
def test_the_weights_hold_just_outside_the_centre_where_the_error_is_largest(kind):
    random, masks = np.random.default_rng(0), LineMask(kind, 4, 0.08)
    errors = (abs(np.fft.fftfreq(256)) + 0.01) ** -2
    parts = [
        split_kspace(np.fft.ifftshift(masks.draw(256, random).numpy()), 0.3, random)
        for _ in range(1000)
    ]
    found, expected = np.sum([(each.weights, ~each.kept) for each in parts], 0) @ errors
    assert found == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize("training", [True, False])
def test_the_model_never_sees_the_entries_that_score_it(training):
    random, objective = np.random.default_rng(0), Plain(0.5).train(training)
    truth, coils = torch.randn(40, 1, 8, 64, dtype=torch.cfloat), torch.randn(2, 8, 64)
    measurement = Fourier(lines(40, 64, random), coils, centred=True, weight=3.0)
    _, batch = outcome(objective, lambda data, part: part.adjoint(data), truth, measurement, random)
    (given, part), held_out = objective.seen, batch["loss_weights"] > 0
    assert held_out.shape == (40, 1, 8, 64)
    assert not (given * held_out).any()
    assert torch.equal(part.mask ^ held_out, measurement.mask.expand_as(held_out))
    assert (part.weight, part.centred, part.coils is measurement.coils) == (3.0, True, True)
    assert (held_out == held_out[:, :, :1]).all()
    assert not held_out[..., 29:36].any()
    share = held_out[:, :, 0].sum() / (measurement.mask.sum() - 40 * 7)
    assert share == pytest.approx(0.5 if training else 0.2, abs=0.06)


@pytest.mark.parametrize("axis", [0, 1])
def test_lines_that_are_cut_short_by_a_partial_echo_stay_lines(axis):
    random = np.random.default_rng(0)
    echo = (np.fft.fftfreq(48) > -0.25)[:, None]
    mask = echo & np.fft.ifftshift(lines(1, 64, random)[0, 0].numpy())
    kept = split_kspace(mask.swapaxes(0, axis), 0.4, random).kept.swapaxes(0, axis)
    assert kept.sum() < mask.sum()
    assert (kept == echo & kept[:1]).all()


def test_only_a_symmetric_mask_loses_mirrored_pairs():
    random, mirror = np.random.default_rng(0), np.ix_(*[-np.arange(64)] * 2)
    kept = split_kspace(radial_mask((64, 64), 0.3, random).numpy(), 0.4, random).kept
    assert kept[0, 0]
    assert (kept == kept[mirror]).all()
    kept, weights = split_kspace(random.random((64, 64)) < 0.5, 0.4, random)
    assert kept[mirror][weights > 0].mean() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("measured", [[0], [5], [0, 1, -1], range(32)], ids=str)
def test_the_model_gets_something_of_any_mask(measured):
    mask = np.zeros((8, 32), bool)
    mask[:, measured] = True
    for seed in range(10):
        kept, weights = split_kspace(mask, 0.9, np.random.default_rng(seed))
        assert kept.any()
        assert np.isfinite(weights).all()
        assert ((weights > 0) ^ kept == mask).all()


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        Split(fraction=1)
    with pytest.raises(ValueError, match="but the data has a Blur"):
        Split().prepare({}, Blur(torch.ones(3, 3)), np.random.default_rng(0), True)
