"""DictionaryLearning under large means, changing levels, very many atoms and assigned atoms."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from sklearn.decomposition import sparse_encode
from sklearn.exceptions import NotFittedError

from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.settings import Plan, plan_layers
from deepadmm.estimators.dictionary.signals import BatchSampler, Chunks

pytestmark = pytest.mark.filterwarnings("error")


def planted(samples):
    random = np.random.default_rng(0)
    atoms = random.normal(size=(8, 16))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    codes = random.uniform(1, 2, (samples, 8)) * (random.random((samples, 8)) < 0.25)
    codes *= random.choice([-1, 1], codes.shape)
    return atoms, codes @ atoms + 0.01 * random.normal(size=(samples, 16))


def learning(atoms=12, **options):
    return DictionaryLearning(atoms, **{"max_iter": 20, "tol": 0, "random_state": 0, **options})


def explained(fit, X):
    error = fit.inverse_transform(fit.transform(X)) - X
    return 1 - np.nanmean(error**2) / np.nanvar(X, axis=(0, *range(2, X.ndim))).mean()


@pytest.mark.parametrize(
    ("samples", "mean", "missing"), [(300, 10, 0), (300, -200, 0), (4200, 10, 0), (300, 10, 0.1)]
)
def test_rows_with_a_large_mean_are_explained(samples, mean, missing):
    X = planted(samples)[1] + mean
    X[np.random.default_rng(1).random(X.shape) < missing] = np.nan
    with pytest.warns(UserWarning, match="mean is .* Subtract each feature's mean"):
        fit = learning().fit(X)
    assert explained(fit, X[:50]) > 0.7


def test_a_recording_with_a_baseline_is_explained():
    spikes = np.random.default_rng(0).random(256) < 0.04
    X = 3 + np.convolve(spikes, [1, 2, -2, -1], "same")[None, None]
    with pytest.warns(UserWarning, match="baseline"):
        fit = learning(3, kernel_size=(8,)).fit(X)
    assert explained(fit, X) > 0.7


@pytest.mark.parametrize("mean", [0, 0.3])
def test_a_small_mean_leaves_the_threshold_at_its_share_of_the_median_norm(mean):
    X = planted(301)[1] + mean
    expected = 0.15 * np.median(np.linalg.norm(X, axis=1))
    assert learning(max_iter=1).fit(X).alpha_ == pytest.approx(expected)


@pytest.mark.parametrize("level", [1e-3, 1e3])
def test_a_stream_forgets_the_level_of_its_first_part(level):
    atoms, X = planted(2000)
    fit = learning().partial_fit(level * np.random.default_rng(1).normal(size=(200, 16)))
    with pytest.warns(UserWarning, match="level has changed") as said:  # noqa: PT031
        for part in np.split(X, 10) * 4:
            fit.partial_fit(part)
    assert len(said) == 1
    assert fit.alpha_ == pytest.approx(0.15 * np.median(np.linalg.norm(X, axis=1)), rel=0.2)
    assert abs(atoms @ fit.components_.T).max(1).min() > 0.97


def test_pauses_and_one_burst_leave_a_streams_threshold_alone():
    X, fit = planted(100)[1], learning()
    first = fit.partial_fit(X).alpha_
    for level in [1, 1e-3, 0, 1e-3] * 4 + [1e3, 1]:
        assert fit.partial_fit(level * X).alpha_ == first


def test_the_mean_of_a_stream_of_single_rows_does_not_set_its_threshold(recwarn):
    X, fit = planted(40)[1], learning()
    for row in X + 10:
        fit.partial_fit(row[None])
    assert fit.alpha_ < 0.4 * np.median(np.linalg.norm(X, axis=1))


def test_a_given_or_assigned_threshold_does_not_follow_the_stream():
    X = planted(100)[1]
    given, assigned = learning(alpha=0.3).partial_fit(X), learning().partial_fit(X)
    assigned.alpha_ = 0.3
    assert [fit.partial_fit(100 * X).alpha_ for fit in (given, assigned)] == [0.3, 0.3]


@pytest.mark.parametrize("in_place", [False, True])
def test_assigned_atoms_and_thresholds_are_used(in_place):
    atoms, X = planted(100)
    fit = pickle.loads(pickle.dumps(learning(8, max_iter=1).fit(X)))
    wanted = atoms * np.arange(8)[:, None]
    if in_place:
        fit.components_[:] = wanted
    else:
        fit.components_ = torch.tensor(wanted)
    fit.alpha_ = 0.1
    expected = sparse_encode(X, wanted, algorithm="lasso_cd", alpha=0.1)
    np.testing.assert_allclose(fit.transform(X), expected, atol=2e-3)
    np.testing.assert_allclose(fit.inverse_transform(expected), expected @ wanted, atol=1e-12)
    assert (fit.partial_fit(X).components_ * atoms).sum(1)[1:].min() > 0.9


def test_one_layers_filters_can_be_replaced():
    X = np.random.default_rng(0).laplace(size=(2, 1, 32))
    fit = learning([3, 2], kernel_size=[(4,), (3,)], max_iter=1).fit(X)
    fit.components_[0] = np.eye(4)[:3, None]
    np.testing.assert_array_equal(
        fit.network_.dictionaries[0].atoms().detach()[:, 0], np.eye(4)[:3]
    )
    with pytest.raises(ValueError, match="each of the 2 layers"):
        fit.alpha_ = 0.1


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("components_", np.ones((3, 16)), "must keep its shape"),
        ("components_", np.full((12, 16), np.nan), "finite"),
        ("components_", -np.ones((12, 16)), "positive_dict"),
        ("alpha_", -1, "alpha_ must be"),
    ],
)
def test_a_bad_assignment_changes_nothing(name, value, cause):
    X = planted(20)[1]
    fit = learning(max_iter=1, positive_dict=True).fit(X)
    before = fit.transform(X)
    with pytest.raises(ValueError, match=cause):
        setattr(fit, name, value)
    np.testing.assert_array_equal(fit.transform(X), before)
    with pytest.raises(NotFittedError, match="only after fit"):
        setattr(learning(), name, value)


@pytest.mark.parametrize(("shape", "kernel"), [((32, 4), None), ((1, 1, 16), (2,))])
def test_one_round_on_very_many_atoms_learns(shape, kernel):
    X = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    assert learning(4096, kernel_size=kernel, max_iter=1).fit(X).n_iter_ == 1


def test_the_error_says_when_the_threshold_was_automatic():
    with pytest.raises(ValueError, match=r"taken from the data.* cannot explain negative"):
        learning(2, positive_code=True, positive_dict=True).fit(-np.eye(4))


@pytest.mark.parametrize("rows", [5000, 10**6])
def test_a_batchs_codes_do_not_grow_with_the_square_of_the_atoms(rows):
    plan = Plan(plan_layers(24_576, None, None, 1), False, False)
    batches = BatchSampler(Chunks([np.broadcast_to(np.float32(1), (rows, 2))]), plan)
    random = np.random.default_rng(0)
    assert not batches.fits_one_batch
    assert len(batches.draw(random)) * 24_576 * 4 <= 2**26
    assert len(batches.draw_first(random)) >= min(rows, 24_576)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_no_matrix_of_atoms_by_atoms_is_made():
    """One such matrix would take 256 MiB."""
    code = """
import numpy as np
from deepadmm.estimators import DictionaryLearning
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024
X, before = np.random.default_rng(0).normal(size=(8, 4)).astype("f4"), peak()
DictionaryLearning(8192, random_state=0, max_iter=7, tol=0).fit(X)
print(peak() - before)
"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 150
