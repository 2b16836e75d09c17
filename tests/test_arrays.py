"""Wherever an array is taken, its layout in memory does not matter."""

import numpy as np
import pytest
import torch

import deepadmm as da
from deepadmm.estimators import Lasso
from deepadmm.imaging import Denoiser, Inpainter, JpegRestorer
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix
from tests.problems import image_network

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LAYOUTS = {
    "reversed": lambda array: np.flip(np.flip(array).copy()),
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "byte-swapped": lambda array: array.astype(array.dtype.newbyteorder()),
}


def coded(*sizes, **arguments):
    dictionaries = [da.DenseDictionary(*size) for size in sizes]
    return da.ADMMNet(dictionaries, iterations=2, **arguments)(torch.randn(2, 4))


def images():
    return torch.rand(2, 1, 8, 8)


USES = {
    "mask": ((8, 8), lambda a, laid: Mask(laid(a > 0.5))(images())),
    "mask of numbers": ((8, 8), lambda a, laid: Fourier(laid(a.round()))(images())),
    "kernel": ((3, 3), lambda a, laid: Blur(laid(a))(images())),
    "matrix": ((3, 64), lambda a, laid: Matrix(laid(a))(images())),
    "table": ((8, 8), lambda a, laid: Jpeg(laid(a)).quantise(images())),
    "atoms": ((3, 4), lambda a, laid: da.DenseDictionary.from_tensor(laid(a)).weight),
    "filters": ((3, 1, 4), lambda a, laid: da.ConvDictionary.from_tensor(laid(a)).weight),
    "threshold": ((5,), lambda a, laid: coded((4, 5), threshold=laid(a))),
    "thresholds": ((5,), lambda a, laid: coded((4, 5), (5, 3), threshold=[laid(a), 0.1])),
    "mu and relaxation": (
        (2,),
        lambda a, laid: coded((4, 5), (5, 3), mu=laid(a), relaxation=laid(a)),
    ),
    "sigma": ((2,), lambda a, laid: Denoiser(image_network())(images(), laid(a))),
    "known pixels": ((8, 8), lambda a, laid: Inpainter(image_network())(images(), laid(a > 0.5))),
    "steps": ((8, 8), lambda a, laid: JpegRestorer(image_network())(images(), laid(a * 50))),
    "lasso": (
        (9, 5),
        lambda a, laid: Lasso(0.01).fit(laid(a[:, 2:]), laid(a[:, 0]), laid(a[:, 1])).coef_,
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("name", USES)
def test_any_layout_gives_the_same(name, layout):
    shape, use = USES[name]
    array, results = np.random.default_rng(0).uniform(0.1, 0.9, shape), []
    for arrange in np.copy, LAYOUTS[layout]:
        torch.manual_seed(0)
        results.append(use(array, arrange))
    torch.testing.assert_close(*results)
