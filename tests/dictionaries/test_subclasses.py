"""D is what calling the dictionary does, whatever closed form its class inherited."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import deepadmm as da

KINDS = {
    "dense": (da.DenseDictionary, (6, 9), (2, 6)),
    "dense on images": (da.DenseDictionary, (6, 9), (2, 1, 2, 3)),
    "filters": (da.ConvDictionary, (3, 2, 2, 3), (2, 2, 4, 4)),
}


class Doubling(nn.Module):
    def forward(self, weight):
        return 2 * weight


def doubled(kind, atoms, how):
    class Forward(kind):
        def forward(self, code):
            return 2 * super().forward(code)

    class Both(Forward):
        def adjoint(self, signal):
            return 2 * super().adjoint(signal)

    class Stored(kind):
        def to_tensor(self):
            return 2 * super().to_tensor()

    own = {"forward": Forward, "both": Both, "to_tensor": Stored}.get(how, kind).from_tensor(atoms)
    if how == "hook":
        own.register_forward_hook(lambda _, inputs, output: 2 * output)
    elif how == "pre-hook":
        own.register_forward_pre_hook(lambda _, inputs: 2 * inputs[0])
    elif how == "assignment":
        own.forward = lambda code: 2 * kind.forward(own, code)
    elif how == "parametrization":
        parametrize.register_parametrization(own, "weight", Doubling())
    return own


@pytest.mark.slow
@pytest.mark.parametrize(
    "how", ["forward", "both", "hook", "pre-hook", "assignment", "to_tensor", "parametrization"]
)
@pytest.mark.parametrize("name", KINDS)
def test_the_changed_map_is_the_one_that_is_solved(name, how):
    kind, atom_shape, shape = KINDS[name]
    atoms, signal = torch.randn(atom_shape).double(), torch.randn(shape).double()
    own, same = doubled(kind, atoms, how), kind.from_tensor(2 * atoms)
    assert own.closed_form_holds() == (how in ("to_tensor", "parametrization"))
    nets = [da.ADMMNet([d], threshold=1.0, iterations=3, rho=4, scaling=False) for d in (own, same)]

    outputs = [net(signal) for net in nets]
    torch.testing.assert_close(*outputs)
    sum(output.sin().sum() for output in outputs).backward()
    torch.testing.assert_close(next(own.parameters()).grad, 2 * same.weight.grad, atol=1e-5, rtol=0)
    with torch.inference_mode():
        values = [net.solve(signal).objective for net in nets]
    torch.testing.assert_close(*values, rtol=1e-3, atol=0)


def test_a_pruned_dictionary_trains():
    dictionary, signal = da.DenseDictionary(6, 9).double(), torch.randn(2, 6).double()
    net = da.ADMMNet([dictionary], iterations=3)
    prune.random_unstructured(dictionary, "weight", 0.3)
    optimiser = torch.optim.SGD([dictionary.weight_orig], 0.1)
    for _ in range(2):
        net(signal).square().sum().backward()
        optimiser.step()
    same = da.DenseDictionary.from_tensor(dictionary.weight_orig * dictionary.weight_mask)
    torch.testing.assert_close(net(signal), da.ADMMNet([same], iterations=3)(signal))


def test_a_hooked_dictionary_without_a_graph_keeps_its_own_adjoint():
    class ThroughNumpy(da.DenseDictionary):
        def forward(self, code):
            return torch.from_numpy(code.numpy() @ self.weight.detach().numpy().T)

    atoms, signal = torch.randn(6, 9).double(), torch.randn(2, 6).double()
    nets = [da.ADMMNet([kind.from_tensor(atoms)]) for kind in (ThroughNumpy, da.DenseDictionary)]
    with torch.no_grad():
        torch.testing.assert_close(*(net(signal) for net in nets))
