"""Lower bounds on times, from the dense products and FFTs at the machine's best rate."""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import torch

from benchmarks.measure import seconds
from benchmarks.problems import Problem
from deepadmm import ADMMNet
from deepadmm.backends.native.base import NativeCoder
from deepadmm.penalties import Context


@functools.cache
def multiplications_per_second() -> float:
    """Measure PyTorch's fastest product, a 1×1 convolution that stays in the cache."""
    values = torch.randn(1, 512, 32, 32).to(memory_format=torch.channels_last)
    weight = torch.randn(512, 512, 1, 1).to(memory_format=torch.channels_last)
    return 512**2 * 32**2 / min(seconds(lambda: torch.conv2d(values, weight), 20) for _ in range(3))


def least_seconds(problem: Problem, iterations: int) -> float:
    """Count every scan, and two real FFTs of 1.25 N log₂N multiply-adds in each iteration."""
    scans, schedule = [], NativeCoder._scans

    def counted(*arguments):
        scans.append(schedule(*arguments))
        return scans[-1]

    with mock.patch.object(NativeCoder, "_scans", counted):
        codes = problem.solve(max_iterations=iterations).codes
    works = [
        code.numel() * each.atoms()[0].numel()
        for code, (each, _, _) in zip(codes, problem.layers(), strict=True)
    ]
    # A pass in 16 bits takes half the time. The duality gap takes one more pass over each layer,
    # and writing out the filters' duals takes one at full precision.
    # The first of two layers takes a full pass in every iteration, and the second has nothing to
    # scan in the first iteration.
    passes = (sum(int(flags.sum()) for flags in scans) + 2 - len(works)) / 2 + 1
    products = passes * works[-1] + (iterations + 1) * sum(works[:-1])
    if problem.atoms.ndim == 2:  # five products in 8 bits at four times the rate, and a full one
        return (min(iterations, 5) / 4 + 1) * works[0] / multiplications_per_second()
    transforms = 2.5 * problem.signals.numel() * math.log2(problem.signals[0, 0].numel())
    return (products + iterations * transforms) / multiplications_per_second()


@contextmanager
def counted_multiplications() -> Iterator[list[float]]:
    """List the multiply-adds of each call of a network with a ``Context``, on any backend.

    The backward pass of a product is two such products. A z₀-update is not counted.
    """
    counts, run_all = [], ADMMNet.run_all

    def counted(network, call, needs):
        passes = 3 if torch.is_grad_enabled() else 1
        work = _iteration_under_context(network, call.start.state.codes[0].shape)
        counts.append(passes * network.iterations * work)
        return run_all(network, call, needs)

    with mock.patch.object(ADMMNet, "run_all", counted):
        yield counts


def _iteration_under_context(network: ADMMNet, code: torch.Size) -> float:
    """Count the products that Winograd's algorithms leave, and none of their transforms."""
    context, layer = network.last_stage.z_updates[0].shrinkage, network.dictionaries[0]
    if not isinstance(context, Context):
        return 0
    (batch, atoms, *size), channels = code, layer.channels * math.prod(layer.stride)
    high, wide = (-(-n // step) for n, step in zip(layer.kernel_size, layer.stride, strict=True))
    outputs = min(4, 8 - wide) if 1 < wide < 6 else 1  # of a tile, as in kernel/toom_cook.h
    filters = 2 * atoms * channels * high * (outputs + wide - 1) / outputs
    small_network = 2 * atoms * context.width + context.depth * context.width**2 * 36 / 16
    ridge = channels * (2.5 * math.log2(math.prod(size)) + 2 * channels)
    return batch * math.prod(size) * (filters + small_network + ridge)
