import json
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
from torch import nn

import deepadmm as da
from deepadmm.imaging import Denoiser
from deepadmm.io.models import descriptions
from tests.problems import EVERYTHING, image_network, network, perturbed

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rewritten(path, change):
    with safetensors.safe_open(path, "pt") as stored:
        description = json.loads(stored.metadata()["deepadmm"])
    tensors = safetensors.torch.load(path.read_bytes())
    change(description)
    path.write_bytes(safetensors.torch.save(tensors, {"deepadmm": json.dumps(description)}))
    return path


@pytest.fixture
def saved(tmp_path):
    da.save(image_network(), tmp_path / "model.safetensors")
    return tmp_path / "model.safetensors"


@pytest.mark.parametrize(
    "arguments",
    [
        {"learn": []},
        {"layers": 3, "learn": EVERYTHING, "untied": ["threshold", "mu"]},
        {"learn": [*EVERYTHING, "dual_gain"], "untied": EVERYTHING, "shrinkage": "firm"},
        {"kind": "dense", "relaxation": [0.5, 1, 1.5, 1.9], "scaling": False, "rho": 2.0},
        {"gradient": "implicit", "threshold": 0.0, "shrinkage": "relu"},
    ],
)
def test_the_file_alone_rebuilds_the_model(arguments, tmp_path):
    net, signal = network(**arguments)
    da.save(perturbed(net), tmp_path / "model")
    random_state = torch.get_rng_state()
    loaded = da.load(tmp_path / "model")
    assert torch.equal(torch.get_rng_state(), random_state)
    assert torch.equal(loaded(signal), net(signal))
    learned = [[(n, p.requires_grad) for n, p in each.named_parameters()] for each in (net, loaded)]
    assert learned[0] == learned[1]


@pytest.mark.parametrize("name", ["network", "denoiser", "jpeg", "inpainter"])
def test_format_1_still_opens_and_gives_its_output(name):
    example = safetensors.torch.load_file(FIXTURES / "format-1" / f"{name}-example.safetensors")
    model = da.load(FIXTURES / "format-1" / f"{name}.safetensors")
    inputs = [example[key] for key in ("first", "second") if key in example]
    torch.testing.assert_close(model(*inputs), example["output"], atol=1e-4, rtol=1e-4)


def test_a_users_class_must_be_registered(tmp_path, monkeypatch):
    class Valve(nn.Module):
        def __init__(self, atoms):
            super().__init__()
            self.mix = nn.Conv2d(atoms, atoms, 1)

        def forward(self, target, step):
            return target * self.mix(target).sigmoid()

        def config(self):
            return {"atoms": self.mix.in_channels}

    model, path = Denoiser(image_network(shrinkage=Valve(16))), tmp_path / "model"
    with pytest.raises(ValueError, match="register its class"):
        da.save(model, path)
    with monkeypatch.context() as patch:
        patch.setattr(descriptions, "_known", dict(descriptions._known))
        da.register(Valve)
        da.save(model, path)
        images = torch.rand(1, 1, 8, 8)
        assert torch.equal(da.load(path)(images, 0.1), model(images, 0.1))
    with pytest.raises(ValueError, match="unknown class 'Valve'"):
        da.load(path)


def test_a_model_that_the_file_could_not_rebuild_is_not_saved(saved):
    before, net = saved.read_bytes(), image_network()
    net.stages[0].signal_update = nn.Identity()
    with pytest.raises(ValueError, match="replaced"):
        da.save(net, saved)
    assert saved.read_bytes() == before


def arguments_of(description):
    return description["model"]["arguments"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format_version=2), "format version 2.*Upgrade"),
        (lambda d: d["model"].update({"class": "os.system"}), "unknown class 'os.system'"),
        (lambda d: arguments_of(d).update(iterations=10**9), "beyond the limits"),
        (lambda d: arguments_of(d).update(iterations=10**5, untied=["rho"]), "beyond the limits"),
        (
            lambda d: arguments_of(d)["dictionaries"][0]["arguments"].update(channels=10**10),
            "match",
        ),
        (lambda d: arguments_of(d).update(colour="red"), "damaged"),
        (lambda d: d.update(model=3), "damaged"),
    ],
)
def test_a_description_that_cannot_be_trusted_is_refused(saved, change, message):
    with pytest.raises(ValueError, match=message):
        da.load(rewritten(saved, change))


@pytest.mark.parametrize("kept", [0, 5, 200, -1])
def test_a_truncated_model_is_named(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"model\.safetensors is truncated"):
        da.load(saved)


def test_other_files_are_refused(saved):
    torch.save(image_network(), saved)
    with pytest.raises(ValueError, match="not a safetensors file"):
        da.load(saved)
    safetensors.torch.save_file({"weight": torch.ones(1)}, saved)
    with pytest.raises(ValueError, match="not a deepadmm model"):
        da.load(saved)
    with pytest.raises(FileNotFoundError, match="denoise, denoise-colour, camera, jpeg"):
        da.load("denoiser")


def within_itself(description, levels, **changes):
    network = inner = description["model"]
    for _ in range(levels):
        inner = {**network, "arguments": {**network["arguments"], **changes, "shrinkage": inner}}
    description["model"] = inner


def side_by_side(description):
    arguments_of(description).update(iterations=10_000, untied=["dual_gain"])
    description["model"] = [description["model"]] * 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: within_itself(d, 100), "limit of 32 levels"),
        (lambda d: within_itself(d, 20, iterations=2, untied=["threshold"]), "limit of 5,000"),
        (lambda d: within_itself(d, 2, iterations=100, untied=["dual_gain"]), "limit of 5,000"),
        (side_by_side, "limit of 120,000"),
        (lambda d: arguments_of(d).update(iterations=10_000, untied=["rho"]), "do not match"),
    ],
)
def test_a_slow_description_is_refused_before_anything_is_built(
    saved, change, message, monkeypatch
):
    monkeypatch.delattr(da.ADMMNet, "__init__")
    with pytest.raises(ValueError, match=message):
        da.load(rewritten(saved, change))


def test_a_description_too_deep_to_parse_names_the_limit(saved):
    safetensors.torch.save_file({}, saved, {"deepadmm": "[" * 10**5 + "]" * 10**5})
    with pytest.raises(ValueError, match="limit of 32 levels"):
        da.load(saved)


def test_a_network_of_many_stages_comes_back_whole_and_tied(tmp_path):
    net = perturbed(da.ADMMNet([da.DenseDictionary(3, 4)], iterations=120, untied=["rho"]))
    da.save(net, tmp_path / "model.safetensors")
    loaded = da.load(tmp_path / "model.safetensors")
    torch.testing.assert_close(loaded.state_dict(), net.state_dict(), rtol=0, atol=0)
    assert len(list(loaded.parameters())) == len(list(net.parameters()))


def test_a_model_with_a_list_of_parameters_is_saved_in_float64(tmp_path):
    model = da.load("jpeg").double()
    da.save(model, tmp_path / "model")
    torch.testing.assert_close(da.load(tmp_path / "model").state_dict(), model.state_dict())
