"""Our models for DeepInverse, which is imported only when one is asked for."""

from importlib.util import find_spec
from typing import Any

from torch import nn

from deepadmm.imaging.models import Denoiser
from deepadmm.measurements import Identity
from deepadmm.measurements.base import Amount
from deepadmm.network import ADMMNet


def as_deepinv(
    model: nn.Module,
    *,
    weight: Amount = None,
    loss: str = "l2",
    radius: Amount = None,
    solve: bool = False,
    tol: float | None = None,
    max_iterations: int | None = None,
) -> nn.Module:
    """``model`` as one of DeepInverse's own, with the same parameters.

    A ``Denoiser`` becomes a ``deepinv.models.Denoiser``, called as ``model(x, sigma)``. An
    ``ADMMNet`` becomes a ``deepinv.models.Reconstructor``, called as ``model(y, physics)``.

    Args:
        model: The denoiser or the network. The other arguments are for a network.
        weight: With ``loss`` and ``radius``, the data term, as ``Measurement`` takes it.
        solve: Whether to return the minimiser, which has no gradient, in place of the result of
            the fixed iterations.
        tol: With ``max_iterations``, passed to ``ADMMNet.solve`` if given.
    """
    if not isinstance(model, (Denoiser, ADMMNet)):
        raise ValueError(f"model must be a Denoiser or an ADMMNet, got a {type(model).__name__}")
    limits: dict[str, Any] = {"tol": tol, "max_iterations": max_iterations}
    limits = {name: value for name, value in limits.items() if value is not None}
    if limits and not solve:
        raise ValueError(f"{' and '.join(limits)} can only go with solve=True")
    term = Identity(weight=weight, loss=loss, radius=radius)
    if isinstance(model, Denoiser) and (solve or weight is not None or radius is not None):
        raise ValueError("a Denoiser has no data term and no solve: it is called with sigma alone")
    if find_spec("deepinv") is None:
        raise ImportError("as_deepinv needs DeepInverse: pip install deepinv")
    from deepadmm.imaging.deepinverse_models import ADMMDenoiser, ADMMReconstructor

    if isinstance(model, Denoiser):
        return ADMMDenoiser(model)
    return ADMMReconstructor(model, term, limits if solve else None)
