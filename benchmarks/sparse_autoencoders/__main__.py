"""Compare deepadmm with SAELens on GPT-2's activations and on planted features.

Each run is kept in the output folder and is not repeated. Delete its subfolder to run it again.
With no rows named, the command only prints the tables. It needs sae-lens and transformers.
"""

import argparse
from pathlib import Path

import torch

from benchmarks.measure import in_new_process
from benchmarks.sparse_autoencoders import (
    encoding,
    gpt2,
    ours,
    peer,
    plan,
    report,
    second_layer,
    step,
)
from benchmarks.sparse_autoencoders.problems import Activations, Planted, Problem
from benchmarks.sparse_autoencoders.results import cached

ROWS = "gpt2", "ladder", *plan.PLANTED, "second-layer", "encode", "step"


def _train(problem: Problem, options: argparse.Namespace, budgets: list[float]) -> list[Path]:
    if options.side == "saelens":
        chosen = [run for run in plan.PEER[problem.name] if run[0] in budgets]
        return [peer.run(problem, seconds, settings) for seconds, settings in chosen]
    return [ours.run(problem, seconds, count) for seconds in budgets for count in options.counts]


def _final_scores(problem: Activations, folder: Path, side: str, splice: bool) -> None:
    coder = (peer if side == "saelens" else ours).load(folder)
    cached(folder / "valid.json", lambda: problem.final_score(coder))
    if splice:
        cached(folder / "splice.json", lambda: problem.splice_score(coder))


def _encode(output: Path) -> dict:
    """Time both sides one after the other, so that the machine is in the same state."""
    mine = report.runs(output / "gpt2", "deepadmm", plan.GPT2_SECONDS)
    theirs = report.best_on_gpt2(output, "SAELens", plan.GPT2_SECONDS)
    if not (mine and theirs):
        raise SystemExit("The row encode times trained models. Run the row gpt2 for both sides.")
    rows = gpt2.load_rows(output, "valid")
    return {
        "deepadmm": {run["name"]: encoding.our_times(run["folder"], rows) for run in mine},
        "SAELens": encoding.peer_times(theirs["folder"], rows),
    }


def _measure(name: str, options: argparse.Namespace) -> None:
    output = options.output
    if name in plan.PLANTED:
        _train(Planted(output, name), options, _budgets(plan.PLANTED_SECONDS, options))
        return
    if name == "second-layer":
        for weight in second_layer.WEIGHTS:
            second_layer.run(Planted(output, "hierarchy"), weight)
        return
    problem = Activations(output, options.data)
    if name == "encode":
        cached(output / "encode.json", lambda: _encode(output))
    elif name == "step":
        for atoms in plan.STEP_ATOMS:
            arguments = step.step_cost, output / "train.npy", atoms, problem.l0
            cached(output / f"step-{atoms}.json", lambda a=arguments: in_new_process(*a))
    else:
        ladder = options.seconds or plan.LADDER
        budgets = ladder if name == "ladder" else _budgets(plan.GPT2_SECONDS, options)
        for folder in _train(problem, options, budgets):
            _final_scores(problem, folder, options.side, splice=name == "gpt2")


def _budgets(seconds: float, options: argparse.Namespace) -> list[float]:
    longer = [plan.LONGER * seconds] if options.side == "saelens" else []
    return options.seconds or [seconds, *longer]


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.sparse_autoencoders", description=__doc__
    )
    parser.add_argument("output", type=Path, help="the folder for activations, models and figures")
    parser.add_argument("--data", type=Path, help="a folder with WikiText-2's test and valid.txt")
    parser.add_argument("--rows", nargs="+", default=[], choices=ROWS, help="what to measure")
    parser.add_argument("--side", choices=["deepadmm", "saelens"], default="deepadmm")
    parser.add_argument(
        "--counts",
        nargs="+",
        default=ours.COUNTS,
        choices=ours.COUNTS,
        help="whether deepadmm's L0 is fixed for each row, a mean, or a mean with nested groups",
    )
    parser.add_argument("--seconds", nargs="+", type=float, help="other time budgets")
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in options.rows:
        _measure(name, options)
    report.show(options.output)


if __name__ == "__main__":
    main()
