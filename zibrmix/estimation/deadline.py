"""A limit on the time that the searches within a block of code may take."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from math import inf
from time import thread_time

_DEADLINE = ContextVar("deadline", default=inf)


class _OutOfTimeError(Exception):
    """The deadline has passed."""


@contextmanager
def until(deadline: float) -> Iterator[None]:
    """Leave the block when this thread's processor time reaches the deadline."""
    token = _DEADLINE.set(deadline)
    try:
        with suppress(_OutOfTimeError):
            yield
    finally:
        _DEADLINE.reset(token)


def check_deadline() -> None:
    """Abandon the work in hand if its time is up."""
    if (deadline := _DEADLINE.get()) < inf and thread_time() >= deadline:
        raise _OutOfTimeError
