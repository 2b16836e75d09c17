"""Print the records of an output folder as Markdown. What has not been run shows as a dash."""

import json
import math
from collections.abc import Callable
from pathlib import Path

from benchmarks.measure import header, row
from benchmarks.sparse_autoencoders import plan

METHOD = """
Both sides run on one thread. Times are processor time, and there is one seed. These runs are far
smaller than published ones, which train on hundreds of millions of tokens or more.

- **GPT-2.** The rows are the residual stream entering block 6 of GPT-2 small, for sequences of 128
  tokens that start with BOS, without position 0. Training uses the first 96% of WikiText-2's
  test.txt, and so sees each row several times. The last 4% chooses every setting and the best run
  of each side. The scores are for the first 256 sequences of valid.txt. There are 3,072 atoms.
- **Scores.** FVU is Σ‖x − x̂‖² / Σ‖x − mean‖². L0 is the mean number of nonzeros. An atom is dead
  if no scored row uses it. The rise in loss is in nats, with the fit spliced in at positions 1 and
  up, ± a standard error over sequences.
- **Planted features.** SAELens's generator plants 4,096 features in 192 dimensions, with Zipf
  frequencies and about 12 active. Both sides learn 1,024 atoms from the same 1,048,576 samples,
  drawn beforehand, and ask for an L0 of 8, or 9 with the hierarchy.
  MCC and F1 are SAELens's own, on 65,536 further samples. Each side is shown at its best for each
  score, so SAELens's settings are chosen on the scored features.
- **SAELens** runs its own autoencoders and training step, with the settings in `plan.py`: bfloat16
  autocast, fused Adam, scaled inputs, atoms started from rows, and a learning rate that decays to
  zero as the time runs out. Its initialisation, compilation and batching are not timed. A
  controller steers JumpReLU's coefficient to the requested L0 on the training rows.
- **deepadmm** runs `DictionaryLearning` with its defaults, and the whole of `fit` is timed. Its L0
  is fixed for each row, or a mean. Under the hierarchy it also runs with `nested=True` and
  `max_coherence=0.2`, which were chosen on another seed of the generator. A step has 1,024 rows,
  and its memory is the whole process's.
"""


def _read(path: Path) -> dict:
    return json.loads(path.read_text()) if path.exists() else {}


def runs(folder: Path, side: str | None = None, budget: float | None = None) -> list[dict]:
    """The finished runs on one problem. Each has its "score", and its "valid" figures if any."""
    found = []
    for path in sorted(folder.glob("*/score.json")):
        run = _read(path.with_name("run.json")) | {"folder": path.parent, "score": _read(path)}
        run["valid"] = _read(path.with_name("valid.json")) | _read(path.with_name("splice.json"))
        if side in (None, run["side"]) and budget in (None, run["budget"]):
            found.append(run)
    return sorted(found, key=lambda run: (run["side"], run["budget"]))


def best_on_gpt2(output: Path, side: str, budget: float) -> dict | None:
    """The run with the lowest FVU on the tuning rows."""
    found = runs(output / "gpt2", side, budget)
    return min(found, key=lambda run: run["score"]["fvu"], default=None)


def _cell(form: str, figures: dict | None) -> str:
    try:
        return form.format(**figures or {})
    except KeyError:
        return "–"


def _ratio(ours: dict | None, theirs: dict | None, key: str = "seconds") -> str:
    return (
        f"{ours[key] / theirs[key]:.2f}×" if key in (ours or {}) and key in (theirs or {}) else "–"
    )


def _three(find: Callable[[str, float], dict | None], budget: float) -> list[dict | None]:
    return [
        find("deepadmm", budget),
        find("SAELens", budget),
        find("SAELens", plan.LONGER * budget),
    ]


def _time_to_reach(output: Path, theirs: dict | None) -> dict:
    """The shortest of our runs whose FVU and L0 are no higher than theirs, or else infinity."""
    scored = [run for run in runs(output / "gpt2", "deepadmm") if run["valid"]]
    if not (scored and theirs):
        return {}
    times = [r["seconds"] for r in scored if all(r["valid"][k] <= theirs[k] for k in ("fvu", "l0"))]
    return {"seconds": min(times, default=math.inf)}


def _gpt2_rows(output: Path) -> None:
    found = _three(lambda side, budget: best_on_gpt2(output, side, budget), plan.GPT2_SECONDS)
    ours, theirs, longer = scores = [run and run["valid"] for run in found]
    cells = [_cell("{fvu:.4f} at L0 {l0:.1f}", score) for score in scores]
    row("GPT-2: FVU after five core-minutes", *cells, _ratio(ours, theirs, "fvu"), "0.85×", "0.7×")
    for name, score, budget, targets in (
        ("time to reach their FVU", theirs, plan.GPT2_SECONDS, ("0.2×", "0.05×")),
        ("the same, for their longer run", longer, plan.LONGER * plan.GPT2_SECONDS, ("", "")),
    ):
        reached = _time_to_reach(output, score)
        cell, ratio = _cell("{seconds:.0f} s", reached), _ratio(reached, {"seconds": budget})
        if math.inf in reached.values():
            cell, ratio = "not reached", ""
        cells = (f"{budget} s", "") if budget == plan.GPT2_SECONDS else ("", f"{budget} s")
        row(name, cell, *cells, ratio, *targets)
    cells = [_cell("{rise:.3f} ± {error:.3f}", score) for score in scores]
    row("rise in GPT-2's loss", *cells, _ratio(ours, theirs, "rise"), "1×", "0.5×")


def _planted_row(folder: Path, key: str) -> None:
    def best(side: str, budget: float) -> dict | None:
        scores = [run["score"] for run in runs(folder, side, budget)]
        return max(scores, key=lambda score: score[key], default=None)

    scores = _three(best, plan.PLANTED_SECONDS)
    cells = [_cell("{" + key + ":.3f}", score) for score in scores]
    name, aim = f"planted features, {folder.name}: {key.upper()}", "0.9" if key == "f1" else ""
    row(name, *cells, _ratio(*scores[:2], key), "above 1×", aim)


def _milliseconds(seconds: float) -> str:
    return f"{1e3 * seconds:,.{0 if seconds > 0.01 else 2}f} ms"


def _cost_rows(output: Path) -> None:
    times = _read(output / "encode.json")
    for size, rows in ("4096", "4,096 rows"), ("1", "one row"):
        name = f"encoding {rows} with three iterations"
        if not times:
            row(name, "–", "–", "", "–", "4×", "2×")
            continue
        for count, forms in times["deepadmm"].items():
            for form, each in forms.items():
                pair = each[size], times["SAELens"][form][size]
                ratio = f"{pair[0] / pair[1]:.1f}×"
                row(f"{name}, {count}, {form}", *map(_milliseconds, pair), "", ratio, "4×", "2×")
    narrow, wide = (_read(output / f"step-{atoms}.json") for atoms in plan.STEP_ATOMS)
    form = "{seconds:.3f} s, {megabytes:,.0f} MB"
    cell = f"{_cell(form, wide)} against {_cell(form, narrow)}"
    ratio = _ratio(wide, narrow)
    row("a step at 24,576 atoms, against 3,072", cell, "", "", ratio, "8×, under 2 GB", "")


def _details(folder: Path, shortest: float, part: str, columns: dict[str, str]) -> None:
    header(folder.name, "learning rate", "seconds", "GFLOP/s of the machine", *columns)
    for run in runs(folder):
        if run[part] and (run["side"] == "deepadmm" or run["budget"] >= shortest):
            name, rate = f"{run['side']} {run['name']}", _cell("{rate:g}", run.get("settings"))
            cells = [_cell(form, run[part]) for form in columns.values()]
            row(name, rate, round(run["seconds"]), round(run["gflops"]), *cells)


def show(output: Path) -> None:
    header("", "deepadmm", "SAELens", "SAELens, five times as long", "ratio", "must reach", "aim")
    _gpt2_rows(output)
    for name in plan.PLANTED:
        _planted_row(output / name, "mcc")
        _planted_row(output / name, "f1")
    _cost_rows(output)
    print(METHOD, end="")
    shared = {"L0": "{l0:.1f}", "dead": "{dead:.1%}"}
    fit = {"FVU": "{fvu:.4f}", "rise in loss": "{rise:.3f} ± {error:.3f}"}
    _details(output / "gpt2", plan.GPT2_SECONDS, "valid", fit | shared)
    for name in plan.PLANTED:
        recovery = {"MCC": "{mcc:.3f}", "F1": "{f1:.3f}"}
        _details(output / name, plan.PLANTED_SECONDS, "score", recovery | shared)
    header("with a second layer", "steps", "MCC", "F1", "L0")
    for path in sorted(output.glob("second-layer/*/score.json")):
        row(path.parent.name, *"{steps} {mcc:.3f} {f1:.3f} {l0:.1f}".format(**_read(path)).split())
