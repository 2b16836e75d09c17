"""A ``TopKNet`` as a subclass of SAELens's ``SAE``.

Importing this module imports SAELens and registers the architecture "deepadmm_topk", so that
``SAE.load_from_disk`` can open such an SAE. It has no public names: use ``deepadmm.as_saelens``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import torch
import torch.nn.functional as F
from sae_lens import SAE, SAEConfig, register_sae_class
from sae_lens.saes.sae import SAEMetadata
from torch import Tensor, nn

from deepadmm.dictionaries import DenseDictionary
from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.layers.top_k_iteration import ridge_encoder
from deepadmm.network import TopKNet
from deepadmm.network.frozen import freeze_in_place
from deepadmm.utils.tensors import full_precision, widened

__all__: list[str] = []


@dataclass
class TopKNetSAEConfig(SAEConfig):
    """SAELens's settings, and those of ``TopKNet``, whose ``nonzeros`` is ``k`` here."""

    k: int = 32
    iterations: int = 3
    nonnegative: bool = True
    rho: float | None = None

    @classmethod
    def architecture(cls) -> str:
        return "deepadmm_topk"


class _Encoder:
    """A frozen network for one state of an SAE's weights, of which it keeps a copy."""

    def __init__(self, sae: "TopKNetSAE") -> None:
        self._settings = _settings(sae)
        self._weights = sae.W_dec.detach().clone(), sae.threshold.clone()
        atoms, threshold = map(widened, self._weights)
        is_uniform = bool((threshold == threshold[0]).all())
        network = TopKNet(
            [DenseDictionary.from_tensor(atoms.T)],
            nonzeros=sae.cfg.k,
            iterations=sae.cfg.iterations,
            threshold=threshold[0].item() if is_uniform else threshold,
            nonnegative=sae.cfg.nonnegative,
            centre=False,
            rho=sae.cfg.rho,
        )
        self.network = freeze_in_place(network.to(atoms.device))

    def is_current(self, sae: "TopKNetSAE") -> bool:
        """Compare the values, since SAELens and its users edit ``.data``, which leaves no trace."""
        weights = sae.W_dec, sae.threshold
        return self._settings == _settings(sae) and all(map(torch.equal, self._weights, weights))

    @cached_property
    def first_step(self) -> Tensor:
        (dictionary,) = self.network.dictionaries
        norms = dictionary.atom_norms()[:, None]
        rho = self.network.schedule()["rho"][0]
        return (ridge_encoder(dictionary.atoms() / norms, rho) / norms).T.to(self._weights[0])


class TopKNetSAE(SAE[TopKNetSAEConfig]):
    """An SAE whose encoder is the iterations of a ``TopKNet`` on its own ``W_dec``.

    It has no encoder weights and no pre-activations. So ``W_enc`` is derived from ``W_dec``, and
    ``hook_sae_acts_pre`` sees the finished codes. Half precision is computed in float32.
    """

    threshold: Tensor
    _encoder: _Encoder | None = None

    def initialize_weights(self) -> None:
        place = {"dtype": self.dtype, "device": self.device}
        self.W_dec = nn.Parameter(torch.zeros(self.cfg.d_sae, self.cfg.d_in, **place))
        self.b_dec = nn.Parameter(torch.zeros(self.cfg.d_in, **place))
        self.register_buffer("threshold", torch.zeros(self.cfg.d_sae, **place))

    @property
    def W_enc(self) -> Tensor:
        """The linear map of the first iteration, (d_in, d_sae). Encoding never reads it."""
        return self._current_encoder().first_step

    @W_enc.setter
    def W_enc(self, _: Tensor) -> NoReturn:
        raise AttributeError("this SAE has no encoder weights: W_enc is derived from W_dec")

    def encode(self, x: Tensor) -> Tensor:
        """Return the codes (..., d_sae) of activations (..., d_in)."""
        if x.ndim == 0 or (not self.hook_z_reshaping_mode and x.shape[-1] != self.cfg.d_in):
            raise ValueError(f"x must have shape (..., {self.cfg.d_in}), got {tuple(x.shape)}")
        centred = self.process_sae_in(x)
        rows = widened(centred.reshape(-1, self.cfg.d_in))
        codes = self._sparse_codes(rows).to_dense(self.cfg.d_sae) if len(rows) else rows
        codes = codes.to(self.dtype).reshape(*centred.shape[:-1], self.cfg.d_sae)
        return self.hook_sae_acts_post(self.hook_sae_acts_pre(codes))

    def decode(self, feature_acts: Tensor) -> Tensor:
        """Return ``b_dec + feature_acts @ W_dec``, in the shape of the activations."""
        fit = self.hook_sae_recons(feature_acts @ self.W_dec + self.b_dec)
        return self.reshape_fn_out(self.run_time_activation_norm_fn_out(fit), self.d_head)

    @torch.no_grad()
    def fold_and_get_W_dec_norm(self) -> Tensor:
        """Give the atoms unit norm. The codes grow by the norms, and the output is unchanged."""
        norms = self.get_W_dec_norm()
        self.W_dec.div_(norms[:, None])
        return norms

    @torch.no_grad()
    def fold_activation_norm_scaling_factor(self, scaling_factor: float) -> None:
        """Make an SAE that was fitted to ``scaling_factor * x`` give the same codes for x."""
        for values in (self.W_dec, self.b_dec, self.threshold):
            values.div_(scaling_factor)
        self.cfg.normalize_activations = "none"

    def fold_activation_whitening(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise NotImplementedError(
            "whitening cannot be folded into this SAE: its codes are a least-squares fit, which "
            "would then weight the errors differently"
        )

    def _current_encoder(self) -> _Encoder:
        encoder = self._encoder
        if encoder is None or not encoder.is_current(self):
            with torch.inference_mode(False):
                self._encoder = encoder = _Encoder(self)
        return encoder

    def _sparse_codes(self, rows: Tensor) -> SparseCodes:
        codes = self._current_encoder().network.encode_sparse(rows.detach())
        if not (torch.is_grad_enabled() and (rows.requires_grad or self.W_dec.requires_grad)):
            return codes
        # The codes are the least-squares fit on their support, so they take that fit's gradient.
        values = _least_squares(rows, self.W_dec, codes)
        return SparseCodes(codes.values + (values - values.detach()), codes.indices)


def sae_of(network: TopKNet, metadata: dict[str, Any]) -> TopKNetSAE:
    """Copy a network into a new SAE, with the same dtype and device."""
    atoms, own = network.dictionaries[0].atoms(), network.config()
    has_heads = str(metadata.get("hook_name")).endswith("hook_z")
    config = TopKNetSAEConfig(
        d_in=atoms.shape[1],
        d_sae=atoms.shape[0],
        dtype=str(atoms.dtype).removeprefix("torch."),
        device=str(atoms.device),
        reshape_activations="hook_z" if has_heads else "none",
        metadata=SAEMetadata(**metadata),
        k=network.nonzeros,
        **{name: own[name] for name in ("iterations", "nonnegative", "rho")},
    )
    sae = TopKNetSAE(config)
    with torch.no_grad():
        sae.W_dec.copy_(atoms)
        sae.threshold.copy_(network.schedule()["threshold"][0])
        if network.mean is not None:
            sae.b_dec.copy_(network.mean)
    return sae


def _least_squares(rows: Tensor, atoms: Tensor, codes: SparseCodes) -> Tensor:
    """Fit each row on the atoms of its nonzero codes, with gradients. Other places give zero."""
    is_unused = codes.values == 0
    with full_precision(rows):
        chosen = widened(F.embedding(codes.indices, atoms)).masked_fill(is_unused[..., None], 0)
        gram = chosen @ chosen.mT
        # A few rounding errors on the diagonal keep the matrix invertible, even if atoms repeat.
        shift = 32 * torch.finfo(gram.dtype).eps * gram.diagonal(dim1=1, dim2=2) + is_unused
        return torch.linalg.solve(gram + shift.diag_embed(), chosen @ rows[..., None])[..., 0]


def _settings(sae: TopKNetSAE) -> tuple[object, ...]:
    cfg = sae.cfg
    return cfg.k, cfg.iterations, cfg.nonnegative, cfg.rho, sae.W_dec.dtype, sae.W_dec.device


register_sae_class(TopKNetSAEConfig.architecture(), TopKNetSAE, TopKNetSAEConfig)
