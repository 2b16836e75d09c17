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
# About 12 features are active in a row. Both sides are asked for as many as are among the ATOMS
# most frequent.
L0 = {"flat": 8, "hierarchy": 9}
ROWS = 2**20
SEED = 0
_BATCH = 512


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
    # Siblings exclude each other, so the same count needs higher probabilities in a hierarchy.
    highest = 0.3 if hierarchy else 0.16
    config = synthetic.SyntheticModelConfig(
        num_features=FEATURES,
        hidden_dim=DIMENSIONS,
        firing_probability=synthetic.ZipfianFiringProbabilityConfig(0.5, highest, 5e-4),
        hierarchy=trees if hierarchy else None,
        mean_firing_magnitudes=synthetic.LinearMagnitudeConfig(5.0, 4.0),
        std_firing_magnitudes=synthetic.FoldedNormalMagnitudeConfig(0.5, 0.5),
        bias=0.5,
        seed=seed,
    )
    return synthetic.SyntheticModel(config).requires_grad_(False)


def write_rows(model: synthetic.SyntheticModel, count: int, path: Path) -> None:
    """Save `count` independent samples as float16. Drawing them is slower than training on them."""
    rows = torch.empty(count, DIMENSIONS, dtype=torch.float16)
    with torch.random.fork_rng():
        torch.manual_seed(1)
        for batch in rows.split(_BATCH):
            batch.copy_(model.sample(len(batch)))
    np.save(path, rows.numpy())


def test_samples(model: synthetic.SyntheticModel) -> list[tuple[Tensor, Tensor]]:
    """Draw 65,536 unseen samples, as batches of rows and of which features are active in them."""
    with torch.random.fork_rng():
        torch.manual_seed(2)
        batches = (model.sample_with_features(_BATCH) for _ in range(65536 // _BATCH))
        return [(rows, features > 0) for rows, features in batches]


@torch.no_grad()
def recovery(
    model: synthetic.SyntheticModel,
    atoms: Tensor,
    encode: Callable[[Tensor], Tensor],
    samples: list[tuple[Tensor, Tensor]] | None = None,
) -> dict[str, float]:
    """Score `atoms`, (atoms, 192), and the dense codes from `encode(rows)` on unseen samples.

    MCC is the mean absolute cosine of atoms matched one to one with features. F1 is the mean over
    atoms of each one's score as a detector of its nearest feature.
    """
    features = model.feature_dict.feature_vectors
    detection = evals.ClassificationMetricsCalculator(atoms, features)
    count, dead = evals.L0Calculator(), evals.DeadLatentsCalculator(len(atoms))
    for rows, active in samples or test_samples(model):
        codes = encode(rows)
        detection.add_batch(codes, active)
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
