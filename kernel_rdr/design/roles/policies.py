"""Calling the caller's policy, and matching what it returns to the rows that it was shown."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, on_host
from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.tables.frames import Name


@dataclass(frozen=True)
class Decisions:
    """A policy at one period. It is shown copies of `history`, a pandas or Polars frame."""

    regime: str
    rule: Callable[[Any, Any], Any]
    history: Any
    treatment: Name
    hidden: list[Name]

    def values(self) -> Array:
        """One value for all rows, or one for each. Labels count wherever they are unambiguous."""
        rows = np.arange(len(self.history))
        decided, shown = self._ask(rows)
        if isinstance(shown, pd.DataFrame):
            if isinstance(decided, pd.Series) and (aligned := self._by_label(decided)) is not None:
                return aligned
            # A Series that does not follow the frame's new order was made before the change.
            vouched = isinstance(decided, pd.Series) and not shown.index.equals(decided.index)
            if np.ndim(decided) and not vouched and _reordered(self.history, shown, self.treatment):
                raise self._out_of_order("sorts its argument in place")
        values = np.asarray(on_host(decided))
        if values.shape not in ((), rows.shape):
            raise InputError(
                f"Regime {self.regime!r} returned shape {values.shape} for {len(rows):,} rows. "
                "Return one value, or one for each row of the frame that the policy is given."
            )
        if values.ndim and _clumped(values) and self._sorts(values):
            raise self._out_of_order("returns its values in sorted order")
        return np.atleast_1d(values)

    def _by_label(self, decided: pd.Series) -> Array | None:
        """None if the values are to be read by position."""
        index, labels = self.history.index, decided.index
        if labels.nlevels > index.nlevels:  # `groupby().apply` puts the group in front.
            labels = labels.droplevel(list(range(labels.nlevels - index.nlevels)))
        # Labels that only count the rows, or that repeat, cannot vouch for an order.
        counting = labels.equals(pd.RangeIndex(len(index)))
        if decided.index.equals(index) and (counting or not index.is_unique):
            return None
        places = labels.get_indexer(index) if labels.is_unique and index.is_unique else None
        labelled = places is not None and places.min() >= 0
        # Such labels number the rows as they were shown, unless the Series was made beforehand.
        if counting and not (labelled and self._ignores_rows(decided.to_numpy())):
            return None
        if labelled:
            return decided.to_numpy()[places]
        if places is None:
            raise self._out_of_order("returns a Series in another order, and row labels repeat")
        raise InputError(
            f"Regime {self.regime!r} returns a Series without the labels of "
            f"{count(int((places < 0).sum()), 'row')} ({listing(index[places < 0], 3)}). Compute "
            "it from the frame that the policy is given, with a value for each row."
        )

    def _sorts(self, values: Array) -> bool:
        """Whether the answer depends on which rows are shown, but not on their order."""
        shuffled = np.random.default_rng(0).permutation(len(values))
        if not self._answers(shuffled, values) or self._ignores_rows(values):
            return False
        # The rows may be in the policy's order already: that of a column which settles the values.
        frame, changes = self.history, values[1:] != values[:-1]
        columns = (pd.Series(np.asarray(frame[name])) for name in nw.from_native(frame).columns)
        return not any(
            (c.is_monotonic_increasing or c.is_monotonic_decreasing)
            and (c.values[1:] != c.values[:-1])[changes].all()
            for c in columns
        )

    def _ignores_rows(self, values: Array) -> bool:
        return self._answers(np.zeros(len(values), dtype=int), values)

    def _answers(self, rows: Array, values: Array) -> bool:
        try:
            return np.array_equal(np.asarray(on_host(self._ask(rows)[0])), values)
        except Exception:  # The policy was not written for such rows.
            return False

    def _ask(self, rows: Array) -> tuple[Any, Any]:
        """The answer for these rows, and their frame as the policy left it."""
        if isinstance(self.history, pd.DataFrame):
            shown = self.history.iloc[rows].copy()
        else:
            shown = nw.from_native(self.history, eager_only=True)[rows].to_native()
        try:
            decided = self.rule(shown, self.treatment)
            if type(decided).__module__.startswith("polars") and hasattr(decided, "meta"):
                decided = shown.with_columns(decided.alias("decided"))["decided"]  # An expression.
        except Exception as error:
            # Each frame library has its own error for an unknown column, but all of them quote it.
            cause = str(error).partition("\n")[0].partition("valid columns")[0]
            for column in self.hidden:
                if f"'{column}'" in cause or f'"{column}"' in cause:
                    raise InputError(
                        f"Regime {self.regime!r} reads column {column!r} to set "
                        f"{self.treatment!r}, but a policy sees only the history up to its "
                        "period, or as much of it as its stage does. If the column is known "
                        "by then, add it to the covariates, or to baseline."
                    ) from error
            how = "A policy is called as f(data, treatment_name), with all rows at once."
            error.add_note(f"In regime {self.regime!r}. {how}")
            raise
        if len(getattr(decided, "columns", ())) == 1:
            decided = decided[decided.columns[0]]
        return decided, shown

    def _out_of_order(self, what: str) -> InputError:
        return InputError(
            f"Regime {self.regime!r} {what}, so its values cannot be matched to the rows. Have the "
            "policy keep the order of the rows. Or give a pandas frame a unique index, with "
            "reset_index(drop=True), and return a Series that keeps those labels."
        )


def _reordered(before: pd.DataFrame, after: pd.DataFrame, treatment: Name) -> bool:
    """Whether `after` has a column's values in another order. A policy may change the treatment."""
    kept = [name for name in before if name in after and name != treatment]
    if not kept or len(before) != len(after):
        return False
    columns = ((_hashes(before[name]), _hashes(after[name])) for name in kept)
    return any((old != new).any() and (np.sort(old) == np.sort(new)).all() for old, new in columns)


def _hashes(values: pd.Series) -> Array:
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _clumped(values: Array) -> bool:
    """Whether neighbours agree far more often than in a random order."""
    sortable = pd.Series(values).astype(str) if values.dtype == object else values
    ranks = pd.factorize(sortable, True)[0]
    shuffled = np.random.default_rng(0).permutation(ranks)
    return bool(np.abs(np.diff(ranks)).sum() < np.abs(np.diff(shuffled)).sum() / 3)
