"""The survey of a whole frame: its checks, each column's encoding, and its totals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count
from kernel_rdr.rows.frames import is_dask
from kernel_rdr.rows.parts import InMemory
from kernel_rdr.tables.columns import Column, describe, typed
from kernel_rdr.tables.frames import Name, check_roles, open_frame, per_frame, value_labels
from kernel_rdr.tables.pilot import ScannedFrame
from kernel_rdr.tables.sample import require_clusters
from kernel_rdr.tables.selection import ColumnsRead, require_rows
from kernel_rdr.tables.table_part import TablePart
from kernel_rdr.tables.tally import Tally, answers, counted, kept_and_lost

T = TypeVar("T")
_MOST_INDICATORS = 1000  # A covariate with more levels is held as one column of codes.
_OUTCOMES = ("outcome", "time", "event", "competing")


class Origin(NamedTuple):
    """How a frame was read: its columns' `roles`, the `rows` used and `dropped`, and its gaps."""

    name: str
    roles: Mapping[str, Sequence[Name]]
    missing: str
    rows: int
    dropped: int
    missing_values: Mapping[str, int]


class Table(TablePart):
    """One frame, which is read and never changed.

    As a `TablePart` it has all the rows of a frame in memory, but only the pilot of a Dask frame.
    The pilot has every level and both extremes of each column. For counts, means or quantiles,
    use `tally`, which always covers the whole frame.

    Parameters
    ----------
    frame : pandas, Polars or Dask frame
    name : str
        The argument that the frame was passed as, for messages.
    roles : mapping
        Role to column names. Every column that is read must have one.
    observed : column names
        0/1 columns in time order. A row is *followed* through k if the first k are all 1. The
        role "outcome" is read only in the rows that are followed throughout.
    events : column names
        Those of `observed` that a row is followed past if they are 0, and not 1.
    periods : lists of column names, optional
        In place of that rule, `periods[k]` is read only in the rows followed past `observed[k]`.
    sample_weight, cluster, missing, by
        As in `treatment_effect`. Under "keep", the roles "covariates" and "outcome" may have gaps,
        as may `events`, and the roles of a time to an event.
    advice : str
        What a missing value means, if it cannot be that a row left the study.
    noun : str
        What messages call a row.
    in_parts : bool
        Treat a frame in memory as one partition, since the design's other frame is on Dask.
    """

    def __init__(
        self,
        frame: Any,
        name: str,
        roles: Mapping[str, Sequence[Name]],
        *,
        observed: Sequence[Name] = (),
        events: Sequence[Name] = (),
        periods: Sequence[Sequence[Name]] | None = None,
        sample_weight: Name | None = None,
        cluster: Name | None = None,
        missing: str = "error",
        by: Name | None = None,
        advice: str = "",
        noun: str = "row",
        in_parts: bool = False,
    ) -> None:
        if missing not in ("error", "drop", "keep"):
            raise InputError(
                f"missing={missing!r} is not an option. Pass 'error', 'keep' or 'drop'."
            )
        frame = frame if is_dask(frame) else open_frame(frame, name)
        self.columns, self.texts = list(frame.columns), value_labels(frame)
        sampling = {"sample_weight": [sample_weight], "cluster": [cluster]}
        sampling = {role: names for role, names in sampling.items() if names[0] is not None}
        roles = {**roles, "observed": [c for c in observed if c not in events], **sampling}
        check_roles(frame, name, roles)
        periods = [roles.get("outcome", ())] if periods is None else periods
        read_after = {column: k for k, column in enumerate(observed)}
        for k, later in enumerate(periods[: len(observed)], start=1):
            read_after.update(dict.fromkeys(later, k))
        used = list(dict.fromkeys(column for names in roles.values() for column in names))
        selection = ColumnsRead(
            name, used, observed, read_after, sample_weight, cluster, events, advice, noun
        )

        if missing == "keep":  # A row of no known group, cluster or weight is dropped.
            needed = by, cluster, sample_weight
            filled = [column for column in roles.get("covariates", ()) if column not in needed]
            outcomes = [column for role in _OUTCOMES for column in roles.get(role, ())]
            selection = replace(selection, filled=filled, outcomes=outcomes)

        #: None for a frame in memory.
        self.scan = ScannedFrame.of(frame, selection) if in_parts or is_dask(frame) else None
        self._typed: dict[Name, pd.Series] = {}
        super().__init__(self.scan.pilot if self.scan else frame, selection)
        if self.scan:
            self.gaps = self.scan.gaps
            self.sample.source = replace(self.sample.source, incomplete=self.scan.incomplete)
        usable = self.scan.usable if self.scan else len(self.sample)
        missed = {str(column): rows for column, rows in self.gaps.items()}
        self.origin = Origin(name, roles, missing, usable, self.sample.source.incomplete, missed)
        #: What any design on this table should warn of.
        self.doubts = list(self._blanks_for_no(missing != "error" and usable > 1))
        require_rows(selection, usable, self.gaps, missing)
        self._require_followers(periods)
        if cluster is not None:
            require_clusters(self.sample.source_units)

    def __reduce__(self) -> str:
        raise TypeError("The function that builds a part must read that part, and not the Table.")

    def values(self, column: Name) -> pd.Series:
        """Checked floats or categories, in the rows where `column` is read."""
        if column not in self._typed:
            if column in self.gaps and not self.known(column).any():
                raise InputError(f"Column {column!r} is missing in every usable row. Leave it out.")
            self._typed[column] = typed(column, self._stored(column))
        return self._typed[column]

    def described(self, names: Sequence[Name], *others: "Table") -> list[Column]:
        """How to encode each of these columns, here and in any other tables that have them.

        A covariate whose gaps are kept is followed by their indicator.
        """
        tables, columns = (self, *others), []
        for name in names:
            column = describe(name, *(table.values(name) for table in tables))
            covariate = name in self.origin.roles.get("covariates", ())
            wide = covariate and column.width > _MOST_INDICATORS
            column = replace(column, texts=self.texts.get(name, {}), coded=wide)
            if name not in self.selection.filled:
                columns.append(column)
                continue
            gaps = any(name in table.gaps for table in tables)
            columns.append(replace(column, fill=self._middling(column, gaps)))
            if gaps:
                columns.append(Column(self.unused_name(f"{name} missing"), missing=name))
        return columns

    def unused_name(self, name: str) -> str:
        """For a column that a design adds."""
        return self.unused_name(f"{name}_") if name in self.columns else name

    @property
    def notes(self) -> Iterator[str]:
        """What the printed result says of the gaps that are kept."""
        selection = self.selection
        texts = f"Filled in {selection.name}, each with an indicator", "Counted as not observed"
        for names, text in zip((selection.filled, selection.outcomes), texts, strict=True):
            if gaps := {column: self.gaps[column] for column in names if column in self.gaps}:
                yield f"{text}: {selection.counted(gaps, 20)}."

    def tally(self, columns: Sequence[Name]) -> Tally:
        """The distinct values of these columns in the whole frame, with their rows and weights."""
        return Tally.of(columns, self._each(partial(counted, self.selection, columns)))

    def total(self, work: Callable[[TablePart], Array]) -> Array:
        """The sum of `work` over all the parts of the frame."""
        if self.scan is None:
            return work(self)
        selection = self.selection
        return np.sum(self._each(lambda frame: work(TablePart(frame, selection))), axis=0)

    def dropped(self, column: Name) -> dict[Any, float]:
        """For each value of a column that lost rows to missing values, the share that it lost."""
        if not self.gaps:
            return {}
        counts = pd.concat(self._each(partial(kept_and_lost, self.selection, column)))
        shares = counts.groupby(level=0, sort=False).sum().eval("lost / rows")
        return dict(shares[shares > 0])

    def _middling(self, column: Column, exactly: bool) -> Any:
        """A column's median or commonest level. Without gaps to fill, a Dask pilot's will do."""
        if not exactly:
            values = self.values(column.name)
            if column.levels:
                return values.mode()[0]
            return float(values[:: 1 + len(values) // 9999].median())
        tally = self.tally([column.name])
        if column.levels:
            levels = tally.values[column.name]
            totals = pd.Series(tally.weights).groupby(levels, observed=True).sum()
            return min(totals.index[totals == totals.max()], key=str)
        return float(tally.quantiles(column.name, [0.5])[0])

    def _each(self, work: Callable[[Any], T]) -> list[T]:
        return (self.scan.partitions.rows if self.scan else InMemory(self._frame)).each(work)

    def _blanks_for_no(self, dropping: bool) -> Iterator[Doubt]:
        """In a column of ones and blanks, a blank means no. Dropping would keep only the ones."""
        names = [column for column in self.gaps if column not in self.selection.filled]
        found = np.sum(self._each(partial(answers, names)), axis=0) if names else []
        for column, (ones, others) in zip(names, found, strict=True):
            if others >= min(ones / 20, self.gaps[column] / 10):  # A few zeros may have been typed.
                continue
            apart = f"Apart from {count(int(others), 'row')}, column" if others else "Column"
            message = (
                f"{apart} {column!r} is 1 or else missing, in {count(self.gaps[column], 'row')}, "
                "so a blank seems to mean 0. Without those rows, only the ones remain, and the "
                f"answer is wrong. Fill the blanks, as data[{column!r}].fillna(0) does."
            )
            if not dropping:
                raise InputError(message)
            yield Doubt("blank_as_zero", message)

    def _require_followers(self, periods: Sequence[Sequence[Name]]) -> None:
        for k, column in enumerate(self.selection.observed):
            if self.followed[k + 1].any():
                continue
            if column not in self.selection.events:
                raise InputError(
                    f"No usable row has {column!r} equal to 1. An observed column is 1 for a "
                    "row that is still followed, and 0 for one that has left."
                )
            if any(periods[k:]):
                raise InputError(
                    f"No row is at risk after {column!r}. Leave out the later periods."
                )


def sampling_of(
    frames: Sequence[Any], sample_weight: Any, cluster: Any, missing: str, by: Name | None = None
) -> list[dict[str, Any]]:
    """For each of a design's frames, the arguments of `Table` that all design functions share."""
    weights = per_frame("sample_weight", sample_weight, frames)
    clusters = per_frame("cluster", cluster, frames)
    shared = {"missing": missing, "by": by, "in_parts": any(map(is_dask, frames))}
    pairs = zip(weights, clusters, strict=True)
    return [{"sample_weight": weight, "cluster": group, **shared} for weight, group in pairs]
