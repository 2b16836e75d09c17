import copy
import functools

import pytest
import torch
from torch.testing import assert_close

from deepadmm.training.optim.soap import Soap


def minimised(kind, start, loss, steps, rate):
    weight = torch.nn.Parameter(start.clone())
    optimiser = kind([{"params": [weight], "lr": rate}], betas=(0.9, 0.98), weight_decay=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        loss(weight).backward()
        optimiser.step()
        schedule.step()
    return weight.detach()


def test_a_vector_gets_adam():
    start, target = torch.randn(2, 7).double()
    kinds = Soap, torch.optim.AdamW
    assert_close(
        *(minimised(k, start, lambda w: (w - target).cosh().sum(), 20, 0.1) for k in kinds)
    )


def test_it_beats_adam_where_the_curvature_lies_across_the_axes():
    left, right = (torch.linalg.qr(torch.randn(8, 8))[0] * torch.logspace(-1.5, 0, 8) for _ in "ab")
    target = torch.randn(8, 8)

    def loss(weight):
        return (left.T @ (weight - target) @ right).square().sum()

    errors = [
        min((minimised(kind, 0 * target, loss, 200, rate) - target).norm() for rate in (0.03, 0.2))
        for kind in (Soap, torch.optim.AdamW)
    ]
    assert errors[0] < errors[1] / 2


def test_a_gradient_of_zero_moves_nothing_but_by_decay():
    start = torch.randn(4, 3, 2)
    ratio = minimised(Soap, start, lambda weight: 0 * weight.sum(), 12, 0.1) / start
    assert_close(ratio, ratio.mean().expand_as(ratio))


def test_weights_that_are_updated_together_move_as_each_does_alone():
    shapes = [(5, 4), (5, 4), (5, 4), (6, 2, 2), (3,), (), (4,)]
    together = [torch.nn.Parameter(torch.randn(shape).double()) for shape in shapes]
    alone = copy.deepcopy(together)
    optimisers = [Soap([{"params": each}], weight_decay=0.1) for each in (together, *zip(alone))]
    for step in range(25):
        for index, pair in enumerate(zip(together, alone, strict=True)):
            gradient, is_unused = torch.randn_like(pair[0]), index == 6 and step % 3 == 1
            for weight in pair:
                weight.grad = None if is_unused else gradient
        for optimiser in optimisers:
            optimiser.step()
        if step == 12:
            saved, optimisers[0] = optimisers[0].state_dict(), Soap([{"params": together}])
            optimisers[0].load_state_dict(saved)
    assert_close(together, alone, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_compiled_update_follows_a_rate_that_changes(monkeypatch):
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend="aot_eager"))
    eager = [torch.nn.Parameter(torch.randn(shape).double()) for shape in [(5, 4), (5, 4), (3,)]]
    compiled, rate = copy.deepcopy(eager), torch.zeros(()).double()
    plain = Soap([{"params": eager}], weight_decay=0.1)
    traced = Soap([{"params": compiled, "lr": rate}], weight_decay=0.1)
    traced.compile()
    for step in range(1, 24):
        plain.param_groups[0]["lr"] = float(rate.fill_(1 / step))
        for pair in zip(eager, compiled, strict=True):
            pair[0].grad = pair[1].grad = torch.randn_like(pair[0])
        plain.step()
        traced.step()
    assert_close(compiled, eager)
