"""CUDA's autocast policy for the simulated device. The CPU's own policy differs from it.

The lists follow "CUDA op-specific behavior" in the documentation of ``torch.amp``.
"""

import functools

import torch
from torch.utils import _pytree as pytree

_IN_HALF = """
    addbmm addmm addmv addr baddbmm bmm conv1d conv2d conv3d conv_transpose1d
    conv_transpose2d.input conv_transpose3d.input convolution einsum linalg_multi_dot
    linalg_vecdot linear matmul mm mv prelu
"""
_IN_FLOAT32 = """
    acos asin cdist cosh cosine_similarity dist erfinv exp expm1 group_norm huber_loss l1_loss
    layer_norm log log10 log1p log2 logsumexp mse_loss nll_loss pow.Scalar pow.Tensor_Scalar
    pow.Tensor_Tensor reciprocal renorm rsqrt sinh smooth_l1_loss softplus tan
    upsample_bicubic2d upsample_bilinear2d upsample_nearest2d
    cumprod cumsum linalg_matrix_norm linalg_vector_norm log_softmax.int prod prod.dim_int
    softmax.int sum sum.dim_IntList
"""
_IN_WIDEST = "addcdiv addcmul atan2 cross dot grid_sampler index_put scatter_add tensordot vdot"

_KEY = "AutocastPrivateUse1"
_libraries = []  # A registration lasts as long as its library does.


def register(device_type):
    """Make ``torch.autocast(device_type)`` cast as it does on CUDA."""
    backend = getattr(torch, device_type)
    backend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]

    def widest(tensors):
        return functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors))

    policies = {
        _IN_HALF: lambda tensors: torch.get_autocast_dtype(device_type),
        _IN_FLOAT32: lambda tensors: torch.float32,
        _IN_WIDEST: widest,
    }
    operators = torch.library.Library("aten", "IMPL")
    for names, choose_dtype in policies.items():
        for name in names.split():
            operators.impl(name, _casting(name, choose_dtype, device_type), _KEY)
    _libraries.append(operators)
    if not torch._C._dispatch_has_backend_fallback(getattr(torch._C.DispatchKey, _KEY)):
        others = torch.library.Library("_", "IMPL")
        others.fallback(torch.library.fallthrough_kernel, _KEY)
        _libraries.append(others)


def _casting(name, choose_dtype, device_type):
    packet, _, overload = name.partition(".")
    operator = getattr(getattr(torch.ops.aten, packet), overload or "default")
    without_autocast = torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, _KEY))

    def is_eligible(value):
        return (
            isinstance(value, torch.Tensor)
            and value.device.type == device_type
            and value.is_floating_point()
            and value.dtype != torch.float64
        )

    def kernel(*args, **kwargs):
        with torch._C._ExcludeDispatchKeyGuard(without_autocast):
            if eligible := list(filter(is_eligible, pytree.tree_leaves(args))):
                dtype = choose_dtype(eligible)
                args = pytree.tree_map_only(is_eligible, lambda each: each.to(dtype), args)
            return operator(*args, **kwargs)

    return kernel
