"""Loading a saved model into the model of a config, which may have other iterations or colours."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from deepadmm.imaging.colour import from_opponent
from deepadmm.imaging.models import Denoiser, has_context, network_of
from deepadmm.io.models.saved import PRETRAINED, load
from deepadmm.layers import ZUpdate
from deepadmm.network import TopKNet, UnrolledNetwork
from deepadmm.training.optim.equivariance import TURNS

Weights = dict[str, Tensor]
# The first index in the name of a network's stage, or of another list with a module per iteration.
_INDEX = re.compile(r"(?<=\.)\d+\b")


def load_weights(model: nn.Module, name: str) -> bool:
    """Load the saved model ``name`` into ``model``. Return False if only the network was loaded."""
    candidates = list(_candidates(name))
    pairs = [
        (each, model) if _kind(each) == _kind(model) else (network_of(each), network_of(model))
        for each in candidates
    ]
    # A model that fits as it is comes before one whose iterations have to change.
    for fit in (lambda source, _: source.state_dict(), _with_iterations_of, _for_top_k):
        for source, target in pairs:
            if _shapes(weights := fit(source, target)) == _shapes(target.state_dict()):
                if _ties_differing(source.state_dict(keep_vars=True), target):
                    warnings.warn(
                        f"model.start_from: this config ties values that are untied in {name}. "
                        "Those of its last iteration are used.",
                        stacklevel=1,
                    )
                target.load_state_dict(weights)
                return target is model
    network, grey = network_of(model), network_of(load(name))
    if has_context(grey) and has_context(network) and (grown := grown_weights(grey, network)):
        network.load_state_dict(grown)
        return False
    differences = min((_differences(*pair) for pair in pairs), key=len)
    raise ValueError(
        f"model.start_from: {name} is not the network of this config. {' '.join(differences)}"
    )


def _candidates(name: str) -> Iterator[nn.Module]:
    """Yield the models that ``name`` may mean. In older configs, it can mean the "-v1" model."""
    model = load(name)
    if isinstance(model, Denoiser) and model.colour is not None:
        yield model.colour
        del model.rgb
    yield model
    if f"{name}-v1" in PRETRAINED:
        yield load(f"{name}-v1")


def _kind(model: nn.Module) -> tuple[object, ...]:
    return type(model), getattr(model, "classes", None), getattr(model, "learned_update", None)


def _shapes(weights: Weights) -> dict[str, torch.Size]:
    return {name: tensor.shape for name, tensor in weights.items()}


def _with_iterations_of(source: nn.Module, target: nn.Module) -> Weights:
    """Return the source's weights, cut short or extended with copies of its last iteration.

    The result is empty if the target would have to tie values that differ in the source.
    """
    saved, wanted = source.state_dict(keep_vars=True), target.state_dict(keep_vars=True)
    old, new = network_of(source), network_of(target)
    if (len(old.stages) > 1 and len(new.stages) < new.iterations) or _ties_differing(saved, target):
        return {}
    before, after, added = (
        _list_lengths(saved),
        _list_lengths(wanted),
        new.iterations - old.iterations,
    )
    for name in before.keys() | after.keys():
        if not name.endswith("stages.") and after[name] - before[name] not in (0, added):
            return {}
    weights: Weights = {}
    for name, tensor in wanted.items():
        if (value := _latest(saved, name)) is None:
            return {}
        # An image model may also have tables with a row for each iteration.
        is_table = "stages." not in name and value.ndim == tensor.ndim > 0 and len(value) > 0
        if is_table and len(tensor) - len(value) == added:
            value = value[torch.arange(len(tensor)).clamp_max(len(value) - 1)]
        weights[name] = value.detach()
    is_whole = {_INDEX.sub("", n, 1) for n in saved} == {_INDEX.sub("", n, 1) for n in wanted}
    return weights if is_whole else {}


def _for_top_k(source: nn.Module, target: nn.Module) -> Weights:
    """Return a TopKNet's weights with the atoms of any single layer, and the source's mean.

    A source without a mean has the mean zero. Only another TopKNet's threshold and ρ carry over.
    """
    old, saved = network_of(source), source.state_dict()
    if not isinstance(target, TopKNet) or len(old.dictionaries) > 1:
        return {}
    weights = target.state_dict()
    for name, own in weights.items():
        if name.endswith("dictionary.weight"):
            weights[name] = old.dictionaries[0].state_dict().get("weight", own[:0])
        elif isinstance(old, TopKNet) and name in saved:
            # One threshold can stand for every atom's. Different ones do not fit into one.
            value = saved[name] if saved[name].unique().numel() > 1 else saved[name].max()
            weights[name] = value if value.ndim else value.expand(own.shape)
    return {} if "mean" in saved and "mean" not in weights else weights


def _list_lengths(weights: Weights) -> Counter[str]:
    """Return the length of each outermost list of modules, under the name before its index."""
    lengths: Counter[str] = Counter()
    for name in weights:
        if found := _INDEX.search(name):
            prefix = name[: found.start()]
            lengths[prefix] = max(lengths[prefix], int(found[0]) + 1)
    return lengths


def _ties_differing(saved: Weights, target: nn.Module) -> bool:
    """True if one tensor of ``target`` would have to take several of the saved ones."""
    origins: dict[Tensor, Tensor | None] = {}
    pairs = ((own, _latest(saved, name)) for name, own in target.state_dict(keep_vars=True).items())
    return any(origins.setdefault(own, value) is not value for own, value in pairs)


def _latest(weights: Weights, name: str) -> Tensor | None:
    """Return the tensor of this name, or its counterpart in the last iteration that has one."""
    found = _INDEX.search(name)
    earlier = (
        (_INDEX.sub(str(k), name, 1) for k in range(int(found[0]), -1, -1)) if found else [name]
    )
    return next((weights[each] for each in earlier if each in weights), None)


def _differences(source: nn.Module, target: nn.Module) -> list[str]:
    """Return sentences that say why the saved model does not fit, in the config's own terms."""
    old, new = (_settings(network_of(model)) for model in (source, target))
    keys = [key for key in old if key in new and old[key] != new[key]]
    # Untied parts are no obstacle, unless the config ties one of them.
    if set(network_of(source).untied) <= set(network_of(target).untied) and "untied" in keys:
        keys.remove("untied")
    if keys:
        return [f"Its {key} is {old[key]}, and the config's is {new[key]}." for key in keys]
    saved, wanted = _shapes(source.state_dict()), _shapes(target.state_dict())
    names = [name for name in wanted | saved if saved.get(name) != wanted.get(name)]
    # Later stages may differ only because the number of iterations does.
    name = min(names, key=lambda name: bool(re.search(r"stages\.[1-9]", name)), default=None)
    if name is None:
        return ["The config ties values that are untied in it."]
    own, other = (tuple(each[name]) if name in each else "missing" for each in (saved, wanted))
    return [f"Its tensor {name} is {own}, and the config's is {other}."]


def _settings(network: UnrolledNetwork) -> dict[str, object]:
    stage = network.last_stage
    settings: dict[str, object] = {
        "algorithm": type(network).__name__,
        "number of layers": len(network.dictionaries),
        "untied": sorted(network.untied),
        "smooth": "null" if stage.smooth is None else "set",
    }
    settings |= {key: getattr(network, key) for key in ("coupled", "tied") if hasattr(network, key)}
    if hasattr(stage, "dual_updates"):
        settings["dual_gain"] = "learned" if "dual_gain" in network.learn else "not learned"
    for number, (layer, update) in enumerate(zip(stage.dictionaries, stage.z_updates, strict=True)):
        own = dict(getattr(layer, "config", dict)())
        own = {"atoms" if name == "filters" else name: value for name, value in own.items()}
        own.setdefault("kernel_size", "null")
        own["shrinkage"] = update.shrinkage if isinstance(update, ZUpdate) else update
        if isinstance(update, ZUpdate):
            own["per_atom"] = bool(update.threshold().ndim)
        settings |= {f"{name} in layer {number + 1}": str(value) for name, value in own.items()}
    return settings


def grown_weights(grey: UnrolledNetwork, colour: UnrolledNetwork) -> Weights | None:
    """Return a state dict for ``colour`` made from ``grey``, or None if they do not fit.

    Both must have one layer. The grey atoms act on the luminance. The extra atoms copy the
    smoothest grey ones in each chroma channel, and a Context thresholds them like their originals.
    """
    few, many = (network.dictionaries[0].atoms().detach() for network in (grey, colour))
    if (len(grey.dictionaries), len(colour.dictionaries), few.ndim, many.ndim) != (1, 1, 4, 4):
        return None
    channels, extra = (few.shape[1], many.shape[1]), len(many) - len(few)
    if channels != (1, 3) or extra <= 0 or len(few) % TURNS or extra % (2 * TURNS):
        return None
    copied = _smoothest(few, extra // 2)
    originals = torch.cat([torch.arange(len(few)), copied, copied])
    planes = torch.arange(3).repeat_interleave(torch.tensor([len(few), len(copied), len(copied)]))
    colours = from_opponent(torch.eye(3).to(few)[..., None, None])[planes]
    weights = {k: _grown(k, value, originals, colours) for k, value in grey.state_dict().items()}
    return weights if _shapes(weights) == _shapes(colour.state_dict()) else None


def _smoothest(atoms: Tensor, count: int) -> Tensor:
    """Return the indices of the smoothest atoms, in whole groups of four rotations."""
    down, across = (atoms.diff(dim=axis).square().sum((1, 2, 3)) for axis in (2, 3))
    roughness = ((down + across) / atoms.square().sum((1, 2, 3))).reshape(-1, TURNS).mean(1)
    indices = (TURNS * roughness.argsort()[:, None] + torch.arange(TURNS)).flatten()
    return indices[torch.arange(count) % len(indices)]


def _grown(name: str, value: Tensor, originals: Tensor, colours: Tensor) -> Tensor:
    """Extend one weight. Atom i copies ``originals[i]``, and has the colour ``colours[i]``."""
    if name.endswith("dictionary.weight"):
        return value[originals] * colours
    if name.endswith("gather.weight"):
        return torch.cat([value, 0 * value[:, originals[value.shape[1] :]]], 1)
    is_per_map = ".gather." in name or ".spread." in name
    return value[originals] if ".z_updates." in name and value.ndim and not is_per_map else value
