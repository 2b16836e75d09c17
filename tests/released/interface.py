"""The documented interface as plain data: names, signatures, command-line flags and config keys."""

import argparse
import contextlib
import dataclasses
import inspect
import io
from functools import reduce
from unittest import mock

import yaml

import deepadmm as da
from deepadmm.cli import main

NAMESPACES = ("consensus", "estimators", "imaging", "layers", "measurements", "prox")
COMMANDS = (
    "restore",
    "train",
    "ablate",
    "evaluate",
    "encode",
    "export",
    "lasso",
    "pca",
    "quantile",
)


def resolve(name):
    return reduce(getattr, name.split("."), da)


def parameters(function):
    """[name, kind, default] for each; the default is None where an argument is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def fields(cls):
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls)]
    return list(getattr(cls, "_fields", ()))


def flags(command):
    """What the command's parser accepts, under each flag or the position of its argument."""
    patch = mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True)
    with patch as print_help, contextlib.suppress(SystemExit):
        main([command, "--help"])
    actions = print_help.call_args.args[0]._actions
    positional = [action for action in actions if not action.option_strings]
    return {
        name: {
            "required": action.required,
            "nargs": action.nargs,
            "default": repr(action.default),
            "choices": action.choices and list(action.choices),
        }
        for action in actions
        for name in action.option_strings or [f"argument {positional.index(action) + 1}"]
    }


def config_defaults(folder):
    """Each dotted key of ``model`` and ``data``, with the value that it has when left out."""
    path = folder / "least.yaml"
    path.write_text(
        "model: {network: {layers: [{atoms: 64}]}}\n"
        "data: {synthetic: {seed: 0}, degradation: {keep: 0.5}}\n"
    )
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        main(["train", f"--config={path}", "--print_config"])
    config = yaml.safe_load(printed.getvalue())
    return dict(_flattened({name: config[name] for name in ("seed_everything", "model", "data")}))


def _flattened(config, prefix=""):
    for name, value in config.items():
        value = value[0] if name == "layers" else value
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
