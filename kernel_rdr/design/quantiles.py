"""`quantiles=`: for each mean and level, a chain for the share of outcomes up to a threshold.

The thresholds start at the quantiles of all outcomes. `fitting/thresholds.py` then moves each to
its own chain's quantile, and `inference/quantiles.py` inverts the distribution from there.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Axis, Estimand, Quantile, Question, as_labels, positions
from kernel_rdr.errors import InputError, listing
from kernel_rdr.tables.frames import Name
from kernel_rdr.tables.table import Table

Build = Callable[..., DesignPart]


def with_quantiles(
    question: Question, build: Build, quantiles: Any, table: Table, outcome: Name
) -> tuple[Question, Build]:
    """For a design whose estimands are means of one outcome, and differences between them."""
    if quantiles is None or (isinstance(quantiles, Sequence) and not quantiles):
        return question, build
    levels = positions("quantiles", quantiles)
    if not 0 < levels[0] <= levels[-1] < 1:
        raise InputError(
            f"Quantiles lie between 0 and 1, unlike {listing(x for x in levels if not 0 < x < 1)}. "
            "The median is 0.5."
        )
    texts = dict(zip(levels, as_labels(levels), strict=True))
    means = [one.name for one in question.estimands if one.definition is None]
    shares = {(mean, p): f"{mean} up to quantile {texts[p]}" for p in levels for mean in means}
    starts = np.quantile(table.numbers(outcome), levels, method="lower").repeat(len(means))

    def wider(*tables: Any) -> DesignPart:
        part = build(*tables)
        chains = [*range(len(part.chains)), *(part.chains.index(mean) for mean, _ in shares)]
        part = part.with_chains(chains, [*part.chains, *shares.values()])
        return at_thresholds(dict(enumerate(starts, start=len(means))), part)

    steps = [Estimand(n, shown=False, variant_of=m, level=p) for (m, p), n in shares.items()]
    points = []
    for one, p in product(question.estimands, levels):
        signs = Quantile({shares[mean, p]: sign for mean, sign in (one.signs or {}).items()})
        name = f"{one.name} at quantile {texts[p]}"
        points.append(Estimand(name, signs, curve=one.name, position=p))
    own = {e.name: [x.name for x in points if x.curve == e.name] for e in question.estimands}
    contrasts = [one.name for one in question.estimands if one.definition is not None]
    label = f"Difference in {outcome}" if contrasts else str(outcome)
    note = "A contrast at a quantile is a difference of quantiles, and not any one row's effect."
    return replace(
        question,
        estimands=[*question.estimands, *steps, *points],
        headline=question.headline or question.first_linear,
        axis=Axis("quantile", "Quantile", label, contrasts=contrasts),
        notes=[*question.notes, note] if contrasts else question.notes,
        doubts=[one.extended(own) for one in question.doubts],
    ), wider


def at_thresholds(thresholds: Mapping[int, float], part: DesignPart) -> DesignPart:
    """The outcome of each of these chains becomes 1 where the first chain's is at most so much."""
    outcomes: Array = part.outcomes.copy()
    outcomes[:, list(thresholds)] = outcomes[:, :1] <= np.array(list(thresholds.values()))
    return part.replaced(outcome=outcomes)
