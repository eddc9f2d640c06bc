"""A progress bar that stays out of the way."""

import sys
from typing import Any

from tqdm import tqdm

_PATIENCE = 2.0  # Seconds of work before an unrequested bar appears.


def progress_bar(total: int, progress: bool | None, description: str) -> Any:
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
