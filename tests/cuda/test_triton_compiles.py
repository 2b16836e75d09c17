"""Triton compiles every kernel for several GPUs, which needs none of them to be present."""

import os
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
import torch

import deepadmm as da
from deepadmm.backends.triton import backend
from deepadmm.penalties import Context
from deepadmm.utils.tensors import without_tf32

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(
    os.environ.get("DEEPADMM_TEST_DEVICE") != "cpu", reason="make test-triton runs this"
)

# The shared memory of one program, in KiB, at each compute capability. 86 has the least.
SHARED_MEMORY = {86: 99, 90: 227}
KERNELS = {"gather", "spread", "shrink", "multiply", "overlap_add"}
KERNELS |= {"iterate_filters", "iterate_matrix"}
PRECISIONS = {
    "exact": without_tf32,
    "default": nullcontext,
    "bfloat16": lambda: torch.autocast("cpu", torch.bfloat16),
}


@pytest.fixture(params=SHARED_MEMORY)
def compiled(request, monkeypatch, tmp_path):
    """Each launch compiles its kernel and does not run it. This is the list of the results."""
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", request.param, 32),
        get_current_device=lambda: request.param,  # Kernels are cached for each device.
        get_current_stream=lambda _: 0,
    )
    kernels = []

    def launcher(kernel, grid):
        return lambda *a, **keywords: kernels.append(kernel.warmup(*a, grid=grid, **keywords))

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(triton.runtime.driver, "_active", driver)
    monkeypatch.setattr(triton.JITFunction, "__getitem__", launcher)
    monkeypatch.setattr(backend, "_signal_obstacle", lambda *_: None)
    return kernels


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_largest_shapes_fit_in_shared_memory(precision, compiled):
    filters, images = da.ConvDictionary(4, 128, (8, 8), stride=2), torch.randn(1, 4, 16, 16)
    with torch.no_grad(), da.backends.use("triton"), PRECISIONS[precision]():
        da.ADMMNet([filters], iterations=2, shrinkage=Context(64))(images)
        da.ADMMNet([filters], iterations=2)(images)
        da.ADMMNet([da.DenseDictionary(256, 512)], iterations=2)(torch.randn(3, 256))
    assert {kernel.name for kernel in compiled} == KERNELS
    for kernel in compiled:
        limit = 1024 * SHARED_MEMORY[kernel.metadata.target.arch]
        assert kernel.metadata.shared <= limit, kernel.name
