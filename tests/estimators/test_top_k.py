import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.utils.estimator_checks import parametrize_with_checks
from torch.utils.data import DataLoader

import deepadmm as da
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary.top_k import settings
from deepadmm.estimators.dictionary.top_k.atoms import ActiveAtoms


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def planted(rows=4096, atoms=40, features=32, signed=False, seed=0):
    """Rows with an offset and three features each."""
    random = np.random.default_rng(seed)
    truth, offset = unit(random.normal(size=(atoms, features))), 5 * random.normal(size=features)
    codes = np.zeros((rows, atoms))
    values = random.uniform(1, 2, (rows, 3)) * (random.choice([-1, 1], (rows, 3)) if signed else 1)
    np.put_along_axis(codes, random.random((rows, atoms)).argsort(1)[:, :3], values, 1)
    noise = 0.01 * random.normal(size=(rows, features))
    return np.float32(offset + codes @ truth + noise), truth, offset


def matched(atoms, truth):
    cosines = np.abs(unit(atoms) @ truth.T)
    return cosines[linear_sum_assignment(-cosines)]


def learner(atoms=40, **options):
    usual = {"n_nonzero_coefs": 3, "positive_code": True, "centre": True, "max_iter": 40, "tol": 0}
    return DictionaryLearning(atoms, **usual | {"random_state": 0} | options)


@pytest.mark.slow
@parametrize_with_checks(
    [
        DictionaryLearning(4, n_nonzero_coefs=2, max_iter=3, tol=0),
        DictionaryLearning(4, mean_nonzero_coefs=0.8, max_iter=3, tol=0),
    ]
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("signed", [False, True])
def test_planted_atoms_and_their_offset_are_found(signed):
    X, truth, offset = planted(signed=signed)
    fit = learner(positive_code=not signed).fit(X)
    assert matched(fit.components_, truth).min() > 0.98
    assert np.linalg.norm(fit.mean_ - offset) < (0.02 if signed else 0.6)
    codes = fit.transform(X)
    assert codes.dtype == np.float32
    assert np.count_nonzero(codes, 1).max() == 3
    assert signed or codes.min() == 0
    np.testing.assert_allclose(fit.inverse_transform(codes), X, atol=0.9)
    network = fit.network_.requires_grad_(False)
    np.testing.assert_allclose(network(torch.tensor(X)), fit.inverse_transform(codes), atol=1e-4)


@pytest.mark.slow
def test_the_defaults_converge():
    X, truth, _ = planted()
    fit = DictionaryLearning(40, n_nonzero_coefs=3, positive_code=True, centre=True, random_state=0)
    assert fit.fit(X).converged_
    assert matched(fit.components_, truth).min() > 0.99


def test_digits_get_their_mean_count_and_beat_as_many_principal_components():
    X = np.float32(load_digits().data)
    train, test = X[::2], X[1::2]
    fit = learner(96, n_nonzero_coefs=None, mean_nonzero_coefs=5, max_iter=60).fit(train)
    counts = np.count_nonzero(fit.transform(train), 1)
    assert counts.mean() == pytest.approx(5, rel=0.03)
    assert (counts.min() < 4, fit.network_.nonzeros) == (True, 10)
    pca, codes = PCA(8).fit(train), fit.transform(test)
    assert np.count_nonzero(codes, 1).mean() < 7
    errors = [
        np.linalg.norm(test - each.inverse_transform(each.transform(test))) for each in (fit, pca)
    ]
    assert errors[0] < 0.9 * errors[1]


def test_a_few_huge_rows_do_not_capture_the_atoms():
    X, truth, offset = planted()
    X[::64] += 3000 * np.random.default_rng(1).normal(size=(64, 32))
    fit = learner().fit(X)
    assert matched(fit.components_, truth).min() > 0.97
    assert np.linalg.norm(fit.mean_ - offset) < 1


def test_dead_and_duplicate_atoms_restart():
    X, truth, _ = planted()
    padded, start = np.pad(X, ((0, 0), (0, 4))), np.pad(truth, ((0, 0), (0, 4)))
    start[:4], start[4] = np.eye(36)[32:], start[5]
    fit = learner(dict_init=start, max_iter=60).fit(padded)
    assert matched(fit.components_[:, :32], truth).min() > 0.97


def test_an_update_lowers_the_loss_and_leaves_the_other_atoms_alone():
    torch.manual_seed(0)
    atoms = ActiveAtoms(torch.randn(30, 8).double(), positive=False)
    before = atoms.values.clone()
    # These ten atoms are always active together, where a step on each alone would overshoot.
    codes = da.SparseCodes(1 + 0.1 * torch.rand(64, 10).double(), torch.arange(10).repeat(64, 1))
    dense = codes.to_dense(30)
    rows = dense @ before + 0.1 * torch.randn(8)
    atoms.update(codes, rows - dense @ before)
    assert torch.equal(atoms.values[10:], before[10:])
    assert (rows - dense @ atoms.values).norm() < 0.5 * (rows - dense @ before).norm()


def families():
    """Six parents. Each is active alone, or with one of its three children."""
    random = np.random.default_rng(0)
    truth, codes = np.linalg.qr(random.normal(size=(40, 40)))[0][:24], np.zeros((4096, 24))
    for parent in range(6):
        sizes = (random.random(4096) < 0.3) * random.uniform(1, 2, 4096)
        child = random.integers(4, size=4096)
        codes[:, parent] = sizes
        codes[:, 6 + 3 * parent :][:, :3] = sizes[:, None] * (child[:, None] == np.arange(3))
    return np.float32(codes @ truth + 0.05 * random.normal(size=(4096, 40))), truth


@pytest.mark.slow
@pytest.mark.parametrize("option", [{"max_coherence": 0.1}, {"nested": True}], ids=str)
def test_children_can_be_kept_apart_from_their_parents(option, monkeypatch):
    monkeypatch.setattr(settings, "_SMALLEST_GROUP", 6)
    X, truth = families()
    usual = {"n_nonzero_coefs": 12, "alpha": 0.5, "centre": False}
    free, apart = (learner(24, **usual | each).fit(X) for each in ({}, option))
    before, after = (matched(each.components_, truth).mean() for each in (free, apart))
    assert after > before + 0.1


def test_nested_groups_have_rising_thresholds_and_keep_the_mean_count():
    X, *_ = planted(2000)
    fit = learner(70, n_nonzero_coefs=6, mean_nonzero_coefs=2.5, nested=True, max_iter=8).fit(X)
    expected = fit.alpha_ * (np.repeat([17, 35, 70], [17, 18, 35]) / 70) ** 0.1
    np.testing.assert_allclose(fit.network_.schedule()["threshold"][0], expected, rtol=1e-5)
    assert np.count_nonzero(fit.transform(X), 1).mean() == pytest.approx(2.5, rel=0.03)


@pytest.mark.parametrize("scale", [2.0**-80, 2.0**80])
def test_the_units_do_not_matter(scale):
    X, *_ = planted(600)
    one, other = (learner(mean_nonzero_coefs=2, max_iter=5).fit(X * each) for each in (1, scale))
    np.testing.assert_allclose(other.components_, one.components_, atol=1e-5)
    np.testing.assert_allclose(other.transform(X * scale) / scale, one.transform(X), atol=1e-4)


def test_shards_tensors_and_tables_give_the_same_atoms():
    X = planted(700)[0].astype(np.float16)
    expected = learner(max_iter=3).fit(X).components_
    for same in [X[:100], X[100:]], torch.tensor(X), X.reshape(7, 100, 32), pd.DataFrame(X):
        np.testing.assert_array_equal(learner(max_iter=3).fit(same).components_, expected)


@pytest.mark.slow
def test_an_iterator_and_parts_are_learned_from():
    X, truth, _ = planted(8192)
    streamed = learner(max_iter=999).fit(iter(np.split(np.tile(X, (16, 1)), 64)))
    assert streamed.n_iter_ < 30
    in_parts = learner()
    for part in np.split(X, 4) * 16:
        in_parts = pickle.loads(pickle.dumps(in_parts.partial_fit(part)))
    for fit in streamed, in_parts:
        assert matched(fit.components_, truth).mean() > 0.98


@pytest.mark.parametrize("options", [{}, {"n_nonzero_coefs": None, "centre": False, "alpha": 0.1}])
def test_learning_starts_from_given_atoms_and_can_give_sparse_codes(options):
    X, truth, offset = planted(500)
    X = X if not options else np.float32(X - offset)
    fit = learner(dict_init=3 * truth, max_iter=1, **options).fit(X)
    assert (fit.components_ * truth).sum(1).min() > 0.97
    again = learner(dict_init=fit.network_, max_iter=1, sparse_output=True, **options).fit(X)
    assert (again.components_ * truth).sum(1).min() > 0.97
    codes = again.transform(X)
    assert codes.format == "csr"
    dense = again.set_params(sparse_output=False).transform(X)
    np.testing.assert_array_equal(codes.toarray(), dense)
    np.testing.assert_allclose(*map(again.inverse_transform, (codes, dense)), atol=1e-5)


def test_the_fitted_attributes_can_be_changed():
    X, truth, offset = planted(300)
    fit = learner(mean_nonzero_coefs=2, max_iter=2).fit(X)
    fit.components_, fit.alpha_ = 2 * truth, 0.5
    fit.mean_[:] = offset
    np.testing.assert_allclose(fit.inverse_transform(fit.transform(X)), X, atol=0.06)
    assert fit.partial_fit(X).alpha_ == pytest.approx(0.5)
    assert matched(fit.components_, truth).min() > 0.999


def test_atoms_can_be_non_negative():
    fit = learner(20, positive_dict=True, centre=False, max_iter=10).fit(load_digits().data)
    assert fit.components_.min() == 0
    np.testing.assert_allclose(np.linalg.norm(fit.components_, axis=1), 1)
    assert not hasattr(fit, "mean_")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_nonzero_coefs": None, "mean_nonzero_coefs": 41}, "below the limit of 40"),
        ({"n_nonzero_coefs": 2.5}, "n_nonzero_coefs must be a positive integer"),
        ({"mean_nonzero_coefs": 3}, "below the limit of 3"),
        ({"mean_nonzero_coefs": 2, "alpha": 1}, "give only one"),
        ({"kernel_size": (3,)}, "one dense layer"),
        ({"n_nonzero_coefs": None}, "centre needs n_nonzero_coefs"),
        ({"nested": True}, "need a mean number of nonzeros, or a threshold"),
        ({"nested": True, "alpha": 1, "atoms": 31}, "at least 32 atoms"),
        ({"max_coherence": 1}, "must be below 1"),
        ({"dict_init": np.ones((32, 40))}, "Transpose it"),
        ({"dict_init": np.full((40, 32), np.nan)}, "finite"),
        ({"dict_init": "atoms.npy"}, "an array of atoms or a network"),
        ({"alpha": 1e3}, "every code is zero"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        learner(**{"max_iter": 1} | options).fit(planted(50)[0])


def test_bad_data_is_named():
    X = planted(50)[0]
    with pytest.raises(ValueError, match="all equal"):
        learner().fit(np.ones((9, 4)))
    with pytest.raises(ValueError, match="mask does not apply"):
        learner().fit(X, mask=X > 0)
    with pytest.raises(ValueError, match="read only once"):
        learner().fit_transform(iter([X]))
    with pytest.raises(ValueError, match="has 31 features"):
        learner(max_iter=1).fit(X).transform(X[:, 1:])


def mean_count(fit, X):
    return np.count_nonzero(fit.transform(X), 1).mean()


def unexplained(fit, X):
    return np.square(fit.inverse_transform(fit.transform(X)) - X).mean() / X.var(0).mean()


@pytest.mark.parametrize("rows", [1200, 2050])
def test_the_mean_count_is_kept_wherever_an_iterable_ends(rows):
    X = planted(rows)[0]
    for batches in iter([X[:700], X[700:]]), DataLoader(X, batch_size=700):
        fit = learner(n_nonzero_coefs=5, mean_nonzero_coefs=2.5, max_iter=2).fit(batches)
        assert mean_count(fit, X) == pytest.approx(2.5, rel=0.05)


def test_a_small_part_hardly_moves_the_threshold():
    X = planted(2000)[0]
    fit = learner(n_nonzero_coefs=5, mean_nonzero_coefs=2.5, max_iter=10).fit(X)
    before = fit.alpha_
    for part in X[:1], np.tile(fit.mean_, (8, 1)):
        assert fit.partial_fit(part).alpha_ == pytest.approx(before, rel=0.1)


def test_a_stream_that_starts_with_unusual_rows_is_followed():
    X = planted(2000)[0]
    fit = learner().partial_fit(0.05 * X[:50] + 3)
    with pytest.warns(UserWarning, match="as far from the mean"):
        fit.partial_fit(X)
    for _ in range(25):
        fit.partial_fit(X)
    assert unexplained(fit, X) < 0.1


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_padding_may_be_most_of_the_rows(noise):
    X, _, offset = planted(2000, signed=True)
    X = np.float32(X - offset)
    padded = np.concatenate([X, noise * X, noise * X])
    fit = learner(alpha=0.3, positive_code=False, max_iter=25).fit(padded)
    assert unexplained(fit, X) < 0.1


def test_an_initial_mean_that_cannot_be_used_gives_a_warning():
    X, truth, _ = planted(1000)
    network = learner(dict_init=truth, max_iter=5).fit(X + 50).network_.freeze()
    with pytest.warns(UserWarning, match="far from these rows"):
        assert unexplained(learner(dict_init=network, max_iter=20).fit(X), X) < 0.1
    with pytest.warns(UserWarning, match="mean is dropped"):
        learner(dict_init=network, centre=False, max_iter=1).fit(X)


def test_a_mean_count_that_cannot_be_reached_gives_a_warning():
    options = {"n_nonzero_coefs": None, "positive_dict": True, "max_iter": 3}
    with pytest.warns(UserWarning, match="no threshold gives them 20"):
        learner(mean_nonzero_coefs=20, **options).fit(planted(200)[0])
