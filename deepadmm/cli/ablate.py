"""``deepadmm ablate``."""

import argparse
import sys
from pathlib import Path
from typing import Any

from deepadmm.cli.messages import report_error


def run(words: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="deepadmm ablate",
        description="Run a grid of config overrides over several seeds. Run it again to go on.",
        epilog="Every other argument overrides the base config, such as --data.source=my_images.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "-c", "--config", required=True, help="a sweep file, or a shipped one's name"
    )
    parser.add_argument(
        "-o", "--output", type=Path, help="the sweep's folder (default: runs/SWEEP)"
    )
    parser.add_argument("--force", action="store_true", help="replace other results in that folder")
    arguments, overrides = parser.parse_known_args(words)

    from deepadmm.io.atomic import check_output
    from deepadmm.jobs import ablate
    from deepadmm.reports.sweep import write_report
    from deepadmm.training.configs import find_config
    from deepadmm.training.folder import is_leader

    path = find_config(arguments.config)
    output = arguments.output or Path("runs") / path.stem
    trials = ablate.plan(path, overrides)
    restarted = any((output / trial.folder).exists() for trial in trials)
    for suffix in ("csv", "md", "png"):
        check_output(output / f"results.{suffix}", force=arguments.force or restarted)

    outcomes: dict[Path, dict[str, Any]] = {}
    for number, trial in enumerate(ablate.claimed(trials, output), start=1):
        skipped = " (finished already)" * ablate.is_finished(trial, output)
        if is_leader():
            print(f"[{number}/{len(trials)}] {trial}, seed {trial.seed}{skipped}", file=sys.stderr)
        try:
            outcomes[trial.folder] = ablate.run_trial(trial, output)
        except Exception as error:  # whatever one run does, the others still count
            report_error(error, "ablate")
            outcomes[trial.folder] = {"error": str(error)}
    if is_leader():
        table = write_report(output, [(trial, outcomes[trial.folder]) for trial in trials])
        print(f"{table}\nThe results are in {output}")
    return 1 if any("error" in figures for figures in outcomes.values()) else 0
