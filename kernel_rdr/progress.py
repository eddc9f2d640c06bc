"""A progress bar that stays out of the way.

The bar of a fit is found through a context variable, so that the code that does the work need not
carry it. Where there is none, as on a worker, reporting does nothing.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

_PATIENCE = 2.0  # Seconds of work before an unrequested bar appears.
_current: ContextVar[tuple[tqdm, str] | None] = ContextVar("progress", default=None)


def progress_bar(total: int, progress: bool | None, description: str) -> tqdm:
    """A bar on standard error. With `progress=None` it needs long work and someone watching."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        total=total,
        desc=description,
        disable=not (watched if progress is None else progress),
        delay=_PATIENCE if progress is None else 0,
        leave=False,
        miniters=0,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    )


@contextmanager
def reporting(heading: str, bar: tqdm | None = None) -> Iterator[None]:
    """Tasks that start in here appear under this heading, on the given or the current bar."""
    if bar is None and (current := _current.get()):
        bar = current[0]
    token = _current.set(None if bar is None else (bar, heading))
    try:
        yield
    finally:
        _current.reset(token)


def start(task: str, work: float) -> None:
    """Show a new task, which is expected to `advance` by so much."""
    if current := _current.get():
        bar, heading = current
        bar.total = max(work, 1)
        bar.set_description_str(f"{heading}, {task}", refresh=False)
        bar.update(-bar.n)


def advance(work: float = 0) -> None:
    """With no work, it keeps the clock running. A task that overruns waits at 99%."""
    if current := _current.get():
        bar = current[0]
        bar.update(max(0, min(work, 0.99 * bar.total - bar.n)))
