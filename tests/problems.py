"""Small networks that several test files use."""

import torch

import deepadmm as da
from deepadmm.measurements import Blur, Fourier, Jpeg, Mask, Matrix

THRESHOLDS, MUS = [0.05, 0.01, 0.002], [1.3, 0.7, 0.4]
EVERYTHING = ["dictionary", "threshold", "rho", "relaxation", "mu"]
MEASUREMENTS = {
    "none": lambda: None,
    "mask": lambda: Mask(torch.rand(8, 8) > 0.3),
    "matrix": lambda: Matrix(torch.randn(20, 64) / 8, signal_shape=(1, 8, 8)),
    "blur": lambda: Blur(torch.ones(3, 3) / 9, weight=5.0),
    "fourier": lambda: Fourier(torch.rand(8, 8) > 0.3),
    "jpeg": lambda: Jpeg(torch.ones(8, 8)),
}


def uneven(dictionary):
    with torch.no_grad():
        dictionary.weight.mul_(0.5 + torch.rand_like(dictionary.weight))
    return dictionary.double()


def stack(kind, layers):
    """Float64 dictionaries whose atoms have unequal norms, and the shape of one signal."""
    if kind == "dense":
        sizes = [(6, 9), (9, 7), (7, 8)]
        return [uneven(da.DenseDictionary(*size)) for size in sizes[:layers]], (6,)
    dictionaries = [
        da.ConvDictionary(1, 16, (3, 4), stride=2),
        da.ConvDictionary(16, 3, (2, 2)),
        da.DenseDictionary(3 * 2 * 3, 5),
    ]
    return [uneven(dictionary) for dictionary in dictionaries[:layers]], (1, 4, 6)


def network(kind="conv", layers=1, batch=2, **arguments):
    """A float64 network and a batch for it."""
    dictionaries, shape = stack(kind, layers)
    defaults = {"threshold": THRESHOLDS[:layers], "mu": MUS[:layers], "iterations": 4}
    net = da.ADMMNet(dictionaries, **{**defaults, **arguments})
    return net, torch.randn(batch, *shape, dtype=torch.float64)


def perturbed(model):
    """Give every iteration values of its own, as training would."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(0.1 * torch.randn_like(parameter))
    return model


def gradients(net, signal, measurement=None):
    """The output, then the gradients of a fixed loss for the input and what is learned."""
    signal = signal.clone().requires_grad_()
    output = net(signal, measurement)
    inputs = [signal, *(p for p in net.parameters() if p.requires_grad)]
    return [output, *torch.autograd.grad(output.sin().sum(), inputs, materialize_grads=True)]


def image_network(**arguments):
    dictionary = da.ConvDictionary(1, 16, (4, 4), stride=2)
    return da.ADMMNet([dictionary], **{"iterations": 3, "threshold": 0.5, **arguments})


def measured_problem(name, layers):
    dictionaries = [da.ConvDictionary(1, 16, (4, 4), stride=2), da.DenseDictionary(256, 8)]
    net = da.ADMMNet(dictionaries[:layers], iterations=3, learn=EVERYTHING, untied=["rho"])
    measurement, signal = MEASUREMENTS[name](), torch.randn(2, 1, 8, 8)
    return net, signal if measurement is None else measurement(signal), measurement
