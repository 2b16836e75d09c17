"""Time ``denoise`` against a network of DnCNN's shape, each in its fastest accurate mode.

A mode is a precision, with or without a CUDA graph. DnCNN's weights are channels-last and at that
precision, and it may fuse each ReLU into its convolution. ``denoise`` is frozen, and runs under
autocast. The variant "compile" adds ``torch.compile`` to the modes of the variant "image".
"""

import copy
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from skimage import data
from torch import Tensor, nn

import deepadmm as da
from benchmarks.gpu.bench import Bench, allow_tf32, relative_error
from benchmarks.gpu.isolation import folder_of, read_figures
from benchmarks.restoring import dncnn

_SIGMA, _BATCH, _CALLS = 25 / 255, 16, 5
_SIZE, _SMALL_SIZE = (321, 481), (24, 32)
_PRECISIONS = {"tf32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}
# The accuracy that a mode may lose relative to float32 without TF32. It is in decibels for denoise.
# The other network has random weights, so its limit is a relative error.
_MOST_DECIBELS, _MOST_ERROR = 0.02, 0.1

Work = Callable[[], Tensor]


class Mode(NamedTuple):
    network: str
    name: str
    work: Work
    as_graph: bool = False

    @property
    def label(self) -> str:
        return f"{self.network} {self.name}" + ", graph" * self.as_graph


@torch.no_grad()
def measure(variant: str, bench: Bench) -> None:
    torch.manual_seed(0)
    torch.backends.cudnn.benchmark = True
    height, width = _SIZE if bench.is_gpu else _SMALL_SIZE
    clean = torch.from_numpy(data.camera()[:height, :width] / 255).float()
    clean = clean.expand(_BATCH if variant == "batch" else 1, 1, -1, -1)
    noisy = (clean + _SIGMA * torch.randn(clean.shape)).to(bench.device)
    clean, ours = clean.to(bench.device), da.load("denoise").to(bench.device)
    theirs = _peer().to(bench.device)
    allow_tf32(False)
    exact_psnr, exact_output = _psnr(ours(noisy, _SIGMA), clean), theirs(noisy)
    allow_tf32(bench.is_gpu)
    bench.report(size=f"{len(clean)} of {width}×{height}", float32_psnr=exact_psnr)
    if not exact_psnr > _psnr(noisy, clean):
        raise ArithmeticError("denoise does not improve the image, even in float32.")

    def fault_of(mode: Mode, output: Tensor) -> str | None:
        if mode.network == "denoise":
            loss = exact_psnr - _psnr(output, clean)
            return None if abs(loss) <= _MOST_DECIBELS else f"wrong by {loss:.3f} dB"
        error = relative_error(output, exact_output)
        return None if error <= _MOST_ERROR else f"wrong by {error:.2g}"

    earlier = read_figures(folder_of("denoise:image", bench.folder.parent))
    times = earlier.get("ms_by_mode", {}) if variant == "compile" else {}
    modes = list(_modes(ours, theirs, noisy, bench, compiles=variant == "compile"))
    fastest: dict[str, Mode] = {}
    for mode in modes:
        if mode.label not in times:
            times[mode.label] = _milliseconds(mode, bench, fault_of)
        if isinstance(times[mode.label], float):
            rival = fastest.get(mode.network, mode)
            fastest[mode.network] = min(rival, mode, key=lambda each: times[each.label])
        bench.report(ms_by_mode=times)
        if len(fastest) == 2:
            own, other = fastest["denoise"].label, fastest["DnCNN"].label
            bench.report(figure=times[other] / times[own], deepadmm_ms=times[own], mode=own)
            bench.report(dncnn_ms=times[other], dncnn_mode=other)
    if len(fastest) < 2:
        raise RuntimeError(f"One of the networks works in no mode: {times}")
    bench.profile(fastest["denoise"].work)


def _modes(
    ours: nn.Module, theirs: nn.Sequential, noisy: Tensor, bench: Bench, *, compiles: bool
) -> Iterator[Mode]:
    """Yield DnCNN's modes first, so that running out of time never favours deepadmm.

    Graphs come after plain calls, because a failed capture may break the calls that follow it.
    """
    precisions = _PRECISIONS if bench.is_gpu else {"float32": torch.float32}
    graphs = (False, True) if bench.is_gpu else (False,)
    peers, owns = {}, {}
    for name, dtype in precisions.items():
        peer, image = copy.deepcopy(theirs).to(dtype), noisy.to(dtype)
        peers[name] = partial(peer, image)
        if bench.is_gpu:
            peers[f"{name}, fused"] = partial(_fused, peer, image)
        owns[name] = partial(_autocast, ours.freeze(), noisy, dtype)
    for network, works in (("DnCNN", peers), ("denoise", owns)):
        for graph in graphs:
            yield from (Mode(network, name, work, graph) for name, work in works.items())
    if compiles:
        name = "float16" if bench.is_gpu else "float32"
        peer_work = partial(torch.compile(peers[name].func), *peers[name].args)
        yield from (Mode("DnCNN", f"{name}, compiled", peer_work, graph) for graph in graphs)
        own_work = partial(_autocast, torch.compile(ours), noisy, precisions[name])
        yield from (Mode("denoise", f"{name}, compiled", own_work, graph) for graph in graphs)


def _milliseconds(
    mode: Mode, bench: Bench, fault_of: Callable[[Mode, Tensor], str | None]
) -> float | str:
    """Return the mean time of consecutive calls, or a message if the mode fails or is wrong."""
    try:
        work = _captured(mode.work) if mode.as_graph else mode.work
        if (fault := fault_of(mode, work())) is not None:
            return fault
        calls = _CALLS if bench.is_gpu else 1
        return bench.milliseconds(lambda: [work() for _ in range(calls)], 5) / calls
    except Exception as error:
        traceback.print_exc()
        return f"failed with {type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _captured(work: Work) -> Work:
    """Capture ``work`` as a CUDA graph. Its output starts as NaN, so a failed replay is noticed."""
    torch.backends.cuda.preferred_linalg_library("cusolver")  # MAGMA's waits cannot be captured
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    # The outer context restores the stream even if the capture fails.
    with torch.cuda.stream(stream):
        for _ in range(3):
            work()
        with torch.cuda.graph(graph, stream=stream):
            output = work()
    torch.cuda.synchronize()
    output.fill_(torch.nan)

    def replay() -> Tensor:
        graph.replay()
        return output

    return replay


def _autocast(model: Callable[..., Tensor], noisy: Tensor, dtype: torch.dtype) -> Tensor:
    if dtype == torch.float32:
        return model(noisy, _SIGMA)
    # A graph must not hold cached casts, which are freed when the context ends.
    with torch.autocast(noisy.device.type, dtype, cache_enabled=False):
        return model(noisy, _SIGMA)


def _peer() -> nn.Sequential:
    """Build DnCNN with Kaiming weights, because the default ones make the activations vanish."""
    network = dncnn()
    for layer in list(network)[::2]:
        nn.init.kaiming_normal_(layer.get_parameter("weight"))
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def _fused(network: nn.Sequential, image: Tensor) -> Tensor:
    """Run each 64-channel layer, with its bias and its ReLU, as one cuDNN kernel."""
    first, *inner, last = list(network)[::2]
    maps = first(image).relu_().contiguous(memory_format=torch.channels_last)
    for layer in inner:
        weight, bias = layer.parameters()
        maps = torch.cudnn_convolution_relu(maps, weight, bias, (1, 1), (1, 1), (1, 1), 1)
    return last(maps)


def _psnr(image: Tensor, clean: Tensor) -> float:
    return float(-10 * (image.float() - clean).square().mean().log10())
