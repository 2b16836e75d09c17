"""Training a ``TopKNet`` from the config ``activations``."""

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import deepadmm as da
from deepadmm.cli import main
from deepadmm.layers.sparse_codes import SparseCodes
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import STOP, assert_same_weights, on_shards, resume, train

pytestmark = pytest.mark.usefixtures("no_figures")
FEATURES, ATOMS = 32, 48


@pytest.fixture
def words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return ["--config=activations", *on_shards(tmp_path), "--trainer.max_steps=6"]


def built(*words):
    with quiet_lightning():
        return TrainingCLI(words).model


def planted(outliers=0.0, scale=1.0):
    """Save rows that mix three of the returned atoms, around a mean of 2. Return flags for them."""
    atoms = F.normalize(torch.randn(ATOMS, FEATURES), dim=1)
    active = torch.rand(4000, ATOMS).topk(3).indices
    rows = 2 + ((1 + torch.rand(4000, 3, 1)) * atoms[active]).sum(1)
    rows[::20] += outliers * torch.randn(200, FEATURES)
    np.save("rows.npy", scale * rows.reshape(40, 100, FEATURES).numpy())
    layers = f"--model.network.layers=[{{atoms: {ATOMS + 16}, threshold: 0}}]"
    return atoms, ["--data={source: rows.npy, batch_size: 128, validation: 200}", layers]


@pytest.mark.slow
@pytest.mark.parametrize(("outliers", "scale"), [(0, 1e-4), (100, 1)])
def test_planted_atoms_are_found_in_any_units_and_beside_huge_rows(outliers, scale, words):
    atoms, flags = planted(outliers, scale)
    schedule = "--trainer.max_steps=200", "--model.learning_rate=0.03"
    assert train("run", *words, *flags, *schedule) == 0
    learned = da.load("run").dictionaries[0].atoms().detach()
    assert_close(learned.norm(dim=1), torch.ones(len(learned)))
    assert (atoms @ learned.T).amax(1).mean() > 0.95


def test_the_mean_starts_at_that_of_the_ordinary_rows(words):
    atoms, flags = planted(outliers=100)
    assert_close(built(*words, *flags).model.mean.data, 2 + 4.5 * atoms.mean(0), rtol=0, atol=0.06)


def test_the_gradient_is_that_of_the_dense_loss_and_no_code_is_dense(words, monkeypatch):
    learner = built(*words, "--model.network.iterations=2")
    net, batch = learner.model.double(), learner.data.batch(0)
    rows = batch["observed"] = batch["clean"] = batch["clean"].double()
    weights = net.mean, net.dictionaries[0].weight
    loss = (rows - net.decode(net.encode(rows))).square().sum() / 2
    expected = torch.autograd.grad(loss, weights)
    monkeypatch.delattr(SparseCodes, "to_dense")
    assert_close(torch.autograd.grad(learner.outcome(batch).loss.sum(), weights), expected)


def test_a_pass_has_every_row_that_validation_lacks(words):
    data = built(*words).data
    batches = [*data.validation_batches(), *map(data.batch, range(7))]
    rows = np.concatenate([np.load(f"shards/{number}.npy") for number in range(3)])
    found = torch.cat([batch["clean"] for batch in batches])
    assert sorted(found.tolist()) == sorted(rows.tolist())


def test_dead_and_duplicate_atoms_are_replaced_and_the_others_stay(words):
    atoms, flags = planted(outliers=100)
    np.save("atoms.npy", torch.cat([atoms[8:], atoms[8:10], torch.zeros(1, FEATURES)]).T.numpy())
    layers = "--model.network.layers=[{atoms: 43, threshold: 0.9, init: atoms.npy}]"
    learner = built(*words, *flags, layers)
    before = learner.model.dictionaries[0].atoms().detach().clone()
    learner._hooks.replace_dead_atoms(16)
    after = learner.model.dictionaries[0].atoms().detach()
    is_new = (after != before).any(1)
    assert is_new.sum() == 3
    assert all(atom in after[~is_new].tolist() for atom in atoms[8:].tolist())
    assert ((after[is_new] @ atoms[:8].T).amax(1) > 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--model.objective=restore", "--data.degradation.sigma=0.1"],
        [
            "--model.supervise=all",
            "--model.algorithm={class_path: topk, init_args: {centre: false}}",
        ],
        ["--model.network.layers=[{atoms: 24, threshold: auto, density: 0.08}]"],
    ],
)
def test_validation_gives_the_unexplained_variance_and_l0(flags, words, monkeypatch):
    monkeypatch.setattr("deepadmm.data.sources.base.VALIDATION_BATCH", 3)
    assert train("run", *words, *flags) == 0
    batches, net = built(*words, *flags).data.validation_batches(), da.load("run")
    given, rows = (torch.cat([each[key] for each in batches]) for key in ("observed", "clean"))
    with torch.no_grad():
        fvu = (net(given) - rows).square().sum() / (rows - rows.mean(0)).square().sum()
        l0 = net.encode(given)[0].count_nonzero() / len(rows)
    last = pd.read_csv("run/metrics.csv").iloc[-1]
    assert (last["val_fvu"], last["val_l0"]) == pytest.approx((float(fvu), float(l0)), rel=1e-4)


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_weights(words, monkeypatch):
    words += ["--trainer.max_steps=34", "--trainer.val_check_interval=2", STOP]
    assert train("whole", *words) == 0
    with monkeypatch.context() as patch:
        patch.setenv("STOP_WITH", "SIGINT")
        assert train("cut", *words)
    assert resume("cut") == 0
    assert_same_weights("cut", "whole")


@pytest.mark.slow
def test_a_run_starts_from_either_kind_of_model_of_learn(words):
    kinds = {"l1": "--threshold 0.2", "top": "--nonzeros 5 --mean-nonzeros 2 --centre"}
    for name, flags in kinds.items():
        line = f"learn shards --atoms 24 {flags} --max-iterations 3 -o {name}.safetensors"
        assert not main(line.split())
    top = da.load("top.safetensors")
    bound = float(top.schedule()["threshold"].max())
    for name, mean, threshold in ("l1", torch.zeros(16), 0.0), ("top", top.mean, bound):
        start = f"--model.start_from={name}.safetensors"
        saved, net = da.load(f"{name}.safetensors"), built(*words, start).model
        assert_close(net.dictionaries[0].atoms(), saved.dictionaries[0].atoms())
        assert_close(net.mean, mean)
        assert_close(net.schedule()["threshold"], torch.full((3, 24), threshold))
        assert net.nonzeros == 3
        assert train(name, *words, start) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--model.network.shrinkage=relu", "needs the number of nonzeros"),
        ("--model.network.shrinkage=TopK(25)", "only 24 atoms"),
        ("--model.network.layers=[{atoms: 8}, {atoms: 8}]", "takes one layer"),
        ("--model.network.layers=[{threshold: 99}]", "threshold is too high"),
        ("--model.network.untied=[threshold]", "untied does not apply"),
        ("--model.start_from=narrow.safetensors", "atoms in layer 1 is 20"),
        ("--data.degradation.measurement=mask", "takes no data.degradation.measurement"),
        ("--data.targets=shards", "data.targets does not go with data.shards"),
        ("--data.shards=false", "set data.shards to true"),
        ("--data.source=activations", "'activations' is no file or folder"),
    ],
)
def test_refusals(flag, cause, words):
    da.save(da.TopKNet([da.DenseDictionary(16, 20)], nonzeros=3), "narrow.safetensors")
    with pytest.raises(ValueError, match=cause):
        built(*words, flag)
