import torch
from torch.testing import assert_close

from deepadmm.training.soap import Soap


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
