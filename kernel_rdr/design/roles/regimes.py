"""Treatment regimes: a fixed path, a policy that reads the history, or chances."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points, finite_copy, on_host
from kernel_rdr.design.roles.policies import Decisions
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.columns import Column, as_stored, is_discrete, levels_of, spans
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.pilot import stacked
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart

_ROUNDING = 1e-6  # Chances may have been computed in float32.
#: A regime's functional at one stage: points, each with a chance that may vary by row.
Terms = list[tuple[Any, Points]]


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
        values = np.asarray(values)
        assigns = f"Regime {regime!r} sets {self.treatment.name!r} to"
        if gaps := int(pd.isna(values).sum()):
            raise InputError(
                f"{assigns} a missing value in {count(gaps, 'row')}. Give each a value."
            )
        if self.treatment.levels is not None:
            self.require_levels(pd.unique(values).tolist(), regime)
            return self.treatment.encode(values)
        numbers = pd.to_numeric(values, errors="coerce").astype(np.float64)
        if not np.isfinite(numbers).all():
            strays = listing(pd.unique(values[~np.isfinite(numbers)]).tolist(), 3)
            raise InputError(f"{assigns} {strays}, but the column is numeric. Give finite numbers.")
        return self.treatment.encode(as_stored(numbers, self.levels))

    def constant(self, value: Any, regime: str) -> Array:
        """Encode one value that a regime names, which has to occur in the data."""
        encoded = self.encode([value], regime)
        number = encoded.item() if self.treatment.levels is None else value
        self.require_levels([value if number == value else number], regime)
        return encoded

    def asked(
        self,
        regime: str,
        rule: Callable,
        part: TablePart,
        present: Array,
        read: Callable[[Array], Array],
    ) -> Array:
        """Call the caller's `rule` on the history of the `present` rows, and `read` its answer."""

        def answer(history: Any) -> Array:
            return read(Decisions(regime, rule, history, self.treatment.name, self.hidden).values())

        history = part.excerpt(self.names, present)
        found = answer(history)
        if part.pilot is not None:
            beside = answer(stacked([history, self.pilot]))[: len(history)]
            if not np.allclose(found, beside, rtol=1e-12, atol=0):
                raise InputError(
                    "A policy gives a row a value that depends on the other rows, or on chance, "
                    "so it would differ between partitions. Compute any mean or quantile "
                    "beforehand, and use it in the policy as a constant."
                )
        return found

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
                "Give a tuple with one value a period, or a function f(data, treatment_name)."
            )
        self.values = values
        pairs = zip(values, periods, strict=True)
        self.encoded = {at.treatment.name: at.constant(value, name) for value, at in pairs}

    def terms(self, base: Array, columns: Sequence[Column]) -> Terms:
        """`base` is a stage's encoded history, which has these `columns`."""
        held = {name: at for name, at in spans(columns).items() if name in self.encoded}
        values = np.hstack([self.encoded[name] for name in held]) if held else None
        return [(1, Points(base, [j for at in held.values() for j in at], values))]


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

    def terms(self, base: Array, period: Period, part: TablePart, present: Array) -> Terms:
        """`base` is the encoded history of the `present` rows of `part`."""
        encode = partial(period.encode, regime=self.name)
        decided = period.asked(self.name, self.rule, part, present, encode) if len(base) else None
        return [(1, Points(base, list(period.span), decided))]


@dataclass(frozen=True)
class Stochastic:
    """A regime of `time_varying` that draws each period's treatment at random.

    Its mean is computed as the exact mixture over the levels, so nothing is drawn.

    Parameters
    ----------
    chances : dict
        From each level to its chance, as in `{0: 0.7, 1: 0.3}`. A chance is a number, or a function
        `f(data, treatment_name)` of the history, as a policy is. They sum to one in every row.
    """

    chances: Mapping[Any, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.chances, Mapping) or not self.chances:
            raise InputError("Stochastic maps levels to chances, as in {0: 0.7, 1: 0.3}.")
        object.__setattr__(self, "chances", dict(self.chances))
        given = [_as_chances("Stochastic", [c]) for c in self.chances.values() if not callable(c)]
        if len(given) == len(self.chances):
            _require_total("Stochastic", given)


def _as_chances(whose: str, values: Any) -> Array:
    chances = finite_copy(values, f"A chance of {whose}", ndim=1)
    if (strays := chances[np.abs(chances - 0.5) > 0.5 + _ROUNDING]).size:
        raise InputError(f"{whose} has the chance {strays[0]:g}. Give chances from 0 to 1.")
    return chances.clip(0, 1)


def _require_total(whose: str, chances: Sequence[Array]) -> Array:
    total = reduce(np.add, chances)
    if (strays := total[np.abs(total - 1) > _ROUNDING]).size:
        remedy = "Give every level its chance."
        raise InputError(f"The chances of {whose} sum to {strays[0]:g}, and not to one. {remedy}")
    return total


@dataclass(frozen=True)
class Mixture:
    """A `Stochastic` regime. Like a policy, it overwrites one period at a time."""

    name: str
    chances: Mapping[Any, Any]

    def terms(self, base: Array, period: Period, part: TablePart, present: Array) -> Terms:
        whose, terms = f"regime {self.name!r}", []
        for level, rule in self.chances.items():
            if not callable(rule):
                chance = _as_chances(whose, [rule])
            elif len(base):
                chance = period.asked(self.name, rule, part, present, partial(_as_chances, whose))
            else:
                chance = np.empty(0)
            if callable(rule) or chance.any():
                points = Points(base, list(period.span), period.constant(level, self.name))
                terms.append((chance, points))
        total = _require_total(whose, [chance for chance, _ in terms])
        # Every part of a Dask frame must have the same kind of coefficient.
        varies = any(map(callable, self.chances.values()))
        shares = ((chance / total, points) for chance, points in terms)
        return [(np.broadcast_to(c, len(base)) if varies else c.item(), at) for c, at in shares]


Regime = Path | Policy | Mixture


def read_regimes(regimes: Any, periods: Sequence[Period]) -> dict[str, Regime]:
    """The caller's regimes by name, or `never` and `always`."""
    if regimes is None:
        for period in periods:
            if not set(period.levels) <= {0, 1}:
                name, has = period.treatment.name, listing(period.levels, 4)
                fault = f"Treatment {name!r} is not 0/1: it has {has}. Say what to compare with "
                example = "regimes={'name': (a value for each period), ...}"
                raise InputError(fault + argument("regimes", "NAME=VALUES", example) + ".")
        regimes = {"never": (0,) * len(periods), "always": (1,) * len(periods)}
    if not isinstance(regimes, Mapping) or not regimes:
        raise InputError("regimes must map names to regimes, as in {'always': (1, 1)}.")
    plans: dict[str, Regime] = {}
    for name, rule in zip(map(str, regimes), regimes.values(), strict=True):
        if isinstance(rule, Stochastic):
            plans[name] = Mixture(name, rule.chances)
        else:
            plans[name] = Policy(name, rule) if callable(rule) else Path(name, rule, periods)
    return plans
