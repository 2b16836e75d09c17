"""A config can train a user's own image model and penalty."""

import pytest
import torch

import deepadmm as da
from deepadmm.imaging.models import ImageModel
from tests.runs import IMAGES, SIGNALS, resume, train

pytestmark = pytest.mark.usefixtures("no_figures")


@da.register
class Centred(ImageModel):
    def __init__(self, network: da.ADMMNet, offset: float = 0.5):
        super().__init__(network)
        self.offset = offset

    def forward(self, images, sigma):
        scale = sigma.reshape(-1, 1, 1, 1)
        detail = self.network(self.padded((images - self.offset) / scale))
        return self.offset + scale * self.cropped(detail, images)


@da.register
class Garrote(da.penalties.Penalty):
    def prox(self, v, threshold):
        return v * (1 - threshold.square() / v.square().clamp_min(1e-12)).clamp_min(0)


CENTRED = f"--model.image_model={{class_path: {__name__}.Centred, init_args: {{offset: 0.4}}}}"
DENOISER = "--model.image_model={class_path: deepadmm.imaging.Denoiser}"
GARROTE = f"--model.network.shrinkage={{class_path: {__name__}.Garrote}}"


@pytest.mark.slow
def test_your_image_model_and_penalty_train_and_resume(tmp_path):
    assert train(tmp_path, *IMAGES, CENTRED, GARROTE, "--trainer.max_steps=2") == 0
    assert resume(tmp_path, "--trainer.max_steps=4") == 0
    model = da.load(tmp_path)
    assert (type(model), model.offset) == (Centred, 0.4)
    assert isinstance(model.network.last_stage.z_updates[0].shrinkage, Garrote)
    assert model.restore(torch.rand(1, 1, 9, 9), sigma=0.1).shape == (1, 1, 9, 9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([*SIGNALS, CENTRED], "needs an objective that restores images"),
        ([*IMAGES, CENTRED, "--data.degradation.measurement=blur"], "given a Blur"),
        ([*IMAGES, "--model.image_model={class_path: deepadmm.imaging.Inpainter}"], "takes a Mask"),
        ([*IMAGES, DENOISER, "--data.degradation.measurement=blur"], "given a Blur"),
        ([*IMAGES, "--model.image_model={class_path: torch.nn.Identity}"], "ImageModel"),
        (["--config=dictionary-learning", GARROTE], "method value"),
    ],
)
def test_a_part_that_does_not_fit_is_named(words, message, tmp_path, capsys):
    assert train(tmp_path / "run", *words) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
