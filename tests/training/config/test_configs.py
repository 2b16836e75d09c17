from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

import deepadmm as da
from deepadmm.cli import main
from deepadmm.training.config.files import built_in_configs, find_config, read_config
from deepadmm.training.config.network import LayerConfig
from deepadmm.training.config.parser import TrainingCLI, quiet_lightning
from tests.runs import IMAGES, SIGNALS, on_shards, train
from tests.sweeps import plan

BUILT_IN = built_in_configs()
PRETRAINED_BY = {
    **{name: name for name in ("denoise-v1", "denoise-v2", "jpeg-v1", "jpeg-v2")},
    **{name: name for name in ("camera", "reconstruct", "mri")},
    "denoise-colour": "denoise",
    "fastmri": "mri",
}
ALIASES = "a0: &a0 [0]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.slow
@pytest.mark.parametrize("path", BUILT_IN, ids=lambda path: path.stem)
def test_every_built_in_config_builds(path: Path, tmp_path):
    config = read_config(path)
    if "grid" in config:
        assert len(plan(path)) >= 4
        return
    base = path.stem.removesuffix("-finish")
    words = [f"--config={base}", f"--config={path.stem}"]
    if base in PRETRAINED_BY:  # the pretrained models are the networks of their configs
        words += ["--data.source=photographs", f"--model.start_from={PRETRAINED_BY[base]}"]
    if side := {"digits": 8, "mnist": 28}.get(base):
        file, signals = tmp_path / "data.npz", np.random.default_rng(0).random((20, 1, side, side))
        np.savez(file, signals=signals, labels=np.arange(20) % 10)
        words += [f"--data.{key}={file}" for key in ("source", "labels")]
        words += ["--data={key: signals, labels_key: labels, validation: 4, batch_size: 8}"]
    if config.get("data", {}).get("shards"):
        words += on_shards(tmp_path)
    with quiet_lightning():
        learner = TrainingCLI(words).model
    most = {"mnist": 450_000, "denoise-colour": 250_000, "camera": 250_000}.get(base, 150_000)
    most = 300_000 if base in ("reconstruct", "mri", "fastmri") else most
    assert 0 < sum(p.numel() for p in learner.parameters() if p.requires_grad) <= most


@pytest.mark.parametrize("given_as", ["argument", "file"])
def test_a_new_list_of_layers_inherits_nothing_from_the_old(given_as, tmp_path):
    (tmp_path / "more.yaml").write_text("model: {network: {layers: [{atoms: 5}]}}")
    word = {"argument": "--model.network.layers=[{atoms: 5}]", "file": f"-c={tmp_path}/more.yaml"}
    with quiet_lightning():
        learner = TrainingCLI(["--config=denoise-quick", "--data.crop=4", word[given_as]]).model
    assert learner.network_config.layers == [LayerConfig(atoms=5)]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_saved_on_windows_is_read(encoding, tmp_path):
    text = "# réglé\r\nmodel:\r\n  learning_rate: 1e-3\r\ndata:\r\n  source: synthetic\r\n"
    (tmp_path / "mine.yaml").write_bytes(text.encode(encoding))
    with quiet_lightning():
        assert TrainingCLI(["--config", str(tmp_path / "mine.yaml")]).model.learning_rate == 0.001


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("model: {learning_rte: 1}", [], "nearest valid one is 'model.learning_rate'"),
        ("model: {network: {layers: [{atom: 3}]}}", [], "is 'model.network.layers.atoms'"),
        ("max_steps: 3", [], "is 'trainer.max_steps'"),
        ("data: {}", ["--trainer.max_step=3"], "is 'trainer.max_steps'"),
        ("data: {}", ["--data.degradation={sigme: 3}"], "is 'data.degradation.sigma'"),
        ("data: {}", ["--model.network.learn=[treshold]"], "Did you mean 'threshold'"),
        ("data: {batch_size: many}", [], "data.batch_size"),
        ("data: {source: nowhere}", [], "'nowhere' is no file or folder"),
        ("model: {objective: dictionary}", [], "take them out of learn"),
        ("model: {loss: mean}\nmodel: {}", [], "line 2: 'model' is repeated"),
        ("data: {source: }", [], "data.source"),
        ("data: {}", ["--trainer.val_check_interval=0.5"], "trainer.val_check_interval"),
        ("trainer: {limit_val_batches: 0}", [], "trainer.limit_val_batches"),
        ("trainer: {precision: bf16-true}", [], "bf16-mixed"),
        ("trainer: {max_time: 10m}", [], "DD:HH:MM:SS"),
        ("data: {}", ["--model.network.iterations=1000000"], "beyond the limits"),
        pytest.param("model: " + "[" * 5000 + "]" * 5000, [], "32 levels", id="deep"),
        pytest.param(ALIASES, [], "100,000 values", id="aliases"),
        ("model: &a {network: *a}", [], "100,000 values"),
        ("model: [", [], "not valid YAML"),
        ("", [], "must hold keys and values"),
    ],
)
def test_a_mistake_is_named_in_one_line_before_any_work(text, words, message, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text(text)
    assert train(tmp_path / "run", *SIGNALS, f"--config={tmp_path / 'mine.yaml'}", *words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("name", ["camera", "camera.yaml", "configs/camera.yaml"])
def test_a_built_in_config_is_found_from_any_folder_unless_yours_has_its_path(name, tmp_path):
    assert find_config(name, tmp_path) in BUILT_IN
    (tmp_path / "configs").mkdir()
    (tmp_path / name).touch()
    assert find_config(name, tmp_path) == tmp_path / name


def printed_config(capsys, *names):
    with pytest.raises(SystemExit):
        main(["train", *(f"--config={name}" for name in names), "--print_config"])
    printed = capsys.readouterr()
    return yaml.safe_load(printed.out), printed.err.splitlines()


@pytest.mark.parametrize(
    ("old", "new"), [("denoise", "denoise-v1"), ("denoise-grey", "denoise-v2"), ("jpeg", "jpeg-v1")]
)
def test_an_old_config_name_keeps_its_meaning(old, new, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    before, notes = printed_config(capsys, old, f"{old}-finish")
    after, no_notes = printed_config(capsys, new, f"{new}-finish")
    assert before["model"].pop("start_from") == f"runs/{old}"
    assert after["model"].pop("start_from") == f"runs/{new}"
    assert (before, no_notes) == (after, [])
    assert notes == [
        f"deepadmm: the config {old}{end} is now called {new}{end}." for end in ("", "-finish")
    ]
    assert old not in [path.stem for path in BUILT_IN]


@pytest.mark.usefixtures("no_figures")
def test_a_run_under_an_old_name_keeps_its_folder_and_is_found(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert printed_config(capsys, "jpeg-v2")[0]["model"]["start_from"] == "runs/denoise-v2"
    words = ["--config=denoise-grey", *IMAGES[1:], "--model.network.shrinkage=soft"]
    words += ["--data.source=photographs", "--trainer.max_steps=1", "--trainer.accelerator=cpu"]
    assert main(["train", *words]) == 0
    capsys.readouterr()
    assert printed_config(capsys, "jpeg-v2")[0]["model"]["start_from"] == "runs/denoise-grey"


@pytest.mark.parametrize("name", ["denoise", "jpeg"])
def test_a_versioned_name_gives_the_pretrained_model_or_your_own(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.testing.assert_close(da.load(f"{name}-v2").state_dict(), da.load(name).state_dict())
    da.save(da.ADMMNet([da.DenseDictionary(2, 3)]), f"{name}-v2")
    assert isinstance(da.load(f"{name}-v2"), da.ADMMNet)


@pytest.mark.parametrize(
    ("key", "field"),
    [("data.degradation", "photons"), ("data.synthetic", "density"), ("model.network", "untied")],
)
def test_each_help_flag_that_help_keys_lists_describes_its_keys(key, field, capsys):
    with pytest.raises(SystemExit) as stop:
        main(["train", f"--{key}.help"])
    assert not stop.value.code
    assert f"--{key}.{field}" in capsys.readouterr().out
