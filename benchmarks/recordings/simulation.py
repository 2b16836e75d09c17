"""Simulated recordings of several kinds, with the time and the kind of each planted event."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter


class Simulated(NamedTuple):
    """``signal`` is (channels, time). An event is found within ``window`` samples of its peak."""

    signal: np.ndarray
    rate: float
    kernel: int
    samples: np.ndarray
    kinds: np.ndarray
    window: int


def bump(time, centre, width):
    return np.exp(-0.5 * ((time - centre) / width) ** 2)


def coloured(random, shape, pole):
    noise = lfilter([1], [1, -pole], random.standard_normal(shape))
    return noise / noise.std()


def drift(random, shape, period):
    time = np.arange(shape[1])
    periods = period * random.uniform(1, 5, (4, shape[0], 1))
    return np.sin(2 * np.pi * time / periods + random.uniform(0, 7, periods.shape)).mean(0)


def arrivals(random, count, mean, least):
    return 2 * mean + np.cumsum(least + random.exponential(mean - least, count))


def render(times, waveform, channels, radius):
    """Add ``waveform(index, lags)`` at times between samples. Return the peaks' samples too."""
    signal, peaks = np.zeros((channels, int(times[-1]) + 3 * radius)), []
    for index, time in enumerate(times):
        span = np.arange(max(int(time) - radius, 0), int(time) + radius)
        values = waveform(index, span - time)
        signal[:, span] += values
        peaks.append(span[np.square(values).sum(0).argmax()])
    return signal, np.array(peaks)


def spikes(random, noise=0.1, mean=300, channels=4, count=900):
    """Three neurons, whose troughs are 1, 0.7 and 0.5 deep, over a slow field potential."""
    times, kinds = arrivals(random, count, mean, 30), random.choice(3, count, p=[0.3, 0.5, 0.2])
    gains = random.uniform(0.1, 1, (3, channels, 1))
    gains *= np.array([1, 0.7, 0.5])[:, None, None] / gains.max(1, keepdims=True)
    sizes = random.normal(1, 0.1, count)

    def waveform(index, lags):
        width = (2.0, 3.0, 4.0)[kinds[index]]
        shape = 0.35 * bump(lags, 3.5 * width, 2 * width) - bump(lags, 0, width)
        return sizes[index] * gains[kinds[index]] * shape

    signal, peaks = render(times, waveform, channels, 48)
    signal += noise * coloured(random, signal.shape, 0.4) + 3 * drift(random, signal.shape, 3000)
    return Simulated(signal, 30_000, 64, peaks, kinds, 12)


def clicks(random, noise=0.05, mean=6000, count=150, spread=0.25):
    """Two kinds of ringing click in audio, whose amplitudes are log-normal."""
    times, kinds = arrivals(random, count, mean, 200), random.choice(2, count, p=[0.7, 0.3])
    sizes = np.exp(random.normal(0, spread, count))

    def waveform(index, lags):
        period, decay = ((14, 25), (37, 40))[kinds[index]]
        ring = np.sin(2 * np.pi * lags / period) * np.exp(-lags.clip(0) / decay)
        return sizes[index] * (ring * (lags > 0))[None]

    signal, peaks = render(times, waveform, 1, 256)
    signal += noise * coloured(random, signal.shape, 0.6)
    return Simulated(signal, 44_100, 256, peaks, kinds, 44)


def pulses(random, noise=0.03, period=170, count=1200, odd=0.3, artefacts=0):
    """A rhythm of sharp pulses with slow after-waves, and of wide, large, early ones.

    The shapes vary from pulse to pulse, and some are mixtures. Artefacts are decaying steps.
    """
    kinds = random.choice(3, count, p=[1 - odd, 0.75 * odd, 0.25 * odd])
    steps = period * np.where(kinds == 1, 0.75, 1) * random.normal(1, 0.06, count)
    times = period + np.cumsum(steps + 0.25 * period * np.roll(kinds == 1, 1))
    sizes, varied = random.normal(1, 0.15, (count, 2, 1)), random.normal(1, 0.12, (count, 3))
    mixtures = np.choose(kinds, [0, 1, random.uniform(0.3, 0.6, count)])

    def waveform(index, lags):
        width, delay, height = varied[index]
        sharp = bump(lags, 0, 2.8 * width) - 0.25 * bump(lags, 7, 3)
        slow = 0.25 * height * bump(lags, 65 * delay**0.5, 12) + 0.1 * bump(lags, -40, 6)
        wide = 1.4 * bump(lags, 0, 8 * width) - 0.6 * height * bump(lags, 60 * delay**0.5, 16)
        usual = np.stack([sharp + slow, 0.5 * slow - 0.4 * sharp])
        return sizes[index] * (usual + mixtures[index] * (np.outer([1, 0.5], wide) - usual))

    signal, peaks = render(times, waveform, 2, 150)
    loudness = 1 + 3 * (drift(random, (1, signal.shape[1]), 8000) > 0.5)
    signal += noise * loudness * coloured(random, signal.shape, 0.8)
    signal += drift(random, signal.shape, 900) + 5
    for start in random.integers(signal.shape[1] - 400, size=artefacts):
        signal[random.integers(2), start : start + 400] += random.normal(0, 6) * np.exp(
            -np.arange(400) / 50
        )
    return Simulated(signal, 250, 180, peaks, kinds, 37)


def transients(random, noise=0.15, mean=250, count=300):
    """One kind of event, with a fast rise and a slow decay, as in calcium imaging."""
    times, sizes = arrivals(random, count, mean, 30), np.exp(random.normal(0, 0.25, count))

    def waveform(index, lags):
        return 1.5 * sizes[index] * (np.exp(-lags.clip(0) / 12) - np.exp(-lags.clip(0) / 1.5))[None]

    signal, peaks = render(times, waveform, 1, 100)
    signal += noise * random.standard_normal(signal.shape) + drift(random, signal.shape, 3000)
    return Simulated(signal, 30, 80, peaks, np.zeros(count, int), 8)


CASES = {
    "spikes, 4 channels": lambda random: spikes(random),
    "spikes, 1 channel": lambda random: spikes(random, noise=0.07, channels=1),
    "spikes, noisy": lambda random: spikes(random, noise=0.2),
    "spikes, dense": lambda random: spikes(random, mean=70),
    "clicks": lambda random: clicks(random),
    "clicks, noisy": lambda random: clicks(random, noise=0.25),
    "clicks, rare": lambda random: clicks(random, noise=0.1, mean=60_000, count=30),
    "clicks, of many sizes": lambda random: clicks(random, noise=0.02, spread=0.6),
    "pulses, one kind": lambda random: pulses(random, period=210, odd=0.004),
    "pulses, three kinds": lambda random: pulses(random),
    "pulses, fast and noisy": lambda random: pulses(random, noise=0.06, period=125),
    "pulses, with artefacts": lambda random: pulses(random, artefacts=8),
    "transients": lambda random: transients(random),
}
