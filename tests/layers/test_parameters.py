import copy
import pickle

import pytest
import torch

import deepadmm as da

OPTIMISERS = [torch.optim.AdamW, torch.optim.Adam, torch.optim.SGD]


def coder(threshold):
    dictionary = da.DenseDictionary.from_tensor(torch.eye(3))
    return da.ADMMNet([dictionary], threshold=threshold, iterations=1, learn=["threshold"])


def decayed(net, kind=torch.optim.AdamW):
    rate = 30.0 if kind is torch.optim.Adam else 0.2
    optimiser = kind([p for p in net.parameters() if p.requires_grad], lr=rate, weight_decay=1)
    for _ in range(60):
        optimiser.zero_grad()
        (0 * net(torch.ones(1, 3)).sum()).backward()
        optimiser.step()
    return net


def zeros(net):
    return (net.stages[0].z_updates[0].threshold() == 0).tolist()


@pytest.mark.parametrize("kind", OPTIMISERS)
def test_a_zero_threshold_survives_weight_decay(kind):
    assert zeros(decayed(coder(0.0), kind)) is True
    assert zeros(decayed(coder([0.0, 0.1, 0.0]), kind)) == [True, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["file", "state_dict", "assign", "pickle", "deepcopy"])
def test_it_survives_being_stored_between_two_trainings(route, tmp_path):
    net, loaded = decayed(coder([0.0, 0.1, 0.2])), coder([0.1, 0.0, 0.1])
    if route == "file":
        da.save(net, tmp_path / "net.safetensors")
        loaded = da.load(tmp_path / "net.safetensors")
    elif route in ("state_dict", "assign"):
        loaded.load_state_dict(net.state_dict(), assign=route == "assign")
    else:
        loaded = copy.deepcopy(net) if route == "deepcopy" else pickle.loads(pickle.dumps(net))
    assert zeros(decayed(loaded)) == [True, False, False]


def test_the_first_releases_zero_loads_strictly():
    net = coder([0.1] * 3)
    raw = {"stages.0.z_updates.0.threshold.raw": torch.tensor([-2.0, -1000.0, -300.0])}
    net.load_state_dict({**net.state_dict(), **raw})
    assert zeros(decayed(net)) == [False, True, True]
    assert net.state_dict().keys() == coder([0.1] * 3).state_dict().keys()
