"""The network that a config describes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch
from torch import Tensor, nn

from deepadmm.data.checks import require
from deepadmm.data.sources import Source, Synthetic
from deepadmm.data.sources.arrays import read_tensor
from deepadmm.dictionaries import ConvDictionary, DenseDictionary, Dictionary
from deepadmm.io.models.descriptions import check_depth
from deepadmm.io.penalties import read_shrinkage
from deepadmm.layers.z_update import penalty_of
from deepadmm.network import UnrolledNetwork
from deepadmm.network.stages import per_layer
from deepadmm.penalties import Penalty
from deepadmm.training.config.algorithm import Algorithm, construct
from deepadmm.utils.checks import positive_number
from deepadmm.utils.tensors import per_sample, squared_norm

# Smooth filters have this corner frequency (cycles per pixel), and this extra weight on grey.
_CORNER, _MORE_GREY = 0.14, 2.0


@dataclass
class LayerConfig:
    """One layer.

    Args:
        atoms: The number of atoms, or filters.
        kernel_size: The filters' size, such as [8, 8]. Null makes the layer dense.
        stride: The filters' stride.
        threshold: The initial threshold b of every atom. "auto" calibrates it to give density.
        per_atom: Whether each atom learns a threshold of its own.
        mu: The initial weight μ of the layer's fit.
        init: "random", "smooth" (random filters that are smooth, and mostly grey), "planted" (the
            source's own dictionary, or its factors for several layers), or an array file.
        density: The initial fraction of nonzero codes, if the threshold is "auto".
        norm_spread: Makes the atoms badly scaled: the ratio of the largest scale factor to the
            smallest. Per-atom thresholds are scaled too, so one layer keeps the same problem.
    """

    atoms: int = 64
    kernel_size: list[int] | None = None
    stride: int = 1
    threshold: float | Literal["auto"] = 0.1
    per_atom: bool = True
    mu: float = 1.0
    init: str = "random"
    density: float = 0.1
    norm_spread: float = 1.0


@dataclass
class NetworkConfig:
    """The arguments of ADMMNet, with layers in place of dictionaries.

    Args:
        layers: The layers, starting with the one nearest to the signal.
        iterations: The number of iterations.
        rho: The initial penalty parameter ρ. Null derives it from the first dictionary.
        relaxation: The relaxation α, as one value or one per iteration.
        shrinkage: soft, relu, firm, a penalty such as "Group(4, l1=0.01)", or the class_path of a
            penalty or your own z-update. A list has one for each layer.
        learn: Any of dictionary, threshold, rho, relaxation, mu, dual_gain and smooth. A baseline
            has step in place of rho, relaxation and dual_gain. topk has dictionary and mean.
        untied: The parameters that have their own value at each iteration.
        gradient: unrolled, checkpoint or implicit.
        scaling: Whether to iterate on atoms of unit norm.
        complex: Whether random dictionaries are complex.
        start: The initial codes: "zero", or "forward" for one feed-forward pass.
        smooth: The initial weight γ of a smooth part, which models brightness. Null means none.
    """

    layers: list[LayerConfig] = field(default_factory=lambda: [LayerConfig()])
    iterations: int = 10
    rho: float | None = None
    relaxation: float | list[float] = 1.8
    shrinkage: str | nn.Module | list[str | nn.Module] = "soft"
    learn: list[str] = field(default_factory=lambda: ["dictionary", "threshold"])
    untied: list[str] = field(default_factory=list)
    gradient: str = "unrolled"
    scaling: bool = True
    complex: bool = False
    start: str = "zero"
    smooth: float | None = None

    def densities(self) -> list[float | None]:
        """Return each layer's target density, or None where its threshold is given."""
        return [layer.density if layer.threshold == "auto" else None for layer in self.layers]


def build_network(
    config: NetworkConfig,
    source: Source,
    channels: int | None = None,
    algorithm: Algorithm = "admm",
) -> UnrolledNetwork:
    """Build the network. ``channels`` overrides the source's number of channels."""
    staged = bool(config.untied) or isinstance(config.relaxation, list)
    check_depth(len(config.layers), config.iterations, staged=staged)
    dictionaries, shape = [], source.signal_shape
    shape = shape if channels is None else (channels, *shape[1:])
    given = per_layer("model.network.shrinkage", config.shrinkage, len(config.layers))
    kinds = [read_shrinkage(kind) if isinstance(kind, str) else kind for kind in given]
    factors = [_norm_factors(*pair) for pair in zip(config.layers, kinds, strict=True)]
    for layer, own_factors, planted in zip(
        config.layers, factors, _planted(config, source), strict=True
    ):
        dictionaries.append(_dictionary(layer, shape, planted, config.complex))
        shape = dictionaries[-1].code_shape(shape)
        if shape[0] != layer.atoms:
            raise ValueError(
                f"init {layer.init!r} has {shape[0]} atoms, but atoms is {layer.atoms}"
            )
        atoms = dictionaries[-1].atoms().detach()
        atoms.movedim(0, -1).mul_(own_factors)
    arguments = {name: v for name, v in vars(config).items() if name not in ("layers", "complex")}
    thresholds = [_threshold(*pair) for pair in zip(config.layers, factors, strict=True)]
    arguments.update(shrinkage=kinds, threshold=thresholds, mu=[each.mu for each in config.layers])
    return construct(algorithm, arguments | {"dictionaries": dictionaries})


def codes_jointly(network: UnrolledNetwork) -> bool:
    """True if a penalty couples the samples of a batch."""
    return any(penalty_of(update).couples_samples for update in network.last_stage.z_updates)


def has_dense_layer(network: UnrolledNetwork) -> bool:
    return any(dictionary.atoms().ndim == 2 for dictionary in network.dictionaries)


def _threshold(layer: LayerConfig, factors: Tensor) -> Tensor:
    value = 1.0 if layer.threshold == "auto" else layer.threshold  # Calibration replaces the 1.
    return value * factors if layer.per_atom else torch.tensor(float(value))


def _norm_factors(layer: LayerConfig, shrinkage: object) -> Tensor:
    """Return log-spaced scale factors around 1, (atoms,). The atoms of a group share a factor."""
    spread = positive_number("norm_spread", layer.norm_spread)
    size = shrinkage.groups.size if isinstance(shrinkage, Penalty) else 1
    exponents = torch.linspace(-0.5, 0.5, -(-layer.atoms // size)).repeat_interleave(size)
    return torch.pow(spread, exponents[: layer.atoms])


def _planted(config: NetworkConfig, source: Source) -> Sequence[Tensor | None]:
    """Return the matrix of each planted layer. Several such layers get the source's factors."""
    is_planted = [layer.init == "planted" for layer in config.layers]
    if any(is_planted):
        require(source, "dictionary", "init 'planted'")
    if (
        len(is_planted) > 1
        and all(is_planted)
        and isinstance(source, Synthetic)
        and source.factors[1:]
    ):
        if len(source.factors) != len(is_planted):
            raise ValueError(
                f"there are {len(is_planted)} planted layers, but data.synthetic.parts makes "
                f"{len(source.factors)}"
            )
        return source.factors
    return [source.dictionary if each else None for each in is_planted]


def _dictionary(
    layer: LayerConfig, shape: tuple[int, ...], planted: Tensor | None, complex: bool
) -> Dictionary:
    if planted is not None:
        if planted.ndim > 2:
            return ConvDictionary.from_tensor(planted, stride=layer.stride)
        return DenseDictionary.from_tensor(planted)
    if layer.init == "smooth":
        if layer.kernel_size is None or complex:
            raise ValueError("init 'smooth' needs a kernel_size, and real filters")
        random = ConvDictionary(shape[0], layer.atoms, layer.kernel_size).to_tensor().detach()
        return ConvDictionary.from_tensor(_smoothed(random), stride=layer.stride)
    if layer.init != "random":
        values = read_tensor(layer.init)
        if layer.kernel_size is None:
            return DenseDictionary.from_tensor(values)
        return ConvDictionary.from_tensor(values, stride=layer.stride)
    if layer.kernel_size is None:
        return DenseDictionary(math.prod(shape), layer.atoms, complex=complex)
    return ConvDictionary(
        shape[0], layer.atoms, layer.kernel_size, stride=layer.stride, complex=complex
    )


def _smoothed(filters: Tensor) -> Tensor:
    """Give filters (filters, channels, *kernel) a photograph's spectrum, a window and unit norm.

    A white filter responds mostly to noise, so its code is thresholded to zero and it never learns.
    """
    axes, kernel = list(range(2, filters.ndim)), filters.shape[2:]
    frequencies = torch.stack(torch.meshgrid(*map(torch.fft.fftfreq, kernel), indexing="ij"))
    gains = (frequencies.square().sum(0) + _CORNER**2).rsqrt()
    filters = torch.fft.ifftn(torch.fft.fftn(filters, dim=axes) * gains, dim=axes).real
    windows = [torch.linspace(0, math.pi, taps + 2)[1:-1].sin() for taps in kernel]
    filters = filters * torch.stack(torch.meshgrid(*windows, indexing="ij")).prod(0)
    filters = filters + _MORE_GREY * filters.mean(1, keepdim=True)
    return filters / per_sample(squared_norm(filters).sqrt(), filters)
