"""Treatment regimes: a fixed path, or a policy that reads the history."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points, on_host
from kernel_rdr.design.roles.policies import Decisions
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.columns import Column, as_stored, is_discrete, levels_of
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.pilot import stacked
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart


@dataclass(frozen=True)
class Period:
    """One treatment decision, as the survey of the whole frame found it.

    `history` ends with the treatment, and `span` is where that lies once encoded. `levels` are the
    treatment's values in the rows that this period's regression is fitted on. `hidden` are the
    frame's other columns. `pilot` is the history of a few rows of a Dask frame, and otherwise None.
    """

    history: Sequence[Column]
    span: range
    levels: list[Any]
    discrete: bool
    hidden: list[Name]
    pilot: pd.DataFrame | None

    @classmethod
    def of(
        cls, table: Table, history: Sequence[Column], span: range, present: Array, staying: Array
    ) -> "Period":
        """`present` marks the rows that reach the decision, and `staying` those followed after."""
        names = [column.name for column in history if column.missing is None]
        levels = levels_of(table.values(names[-1])[staying[present]])
        discrete = history[-1].levels is not None or is_discrete(len(levels), int(staying.sum()))
        hidden = [column for column in table.columns if column not in names]
        pilot = table.excerpt(names, present) if table.scan else None
        return cls(history, span, levels, discrete, hidden, pilot)

    @property
    def treatment(self) -> Column:
        return self.history[-1]

    @property
    def names(self) -> list[Name]:
        """The frame's columns in the history."""
        return [column.name for column in self.history if column.missing is None]

    def encode(self, values: Any, regime: str) -> Array:
        """Check the values that a regime assigns, and encode them as (len(values), width)."""
        values = pd.Series(values)
        assigns = f"Regime {regime!r} sets {self.treatment.name!r} to"
        if gaps := int(values.isna().sum()):
            raise InputError(
                f"{assigns} a missing value in {count(gaps, 'row')}. Give each a value."
            )
        if self.treatment.levels is not None:
            self.require_levels(values.unique().tolist(), regime)
            return self.treatment.encode(values)
        numbers = pd.to_numeric(values, errors="coerce").astype(np.float64)
        if not np.isfinite(numbers).all():
            strays = listing(values[~np.isfinite(numbers)].unique().tolist(), 3)
            raise InputError(f"{assigns} {strays}, but the column is numeric. Give finite numbers.")
        return self.treatment.encode(as_stored(numbers.to_numpy(), self.levels))

    def require_levels(self, values: Sequence[Any], regime: str) -> None:
        if self.discrete:
            unseen = [value for value in values if value not in self.levels]
            seen = f"from {listing(self.levels)}"
        else:
            unseen = [value for value in values if not self.levels[0] <= value <= self.levels[-1]]
            seen = f"between {self.levels[0]:g} and {self.levels[-1]:g}"
        if unseen:
            raise InputError(
                f"Regime {regime!r} sets {self.treatment.name!r} to {listing(unseen)}, which "
                f"never occurs in the data. Choose {seen}."
            )


class Path:
    """A value for each period. Stage t is evaluated with all treatments up to t overwritten."""

    def __init__(self, name: str, values: Any, periods: Sequence[Period]) -> None:
        values = _in_time_order(name, on_host(values), [p.treatment.name for p in periods])
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if len(values) != len(periods) or not all(map(pd.api.types.is_scalar, values)):
            raise InputError(
                f"Regime {name!r} is {values!r}, and there are {count(len(periods), 'period')}. "
                "Give a tuple with one value a period, or a "
                "function f(data, treatment_name)."
            )
        self.name, self.values, self.encoded = name, values, []
        for value, period in zip(values, periods, strict=True):
            self.encoded.append(period.encode([value], name))
            number = self.encoded[-1].item() if period.treatment.levels is None else value
            period.require_levels([value if number == value else number], name)

    def points(
        self, base: Array, periods: Sequence[Period], part: TablePart, present: Array
    ) -> Points:
        """`base` is the encoded history of the `present` rows of `part`."""
        columns = [j for period in periods for j in period.span]
        return Points(base, columns, np.hstack(self.encoded[: len(periods)]))


def _in_time_order(regime: str, values: Any, treatments: list[Name]) -> Any:
    """A mapping, or a Series with labels, is read by the treatments' names."""
    if isinstance(values, set | frozenset) and len(treatments) > 1:
        raise InputError(f"Regime {regime!r} is a set, which has no order. Give a tuple.")
    if not isinstance(values, Mapping | pd.Series):
        return values
    keys = list(values.keys())
    if len(keys) == len(treatments) and set(keys) == set(treatments):
        return [values[name] for name in treatments]
    if isinstance(values, pd.Series) and keys == list(range(len(keys))):
        return values
    raise InputError(
        f"Regime {regime!r} has values for {listing(keys)}, but the treatments are "
        f"{listing(treatments)}. Use those names, or give a tuple in time order."
    )


@dataclass(frozen=True)
class Policy:
    """A function of the history. It overwrites one period only, or a shift would compound."""

    name: str
    rule: Callable[[Any, Any], Any]

    def points(
        self, base: Array, periods: Sequence[Period], part: TablePart, present: Array
    ) -> Points:
        period = periods[-1]
        if not len(base):
            return Points(base)
        history = part.excerpt(period.names, present)
        decided = self._decided(period, history)
        if part.pilot is not None:
            beside = self._decided(period, stacked([history, period.pilot]))[: len(history)]
            if not np.allclose(decided, beside, rtol=1e-12, atol=0):
                raise InputError(
                    "A policy gives a row a value that depends on the other rows, or on chance, "
                    "so it would differ between partitions. Compute any mean or quantile "
                    "beforehand, and use it in the policy as a constant."
                )
        return Points(base, list(period.span), decided)

    def _decided(self, period: Period, history: Any) -> Array:
        decisions = Decisions(self.name, self.rule, history, period.treatment.name, period.hidden)
        return period.encode(decisions.values(), self.name)


def read_regimes(regimes: Any, periods: Sequence[Period]) -> dict[str, Path | Policy]:
    """The caller's regimes by name, or `never` and `always`."""
    if regimes is None:
        for period in periods:
            if not set(period.levels) <= {0, 1}:
                raise InputError(
                    f"Treatment {period.treatment.name!r} is not 0/1: it has "
                    f"{listing(period.levels, 4)}. Say what to compare with "
                    + argument(
                        "regimes", "NAME=VALUES", "regimes={'name': (a value for each period), ...}"
                    )
                    + "."
                )
        regimes = {"never": (0,) * len(periods), "always": (1,) * len(periods)}
    if not isinstance(regimes, Mapping) or not regimes:
        raise InputError("regimes must map names to regimes, as in {'always': (1, 1)}.")
    named = {str(name): rule for name, rule in regimes.items()}
    return {n: Policy(n, x) if callable(x) else Path(n, x, periods) for n, x in named.items()}
