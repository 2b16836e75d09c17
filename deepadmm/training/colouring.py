"""A colour network's first weights, from a grey network's.

The grey atoms take the brightness, where they do all that they did. Further atoms are the smoothest
of them again in the two opponent colours, and a Context thresholds them like their originals.
"""

import torch
from torch import Tensor

from deepadmm.imaging.colour import from_opponent
from deepadmm.network import ADMMNet
from deepadmm.training.turns import TURNS


def coloured_weights(grey: ADMMNet, colour: ADMMNet) -> dict[str, Tensor] | None:
    """For ``colour.load_state_dict``. None unless both have one layer, and it has room for hues."""
    few, many = (network.dictionaries[0].atoms().detach() for network in (grey, colour))
    layers = len(grey.dictionaries), len(colour.dictionaries)
    if layers != (1, 1) or few.ndim != 4 or (few.shape[1], many.shape[1]) != (1, 3):
        return None
    if len(many) <= len(few) or len(few) % TURNS or (len(many) - len(few)) % (2 * TURNS):
        return None
    hued = _smoothest(few, (len(many) - len(few)) // 2)
    originals = torch.cat([torch.arange(len(few)), hued, hued])
    planes = torch.arange(3).repeat_interleave(torch.tensor([len(few), len(hued), len(hued)]))
    directions = from_opponent(torch.eye(3)[planes, :, None, None].to(few))
    weights = {}
    for name, value in grey.state_dict().items():
        if name.endswith("dictionary.weight"):
            value = value[originals] * directions
        elif name.endswith("gather.weight"):
            value = torch.cat([value, torch.zeros_like(value[:, originals[len(few) :]])], 1)
        elif ".z_updates." in name and value.ndim and not _is_of_maps(name):
            value = value[originals]
        weights[name] = value
    return weights


def _is_of_maps(name: str) -> bool:
    return ".gather." in name or ".spread." in name


def _smoothest(atoms: Tensor, count: int) -> Tensor:
    """Their indices, in whole runs of turns. Hue varies slowly in a photograph."""
    slopes = sum(atoms.diff(dim=axis).square().sum((1, 2, 3)) for axis in (2, 3))
    roughness = (slopes / atoms.square().sum((1, 2, 3))).reshape(-1, TURNS).mean(1)
    indices = (TURNS * roughness.argsort()[:, None] + torch.arange(TURNS)).flatten()
    return indices[torch.arange(count) % len(indices)]
