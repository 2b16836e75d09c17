"""Time fixed iterations without gradients, relative to their matrix products alone.

The whole call of ``encode`` is timed, including its factorisation. The baseline is the two products
with the dictionary in each iteration, at the same precision and in the faster memory layout.
"""

import copy
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

import deepadmm as da
from benchmarks.gpu.bench import Bench, allow_tf32, relative_error

_ITERATIONS, _DENSITY, _CHECKED_SIGNALS = 20, 0.002, 64
# The signal's size, the number of atoms and the number of signals.
_SIZES, _SMALL_SIZES = (768, 16_384, 16_384), (48, 1024, 64)
# The largest relative error of the codes, without TF32 and with it.
_TOLERANCES = {False: 1e-4, True: 1e-2}


@torch.no_grad()
def measure(variant: str, bench: Bench) -> None:
    size, atoms, count = _SIZES if bench.is_gpu else _SMALL_SIZES
    uses_tf32 = variant.startswith("tf32")
    allow_tf32(uses_tf32)
    torch.manual_seed(0)
    matrix = F.normalize(torch.randn(size, atoms, device=bench.device), dim=0)
    codes = torch.randn(count, atoms, device=bench.device)
    signals = (codes * (torch.rand_like(codes) < _DENSITY)) @ matrix.T
    products = _ITERATIONS * (
        _product_milliseconds(codes, matrix.T, bench)
        + _product_milliseconds(signals, matrix, bench)
    )
    bench.report(size=f"{size}×{atoms}, {count} signals, {_ITERATIONS} iterations")
    bench.report(products_ms=products)

    dictionary = da.DenseDictionary.from_tensor(matrix)
    network = da.ADMMNet([dictionary], iterations=_ITERATIONS, learn=[])
    encode = torch.compile(network.encode) if variant.endswith("compile") else network.encode
    exact = copy.deepcopy(network).double().encode(signals[:_CHECKED_SIGNALS].double())[0]
    error = relative_error(encode(signals)[0][:_CHECKED_SIGNALS], exact)
    ours = bench.milliseconds(partial(encode, signals), 3)
    bench.report(deepadmm_ms=ours, error_against_float64=error)
    if not error <= _TOLERANCES[uses_tf32]:
        raise ArithmeticError(f"The codes differ from those in float64 by {error:.2g}.")
    bench.report(figure=ours / products)
    bench.profile(partial(encode, signals))


def _product_milliseconds(rows: Tensor, matrix: Tensor, bench: Bench) -> float:
    output = rows.new_empty(len(rows), matrix.shape[1])

    def repeat(laid_out: Tensor) -> None:
        for _ in range(_ITERATIONS // 4):
            torch.mm(rows, laid_out, out=output)

    layouts = matrix.contiguous(), matrix.T.contiguous().T
    best = min(bench.milliseconds(partial(repeat, each), 3) for each in layouts)
    return best / (_ITERATIONS // 4)
