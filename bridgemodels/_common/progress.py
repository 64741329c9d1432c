"""A progress bar that shows only for long work at a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 2.0


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def progress_bar(setting: bool | str, total: int, label: str) -> Iterator[Callable[[int], None]]:
    """Yield a function that counts finished steps."""
    if setting not in (True, False, "auto"):
        raise ValueError(f"progress must be True, False or 'auto', not {setting!r}.")
    wanted = _is_interactive() if setting == "auto" else setting
    due = time.monotonic() + (_DELAY if setting == "auto" else 0)
    bar: Any = None
    done = 0

    def advance(steps: int) -> None:
        nonlocal bar, done
        done += steps
        if bar is not None:
            bar.update(steps)
        elif wanted and time.monotonic() >= due:
            from tqdm import tqdm

            bar = tqdm(total=total, initial=done, desc=label, leave=False)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
