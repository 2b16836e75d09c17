"""Events in recordings: accuracy, time and memory. Run with OMP_NUM_THREADS=1.

python -m benchmarks.recordings simulated
python -m benchmarks.recordings ecg FOLDER        # MIT-BIH's records 100 and 208, with .atr
python -m benchmarks.recordings alphacsc FOLDER
python -m benchmarks.recordings long FOLDER
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import deepadmm as da
from benchmarks.measure import header, row
from benchmarks.recordings import ecg
from benchmarks.recordings.scoring import matched_pairs, percent, purity
from benchmarks.recordings.simulation import CASES


def simulated(seed: int) -> None:
    header("Recording", "Events", "Sensitivity", "Precision", "Purity", "Atoms", "Seconds")
    for index, (name, simulate) in enumerate(CASES.items()):
        case, began = simulate(np.random.default_rng([seed, index])), time.process_time()
        layout = {"rate": case.rate, "axes": "CT"}
        model = da.learn_waveforms(case.signal, 4, case.kernel, high_pass=True, **layout)
        events = da.find_events(case.signal, model, **layout)
        planted, found = matched_pairs(case.samples, events["sample"].to_numpy(), case.window).T
        sorting = purity(case.kinds[planted], events["atom"].to_numpy()[found])
        shares = len(found) / len(case.samples), len(found) / len(events), sorting
        seconds = time.process_time() - began
        row(name, len(case.samples), *map(percent, shares), len(model.atoms), seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["simulated", "ecg", "alphacsc", "long"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=5, help="how many seeds to learn the ECG with")
    arguments = parser.parse_args()
    if arguments.part != "simulated" and arguments.folder is None:
        parser.error(f"{arguments.part} needs the folder of the records")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "similar atoms")
    if arguments.part == "simulated":
        simulated(seed=100)  # The defaults were chosen on the seeds 0 and 1.
    elif arguments.part == "ecg":
        ecg.accuracy(arguments.folder, arguments.seeds)
    elif arguments.part == "long":
        ecg.long_recordings(arguments.folder)
    else:
        from benchmarks.recordings import peer

        peer.compare(arguments.folder)


if __name__ == "__main__":
    main()
