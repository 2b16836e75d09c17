import numpy as np
import pytest
import torch

from deepadmm.data import photographs
from deepadmm.data.sources import Synthetic, SyntheticConfig
from deepadmm.training.datamodule import Signals


def test_the_extended_photographs_validate_on_six_that_nothing_else_uses():
    names = photographs.SOURCES["photographs-extended"]
    assert not set(names) & {*photographs.TRAINING, *photographs.TEST}
    usual, extended = (Signals(name, crop=8) for name in photographs.SOURCES)
    assert usual.source.training == extended.source.training
    assert [len(data.validation_batches()) for data in (usual, extended)] == [1, 6]


def test_planted_atoms_each_mix_three_of_the_parts():
    config = SyntheticConfig(signal_size=20, atoms=12, parts=5)
    matrix = Synthetic.planted(config, None).dictionary.to_tensor()
    assert torch.linalg.matrix_rank(matrix) == 5
    torch.testing.assert_close(matrix.norm(dim=0), torch.ones(12))
    # Up to its sign, a mixture of all three parts is one of four.
    config = SyntheticConfig(signal_size=20, atoms=60, parts=3)
    matrix = Synthetic.planted(config, None).dictionary.to_tensor().numpy()
    assert np.unique(abs(matrix), axis=1).shape[1] == 4
    with pytest.raises(ValueError, match="parts must be 3 or more"):
        Synthetic.planted(SyntheticConfig(parts=2), None)
