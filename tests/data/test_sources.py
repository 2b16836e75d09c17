import numpy as np
import pytest
import torch
from PIL import Image

from deepadmm.data.sources import SyntheticConfig, photographs
from deepadmm.training.datamodule import Signals


def test_the_extended_photographs_validate_on_six_that_nothing_else_uses():
    names = photographs.SOURCES["photographs-extended"]
    assert not set(names) & {*photographs.TRAINING, *photographs.TEST}
    usual, extended = (Signals(name, crop=8) for name in photographs.SOURCES)
    assert usual.source.training == extended.source.training
    assert [len(data.validation_batches()) for data in (usual, extended)] == [1, 6]


def test_planted_atoms_each_mix_three_of_the_parts():
    config = SyntheticConfig(signal_size=20, atoms=12, parts=5)
    matrix = config.matrices()[0]
    assert torch.linalg.matrix_rank(matrix) == 5
    torch.testing.assert_close(matrix.norm(dim=0), torch.ones(12))
    # Up to its sign, a mixture of all three parts is one of four.
    config = SyntheticConfig(signal_size=20, atoms=60, parts=3)
    matrix = config.matrices()[0].numpy()
    assert np.unique(abs(matrix), axis=1).shape[1] == 4
    with pytest.raises(ValueError, match="parts must be 3 or more"):
        SyntheticConfig(parts=2).matrices()


@pytest.fixture
def ramps(tmp_path):
    for name in "ab":
        Image.fromarray(np.tile(np.arange(200, dtype=np.uint8), (200, 1))).save(
            tmp_path / f"{name}.png"
        )
    return str(tmp_path)


@pytest.mark.parametrize(("zoom_out", "most"), [(1, 1), (3, 3), (1000, 10)])
def test_zooming_out_steepens_a_ramp_as_far_as_the_image_allows(zoom_out, most, ramps):
    crops = Signals(ramps, batch_size=300, crop=20, zoom_out=zoom_out).batch(0)["clean"]
    inner = 255 * crops[..., 4:-4, 4:-4].flatten(1)
    slopes = (inner.amax(1) - inner.amin(1)) / 11
    assert crops.shape == (300, 1, 20, 20)
    assert float(slopes.max()) == pytest.approx(most, rel=0.05)
    assert (slopes - 1).abs().lt(1e-3).float().mean() > 0.12


def test_validation_is_not_zoomed(ramps):
    plain, zoomed = (Signals(ramps, zoom_out=n).validation_batches()[0] for n in (1, 3))
    assert torch.equal(plain["clean"], zoomed["clean"])


def test_a_zoom_that_means_nothing_is_refused(ramps):
    with pytest.raises(ValueError, match="zoom_out must be 1 or more"):
        Signals(ramps, zoom_out=0.5)
    with pytest.raises(ValueError, match="zoom_out applies only to images"):
        Signals("synthetic", zoom_out=2)
    with pytest.raises(ValueError, match="zoom_out does not apply"):
        Signals(ramps, zoom_out=2).provide(["labels"], "the objective 'classify'")
