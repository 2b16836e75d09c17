"""The arithmetic of tensor cores: inputs of few bits, and sums in float32."""

import torch
from torch.utils import _pytree as pytree

# The positions of the factors among each operator's arguments. A bias is not rounded.
_CONVOLUTIONS = {"convolution": (0, 1), "convolution_backward": (0, 1, 2)}
_PRODUCTS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "addmm_": (1, 2), "baddbmm": (1, 2)}
_HALVES = (torch.float16, torch.bfloat16)
_DROPPED_BITS = 13


def to_tf32(values):
    """Round float32 or complex64 to the nearest number with a mantissa of 10 bits."""
    if values.dtype == torch.complex64:
        values = values.resolve_conj()
        return torch.complex(to_tf32(values.real), to_tf32(values.imag))
    if values.dtype != torch.float32:
        return values
    bits = values.resolve_neg().view(torch.int32) + (1 << _DROPPED_BITS - 1)
    return (bits >> _DROPPED_BITS << _DROPPED_BITS).view(torch.float32)


def run(operator, args, kwargs, tf32):
    """Call an operator on CPU tensors. With ``tf32`` it rounds wherever PyTorch's flags allow."""
    name = operator.overloadpacket.__name__
    factors = _CONVOLUTIONS.get(name) or _PRODUCTS.get(name)
    if factors is None:
        return operator(*args, **kwargs)
    dtypes = {each.dtype for each in args if isinstance(each, torch.Tensor)}
    if len(dtypes) == 1 and (half := dtypes.pop()) in _HALVES and not operator._schema.is_mutable:
        # Many CPUs are also very slow in half precision.
        wide = pytree.tree_map_only(torch.Tensor, torch.Tensor.float, args)
        result = operator(*wide, **kwargs)
        return pytree.tree_map_only(torch.Tensor, lambda output: output.to(half), result)
    flags = torch.backends.cudnn.conv if name in _CONVOLUTIONS else torch.backends.cuda.matmul
    if tf32 and flags.fp32_precision == "tf32":
        args = [to_tf32(each) if n in factors else each for n, each in enumerate(args)]
    return operator(*args, **kwargs)
