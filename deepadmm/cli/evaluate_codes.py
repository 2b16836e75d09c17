"""The part of ``deepadmm evaluate`` that scores a sparse coder on rows of data."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from deepadmm.cli.options import count

if TYPE_CHECKING:
    from deepadmm.jobs.evaluate.scores import Evaluation

_OWN_FLAGS = "fvu", "page", "atom_table", "top", "context"
_OTHER_FLAGS = (
    *("grey", "rgb", "blur", "border", "mask", "scale"),
    *("codes", "noisy", "targets", "targets_key"),
)


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group(
        "sparse codes of rows",
        "A network with a dense first dictionary is scored on an array file or a folder of shards "
        "by its FVU, L0, dead atoms and firing rates. -o writes those, and --plot draws the rates. "
        "--labels names each row: a text file with one on each line, JSON, CSV or .npy.",
    )
    group.add_argument(
        "--fvu",
        action="store_true",
        default=None,
        help="score a run or a classifier in this way too, as each flag below also does",
    )
    group.add_argument("--page", type=Path, help="an HTML file with each atom's top rows")
    group.add_argument("--atom-table", type=Path, help="a CSV file with the same, an atom a row")
    group.add_argument("--top", type=count, help="the rows to keep for each atom (default: 10)")
    group.add_argument(
        "--context", type=_neighbours, help="the labels to show on each side of a row's own"
    )


def is_wanted(evaluation: "Evaluation", arguments: Namespace) -> bool:
    """Return True if a flag asks for these scores, or if no other kind applies to the data."""
    from deepadmm.jobs.evaluate.codes import codes_rows
    from deepadmm.network import TopKNet

    if any(getattr(arguments, name) is not None for name in _OWN_FLAGS):
        return True
    if not codes_rows(evaluation.model) or arguments.data in (None, "synthetic"):
        return False
    if not evaluation.has_run:
        return True
    # A run's array is degraded and scored as in training, but a TopKNet is judged by its codes.
    is_plain = Path(arguments.data).exists() and not _other_flags(arguments)
    return is_plain and isinstance(evaluation.model, TopKNet)


def run(evaluation: "Evaluation", arguments: Namespace) -> int:
    from deepadmm.estimators.dictionary.signals import Chunks
    from deepadmm.io.atomic import check_output
    from deepadmm.io.tables.frames import write_table
    from deepadmm.jobs.evaluate.codes import coding_network, evaluate_codes, shards
    from deepadmm.reports.figures import save_figure

    network, labels = coding_network(evaluation.model), arguments.labels
    outputs = _check_flags(arguments)
    others = [labels] if labels else []
    files = shards(arguments.data, arguments.key, leaving_out=others + outputs)
    inputs = [arguments.model, *files.paths, *others]
    for path in outputs:
        check_output(path, inputs=inputs, force=arguments.force)
    options = {"labels": labels, "labels_key": arguments.labels_key, "top": arguments.top or 10}
    scores = evaluate_codes(network, Chunks(files), **options)
    print(scores)
    if arguments.output is not None:
        write_table(arguments.output, scores.table())
    if arguments.atom_table is not None:
        write_table(arguments.atom_table, scores.atom_table())
    if arguments.plot is not None:
        save_figure(arguments.plot, scores.plot())
    if arguments.page is not None:
        title = f"{Path(arguments.model).resolve().name} on {Path(arguments.data).resolve().name}"
        scores.save_page(arguments.page, context=arguments.context or 0, title=title)
        print(f"Wrote {arguments.page}")
    return 0


def _check_flags(arguments: Namespace) -> list[Path]:
    """Check the flags before any row is coded, and return the output files."""
    if flags := _other_flags(arguments):
        raise ValueError(
            f"--{flags[0].replace('_', '-')} does not apply to the FVU, for which the rows are "
            "coded as they are. To degrade them as in training, give the folder of the model's run."
        )
    if arguments.data is None or not Path(arguments.data).exists():
        found = "" if arguments.data is None else f", but {arguments.data} does not exist"
        raise ValueError(f"--data must name an array file or a folder of shards{found}")
    page, table = arguments.page, arguments.atom_table
    if page is not None and page.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{page}: the page is written as .html")
    if table is not None and table.suffix.lower() not in (".csv", ".tsv"):
        raise ValueError(f"{table}: the table of atoms is written as CSV")
    if arguments.context and (page is None or arguments.labels is None):
        raise ValueError("--context needs --labels and --page")
    if (arguments.labels or arguments.top) and page is None and table is None:
        flag = "--labels" if arguments.labels else "--top"
        raise ValueError(f"{flag} needs --page or --atom-table, which list each atom's top rows")
    outputs = [path for path in (arguments.output, arguments.plot, page, table) if path is not None]
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("-o and --atom-table must name different files")
    return outputs


def _other_flags(arguments: Namespace) -> list[str]:
    return [*arguments.given, *(name for name in _OTHER_FLAGS if getattr(arguments, name))]


def _neighbours(text: str) -> int:
    if int(text) < 0:
        raise ArgumentTypeError(f"must be zero or positive, got {text}")
    return int(text)
