"""Our models inside the real DeepInverse's algorithms and its Trainer."""

import io
import subprocess
import sys

import pytest
import torch
from skimage import data

import deepadmm as da
from deepadmm.imaging import Denoiser, Inpainter
from deepadmm.measurements import Physics
from tests.problems import image_network

dinv = pytest.importorskip("deepinv")


def photograph(size):
    return torch.from_numpy(data.camera()[100:, 200:][:size, :size] / 255).float()[None, None]


def psnr(guess, truth):
    return -10 * float((guess - truth).square().mean().log10())


@pytest.mark.parametrize(
    "sigma", [0.1, torch.tensor(0.1), [0.1, 0.2], torch.tensor([0.1, 0.2]).view(2, 1, 1, 1)]
)
def test_the_denoiser_takes_each_form_of_sigma(sigma):
    ours, images = Denoiser(image_network()), torch.rand(2, 3, 16, 16)
    theirs, levels = da.as_deepinv(ours), torch.as_tensor(sigma).flatten().expand(2)
    assert isinstance(theirs, dinv.models.Denoiser)
    expected = [
        ours(image[None], float(level)) for image, level in zip(images, levels, strict=True)
    ]
    torch.testing.assert_close(theirs(images, sigma), torch.cat(expected))
    assert theirs(images.double(), sigma).dtype == torch.float64


def test_the_pretrained_denoiser_deblurs_in_dpir():
    truth, kernel = photograph(48), torch.ones(1, 1, 5, 5) / 25
    physics = dinv.physics.BlurFFT(
        (1, 48, 48), kernel, noise_model=dinv.physics.GaussianNoise(0.01)
    )
    blurred = physics(truth)
    with torch.no_grad():
        sharp = dinv.optim.DPIR(0.01, denoiser=da.as_deepinv(da.load("denoise")))(blurred, physics)
    assert psnr(sharp, truth) > psnr(blurred, truth) + 4


@pytest.mark.parametrize(
    "term", [{}, {"weight": 3.0}, {"weight": 2.0, "loss": "l1"}, {"radius": 1}]
)
def test_the_reconstructor_is_the_network_under_that_data_term(term):
    net, physics = image_network(), dinv.physics.Tomography(6, 8, normalize=True)
    y, model = physics(photograph(8)), da.as_deepinv(net, **term)
    assert isinstance(model, dinv.models.Reconstructor)
    torch.testing.assert_close(model(y, physics), net(y, Physics(physics, **term)))


def test_the_reconstructor_solves_and_takes_a_tensor_list():
    parts = dinv.physics.Tomography(6, 8, normalize=True), dinv.physics.Inpainting((1, 8, 8), 0.5)
    net, physics = image_network(threshold=0.05), dinv.physics.stack(*parts)
    y, measurement = physics(photograph(8)), Physics(physics, weight=3.0)
    expected = net.solve(measurement.observed(y), measurement, tol=1e-3).signal
    found = da.as_deepinv(net, weight=3.0, solve=True, tol=1e-3)(y, physics)
    torch.testing.assert_close(found, expected)
    with pytest.warns(da.ConvergenceWarning):
        da.as_deepinv(net, weight=3.0, solve=True, max_iterations=1)(y, physics)


def test_their_trainer_trains_the_network_and_the_result_is_saved(tmp_path):
    crops = photograph(32).unfold(2, 8, 8).unfold(3, 8, 8).reshape(-1, 1, 8, 8)
    physics = dinv.physics.Tomography(6, 8, normalize=True)
    model = da.as_deepinv(image_network(iterations=2), weight=3.0)
    before = psnr(model(physics(crops), physics).detach(), crops)
    dinv.Trainer(
        model,
        physics,
        torch.optim.Adam(model.parameters(), lr=0.1),
        torch.utils.data.DataLoader(dinv.datasets.TensorDataset(x=crops), batch_size=8),
        epochs=5,
        online_measurements=True,
        device="cpu",
        save_path=str(tmp_path),
        verbose=False,
    ).train()
    restored = model(physics(crops), physics).detach()
    assert psnr(restored, crops) > before + 2

    torch.save(model, file := io.BytesIO())
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    torch.testing.assert_close(again(physics(crops), physics), restored)


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (Inpainter, {}, "a Denoiser or an ADMMNet, got a Inpainter"),
        (Denoiser, {"weight": 1.0}, "no data term"),
        (lambda net: net, {"weight": -1.0}, "weight"),
        (lambda net: net, {"tol": 1e-3}, "tol can only go with solve=True"),
    ],
)
def test_a_bad_argument_is_named(make, arguments, message):
    with pytest.raises(ValueError, match=message):
        da.as_deepinv(make(image_network()), **arguments)


def test_deepinverse_loads_only_when_it_is_asked_for():
    code = (
        "import sys, deepadmm as da\n"
        "da.as_deepinv, da.measurements.Physics\n"
        "assert 'deepinv' not in sys.modules\n"
        "sys.modules['deepinv'] = None\n"
        "da.as_deepinv(da.ADMMNet([da.DenseDictionary(2, 3)]))"
    )
    finished = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: as_deepinv needs DeepInverse" in finished.stderr
