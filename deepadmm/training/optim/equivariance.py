"""Training a network that is equivariant to 90° rotations of the image.

Its atoms and a Context's feature maps come in orbits, which hold the four rotations of one atom.
Each crop therefore trains all four orientations. The weights remain ordinary tensors.
"""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from deepadmm.baselines import LISTA
from deepadmm.dictionaries import ConvDictionary
from deepadmm.imaging.models import network_of
from deepadmm.imaging.models.brightness_hint import BrightnessHint
from deepadmm.layers import ZUpdate
from deepadmm.layers.z_update import penalty_of
from deepadmm.network import UnrolledNetwork

TURNS = 4


class Orbits:
    """Maps between a weight and its free entries, which are the first row of each orbit.

    With ``rotates_inputs``, the second axis has orbits too, and a rotation shifts them by one.
    """

    def __init__(self, shape: torch.Size, *, rotates_inputs: bool) -> None:
        self.free_shape = torch.Size([shape[0] // TURNS, *shape[1:]])
        rows = [torch.arange(self.free_shape.numel()).reshape(self.free_shape)]
        for _ in range(TURNS - 1):
            turned = rows[-1].rot90(1, (2, 3)) if len(shape) > 1 else rows[-1]
            if rotates_inputs:
                turned = turned.unflatten(1, (-1, TURNS)).roll(1, 2).flatten(1, 2)
            rows.append(turned)
        self._sources = torch.stack(rows, 1).flatten(0, 1)
        self._copies = self._sources.flatten().argsort().reshape(*self.free_shape, TURNS)

    @staticmethod
    def joined(parts: Sequence["Orbits"], device: torch.device) -> "Orbits":
        """Return the orbits of several weights that are flattened and joined on ``device``."""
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
        """Return the whole weight."""
        return free.flatten()[self._sources]

    def gather(self, whole: Tensor) -> Tensor:
        """Sum the four copies of each free entry. This is the adjoint of ``spread``."""
        return whole.flatten()[self._copies].sum(-1)


def orbits_of(model: nn.Module) -> dict[nn.Parameter, Orbits]:
    """Return the orbits of each parameter that has a row per atom, or per map of a Context."""
    network = network_of(model)
    if len(network.dictionaries) > 1:
        raise ValueError("model.turns needs a network of one layer")
    if isinstance(network, LISTA) and not network.coupled:
        raise ValueError("model.turns needs a LISTA that is coupled")
    rotates_inputs: dict[nn.Parameter, bool] = {}
    for module in model.modules():
        if isinstance(module, (ConvDictionary, BrightnessHint)):
            rotates_inputs[module.weight] = False
        elif isinstance(module, ZUpdate):
            nested = set(penalty_of(module).parameters())
            rotates_inputs |= {p: p in nested and p.ndim > 1 for p in module.parameters() if p.ndim}
    atoms = network.dictionaries[0].atoms()
    if atoms.ndim != 4 or atoms.shape[2] != atoms.shape[3] or atoms.is_complex():
        raise ValueError("model.turns needs real, square filters in two dimensions")
    if any(len(parameter) % TURNS for parameter in rotates_inputs):
        raise ValueError(f"model.turns needs atoms, and a Context's width, in multiples of {TURNS}")
    return {p: Orbits(p.shape, rotates_inputs=flag) for p, flag in rotates_inputs.items()}


@torch.no_grad()
def make_equivariant(network: UnrolledNetwork, *, is_new: bool) -> None:
    """Fill each orbit by rotating its first row. Loaded or fixed weights must already match."""
    for parameter, orbits in orbits_of(network).items():
        symmetric = orbits.spread(parameter[::TURNS])
        if not (is_new and parameter.requires_grad) and not torch.allclose(parameter, symmetric):
            raise ValueError(
                "model.turns would overwrite weights that are loaded or fixed, and that were not "
                "trained with it: set it to false"
            )
        parameter.copy_(symmetric)
