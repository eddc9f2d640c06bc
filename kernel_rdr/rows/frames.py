"""Converts Dask frames to `Sharded` partitions, and the parts' series back to one Dask series."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kernel_rdr.errors import InputError
from kernel_rdr.rows.graphs import Delayed, literal, tasks
from kernel_rdr.rows.sharded import Sharded, pieces

ORDINAL, _GROUP = "__kernel_rdr_row__", "__kernel_rdr_cluster__"


def is_dask(frame: object) -> bool:
    return hasattr(frame, "to_delayed") and hasattr(frame, "columns")


def distinct_values(frame: Any, column: Hashable) -> pd.Series:
    return frame[column].drop_duplicates().compute()


def by_value(frame: Any, column: Hashable, work: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    """A Dask frame of `work(partition)`, once the rows with each value of a column lie together.

    If the column is None, the rows stay where they are.
    """
    import dask
    import dask.dataframe as dd

    grouped = Partitions.of(frame) if column is None else Partitions.of(frame).grouped(column)
    with dask.config.set({"dataframe.convert-string": False}):
        parts = tasks(work, grouped.delayed)
        return dd.from_delayed(parts, meta=work(grouped.empty), verify_meta=False)


@dataclass(frozen=True, eq=False)
class Partitions:
    """A frame's delayed partitions, an empty frame like them, and their index's bounds if known."""

    delayed: Sequence[Delayed]
    empty: pd.DataFrame
    divisions: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, frame: Any) -> "Partitions":
        """Split a Dask frame into its partitions. A pandas frame becomes a single partition."""
        import dask
        from dask.dataframe.utils import make_meta

        if not is_dask(frame):
            return cls([literal(frame)], frame.iloc[:0])
        # Dask would merge small files, and results would not line up with the frame.
        with dask.config.set({"optimization.tune.active": False}):
            delayed = frame.to_delayed()
        known = len(frame.divisions) == len(delayed) + 1
        return cls(delayed, make_meta(frame), frame.divisions if known else None)

    @property
    def rows(self) -> Sharded[pd.DataFrame]:
        return Sharded(pieces(self.delayed))

    def numbered(self, seen: Sequence["Fingerprint"]) -> "Partitions":
        """Return a copy that has each row's position in the whole frame in the column `ORDINAL`.

        Each later read of a partition has to give the rows that were `seen` in it.
        """
        starts = np.cumsum([0, *(one.rows for one in seen[:-1])]).tolist()
        delayed = tasks(_unchanged, self.delayed, [one.digest for one in seen], starts)
        return replace(self, delayed=delayed, empty=_numbered(self.empty, 0))

    def grouped(self, column: Hashable) -> "Partitions":
        """Shuffle the rows so that those with the same value of `column` share a partition."""
        import dask
        import dask.dataframe as dd

        keyed = tasks(partial(_keyed, column), self.delayed)
        with dask.config.set({"dataframe.convert-string": False}):
            frame = dd.from_delayed(keyed, meta=_keyed(column, self.empty), verify_meta=False)
            shuffled = frame.shuffle(on=_GROUP, shuffle_method="tasks").to_delayed()
        return Partitions(list(shuffled), self.empty)

    def series(self, delayed: Sequence[Delayed], name: str) -> Any:
        """A Dask series of numbers, from parts that are indexed like these partitions."""
        import dask.dataframe as dd

        empty = pd.Series([], self.empty.index, dtype=float, name=name)
        divisions = self.divisions if len(delayed) == len(self.delayed) else None
        return dd.from_delayed(list(delayed), empty, divisions, verify_meta=False)


class Fingerprint(NamedTuple):
    """How many rows a partition has, and a hash of them that ignores their order."""

    rows: int
    digest: int

    @classmethod
    def of(cls, partition: pd.DataFrame) -> "Fingerprint":
        hashes = pd.util.hash_pandas_object(partition, index=False).to_numpy()
        return cls(len(partition), int(hashes.sum() >> np.uint64(1)))


def _unchanged(partition: pd.DataFrame, digest: int, start: int) -> pd.DataFrame:
    if Fingerprint.of(partition).digest != digest:
        raise InputError(
            "The Dask frame gives other rows each time that it is read, as it does after a random "
            "step without a seed, or if its files change. Seed that step, or call persist() on "
            "the frame before building the design."
        )
    return _numbered(partition, start)


def _numbered(partition: pd.DataFrame, start: int) -> pd.DataFrame:
    return partition.assign(**{ORDINAL: np.arange(start, start + len(partition))})


def _keyed(column: Hashable, partition: pd.DataFrame) -> pd.DataFrame:
    """Add a hash of `column` to shuffle on. A label hashes alike as an integer and as a float."""
    codes, labels = pd.factorize(partition[column])
    texts = [str(float(one) if isinstance(one, int) else one) for one in labels.tolist()]
    return partition.assign(**{_GROUP: pd.util.hash_array(np.array([*texts, ""], object))[codes]})
