"""One-line errors and warnings on standard error."""

import sys

from deepadmm.cli.hardware import hardware_failure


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
