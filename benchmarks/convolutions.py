"""Time direct convolutions against FFTs, and show which of the two a dictionary chooses.

python -m benchmarks.convolutions [--device cuda]
"""

import argparse
from functools import partial

import torch

from benchmarks.measure import header, row, seconds
from deepadmm.dictionaries.filters import convolution

CASES = [
    *(((64, 1, side, side), (256, 256)) for side in (8, 12, 16, 24, 32)),
    *(((64, 3, side, side), (256, 256)) for side in (8, 16)),
    *(((4, 1, side, side), (256, 256)) for side in (4, 8, 16)),
    *(((32, 1, taps), (2**17,)) for taps in (64, 256, 512, 1024)),
]


def round_trip(method, signal: torch.Tensor) -> float:
    """Analyse and synthesise. Reading one entry of the result waits for a GPU to finish."""
    return method.synthesise(method.analyse(signal)).flatten()[0].item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    direct = convolution.DirectConvolution if device == "cpu" else convolution.GpuConvolution
    header("filters", "signal", "direct, ms", "FFT, ms", "chosen")
    for shape, size in CASES:
        filters, signal = (
            torch.randn(each, device=device) for each in (shape, (1, shape[1], *size))
        )
        methods = direct(filters), convolution.SpectralConvolution(filters, size)
        times = [1000 * seconds(partial(round_trip, method, signal)) for method in methods]
        row(shape, size, *times, type(convolution.fastest_convolution(filters, size)).__name__)


if __name__ == "__main__":
    main()
