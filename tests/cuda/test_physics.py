"""``Physics``, on a stand-in for DeepInverse, which a machine with a GPU may lack."""

import sys
from types import SimpleNamespace

import torch
import torch.nn.functional as F
from torch import nn

from deepadmm.measurements import Physics
from tests.cuda.comparing import FLOAT32, FLOAT64, in_precisions
from tests.cuda.problems import problem


class StridedBlur(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("kernel", torch.rand(1, 1, 4, 4) / 8)

    def A(self, signal):
        return F.conv2d(signal, self.kernel, stride=2, padding=1)

    def A_adjoint(self, data):
        return F.conv_transpose2d(data, self.kernel, stride=2, padding=1)


@in_precisions(FLOAT64, FLOAT32)
def test_a_linear_physics(precision, compare, monkeypatch):
    kinds = SimpleNamespace(Physics=StridedBlur, LinearPhysics=StridedBlur, StackedPhysics=dict)
    modules = {"": None, ".physics": kinds, ".utils": SimpleNamespace(TensorList=list)}
    for name, module in modules.items():
        monkeypatch.setitem(sys.modules, f"deepinv{name}", module or SimpleNamespace())
    (net, signal), physics = problem(), StridedBlur()
    compare.call(precision, net, physics.A(signal), Physics(physics, weight=5.0))
