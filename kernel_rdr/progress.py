"""A progress bar that stays out of the way."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tqdm import tqdm

_PATIENCE = 2.0  # Seconds of work before an unrequested bar appears.


@dataclass(frozen=True)
class Progress:
    """Tells a bar how far the work is. Without a bar it does nothing, and can go to a worker."""

    bar: tqdm | None = None

    def start(self, description: str, steps: int) -> None:
        if self.bar is not None:
            self.bar.total = steps
            self.bar.update(-self.bar.n)
            self.bar.set_description_str(description, refresh=False)

    def advance(self, steps: int = 1) -> None:
        if self.bar is not None:
            self.bar.update(steps)

    def pulse(self) -> None:
        """Keep the clock running during a long step."""
        self.advance(0)


@contextmanager
def progress_bar(total: int, progress: bool | None, description: str) -> Iterator[Progress]:
    """A bar on standard error. With `progress=None` it needs long work and someone watching."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    with tqdm(
        total=total,
        desc=description,
        disable=not (watched if progress is None else progress),
        delay=_PATIENCE if progress is None else 0,
        leave=False,
        miniters=0,
        bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    ) as bar:
        yield Progress(bar)
