"""The process that measures one variant: ``python -m benchmarks.gpu.worker NAME DEVICE FOLDER``."""

import faulthandler
import importlib
import signal
import sys


def main(name: str, device: str, folder: str) -> None:
    faulthandler.register(signal.SIGTERM, all_threads=False, chain=True)
    from benchmarks.gpu.bench import Bench  # the handler is in place if this import hangs

    row, _, variant = name.partition(":")
    importlib.import_module(f"benchmarks.gpu.{row}").measure(variant, Bench(device, folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
