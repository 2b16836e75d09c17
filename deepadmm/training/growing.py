"""A larger network's first weights, from a grey network's. Hours of training carry over.

With more channels, the grey atoms take the brightness, where they do all that they did. Further
atoms are the smoothest of them again in each hue, and a Context thresholds them like their
originals. With more iterations, those in the middle repeat.
"""

import re

import torch
from torch import Tensor

from deepadmm.imaging.colour import from_opponent
from deepadmm.network import ADMMNet
from deepadmm.training.turns import TURNS


def grown_weights(grey: ADMMNet, larger: ADMMNet) -> dict[str, Tensor] | None:
    """For ``larger.load_state_dict``. None unless both have one layer, and the rest fits too."""
    few, many = (network.dictionaries[0].atoms().detach() for network in (grey, larger))
    layers = len(grey.dictionaries), len(larger.dictionaries)
    if layers != (1, 1) or (few.ndim, many.ndim) != (4, 4) or few.shape[1] > 1:
        return None
    if larger.iterations < grey.iterations or (layout := _layout(few, many)) is None:
        return None
    (originals, directions), known = layout, grey.state_dict()
    weights = larger.state_dict()
    if not {_at_same_depth(name, 1, 1) for name in known} <= weights.keys():
        return None
    for name, own in weights.items():
        value = known.get(_at_same_depth(name, len(larger.stages), len(grey.stages)))
        if value is None and ".smooth." in name:
            continue
        if value is not None:
            value = _for_atoms(name, value, originals, directions)
        if value is None or value.shape != own.shape:
            return None
        weights[name] = value
    return weights


def _layout(few: Tensor, many: Tensor) -> tuple[Tensor, Tensor] | None:
    """For each of the many atoms: which of the few it copies, and its colour (channels, 1, 1)."""
    hues, extra = many.shape[1] - 1, len(many) - len(few)
    if not hues and not extra:
        return torch.arange(len(few)), few.new_ones(())
    if hues not in (1, 2) or extra <= 0 or len(few) % TURNS or extra % (hues * TURNS):
        return None
    hued = _smoothest(few, extra // hues)
    planes = torch.arange(hues + 1).repeat_interleave(torch.tensor([len(few), *[len(hued)] * hues]))
    if hues == 1:
        colours = few.new_tensor([[1, 1], [1, -1]])[..., None, None] / 2**0.5
    else:
        colours = from_opponent(torch.eye(3).to(few)[..., None, None])
    return torch.cat([torch.arange(len(few)), *[hued] * hues]), colours[planes]


def _smoothest(atoms: Tensor, count: int) -> Tensor:
    """Their indices, in whole runs of turns. Hue varies slowly in a photograph."""
    down, across = (atoms.diff(dim=axis).square().sum((1, 2, 3)) for axis in (2, 3))
    roughness = ((down + across) / atoms.square().sum((1, 2, 3))).reshape(-1, TURNS).mean(1)
    indices = (TURNS * roughness.argsort()[:, None] + torch.arange(TURNS)).flatten()
    return indices[torch.arange(count) % len(indices)]


def _at_same_depth(name: str, stages: int, fewer: int) -> str:
    """The first and the last stage stay themselves alone, since their work is special."""

    def source(found: re.Match[str]) -> str:
        index = int(found[1])
        if 0 < index < stages - 1 and fewer > 2:
            return f"stages.{1 + (2 * index - 1) * (fewer - 2) // (2 * (stages - 2))}."
        return f"stages.{index and fewer - 1}."

    return re.sub(r"^stages\.(\d+)\.", source, name)


def _for_atoms(name: str, value: Tensor, originals: Tensor, directions: Tensor) -> Tensor:
    if name.endswith("dictionary.weight"):
        return value[originals] * directions
    if name.endswith("gather.weight"):
        return torch.cat([value, 0 * value[:, originals[value.shape[1] :]]], 1)
    is_of_maps = ".gather." in name or ".spread." in name
    return value[originals] if ".z_updates." in name and value.ndim and not is_of_maps else value
