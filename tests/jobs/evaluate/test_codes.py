"""The scores of ``evaluate_codes``, against NumPy on whole dense matrices."""

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from sklearn.metrics import r2_score

import deepadmm as da


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr("deepadmm.jobs.evaluate.codes._MOST_ROWS_PER_BATCH", 64)


def top_k(**options):
    return da.TopKNet([da.DenseDictionary(8, 20)], **{"nonzeros": 3} | options).double()


def rows(count=300):
    return torch.randn(count, 8, dtype=torch.double)


def fvu(data, fits):
    return 1 - r2_score(data, fits, multioutput="variance_weighted")


NETWORKS = {
    "top-k": top_k,
    "signed, with a threshold": lambda: top_k(nonnegative=False, threshold=1.8, centre=False),
    "lasso": lambda: da.ADMMNet([da.DenseDictionary(8, 20)], threshold=1.0),
    "smooth": lambda: da.ADMMNet([da.DenseDictionary(8, 20)], threshold=0.5, smooth=1.0),
    "two layers": lambda: da.ADMMNet([da.DenseDictionary(8, 20), da.DenseDictionary(20, 9)]),
    "LISTA": lambda: da.baselines.LISTA([da.DenseDictionary(8, 20)], threshold=0.5),
}


@pytest.mark.parametrize("kind", NETWORKS)
def test_the_scores_match_those_of_the_dense_codes(kind):
    network, data = NETWORKS[kind]().double(), rows() + 0.5
    scores = da.evaluate_codes(network, data, top=12)
    with torch.no_grad():
        codes, fits = network.encode(data)[0].numpy(), network(data).numpy()
    assert scores.rows == 300
    assert scores.fvu == pytest.approx(fvu(data, fits))
    assert scores.l0 == pytest.approx(np.count_nonzero(codes, axis=1).mean())
    np.testing.assert_allclose(scores.firing_rates, (codes != 0).mean(0))
    order = np.argsort(-np.abs(codes), axis=0, kind="stable")[:12]
    largest = np.take_along_axis(codes, order, 0).T
    np.testing.assert_allclose(scores.top_codes, largest)
    np.testing.assert_array_equal(scores.top_rows, np.where(largest == 0, -1, order.T))
    assert scores.outliers is None
    assert network.training
    assert any(each.requires_grad for each in network.parameters())


def test_planted_rates_give_the_histogram_and_the_dead_atoms():
    data = torch.zeros(1000, 6)
    for atom, count in enumerate([1000, 101, 100, 10, 1]):
        data[:count, atom] = 1
    network = da.TopKNet([da.DenseDictionary.from_tensor(torch.eye(6))], nonzeros=6, threshold=0.1)
    scores = da.evaluate_codes(network.freeze(), data, top=2)
    edges, counts = scores.histogram()
    np.testing.assert_allclose(edges, np.logspace(-3.5, 0, 8))
    assert counts.tolist() == [1, 0, 1, 0, 1, 1, 1]
    assert (scores.dead_atoms, scores.l0) == (1, 1.212)
    assert scores.top_rows[4:].tolist() == [[0, -1], [-1, -1]]
    assert [bar.get_height() for bar in scores.plot().axes[0].patches] == counts.tolist()


def test_the_earlier_of_equal_rows_comes_first():
    network = da.TopKNet([da.DenseDictionary.from_tensor(torch.eye(2))], nonzeros=1)
    scores = da.evaluate_codes(network, torch.eye(2).repeat(128, 1), top=3)
    assert scores.top_rows.tolist() == [[0, 2, 4], [1, 3, 5]]


def test_the_variance_is_about_the_rows_own_mean_however_large_that_is():
    network, data = top_k(), rows() + 3
    near = da.evaluate_codes(network, data)
    network.mean.data += 1e9
    assert da.evaluate_codes(network, data + 1e9).fvu == pytest.approx(near.fvu, rel=1e-5)


@pytest.mark.parametrize("count", [1, 200])
def test_rows_that_do_not_vary_have_no_fvu(count, tmp_path):
    scores = da.evaluate_codes(top_k(), rows(1).expand(count, 8))
    assert np.isnan(scores.fvu)
    assert "FVU: undefined" in str(scores)
    scores.save_page(tmp_path / "page.html")


@pytest.mark.parametrize("huge", [slice(0, 20), slice(7, None, 50)])
def test_a_few_huge_rows_are_noticed(huge):
    network, data = top_k(), rows(1000)
    data[huge] += 300 * network.dictionaries[0].atoms()[0].detach()
    scores, fits = da.evaluate_codes(network, data), network(data).detach()
    others = np.delete(np.arange(1000), huge)
    assert scores.fvu == pytest.approx(fvu(data, fits))
    assert scores.outliers.rows == 20
    assert scores.outliers.fvu_without == pytest.approx(fvu(data[others], fits[others]))
    for share, parts in [("variance_share", data - data.mean(0)), ("error_share", data - fits)]:
        expected = parts[huge].square().sum() / parts.square().sum()
        assert getattr(scores.outliers, share) == pytest.approx(expected.item())
    assert data[others].norm(dim=1).max() < scores.outliers.norm <= data[huge].norm(dim=1).min()
    assert "huge norms dominate the FVU: 20 of 1,000" in str(scores)
    assert "outliers_fvu_without" in scores.table()["measure"].tolist()


@pytest.mark.parametrize(("count", "factor"), [(300, 100), (1, 8)])
def test_many_huge_rows_and_harmless_ones_are_not_reported(count, factor):
    data = torch.nn.functional.normalize(rows(1000))
    data[:count] *= factor
    assert da.evaluate_codes(top_k(), data).outliers is None


def test_every_form_of_the_rows_gives_the_same_result(tmp_path):
    network, data = top_k(), rows(240).bfloat16()
    labels = [f"row {number}" for number in range(240)]
    for number, shard in enumerate(data.split(20)):
        save_file({"x": shard, "other": shard + 1}, tmp_path / f"{number}.safetensors")
    np.save(tmp_path / "labels.npy", labels)
    expected = da.evaluate_codes(network, data.double().numpy(), labels=labels)
    for scores in (
        da.evaluate_codes(network, tmp_path, key="x", labels=tmp_path / "labels.npy"),
        da.evaluate_codes(network, data.view(10, 24, 8), labels=np.reshape(labels, (10, 24))),
        da.evaluate_codes(network, iter(data.split(70)), labels=iter(labels)),
    ):
        assert scores.fvu == pytest.approx(expected.fvu)
        table = scores.atom_table()
        assert table["row_3"].equals(expected.atom_table()["row_3"])
        assert table["label_3"].tolist() == [f"row {number}" for number in table["row_3"]]


def test_a_complex_network_is_ranked_by_magnitude():
    network, data = da.ADMMNet([da.DenseDictionary(8, 20, complex=True)]).double(), rows()
    scores, codes = da.evaluate_codes(network, data), network.encode(data)[0].detach()
    np.testing.assert_allclose(scores.top_codes[:, 0], codes.abs().amax(0))
    error = (data - network(data)).abs().square().sum() / (data - data.mean(0)).square().sum()
    assert scores.fvu == pytest.approx(error.item())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"labels": ["a"] * 299}, "299 labels for 300 rows"),
        ({"labels": ["a"] * 3, "rows": iter([np.eye(8)])}, "3 labels for 8 rows"),
        ({"labels": {"a": 1}}, "labels must be a sequence"),
        ({"labels_key": "token"}, "no labels"),
        ({"rows": np.ones((5, 7))}, "7 features, and the model has 8"),
        ({"rows": np.full((5, 8), np.nan)}, "NaN in row 0"),
        ({"rows": iter([np.ones((0, 8))])}, "no rows"),
        ({"top": 0}, "top"),
        ({"network": "model.safetensors"}, "deepadmm.load"),
        ({"network": da.ADMMNet([da.ConvDictionary(1, 2, (3,))])}, "first dictionary is dense"),
    ],
)
def test_bad_input_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        da.evaluate_codes(**{"network": top_k(), "rows": rows()} | change)


def test_a_diverged_model_is_refused():
    network = top_k()
    network.mean.data[0] = torch.nan
    with pytest.raises(ValueError, match="NaN or infinity"):
        da.evaluate_codes(network, rows())
