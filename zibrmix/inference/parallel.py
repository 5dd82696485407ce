"""Threads, processes and progress bars, with the same numbers however they run."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Integral
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from zibrmix._core import FIRST_PROCESS
from zibrmix.estimation.blocks.block import block_parts
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.problem import Layout
from zibrmix.exceptions import ZIBRError

Result = TypeVar("Result")

_SECONDS_BEFORE_A_BAR = 2.0


def check_jobs(n_jobs: int | None) -> None:
    """Raise unless joblib can read ``n_jobs``."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ZIBRError(f"n_jobs must be a number of cores, or -1 for all, not {n_jobs!r}.")


def count_threads(n_jobs: int | None) -> int:
    """Turn ``n_jobs`` into threads for one fit."""
    check_jobs(n_jobs)
    # OpenMP's threads do not survive a fork, and a child that asks for them hangs.
    if n_jobs is None or n_jobs == 1 or os.getpid() != FIRST_PROCESS:
        return 1
    cores = joblib.cpu_count()
    return min(n_jobs, cores) if n_jobs > 0 else max(1, cores + 1 + n_jobs)


@contextmanager
def progress_bar(settings: Settings, layout: Layout) -> Iterator[Callable[[], None]]:
    """Yield what one fit calls after each iteration. Its total grows if the fit runs on."""
    control, expected = settings.control, 3
    if isinstance(control, SAEMControl):
        expected += (control.n_explore or 8) + control.n_smooth
    name = "SAEM" if isinstance(control, SAEMControl) else "Quadrature"
    with tqdm(total=expected * len(block_parts(layout)), desc=name) as bar:

        def advance() -> None:
            bar.total = max(bar.total, bar.n + 2)
            bar.update()

        yield advance
        bar.total = bar.n


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread from the first caller's entry to the last one's exit."""

    def __init__(self) -> None:
        self._users, self._lock = 0, threading.Lock()
        self._limit: Any = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit = _libraries().select(user_api="blas").limit(limits=1)
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


def slow_bar(description: str, total: int | None = None) -> dict[str, Any]:
    """Return tqdm's arguments for a bar that shows only once the work takes long."""
    timing = {"leave": False, "disable": None, "delay": _SECONDS_BEFORE_A_BAR}
    return {"desc": description, "total": total, **timing}


def slow_progress(description: str, items: Iterable[Any] | None = None) -> Any:
    """Return such a bar, which shows on a terminal or in a notebook."""
    return tqdm(items, **slow_bar(description))


def on_one_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call with BLAS on one thread: no oversubscription, and one order of summation."""
    if multiprocessing.current_process().name.startswith("Loky"):
        # The parent answers Ctrl-C and ends its workers; each would print a traceback.
        with suppress(ValueError):  # in a worker's own threads
            signal.signal(signal.SIGINT, signal.SIG_IGN)
    with _ONE_BLAS_THREAD:
        return function(*arguments)


def parallel_map(
    function: Callable[..., Result],
    tasks: Iterable[tuple[Any, ...]],
    n_jobs: int | None,
    bar: dict[str, Any],
) -> Iterator[Result]:
    """Yield results in order, as they come. ``bar`` holds tqdm's arguments."""
    check_jobs(n_jobs)
    calls = (joblib.delayed(on_one_thread)(function, *task) for task in tasks)
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend cannot stream
        parallel = joblib.Parallel(n_jobs)
    with _ONE_BLAS_THREAD:
        yield from tqdm(parallel(calls), **bar)
