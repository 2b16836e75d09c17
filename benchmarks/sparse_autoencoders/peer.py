"""Train one of SAELens's autoencoders with SAELens's trainer, for a given processor time."""

import ctypes
import dataclasses
import hashlib
import json
import platform
from pathlib import Path

import sae_lens
import torch
from sae_lens.config import SAETrainerConfig
from sae_lens.training.sae_trainer import SAETrainer
from torch import Tensor

from benchmarks.sparse_autoencoders.problems import Coder, Problem
from benchmarks.sparse_autoencoders.results import cached, machine_speed
from benchmarks.sparse_autoencoders.stream import Stream, shuffled


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the search varies. `warm_up` and `decay` are shares of the time budget."""

    architecture: str = "batchtopk"
    rate: float = 2e-3
    batch: int = 512
    autocast: bool = True
    sparse: bool = False
    compiled: bool = False
    rescale: bool = True
    init_norm: float = 0.1
    init_from_rows: bool = False
    whiten: bool = False
    warm_up: float = 0.02
    decay: float = 0.5
    dead_window: int = 200
    auxiliary: float = 1.0
    penalty: str = "tanh"
    coefficient: float = 1.0
    bandwidth: float = 2.0
    init_threshold: float = 0.1


def _autoencoder(s: Settings, features: int, atoms: int, l0: float) -> sae_lens.TrainingSAE:
    shared = {"d_in": features, "d_sae": atoms, "decoder_init_norm": s.init_norm}
    if s.architecture == "jumprelu":
        return sae_lens.JumpReLUTrainingSAE(
            sae_lens.JumpReLUTrainingSAEConfig(
                **shared,
                jumprelu_sparsity_loss_mode=s.penalty,
                jumprelu_bandwidth=s.bandwidth,
                jumprelu_init_threshold=s.init_threshold,
                jumprelu_ste_to_input=True,
                l0_coefficient=s.coefficient,
                pre_act_loss_coefficient=3e-6 * s.auxiliary or None,
                target_l0=l0,
            )
        )
    shared |= {"rescale_acts_by_decoder_norm": s.rescale, "aux_loss_coefficient": s.auxiliary}
    if s.architecture == "topk":
        config = sae_lens.TopKTrainingSAEConfig(
            **shared, k=round(l0), use_sparse_activations=s.sparse
        )
        return sae_lens.TopKTrainingSAE(config)
    # The default average of the threshold is too slow for runs of a few hundred steps.
    shared |= {"k": l0, "topk_threshold_lr": 0.05}
    if s.architecture == "batchtopk":
        return sae_lens.BatchTopKTrainingSAE(sae_lens.BatchTopKTrainingSAEConfig(**shared))
    if s.architecture == "matryoshka":
        config = sae_lens.MatryoshkaBatchTopKTrainingSAEConfig(
            **shared, matryoshka_widths=[atoms // 16, atoms // 4, atoms]
        )
        return sae_lens.MatryoshkaBatchTopKTrainingSAE(config)
    raise ValueError(f"Unknown architecture {s.architecture!r}.")


@torch.no_grad()
def _initialise(trainer: SAETrainer, s: Settings, sample: Tensor) -> None:
    """Scale the centred rows to unit variance, and start the decoder bias at their mean."""
    sae, scaler = trainer.sae, trainer.activation_scaler
    if s.whiten:
        scaler.estimate_whitening(sample.shape[1], iter([sample]), 1)
    else:
        scaler.scaling_factor = sample.var(0).mean().rsqrt().item()
    sample = scaler(sample)
    sae.b_dec.copy_(sample.mean(0))
    if s.init_from_rows:
        rows = sample[torch.randperm(len(sample))[: len(sae.W_dec)]] - sae.b_dec
        unit = torch.nn.functional.normalize
        sae.W_dec.copy_(s.init_norm * unit(unit(rows) + unit(sae.W_dec)))
        sae.W_enc.copy_(sae.W_dec.T)


def _steer(trainer: SAETrainer, codes: Tensor, l0: float, base: float) -> float:
    """Move JumpReLU's coefficient toward the requested L0, by proportional-integral control."""
    ratio = min(max(codes.count_nonzero().item() / len(codes) / l0, 0.5), 2.0)
    base *= ratio**0.01
    trainer.coefficient_schedulers["l0"].final_value = base * ratio
    return base


def train(s: Settings, stream: Stream, atoms: int, l0: float, seconds: float, path: Path) -> dict:
    """Train until `stream.seconds()` has advanced by `seconds`, and save the inference model.

    The clock starts after the first step, so initialisation and compilation are free.
    """
    sample = torch.cat([next(stream) for _ in range(16384 // s.batch)])
    sae = _autoencoder(s, sample.shape[1], atoms, l0)
    config = SAETrainerConfig(
        total_training_samples=10**12,
        train_batch_size_samples=s.batch,
        lr=s.rate,
        lr_end=s.rate,
        autocast=s.autocast,
        dead_feature_window=s.dead_window,
    )
    trainer = SAETrainer(config, sae, stream)
    _initialise(trainer, s, sample)
    if s.compiled:
        torch.compiler.reset()
        sae.training_forward_pass = torch.compile(sae.training_forward_pass)

    # SAELens's linear warm-up and decay, by time rather than by step, on a fused Adam.
    progress = 0.0
    trainer.optimizer = torch.optim.Adam(sae.parameters(), lr=s.rate, fused=True)
    trainer.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(
        trainer.optimizer, lambda _: min(progress / s.warm_up, 1.0, (1 - progress) / s.decay)
    )
    trainer.step(next(stream))
    start, coefficient = stream.seconds(), s.coefficient
    while (progress := (stream.seconds() - start) / seconds) < 1:
        output = trainer.step(next(stream))
        trainer.n_training_steps += 1
        if s.architecture == "jumprelu":
            coefficient = _steer(trainer, output.feature_acts, l0, coefficient)
    used = stream.seconds() - start

    # With nothing left to train, fit() only folds the input's scaling into the weights.
    config.total_training_samples = 0
    trainer.fit()
    sae.save_inference_model(path)
    record = {"seconds": used, "steps": trainer.n_training_steps}
    return record | {"rows": trainer.n_training_samples, "final_coefficient": coefficient}


def load(path: Path, dtype: torch.dtype = torch.float32) -> Coder:
    """Load a saved inference model."""
    sae = sae_lens.SAE.load_from_disk(path).to(dtype).eval().requires_grad_(False)
    return Coder(sae.W_dec, sae.encode, sae.decode)


def keep_freed_memory() -> None:
    """Stop glibc from unmapping large tensors, whose page faults slow SAELens's step.

    This lasts until the process ends.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_max = -1, -4
        ctypes.CDLL(None).mallopt(trim_threshold, 2**30)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def run(problem: Problem, seconds: float, settings: Settings) -> Path:
    """Train and score one autoencoder unless that has been done, and return its folder."""
    options = dataclasses.asdict(settings)
    digest = hashlib.sha256(json.dumps(options, sort_keys=True).encode()).hexdigest()[:6]
    folder = problem.folder / problem.name / f"{settings.architecture}-{seconds:g}s-{digest}"

    def measure() -> dict:
        keep_freed_memory()
        stream = Stream(shuffled(problem.rows, settings.batch))
        torch.manual_seed(0)
        record = {"side": "SAELens", "name": settings.architecture, "budget": seconds}
        record |= train(settings, stream, problem.atoms, problem.l0, seconds, folder)
        return record | {"gflops": machine_speed(), "settings": options}

    cached(folder / "run.json", measure)
    cached(folder / "score.json", lambda: problem.score(load(folder)))
    return folder
