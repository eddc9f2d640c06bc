"""How one column of a table becomes numbers, and back."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, finite_copy
from kernel_rdr.errors import InputError, argument, count, listing
from kernel_rdr.tables.frames import gaps_in

MOST_CODES = 20  # A column with more distinct numbers than this is a measurement, not a code.
_NUMBERS = {"boolean", "integer", "floating", "mixed-integer-float", "decimal"}
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
_MISSING_WORDS = {"", ".", "-", "?", "na", "n/a", "#n/a", "nan", "null"}
# Such as "1,5", "$1 200", "45%", "12 kg", "EUR 30" and "2024-01-05".
_FORMATTED = r"(?:[A-Z]{3} )?\W*\d[\d\W]*[^\d\s]{0,6}\s*$"
_CATEGORICAL = argument("categorical", text="a categorical type")


@dataclass(frozen=True)
class Column:
    """A number (`levels` is None), one 0/1 column for two levels, or an indicator a level.

    `numeric_levels` marks numbers that are encoded by level, such as the arms 0, 1 and 2. `texts`
    has the labels that a file of Stata or SPSS gives its codes.

    A dose has `knots`, between which a step function of it is interpolated. If `positive` names
    another column, this one is not read from a frame, and is 1 where that one is above zero.
    If `missing` does, it is 1 where that one has a gap. `fill` is the value that a gap takes.
    The default kernel never puts a column on a log scale if it `keeps_scale`. A `coded`
    category is one column, which holds each level's position.
    """

    name: Hashable
    levels: tuple[Any, ...] | None = None
    numeric_levels: bool = False
    texts: Mapping[Any, str] = field(default_factory=dict, compare=False)
    knots: tuple[float, ...] = ()
    positive: Hashable | None = None
    missing: Hashable | None = None
    fill: Any = None
    keeps_scale: bool = False
    coded: bool = False

    @property
    def source(self) -> Hashable:
        """The frame's column that this one is made from."""
        return next((one for one in (self.positive, self.missing) if one is not None), self.name)

    @property
    def in_a_gap(self) -> Array:
        """The encoding, (1, width), of a row that lacks its value."""
        return np.ones((1, 1)) if self.missing is not None else self.encode([self.fill])

    def shown(self, level: Any) -> str:
        return f"{level!r} ({self.texts[level]})" if level in self.texts else repr(level)

    @property
    def _indicated(self) -> tuple[Any, ...]:
        assert self.levels is not None
        return self.levels[1:] if len(self.levels) == 2 else self.levels

    @cached_property
    def labels(self) -> list[str]:
        """A name for each encoded column."""
        if self.levels is None or self.coded:
            return [str(self.name)]
        return [f"{self.name}={level}" for level in self._indicated]

    @property
    def width(self) -> int:
        return 1 if self.levels is None or self.coded else len(self._indicated)

    def read(self, values: Any) -> Array:
        """Values of shape (n,), however they are stored, as floats or else as labels."""
        if self.levels is None or self.numeric_levels:
            return as_numbers(self.name, pd.Series(values, copy=False))
        return np.asarray(values, dtype=object)

    def encode(self, values: Any, remedy: str = "") -> Array:
        """Values of shape (n,) to floats of shape (n, width). `remedy` is for an unknown level."""
        if self.missing is not None:
            return np.zeros((len(values), 1))
        values = self.read(values)
        if self.levels is None:
            return values[:, None] if self.positive is None else 1.0 * (values[:, None] > 0)
        codes = pd.Index(self.levels, dtype=object).get_indexer(values.astype(object, copy=False))
        if unseen := pd.unique(values[codes < 0]).tolist():
            raise InputError(
                f"Column {self.name!r} holds {listing(unseen)}, which the fit never saw. "
                + (remedy or f"Choose from {listing(self.levels)}.")
            )
        if self.coded:
            return codes[:, None].astype(np.float64)
        return (codes[:, None] == np.arange(len(self.levels))[-self.width :]).astype(np.float64)

    def codes(self, encoded: Array) -> Array:
        """From indicators of shape (n, width) back to positions in `levels`."""
        assert self.levels is not None
        one_column = self.width == 1 < len(self.levels)
        return encoded[:, 0].astype(int) if one_column else encoded.argmax(axis=1)

    def decode(self, encoded: Array) -> Any:
        """The inverse of `encode`: numbers, or a categorical."""
        if self.levels is None:
            return encoded[:, 0]
        if self.numeric_levels:
            return np.array(self.levels)[self.codes(encoded)]
        return pd.Categorical.from_codes(self.codes(encoded), list(self.levels))


def is_discrete(values: int, rows: int) -> bool:
    """Whether so many distinct numbers in so many rows are levels, as against measurements."""
    return values <= max(2, min(MOST_CODES, rows / 2))


def knots(values: Array, rows: Array) -> tuple[float, ...]:
    """About ten of a dose's sorted values, which so many `rows` have each."""
    counts = rows.cumsum()
    # Trees are flat near the ends of the doses, so the outer knots lie short of those.
    inner = np.unique(values[counts.searchsorted(counts[-1] * np.linspace(0.05, 0.95, 10))])
    found = values if len(values) <= 11 else inner if len(inner) > 1 else values[[0, -1]]
    return tuple(found.tolist())


def spans(columns: Sequence[Column]) -> dict[Hashable, range]:
    """Where each column lies once they are encoded side by side."""
    ends = accumulate(column.width for column in columns)
    return {c.name: range(end - c.width, end) for c, end in zip(columns, ends, strict=True)}


def describe(name: Hashable, *parts: pd.Series) -> Column:
    """One encoding for a column that `typed` has read from one frame or several."""
    categorical = [isinstance(part.dtype, pd.CategoricalDtype) for part in parts]
    if not any(categorical):
        return Column(name)
    if not all(categorical):
        raise InputError(
            f"Column {name!r} holds numbers in one frame and categories in the other. "
            "Give it the same type in both."
        )
    levels = dict.fromkeys(level for part in parts for level in part.cat.categories.tolist())
    return Column(name, tuple(levels))


def typed(name: Hashable, values: pd.Series) -> pd.Series:
    """Values without gaps, as finite floats or as a categorical with no unused level."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    if values.dtype.kind in "biuf" and np.isfinite(numbers := values.to_numpy(np.float64)).all():
        return pd.Series(numbers, values.index, name=values.name, copy=False)
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        values = _from_text(name, values)
    elif kind in _NUMBERS or all(isinstance(value, Real | Decimal) for value in values):
        values = values.astype(np.float64)
    elif kind.startswith("mixed"):
        strays = values[pd.to_numeric(values.astype(str), errors="coerce").isna()].astype(str)
        raise InputError(
            f"Column {name!r} mixes types: {listing(strays.unique(), 3)} in "
            f"{count(len(strays), 'row')}. Make it all numbers or all text, with gaps as NaN."
        )
    else:
        raise InputError(
            f"Column {name!r} holds {kind} values. Convert it to numbers (for dates, days "
            "since a start date), text or a categorical."
        )
    if values.dtype == np.float64 and (infinite := int(np.isinf(values).sum())):
        raise InputError(
            f"Column {name!r} is infinite in {count(infinite, 'row')}. Correct those values, or "
            "set them to NaN and pass " + argument("missing", "drop") + "."
        )
    return values


def has_strays(numbers: int, words: int, rows_with_words: int, rows: int) -> bool:
    """Whether so many distinct numbers and words are a measurement with slips, not labels."""
    rare = numbers > max(words, 1) and rows_with_words <= max(1, rows / 200)
    return rare or numbers > max(MOST_CODES / 2, words)


def _from_text(name: Hashable, text: pd.Series) -> pd.Series:
    """Read text as categories, unless it is really a measurement or an identifier."""
    values = text.astype("category")
    levels = pd.Series(values.cat.categories, dtype=object)
    numbers = pd.to_numeric(levels, errors="coerce").astype(np.float64)
    words = levels[numbers.isna()]
    declare = "If its values are labels, give it " + _CATEGORICAL + "."
    if words.empty:
        if (twins := numbers.duplicated(keep=False)).any() and 2 * len(levels) <= len(text):
            if len(levels) <= MOST_CODES:
                return values
            raise InputError(
                f"Column {name!r} holds {listing(levels[twins], 2)}, which differ as text but "
                "not as numbers. If it is a measurement, convert it to numbers. " + declare
            )
        if (numbers % 1 != 0).any():
            return pd.Series(numbers.to_numpy()[values.cat.codes], index=text.index)
        if len(levels) > MOST_CODES:
            raise InputError(
                f"Column {name!r} holds {len(levels):,} different whole numbers, stored as "
                "text. If it is a measurement, convert it to numbers. " + declare
            )
    elif len(words) < len(levels):
        rows = int(text.isin(words).sum())
        gaps = words.str.strip().str.casefold().isin(_MISSING_WORDS).all()
        if gaps or has_strays(len(levels) - len(words), len(words), rows, len(text)):
            raise InputError(
                f"Column {name!r} holds numbers, except for {listing(words, 3)} in "
                f"{count(rows, 'row')}. Correct those or set them to NaN, and convert the "
                "column to numbers. " + declare
            )
    if len(formatted := levels[levels.str.match(_FORMATTED)]) > max(MOST_CODES, len(levels) / 2):
        raise InputError(
            f"Column {name!r} has {len(formatted):,} different texts that look like numbers or "
            f"dates ({listing(formatted, 3)}). Convert it to numbers, without units or "
            "separators. " + declare
        )
    if len(levels) > max(2 * MOST_CODES, len(text) / 2):
        raise InputError(
            f"Column {name!r} has {len(levels):,} different texts in {len(text):,} rows "
            f"({listing(levels, 3)}). Leave it out if it is an identifier, and convert it to "
            "numbers if it is a measurement. If rare labels are meant, merge them."
        )
    return values


def levels_of(values: pd.Series) -> list[Any]:
    """The distinct values of a typed column, in order, with whole numbers as integers."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.remove_unused_categories().cat.categories.tolist())
    return [int(value) if value.is_integer() else value for value in np.unique(values).tolist()]


def as_stored(numbers: Array, levels: Sequence[Any]) -> Array:
    """The numbers, or the levels that they become in a column of float32, as 0.1 does."""
    if not isinstance(levels[0], int | float):
        return numbers
    with np.errstate(over="ignore"):
        rounded = numbers.astype(np.float32).astype(np.float64)
    return np.where(np.isin(rounded, levels) & ~np.isin(numbers, levels), rounded, numbers)


def as_numbers(name: Hashable, values: pd.Series) -> Array:
    """Values without gaps that have to be numbers. Yes and no count as 1 and 0."""
    if values.dtype == np.float64 and len(values):
        return finite_copy(values.to_numpy(), f"Column {name!r}", ndim=1)
    if not pd.api.types.is_numeric_dtype(values):
        codes, labels = pd.factorize(values)
        if all(map(is_answer, labels)):
            return np.array([is_yes(label) for label in labels], dtype=np.float64)[codes]
    try:
        numbers = values.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            f"Column {name!r} must be numeric, but holds "
            f"{listing(sorted(values.unique().tolist(), key=str), 4)}. "
            "Recode it as real numbers (0 and 1 for two categories)."
        ) from None
    return finite_copy(numbers, f"Column {name!r}", ndim=1) if len(numbers) else np.empty(0)


def is_answer(value: Any) -> bool:
    return str(value).strip().casefold() in _ANSWERS


def is_yes(value: Any) -> bool:
    """Whether a cell says yes, as 1, True and "Yes" do."""
    return _ANSWERS.get(str(value).strip().casefold(), pd.to_numeric(value, errors="coerce")) == 1


def numbers_with_gaps(name: Hashable, values: pd.Series) -> Array:
    """A column as it was given, as numbers with NaN in the gaps."""
    known, found = ~gaps_in(values), np.full(len(values), np.nan)
    found[known] = as_numbers(name, typed(name, values[known]))
    return found
