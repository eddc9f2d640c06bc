"""What a result and a pooled result share: estimates by name, and their tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar

import pandas as pd

from kernel_rdr.results.display import Displayed
from kernel_rdr.results.known import ByEstimand

E = TypeVar("E", bound="HasInterval")


class HasInterval(Protocol):
    """An estimate with an interval."""

    def conf_int(self, level: float) -> tuple[float, float]: ...


class EstimateTable(Displayed, Mapping[str, E]):
    """A mapping from each estimand's name to its estimate."""

    #: The estimates' attributes that `summary` gives after the interval.
    _further: tuple[str, ...]
    _estimates: ByEstimand[E]

    def __getitem__(self, name: str) -> E:
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimand's interval, in the columns `lower` and `upper`."""
        return _intervals(self, level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each estimand, with `estimate, std_error, lower, upper, p_value`.

        A fit adds `plug_in` and `balancing`. A pooled result adds `degrees_of_freedom` and
        `missing_information`.
        """
        return summary_of(self, self._further, level)


def _intervals(estimates: Mapping[str, E], level: float) -> pd.DataFrame:
    intervals = [one.conf_int(level) for one in estimates.values()]
    return pd.DataFrame(intervals, pd.Index(list(estimates), name="estimand"), ["lower", "upper"])


def summary_of(estimates: Mapping[str, E], further: Sequence[str], level: float) -> pd.DataFrame:
    frame = _intervals(estimates, level)
    for column in ("estimate", "std_error", "p_value", *further):
        frame[column] = [getattr(one, column) for one in estimates.values()]
    return frame[["estimate", "std_error", "lower", "upper", "p_value", *further]]


def headers(level: float) -> list[str]:
    """Return the first headers of a printed table of estimates."""
    ends = [f"{50 + side * 50 * level:g}%" for side in (-1, 1)]
    return ["", "Estimate", "Std. error", *ends, "p-value"]


def cells(one: Any, level: float, spec: str) -> list[str]:
    """Return an estimate's cells under those headers, with its numbers in the format `spec`."""
    numbers, p_value = (one.estimate, one.std_error, *one.conf_int(level)), one.p_value
    return [*(format(x, spec) for x in numbers), "<0.001" if p_value < 0.001 else f"{p_value:.3f}"]
