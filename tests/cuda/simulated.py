"""A simulated accelerator, so that a CPU can run the code paths of a GPU.

    with Simulator() as simulator:
        net.to(DEVICE)(signal.to(DEVICE))
    simulator.operators, simulator.waits

Its tensors hold real values, which the CPU computes. It follows CUDA's rules on mixing devices, and
it counts operators and host waits. It says nothing about speed, or about CUDA's own kernels.

PyTorch cannot unregister a device. Use it only in a process of its own, such as the one that
``make test-simulated`` starts. Importing this module changes nothing.
"""

import functools
import sys
from collections import Counter
from contextlib import nullcontext
from pathlib import Path

import torch
from torch.utils import _pytree as pytree
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

import deepadmm
from tests.cuda import simulated_autocast, simulated_rounding, simulated_rules

NAME = "sim"
DEVICE = f"{NAME}:0"
IS_AVAILABLE = torch.__version__ >= "2.10"

_PACKAGE = Path(deepadmm.__file__).parent
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
# These allocate or relabel memory, and launch no kernel.
_NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"),
    *("_unsafe_view", "lift_fresh", "promote_types"),
}


class Simulator(TorchDispatchMode):
    """A context in which ``DEVICE`` can be used, on the thread that enters it.

    Args:
        tf32: Whether float32 convolutions and matrix products round their inputs to TF32 when
            PyTorch's flags allow that on CUDA. By default the flags allow it for convolutions.

    Attributes:
        operators: How often each operator ran on the device. Views and allocations are left out.
        files: The same operators, counted by the file of the package that called them.
        waits: How often the host waited, by cause and place, as in "upload training/turns.py:40".
    """

    def __init__(self, tf32=False):
        super().__init__()
        _register()
        self.tf32 = tf32
        self.reset()

    def reset(self):
        """Start new counters. The old ones keep their values."""
        self.operators, self.files, self.waits = Counter(), Counter(), Counter()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {}, self)


class SimulatedTensor(torch.Tensor):
    """A tensor that reports ``DEVICE``, and keeps its values in the CPU tensor ``host``."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), dtype=host.dtype, device=DEVICE
        )
        torch._C._set_conj(tensor, host.is_conj())
        torch._C._set_neg(tensor, host.is_neg())
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        """A tensor that outlives its simulator still works, but nothing is counted or rounded."""
        return _dispatch(operator, args, kwargs or {}, None)

    # PyTorch refuses the methods below for a subclass, or would look for its memory.

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.detach().cpu().numpy(force=True)

    def tolist(self):
        return self.detach().cpu().tolist()

    def untyped_storage(self):
        return self.host.untyped_storage()

    def data_ptr(self):
        return self.host.data_ptr()

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.host = other.host

    def __repr__(self):
        return f"{self.host!r} on {DEVICE}"

    def __format__(self, specification):
        return repr(self) if self.ndim else format(self.item(), specification)

    def __reduce_ex__(self, protocol):
        """A checkpoint holds CPU tensors, as if it were loaded with ``map_location="cpu"``."""
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        if isinstance(self, torch.nn.Parameter):
            copy = torch.nn.Parameter(copy, self.requires_grad)
        memo[id(self)] = copy
        return copy


@functools.cache
def _register():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    simulated_autocast.register(NAME)
    # torch.tensor(..., device=DEVICE) then makes a CPU tensor and copies it, which can be seen.
    torch._C._set_only_lift_cpu_tensors(True)
    # The device has no thread of its own for backward passes.
    torch.autograd.set_multithreading_enabled(False)
    # The device has no allocator for pinned memory.
    torch.Tensor.pin_memory = lambda tensor, device=None: tensor.clone()


def _dispatch(operator, args, kwargs, simulator):
    if _is_composite(operator):  # In inference mode, these arrive before they are taken apart.
        with simulator or nullcontext():
            return operator._op_dk(_COMPOSITE, *args, **kwargs)
    leaves, structure = pytree.tree_flatten((args, kwargs))
    tensors = [leaf for leaf in leaves if isinstance(leaf, torch.Tensor)]
    has_device_input = any(isinstance(tensor, SimulatedTensor) for tensor in tensors)
    target = kwargs.get("device")
    ends_on_device = has_device_input if target is None else torch.device(target).type == NAME
    if not (has_device_input or ends_on_device):
        return operator(*args, **kwargs)

    call = simulated_rules.Call(operator, args, kwargs, tensors, ends_on_device)
    simulated_rules.check(call)
    if simulator is not None:
        _count(call, simulator)

    host_args, host_kwargs = pytree.tree_unflatten([_host(leaf) for leaf in leaves], structure)
    if target is not None and ends_on_device:
        host_kwargs["device"] = torch.device("cpu")
    tf32 = simulator is not None and simulator.tf32
    result = simulated_rounding.run(operator, host_args, host_kwargs, tf32)

    written = {id(_host(each)): each for each in tensors} if operator._schema.is_mutable else {}
    # A view of a normal tensor is a normal tensor, even in inference mode.
    is_normal_view = operator.is_view and has_device_input and not args[0].is_inference()

    def wrap(output):
        if id(output) in written:
            return _with_layout_of_host(written[id(output)])
        if not ends_on_device or output.layout != torch.strided:
            return output
        if is_normal_view and torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                return SimulatedTensor(output)
        return SimulatedTensor(output)

    if isinstance(result, torch.Tensor):
        return wrap(result)
    return pytree.tree_map_only(torch.Tensor, wrap, result)


@functools.cache
def _is_composite(operator):
    name = operator.name()
    is_known = torch._C._dispatch_has_kernel(name)
    return is_known and torch._C._dispatch_has_kernel_for_dispatch_key(name, _COMPOSITE)


def _host(value):
    return value.host if isinstance(value, SimulatedTensor) else value


def _with_layout_of_host(tensor):
    """Operators such as ``unsqueeze_``, and those with ``out=``, can change a shape in place."""
    host = _host(tensor)
    layout = host.shape, host.stride(), host.storage_offset()
    if layout != (tensor.shape, tensor.stride(), tensor.storage_offset()):
        with torch.inference_mode(tensor.is_inference()):
            torch.Tensor.data.__set__(tensor, SimulatedTensor(host))
    return tensor


def _count(call, simulator):
    operator = call.operator
    is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
    launches = not is_view and call.name not in _NO_KERNEL
    cause = simulated_rules.cause_of_wait(call)
    if launches or cause:
        file, line = _caller()
        if launches:
            simulator.operators[call.name] += 1
            simulator.files[file] += 1
        if cause:
            simulator.waits[f"{cause} {file}:{line}"] += 1


def _caller():
    """The innermost file and line of the package that is on the stack."""
    frame = sys._getframe()
    while frame is not None:
        if file := _file_in_package(frame.f_code.co_filename):
            return file, frame.f_lineno
        frame = frame.f_back
    return "outside", 0


@functools.cache
def _file_in_package(filename):
    path = Path(filename)
    return path.relative_to(_PACKAGE).as_posix() if path.is_relative_to(_PACKAGE) else None
