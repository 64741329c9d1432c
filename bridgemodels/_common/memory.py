"""Refusing an array that cannot fit before it is allocated."""

import contextlib
import math
import os
import sys
from pathlib import Path

from bridgemodels._common.messages import check_number

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_MEMORY = 16e9
_ALWAYS_ALLOWED = 1e7
_chosen: float | None = None


def set_memory_limit(gigabytes: float | None) -> None:
    """Set the size above which a design or Gram matrix is refused.

    Parameters
    ----------
    gigabytes : float or None
        The largest single matrix to allocate. None restores the default: half of the memory
        that the machine, its container or ``ulimit -v`` allows, whichever is least.
    """
    global _chosen
    if gigabytes is not None and gigabytes != math.inf:
        check_number("gigabytes", gigabytes, 0, math.inf)
    _chosen = None if gigabytes is None else gigabytes * 1e9


def _available() -> float:
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_room(n_floats: float, what: str, cure: str) -> None:
    size = 8.0 * n_floats
    if _chosen is None and size < _ALWAYS_ALLOWED:
        return
    limit = _available() / 2 if _chosen is None else _chosen
    if size > limit:
        raise ValueError(
            f"{what} would take {_gigabytes(size)}, above the memory limit of "
            f"{_gigabytes(limit)}. {cure} To raise the limit, call "
            "bridgemodels.set_memory_limit(gigabytes)."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"
