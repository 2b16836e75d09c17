"""Checking, before any training, that the runs will give the scores that a sweep names."""

import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from deepadmm.reports.comparison import COSTS, Score
from deepadmm.training.callbacks.monitors import SparsityMonitor
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from deepadmm.training.objectives.self_supervised import SelfSupervised


class Logged(NamedTuple):
    """The columns of a variant's results. Callbacks of its own may add others."""

    columns: set[str]
    has_callbacks: bool
    is_self_supervised: bool = False


def checked_scores(named: list[Score], variants: Sequence[Logged]) -> list[Score]:
    """Return the scores that a sweep names, or the default one.

    Every variant must give the first score. Each of the others must come from at least one.
    """
    columns = [each.columns for each in variants]
    has_callbacks = any(each.has_callbacks for each in variants)
    everywhere, anywhere = set.intersection(*columns), set.union(*columns)
    scores = named or _default_scores(everywhere, variants)
    for score in scores:
        known = everywhere if score is scores[0] else anywhere
        if score.name in known:
            continue
        whose = "every variant" if score.name in anywhere else "the results"
        message = f"score: {score.name!r} is not a column of {whose} ({', '.join(sorted(known))})"
        if not (has_callbacks and score.name.startswith("val_")):
            raise ValueError(message)
        warnings.warn(f"{message}, so one of trainer.callbacks must log it", stacklevel=1)
    return scores


def _default_scores(columns: set[str], variants: Sequence[Logged]) -> list[Score]:
    """The truth must not choose among self-supervised runs, so it is only reported.

    Their loss cannot be compared with a supervised one, so a mixed sweep has the usual score.
    """
    usual = Score.default(columns)
    if not all(each.is_self_supervised for each in variants):
        return [usual]
    return list(dict.fromkeys([Score.named("val_loss"), usual]))


def is_self_supervised(cli: TrainingCLI) -> bool:
    return isinstance(cli.model.objective, SelfSupervised)


def logged_by(cli: TrainingCLI) -> Logged:
    """Validate on one batch. The config's own callbacks and loggers must not see this."""
    with quiet_lightning(), ExitStack() as undo:
        # A trainer of one device would make every rank of a launcher the leader.
        undo.callback(setattr, rank_zero_only, "rank", getattr(rank_zero_only, "rank", 0))
        warnings.simplefilter("ignore")  # The runs themselves give any warning that matters.
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            plugins=[LightningEnvironment()],
            callbacks=[SparsityMonitor()],
            limit_val_batches=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
        )
        trainer.validate(cli.model, cli.datamodule, verbose=False)
    scores = (name for name in trainer.callback_metrics if name.startswith("val_"))
    return Logged({*COSTS, *scores}, bool(cli.config.trainer.callbacks), is_self_supervised(cli))
