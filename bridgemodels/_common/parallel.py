"""Independent fits through joblib, with results that do not depend on the number of jobs."""

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from bridgemodels._common.progress import progress_bar

Task = TypeVar("Task")
Result = TypeVar("Result")

_lock = threading.Lock()
_holders = 0
_limiter: Any = None


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread. The setting is global, so the last holder restores it."""
    global _holders, _limiter
    with _lock:
        if _holders == 0:
            _limiter = _controller().limit(limits=1, user_api="blas")
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _limiter.restore_original_limits()


def _run_alone(function: Callable[[Task], Result], task: Task) -> Result:
    with one_blas_thread():
        return function(task)


def run_all(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    n_jobs: int | None,
    progress: bool | str,
    label: str,
) -> list[Result]:
    """Apply the function to each task, on threads unless joblib is configured otherwise."""
    from joblib import Parallel, delayed

    try:
        pool = Parallel(n_jobs=n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # Some backends only return lists.
        pool = Parallel(n_jobs=n_jobs, prefer="threads")
    results = []
    with progress_bar(progress, len(tasks), label) as advance, one_blas_thread():
        for result in pool(delayed(_run_alone)(function, task) for task in tasks):
            results.append(result)
            advance(1)
    return results
