"""DictionaryLearning finds planted atoms, whatever form the signals take."""

import pickle
import time
import tracemalloc

import numpy as np
import pytest
import torch
from scipy.signal import correlate
from skimage import data
from sklearn.decomposition import sparse_encode
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.utils.estimator_checks import parametrize_with_checks
from tqdm import tqdm

import deepadmm as da
from deepadmm.dictionaries.initialisation import unit_atoms
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary import learner
from deepadmm.estimators.dictionary.coding import Batch, StreamCoder
from deepadmm.estimators.dictionary.settings import Plan, plan_layers

pytestmark = pytest.mark.filterwarnings("error::deepadmm.ConvergenceWarning")


def learning(*arguments, **keywords):
    return DictionaryLearning(*arguments, **{"alpha": 0.2, "random_state": 0, **keywords})


def sparse(shape, density):
    return (1 + torch.rand(shape)) * (torch.rand(shape) < density)


def planted_matrix(samples=1500, positive=False):
    atoms = unit_atoms(sparse((12, 24), 0.3) if positive else torch.randn(12, 24))
    X = sparse((samples, 12), 0.12) @ atoms + 0.01 * torch.randn(samples, 24)
    return atoms.numpy(), X.numpy()


def planted_filters(shape, kernel, count=3, stride=1, events=120):
    """The filters, and signals that hold about ``events`` of each."""
    truth = da.ConvDictionary(shape[1], count, kernel, stride=stride).requires_grad_(False)
    size = shape[0], *truth.code_shape(shape[1:])
    X = truth(sparse(size, events * count / np.prod(size))) + 0.005 * torch.randn(shape)
    return truth.atoms().numpy(), X.numpy()


def worst_match(truth, atoms):
    """Over the planted atoms, of each one's best correlation at any shift."""
    if truth.ndim == 2:
        return abs(truth @ atoms.T).max(1).min()
    middle = truth.shape[1] - 1
    return min(max(abs(correlate(a, t)[middle]).max() for a in atoms) for t in truth)


def objective(network, X):
    return float(network.solve(torch.from_numpy(X)).objective.sum())


@pytest.mark.slow
@parametrize_with_checks([DictionaryLearning(3, max_iter=8, tol=0)])
def test_scikit_learn_accepts_it(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", ["", "off"])
def test_a_matrix_is_recovered_and_codes_are_the_lasso(kernel, monkeypatch):
    monkeypatch.setenv("DEEPADMM_KERNEL", kernel)
    truth, X = planted_matrix()
    fit = learning(12).fit(X.astype(float))
    assert fit.converged_
    assert worst_match(truth, fit.components_) > 0.99
    expected = sparse_encode(X[:50].astype(float), fit.components_, algorithm="lasso_cd", alpha=0.2)
    np.testing.assert_allclose(fit.transform(X[:50]), expected, atol=2e-3)
    np.testing.assert_allclose(fit.inverse_transform(expected), expected @ fit.components_)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["", "off"])
@pytest.mark.parametrize(
    ("shape", "size", "stride"),
    [
        ((2, 1, 6000), (12,), 1),
        ((2, 20, 3000), (8,), 1),
        ((3, 3, 64, 64), (4, 4), 1),
        ((2, 2, 20, 20, 24), (2, 3, 3), 1),
        ((2, 2, 6000), (12,), 2),
    ],
)
def test_filters_are_recovered(shape, size, stride, kernel, monkeypatch):
    monkeypatch.setenv("DEEPADMM_KERNEL", kernel)
    truth, X = planted_filters(shape, size, stride=stride, events=60)
    room = [taps + taps // 2 + 1 for taps in size]
    fit = learning(3 * stride, kernel_size=room, stride=stride, max_iter=60, tol=0).fit(X)
    assert fit.components_.shape == (3 * stride, shape[1], *room)
    assert worst_match(truth, fit.components_) > 0.97


def test_recordings_of_different_lengths_with_gaps():
    truth, X = planted_filters((1, 2, 12_000), (12,))
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    recordings = np.split(X[0], [5001, 5010, 9000], axis=1)
    fit = learning(3, kernel_size=(20,)).fit(recordings)
    assert worst_match(truth, fit.components_) > 0.98
    filled = fit.inverse_transform(fit.transform(recordings))
    assert [each.shape for each in filled] == [each.shape for each in recordings]
    assert np.nanstd(filled[0] - recordings[0]) < 0.3 * np.nanstd(recordings[0])


def test_what_a_mask_hides_is_never_used():
    truth, X = planted_matrix()
    known = np.random.default_rng(0).random(X.shape) < 0.7
    spoiled = np.where(known, X, np.float32(np.inf))
    fit = learning(12, alpha=0.1).fit(np.where(known, X, np.nan))
    assert worst_match(truth, fit.components_) > 0.98
    for other in (
        learning(12, alpha=0.1).fit(spoiled, mask=known),
        learning(12, alpha=0.1).fit(np.ma.masked_array(spoiled, ~known)),
    ):
        np.testing.assert_array_equal(other.components_, fit.components_)
    filled = fit.inverse_transform(fit.transform(spoiled[:200], known[:200]))
    assert (filled - X[:200])[~known[:200]].std() < 0.35 * X.std()


def test_atoms_and_codes_stay_non_negative():
    truth, X = planted_matrix(positive=True)
    fit = learning(12, positive_code=True, positive_dict=True).fit(X)
    assert fit.components_.min() == fit.transform(X[:100] - 0.1).min() == 0
    assert worst_match(truth, fit.components_) > 0.98


@pytest.mark.parametrize("alpha", [0.25, None])
def test_units_change_nothing(alpha):
    _, X = planted_matrix(300)
    units = 1.0, 2.0**-70, 2.0**70
    fits = [learning(12, alpha=alpha and alpha * u, max_iter=9, tol=0).fit(X * u) for u in units]
    for fit, unit in zip(fits, units, strict=True):
        np.testing.assert_array_equal(fit.components_, fits[0].components_)
        assert fit.alpha_ == fits[0].alpha_ * unit


@pytest.mark.parametrize("spoil", ["repeated", "dead"])
def test_unused_and_duplicate_atoms_are_replaced(spoil, monkeypatch):
    truth = np.eye(40, dtype=np.float32)[:8]
    X = truth[np.arange(400) % 8] * np.linspace(1, 2, 400, dtype=np.float32)[:, None]
    first = torch.eye(40)[[0] * 8 if spoil == "repeated" else range(20, 28)]
    monkeypatch.setattr(learner, "initial_atoms", lambda *_: first)
    assert worst_match(truth, learning(8).fit(X).components_) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("rows", [16, 500])
def test_a_stream_goes_through_partial_fit_and_a_pickle(rows):
    truth, X = planted_matrix(rows * (300 if rows < 100 else 60))
    fit, (*parts, last) = learning(12), np.split(X, len(X) // rows)
    for part in parts:
        fit.partial_fit(part)
    restored = pickle.loads(pickle.dumps(fit)).partial_fit(last)
    np.testing.assert_array_equal(restored.components_, fit.partial_fit(last).components_)
    assert worst_match(truth, fit.components_) > 0.98


def detail(pixels):
    image = torch.from_numpy(pixels / 255).float()[None, None]
    return (image - da.imaging.local_mean(image)).numpy()


@pytest.mark.slow
def test_a_noisy_stream_does_as_well_on_new_patches_as_learning_them_whole():
    X = extract_patches_2d(data.camera() / 255, (5, 5), max_patches=9000, random_state=0)
    X = X.reshape(-1, 25).astype(np.float32)
    X = unit_atoms(torch.from_numpy(X - X.mean(1, keepdims=True))).numpy()
    whole, stream = (learning(128).fit(X[:count]) for count in (4000, 8000))
    assert stream.converged_
    assert objective(stream.network_, X[8000:]) < objective(whole.network_, X[8000:])


@pytest.mark.slow
def test_streamed_filters_of_a_photograph_are_as_good_as_those_learned_whole(monkeypatch):
    X, settings = detail(data.camera()[60:252, 150:342]), {"kernel_size": (8, 8), "tol": 0}
    whole = learning(32, max_iter=20, **settings).fit(X)
    monkeypatch.setattr("deepadmm.estimators.dictionary.signals._MAX_POSITIONS", 96**2)
    monkeypatch.setattr("deepadmm.estimators.dictionary.signals._FULL_BATCH_LIMIT", 0)
    stream = learning(32, max_iter=60, **settings).fit(X)
    assert objective(stream.network_, X) < 1.03 * objective(whole.network_, X)


def test_a_stream_takes_more_iterations_for_coherent_atoms():
    torch.manual_seed(0)
    X, atoms = unit_atoms(torch.randn(64, 12).cumsum(1)), unit_atoms(torch.randn(400, 12).cumsum(1))
    plan = Plan(plan_layers(400, 0.3, None, 1), False, False)
    coder, objectives = StreamCoder(), []
    for _ in range(5):
        batch = Batch(X, plan, [0.3])
        objectives.append(batch.objective_at(coder.code(batch, [atoms]), [atoms]))
    least = objective(plan.network([atoms], [0.3]), X.numpy())
    assert objectives[-1] - least < (objectives[0] - least) / 2


def test_a_stream_that_is_mostly_silent_starts_from_its_one_event():
    X, event = np.zeros((1, 1, 2**20), np.float32), torch.randn(1, 1, 8)
    X[..., 700_000:700_008] = event
    fit = learning(1, alpha=None, kernel_size=(16,), max_iter=60, tol=0).fit(X)
    assert worst_match(unit_atoms(event).numpy(), fit.components_) > 0.99


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_networks_own_iterations_come_close_to_the_solve(unit):
    X = unit * detail(data.camera()[100:148, 200:248])
    fit = learning(16, alpha=None, kernel_size=(6, 6), max_iter=10, tol=0).fit(X)
    network, batch = fit.network_.requires_grad_(False), torch.from_numpy(X)
    (code,) = network.encode(batch)
    reached = (
        batch - network.dictionaries[0](code)
    ).square().sum() / 2 + fit.alpha_ * code.abs().sum()
    assert reached < 1.05 * objective(network, X)


@pytest.mark.slow
def test_a_mapped_array_is_read_a_batch_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr("deepadmm.estimators.dictionary.signals._MAX_POSITIONS", 2**13)
    truth, X = planted_filters((2, 1, 2**19), (12,), events=8000)
    np.save(tmp_path / "long.npy", (1000 * X).astype(">i2"))
    mapped = np.load(tmp_path / "long.npy", mmap_mode="r")
    fit = learning(3, alpha=200, kernel_size=(20,), max_iter=80, tol=0).partial_fit(
        X[:1, :, :99] * 9e3
    )
    tracemalloc.start()
    fit.fit(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < mapped.nbytes
    assert worst_match(truth, fit.components_) > 0.97


@pytest.mark.slow
def test_images_of_different_sizes():
    truth, X = planted_filters((2, 1, 150, 150), (4, 4), events=250)
    fit = learning(3, kernel_size=(7, 7), max_iter=60, tol=0).fit([X[0], X[1, :, :61, :140]])
    assert worst_match(truth, fit.components_) > 0.97


@pytest.mark.slow
def test_a_second_layer_finds_which_atoms_go_together():
    first = unit_atoms(torch.randn(12, 48))
    second = unit_atoms(torch.stack([torch.randperm(12) < 2 for _ in range(24)]).float())
    X = (sparse((1000, 24), 0.04) @ second @ first).numpy()
    fit = learning([12, 24], alpha=[0.05, 0.05], positive_code=True, max_iter=60, tol=0).fit(X)
    layers = [da.DenseDictionary.from_tensor(atoms.T) for atoms in (first, second)]
    planted = da.ADMMNet(layers, threshold=0.05, shrinkage="relu")
    assert objective(fit.network_, X) < 1.02 * objective(planted, X)


@pytest.mark.slow
@pytest.mark.parametrize("deepest", [(3,), None])
def test_layers_of_filters_improve_together(deepest):
    _, X = planted_filters((40, 1, 64), (6,), events=60)
    settings = {"alpha": [0.1, None], "kernel_size": [(8,), deepest], "stride": [2, 1], "tol": 0}
    brief, fit = (learning([6, 9], max_iter=n, **settings).fit(X) for n in (1, 20))
    assert objective(fit.network_, X) < 0.99 * objective(brief.network_, X)
    assert [len(atoms) for atoms in fit.components_] == [6, 9]
    X[:, :, 5] = np.nan
    assert np.isfinite(fit.partial_fit(X).inverse_transform(fit.transform(X[:2]))).all()


def test_the_network_is_saved_drawn_and_fine_tuned(tmp_path):
    _, X = planted_filters((2, 2, 500), (8,), events=20)
    with torch.inference_mode():
        fit = learning(3, kernel_size=(8,), max_iter=5, tol=0).fit(torch.from_numpy(X))
    da.save(fit.network_, tmp_path / "model.safetensors")
    network, batch = da.load(tmp_path / "model.safetensors"), torch.from_numpy(X)
    np.testing.assert_array_equal(network.solve(batch).codes[0], fit.transform(X))
    (fit.network_(batch) - batch).square().sum().backward()
    assert fit.network_.dictionaries[0].weight.grad.any()
    assert len(fit.plot().axes[0].collections[0].get_segments()) == 3 * 2


def test_limits_and_progress(monkeypatch, capsys):
    _, X = planted_matrix(200)
    with pytest.warns(ConvergenceWarning, match="max_iter=3"):
        learning(12, max_iter=3, verbose=True).fit(X)
    assert "learning: round" in capsys.readouterr().err
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    fit = learning(12, max_time=10).fit(X)
    assert 1 <= fit.n_iter_ <= 10
    assert not fit.converged_


def test_a_stream_shows_its_objective_from_the_first_round(monkeypatch):
    shown = []
    monkeypatch.setattr(tqdm, "set_postfix_str", lambda _, text, **__: shown.append(text))
    learning(12, max_iter=2, tol=0).fit(planted_matrix(5000)[1])
    assert [0 < float(text.split()[1][:-1]) < 90 for text in shown] == [True, True]


@pytest.mark.parametrize(
    ("settings", "X", "cause"),
    [
        ({"alpha": 100}, np.ones((5, 4)), "nothing was learned"),
        ({"n_components": [2, 2], "alpha": [0.1, 100]}, np.ones((5, 4)), "in layer 2"),
        ({"alpha": None}, np.zeros((5, 4)), "all zero"),
        ({"alpha": 0}, np.ones((5, 4)), "alpha must be a positive"),
        ({"alpha": [1, 2]}, np.ones((5, 4)), "alpha lists 2 layers"),
        ({}, np.full((5, 4), np.inf), "infinity"),
        ({}, "recordings/", "X is a path"),
        ({}, np.ones((5, 1, 9)), "need a kernel_size"),
        ({"stride": 2}, np.ones((5, 4)), "needs a kernel_size"),
        ({"kernel_size": 3}, np.ones((5, 1, 9)), "1 to 3 sizes"),
        ({"kernel_size": (3,)}, np.ones((5, 9)), "samples, channels, length"),
        ({"kernel_size": (4, 4)}, np.ones((5, 9, 9, 3)), "Channels come before"),
        ({"kernel_size": (3,)}, [np.ones((1, 9)), np.ones((2, 9))], "has 2 channels"),
        ({"kernel_size": (3,)}, [], "empty"),
        ({"n_components": [2, 2], "kernel_size": [None, (3,)]}, np.ones((5, 9)), "come last"),
    ],
)
def test_mistakes_are_named(settings, X, cause):
    with pytest.raises(ValueError, match=cause):
        learning(**{"n_components": 2, **settings}).fit(X)
