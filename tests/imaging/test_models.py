import numpy as np
import pytest
import scipy.ndimage
import torch
from skimage import data

from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer, estimate_sigma, local_mean, tiled
from deepadmm.imaging.colour import from_opponent, to_opponent
from deepadmm.imaging.padding import reflect
from deepadmm.io.images.jpeg import standard_table
from deepadmm.measurements import Jpeg
from tests.problems import image_network

TABLE = torch.from_numpy(standard_table(20)).float()


def test_reflection_equals_numpys_even_beyond_the_image():
    images = torch.rand(1, 1, 3, 5)
    expected = np.pad(images.numpy(), [(0, 0), (0, 0), (7, 10), (7, 8)], mode="symmetric")
    np.testing.assert_array_equal(reflect(images, 7, 4), expected)


def test_the_local_mean_averages_the_pixels_inside_the_window():
    image = np.random.default_rng(0).random((40, 9))
    sums, counts = (scipy.ndimage.uniform_filter(x, 25, mode="constant") for x in (image, image**0))
    np.testing.assert_allclose(local_mean(torch.from_numpy(image)[None, None])[0, 0], sums / counts)


def test_opponent_colours_are_orthonormal():
    matrix = to_opponent(torch.eye(3)[..., None, None]).flatten(1)
    torch.testing.assert_close(matrix @ matrix.T, torch.eye(3))
    images = torch.rand(2, 3, 4, 4)
    torch.testing.assert_close(from_opponent(to_opponent(images)), images)


@pytest.mark.parametrize("sigma", [5, 25, 50])
@pytest.mark.parametrize("photograph", [data.astronaut, data.moon])
def test_the_noise_level_is_estimated(photograph, sigma):
    clean = torch.from_numpy(np.atleast_3d(photograph())[:256, :256] / 255).movedim(-1, 0)[None]
    noisy = clean + sigma / 255 * torch.randn_like(clean)
    assert 255 * estimate_sigma(noisy).item() == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 5, 3), (1, 2, 33, 18)])
def test_any_size_keeps_its_shape(shape):
    images = torch.rand(shape)
    assert Denoiser(image_network())(images, 0.1).shape == shape
    assert JpegRestorer(image_network())(images, TABLE).shape == shape
    assert Inpainter(image_network())(images, images > 0.3).shape == shape


def test_one_edge_does_not_wrap_around_to_the_other():
    model, images = Denoiser(image_network()), torch.rand(1, 1, 64, 64)
    changed = images.clone()
    changed[..., -4:] += 1
    torch.testing.assert_close(
        *(model(x, 0.1)[..., :8] for x in (images, changed)), atol=1e-4, rtol=0
    )


def test_each_image_takes_its_own_sigma():
    model, images = Denoiser(image_network()), torch.rand(2, 3, 16, 16)
    together = model(images, torch.tensor([0.02, 0.2]))
    torch.testing.assert_close(
        together, torch.cat([model(images[:1], 0.02), model(images[1:], 0.2)])
    )


def test_a_restored_jpeg_would_compress_to_the_same_file():
    cell = Jpeg(TABLE / 255)
    stored = cell.quantise(torch.rand(2, 1, 24, 32))
    restored = JpegRestorer(image_network())(cell.adjoint(stored), TABLE)
    steps = (cell(restored) - stored).abs() / (TABLE / 255).tile(3, 4)
    assert 0.4 < steps.max() <= 0.5001


def test_inpainting_keeps_the_known_pixels_and_ignores_the_others():
    model, images = Inpainter(image_network()), torch.rand(1, 1, 20, 20)
    known = torch.rand(20, 20) < 0.5
    restored = model(torch.where(known, images, torch.nan), known)
    assert torch.equal(restored, model(images, known))
    assert torch.equal(restored[..., known], images[..., known])


def test_tiles_cover_the_image_once_and_keep_their_companions_aligned():
    images, other = torch.rand(2, 1, 3, 101, 75)
    blur = torch.nn.Conv2d(3, 3, 9, padding=4)
    whole = blur(images * other).detach()
    torch.testing.assert_close(
        tiled(lambda a, b: blur(a * b), images, other, tile=32, overlap=8), whole
    )


def test_workers_give_the_same_tiles_and_leave_the_threads_as_they_were():
    images, threads, seen = torch.rand(1, 2, 70, 50), torch.get_num_threads(), set()

    def centred(tile):
        seen.add((torch.get_num_threads(), torch.is_grad_enabled()))
        return tile - tile.mean()

    expected = tiled(lambda tile: tile - tile.mean(), images, tile=16)
    torch.testing.assert_close(tiled(centred, images, tile=16, workers=2), expected)
    assert seen == {(max(threads // 2, 1), False)}
    with pytest.raises(ZeroDivisionError):
        tiled(lambda _: 1 / 0, images, tile=16, workers=2)
    assert torch.get_num_threads() == threads


@pytest.mark.parametrize(
    ("images", "sigma", "message"),
    [
        (torch.rand(8, 8), 0.1, "images must be a floating tensor"),
        (torch.zeros(1, 1, 8, 8, dtype=torch.uint8), 0.1, "images must be a floating tensor"),
        (torch.full((1, 1, 8, 8), torch.nan), 0.1, "images contains NaN"),
        (torch.rand(1, 1, 8, 8), -1, "sigma"),
        (torch.rand(1, 1, 8, 8), 25, "pass 25 / 255"),
        (torch.rand(1, 1, 8, 8), torch.ones(3), "sigma"),
        (torch.rand(1, 1, 3, 3), None, "too small to estimate"),
    ],
)
def test_bad_input_is_named(images, sigma, message):
    with pytest.raises(ValueError, match=message):
        Denoiser(image_network())(images, sigma)
