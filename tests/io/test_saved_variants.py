"""Networks with penalties and a smooth part, and measurements, through save and load."""

import pytest
import safetensors.torch
import torch
from torch import nn

import deepadmm as da
from deepadmm import measurements as M
from deepadmm.measurements.arguments import ATTRIBUTES
from tests.io.test_models import FIXTURES, rewritten
from tests.problems import EVERYTHING, network, perturbed
from tests.variants import PENALTIES, Variant

SHAPE = (2, 1, 4, 6)
AMOUNTS = torch.tensor([0.8, 2.5], dtype=torch.float64)


def rand(*shape, dtype=torch.float64):
    return torch.rand(shape, dtype=dtype)


MEASUREMENTS = {
    "identity": lambda: M.Identity(weight=AMOUNTS, loss="l1"),
    "bare": M.Identity,
    "mask": lambda: M.Mask((rand(4, 6) < 0.7).expand(SHAPE), radius=AMOUNTS / 4),
    "matrix": lambda: M.Matrix(rand(24, 9, dtype=torch.cdouble).mH, signal_shape=SHAPE[1:]),
    "blur": lambda: M.Blur(rand(2, 1, 2, 3), "valid", weight=0.1 + 0.2, loss="poisson"),
    "half": lambda: M.Blur(rand(2, 3).half(), radius=0),
    "blocks": lambda: M.Downsample((2, 3), weight=nn.Parameter(torch.tensor(3.0))),
    "downsample": lambda: M.Downsample(2, rand(2, 2), radius=nn.Parameter(AMOUNTS)),
    "coils": lambda: M.Fourier(rand(4, 6) < 0.7, rand(3, 4, 6, dtype=torch.cfloat), True, weight=2),
    "rows": lambda: M.Fourier(rand(6) < 0.7, ndim=1),
}


def through_a_file(module, folder):
    da.save(module, folder / "file")
    return da.load(folder / "file")


@pytest.mark.slow
@pytest.mark.parametrize("untied", [[], [*EVERYTHING, "smooth"]])
@pytest.mark.parametrize("penalty", list(PENALTIES)[2:])
def test_a_network_keeps_its_penalty_and_smooth_part(penalty, untied, tmp_path):
    variant = Variant("two", penalty, weighted=True, smooth=3.0)
    net, given, weights = variant.build(iterations=3, learn=[*EVERYTHING, "smooth"], untied=untied)
    loaded = through_a_file(perturbed(net), tmp_path)
    assert torch.equal(loaded(*given, **weights), net(*given, **weights))
    assert repr(loaded) == repr(net)
    assert len(list(loaded.parameters())) == len(list(net.parameters()))


@pytest.mark.parametrize("name", MEASUREMENTS)
def test_a_measurement_restores_the_same(name, tmp_path):
    (net, signal), measurement = network(smooth=2.0), MEASUREMENTS[name]()
    loaded, data = through_a_file(measurement, tmp_path), measurement(signal.abs())
    torch.testing.assert_close(net(data, loaded), net(data, measurement), rtol=0, atol=1e-12)
    torch.testing.assert_close(loaded.state_dict(), measurement.state_dict(), rtol=0, atol=0)
    assert dict(loaded.named_parameters()).keys() == dict(measurement.named_parameters()).keys()


def test_a_table_and_a_learned_kernel_are_kept(tmp_path):
    jpeg, blur = M.Jpeg(1 + rand(8, 8)), M.Blur(rand(3))
    blur.kernel = nn.Parameter(blur.kernel)
    assert torch.equal(through_a_file(jpeg, tmp_path).table, jpeg.table)
    assert torch.equal(*through_a_file(blur, tmp_path).parameters(), blur.kernel)


def test_no_class_or_argument_is_left_out():
    kinds = {getattr(M, name) for name in M.__all__} - {M.Measurement, M.Physics}
    assert kinds == set(ATTRIBUTES)
    for kind in kinds:
        assert set(ATTRIBUTES[kind]) == set(kind.__init__.__annotations__) - {"return"}


def test_what_a_file_could_not_rebuild_is_refused(tmp_path):
    class Mine(M.Identity):
        pass

    hooked = M.Identity()
    hooked.register_forward_hook(lambda module, given, output: 2 * output)
    for module, cause in (hooked, "with hooks"), (Mine(), "register its class"):
        with pytest.raises(ValueError, match=cause):
            da.save(module, tmp_path / "file")
    assert not list(tmp_path.iterdir())


def test_physics_is_refused_with_the_remedy(tmp_path):
    physics = pytest.importorskip("deepinv").physics.Denoising()
    with pytest.raises(ValueError, match=r"Denoising is DeepInverse's.*state_dict"):
        da.save(M.Physics(physics), tmp_path / "file")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"weight": -1}, "weight must be a positive number"),
        ({"border": "mirror"}, "border must be one of"),
        ({"kernel": [1.0]}, "tensors do not match"),
        ({"weight": {"class": "ADMMNet", "arguments": {}}}, "tensors do not match"),
        ({"kernel": {"complex": True, "learned": False}}, "damaged"),
        ({"size": 3}, "damaged"),
    ],
)
def test_a_damaged_measurement_is_refused_by_name(change, cause, tmp_path):
    da.save(MEASUREMENTS["blur"](), tmp_path / "blur")
    rewritten(tmp_path / "blur", lambda file: file["model"]["arguments"].update(change))
    with pytest.raises(ValueError, match=f"cannot load .*blur: .*{cause}"):
        da.load(tmp_path / "blur")


@pytest.mark.parametrize("name", ["blur", "coils", "downsample"])
def test_the_first_such_files_still_open_and_give_their_output(name):
    folder = FIXTURES / "variants-1"
    example = safetensors.torch.load_file(folder / "example.safetensors")
    net, measurement = (da.load(folder / f"{each}.safetensors") for each in ("network", name))
    torch.testing.assert_close(net(measurement(example["signal"]), measurement), example[name])
