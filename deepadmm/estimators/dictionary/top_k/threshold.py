"""Finding the threshold that gives the codes a mean number of nonzeros."""

import math
from collections.abc import Callable

from torch import Tensor

from deepadmm.layers.sparse_codes import SparseCodes

# Within this relative error, one more step of the search is trusted without a trial.
_TOLERANCE, _MOST_TRIALS = 0.04, 12
# In learning, the threshold is multiplied by the ratio of the counts to this power.
_GAIN = 0.5
_LARGEST_RATIO = _LARGEST_GAIN = 4.0


def mean_count(codes: SparseCodes) -> float:
    return int(codes.values.count_nonzero()) / len(codes.values)


def first_threshold(values: Tensor, average: float) -> float:
    """Return the size that ``average`` of each row's unthresholded codes exceed, on average."""
    sizes = values.abs().flatten()
    if not (count := min(math.ceil(average * len(values)), int(sizes.count_nonzero()))):
        return 0.0
    return float(sizes.topk(count).values[-1])


def corrected(threshold: float, count: float, average: float, gain: float = _GAIN) -> float:
    """Return the next threshold, after this one gave ``count`` nonzeros for each row."""
    return float(threshold * min(max(count / average, 1 / _LARGEST_RATIO), _LARGEST_RATIO) ** gain)


def calibrated(threshold: float, count_at: Callable[[float], float], average: float) -> float:
    """Search from ``threshold`` by the secant method, in logarithms."""
    trials: list[tuple[float, float]] = []
    gain = 1.0
    while threshold and len(trials) < _MOST_TRIALS:
        trials.append((threshold, count := count_at(threshold)))
        if len(trials) > 1:
            before, earlier = trials[-2]
            if count and earlier and count != earlier:
                slope = math.log(earlier / count) / math.log(threshold / before)
                gain = min(1 / slope, _LARGEST_GAIN) if slope > 0 else gain / 2
            else:
                gain = min(2 * gain, _LARGEST_GAIN)
        threshold = corrected(threshold, count, average, gain)
        if abs(count - average) <= _TOLERANCE * average:
            return threshold
    return min(trials, key=lambda trial: abs(trial[1] - average), default=(0.0, 0.0))[0]
