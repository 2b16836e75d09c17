"""The host never waits for the device in a training step, or in fixed iterations."""

import pytest
import torch
from torch.optim.optimizer import register_optimizer_step_post_hook

import deepadmm as da
from deepadmm.cli import main
from deepadmm.measurements import Blur, Downsample, Fourier, Mask, blur
from deepadmm.training.step import BatchLoss
from tests.cuda.shipped import CONFIGS, small
from tests.cuda.simulated import DEVICE, NAME
from tests.cuda.simulated_training import count_steps, trainer_flags

pytestmark = pytest.mark.usefixtures("no_figures")
MOST_OPERATORS = {"denoise-v2": 1350, "mri": 7600}
KINDS = "blur", "mask", "downsample"


@pytest.fixture
def simulated(device):
    if device.type != NAME:
        pytest.skip("make test-simulated runs this")


@pytest.mark.parametrize("name", [*CONFIGS, "fastmri"])
def test_a_training_step_never_waits(name, simulated, tmp_path):
    """The first step is logged, and SOAP renews its bases in the second."""
    steps = count_steps(tmp_path / "run", *small(name, tmp_path, iterations=2), steps=4)
    assert steps[0].waits
    assert [dict(step.waits) for step in steps[1:]] == [{}] * 3


@pytest.mark.parametrize("name", MOST_OPERATORS)
def test_a_training_step_keeps_to_its_operators(name, simulated, tmp_path):
    step = count_steps(tmp_path / "run", *small(name, tmp_path), steps=2)[-1]
    renewal = 200  # Most steps are without it.
    assert step.operators.total() <= MOST_OPERATORS[name] + renewal, step.files
    assert not step.waits


def test_no_kind_of_batch_waits_when_the_optimiser_first_meets_it(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr("deepadmm.data.degradations.assorted._KINDS", dict.fromkeys(KINDS, 1 / 3))
    monkeypatch.setattr("deepadmm.data.degradations.assorted._VALID", 0.5)
    steps_done, valid_at, border = [], [], blur._Border
    monkeypatch.setattr(blur, "_Border", lambda *a: valid_at.append(len(steps_done)) or border(*a))
    with register_optimizer_step_post_hook(lambda *_: steps_done.append(None)):
        steps = count_steps(tmp_path / "run", *small("reconstruct", tmp_path, 2), steps=14)
    assert set(valid_at) & set(range(1, 14))
    files = {file for step in steps[1:] for file in step.files}
    assert {f"measurements/{each}.py" for each in KINDS} <= files
    assert not any(step.waits for step in steps[1:]), [step.waits for step in steps]


def test_only_logging_steps_wait_beside_a_progress_bar(simulator, tmp_path):
    counts = []

    def count(*_):
        counts.append(simulator.waits.total())

    schedule = "--trainer.max_steps=9", "--trainer.log_every_n_steps=4"
    words = *small("denoise-quick", tmp_path, 2), *schedule, "--trainer.enable_progress_bar=true"
    with register_optimizer_step_post_hook(count):
        assert main(["train", f"--output={tmp_path}/run", *words, *trainer_flags()]) == 0
    assert [step + 1 for step in range(1, 9) if counts[step] > counts[step - 1]] == [4, 8]


def _cases():
    grey, sigma = torch.rand(1, 1, 32, 32, device=DEVICE), torch.full((1,), 0.1, device=DEVICE)
    kernel, mask = torch.full((19, 19), 1 / 361, device=DEVICE), grey > 0.5
    coils = torch.randn(3, 32, 32, dtype=torch.cfloat, device=DEVICE)
    return {
        "denoise": (grey.expand(-1, 3, -1, -1), sigma),
        "denoise-v1": (grey, 0.1),
        "camera": (grey, sigma),
        "jpeg": (grey, grey[0, 0, :8, :8] + 10),
        "reconstruct circular": (grey, Blur(kernel), sigma),
        "reconstruct valid": (grey, Blur(kernel, "valid"), sigma),
        "reconstruct mask": (grey, Mask(mask), sigma),
        "reconstruct scale": (grey, Downsample(2), sigma),
        "mri": (Fourier(mask)(grey),),
        "mri coils": (Fourier(mask, coils)(grey), mask, coils),
    }


@pytest.mark.parametrize(
    "case",
    [
        *("denoise", "denoise-v1", "camera", "jpeg", "mri", "mri coils"),
        *(f"reconstruct {kind}" for kind in ("circular", "valid", "mask", "scale")),
    ],
)
@torch.no_grad()
def test_a_pretrained_model_never_waits(case, simulator):
    model, arguments = da.load(case.split()[0]).to(DEVICE), _cases()[case]
    simulator.reset()
    model(*arguments)
    assert simulator.operators.total() > 100
    assert not simulator.waits


@pytest.mark.parametrize(("when", "message"), [(3, "at step 3."), (6, "at step 6.")])
def test_a_divergence_is_found_late_and_named_by_its_step(
    when, message, simulator, tmp_path, monkeypatch, capsys
):
    calls, minimised = iter(range(1, 99)), BatchLoss.minimised

    def spoiled(self, loss):
        return minimised(self, loss * torch.nan if next(calls) == when else loss)

    monkeypatch.setattr(BatchLoss, "minimised", spoiled)
    schedule = "--trainer.max_steps=7", "--trainer.val_check_interval=5"
    words = *small("denoise-v2", tmp_path, 2), *schedule, *trainer_flags()
    assert main(["train", f"--output={tmp_path}/run", *words]) == 1
    assert message in capsys.readouterr().err
    assert all(weight.isfinite().all() for weight in da.load(tmp_path / "run").parameters())
