import math

import pytest
import torch
from torch.testing import assert_close

import deepadmm as da
from deepadmm.imaging import JpegRestorer
from deepadmm.imaging.models.jpeg import Dequantiser, JpegState
from deepadmm.io.images.jpeg import standard_table
from deepadmm.measurements import Jpeg
from deepadmm.penalties import Context
from tests.problems import image_network, perturbed

TABLE = torch.from_numpy(standard_table(20)).float()


def restorer():
    network = image_network(shrinkage=Context(4), untied=["threshold"])
    return perturbed(JpegRestorer(network, learned_update=True))


def test_each_coefficient_moves_by_the_weights_of_its_frequency_and_class():
    dequantiser, shape = perturbed(Dequantiser(2, torch.zeros(()))), (2, 3, 16, 8)
    integers, gap = torch.randint(-3, 4, shape).float(), torch.randn(shape)
    stored = JpegState(None, None, integers, torch.rand(shape) + 0.1, torch.randn(2, 3, 1, 1))
    moves, weights = dequantiser.move(0, gap, stored), dequantiser.weights[0].reshape(2, 3, 3, 8, 8)
    for at in torch.cartesian_prod(*map(torch.arange, shape))[::7].tolist():
        n, g, h = (float(each[*at]) for each in (integers, gap, stored.half_steps))
        base, slope = weights[:, min(abs(int(n)), 2), :, at[2] % 8, at[3] % 8]
        a, b, d = base + slope * stored.log_level[*at[:2]].item()
        assert_close(moves[*at], a * g + h * (b * math.tanh(g / h) + d * ((n > 0) - (n < 0))))


def test_the_result_would_compress_to_the_same_file():
    cell = Jpeg(TABLE / 255)
    stored = cell.quantise(torch.rand(2, 1, 24, 32))
    steps = (cell(restorer()(cell.adjoint(stored), TABLE)) - stored).abs() / cell.steps_like(stored)
    assert 0.4 < steps.max() <= 0.5001


def test_every_iteration_learns():
    model = restorer()
    model(torch.rand(1, 1, 16, 16), TABLE / 4).square().sum().backward()
    assert all(p.grad.any() for p in model.parameters() if p.requires_grad)


@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 3, 13, 9)])
def test_planes_have_their_own_tables_and_any_size(shape):
    model, images = restorer(), torch.rand(shape)
    tables = TABLE * (0.2 + torch.rand(*shape[:2], 1, 1))
    assert_close(model(images, tables)[-1:, -1:], model(images[-1:, -1:], tables[-1, -1]))


def test_it_is_saved(tmp_path):
    model, images = restorer(), torch.rand(1, 1, 16, 16)
    da.save(model, tmp_path / "model")
    assert torch.equal(da.load(tmp_path / "model")(images, TABLE), model(images, TABLE))
