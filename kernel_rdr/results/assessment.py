"""Inference and diagnostics: from the record of a fit to its estimates and its doubts."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from kernel_rdr.design.question import Average, Quantile, Ratio, in_group
from kernel_rdr.diagnostics.doubts import find_doubts
from kernel_rdr.diagnostics.overlap import Gaps, gaps
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError
from kernel_rdr.inference.quantiles import distributions, quantile_of
from kernel_rdr.inference.quantity import Quantity, average, ratio
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.results.estimate import Estimate, quantity_of
from kernel_rdr.results.known import ByEstimand


class Assessment(NamedTuple):
    """What a result shows: the `quantities` by name, the `gaps` in overlap, and the `doubts`."""

    quantities: ByEstimand[Quantity]
    gaps: Gaps
    doubts: tuple[Doubt, ...]


def assess(record: FitRecord) -> Assessment:
    """Work out each estimand's value and interval, and look for reasons to doubt them."""
    quantities, found = quantities_of(record), gaps(record.dataset)
    shown = ByEstimand({name: quantities[name] for name in record.design.question.shown})
    return Assessment(shown, found, tuple(find_doubts(record, found, quantities)))


def quantities_of(record: FitRecord) -> dict[str, Quantity]:
    """Evaluate every estimand's definition, those of the hidden ones too."""
    design, inference, found = record.design, record.inference, {}
    chains = np.vstack([inference.chains.values, record.values[1:]])
    groups: dict[str | None, ByEstimand[Quantity]] = defaultdict(ByEstimand)
    places, outcomes = {name: j for j, name in enumerate(design.chains)}, distributions(record)
    for one in design.question.estimands:
        known, formula = groups[one.group], one.definition
        if isinstance(formula, Average):
            quantity = average(formula, known)
        elif isinstance(formula, Ratio):
            quantity = ratio(formula, known)
        elif isinstance(formula, Quantile):
            signs = {places[in_group(name, one.group)]: s for name, s in formula.signs.items()}
            quantity = quantile_of(record, outcomes, signs)
        elif callable(formula):
            given = formula(ByEstimand({name: Estimate(record, q) for name, q in known.items()}))
            if not isinstance(given, Estimate):
                raise InputError(
                    f"Contrast {one.name!r} gives a {type(given).__name__}. Combine the estimates "
                    "themselves, as in lambda e: e['treated'] / e['control']."
                )
            quantity = quantity_of(given)
        else:
            quantity = Quantity.combination(inference, "", chains, design.estimands[one.name])
        known[one.label] = found[one.name] = quantity.named(one.name)
    return found
