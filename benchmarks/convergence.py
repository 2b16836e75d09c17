"""Count the iterations of a default ``solve`` for each penalty, data term and measurement.

python -m benchmarks.convergence [--side 256] [--only WORD ...]
"""

import argparse
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from skimage import data
from sporco import util
from torch import Tensor

import deepadmm as da
from benchmarks.measure import header, row
from deepadmm import measurements as M
from deepadmm import penalties as P

SIGMA, PEAK = 0.02, 50.0


class Case(NamedTuple):
    name: str
    data: Tensor
    measurement: M.Measurement | None = None
    network: dict[str, Any] = {}  # noqa: RUF012
    weights: Tensor | None = None


def gaussian(width: float) -> Tensor:
    taps = torch.exp(-0.5 * (torch.arange(-4, 5) / width) ** 2)
    return torch.outer(taps, taps) / taps.sum() ** 2


def noisy(clean: Tensor) -> Tensor:
    return clean + SIGMA * torch.randn_like(clean)


def under_each_term(name: str, make: Any, image: Tensor) -> Iterator[Case]:
    clean = make()(image)
    seen = make().observed(torch.ones_like(clean)).abs().sum()
    yield Case(f"{name}, exact", clean, make())
    yield Case(f"{name}, squared", noisy(clean), make(weight=10.0))
    yield Case(f"{name}, heavy", clean + (noisy(clean) - clean) / 20, make(weight=1e4))
    yield Case(f"{name}, ball", noisy(clean), make(radius=SIGMA * seen.sqrt()))
    spikes = (torch.rand(clean.shape) < 0.1) * torch.randn_like(clean) / 2
    yield Case(f"{name}, ℓ1", clean + spikes, make(weight=0.1, loss="l1"))
    if not clean.is_complex():
        counts = torch.poisson(PEAK * clean.relu())
        yield Case(
            f"{name}, Poisson", counts, make(weight=PEAK, loss="poisson"), {"threshold": 2.5}
        )


def cases(side: int) -> Iterator[Case]:
    torch.manual_seed(0)
    colour = torch.from_numpy(data.astronaut()[:side, 128 : 128 + side] / 255).float()
    image = colour.mean(-1)[None, None]
    grid = torch.stack(torch.meshgrid([torch.linspace(-1, 1, side)] * 2, indexing="ij"))

    yield Case("smooth part", image)
    yield Case("elastic net", image, None, {"shrinkage": P.ElasticNet(0.1)})
    yield Case("groups of 4", image, None, {"shrinkage": P.Group(4)})
    yield Case("joint", colour.movedim(-1, 0)[:, None], None, {"shrinkage": P.Joint()})
    yield Case("weights", image, weights=0.5 + grid.square().sum(0))

    known = torch.rand(side, side) < 0.5
    lines = (torch.rand(side) < 0.25) | (torch.fft.fftfreq(side).abs() < 0.04)
    poles = torch.tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])[..., None, None]
    coils = torch.exp(-(grid - poles).square().sum(1) / 3 + 1j * (grid * poles).sum(1))
    measurements = {
        "identity": M.Identity,
        "mask": lambda **term: M.Mask(known, **term),
        "blur": lambda **term: M.Blur(gaussian(1.0), **term),
        "valid blur": lambda **term: M.Blur(gaussian(1.0), border="valid", **term),
        "downsample": lambda **term: M.Downsample(2, **term),
        "Fourier": lambda **term: M.Fourier(lines, **term),
        "four coils": lambda **term: M.Fourier(lines, coils=coils, **term),
    }
    for name, make in measurements.items():
        yield from under_each_term(name, make, image)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--only", nargs="+", default=[""], help="run cases with any of these words")
    parser.add_argument("--max-iterations", type=int, default=5000)
    arguments = parser.parse_args()
    filters = torch.from_numpy(util.convdicts()["G:8x8x32"]).permute(2, 0, 1)[:, None].float()

    header("problem", "iterations", "processor seconds", "converged")
    for case in cases(arguments.side):
        if not any(word in case.name for word in arguments.only):
            continue
        settings = {"threshold": 0.05, "smooth": 5.0, **case.network}
        network = da.ADMMNet([da.ConvDictionary.from_tensor(filters)], **settings)
        start = time.process_time()
        with warnings.catch_warnings(action="ignore", category=da.ConvergenceWarning):
            result = network.solve(
                case.data,
                case.measurement,
                weights=case.weights,
                max_iterations=arguments.max_iterations,
            )
        seconds = time.process_time() - start
        row(case.name, result.iterations, f"{seconds:.1f}", bool(result.converged.all()))


if __name__ == "__main__":
    main()
