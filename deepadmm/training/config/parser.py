"""LightningCLI, with built-in configs, a check of every key, and one-line errors."""

import dataclasses
import logging
import warnings
from argparse import ArgumentError
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, get_args, get_type_hints

from jsonargparse import Namespace
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CUDAAccelerator
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from deepadmm.data.checks import import_class
from deepadmm.data.degradations import DegradationConfig
from deepadmm.data.sources import SyntheticConfig
from deepadmm.training.config.files import (
    as_text,
    find_config,
    parse_yaml,
    read_run_configs,
    unknown_key,
)
from deepadmm.training.config.network import LayerConfig, NetworkConfig
from deepadmm.training.datamodule import Signals
from deepadmm.training.module import TrainingModule
from deepadmm.training.objectives.base import Objective
from deepadmm.training.objectives.built_in import OBJECTIVES
from deepadmm.utils.checks import one_of, positive_integer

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
_CLASSES: dict[str, Any] = {"model": TrainingModule, "data": Signals, "trainer": Trainer}
_SECTIONS: dict[str, Any] = {
    "model.network": NetworkConfig,
    "model.network.layers": LayerConfig,
    "data.synthetic": SyntheticConfig,
    "data.degradation": DegradationConfig,
}
# The parser cannot merge overrides into these keys when they hold a class.
_CLASS_KEYS = "data.source", "data.degradation"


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
        dests = {action.dest for action in parser._actions}
        keys = _Keys(dest for dest in dests if not dest.endswith("help"))
        words, words_left = [], deque(args)
        while words_left:
            word = words_left.popleft()
            takes_value = word.startswith("-") and "=" not in word and word not in _BARE_FLAGS
            if takes_value and words_left and not words_left[0].startswith("--"):
                word = f"{word}={words_left.popleft()}"
            flag, _, value = word.partition("=")
            if flag in ("--config", "-c"):
                for config in read_run_configs(find_config(value)):
                    text = as_text(keys.checked(config))
                    if '"layers": ' in text:
                        words.append(_CLEAR_LAYERS)
                    words.append(f"--config={text}")
                continue
            if flag == "--data.degradation.help":  # The parser would ask which class is meant.
                word = f"{flag}={value or 'DegradationConfig'}"
            is_help = flag.endswith(".help") and flag[2:] in dests
            if flag.startswith("--") and flag not in _BARE_FLAGS and not is_help:
                is_yaml = value.startswith(("{", "[")) or value in ("null", "Null", "NULL", "~")
                given = parse_yaml(value, flag) if is_yaml else value
                key = flag[2:].rstrip("+")
                if not (kept := keys.checked({key: given})):
                    continue
                word = word if kept[key] == given else f"{flag}={as_text(kept[key])}"
            if flag == "--model.network.layers":
                words.append(_CLEAR_LAYERS)
            words.append(word)
        super().parse_arguments(parser, list(_merge_class_overrides(words)))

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


@contextmanager
def quiet_lightning() -> Iterator[None]:
    with warnings.catch_warnings(), ExitStack() as restore:
        for message in _NOT_APPLICABLE:
            warnings.filterwarnings("ignore", message)
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        yield


class _Keys:
    """The valid keys. ``parsed`` are the dotted keys that the parser knows."""

    def __init__(self, parsed: Iterable[str]) -> None:
        self.known = {*parsed, "data.degradation.class_path", "data.degradation.init_args"}
        for section, fields in _SECTIONS.items():
            self.known |= {f"{section}.{field.name}" for field in dataclasses.fields(fields)}
        self._sections = {key.rpartition(".")[0] for key in self.known}
        # Any other key may take a class, and that class's arguments lie below it.
        self._open_prefixes = tuple(f"{key}." for key in self.known - self._sections)
        owners = {name: kind.__init__ for name, kind in _CLASSES.items()} | _SECTIONS
        self._never_null = {"seed_everything", *_CLASSES} | {
            f"{section}.{name}"
            for section, owner in owners.items()
            for name, hint in get_type_hints(owner).items()
            if type(None) not in get_args(hint)
        }
        self._never_null.remove("data.source")  # An empty source is an error, not the default.

    def checked(self, config: Any, prefix: str = "") -> Any:
        """Return ``config`` without the nulls that have no meaning. Raise on an unknown key."""
        if isinstance(config, list):
            if None in config:
                raise ValueError(f"{prefix.rstrip('.')} has an empty entry")
            return [self.checked(item, prefix) for item in config]
        if not isinstance(config, dict):
            return config
        kept = {}
        for name, value in config.items():
            key = f"{prefix}{name}"
            if value is None and key in self._never_null:
                # The parser accepts null for any key, and the code would misread it as a value.
                warnings.warn(f"{key} has no value, so it is ignored", stacklevel=1)
            elif key == "model.objective":
                kept[name] = _checked_objective(value)
            elif key in self._sections:
                kept[name] = self.checked(value, f"{key}.")
            elif key in self.known or key.startswith(self._open_prefixes):
                kept[name] = value
            else:
                raise unknown_key(key, self.known)
        return kept


def _checked_objective(value: Any) -> Any:
    """Raise a plain error for a wrong name or class. The parser's own error is hard to read."""
    path = value.get("class_path") if isinstance(value, dict) else value
    if isinstance(value, str) and "." not in value:
        one_of("model.objective", value, OBJECTIVES)
    elif isinstance(path, str):
        import_class("model.objective", path, Objective)
    return value


def _merge_class_overrides(words: Iterable[str]) -> Iterator[str]:
    """Rewrite ``--KEY.init_args.NAME=VALUE`` as the whole of KEY, with that argument changed.

    Any other new value replaces a class as a whole, so the class is cleared first.
    """
    specs: dict[str, dict[str, Any]] = {}
    for word in words:
        flag, _, text = word.partition("=")
        for key in _CLASS_KEYS:
            if flag.startswith((f"--{key}.init_args", f"--{key}.class_path")):
                value = _changed(specs.get(key), flag, text)
                word = f"--{key}={as_text(value)}"
            else:
                value = _value_of(key, flag, text)
            if value is not None and key in specs:
                del specs[key]
                yield f"--{key}=null"
            if isinstance(value, dict) and "class_path" in value:
                specs[key] = value
        yield word


def _changed(spec: dict[str, Any] | None, flag: str, text: str) -> dict[str, Any]:
    if flag.endswith(".class_path"):
        return {"class_path": text}
    name, value = flag.partition(".init_args.")[2], parse_yaml(text, flag)
    changes = {name: value} if name else value
    if spec is None or not isinstance(changes, dict):
        raise ValueError(f"{flag} needs a class_path before it, and the name of an argument")
    return spec | {"init_args": (spec.get("init_args") or {}) | changes}


def _value_of(key: str, flag: str, text: str) -> Any:
    """Return what one argument sets at or below ``key``, or None if it leaves ``key`` alone."""
    if f"{flag}.".startswith(f"--{key}."):
        return parse_yaml(text, flag) if text.startswith("{") else text
    if flag not in ("--config", "--data") or not text.startswith("{"):
        return None
    data = parse_yaml(text, flag)
    data = data.get("data") if flag == "--config" else data
    return data.get(key.removeprefix("data.")) if isinstance(data, dict) else None
