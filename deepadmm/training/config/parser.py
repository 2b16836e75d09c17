"""LightningCLI, with built-in configs and one-line errors."""

import json
import logging
import warnings
from argparse import ArgumentError
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jsonargparse import Namespace
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from deepadmm.training.config.class_overrides import merge_class_overrides
from deepadmm.training.config.files import find_config, parse_yaml, read_run_configs
from deepadmm.training.config.keys import Keys
from deepadmm.training.datamodule import Signals
from deepadmm.training.module import TrainingModule
from deepadmm.utils.checks import positive_integer

_TRAINER_DEFAULTS = {
    "trainer.max_steps": 1000,
    "trainer.val_check_interval": 250,
    "trainer.check_val_every_n_epoch": None,
    "trainer.num_sanity_val_steps": 0,
    "trainer.gradient_clip_val": 1.0,
    "trainer.use_distributed_sampler": False,
    "trainer.logger": False,
    "trainer.enable_checkpointing": False,
    "trainer.enable_model_summary": False,
}
_CLEAR_LAYERS = "--model.network.layers=[]"  # Otherwise new layers inherit from the old ones.
_BARE_FLAGS = ("-h", "--help", "--print_config")
# These warnings of Lightning and PyTorch do not apply here, and have no category to filter by.
_NOT_APPLICABLE = (
    ".*does not have many workers",  # batches are cheap to make
    ".*args parameter is intended to run from within Python",
    ".*resuming from a checkpoint that ended before the epoch ended",
    ".*It is recommended to use `self.log",
    ".*to ensure each sample/batch gets evaluated exactly once",
    ".*isinstance.treespec, LeafSpec",
    r".*Please add the following callbacks: \['Timer'\]",  # the time limit was lifted
    ".*GPU available but not used",
    ".*constructed with capturable=True",  # a graph's first step runs eagerly
    ".*preferred_linalg_library is an experimental feature",
    ".*does not support code generation for complex operators",  # they only occur between FFTs
    ".*Detected call of `lr_scheduler.step..` before",  # the scaler skipped the first step
)


class TrainingCLI(LightningCLI):
    """Parses and checks a run, and builds its data and model, but not yet its trainer."""

    model: TrainingModule
    datamodule: Signals

    def __init__(self, words: Sequence[str], *, fresh: bool = True) -> None:
        self.words, self.fresh, self.home = list(words), fresh, Path.cwd()
        try:
            super().__init__(
                TrainingModule,
                Signals,
                args=list(words),
                run=False,
                save_config_callback=None,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                parser_kwargs={"prog": "deepadmm train", "exit_on_error": False},
            )
        except (ArgumentError, TypeError) as error:
            raise ValueError(f"the config is not valid: {error}") from None
        _check_trainer(self.config.trainer)
        self.datamodule.seed = int(self.config.seed_everything or 0)
        self.model.build(self.datamodule, fresh=fresh)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.set_defaults(_TRAINER_DEFAULTS)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        keys = Keys(action.dest for action in parser._actions if not action.dest.endswith("help"))
        words, words_left = [], deque(args)
        while words_left:
            word = words_left.popleft()
            takes_value = word.startswith("-") and "=" not in word and word not in _BARE_FLAGS
            if takes_value and words_left and not words_left[0].startswith("--"):
                word = f"{word}={words_left.popleft()}"
            flag, _, value = word.partition("=")
            if flag in ("--config", "-c"):
                for config in read_run_configs(find_config(value)):
                    text = _as_json(keys.checked(config))
                    if '"layers": ' in text:
                        words.append(_CLEAR_LAYERS)
                    words.append(f"--config={text}")
                continue
            if flag.startswith("--") and flag not in _BARE_FLAGS:
                is_yaml = value.startswith(("{", "[")) or value in ("null", "Null", "NULL", "~")
                given = parse_yaml(value, flag) if is_yaml else value
                key = flag[2:].rstrip("+")
                if not (kept := keys.checked({key: given})):
                    continue
                word = word if kept[key] == given else f"{flag}={_as_json(kept[key])}"
            if flag == "--model.network.layers":
                words.append(_CLEAR_LAYERS)
            words.append(word)
        super().parse_arguments(parser, list(merge_class_overrides(words)))

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Do nothing. The trainer needs the run's folder, which is made after all the checks."""

    def build_trainer(self, **settings: Any) -> Any:
        self.trainer_defaults = {"callbacks": settings.pop("callbacks")}
        if self.config.trainer.accelerator == "auto":  # Lightning might choose MPS or a TPU.
            settings["accelerator"] = "cuda" if CUDAAccelerator.is_available() else "cpu"
        try:
            return super().instantiate_trainer(**settings)
        except (MisconfigurationException, TypeError, RuntimeError, ImportError) as error:
            raise ValueError(f"trainer: {error}") from None

    def resolved_config(self) -> str:
        config: Namespace = self.config.clone()
        config.pop("config")
        return str(self.parser.dump(config, skip_none=False))


def _check_trainer(trainer: Namespace) -> None:
    if trainer.max_steps < 0:
        raise ValueError("trainer.max_steps must be set: the data has no epochs")
    if not isinstance(trainer.val_check_interval, (str, dict)):  # Those are durations.
        positive_integer("trainer.val_check_interval", trainer.val_check_interval)
    positive_integer("trainer.accumulate_grad_batches", trainer.accumulate_grad_batches)
    if trainer.limit_val_batches == 0:
        raise ValueError("trainer.limit_val_batches cannot be 0: a run is saved at each validation")
    if str(trainer.precision).endswith("16-true"):
        raise ValueError("trainer.precision: factorisations need float32 weights; use bf16-mixed")


def _as_json(value: Any) -> str:
    return json.dumps(value, default=str, ensure_ascii=False)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for message in _NOT_APPLICABLE:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
