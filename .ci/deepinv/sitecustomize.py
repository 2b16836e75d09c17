"""Lets PyPI's torchvision, which DeepInverse imports, load beside a CPU build of PyTorch.

Its compiled operators need CUDA's libraries. It does without them, but for two that it registers
regardless, so those are declared here, with no implementation. DeepInverse calls neither.
"""

from importlib.util import find_spec
from pathlib import Path

import torch

for library in Path(find_spec("torchvision").origin).parent.glob("_C.*"):
    try:
        torch.ops.load_library(library)
    except OSError:
        for name in "nms", "qnms":
            schema = "(Tensor dets, Tensor scores, float iou_threshold) -> Tensor"
            torch.library.define(f"torchvision::{name}", schema)
