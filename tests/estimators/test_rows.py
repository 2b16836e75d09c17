"""Shuffled and ordered rows, from every kind of input. Column 0 of a row holds its number."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from safetensors.torch import save_file
from torch.utils.data import DataLoader, TensorDataset

import deepadmm as da
from deepadmm.data.stream import SignalFiles
from deepadmm.estimators import DictionaryLearning
from deepadmm.estimators.dictionary import shuffling
from deepadmm.estimators.dictionary.row_sources import row_source
from deepadmm.estimators.dictionary.rows import RowStream, rows_in_order
from deepadmm.estimators.dictionary.signals import Chunks

# bfloat16 holds each of these values exactly.
ROWS = torch.stack([torch.arange(240.0), torch.arange(240.0) % 7 - 3, torch.full([240], 0.5)], 1)


@pytest.fixture(autouse=True)
def small_buffer(monkeypatch):
    """64 rows, in 16 blocks of 4."""
    monkeypatch.setattr(shuffling, "_MAX_BUFFER_ROWS", 64)
    monkeypatch.setattr(shuffling, "_BLOCKS_PER_BUFFER", 16)


def files(path, key=None):
    return Chunks(SignalFiles(path, key=key, rows=True))


def shards(folder, rows=ROWS, count=12):
    for number, part in enumerate(rows.tensor_split(count)):
        np.save(folder / f"shard{number}.npy", part.numpy())
    return files(folder)


def mixed_shards(folder):
    parts = ROWS.split([1, 59, 30, 50, 40, 60])
    bits = [part.bfloat16().view(torch.int16).numpy() for part in parts]
    np.save(folder / "1.npy", parts[0].half().numpy())
    np.save(folder / "2.npy", bits[1].view("V2"))
    np.save(folder / "9.bf16.npy", bits[2].view(np.uint16))
    save_file({"x": parts[3].bfloat16().reshape(5, 10, 3)}, folder / "10.safetensors")
    np.save(folder / "11.npy", np.asfortranarray(parts[4].reshape(8, 5, 3).numpy(), ">f4"))
    np.savez(folder / "100.npz", parts[5].numpy())
    da.save(da.ADMMNet([da.DenseDictionary(3, 4)]), folder / "model.safetensors")
    (folder / "model.png").touch()
    return files(folder)


def sliced_map(folder):
    padded = np.pad(ROWS.reshape(24, 10, 3).half().numpy(), [(0, 0), (1, 0), (0, 0)])
    np.save(folder / "a.npy", padded)
    return np.load(folder / "a.npy", mmap_mode="r")[:, 1:]


STORED = {
    "array": lambda _: ROWS.numpy(),
    "integers": lambda _: pd.DataFrame(ROWS.numpy()).astype({0: "int16"}),
    "bfloat16": lambda _: ROWS.bfloat16().requires_grad_(),
    "sequences": lambda _: ROWS.reshape(24, 10, 3),
    "list": lambda _: list(ROWS.split(100)),
    "shards": shards,
    "mixed shards": mixed_shards,
    "sliced map": sliced_map,
}
ITERABLES = {
    "loader": lambda: DataLoader(TensorDataset(ROWS, ROWS[:, 0]), batch_size=7),
    "uneven": lambda: dict(enumerate(ROWS.half().split([1, 0, 200, 39]))).values(),
}


def numbers(rows):
    return rows[:, 0].long().tolist()


@pytest.mark.parametrize("kind", STORED)
def test_every_kind_of_storage_gives_the_same_rows(kind, tmp_path):
    X = STORED[kind](tmp_path)
    stream, reference = RowStream(X, 3), RowStream(ROWS, 3)
    assert (stream.count, stream.features, stream.dtype) == (240, 3, torch.float32)
    drawn = torch.cat([stream.draw(32) for _ in range(15)])
    assert torch.equal(drawn, torch.cat([reference.draw(240), reference.draw(999)]))
    assert torch.equal(drawn, ROWS[numbers(drawn)])
    first, second = map(numbers, drawn.split(240))
    assert sorted(first) == sorted(second) == list(range(240))
    assert first != second
    assert stream.passes == 2
    batches = list(rows_in_order(X, 100))
    assert [len(batch) for batch in batches] == [100, 100, 40]
    assert torch.equal(torch.cat(batches), ROWS)


@pytest.mark.parametrize("count", [1, 2, 63, 64, 65, 129, 1000])
def test_a_pass_has_every_row_that_is_not_held_out(count):
    held_out = np.unique([0, count // 2, count // 2 + 1])
    total = count + len(held_out)
    held_out[-1] = total - 1
    source = row_source(list(torch.arange(float(total))[:, None].tensor_split(2)))
    shuffle = shuffling.BlockShuffle(source, [0], held_out)
    for number in (2, 0):
        drawn = numbers(shuffle.rows_at(number * count, count))
        assert sorted([*drawn, *held_out]) == list(range(total))


def test_batches_mix_the_topics_of_sorted_shards_as_a_full_shuffle_does(tmp_path):
    topics = torch.arange(8.0).repeat_interleave(500)[:, None]
    stream = RowStream(shards(tmp_path, topics, 8), 0)
    counts = np.array([np.bincount(numbers(stream.draw(32)), minlength=8) for _ in range(125)])
    # Independent draws have the variance 32 · 1/8 · 7/8.
    assert counts.var() < 3.5


def test_resuming_is_exact_and_a_sample_changes_nothing(tmp_path):
    stream = RowStream(shards(tmp_path), 1)
    sample = stream.sample(50)
    assert len(set(numbers(sample))) == 50
    for _ in range(9):
        stream.draw(37)
    resumed = RowStream(files(tmp_path), 2)
    resumed.restore(json.loads(json.dumps(stream.state())))
    assert torch.equal(resumed.sample(50), sample)
    assert all(torch.equal(resumed.draw(37), stream.draw(37)) for _ in range(9))
    with pytest.raises(ValueError, match=r"read 240 rows of 3 features, but .* 100 rows"):
        RowStream(ROWS[:100], 1).restore(stream.state())


@pytest.mark.parametrize("kind", ITERABLES)
def test_an_iterable_goes_round_and_an_iterator_ends(kind):
    stream = RowStream(ITERABLES[kind](), 0)
    assert (stream.count, stream.features, len(stream.sample(999))) == (None, 3, 64)
    drawn = torch.cat([stream.draw(96) for _ in range(5)])
    assert torch.equal(drawn, ROWS[numbers(drawn)])
    assert all(sorted(numbers(each)) == list(range(240)) for each in drawn.split(240))
    assert numbers(drawn[:60]) != sorted(numbers(drawn[:60]))
    assert stream.passes == 2

    stream = RowStream(iter(ITERABLES[kind]()), 0)
    stream.sample(10)
    drawn = list(iter(lambda: stream.draw(100), None))
    assert [len(batch) for batch in drawn] == [100, 100, 40]
    assert sorted(numbers(torch.cat(drawn))) == list(range(240))
    assert stream.draw(1) is None
    assert torch.equal(torch.cat(list(rows_in_order(iter(ITERABLES[kind]()), 50))), ROWS)


def test_a_generator_may_reuse_its_tensor():
    def batches(reused):
        yield from (reused.copy_(part) for part in ROWS.split(40))

    drawn = RowStream(batches(torch.empty(40, 3)), 0).draw(240)
    assert sorted(numbers(drawn)) == list(range(240))


def test_only_wide_types_give_float64():
    for X in (ROWS.double(), ROWS.tolist(), iter([ROWS.double().numpy()])):
        assert RowStream(X, 0).draw(2).dtype == torch.float64


def test_values_that_are_not_finite_are_located(tmp_path):
    rows = ROWS.half()
    rows[47, 2] = np.inf
    for read in (lambda X: RowStream(X, 0).draw(240), lambda X: list(rows_in_order(X, 9))):
        with pytest.raises(ValueError, match=r"shard2.npy contains infinity in row 7. float16"):
            read(shards(tmp_path, rows))
        with pytest.raises(ValueError, match="batch 1 contains NaN in sequence 1, position 2"):
            read(iter((rows * 0).reshape(6, 8, 5, 3)))
    assert RowStream(torch.full((4, 3), 3e38), 0).draw(4).isfinite().all()


@pytest.mark.parametrize(
    ("X", "cause"),
    [
        (np.ones(4), r"shape \(4,\)"),
        (np.ones((0, 4)), "no rows"),
        (np.ones((2, 2), complex), "Complex"),
        (scipy.sparse.eye_array(3), "dense data is required"),
        ([ROWS, ROWS[:, :2]], r"X\[1\] has 2 features"),
        (iter([ROWS, ROWS[:, :2]]), "batch 1 has 2 features"),
        (iter([]), "no batches"),
        (iter([ROWS[:0]]), "no rows"),
        (iter([{"rows": ROWS}]), "is a dictionary"),
        ("rows.npy", "is a path"),
    ],
)
def test_bad_input(X, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        RowStream(X, 0).draw(240)


def test_the_bits_of_bfloat16_are_not_guessed():
    values = torch.randn(20, 16, generator=torch.Generator().manual_seed(0))
    bits = values.bfloat16().view(torch.int16).numpy()
    with pytest.warns(UserWarning, match="look like the bits of bfloat16"):
        (rows,) = rows_in_order(bits, 20)
    np.testing.assert_array_equal(rows, bits)
    assert torch.equal(next(rows_in_order(bits.view("V2"), 20)), values.bfloat16().float())


def test_a_shard_that_changes_is_named(tmp_path):
    stream = RowStream(shards(tmp_path), 0)
    np.save(tmp_path / "shard3.npy", np.ones((2, 3)))
    with pytest.raises(ValueError, match=r"shard3\.npy changed"):
        stream.draw(240)


@pytest.mark.slow
def test_the_l1_learner_reads_bfloat16_as_its_float32_values(tmp_path):
    rows = torch.randn(60, 8).bfloat16()
    save_file({"x": rows}, tmp_path / "a.safetensors")
    np.save(tmp_path / "b.npy", rows.view(torch.int16).numpy().view("V2"))
    opened = SignalFiles(tmp_path / "a.safetensors", key=None)
    found = [
        DictionaryLearning(4, alpha=0.5, max_iter=2, tol=0, random_state=0).fit(X).components_
        for X in (rows.float().numpy(), Chunks(opened), np.load(tmp_path / "b.npy", mmap_mode="r"))
    ]
    np.testing.assert_array_equal(found[1:], [found[0]] * 2)


def test_a_cache_of_arrow_files_is_explained(tmp_path):
    (tmp_path / "data-00000-of-00001.arrow").touch()
    with pytest.raises(ValueError, match="Arrow dataset"):
        files(tmp_path)


@pytest.mark.skipif(not Path("/proc/self/smaps").exists(), reason="needs Linux")
def test_no_file_stays_open_and_no_page_stays_resident(tmp_path):
    before = len(os.listdir("/proc/self/fd"))
    stream = RowStream(shards(tmp_path, count=120), 0)
    stream.draw(240)
    assert len(os.listdir("/proc/self/fd")) <= before

    mapped = sliced_map(tmp_path)
    RowStream(mapped, 0).draw(240)
    entry = Path("/proc/self/smaps").read_text().partition(str(tmp_path / "a.npy"))[2]
    assert entry.partition("Rss:")[2].split()[0] == "0"
