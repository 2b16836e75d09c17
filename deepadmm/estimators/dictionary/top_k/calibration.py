"""Finding the threshold that gives the codes a mean number of nonzeros."""

import math
from collections.abc import Callable

from torch import Tensor

from deepadmm.layers.sparse_codes import SparseCodes

# Within this relative error, one more step of the search is trusted without a trial.
_TOLERANCE, _MOST_TRIALS = 0.02, 12
# A count that is further off than this gives a warning.
_LARGEST_ERROR = 0.1
# In units of a typical row, a threshold below this is rounding error.
_SMALLEST = 1e-6
_LARGEST_RATIO = _LARGEST_GAIN = 4.0


def mean_count(codes: SparseCodes) -> float:
    return int(codes.values.count_nonzero()) / len(codes.values)


def first_threshold(values: Tensor, average: float) -> float:
    """Return the size that ``average`` of each row's unthresholded codes exceed, on average."""
    sizes = values.abs().flatten()
    if not (count := min(math.ceil(average * len(values)), int(sizes.count_nonzero()))):
        return 0.0
    return float(sizes.topk(count).values[-1])


def corrected(threshold: float, count: float, average: float, gain: float) -> float:
    """Return the next threshold, after this one gave ``count`` nonzeros for each row."""
    ratio = min(max(count / average, 1 / _LARGEST_RATIO), _LARGEST_RATIO)
    return max(float(threshold * ratio**gain), _SMALLEST)


def is_near(count: float, average: float) -> bool:
    return abs(count - average) <= _LARGEST_ERROR * average


def search(
    threshold: float, count_at: Callable[[float], float], average: float
) -> tuple[float, float]:
    """Return a threshold and about its count, by the secant method in logarithms."""
    trials: list[tuple[float, float]] = []
    gain = 1.0
    while len(trials) < _MOST_TRIALS:
        trials.append((threshold, count := count_at(threshold)))
        if len(trials) > 1:
            before, earlier = trials[-2]
            if count and earlier and count != earlier and threshold != before:
                slope = math.log(earlier / count) / math.log(threshold / before)
                gain = min(1 / slope, _LARGEST_GAIN) if slope > 0 else gain / 2
            else:
                gain = min(2 * gain, _LARGEST_GAIN)
        threshold = corrected(threshold, count, average, gain)
        if abs(count - average) <= _TOLERANCE * average:
            return threshold, count
    return min(trials, key=lambda trial: abs(trial[1] - average))
