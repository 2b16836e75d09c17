"""The file from which ``deepadmm learn`` resumes: tensors in safetensors, and the rest as JSON."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from deepadmm.io.atomic import atomic_write

RESUME_FORMAT_VERSION = 1
_KEY = "deepadmm.learn"


def write_resume_file(path: Path, contents: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write atomically, with a checksum of everything."""
    copies = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    text = json.dumps(contents)
    metadata = {
        "format_version": str(RESUME_FORMAT_VERSION),
        _KEY: text,
        "sha256": _checksum(text, copies),
    }
    with atomic_write(path) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, metadata))


def read_resume_file(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What ``write_resume_file`` was given, with the tensors on the CPU."""
    damaged = ValueError(
        f"{path} is damaged, or was not written by deepadmm learn. To start again, pass --force "
        "without --resume."
    )
    try:
        with safetensors.safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
            tensors = {name: stored.get_tensor(name).clone() for name in stored.keys()}  # noqa: SIM118
        version, text = int(metadata["format_version"]), metadata[_KEY]
        is_whole = metadata.get("sha256") == _checksum(text, tensors)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise damaged from None
    if version > RESUME_FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this deepadmm reads up to "
            f"{RESUME_FORMAT_VERSION}. Upgrade deepadmm."
        )
    if not is_whole:
        raise damaged
    return json.loads(text), tensors


def _checksum(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{list(tensor.shape)}".encode())
        digest.update(tensor.numpy().data)
    return digest.hexdigest()
