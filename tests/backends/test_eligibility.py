import subprocess
import sys

import pytest
import torch
from torch.autograd import forward_ad
from torch.nn.modules import module as all_modules

from deepadmm.backends.eligibility import layers_can_be_skipped
from deepadmm.layers import ZUpdate
from tests.problems import network

HOOKS = ["forward", "forward_pre", "full_backward", "full_backward_pre"]
PATHS = ["", "x_updates.1", "z_updates.2", "dual_updates.0", "signal_update", "signal_dual_update"]


@pytest.fixture
def stages():
    return network(layers=3, untied=["rho"])[0].stages


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("kind", [*HOOKS, "backward"])
def test_not_while_a_layer_has_a_hook(stages, kind, path):
    with getattr(stages[2].get_submodule(path), f"register_{kind}_hook")(lambda *_: None):
        assert not layers_can_be_skipped(stages)
    assert layers_can_be_skipped(stages)


@pytest.mark.parametrize("kind", HOOKS)
def test_not_while_every_module_has_a_hook(stages, kind):
    with getattr(all_modules, f"register_module_{kind}_hook")(lambda *_: None):
        assert not layers_can_be_skipped(stages)
    assert layers_can_be_skipped(stages)


@pytest.mark.slow
def test_importing_registers_no_global_hook():
    code = (
        "from torch.nn.modules import module as m\n"
        "for name in dir(m):\n"
        "    if name.startswith('register_module_'): setattr(m, name, None)\n"
        "import deepadmm; deepadmm.ADMMNet"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)


@pytest.mark.slow
def test_importing_leaves_both_styles_of_global_backward_hook_open():
    code = (
        "import torch; from deepadmm.utils.hooks import any_global_hook\n"
        "torch.nn.modules.module.register_module_backward_hook(print); assert any_global_hook()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=240)


@pytest.mark.parametrize("how", ["subclass", "on the module", "on the class"])
def test_not_with_a_replaced_method(stages, how, monkeypatch):
    if how == "subclass":
        stages[1].z_updates[1] = type("Own", (ZUpdate,), {})(torch.ones(()))
    else:
        owner = ZUpdate if how == "on the class" else stages[1].z_updates[1]
        monkeypatch.setattr(owner, "forward", lambda *_: None)
    assert not layers_can_be_skipped(stages)


@pytest.mark.filterwarnings("ignore")
def test_not_under_a_transform_or_a_tracer(stages):
    answers, one = [], torch.ones(1)

    def ask(value):
        answers.append(layers_can_be_skipped(stages))
        return value.sum()

    torch.vmap(ask)(one)
    torch.func.grad(ask)(one)
    torch.func.jvp(ask, (one,), (one,))
    torch.jit.trace(ask, one, check_trace=False)
    with forward_ad.dual_level():
        ask(one)
    assert answers == [False] * 5
    with torch.inference_mode():
        assert layers_can_be_skipped(stages)
