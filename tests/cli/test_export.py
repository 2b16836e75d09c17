"""``deepadmm export``: each file is run on other data, with another batch size, than export's."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from skimage import data

import deepadmm as da
from deepadmm import measurements as M
from deepadmm.baselines import ALISTA, FISTA, ISTA, LISTA
from deepadmm.imaging import Inpainter, MriReconstructor, Reconstructor
from deepadmm.jobs.export import exporting, onnx_operators, problem
from deepadmm.network.classifier import Classifier
from tests.problems import image_network, network, perturbed, stack

HEIGHT, WIDTH, BATCH = 24, 26, 4
SIGMA = torch.tensor([0.02, 0.05, 0.1, 0.07])


def photographs(channels):
    image = torch.from_numpy(data.astronaut()[::4, ::4] / 255).float().movedim(-1, 0)[:channels]
    return torch.stack([image[:, at : at + HEIGHT, 40 : 40 + WIDTH] for at in (10, 30, 60, 90)])


def noisy(values):
    return values + SIGMA[:, None, None, None] * torch.randn_like(values)


def parts(values):
    return torch.view_as_real(values) if values.is_complex() else values


def run(path, inputs):
    if path.endswith(".pt2"):
        return torch.export.load(path).module()(*inputs.values())
    onnx.checker.check_model(path, full_check=True)
    arrays = {name: parts(x).contiguous().numpy() for name, x in inputs.items()}
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(None, arrays)[0])


@pytest.fixture
def check(deepadmm):
    """Exports a model, and compares the file's output on ``inputs`` with ``expected``."""

    def compare(words, inputs, expected, path="out.onnx"):
        status, printed, errors = deepadmm(f"export {words} -o {path}")
        if errors and "PyTorch 2.6 cannot export the FFTs" in errors[0]:
            pytest.skip("PyTorch 2.6 exports no FFT")
        assert (status, errors) == (0, [])
        assert str(Path(da.__file__).parent).encode() not in Path(path).read_bytes()
        found, expected = parts(run(path, inputs)), parts(expected.detach())
        assert expected.std() > 0
        tolerance = 1e-4 * float(expected.abs().max())
        torch.testing.assert_close(found, expected, rtol=0, atol=tolerance, check_dtype=False)
        return printed

    return compare


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "options"),
    [("out.onnx", {}), ("out.onnx", {"nonnegative": False, "threshold": 0.8}), ("out.pt2", {})],
)
def test_a_top_k_network(path, options, check):
    net = da.TopKNet([da.DenseDictionary(12, 30)], nonzeros=4, iterations=2, **options)
    net.mean.data.normal_()
    da.save(net, "model")
    signals = torch.randn(20, 12)
    check("model", {"signal": signals}, net(signals), path)


def test_a_dense_network_becomes_one_file_of_products_and_thresholds(check):
    net, signals = network("dense", batch=5, iterations=2)
    da.save(net, "model")
    printed = check("model", {"signal": signals.float()}, net(signals))
    assert printed == "out.onnx takes signal (batch, 6)\nIt returns output (batch, 6)\n"
    assert sorted(path.name for path in Path().iterdir()) == ["model", "out.onnx"]
    graph = onnx.load("out.onnx").graph
    assert not {"Sqrt", "Exp", "Div"} & {node.op_type for node in graph.node}
    for each in *graph.input, *graph.output:
        assert [size.dim_param or size.dim_value for size in each.type.tensor_type.shape.dim] == [
            "batch",
            6,
        ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "channels"), [("denoise", 1), ("denoise-colour", 3), ("denoise-v1", 3), ("camera", 3)]
)
def test_the_shipped_denoisers(name, channels, check):
    inputs = {"images": noisy(photographs(channels)), "sigma": SIGMA}
    check(f"{name} --shape {channels} {HEIGHT} {WIDTH}", inputs, da.load(name)(*inputs.values()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["jpeg", "jpeg-v1"])
def test_the_shipped_jpeg_models(name, check):
    table = torch.randint(20, 60, (BATCH, 1, 8, 8)).float()
    jpeg, steps = M.Jpeg(table / 255), (table / 255).tile(3, 3)
    images = jpeg.adjoint((jpeg(photographs(1)[..., :24]) / steps).round() * steps)
    inputs = {"images": images, "table": table}
    check(f"{name} --shape 1 24 24", inputs, da.load(name)(images, table))


def check_reconstruction(check, name, measurement, flags, channels=1, path="out.onnx"):
    images = photographs(channels)
    if isinstance(measurement, M.Fourier):
        images = images * torch.exp(1j * torch.linspace(0, 2, WIDTH))
    observed = measurement.observed(noisy(measurement(images)))
    expected = da.load(name).restore(observed, measurement, SIGMA)
    words = f"{name} --shape {channels} {HEIGHT} {WIDTH} {flags}"
    return check(words, {"data": observed, "sigma": SIGMA}, expected, path)


@pytest.fixture
def measurements(deepadmm):
    """Measurements, and the flags that name their files."""
    kernel, mask = torch.rand(3, 4) / 6, torch.rand(HEIGHT, WIDTH) > 0.5
    lines = mask[0] | (torch.fft.fftfreq(WIDTH).abs() < 0.1)
    ramp = torch.linspace(0, 1, HEIGHT)[:, None].expand(-1, WIDTH)
    coils = torch.stack([ramp.cos() * torch.exp(1j * ramp), ramp.sin() + 0.2j])
    files = {"k": kernel, "mask": mask, "lines": lines, "middle": lines.roll(13), "coils": coils}
    for name, values in files.items():
        np.save(name, values)
    return {
        "blur": (M.Blur(kernel), "--blur k.npy"),
        "valid": (M.Blur(kernel, "valid"), "--blur k.npy --border valid"),
        "mask": (M.Mask(mask), "--mask mask.npy"),
        "scale": (M.Downsample(2), "--scale 2"),
        "fourier": (M.Fourier(lines), "--fourier --mask lines.npy"),
        "coils": (
            M.Fourier(files["middle"], coils, centred=True),
            "--fourier --centred --mask middle.npy --coils coils.npy",
        ),
    }


@pytest.mark.slow
def test_the_shipped_reconstructor(check, measurements):
    check_reconstruction(check, "reconstruct", *measurements["blur"], channels=3)


@pytest.mark.slow
def test_the_shipped_mri_model(check, measurements):
    printed = check_reconstruction(check, "mri", *measurements["fourier"])
    assert "data (batch, 1, 24, 26, 2) and sigma (batch)" in printed
    assert "a last axis of 2 holds the real and imaginary parts" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["valid.onnx", "mask.onnx", "scale.onnx", "coils.onnx", "mask.pt2", "fourier.pt2"]
)
def test_small_reconstructors_with_the_other_measurements(case, check, measurements):
    measurement, flags = measurements[Path(case).stem]
    is_mri = isinstance(measurement, M.Fourier)
    layers = [da.ConvDictionary(1 + is_mri, 8, (4, 4), stride=2)]
    net = da.ADMMNet(layers, smooth=10.0, iterations=1, threshold=0.5)
    da.save((MriReconstructor if is_mri else Reconstructor)(net), "model")
    check_reconstruction(check, "model", measurement, flags, path=case)


def filters(*arguments, smooth=None, shrinkage="soft", **options):
    layers = [da.ConvDictionary(*arguments, **options)]
    return da.ADMMNet(layers, iterations=2, threshold=0.1, smooth=smooth, shrinkage=shrinkage)


def dense(shrinkage="soft", **options):
    layers = [da.DenseDictionary(6, 8, **options)]
    return da.ADMMNet(layers, iterations=2, threshold=0.1, shrinkage=shrinkage)


def baseline(kind, dictionaries, layers):
    return kind(stack(dictionaries, layers)[0], threshold=0.05, iterations=2)


NETWORKS = {
    "three dense layers": (lambda: network("dense", 3, iterations=3)[0], (6,)),
    "three mixed layers": (lambda: network("conv", 3, iterations=3)[0], (1, 4, 6)),
    "1-D of prime length": (lambda: filters(2, 4, (9,)), (2, 263)),
    "long 1-D filters": (lambda: filters(1, 2, (101,), smooth=3.0), (1, 600)),
    "2-D, strided and smooth": (lambda: filters(1, 8, (4, 4), stride=2, smooth=5.0), (1, 90, 94)),
    "3-D": (lambda: filters(1, 4, (2, 3, 2)), (1, 4, 5, 6)),
    "complex filters": (lambda: filters(2, 4, (3, 3), complex=True), (2, 5, 6)),
    "complex atoms": (lambda: dense(complex=True), (6,)),
    "firm": (lambda: dense("firm"), (6,)),
    "group": (lambda: dense(da.penalties.Group(2, l1=0.03)), (6,)),
    "joint": (lambda: dense(da.penalties.Joint()), (6,)),
    "top k": (lambda: dense(da.penalties.TopK(3)), (6,)),
    "ISTA": (lambda: baseline(ISTA, "conv", 1), (1, 4, 6)),
    "FISTA": (lambda: baseline(FISTA, "conv", 3), (1, 4, 6)),
    "LISTA": (lambda: baseline(LISTA, "dense", 2), (6,)),
    "ALISTA": (lambda: baseline(ALISTA, "conv", 1), (1, 4, 6)),
    "classifier": (lambda: Classifier(filters(1, 4, (3, 3)), (1, 5, 6), "abc", 0.5), (1, 5, 6)),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", NETWORKS)
def test_networks(case, check):
    build, shape = NETWORKS[case]
    model = perturbed(build()).eval()
    da.save(model, "model")
    dtype = getattr(model, "network", model).dictionaries[0].atoms().dtype
    signal = torch.randn(5, *shape, dtype=torch.cfloat if dtype.is_complex else torch.float32)
    words = f"model --shape {' '.join(map(str, shape))}"
    check(words, {"signal": signal}, model(signal.to(dtype)))


MEASUREMENTS = {
    "mask": lambda: M.Mask(torch.rand(6, 8) > 0.3, radius=0.2),
    "matrix": lambda: M.Matrix(torch.randn(20, 48) / 7, signal_shape=(1, 6, 8), weight=3.0),
    "blur": lambda: M.Blur(torch.rand(3, 3) / 4, "valid", loss="l1", weight=2.0),
    "downsample": lambda: M.Downsample(2, torch.rand(3, 3) / 4, loss="poisson", weight=2.0),
    "fourier": lambda: M.Fourier(torch.rand(6, 8) > 0.4, centred=True),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", MEASUREMENTS)
def test_a_measurement_and_weights_are_built_in(case, check):
    net, measurement, weights = filters(1, 4, (3, 3)), MEASUREMENTS[case](), torch.rand(4, 6, 8)
    da.save(net, "model")
    da.save(measurement, "measurement")
    np.save("weights", weights)
    observed = measurement(torch.rand(5, 1, 6, 8))
    words = "model --shape 1 6 8 --measurement measurement --weights weights.npy"
    check(words, {"data": observed}, net(observed, measurement, weights=weights))


@pytest.mark.slow
def test_counts_may_be_measured_by_a_matrix_with_negative_entries(check):
    net, measurement = dense(), M.Matrix(torch.rand(4, 6) - 0.7, loss="poisson", weight=2.0)
    da.save(net, "model")
    da.save(measurement, "measurement")
    counts = torch.randint(9, (5, 4)).float()
    check("model --measurement measurement", {"data": counts}, net(counts, measurement), "out.pt2")


@pytest.mark.parametrize("shape", ["48 64", "48 64 3", "1 3 48 64"])
def test_an_images_shape_is_explained_in_terms_of_the_flag(shape, deepadmm):
    status, _, (line,) = deepadmm(f"export denoise --shape {shape} -o out.onnx")
    assert status == 1
    assert "--shape must be the channels, the height and the width" in line


@pytest.mark.slow
def test_an_inpainter_takes_its_mask_at_each_call(check):
    model, mask = Inpainter(image_network(iterations=2)), torch.rand(BATCH, 1, HEIGHT, WIDTH) > 0.5
    da.save(model, "model")
    inputs = {"images": photographs(1), "mask": mask}
    check(f"model --shape 1 {HEIGHT} {WIDTH}", inputs, model(*inputs.values()))


@pytest.mark.slow
def test_a_program_does_not_factorise(check):
    net, signals = network("conv", 3, batch=5, iterations=2)
    da.save(net, "model")
    check("model --shape 1 4 6", {"signal": signals}, net(signals), "out.pt2")
    called = " ".join(str(node.target) for node in torch.export.load("out.pt2").graph.nodes)
    assert not [name for name in ("linalg", "sqrt", "exp.", "cos") if name in called]


@pytest.mark.slow
def test_a_wrong_file_is_not_written(deepadmm, monkeypatch):
    da.save(dense(), "model")
    rules = onnx_operators.RULES
    monkeypatch.setitem(rules, torch.ops.aten.sub, rules[torch.ops.aten.add])
    status, _, (line,) = deepadmm("export model -o out.onnx")
    assert status == 1
    assert "has a relative error of" in line
    assert [path.name for path in Path().iterdir()] == ["model"]


def test_a_missing_package_names_the_extra(deepadmm, monkeypatch):
    monkeypatch.setattr(exporting, "find_spec", {"onnx": True}.get)
    status, _, (line,) = deepadmm("export denoise -o out.ONNX")
    assert status == 1
    assert 'needs onnxruntime, from the extra onnx: run pip install ".[onnx]"' in line


@pytest.mark.parametrize("name", ["reconstruct", "mri"])
def test_a_reconstructor_needs_its_measurement(name, deepadmm):
    status, _, (line,) = deepadmm(f"export {name} -o out.onnx")
    assert status == 1
    assert "it was given no measurement. Export builds the measurement in" in line


class Branching(torch.nn.Module):
    def forward(self, target, step):
        return target if target.sum() > 0 else -target


@pytest.mark.slow
def test_a_module_that_cannot_be_traced_gets_one_line(deepadmm, monkeypatch):
    monkeypatch.setattr(problem, "load", lambda _: dense(Branching()))
    status, _, (line,) = deepadmm("export denoise -o out.onnx")
    assert status == 1
    assert "must not branch on a tensor's values" in line
