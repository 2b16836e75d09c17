"""Find and sort the clicks in a WAV file. It needs the extra `recordings`."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import soundfile

import deepadmm as da

RATE = 8000


def record(path, seconds):
    """Write two kinds of click, with hiss and a loud rumble. Return the clicks' first samples."""
    random, time = np.random.default_rng(0), np.arange(seconds * RATE) / RATE
    sound = 0.02 * random.standard_normal(len(time)) + 0.3 * np.sin(2 * np.pi * 9 * time)
    starts = np.cumsum(random.integers(150, 900, seconds * 20))
    starts = starts[starts < len(time) - 80]
    for start in starts:
        pitch, decay = [(1200, 0.0015), (450, 0.002)][int(random.random() < 0.35)]
        click = np.sin(2 * np.pi * pitch * time[:80]) * np.exp(-time[:80] / decay)
        sound[start : start + 80] += random.uniform(0.3, 0.6) * click
    soundfile.write(path, sound, RATE)
    return starts


def main(seconds=20):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clicks.wav")
        starts = record(path, seconds)
        model = da.learn_waveforms(path, atoms=2, kernel=96, high_pass=True)
        events = da.find_events(path, model)
        sound, _ = soundfile.read(path, frames=RATE // 2)

    print(events.head())
    is_near = np.abs(events["sample"].to_numpy()[:, None] - starts) < RATE / 1000
    print(f"clicks found within 1 ms: {is_near.any(0).mean():.1%}")
    print(f"events that are clicks: {is_near.any(1).mean():.1%}")

    figure, axes = plt.subplot_mosaic("aaa;01b", figsize=(9, 4.6), layout="constrained")
    axes["a"].plot(np.arange(len(sound)) / RATE, sound, color="0.5", linewidth=0.6)
    for atom, own in events.groupby("atom"):
        first = own[own["sample"] < len(sound)]
        axes["a"].plot(first["seconds"], sound[first["sample"]], "o", color=f"C{atom}")
        waveform = model.atoms[atom, 0].detach()
        axes[str(atom)].plot(1000 * np.arange(len(waveform)) / model.rate, waveform, f"C{atom}")
        axes[str(atom)].set(title=f"atom {atom}: {len(own)} events", xlabel="time (ms)", yticks=[])
        axes["b"].plot(own["seconds"], own["amplitude"], ".", color=f"C{atom}", markersize=3)
    axes["a"].set(xlabel="time (s)", xlim=(0, 0.5))
    axes["b"].set(title="amplitudes", xlabel="time (s)", ylim=(0, None))
    return figure


if __name__ == "__main__":
    main().savefig("find_events.png")
