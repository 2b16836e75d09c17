"""The keys that the pretrained models' configs rely on."""

import pytest
import torch
from torch.testing import assert_close

from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import IMAGES, SIGNALS


def built(*words):
    with quiet_lightning():
        cli = TrainingCLI(words)
    return cli.model, cli.datamodule.batch(0)


def test_a_margin_is_left_out_of_training_and_not_of_validation():
    learner, batch = built(*IMAGES, "--model.margin=3", "--model.sigma_power=0")
    errors = (learner.model(batch["observed"], batch["sigma"], pad=False) - batch["clean"]).square()
    assert_close(learner.outcome(batch).loss, errors[..., 3:13, 3:13].mean((1, 2, 3)))
    assert learner.eval().outcome(batch).output.shape == batch["clean"].shape


@pytest.mark.parametrize(("words", "margin"), [(IMAGES, 8), (IMAGES, -1), (SIGNALS, 1)])
def test_a_margin_that_cannot_apply_is_named(words, margin):
    with pytest.raises(ValueError, match=r"model\.margin"):
        built(*words, f"--model.margin={margin}")


def test_a_floor_is_added_to_each_loss():
    (plain, batch), (floored, _) = (built(*IMAGES, f"--model.cost_floor={n}") for n in (0, 0.25))
    assert_close(floored.outcome(batch).loss, plain.outcome(batch).loss + 0.25)
    with pytest.raises(ValueError, match=r"model\.cost_floor"):
        built(*IMAGES, "--model.cost_floor=-1")


def test_a_jpegs_level_is_its_typical_step():
    jpeg = *IMAGES, "--data.degradation={sigma: 0, measurement: jpeg, quality: [5, 95]}"
    (plain, batch), (weighted, _) = (built(*jpeg, f"--model.sigma_power={n}") for n in (0, 1))
    steps = (batch["table"].double() / 255).flatten(1).prod(1) ** (1 / 64)
    assert_close(plain.outcome(batch).loss / weighted.outcome(batch).loss, steps.float())


def test_smooth_filters_have_unit_norm_and_are_smoother_and_greyer_than_random_ones():
    measures = {}
    for init in ("smooth", "random"):
        layers = f"--model.network.layers=[{{atoms: 32, kernel_size: [6, 6], init: {init}}}]"
        atoms = built(*IMAGES, layers, "--data.channels=3")[0].model.network.dictionaries[0].atoms()
        assert_close(atoms.flatten(1).norm(dim=1), torch.ones(32))
        measures[init] = torch.stack([atoms.diff(dim=axis).square().sum() for axis in (1, 2, 3)])
    assert (measures["smooth"] < 0.8 * measures["random"]).all()


def test_a_context_learns_at_its_own_rate():
    words = *IMAGES, "--model.network.shrinkage=Context(4)", "--model.learning_rate=0.02"
    for more, rate in (((), 0.01), (("--model.context_learning_rate=0.003",), 0.003)):
        learner, _ = built(*words, *more)
        learner.trainer = type("Trainer", (), {"max_steps": 10})()
        assert learner.configure_optimizers()[0][0].param_groups[2]["initial_lr"] == rate
