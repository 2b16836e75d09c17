"""The simulated device does what the other tests rely on."""

import copy
import inspect

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import deepadmm as da
from deepadmm.estimators._shared import to_numpy
from deepadmm.utils.tensors import without_tf32
from tests.cuda.simulated import DEVICE, NAME
from tests.cuda.simulated_training import count_steps
from tests.problems import gradients, network
from tests.runs import SIGNALS

pytestmark = pytest.mark.usefixtures("simulator")

REFUSED = {
    "a sum": lambda x: x + torch.ones(3),
    "a stack": lambda x: torch.stack([x[0], torch.tensor(1.0)]),
    "writing to the host": lambda x: torch.tensor(1.0).add_(x[0]),
    "indexing the host": lambda x: torch.ones(3)[x.long()],
    "assigning host values": lambda x: x.index_put_((x.long(),), torch.ones(3)),
    "a host generator": lambda x: x.normal_(generator=torch.Generator()),
    "an integer product": lambda x: x.long() @ x.long(),
    "numpy": lambda x: x.numpy(),
}
WAITS = {
    "item": (lambda x: x[0].item(), ["_local_scalar_dense"]),
    "a list": (lambda x: x.tolist(), ["download"]),
    "a new tensor": (lambda x: x.new_tensor([1.0]), ["upload"]),
    "a copy": (lambda x: x.copy_(torch.ones(3)), ["upload"]),
    "a queued copy": (lambda x: torch.ones(3).pin_memory().to(x.device, non_blocking=True), []),
    "host indices": (lambda x: x[torch.tensor([0, 1])], ["upload"]),
    "a mask": (lambda x: x[x > 0], ["mask"]),
    "a checked inverse": (lambda x: torch.linalg.inv(x.diag()), ["_linalg_check_errors"]),
    "an unchecked inverse": (lambda x: torch.linalg.inv_ex(x.diag()), []),
    "a host number": (lambda x: x * torch.tensor(2.0), []),
}


def test_values_and_gradients_are_the_cpus():
    net, signal = network("conv", 3)
    found = gradients(copy.deepcopy(net).to(DEVICE), signal.to(DEVICE))
    assert {each.device.type for each in found} == {NAME}
    assert_close([each.cpu() for each in found], gradients(net, signal))


def test_views_and_changes_of_shape_share_their_values():
    values = torch.zeros(2, 3, device=DEVICE)
    values[1].add_(1)
    assert values.t_().unsqueeze_(0).shape == (1, 3, 2)
    assert values.tolist() == [[[0, 1]] * 3]


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses_what_cuda_refuses(name):
    REFUSED[name](torch.ones(3))
    with pytest.raises((RuntimeError, TypeError), match="device"):
        REFUSED[name](torch.ones(3, device=DEVICE))


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("name", WAITS)
def test_waits_are_counted_by_cause(name, mode, simulator):
    action, causes = WAITS[name]
    with mode():
        action(torch.ones(3, device=DEVICE))
    assert [key.split()[0] for key in simulator.waits.elements()] == causes


def test_a_wait_names_its_line_in_the_package(simulator):
    to_numpy(torch.ones(3, device=DEVICE))
    lines, first = inspect.getsourcelines(to_numpy)
    assert simulator.waits == {f"download estimators/_shared.py:{first + len(lines) - 1}": 1}


def test_views_allocations_and_host_work_are_not_counted(simulator):
    torch.empty(2, 3, device=DEVICE).t()[0].exp().exp()
    torch.ones(3).exp()
    assert simulator.operators == {"exp": 2}


def test_tf32_keeps_ten_bits_where_the_flags_allow_it(simulator):
    values = torch.tensor([1 + 2**-10, 1 + 2**-12, 1 + 3 * 2**-12], device=DEVICE)
    one = torch.ones(1, 1, 1, device=DEVICE)

    def convolved():
        return F.conv1d(values[None], one)[0].tolist()

    assert convolved() == values.tolist()
    simulator.tf32 = True
    assert convolved() == [1 + 2**-10, 1, 1 + 2**-10]
    assert (one[0] @ values[None])[0].tolist() == values.tolist()
    with without_tf32():
        assert convolved() == values.tolist()


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_autocast_follows_cudas_policy(half):
    matrix = torch.rand(4, 4, device=DEVICE, requires_grad=True)
    with torch.autocast(NAME, half):
        product = matrix @ matrix
        assert (product.dtype, product.relu().dtype) == (half, half)
        assert (product.sum().dtype, product.exp().dtype) == (torch.float32, torch.float32)
        assert (matrix.double() @ matrix.double()).dtype == torch.float64
    assert torch.autograd.grad(product.sum(), matrix)[0].dtype == torch.float32


@pytest.mark.parametrize("precision", [None, "16-mixed", "bf16-mixed"])
def test_the_steps_of_a_training_run_are_counted(precision, tmp_path):
    words = *SIGNALS, "--trainer.val_check_interval=6"
    steps = count_steps(tmp_path, *words, steps=3, precision=precision)
    assert len(steps) == 3
    assert steps[2].files["dictionaries/dense.py"] > 0
    assert steps[2].operators.total() < steps[0].operators.total()
    assert isinstance(da.load(tmp_path), da.ADMMNet)
