"""Training a network that commutes with quarter turns of the image.

Its atoms, and a Context's maps, come in runs of four, each the one before turned by a quarter. So
every crop teaches all four orientations at once. The weights stay ordinary tensors.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging.models import network_of
from deepadmm.imaging.models.brightness import BrightnessHint
from deepadmm.layers import ZUpdate
from deepadmm.layers.z_update import context_of
from deepadmm.network import ADMMNet

TURNS = 4


class Orbits:
    """How a weight follows from the first row of each of its runs.

    ``reads_runs`` if its second axis is made of runs too, which a turn then shifts by one.
    """

    def __init__(self, shape: torch.Size, *, reads_runs: bool) -> None:
        self.free_shape = torch.Size([shape[0] // TURNS, *shape[1:]])
        rows = [torch.arange(self.free_shape.numel()).reshape(self.free_shape)]
        for _ in range(TURNS - 1):
            turned = rows[-1].rot90(1, (2, 3)) if len(shape) > 1 else rows[-1]
            if reads_runs:
                turned = turned.unflatten(1, (-1, TURNS)).roll(1, 2).flatten(1, 2)
            rows.append(turned)
        self._sources = torch.stack(rows, 1).flatten(0, 1)
        self._copies = self._sources.flatten().argsort().reshape(*self.free_shape, TURNS)

    @staticmethod
    def joined(parts: Sequence["Orbits"], device: torch.device) -> "Orbits":
        """The orbits of several weights that are flattened and concatenated on ``device``."""
        joined, sources, copies, free = copy.copy(parts[0]), [], [], 0
        for part in parts:
            sources.append(part._sources.flatten() + free)
            copies.append(part._copies.reshape(-1, TURNS) + TURNS * free)
            free += part.free_shape.numel()
        joined.free_shape = torch.Size([free])
        joined._sources, joined._copies = (
            torch.cat(each).to(device, non_blocking=True) for each in (sources, copies)
        )
        return joined

    def spread(self, free: Tensor) -> Tensor:
        """The whole weight."""
        return free.flatten()[self._sources]

    def gather(self, whole: Tensor) -> Tensor:
        """The adjoint of ``spread``: each free entry's sum over its four copies."""
        return whole.flatten()[self._copies].sum(-1)


def orbits_of(model: nn.Module) -> dict[nn.Parameter, Orbits]:
    """For every parameter that has a row for each atom, or for each map of a Context."""
    network = network_of(model)
    if len(network.dictionaries) > 1:
        raise ValueError("model.turns needs a network of one layer")
    reads_runs: dict[nn.Parameter, bool] = {}
    for module in model.modules():
        if isinstance(module, (ConvDictionary, BrightnessHint)):
            reads_runs[module.weight] = False
        elif isinstance(module, ZUpdate):
            context = context_of(module)
            in_context = set() if context is None else set(context.parameters())
            reads_runs |= {p: p in in_context and p.ndim > 1 for p in module.parameters() if p.ndim}
    atoms = network.dictionaries[0].atoms()
    if atoms.ndim != 4 or atoms.shape[2] != atoms.shape[3] or atoms.is_complex():
        raise ValueError("model.turns needs real, square filters in two dimensions")
    if any(len(parameter) % TURNS for parameter in reads_runs):
        raise ValueError(f"model.turns needs atoms, and a Context's width, in multiples of {TURNS}")
    return {p: Orbits(p.shape, reads_runs=reads) for p, reads in reads_runs.items()}


@torch.no_grad()
def start_symmetric(network: ADMMNet, *, is_new: bool) -> None:
    """Each run of a new network becomes the turns of its first row. Others must be so already."""
    for parameter, orbits in orbits_of(network).items():
        symmetric = orbits.spread(parameter[::TURNS])
        if not (is_new and parameter.requires_grad) and not torch.allclose(parameter, symmetric):
            raise ValueError(
                "model.turns would overwrite weights that are loaded or fixed, and that were not "
                "trained with it: set it to false"
            )
        parameter.copy_(symmetric)
