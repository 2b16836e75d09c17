"""One-line errors and warnings on standard error."""

import sys

from deepadmm.cli.hardware import hardware_failure


def is_mendable(error: Exception) -> bool:
    """Whether a user can mend it, so that one line serves better than a traceback."""
    expected = isinstance(error, (ValueError, OSError, FloatingPointError))
    return expected or hardware_failure(error, "") is not None


def report_error(error: BaseException, command: str = "") -> None:
    """Print the cause, and the file where the system names one."""
    text = str(error)
    if failure := hardware_failure(error, command):
        text = failure
    elif isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    print("deepadmm: error:", " ".join(text.split()), file=sys.stderr)


def report_warning(message: Warning | str, *_: object, **__: object) -> None:
    """A stand-in for ``warnings.showwarning`` without the source line."""
    print("deepadmm: warning:", " ".join(str(message).split()), file=sys.stderr)
