"""What a design's estimands mean to a reader: which to show, and how they belong together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, finite_copy
from kernel_rdr.errors import Doubt, InputError, listing
from kernel_rdr.tables.columns import Column


class Curves(NamedTuple):
    """Estimands along an axis. `lines` maps each curve's name to its estimands by position.

    `column` names the axis in a frame, and `x` and `y` in a plot. `observed` is a histogram, as
    heights and edges, of the axis in the data.
    """

    column: str
    x: str
    y: str
    lines: Mapping[str, Mapping[float, str]]
    observed: tuple[Array, Array] | None = None


class Hypothesis(NamedTuple):
    """That these estimands are all equal, or all zero."""

    estimands: Sequence[str]
    equal: bool


@dataclass(frozen=True)
class Outline:
    """Most designs leave most of this empty.

    Attributes
    ----------
    arms : for a treatment that is given once, its column and the level behind each arm's name
    headline : the estimand to show when none is named
    hidden : chains that are only steps towards the estimands
    rising : lists of chains that are risks, each by a later time than the one before
    groups : the labels that `by=` appends to the estimands' names
    notes, doubts : what the printed result says of the design, and what a fit warns of
    """

    arms: tuple[Column, Mapping[str, Any]] | None = None
    headline: str | None = None
    hidden: Sequence[str] = ()
    rising: Sequence[Sequence[str]] = ()
    curves: Curves | None = None
    groups: Sequence[str] = ()
    hypotheses: Mapping[str, Hypothesis] = field(default_factory=dict)
    notes: Sequence[str] = ()
    doubts: Sequence[Doubt] = ()


def spelt(values: Sequence[Any]) -> list[str]:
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
