"""Forcing a backend, and asking which one runs and why. This file does not import PyTorch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

NAMES = ("modules", "fused", "native", "triton")


class _Settings(threading.local):
    forced: str | None = None
    is_asking = False
    notes: list[str] | None = None

    def note(self, line: str) -> None:
        """Record a line for ``explain``."""
        if self.notes is not None:
            self.notes.append(line)

    def choose(self, name: str) -> None:
        """Announce the backend that is about to run."""
        if self.is_asking:
            raise Selected(name)
        self.note(f"{name} runs.")


class Selected(BaseException):
    """Ends the call that ``which`` has started. No ``except Exception`` can intercept it."""


settings = _Settings()


@contextmanager
def use(name: str) -> Iterator[None]:
    """Run this thread's networks on the backend "modules", "fused", "native" or "triton".

    A call that the backend cannot run raises a ``ValueError`` that gives the reason.
    """
    if name not in NAMES:
        raise ValueError(f"backend must be one of {', '.join(NAMES)}; got {name!r}.")
    before, settings.forced = settings.forced, name
    try:
        yield
    finally:
        settings.forced = before


def which(model: Callable[..., Any], *arguments: Any, **keywords: Any) -> str:
    """Return the name of the backend that ``model(*arguments, **keywords)`` would run.

    ``model`` is a network, a module that holds one, or a method such as ``net.solve``. The call
    stops before its first iteration. The answer depends on the data and on the gradient mode.
    """
    before, settings.is_asking = settings.is_asking, True
    try:
        model(*arguments, **keywords)
    except Selected as selected:
        return str(selected.args[0])
    finally:
        settings.is_asking = before
    raise _no_network(model)


def explain(model: Callable[..., Any], *arguments: Any, **keywords: Any) -> str:
    """Make the call that ``which`` describes, and return one line for each choice of a backend.

    The lines say why each faster backend was not used, and if one handed its work over midway.
    """
    notes: list[str] = []
    before, settings.notes = settings.notes, notes
    try:
        model(*arguments, **keywords)
    finally:
        settings.notes = before
    if not notes:
        raise _no_network(model)
    return "\n".join(dict.fromkeys(notes))


def _no_network(model: object) -> ValueError:
    return ValueError(f"calling this {type(model).__name__} runs no ADMM network")
