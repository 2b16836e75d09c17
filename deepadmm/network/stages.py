"""From the arguments of ``ADMMNet`` to its iterations, with tied parts shared between them."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from deepadmm.dictionaries import Dictionary
from deepadmm.layers import ADMMIteration, DualUpdate, XUpdate, ZUpdate
from deepadmm.layers.parameters import Positive, Relaxation
from deepadmm.penalties.context import Context
from deepadmm.penalties.norms import Penalty
from deepadmm.utils.checks import one_of, positive_number, shareable
from deepadmm.utils.tensors import squared_norm

LEARNABLE = ("dictionary", "threshold", "rho", "relaxation", "mu", "dual_gain", "smooth")
# A fraction of the mean eigenvalue of D̄D̄ᴴ that suits codes with a few per cent of nonzeros.
_RHO_PER_EIGENVALUE = 0.05

Part = TypeVar("Part", bound=nn.Module)


def parameter_names(argument: str, names: Sequence[str]) -> tuple[str, ...]:
    names = [names] if isinstance(names, str) else names
    return tuple(one_of(f"each name in {argument}", name, LEARNABLE) for name in names)


def build_stages(
    dictionaries: Sequence[Dictionary],
    *,
    iterations: int,
    threshold: Any,
    mu: Any,
    rho: float | None,
    relaxation: Any,
    shrinkage: Any,
    scaling: bool,
    smooth: float | None,
    learn: Sequence[str],
    untied: Sequence[str],
) -> list[ADMMIteration]:
    """One iteration if all are alike, otherwise one for each."""
    like = dictionaries[0].atoms().real
    if any(d.atoms().dtype != dictionaries[0].atoms().dtype for d in dictionaries):
        raise ValueError("dictionaries must all have the same dtype, real or complex")
    alphas = _relaxations(relaxation, iterations)
    count = iterations if untied or len(alphas) > 1 else 1

    def tensor(value: Any) -> Tensor:
        return torch.as_tensor(value, dtype=like.dtype, device=like.device)

    def spread(name: str, part: Part) -> list[Part]:
        """The part for each stage. The last stage holds the original."""
        if name not in learn:
            is_callers = name == "dictionary" or any(part is kind for kind in kinds)
            part = _frozen_view(part) if is_callers else _learning(part, False)
        return [copy.deepcopy(part) if name in untied else part for _ in range(count - 1)] + [part]

    def reweighted(context: Context, dictionary: Dictionary, values: Tensor) -> list[nn.Module]:
        """Copies would all start from the same random weights, so untied ones are made anew."""
        apart = "threshold" in untied
        updates = [
            ZUpdate(tensor(values), shrinkage=context.fitted(dictionary.atoms(), remembers=apart))
            for _ in range(count if apart else 1)
        ]
        learns = "threshold" in learn
        return [_learning(updates[k % len(updates)], learns) for k in range(count)]

    z_updates: list[list[nn.Module]] = []
    layers = len(dictionaries)
    kinds, thresholds = per_layer("shrinkage", shrinkage, layers), _thresholds(threshold, layers)
    x_updates = [spread("dictionary", XUpdate(d, scaling=scaling)) for d in dictionaries]
    for dictionary, kind, values in zip(dictionaries, kinds, thresholds, strict=True):
        _check_layer(dictionary, kind, values)
        if isinstance(kind, Context):
            z_updates.append(reweighted(kind, dictionary, values))
            continue
        is_own = isinstance(kind, nn.Module) and not isinstance(kind, Penalty)
        update = kind if is_own else ZUpdate(tensor(values), shrinkage=kind)
        z_updates.append(spread("threshold", update))
    gain = tensor(1.0) if "dual_gain" in learn else None
    dual_updates = [spread("dual_gain", DualUpdate(gain=gain)) for _ in dictionaries]

    weights = [positive_number("mu", value) for value in per_layer("mu", mu, layers)]
    mus = spread("mu", Positive(tensor(weights)))
    first_rho = (
        typical_rho(dictionaries[0], scaling) if rho is None else positive_number("rho", rho)
    )
    rhos = spread("rho", Positive(tensor(first_rho)))
    relaxations = spread("relaxation", Relaxation(tensor(alphas[0])))
    if len(alphas) > 1:
        relaxations = [_learning(Relaxation(tensor(a)), "relaxation" in learn) for a in alphas]

    gammas: Sequence[Positive | None] = [None] * count
    if smooth is not None:
        gammas = spread("smooth", Positive(tensor(positive_number("smooth", smooth))))
    elif "smooth" in (*learn, *untied):
        raise ValueError("learn or untied names 'smooth', and there is no smooth part: give its γ")

    return [
        ADMMIteration(
            [layer[k] for layer in x_updates],
            z_updates=[layer[k] for layer in z_updates],
            dual_updates=[layer[k] for layer in dual_updates],
            rho=rhos[k],
            mu=mus[k],
            relaxation=relaxations[k],
            smooth=gammas[k],
        )
        for k in range(count)
    ]


def typical_rho(dictionary: Dictionary, scaling: bool) -> Tensor | float:
    """A ρ from the dictionary alone, so that a fixed number of iterations is one fixed map."""
    rho = _RHO_PER_EIGENVALUE * max(dictionary.code_redundancy(), 4)
    if scaling:
        return rho
    energy = squared_norm(dictionary.atoms().detach()).mean()
    return rho * torch.where(energy > 0, energy, 1.0)


def _learning(module: Part, learns: bool) -> Part:
    """``requires_grad_``, which ``torch.func`` does not allow inside a transform."""
    for parameter in module.parameters():
        parameter.requires_grad = learns
    return module


def _frozen_view(module: Part) -> Part:
    """A copy on the same storage: freezing the original would stop other networks learning it."""
    frozen = {id(p): nn.Parameter(p.detach(), requires_grad=False) for p in module.parameters()}
    return copy.deepcopy(module, frozen)


def _as_list(value: Any) -> list[Any] | None:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, (list, tuple)) else None


def per_layer(name: str, value: Any, layers: int) -> list[Any]:
    values = _as_list(value)
    if values is not None and len(values) != layers:
        raise ValueError(f"{name} must be one value or {layers}, one per layer; got {len(values)}")
    return [value] * layers if values is None else values


def _thresholds(threshold: Any, layers: int) -> list[Tensor]:
    listed = _as_list(threshold)
    if layers == 1 and listed is not None and len(listed) > 1:
        threshold = [threshold]
    try:
        values = per_layer("threshold", threshold, layers)
        return [
            torch.as_tensor(shareable(value), dtype=torch.float64, device="cpu") for value in values
        ]
    except TypeError:
        raise ValueError(f"threshold must hold numbers, got {threshold!r}") from None


def _check_layer(dictionary: Dictionary, shrinkage: Any, threshold: Tensor) -> None:
    atoms = dictionary.atoms()
    if threshold.shape not in ((), (len(atoms),)):
        raise ValueError(
            f"threshold must be a number or have {len(atoms)} values, one per atom; "
            f"got shape {tuple(threshold.shape)}"
        )
    if not (threshold.isfinite() & (threshold >= 0)).all():
        raise ValueError("threshold must be finite, and zero or positive")
    if shrinkage == "relu" and atoms.is_complex():
        raise ValueError("shrinkage 'relu' needs real dictionaries: complex codes have no sign")
    if isinstance(shrinkage, (Penalty, Context)) and shrinkage.nonnegative and atoms.is_complex():
        raise ValueError("nonnegative=True needs real dictionaries: complex codes have no sign")
    if isinstance(shrinkage, Penalty):
        _check_penalty(shrinkage, atoms, threshold)


def _check_penalty(penalty: Penalty, atoms: Tensor, threshold: Tensor) -> None:
    size = penalty.groups.size
    if len(atoms) % size:
        raise ValueError(f"Group(size={size}) does not divide the layer's {len(atoms)} atoms")
    if not torch.allclose(penalty.groups.pooled(threshold), threshold, rtol=1e-5, atol=0):
        raise ValueError(f"a Group has one threshold: give each run of {size} atoms equal values")


def _relaxations(relaxation: Any, iterations: int) -> list[float]:
    values = _as_list(relaxation)
    if values is not None and len(values) != iterations:
        raise ValueError(
            f"relaxation must be one value or {iterations}, one per iteration; got {len(values)}"
        )
    alphas = [positive_number("relaxation", value) for value in values or [relaxation]]
    if max(alphas) >= 2:
        raise ValueError(f"relaxation must lie strictly between 0 and 2, got {max(alphas)}")
    return alphas
