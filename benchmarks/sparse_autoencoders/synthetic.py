"""Planted features from SAELens's generator, and SAELens's scores of their recovery.

The model follows SAELens's SynthSAEBench-16k at a quarter of its size, without its correlations.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from sae_lens import synthetic
from sae_lens.synthetic import evals
from torch import Tensor

FEATURES = 4096
DIMENSIONS = 192
ATOMS = 1024
# About 12 features are active in a row, and 8 of them are among the ATOMS most frequent.
L0 = 8
SEED = 0
_BATCH = 1024


def generator(hierarchy: bool, seed: int) -> synthetic.SyntheticModel:
    """Build the model, whose `sample(n)` gives (n, 192) rows. Tune on seeds other than SEED."""
    trees = synthetic.HierarchyConfig(
        total_root_nodes=32,
        branching_factor=4,
        max_depth=3,
        mutually_exclusive_portion=1.0,
        compensate_probabilities=True,
        scale_children_by_parent=True,
    )
    config = synthetic.SyntheticModelConfig(
        num_features=FEATURES,
        hidden_dim=DIMENSIONS,
        firing_probability=synthetic.ZipfianFiringProbabilityConfig(0.5, 0.16, 5e-4),
        hierarchy=trees if hierarchy else None,
        mean_firing_magnitudes=synthetic.LinearMagnitudeConfig(5.0, 4.0),
        std_firing_magnitudes=synthetic.FoldedNormalMagnitudeConfig(0.5, 0.5),
        bias=0.5,
        seed=seed,
    )
    model = synthetic.SyntheticModel(config).requires_grad_(False)
    model.use_sparse_tensors = True
    return model


def write_rows(model: synthetic.SyntheticModel, count: int, path: Path) -> None:
    """Save `count` independent samples as float16. Drawing them is slower than training on them."""
    rows = torch.empty(count, DIMENSIONS, dtype=torch.float16)
    with torch.random.fork_rng():
        torch.manual_seed(1)
        for batch in rows.split(_BATCH):
            batch.copy_(model.sample(len(batch)))
    np.save(path, rows.numpy())


@torch.no_grad()
def recovery(
    model: synthetic.SyntheticModel,
    atoms: Tensor,
    encode: Callable[[Tensor], Tensor],
    samples: int = 65536,
) -> dict[str, float]:
    """Score `atoms`, (atoms, 192), and the dense codes from `encode(rows)` on unseen samples.

    MCC is the mean absolute cosine of atoms matched one to one with features. F1 is the mean over
    atoms of each one's score as a detector of its nearest feature.
    """
    features = model.feature_dict.feature_vectors
    detection = evals.ClassificationMetricsCalculator(atoms, features)
    count, dead = evals.L0Calculator(), evals.DeadLatentsCalculator(len(atoms))
    with torch.random.fork_rng():
        torch.manual_seed(2)
        for _ in range(samples // _BATCH):
            rows, truth = model.sample_with_features(_BATCH)
            codes = encode(rows)
            detection.add_batch(codes, truth.to_dense())
            count.add_batch(codes)
            dead.add_batch(codes)
    scores = detection.compute()
    return {
        "mcc": evals.mean_correlation_coefficient(atoms, features),
        "f1": scores.f1_score,
        "precision": scores.precision,
        "recall": scores.recall,
        "l0": count.compute(),
        "dead": dead.compute() / len(atoms),
    }
