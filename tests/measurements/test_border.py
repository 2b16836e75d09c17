"""The update of z₀ under a blur with no wrap-around, against a dense solve."""

import pytest
import torch

from deepadmm.measurements import Blur


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
@pytest.mark.parametrize(
    ("taps", "shape", "calls"),
    [
        ((4,), (9,), 1),
        ((1, 3), (2, 4, 7), 1),
        ((1, 1), (1, 3, 3), 1),
        ((3, 4), (2, 7, 6), 20),
        ((2, 1, 5, 5), (1, 5, 8), 20),
        ((2, 3, 2), (1, 4, 5, 3), 20),
    ],
)
def test_rough_updates_end_at_the_dense_answer_and_one_band_is_exact(taps, shape, calls, dtype):
    blur = Blur(torch.rand(taps, dtype=torch.float64), border="valid")
    fit, weights = torch.randn(2, *shape, dtype=dtype), torch.tensor([0.5, 1e4]).double()
    data = torch.randn_like(blur(fit))
    solve = blur.rough_signal_solve(torch.tensor(2.0).double(), weights, fit, 0 * fit)
    for _ in range(calls):
        found = solve(fit, data)

    eye = torch.eye(fit[0].numel(), dtype=dtype)
    columns = [blur(unit.reshape(shape).expand_as(fit)).flatten(1) for unit in eye]
    for W, w, t, s, z in zip(torch.stack(columns, 2), weights, fit, data, found, strict=True):
        expected = torch.linalg.solve(
            2 * eye + w * W.mH @ W, 2 * t.flatten() + w * W.mH @ s.flatten()
        )
        torch.testing.assert_close(z.flatten(), expected, atol=1e-7, rtol=0)
