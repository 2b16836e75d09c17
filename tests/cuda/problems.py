"""Float32 problems on pieces of a photograph, with enough channels for tensor cores to be used."""

import torch
from skimage import data

from deepadmm import ADMMNet, ConvDictionary, DenseDictionary
from deepadmm import measurements as M
from deepadmm.penalties import Context, ElasticNet, Group, Joint, TopK
from tests.problems import EVERYTHING

SIDE = 32


def photographs(batch=4, channels=1, side=SIDE):
    """Crops of a photograph that no shipped model was trained on, in [0, 1]."""
    image = torch.from_numpy(data.chelsea() / 255).float().movedim(-1, 0)[:channels]
    corners = [(40 + 9 * n, 110 + 17 * n) for n in range(batch)]
    return torch.stack([image[:, top : top + side, left : left + side] for top, left in corners])


def _signals(*shape):
    """The noise keeps many codes active."""
    clean = photographs(4, shape[0]) if shape[1:] == (SIDE, SIDE) else torch.zeros(4, *shape)
    return clean + 0.4 * torch.randn_like(clean)


# Each of these takes another route through the ridge solves. They give the layers and a batch.
LAYERS = {
    "filters": lambda: ([ConvDictionary(1, 32, (8, 8))], _signals(1, SIDE, SIDE)),
    "strided": lambda: ([ConvDictionary(1, 32, (8, 8), stride=2)], _signals(1, SIDE, SIDE)),
    "colour": lambda: ([ConvDictionary(3, 48, (6, 6), stride=2)], _signals(3, SIDE, SIDE)),
    "few-long": lambda: ([ConvDictionary(1, 2, (15, 15))], _signals(1, SIDE, SIDE)),
    "wide": lambda: ([ConvDictionary(32, 24, (4, 4), stride=2)], _signals(32, 24, 24)),
    "small-grid": lambda: ([ConvDictionary(32, 24, (6, 6), stride=2)], _signals(32, 14, 14)),
    "1d": lambda: ([ConvDictionary(2, 16, (16,))], _signals(2, 500)),
    "3d": lambda: ([ConvDictionary(1, 16, (3, 4, 4))], _signals(1, 6, 12, 12)),
    "complex": lambda: (
        [ConvDictionary(1, 16, (4, 4), stride=2, complex=True)],
        torch.complex(_signals(1, SIDE, SIDE), _signals(1, SIDE, SIDE)),
    ),
    "dense": lambda: ([DenseDictionary(128, 256)], 0.4 * torch.randn(512, 128)),
    "tall": lambda: ([DenseDictionary(256, 64)], 0.4 * torch.randn(512, 256)),
    "three": lambda: (
        [
            ConvDictionary(1, 16, (4, 4), stride=2),
            ConvDictionary(16, 8, (4, 4), stride=2),
            DenseDictionary(8 * 8 * 8, 64),
        ],
        _signals(1, SIDE, SIDE),
    ),
}
PENALTIES = {
    "soft": lambda: "soft",
    "relu": lambda: "relu",
    "firm": lambda: "firm",
    "elastic": lambda: ElasticNet(0.4),
    "positive-elastic": lambda: ElasticNet(0.1, nonnegative=True),
    "group": lambda: Group(4),
    "sparse-group": lambda: Group(4, l1=0.03, l2=0.1, nonnegative=True),
    "joint": lambda: Joint(l1=0.03),
    "context": lambda: Context(16),
    "top-k": lambda: TopK(24),
}


def _kernel():
    kernel = 0.1 + torch.rand(5, 5) + 4 * torch.eye(5)
    return kernel / kernel.sum()


def _mask(share):
    return torch.rand(SIDE, SIDE) < share


MEASUREMENTS = {
    "identity": lambda **term: M.Identity(**term),
    "mask": lambda **term: M.Mask(_mask(0.6), **term),
    "matrix": lambda **term: M.Matrix(
        torch.randn(256, SIDE**2) / SIDE, signal_shape=(1, SIDE, SIDE), **term
    ),
    "blur": lambda **term: M.Blur(_kernel(), **term),
    "valid-blur": lambda **term: M.Blur(_kernel(), "valid", **term),
    "downsample": lambda **term: M.Downsample(2, _kernel(), **term),
    "fourier": lambda **term: M.Fourier(_mask(0.4), centred=True, **term),
    "coils": lambda **term: M.Fourier(
        _mask(0.3), coils=torch.randn(4, SIDE, SIDE, dtype=torch.cfloat) / 2, **term
    ),
    "jpeg": lambda: M.Jpeg(0.1 + 0.3 * torch.rand(8, 8)),
}
DATA_TERMS = {
    "exact": {},
    "l2": {"weight": 5.0},
    "l1": {"weight": 0.5, "loss": "l1"},
    "poisson": {"weight": 2.0, "loss": "poisson"},
    "ball": {"radius": 1.0},
}
# Every measurement under the ℓ2 term, and the other terms on closed-form and split updates.
MEASURED = [
    *((name, "l2") for name in MEASUREMENTS if name != "jpeg"),
    *((name, "exact") for name in ("mask", "matrix", "downsample", "fourier", "jpeg")),
    *(("mask", "l1"), ("valid-blur", "l1"), ("identity", "poisson"), ("blur", "poisson")),
    *(("fourier", "ball"), ("downsample", "ball")),
]


def problem(layers="strided", **arguments):
    """A network whose parameters are all away from their first values, and a batch for it."""
    dictionaries, signal = LAYERS[layers]()
    defaults = {"iterations": 5, "rho": 2.0, "relaxation": 1.2, "learn": EVERYTHING}
    defaults["threshold"] = [0.3] if len(dictionaries) == 1 else [0.05, 0.02, 0.01]
    net = ADMMNet(dictionaries, **{**defaults, **arguments})
    with torch.no_grad():
        for parameter in net.parameters():
            parameter.add_(0.02 * torch.randn_like(parameter))
    return net, signal


def measured(name, term, signal):
    """The data, and the measurement that gave it."""
    measurement = MEASUREMENTS[name](**DATA_TERMS[term])
    if term == "poisson":
        return torch.poisson(4 * measurement(signal.abs())) / 4, measurement
    return measurement.quantise(signal) if name == "jpeg" else measurement(signal), measurement
