from pathlib import Path

import pandas as pd

from deepadmm.jobs.ablate.sweep import Trial
from deepadmm.reports import sweep


def test_the_plot_has_each_seed_and_the_mean_curve_of_finished_runs(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(sweep, "save_figure", lambda path, figure: figures.append(figure))

    def outcome(kind, seed, scores, **others):
        trial = Trial({"kind": kind}, seed, [], Path(f"{kind}-{seed}"))
        if scores:
            (tmp_path / trial.folder).mkdir()
            metrics = pd.DataFrame({"step": [5, 10], "val_psnr": scores})
            metrics.to_csv(tmp_path / trial.folder / "metrics.csv", index=False)
        return trial.row() | others

    costs = {"parameters": 7, "seconds": 9.0}
    outcomes = [
        outcome("a", 0, [1, 4], val_psnr=4.0, processor_seconds=2.0, **costs),
        outcome("a", 1, [3, 6], val_psnr=6.0, processor_seconds=3.0, **costs),
        outcome("a", 2, [90, 90], error="diverged"),
        outcome("failed", 0, None, error="diverged"),
        outcome("tidied", 0, None, val_psnr=1.0, **costs),
    ]
    table = sweep.write_report(tmp_path, outcomes)
    assert "| a | 5.00 ± 1.41 | 7 | 9.0 | 2/3 | 2.5 |" in table
    assert "| tidied | 1.00 | 7 | 9.0 | 1/1 |  |" in table
    ends, curves = figures[0].axes
    dots = [line.get_xydata().tolist() for line in ends.lines if line.get_marker() == "o"]
    assert dots == [[[4, 0], [6, 0]], [[1, 2]]]
    assert curves.lines[0].get_xydata().tolist() == [[5, 2], [10, 5]]
