"""Sources that adapt a torch ``Dataset``, with random access or as a stream."""

import contextlib
import hashlib
import itertools
import random as python_random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import Subset

from deepadmm.data.sources import base
from deepadmm.data.sources.base import Batch, Source
from deepadmm.data.sources.items import Layout, Request, read_item
from deepadmm.io.errors import listing, naming
from deepadmm.utils.checks import shareable

# This many items settle the crop. Further ones are checked for this long, and then when drawn.
_FIRST_ITEMS, _CHECK_SECONDS = 16, 5.0
# This many items of a stream are checked. A tenth of them is held out by default.
_STREAM_START = 1000

Named = tuple[str, Any]


def seed_globals(seed: int) -> None:
    python_random.seed(seed)
    np.random.seed(seed)
    torch.default_generator.manual_seed(seed)


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and PyTorch, and restore them afterwards."""
    states = python_random.getstate(), np.random.get_state(), torch.get_rng_state()
    seed_globals(seed)
    try:
        yield
    finally:
        python_random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


class Indexed(NamedTuple):
    """Some items of a dataset. ``name_of`` names the item at an index, for messages."""

    dataset: Any
    indices: Sequence[int]
    name_of: Callable[[int], str]

    def at(self, place: int) -> Named:
        index = int(self.indices[place])
        try:
            return self.name_of(index), self.dataset[index]
        except (OSError, LookupError) as error:
            cause = f"{type(error).__name__}: {error}"
            raise ValueError(f"{self.name_of(index)} cannot be read. {cause}") from error

    def split(self, validation: int | None, limit: int) -> tuple["Indexed", "Indexed"]:
        training, held_out = base.split(self.indices, validation, limit)
        return self._replace(indices=training), self._replace(indices=held_out)

    def items(self) -> Iterator[Named]:
        return map(self.at, range(len(self.indices)))


class Streamed(NamedTuple):
    """The items of an iterable. ``name_of`` names the item at a position, for messages."""

    dataset: Iterable[Any]
    name_of: Callable[[int], str]
    is_finite: bool

    def items(self) -> Iterator[Named]:
        return ((self.name_of(index), raw) for index, raw in enumerate(self.dataset))


class _ItemSource(Source):
    """What both kinds of dataset share: their checks, their labels and their validation."""

    def _settle(
        self, first: Iterable[Named], request: Request, dataset: Any, *, from_files: bool = False
    ) -> None:
        self.request, items, names = request, [], []
        for name, raw in first:
            with naming(name):
                items.append(read_item(raw, request))
            names.append(name)
        with naming(names[0]):
            self.layout = Layout(items, request, from_files=from_files)
        self.signal_shape, keys = self.layout.signal_shape, self.layout.keys
        self.provides = {*keys & {"labels", "codes"}, *["images"] * self.layout.images}
        self.provides |= {"pairs"} if "observed" in keys else set()
        while isinstance(dataset, Subset):
            dataset = dataset.dataset
        if isinstance(atoms := getattr(dataset, "dictionary", None), (torch.Tensor, np.ndarray)):
            self.provides |= {"dictionary"}
            atoms = torch.as_tensor(shareable(atoms)).detach()
            self.dictionary = atoms.to(torch.cfloat if atoms.is_complex() else torch.float32)
        self._names = list(map(str, getattr(dataset, "classes", None) or ()))
        self._numbers: dict[int, int] | None = None

    def _number_classes(self, items: Iterable[Named]) -> None:
        """Take the classes from the dataset's attribute ``classes``, or else from ``items``."""
        if "labels" not in self.provides:
            return
        known, names = self.request.classes, dict(enumerate(self._names))
        if not names and not all(name.lstrip("-").isdigit() for name in known):
            names = dict(enumerate(known))
        if not names:
            labels = map(int, known) if known else (int(self._read(i)["labels"]) for i in items)
            names = {label: str(label) for label in sorted(set(labels))}
        self.classes = list(known or names.values())
        names = {label: name for label, name in names.items() if name in self.classes}
        numbers = base.number_classes(list(names.values()), self.classes)
        self._numbers = dict(zip(names, numbers, strict=True))

    def _read(self, named: Named, random: np.random.Generator | None = None) -> Batch:
        """Return a checked item. With ``random``, it is cut to a training sample."""
        with naming(named[0]):
            item = read_item(named[1], self.request)
            self.layout.check(item)
            if self._numbers is not None:
                if (label := int(item["labels"])) not in self._numbers:
                    raise ValueError(f"its label {label} is not a class of {listing(self.classes)}")
                item["labels"] = torch.tensor(self._numbers[label])
            if random is None:
                self.layout.check_values(item)
            else:
                item = self.layout.training_sample(item, random)
        return {key: values.clone() for key, values in item.items()}  # a dataset may reuse memory

    def _hold_out(self, items: Iterable[Named], count: int) -> None:
        self._held_out = list(self.layout.held_out_batches(map(self._read, items), count))
        if not self._held_out:
            raise ValueError("data.source has no items to validate on")

    def validation_batches(self, random: np.random.Generator) -> list[Batch]:
        return self._held_out

    def draw(self, count: int, random: np.random.Generator) -> Batch:
        return self.draw_at(0, count, (0,), random)


class DatasetSource(_ItemSource):
    """A dataset with random access. Training runs in shuffled epochs.

    ``held_out`` is other data to validate on. ``validation`` limits its items, or says how many to
    take from ``training`` if there is none.
    """

    # The items hold their files' values divided by this.
    white = 1.0

    def __init__(
        self,
        training: Indexed,
        held_out: Sequence[Indexed | Streamed],
        validation: int | None,
        request: Request,
        *,
        from_files: bool = False,
    ) -> None:
        everything, size = training, len(training.indices)
        with seeded(0):
            first = map(training.at, range(0, size, -(-size // _FIRST_ITEMS)))
            self._settle(first, request, training.dataset, from_files=from_files)
            if request.is_test:
                held_out, validation = [training], None
            elif not held_out:
                is_large = self.layout.images and self.layout.size
                limit = base.VALIDATION_IMAGES if is_large else base.VALIDATION_BATCH
                training, own = training.split(validation, limit)
                held_out = [own]
            self.training, self.validation = training, held_out
            self._number_classes(everything.items())
            self._hold_out(*_limited(held_out, validation))
            deadline = time.monotonic() + (0 if request.is_test else _CHECK_SECONDS)
            for named in training.items():
                self._read(named)
                if time.monotonic() > deadline:
                    break

    def draw_at(
        self, start: int, count: int, shuffle_seed: tuple[int, ...], random: np.random.Generator
    ) -> Batch:
        places = base.in_epochs(len(self.training.indices), start, count, shuffle_seed)
        with seeded(int(random.integers(2**32))):
            return _stacked([self._read(self.training.at(place), random) for place in places])

    def count_whole_signals(self) -> int:
        return len(self.training.indices)

    def whole_signal(self, place: int) -> Batch:
        with seeded(place):  # A dataset that augments must give the same signal each time.
            return _stacked([self._read(self.training.at(place))])


class StreamSource(_ItemSource):
    """An iterable, which is read in its own order and starts again when it ends.

    A batch is found by reading the stream up to it, so a resumed run reads the stream again.
    """

    is_sequential = True

    def __init__(
        self,
        training: Streamed,
        held_out: Sequence[Indexed | Streamed],
        validation: int | None,
        request: Request,
    ) -> None:
        self.training, self._skipped, self._digests = training, 0, set[bytes]()
        self._reader: tuple[tuple[int, ...], int, Iterator[Named]] | None = None

        def start(count: int | None) -> Iterator[Named]:
            seed_globals(0)
            return itertools.islice(training.items(), count)

        with seeded(0):
            if next(start(1), None) is None or next(start(1), None) is None:
                raise ValueError(
                    f"{training.name_of(0)} does not exist: the stream is empty, or its __iter__ "
                    "does not start it again"
                )
            self._settle(start(_FIRST_ITEMS), request, training.dataset)
            self._number_classes(start(_STREAM_START))
            size = sum(1 for _ in map(self._read, start(max(_STREAM_START, (validation or 0) + 1))))
            if request.is_test or held_out:
                self._hold_out(*_limited(held_out or [training], validation))
                return
            self._skipped = len(base.split(range(size), validation)[1])
            self._hold_out(start(self._skipped), self._skipped)
            self._digests = set(map(self._digest, start(self._skipped)))

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_reader": None}

    def draw_at(
        self, start: int, count: int, shuffle_seed: tuple[int, ...], random: np.random.Generator
    ) -> Batch:
        seed, position, items = self._reader or ((), 0, iter(()))
        if seed != shuffle_seed or position > start:
            position, items = 0, self._endless(shuffle_seed)
        self._reader = None  # An error must not leave a reader at an unknown position.
        with seeded(0):
            wanted = itertools.islice(items, start - position, start - position + count)
            batch = _stacked([self._read(named, random) for named in wanted])
        self._reader = shuffle_seed, start + count, items
        return batch

    def _endless(self, seed: tuple[int, ...]) -> Iterator[Named]:
        """Yield the training items. Each has its own seed, however the batches divide them."""
        seeds = np.random.default_rng(seed)
        while True:
            seed_globals(int(seeds.integers(2**32)))
            is_empty = True
            for index, named in enumerate(self.training.items()):
                # A stream that shuffles itself can bring a held-out item to any position.
                if not self._skipped or (
                    index >= self._skipped and self._digest(named) not in self._digests
                ):
                    is_empty = False
                    yield named
                seed_globals(int(seeds.integers(2**32)))
            if is_empty:
                raise ValueError("data.source has no items beside those that are held out")

    def _digest(self, named: Named) -> bytes:
        with naming(named[0]):
            clean = read_item(named[1], self.request)["clean"]
        return hashlib.sha256(clean.resolve_conj().numpy().tobytes()).digest()


def _limited(parts: Sequence[Indexed | Streamed], most: int | None) -> tuple[Iterable[Named], int]:
    """Return up to ``most`` items and their rough count. A stream with no length may never end."""
    if most is not None and most < 1:
        raise ValueError(f"data.validation must be at least 1, got {most}")
    items, total = [], 0
    for part in parts:
        limit = None if isinstance(part, Indexed) or part.is_finite else base.VALIDATION_BATCH
        items.append(itertools.islice(part.items(), most or limit))
        total += len(part.indices) if isinstance(part, Indexed) else base.VALIDATION_BATCH
    return itertools.islice(itertools.chain(*items), most), min(total, most or total)


def _stacked(items: Sequence[Batch]) -> Batch:
    return {key: torch.stack([item[key] for item in items]) for key in items[0]}
