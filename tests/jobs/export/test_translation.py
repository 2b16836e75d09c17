"""Single functions, folded and translated to ONNX, against PyTorch's own result."""

import onnx
import pytest
import torch
import torch.nn.functional as F
from torch import fft

from deepadmm.jobs.export.folding import fold_constants
from deepadmm.jobs.export.fourier import Transforms
from deepadmm.jobs.export.onnx_file import load_onnx, to_onnx
from deepadmm.jobs.export.pairs import Pair, as_real, hypot


class Function(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def folded(function, x):
    shapes = [{0: torch.export.Dim.DYNAMIC}]
    try:
        program = torch.export.export(Function(function), (x,), dynamic_shapes=shapes, strict=False)
    except RuntimeError as error:
        if torch.__version__ < "2.7" and "fft" in str(error):
            pytest.skip("PyTorch 2.6 exports no FFT")
        raise
    return fold_constants(program, {"x": x})


def translated(function, x):
    return to_onnx(folded(function, x[:3]), {"x": x[:3]}, "y")


# The lengths are direct, composite, prime, and twice a prime.
@pytest.mark.parametrize("shape", [(1, 1), (6, 7), (5, 300), (300, 4), (2, 257), (526, 3)])
@pytest.mark.parametrize("name", ["fftn", "ifftn", "rfftn", "irfftn"])
def test_transforms_by_matrix_products(name, shape):
    x = torch.randn(2, *shape, dtype=torch.float64 if name == "rfftn" else torch.cdouble)
    values = Pair(x.real, x.imag) if x.is_complex() else x
    cases = (shape, [1, 2], None), ([3, shape[1] + 2], None, "ortho"), (None, [2, 0], "forward")
    for case in cases:
        found = Transforms().fftn(values, *case, inverse="i" in name, real="r" in name)
        found = torch.complex(found.real, found.imag) if isinstance(found, Pair) else found
        torch.testing.assert_close(found, getattr(fft, name)(x, *case))


def test_a_modulus_neither_overflows_nor_underflows():
    x = torch.tensor([3e30, 3e-30, 0.0])
    torch.testing.assert_close(hypot(x, -x), torch.hypot(x, x), atol=0, rtol=1e-6)


def written_in_place(x):
    y = x.clone()
    y[:, 1], y[..., ::2] = 3, y[..., ::2] * 2
    return y.relu_()


def joined(x, *results):
    return torch.cat([as_real(each).reshape(x.shape[0], -1).float() for each in results], 1)


FUNCTIONS = {
    "pointwise": lambda x: joined(
        x, 2 - x, x % 0.3, x.rsqrt(), x.log1p(), x.expm1(), F.softplus(x, 2), F.gelu(x),
        F.gelu(x, approximate="tanh"), F.leaky_relu(x - 1), x.clamp(0.7, 1),
        x.clamp(max=x[:, :1]), x.softmax(1), x / x.shape[0],
    ),
    "integers": lambda x: joined(
        x, (n := (9 * x).long() - 8) // 3, n % 3, n / 2, n.div(3, rounding_mode="trunc"),
        torch.where(n > 0, x > 1, x < 0.7) & ~(n == 2), (n != 0).all(1), n.flatten(1).argmax(1),
    ),
    "reductions": lambda x: joined(
        x, x.norm(dim=1), x.amin((1, 3)), x.min(2).values, x.var(1), x.cumsum(2),
        x - x.mean(), x - x.max(),
    ),
    "layout": lambda x: joined(
        x, x.flip(2, 3), x.roll(5), x.roll((1, -2), (2, 3)), x.repeat(1, 2, 1, 3), x[:, :, [3, 0]],
        *(F.pad(x, (1, 2, 3, 0), m) for m in ("constant", "reflect", "replicate", "circular")),
        written_in_place(x),
    ),
    "resampling": lambda x: joined(
        x, F.adaptive_avg_pool2d(x, (3, 4)), F.avg_pool2d(x, 3, 1, 1, count_include_pad=False),
        F.max_pool2d(x, 2), F.conv_transpose2d(x, torch.ones(2, 3, 2, 3), stride=2),
        *(F.interpolate(x, (10, 12), mode=mode) for mode in ("nearest", "bilinear", "bicubic")),
    ),
    "complex": lambda x: joined(
        x, (z := fft.fftshift(fft.fft(x), 2)) / (z.flip(1) + 9j), 1 / (z + 9), z.sgn() * z.abs(),
        z @ z.mH, torch.polar(x, x).conj() - 1j, torch.where(x > 1, z, 2.0), fft.irfft2(z),
        torch.linalg.inv_ex(z @ z.mH + 99 * torch.eye(5)).inverse,
    ),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("case", FUNCTIONS)
def test_operators(case):
    x, function = 0.5 + torch.rand(5, 2, 5, 6), FUNCTIONS[case]
    run = load_onnx(translated(function, x))
    for batch in x, x[:1]:
        torch.testing.assert_close(run(batch), function(batch), atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_a_constant_for_each_sample_is_folded_and_one_that_counts_samples_is_not():
    def function(x):
        ramp = (torch.ones_like(x) * torch.arange(300.0)).exp2().log2()[..., :100]
        return ramp + x[..., :100] + torch.arange(x.shape[0])[:, None, None]

    x = torch.rand(5, 400, 300)
    content = translated(function, x)
    torch.testing.assert_close(load_onnx(content)(x), function(x))
    assert len(content) < 2000  # the equal rows are stored once
    assert "Log" not in {node.op_type for node in onnx.load_from_string(content).graph.node}


@pytest.mark.slow
def test_a_size_that_is_not_linear_in_the_batch_gets_an_error():
    x = torch.rand(3, 4)
    run = load_onnx(translated(lambda x: x + (x @ x.T).flatten().expand(4, -1).sum(1), x))
    with pytest.raises(ValueError, match="fails for a batch of 1"):
        run(x[:1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (torch.linalg.svdvals, "the operation aten._linalg_svd"),
        (lambda x: x.round(decimals=1), "the operation aten.round.decimals with unusual arguments"),
        (lambda x: fft.fft(x).tan(), "the operation aten.tan on complex values"),
    ],
)
def test_an_operation_that_onnx_lacks_is_named(function, cause):
    with pytest.raises(ValueError, match=f"uses {cause}, which cannot be written as ONNX"):
        translated(function, torch.rand(3, 4, 4))
