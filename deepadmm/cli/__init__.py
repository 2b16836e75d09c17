"""The ``deepadmm`` command. This package only parses arguments and prints messages.

Each command is a module with ``add_arguments(parser)`` and ``run(arguments)``, which returns the
exit status. It imports the library inside ``run``, so that ``--help`` does not load PyTorch.
The four commands for tables share the module ``tables``.
"""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from deepadmm import __version__
from deepadmm.backends.native.library import describe_kernel
from deepadmm.cli import abbreviations, tables
from deepadmm.cli.messages import is_user_error, report_error, report_warning

_COMMANDS = {
    "restore": "denoise, deblur, fill in or enlarge images, deconvolve stacks, or reconstruct MRI",
    "learn": "learn a dictionary from signals or images",
    "train": "train a model from a config",
    "finetune": "fine-tune a model on your own images",
    "ablate": "run a grid of config overrides over several seeds",
    "evaluate": "measure a model on test data",
    "encode": "write the sparse codes of an array of signals",
    "export": "write a model as ONNX or as a torch.export program",
    "lasso": "fit a lasso to a table",
    "pca": "find sparse principal components of a table",
    "quantile": "fit a regional quantile regression to a table",
    "predict": "apply a model from lasso, pca or quantile to another table",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. A failure that the user can fix is reported on one line."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):  # escape what the terminal cannot show
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = report_warning
            return _dispatch(words)
    except KeyboardInterrupt:
        print("deepadmm: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if not is_user_error(error):
            raise
        report_error(error, "train" if words[0] == "finetune" else words[0])
        return 1


def _dispatch(words: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="deepadmm", description="Unrolled ADMM networks.")
    about = f"deepadmm {__version__} ({describe_kernel()})" if "--version" in words else ""
    parser.add_argument("--version", action="version", version=about)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name in tables.ADD_ARGUMENTS:
            tables.ADD_ARGUMENTS[name](command)
        elif words[:1] == [name]:
            module = import_module(f"deepadmm.cli.{name}")
            if name in ("train", "finetune", "ablate"):  # they pass other arguments to LightningCLI
                return int(module.run(words[1:]))
            module.add_arguments(command)
    arguments = parser.parse_args(abbreviations.expanded(words))
    return int((tables if arguments.command in tables.ADD_ARGUMENTS else module).run(arguments))
