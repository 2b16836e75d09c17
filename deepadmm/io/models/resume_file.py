"""The resume file of ``deepadmm learn``. It is a safetensors file with JSON metadata."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from deepadmm.io.atomic import write_atomically
from deepadmm.io.errors import check_format_version, naming

RESUME_FORMAT_VERSION = 1
_KEY = "deepadmm.learn"


def write_resume_file(path: Path, contents: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write the file atomically, with a checksum of the contents and the tensors."""
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps(contents)
    metadata = {
        "format_version": str(RESUME_FORMAT_VERSION),
        _KEY: text,
        "sha256": _checksum(text, copies),
    }
    write_atomically(path, safetensors.torch.save(copies, metadata))


def read_resume_file(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Return the contents and the tensors that were written. The tensors are on the CPU."""
    damaged = ValueError(
        f"{path} is damaged, or was not written by deepadmm learn. To start again, pass --force "
        "without --resume."
    )
    try:
        with safetensors.safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        version, text = int(metadata["format_version"]), metadata[_KEY]
        is_intact = metadata.get("sha256") == _checksum(text, tensors)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise damaged from None
    with naming(path):
        check_format_version(version, RESUME_FORMAT_VERSION)
    if not is_intact:
        raise damaged
    return json.loads(text), tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.numpy().data)
    return digest.hexdigest()
