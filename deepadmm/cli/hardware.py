"""Advice for a command that ran out of memory, or that used an operation its device lacks."""

import errno
import re
import sys

_CUDA_ERROR_MEMORY_ALLOCATION = 2
_TRAINING = (
    "Lower data.batch_size (trainer.accumulate_grad_batches can compensate) or data.crop, set "
    "model.network.gradient=checkpoint, or use fewer atoms or iterations"
)
_ADVICE = {
    "train": _TRAINING,
    "ablate": _TRAINING,
    "restore": "Cut the image into parts, or use a smaller model",
    "evaluate": "Use smaller images, or a smaller model",
    "encode": "Split the signals into several files, or cut each into parts",
    "export": "Export for a smaller --shape, or a model with fewer iterations",
    "lasso": "Use fewer rows or columns",
    "pca": "Use fewer columns, because memory grows with the square of their number",
    "quantile": "Use fewer rows, predictors, responses or quantiles",
}


def hardware_failure(error: BaseException, command: str) -> str | None:
    """Describe a memory or device failure in ``error`` or its causes, or return None."""
    advice = _ADVICE.get(command, "Use less data at a time")
    flag = "--trainer.accelerator" if command in ("train", "ablate") else "--device"
    messages = {
        "cpu": f"out of memory. {advice}.",
        "gpu": f"out of memory on the GPU. {advice}. Other programs may be using its memory too.",
        "shared": "out of shared memory. Set data.workers=0, or enlarge /dev/shm.",
        "mps": f"Apple's MPS lacks an operation ({str(error).split('. ')[0]}). Use {flag}=cpu.",
    }
    if kind := _kind_from_type(error) or _kind_from_text(error):
        return messages[kind]
    return None if error.__cause__ is None else hardware_failure(error.__cause__, command)


def _kind_from_type(error: BaseException) -> str | None:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return "cpu"
    torch = sys.modules.get("torch")  # PyTorch cannot have raised the error unless it is loaded
    is_device_error = isinstance(error, getattr(torch, "AcceleratorError", ()))  # not in 2.6
    if is_device_error and getattr(error, "error_code", None) == _CUDA_ERROR_MEMORY_ALLOCATION:
        return "gpu"
    return "gpu" if isinstance(error, getattr(torch, "OutOfMemoryError", ())) else None


def _kind_from_text(error: BaseException) -> str | None:
    # PyTorch has no exception type for failures of the CPU allocator, shared memory, the CUDA
    # libraries or MPS. The text only chooses between advice and a traceback for the same failure.
    text = str(error) if isinstance(error, (RuntimeError, TypeError)) else ""
    if re.search(
        r"(?i)out of (shared )?memory|(can't|cannot|unable to) allocate|not enough memory"
        r"|bad.alloc|ALLOC_FAILED|size calculation overflowed|insufficient shared memory",
        text,
    ):
        if re.search("CUDA|CUBLAS|CUDNN|CUFFT|MPS", text):
            return "gpu"
        return "shared" if "shared memory" in text else "cpu"
    return "mps" if re.search(r"\bMPS\b", text) else None
