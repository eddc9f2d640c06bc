"""What a design asks: its estimands, and how they belong together for a reader."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kernel_rdr.arrays import Array, finite_copy
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, listing, suggestion
from kernel_rdr.tables.columns import Column
from kernel_rdr.tables.table import Origin

TRIM = "keep to the rows that every arm resembles, with " + argument(
    "trim", 0.1, "rdr.propensity(design).trimmed(0.1)"
)


@dataclass(frozen=True)
class Average:
    """A mean of chains within each of some sets, and then over the sets by their sizes.

    `sets` maps the chain that estimates a set's size to the set's chains. The sizes' noise then
    counts in the standard error. If `by_member`, a set counts once for each of its members.
    """

    sets: Mapping[str, Sequence[str]]
    by_member: bool = False


@dataclass(frozen=True)
class Ratio:
    """`top / bottom`, with Fieller's interval, which holds however near zero `bottom` may be.

    `if_zero` ends the error for a `bottom` of zero. `if_weak` ends the warning of an unbounded
    interval, and may hold `{strength}`, the number of standard errors that `bottom` is from zero.
    """

    top: str
    bottom: str
    if_zero: str
    if_weak: str


@dataclass(frozen=True)
class Quantile:
    """One quantile, or a difference of two. `signs` is by the chains that have a `level`."""

    signs: Mapping[str, float]


#: Coefficients by chain, one of the formulas above, or a function of earlier estimates by name.
Definition: TypeAlias = Mapping[str, float] | Average | Ratio | Quantile | Callable


@dataclass(frozen=True)
class Estimand:
    """One row of a result.

    Attributes
    ----------
    label : its name, apart from any group
    definition : how it follows from the chains. None means that it is the chain of its own name.
    curve, position : the name of the curve that it is a point of, and where it lies on the axis
    risk : whether it is the risk of an event by that position, so that its curve has to rise
    limits : the least and the greatest outcome, if rare events are all that move it from either
    shown : false for a mere step towards other estimands
    variant_of : the label of the estimand that this step varies. Diagnostics go by that one.
    level : if it is the share of that estimand's outcomes up to a quantile, the quantile's level
    detail : whether the printed result leaves it to `summary()`, if there are many like it
    group : the group of `by=`, such as "sex=1". Its definition then reads that group's estimands.
    """

    label: str
    definition: Definition | None = None
    _: KW_ONLY
    curve: str | None = None
    position: float = 0.0
    risk: bool = False
    limits: tuple[float, float] | None = None
    shown: bool = True
    variant_of: str | None = None
    level: float | None = None
    detail: bool = False
    group: str | None = None

    @property
    def name(self) -> str:
        return in_group(self.label, self.group)

    @property
    def signs(self) -> Mapping[str, float] | None:
        """The coefficient of each chain, by its full name, or None if the estimand is a formula."""
        given = {self.label: 1.0} if self.definition is None else self.definition
        if not isinstance(given, Mapping):
            return None
        return {in_group(chain, self.group): sign for chain, sign in given.items()}


class Axis(NamedTuple):
    """What the positions on a curve are. `column` names them in a frame, and `x` in a plot.

    `observed` is a caption, with the heights and edges of a histogram of the positions in the
    data. `effects_from_zero` says that the curves are effects of something that starts at zero.
    If there are `contrasts`, a plot has only the curves of those names. It has a level line at the
    estimate that `baseline` names.
    """

    column: str
    x: str
    y: str
    observed: tuple[str, Array, Array] | None = None
    effects_from_zero: bool = False
    contrasts: Sequence[str] = ()
    baseline: str | None = None


class Hypothesis(NamedTuple):
    """That these estimands are all equal, or all zero. The printed result has it if `shown`.

    `as_f` asks for the F statistic of a single estimand, which is the square of its t.
    """

    text: str
    estimands: Sequence[str]
    equal: bool = False
    shown: bool = True
    as_f: bool = False


class Treatment(NamedTuple):
    """A treatment that is given once, and the level behind each arm's name, the control first."""

    column: Column
    levels: Mapping[str, Any]

    def __str__(self) -> str:
        column = self.column
        control, *others = (f"{column.name} = {column.shown(one)}" for one in self.levels.values())
        if len(others) == 1:
            return f"Control is {control}, and treated is {others[0]}."
        rest = f", against {', '.join(others)}" if column.texts else ""
        return f"Control is {control}{rest}."

    def to_dict(self) -> dict[str, Any]:
        labels = {"labels": dict(self.column.texts)} if self.column.texts else {}
        return {"name": str(self.column.name), "levels": self.levels, **labels}


@dataclass(frozen=True)
class Question:
    """Everything about a design that is the same in all parts of its rows.

    Attributes
    ----------
    estimands : one for every chain, and then the contrasts, in the order of the printed result
    headline : the estimand to show when none is named. The default is the first contrast.
    axis : needed if any estimand lies on a curve
    notes, doubts : what the printed result says of the design, and what a fit warns of
    origins : how each frame was read
    own_target : whether the estimates are for one arm or another population, and not for everyone
    takes_target : whether the design's function could average over one arm in place of everyone
    if_no_overlap : the remedy that a warning of extrapolation ends with
    if_no_group : the remedy for a group that the population lacks, if that deserves a warning
    """

    title: str
    estimands: Sequence[Estimand]
    _: KW_ONLY
    headline: str | None = None
    axis: Axis | None = None
    treatment: Treatment | None = None
    hypotheses: Sequence[Hypothesis] = ()
    notes: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()
    origins: Sequence[Origin] = ()
    own_target: bool = False
    takes_target: bool = False
    if_no_overlap: str = "Restrict the population to the units that have comparable rows."
    if_no_group: str = ""

    def __post_init__(self) -> None:
        if self.treatment and self.if_no_overlap == Question.if_no_overlap:
            object.__setattr__(self, "if_no_overlap", "You can " + TRIM + ".")
        for name, uses in Counter(one.name for one in self.estimands).items():
            if uses > 1:
                raise InputError(f"Two estimands are named {name!r}. Rename one.")
        if self.headline is not None and self.headline not in self.shown:
            raise InputError(
                f"The headline is no estimand. {suggestion(self.headline, self.shown)}"
            )
        if bool(self.curves) != (self.axis is not None):
            raise InputError("A curve needs both an axis, and estimands that have a place on it.")

    @cached_property
    def shown(self) -> list[str]:
        return [one.name for one in self.estimands if one.shown]

    @cached_property
    def first_linear(self) -> str:
        """The first contrast that is a weighted sum of outcomes, or else the first chain."""
        linear = [one for one in self.estimands if one.signs is not None]
        return min(linear, key=lambda one: (not one.shown, one.definition is None)).name

    @cached_property
    def curves(self) -> dict[tuple[str, str | None], list[Estimand]]:
        """The points of each curve in each group, in order of position."""
        found = defaultdict(list)
        for one in self.estimands:
            if one.curve is not None:
                found[one.curve, one.group].append(one)
        return {key: sorted(own, key=lambda one: one.position) for key, own in found.items()}


def in_group(label: str, group: str | None) -> str:
    return label if group is None else f"{label} | {group}"


def as_labels(values: Sequence[Any]) -> list[str]:
    """Values as they appear in names. Numbers take more than six digits only where they must."""
    short = [f"{v + 0:g}" if type(v) in (int, float) else str(v) for v in values]
    uses = Counter(short)
    pairs = zip(values, short, strict=True)
    return [text if uses[text] == 1 else repr(v).removesuffix(".0") for v, text in pairs]


def positions(argument: str, values: Any) -> list[float]:
    """The caller's doses or horizons, in rising order."""
    found = np.sort(finite_copy(np.atleast_1d(values), argument, ndim=1))
    if (twice := found[1:][np.diff(found) == 0]).size:
        raise InputError(f"{argument} lists {listing(twice.tolist())} twice. List each once.")
    return found.tolist()
