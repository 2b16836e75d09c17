"""Conversions between a ``TopKNet`` and the sparse autoencoders of SAELens.

Reading a saved SAE needs no SAELens. ``as_saelens`` imports it when it is called.
"""

import json
import os
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import safetensors
import torch
from torch import Tensor, nn

from deepadmm.dictionaries import DenseDictionary
from deepadmm.io.errors import FormatError, reading
from deepadmm.io.text import read_text
from deepadmm.network import TopKNet
from deepadmm.network.frozen import Frozen

_CONFIG, _WEIGHTS = "cfg.json", "sae_weights.safetensors"
_SCALER, _WHITENING = "activation_scaler.json", "activation_whitening.safetensors"
_OURS = "deepadmm_topk"
# Each of these reconstructs its own input as b_dec + codes @ W_dec.
_ARCHITECTURES = (
    *("standard", "gated", "jumprelu", "topk", "abstopk", "batchtopk", "matryoshka_batchtopk"),
    *("matching_pursuit", "befond", _OURS),
)
_TENSORS = "W_dec", "b_dec", "threshold", "scaling_factor"


def as_saelens(network: nn.Module, hook_name: str | None = None, **metadata: Any) -> Any:
    """Return a ``sae_lens.SAE`` that encodes as a ``TopKNet`` does, with a copy of its weights.

    Args:
        network: The ``TopKNet``. Its atoms become the rows of ``W_dec``, and its mean ``b_dec``.
        hook_name: The place in the transformer, such as "blocks.6.hook_resid_pre". SAELens needs
            it to splice the SAE into a model.
        metadata: More entries for ``cfg.metadata``. SAELens's ``ActivationsStore.from_sae`` needs
            ``context_size`` and ``prepend_bos``.
    """
    network = network.model if isinstance(network, Frozen) else network
    if type(network) is not TopKNet:
        raise ValueError(
            f"as_saelens takes a TopKNet, such as the network_ of a DictionaryLearning with "
            f"n_nonzero_coefs; got a {type(network).__name__}"
        )
    if find_spec("sae_lens") is None:
        raise ImportError("as_saelens needs SAELens: pip install sae-lens")
    from deepadmm.saelens import sae_of

    return sae_of(network, metadata if hook_name is None else metadata | {"hook_name": hook_name})


def from_saelens(sae: str | os.PathLike[str] | nn.Module, nonzeros: int | None = None) -> TopKNet:
    """Return a ``TopKNet`` with an SAE's decoder as its dictionary, and ``b_dec`` as its mean.

    The SAE's encoder is not used. The network is on the CPU, and takes unnormalised activations.

    Args:
        sae: A folder that SAELens saved, or a loaded ``sae_lens.SAE``.
        nonzeros: The largest number of nonzeros in a code. The default is the SAE's own k, which
            a standard, gated or JumpReLU SAE does not have.
    """
    if not isinstance(sae, (str, os.PathLike)):
        if not hasattr(getattr(sae, "cfg", None), "to_dict"):
            raise ValueError(f"sae must be a folder or a sae_lens.SAE, got a {type(sae).__name__}")
        return _network(sae.cfg.to_dict(), sae.state_dict(), None, nonzeros)  # type: ignore[operator,union-attr]
    folder = Path(sae).parent if Path(sae).name in (_CONFIG, _WEIGHTS) else Path(sae)
    for name in (_CONFIG, _WEIGHTS):
        if not (folder / name).is_file():
            raise FileNotFoundError(
                f"{folder} is not a saved SAE, because it has no {name}. For a release or another "
                "format, load the SAE with SAELens, and pass that."
            )
    config, tensors = _read_json(folder / _CONFIG), _read_tensors(folder / _WEIGHTS, _TENSORS)
    try:
        return _network(config, tensors, folder, nonzeros)
    except (TypeError, KeyError, AttributeError, RuntimeError, OverflowError) as error:
        raise ValueError(f"cannot read {folder}: its files are damaged ({error!r})") from None
    except ValueError as error:
        raise ValueError(f"cannot read {folder}: {error}") from None


def _network(
    config: dict[str, Any], tensors: Mapping[str, Tensor], folder: Path | None, nonzeros: int | None
) -> TopKNet:
    config = _in_current_terms(config)
    if (architecture := config["architecture"]) not in _ARCHITECTURES:
        reason = f"The supported ones are {', '.join(_ARCHITECTURES)}."
        if "transcoder" in architecture:
            reason = "A transcoder's decoder predicts other activations than its input."
        raise ValueError(f"the architecture {architecture!r} is not supported. {reason}")
    atoms, mean = _unnormalised(*_decoder(config, tensors), config, folder)
    if not (atoms.isfinite().all() and mean.isfinite().all()):
        raise ValueError("the decoder holds NaN or infinity")
    options: dict[str, Any] = {"nonnegative": architecture != "abstopk"}
    if architecture == _OURS:
        options = {name: config[name] for name in ("iterations", "nonnegative", "rho")}
        threshold = tensors["threshold"].detach().cpu().to(atoms.dtype)
        options["threshold"] = threshold[0] if (threshold == threshold[0]).all() else threshold
    nonzeros = _own_nonzeros(config) if nonzeros is None else nonzeros
    network = TopKNet([DenseDictionary.from_tensor(atoms.T)], nonzeros=nonzeros, **options)
    assert network.mean is not None
    with torch.no_grad():
        network.mean.copy_(mean)
    return network.eval()


def _in_current_terms(config: dict[str, Any]) -> dict[str, Any]:
    """Translate the keys that SAELens wrote before its version 6."""
    config = {"architecture": "standard"} | config
    if "topk" in (config.get("activation_fn_str"), config.get("activation_fn")):
        own = config.get("activation_fn_kwargs") or {}
        config |= {"architecture": "abstopk" if own.get("signed") else "topk", "k": own.get("k")}
    kind = config.get("normalize_activations") or "none"
    return config | {"normalize_activations": "expected_average_only_in" if kind is True else kind}


def _decoder(config: dict[str, Any], tensors: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return the atoms (atoms, features) and the bias that the SAE's ``decode`` applies."""
    shapes = {"W_dec": (config["d_sae"], config["d_in"]), "b_dec": (config["d_in"],)}
    for name, shape in shapes.items():
        if name not in tensors or tensors[name].shape != shape:
            found = f"has shape {tuple(tensors[name].shape)}" if name in tensors else "is missing"
            raise ValueError(f"the config needs a {name} of shape {shape}, but it {found}")
    dtype = torch.promote_types(tensors["W_dec"].dtype, torch.float32)
    atoms, mean = (tensors[name].detach().cpu().to(dtype) for name in shapes)
    if config.get("rescale_acts_by_decoder_norm"):
        norms = atoms.norm(dim=1, keepdim=True)
        atoms = atoms / norms.masked_fill(norms == 0, 1)
    if "scaling_factor" in tensors:  # an old fine-tuned SAE scales each code before it decodes
        atoms = atoms * tensors["scaling_factor"].to(atoms)[:, None]
    if config["architecture"] == "matching_pursuit" and not config["apply_b_dec_to_input"]:
        mean = torch.zeros_like(mean)
    return atoms, mean


def _unnormalised(
    atoms: Tensor, mean: Tensor, config: dict[str, Any], folder: Path | None
) -> tuple[Tensor, Tensor]:
    """Express the decoder in the units of the raw activations."""
    if (kind := config["normalize_activations"]) == "none":
        return atoms, mean
    if kind not in ("expected_average_only_in", "covariance_whitening"):
        raise ValueError(
            f"normalize_activations={kind!r} is not supported. It normalises each row by itself, "
            "so no fixed dictionary and mean describe the raw activations."
        )
    # A finished run folds these two into its weights, and a checkpoint keeps them beside it.
    is_scaled = kind == "expected_average_only_in"
    name = _SCALER if is_scaled else _WHITENING
    if folder is not None and (folder / name).is_file():
        if not is_scaled:
            parts = _read_tensors(folder / name, ("mean", "inverse_matrix"))
            inverse = parts["inverse_matrix"].to(atoms)
            return atoms @ inverse, mean @ inverse + parts["mean"].to(atoms)
        if factor := _read_json(folder / name).get("scaling_factor"):
            return atoms / factor, mean / factor
    method = "fold_activation_norm_scaling_factor" if is_scaled else "fold_activation_whitening"
    raise ValueError(
        f"the SAE has normalize_activations={kind!r}, and no {name} gives that normalisation. "
        f"Load it with SAELens, call its {method}, and pass the SAE."
    )


def _own_nonzeros(config: dict[str, Any]) -> int:
    """BatchTopK and Matryoshka are saved for inference as JumpReLU, with k in the metadata."""
    training = (config.get("metadata") or {}).get("training_architecture_details") or {}
    if k := config.get("k") or training.get("k") or config.get("max_iterations"):
        return min(max(round(k), 1), int(config["d_sae"]))
    raise ValueError(
        f"this {config['architecture']} SAE does not record a number of nonzeros. Pass nonzeros, "
        "such as its mean L0."
    )


def _read_json(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with reading(path, "JSON file"):
        if not isinstance(content := json.loads(text), dict):
            raise FormatError("it must hold a JSON object")
    return content


def _read_tensors(path: Path, names: tuple[str, ...]) -> dict[str, Tensor]:
    with reading(path, "safetensors file"), safetensors.safe_open(path, "pt") as stored:
        return {name: stored.get_tensor(name) for name in set(names) & set(stored.keys())}
