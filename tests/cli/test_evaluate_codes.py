"""``deepadmm evaluate`` on rows of data."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import deepadmm as da

COMMAND = "evaluate model.safetensors --data rows.npy"


@pytest.fixture
def network(deepadmm):
    network = da.TopKNet([da.DenseDictionary(8, 20)], nonzeros=3)
    da.save(network, "model.safetensors")
    np.save("rows.npy", torch.randn(120, 8).half())
    Path("labels.txt").write_text("".join(f"word{number}\n" for number in range(120)))
    return network


def test_the_scores_are_printed_and_written_with_their_definitions(deepadmm, network):
    rows = torch.from_numpy(np.load("rows.npy")).float()
    fvu = ((rows - network(rows)).square().sum() / (rows - rows.mean(0)).square().sum()).item()
    flags = "-o scores.csv --plot rates.svg --page atoms.html --labels labels.txt --context 2"
    status, printed, errors = deepadmm(f"{COMMAND} {flags}")
    assert (status, errors) == (0, [])
    table = pd.read_csv("scores.csv", index_col="measure")
    assert table.loc["fvu", "value"] == pytest.approx(fvu)
    assert table["value"].filter(regex="^atoms_up|^dead").sum() == 20
    assert f"FVU: {fvu:.4f}" in printed
    assert all(table.loc[name, "definition"] in printed for name in ("fvu", "l0", "dead_atoms"))
    assert '"word7"' in Path("atoms.html").read_text(encoding="utf-8")
    assert Path("rates.svg").stat().st_size


def test_a_folder_of_shards_may_hold_the_labels_and_the_output(deepadmm, network):
    Path("shards").mkdir()
    for number, shard in enumerate(np.split(np.load("rows.npy"), 12)):
        np.save(f"shards/part-{number}.npy", shard)
    pd.DataFrame({"id": 0, "word": [f"word{n}" for n in range(120)]}).to_csv("shards/labels.csv")
    assert deepadmm(f"{COMMAND} --labels labels.txt --atom-table atoms.csv")[0] == 0
    flags = "--labels shards/labels.csv --labels-key word --atom-table shards/atoms.csv --force"
    for _ in range(2):
        assert deepadmm(f"evaluate model.safetensors --data shards {flags}")[0] == 0
        assert Path("shards/atoms.csv").read_text() == Path("atoms.csv").read_text()


def test_the_table_of_atoms_holds_no_formula(deepadmm):
    labels = ["=1+1", " @a", "a\r=1", "b\n=1", "\r", '",=1', "plain"]
    identity = da.DenseDictionary.from_tensor(torch.eye(7))
    da.save(da.TopKNet([identity], nonzeros=1), "model.safetensors")
    np.save("rows.npy", np.eye(7))
    Path("labels.json").write_text(json.dumps(labels))
    assert deepadmm(f"{COMMAND} --labels labels.json --atom-table atoms.csv --top 2")[0] == 0
    with open("atoms.csv", newline="") as file:
        lines = list(csv.DictReader(file))
    assert [line["label_1"] for line in lines] == [
        *("'=1+1", "' @a", "a\r=1", "b\n=1", "'\r", '",=1', "plain")
    ]
    assert {line["row_2"] + line["code_2"] + line["label_2"] for line in lines} == {""}


def test_a_run_is_scored_as_in_training_unless_a_flag_asks_for_its_codes(deepadmm, network):
    Path("run").mkdir()
    Path("run/config.yaml").write_text(yaml.safe_dump({"data": {"source": "../rows.npy"}}))
    da.save(da.ADMMNet([da.DenseDictionary(8, 20)]), "run/model.safetensors")
    assert deepadmm("evaluate run --data rows.npy")[1].startswith("120 samples")
    assert "FVU" in deepadmm("evaluate run --data rows.npy --fvu")[1]
    da.save(network, "run/model.safetensors")
    assert "FVU" in deepadmm("evaluate run --data rows.npy")[1]
    assert deepadmm("evaluate run --data rows.npy --snr 20")[1].startswith("120 samples")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--labels short.txt --page a.html", "2 labels for 120 rows"),
        ("--labels labels.txt", "--labels needs --page or --atom-table"),
        ("--context 2 --page a.html", "--context needs --labels"),
        ("--page a.txt", "written as .html"),
        ("--atom-table a.npy", "written as CSV"),
        ("--atom-table a.csv -o a.csv", "different files"),
        ("--page old.html", "already exists"),
        ("--sigma 5", "--sigma does not apply"),
        ("--targets rows.npy", "--targets does not apply"),
        ("--data missing.npy", "missing.npy does not exist"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(deepadmm, network, flags, message):
    Path("short.txt").write_text("a\nb\n")
    Path("old.html").touch()
    before = set(Path().iterdir())
    status, printed, (error,) = deepadmm(f"{COMMAND} {flags}")
    assert (status, printed) == (1, "")
    assert message in error
    assert set(Path().iterdir()) == before
