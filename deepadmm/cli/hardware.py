"""Failures of memory or of a device, which PyTorch raises as any other ``RuntimeError``."""

import errno
import re

_NO_MEMORY = re.compile(
    r"out of (shared )?memory|(can't|cannot|unable to) allocate|not enough memory|bad.alloc"
    r"|ALLOC_FAILED|size calculation overflowed|insufficient shared memory",
    re.IGNORECASE,
)
_TRAINING = (
    "Lower data.batch_size, which trainer.accumulate_grad_batches makes up for, or data.crop; "
    "set model.network.gradient=checkpoint; or use fewer atoms or iterations"
)
_TABLES = "Use fewer rows or columns"
_ADVICE = {
    "train": _TRAINING,
    "ablate": _TRAINING,
    "restore": "Cut the image into parts, or use a smaller model",
    "evaluate": "Use smaller images, or a smaller model",
    "encode": "Split the signals into several files, or cut each into parts",
    "export": "Export for a smaller --shape, or a model with fewer iterations",
    "lasso": _TABLES,
    "pca": "Use fewer columns: memory grows with their square",
    "quantile": "Use fewer rows, predictors, responses or quantiles",
}


def hardware_failure(error: BaseException, command: str) -> str | None:
    """The cause and the remedy, if ``error`` or what led to it is such a failure."""
    if _is_out_of_memory(error):
        advice = _ADVICE.get(command, "Use less data at a time")
        if re.search("CUDA|CUBLAS|CUDNN|CUFFT|MPS", str(error)):
            return f"out of memory on the GPU. {advice}. Other programs may be holding some of it."
        if "shared memory" in str(error):
            return "out of shared memory. Set data.workers=0, or enlarge /dev/shm."
        return f"out of memory. {advice}."
    if isinstance(error, (RuntimeError, TypeError)) and re.search(r"\bMPS\b", str(error)):
        flag = "--trainer.accelerator" if command in ("train", "ablate") else "--device"
        cause = str(error).partition(". ")[0]
        return f"Apple's MPS lacks something that deepadmm needs ({cause}). Use {flag}=cpu."
    return None if error.__cause__ is None else hardware_failure(error.__cause__, command)


def _is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))
    )
