"""One-line errors and warnings on standard error."""

import sys
import traceback

from deepadmm.cli.hardware import hardware_failure

_INPUT_ERRORS = (ValueError, OSError, FloatingPointError)
# These errors end the work on one file, and the command goes on to the next. RuntimeError is among
# them because PyTorch raises it when one image is too large for the memory.
PER_FILE_ERRORS = (*_INPUT_ERRORS, MemoryError, RuntimeError)


def is_user_error(error: Exception) -> bool:
    """Return True if the user can fix the cause, so that one line is better than a traceback."""
    return isinstance(error, _INPUT_ERRORS) or hardware_failure(error, "") is not None


def report_error(error: BaseException, command: str = "") -> None:
    """Print the error on one line, with the file's name if the operating system gave one."""
    text = str(error)
    if failure := hardware_failure(error, command):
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
    if hardware_failure(error, "") or not is_user_error(error):  # other messages name the file
        print(f"deepadmm: {source} was not restored", file=sys.stderr)


def report_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning without its source line. This replaces ``warnings.showwarning``."""
    print("deepadmm: warning:", " ".join(str(message).split()), file=sys.stderr)
