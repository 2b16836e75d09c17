"""Choosing the class of a config's network, and fitting the config's keys to it."""

from typing import Any

from deepadmm.baselines import ALISTA, FISTA, ISTA, LISTA
from deepadmm.data.checks import import_class
from deepadmm.layers import ADMMIteration
from deepadmm.network import ADMMNet, TopKNet, UnrolledNetwork
from deepadmm.network.stages import parameter_names
from deepadmm.penalties import TopK
from deepadmm.utils.checks import one_of

# It is a name, or the class_path and init_args of a network.
Algorithm = str | dict[str, Any]

_KEY = "model.algorithm"
_NAMES = {
    "admm": ADMMNet,
    "topk": TopKNet,
    "ista": ISTA,
    "fista": FISTA,
    "lista": LISTA,
    "alista": ALISTA,
}
_TOP_K_LEARNS = "dictionary", "mean"
_PARTS = *ADMMIteration.parts, *ISTA.learnable, *_TOP_K_LEARNS
_ONLY_FOR_ADMM = "rho", "relaxation", "gradient", "scaling"


def construct(algorithm: Algorithm, arguments: dict[str, Any]) -> UnrolledNetwork:
    """Build the network from the arguments of ``ADMMNet``. Any ``init_args`` override them."""
    spec: dict[str, Any] = {"class_path": algorithm} if isinstance(algorithm, str) else algorithm
    path, own = spec.get("class_path"), spec.get("init_args") or {}
    is_valid = isinstance(path, str) and isinstance(own, dict)
    if not is_valid or spec.keys() - {"class_path", "init_args"}:
        raise ValueError(f"{_KEY} takes a name, or a class_path and its init_args; got {spec}")
    assert isinstance(path, str)
    if "." in path:
        kind = import_class(_KEY, path, UnrolledNetwork)
    else:
        kind = _NAMES[one_of(_KEY, path, _NAMES)]
    arguments = _fitted(kind, arguments) | own
    try:
        network: UnrolledNetwork = kind(arguments.pop("dictionaries"), **arguments)
    except TypeError as error:
        if path in _NAMES and not own:
            raise
        raise ValueError(f"{_KEY}: {path} cannot be built from its init_args: {error}") from error
    return network


def _fitted(kind: type[UnrolledNetwork], arguments: dict[str, Any]) -> dict[str, Any]:
    """Drop what only the other algorithms have, so that one config serves them all."""
    if issubclass(kind, TopKNet):
        return _for_top_k(arguments)
    is_baseline = issubclass(kind, ISTA)
    kept = {k: v for k, v in arguments.items() if not (is_baseline and k in _ONLY_FOR_ADMM)}
    own, always = (
        getattr(kind, "learnable", ADMMIteration.parts),
        getattr(kind, "always_untied", ()),
    )
    known = dict.fromkeys([*_PARTS, *own])
    for key in ("learn", "untied"):
        names = parameter_names(key, arguments[key], known)
        kept[key] = [name for name in names if name in own] + [n for n in always if n not in names]
    return kept


def _for_top_k(arguments: dict[str, Any]) -> dict[str, Any]:
    """Take k and the codes' sign from the penalty, as ADMM would."""
    penalty, *deeper = arguments["shrinkage"]
    if deeper:
        raise ValueError(f"{_KEY}=topk takes one layer, but there are {len(deeper) + 1}")
    if type(penalty) is not TopK:
        raise ValueError(
            f"{_KEY}=topk needs the number of nonzeros in model.network.shrinkage, such as "
            f"'TopK(32, nonnegative=True)'; got {penalty}"
        )
    if unsupported := [key for key in ("untied", "smooth") if arguments[key]]:
        raise ValueError(f"model.network.{unsupported[0]} does not apply to {_KEY}=topk")
    learn = parameter_names("learn", arguments["learn"], dict.fromkeys(_PARTS))
    return {key: arguments[key] for key in ("dictionaries", "iterations", "threshold", "rho")} | {
        "nonzeros": penalty.k,
        "nonnegative": penalty.nonnegative,
        "learn": [name for name in learn if name in _TOP_K_LEARNS],
    }
