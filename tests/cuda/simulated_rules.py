"""Which calls CUDA refuses, and which make the host wait for the device."""

from typing import NamedTuple

import torch

_COPIES = {"_to_copy", "copy_"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "convolution"}
# The host needs a value from these: the result itself, its size, or an error code.
_READS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose"),
    *("nonzero", "masked_select", "_unique2", "unique_dim", "unique_consecutive", "bincount"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
}


class Call(NamedTuple):
    """One call of an operator that reads from the device or writes to it."""

    operator: object
    args: tuple
    kwargs: dict
    tensors: list
    ends_on_device: bool

    @property
    def name(self):
        return self.operator.overloadpacket.__name__

    @property
    def indices(self):
        return [index for index in self.args[1] if index is not None]


def check(call):
    """Raise the error that CUDA would."""
    if call.kwargs.get("generator") is not None:
        raise RuntimeError("Expected a generator of the device, but found one of the CPU")
    if call.name in _PRODUCTS:
        dtype = call.tensors[0].dtype
        if not (dtype.is_floating_point or dtype.is_complex):
            raise RuntimeError(f"{call.name} is not implemented for {dtype} on the device")
    if _mixes_devices(call):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {call.operator}")


def cause_of_wait(call):
    """Why the host waits ("upload", "download", "mask" or the operator's name), or else None."""
    if call.name in _COPIES:
        return _cause_in_copy(call)
    if call.name in _INDEXING:
        if any(index.is_cpu for index in call.indices):
            return "upload"
        return "mask" if any(index.dtype == torch.bool for index in call.indices) else None
    if call.operator is torch.ops.aten.repeat_interleave.Tensor:
        return call.name if call.kwargs.get("output_size") is None else None
    return call.name if call.name in _READS else None


def _cause_in_copy(call):
    if call.name == "copy_":
        target, source, *rest = call.args
        ends_on_device, non_blocking = not target.is_cpu, any(rest)
    else:
        source, ends_on_device, non_blocking = call.args[0], call.ends_on_device, False
    if not ends_on_device:
        return "download"
    # A non-blocking upload is taken to come from pinned memory, so it is only queued.
    is_queued = non_blocking or call.kwargs.get("non_blocking")
    return "upload" if source.is_cpu and not is_queued else None


def _mixes_devices(call):
    on_host = [tensor for tensor in call.tensors if tensor.is_cpu]
    if call.name in _COPIES or len(on_host) in (0, len(call.tensors)):
        return False
    if call.name in _INDEXING:  # The indices may be on the CPU, and so may a single value.
        return call.args[0].is_cpu or any(
            values.is_cpu and values.ndim for values in call.args[2:3]
        )
    # A CPU tensor without axes serves as a number, unless it is joined or written to.
    if any(tensor.ndim for tensor in on_host) or call.name in ("cat", "stack"):
        return True
    written = call.kwargs.get("out", call.args[0]) if call.operator._schema.is_mutable else None
    return isinstance(written, torch.Tensor) and written.is_cpu
