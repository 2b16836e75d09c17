"""Fit an untidy CSV file with a title, categories, IDs and gaps, then predict for new rows."""

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_diabetes
from sklearn.metrics import r2_score

from deepadmm.cli import main as deepadmm


def untidy_patients():
    table = load_diabetes(as_frame=True, scaled=False).frame
    table = table.rename(columns={"target": "progression"})
    table["sex"] = table.sex.map({1: "group 1", 2: "group 2"})
    table.insert(0, "patient", [f"P{number:03}" for number in table.index])
    table.insert(1, "seen", pd.date_range("2024-01-01", periods=len(table)))
    table.loc[::25, "bp"] = None
    return table


def run(command, folder):
    """Run ``deepadmm COMMAND`` as a shell would, with ``{}`` replaced by the folder."""
    if deepadmm([word.format(folder) for word in command.split()]):
        raise SystemExit(1)


def main(levels="0.1 0.3 0.5 0.7 0.9"):
    table = untidy_patients()
    old, new = table[:340], table[340:]
    with TemporaryDirectory() as folder:
        text = "Diabetes study\n\n" + old.to_csv(index=False, sep=";", decimal=",", na_rep="n.a.")
        Path(folder, "old.csv").write_text(text, newline="")
        new.drop(columns="progression").to_csv(f"{folder}/new.csv", index=False)

        fit = "{}/old.csv --target progression --missing fill"
        run(f"lasso {fit} --standardize -o {{}}/lasso", folder)
        run("predict {}/new.csv --model {}/lasso -o {}/means.csv", folder)
        run(f"quantile {fit} --quantiles {levels} -o {{}}/quantile", folder)
        run("predict {}/new.csv --model {}/quantile --sort -o {}/quantiles.csv", folder)
        means = pd.read_csv(f"{folder}/means.csv").progression.to_numpy()
        low, *_, high = pd.read_csv(f"{folder}/quantiles.csv", index_col=0).to_numpy().T

    truth = new.progression.to_numpy()
    print(f"R² on the new rows: {r2_score(truth, means):.2f}")
    print(f"between the outer quantiles: {((low <= truth) & (truth <= high)).mean():.0%}")

    figure, panel = plt.subplots(figsize=(9, 3.8), layout="constrained")
    order, places = means.argsort(), range(len(new))
    panel.vlines(places, low[order], high[order], color="0.8", label="quantiles 0.1 to 0.9")
    panel.plot(places, means[order], label="lasso")
    panel.plot(places, truth[order], ".", color="black", label="observed")
    panel.set(xlabel="new patients, by prediction", ylabel="progression after a year")
    panel.legend(frameon=False)
    return figure


if __name__ == "__main__":
    main().savefig("a_table_as_it_comes.png")
