"""A user's module comes back from its file as the same model, or is refused."""

import functools

import pytest
import torch
from torch import nn

import deepadmm as da


def module_with(constructor, **methods):
    """A z-update that multiplies its target by whatever ``gain`` finds."""

    def __init__(self, factor=0.5):
        nn.Module.__init__(self)
        constructor(self, factor)

    members = {"__init__": __init__, "forward": lambda self, v, step: self.gain() * v, **methods}
    return da.register(type("Scaling", (nn.Module,), members))


def stores(name, convert=lambda factor: factor, read=lambda value: value, **methods):
    return module_with(
        lambda self, factor: setattr(self, name, convert(factor)),
        gain=lambda self: read(getattr(self, name)),
        **methods,
    )


def retune(self, factor):
    self.factor = factor


def count_a_call(self, target, step):
    self.calls += 1
    self.seen.append(target.shape)
    return self.factor * target


SAVED = {
    "its own name": lambda: stores("factor"),
    "a private name": lambda: stores("_factor"),
    "a setter": lambda: stores("factor", retune=retune),
    "config": lambda: stores("other", config=lambda self: {"factor": self.other}),
    "a config that lacks it": lambda: stores("factor", config=lambda self: {}),
    "a parameter": lambda: stores("other", lambda factor: nn.Parameter(torch.tensor(factor))),
    "a counter beside it": lambda: module_with(
        lambda self, factor: vars(self).update(factor=factor, calls=0, seen=[]),
        forward=count_a_call,
    ),
}
REFUSED = {
    "another name": lambda: stores("other"),
    "changed": lambda: stores("factor", lambda factor: factor / 2),
    "a plain tensor": lambda: stores("other", torch.tensor),
    "a closure": lambda: stores("other", lambda factor: lambda: factor, lambda f: f()),
    "a partial": lambda: stores("other", lambda x: functools.partial(abs, x), lambda f: f()),
    "a submodule": lambda: stores("other", nn.LeakyReLU, lambda relu: relu.negative_slope),
    "a buffer that is not saved": lambda: module_with(
        lambda self, factor: self.register_buffer("other", torch.tensor(factor), persistent=False),
        gain=lambda self: self.other,
    ),
}


def assert_comes_back(module, path):
    net, signal = da.ADMMNet([da.DenseDictionary(4, 6)], shrinkage=module), torch.randn(2, 4)
    expected = net(signal)
    da.save(net, path)
    assert torch.equal(da.load(path)(signal), expected)


@pytest.mark.parametrize("kind", SAVED)
def test_an_argument_that_can_be_found_is_saved(kind, tmp_path):
    assert_comes_back(SAVED[kind]()(0.8), tmp_path / "model.safetensors")


@pytest.mark.slow
@pytest.mark.parametrize("kind", REFUSED)
def test_one_that_cannot_is_refused_unless_it_is_the_default(kind, tmp_path):
    with pytest.raises(ValueError, match=r"another value of (other|factor).*config\(\)"):
        assert_comes_back(REFUSED[kind]()(0.8), tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())
    assert_comes_back(REFUSED[kind]()(), tmp_path / "model.safetensors")


def test_a_random_tensor_outside_the_state_dict_is_refused(tmp_path):
    kind = stores("other", lambda _: torch.rand(6), config=lambda self: {"factor": 0.5})
    with pytest.raises(ValueError, match="parameters or buffers"):
        assert_comes_back(kind(), tmp_path / "model.safetensors")
