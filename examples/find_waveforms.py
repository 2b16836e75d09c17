"""Find the waveforms that recur in noisy recordings with different lengths and missing values."""

import matplotlib.pyplot as plt
import numpy as np

from deepadmm.estimators import DictionaryLearning

TIME = np.linspace(-1, 1, 48)
SPIKE = -TIME * np.exp(-40 * TIME**2) + 0.03 * np.exp(-12 * (TIME - 0.4) ** 2)
BURST = np.sin(20 * TIME) * np.exp(-4 * TIME**2)
CHIRP = np.sin(4 * (TIME + 1) ** 2) * (1 - TIME**2)
WAVEFORMS = [shape / np.linalg.norm(shape) for shape in (SPIKE, BURST, CHIRP)]


def record(length, random):
    """Return (1, length): the waveforms at random times and amplitudes, with noise and NaN gaps."""
    signal = 0.05 * random.standard_normal(length)
    for shape in WAVEFORMS:
        events = random.uniform(1, 2, length) * (random.random(length) < 0.004)
        signal += np.convolve(events, shape, "same")
    signal[np.convolve(random.random(length) < 0.002, np.ones(25), "same") > 0] = np.nan
    return signal[None]


def main(lengths=(9000, 14_000, 6500)):
    random = np.random.default_rng(0)
    recordings = [record(length, random) for length in lengths]
    learner = DictionaryLearning(
        3, alpha=0.3, kernel_size=(64,), positive_code=True, random_state=0
    )
    (fit,) = learner.inverse_transform(learner.fit(recordings).transform(recordings[:1]))

    figure, axes = plt.subplot_mosaic("aaa;012", figsize=(9, 4.6), layout="constrained")
    axes["a"].plot(recordings[0][0, :900], color="0.7", label="recorded")
    axes["a"].plot(fit[0, :900], linewidth=1, label="from the codes")
    for index, truth in enumerate(WAVEFORMS):  # a learned atom may be shifted
        overlaps = np.array([np.correlate(atom, truth, "full") for (atom,) in learner.components_])
        atom, shift = np.unravel_index(overlaps.argmax(), overlaps.shape)
        print(f"correlation with waveform {index + 1}: {overlaps.max():.4f}")
        panel, times = axes[str(index)], np.arange(len(truth)) + shift - len(truth) + 1
        panel.plot(times, truth, color="0.7", linewidth=4, label="planted")
        panel.plot(learner.components_[atom, 0], linewidth=1, label="learned")
    axes["a"].legend(ncols=2)
    axes["0"].legend()
    return figure


if __name__ == "__main__":
    main().savefig("find_waveforms.png")
