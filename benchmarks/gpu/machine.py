"""Describe the card, the driver and the package versions that the benchmark ran with."""

import os
import platform
import subprocess
from contextlib import suppress
from importlib import metadata

_PACKAGES = ("numpy", "lightning", "triton", "sporco", "cupy", "cupy-cuda12x", "cupy-cuda13x")


def best_device() -> str:
    import torch  # imported late so that the time limit counts it: it can take many seconds

    return "cuda" if torch.cuda.is_available() else "cpu"


def describe(device: str) -> dict[str, str]:
    import torch

    facts = {"device": device}
    if device == "cuda":
        facts["card"] = torch.cuda.get_device_name()
        facts["driver"] = _driver()
        facts["CUDA"] = str(torch.version.cuda)
        facts["cuDNN"] = str(torch.backends.cudnn.version())
        facts["DEEPADMM_TRITON"] = os.environ.get("DEEPADMM_TRITON", "on")
    facts |= {"cores": str(os.cpu_count()), "Python": platform.python_version()}
    facts["torch"] = str(torch.__version__)
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return facts


def _driver() -> str:
    command = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"]
    try:
        return subprocess.check_output(command, text=True, timeout=10).split()[0]
    except (OSError, IndexError, subprocess.SubprocessError):
        return "unknown"
