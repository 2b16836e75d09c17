"""One-line errors and warnings on standard error, with advice for memory and device failures."""

import errno
import re
import sys
import traceback

_INPUT_ERRORS = (ValueError, OSError, FloatingPointError)
# These errors end the work on one file, and the command goes on to the next. RuntimeError is among
# them because PyTorch raises it when one image is too large for the memory.
PER_FILE_ERRORS = (*_INPUT_ERRORS, MemoryError, RuntimeError)
_CUDA_ERROR_MEMORY_ALLOCATION = 2
_NO_MEMORY = re.compile(
    r"(?i)out of (shared )?memory|(can't|cannot|unable to) allocate|not enough memory"
    r"|bad.alloc|ALLOC_FAILED|size calculation overflowed|insufficient shared memory"
)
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


def is_user_error(error: Exception) -> bool:
    """Return True if the user can fix the cause, so that one line is better than a traceback."""
    return isinstance(error, _INPUT_ERRORS) or _hardware_failure(error) is not None


def report_error(error: BaseException, command: str = "") -> None:
    """Print the error on one line, with the file's name if the operating system gave one."""
    text = str(error)
    if failure := _hardware_failure(error, command):
        text = failure
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    print("deepadmm: error:", " ".join(text.split()), file=sys.stderr)


def report_not_restored(error: Exception, source: object) -> None:
    """Report why ``restore`` failed on the file ``source``."""
    if is_user_error(error):
        report_error(error, "restore")
    else:
        traceback.print_exception(error)
    if _hardware_failure(error) or not is_user_error(error):  # other messages name the file
        print(f"deepadmm: {source} was not restored", file=sys.stderr)


def report_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without its source line. This replaces ``warnings.showwarning``."""
    print("deepadmm: warning:", " ".join(str(message).split()), file=sys.stderr)


def _hardware_failure(error: BaseException, command: str = "") -> str | None:
    """Describe a memory or device failure in ``error`` or its causes, or return None."""
    advice = _ADVICE.get(command, "Use less data at a time")
    # PyTorch has no exception type for failures of the CPU allocator, shared memory, the CUDA
    # libraries or MPS. The text only chooses between advice and a traceback for the same failure.
    text = str(error) if isinstance(error, (RuntimeError, TypeError)) else ""
    no_memory = _NO_MEMORY.search(text)
    if _is_gpu_memory_error(error) or (
        no_memory and re.search("CUDA|CUBLAS|CUDNN|CUFFT|MPS", text)
    ):
        return f"out of memory on the GPU. {advice}. Other programs may be using its memory too."
    if no_memory and "shared memory" in text:
        return "out of shared memory. Set data.workers=0, or enlarge /dev/shm."
    if no_memory or isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return f"out of memory. {advice}."
    if re.search(r"\bMPS\b", text):
        flag = "--trainer.accelerator" if command in ("train", "ablate") else "--device"
        return f"Apple's MPS lacks an operation ({text.split('. ')[0]}). Use {flag}=cpu."
    return None if error.__cause__ is None else _hardware_failure(error.__cause__, command)


def _is_gpu_memory_error(error: BaseException) -> bool:
    torch = sys.modules.get("torch")  # PyTorch cannot have raised the error unless it is loaded
    if isinstance(error, getattr(torch, "OutOfMemoryError", ())):
        return True
    is_device_error = isinstance(error, getattr(torch, "AcceleratorError", ()))  # not in 2.6
    return is_device_error and getattr(error, "error_code", None) == _CUDA_ERROR_MEMORY_ALLOCATION
