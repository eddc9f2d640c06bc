"""The reasons to doubt a fit. Each becomes a warning, and a mark in the printed table."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.assignment import followers, is_mean, row_labels
from kernel_rdr.design.design import Design
from kernel_rdr.design.far_values import FarColumn
from kernel_rdr.design.part import DesignPart
from kernel_rdr.diagnostics.doses import fixed_doses, jump_at_least_dose
from kernel_rdr.diagnostics.few_units import interval_doubts
from kernel_rdr.diagnostics.imbalance import imbalance_doubts
from kernel_rdr.diagnostics.overlap import Gaps, overlap_doubts
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import count, figure, listing
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.tables.columns import MOST_CODES, spans

_FEW_VALUES = 5
_ROWS = 2000
_UNREACHED = 1e-7


def find_doubts(record: FitRecord, gaps: Gaps, quantities: Mapping[str, Quantity]) -> list[Doubt]:
    of_columns = _unseen_categories, _numbers_as_categories, _identifiers, _table_of_counts
    checks = _far_values, _unidentified, *of_columns, _outside_zero_to_one, _hardly_varies
    found = [doubt for check in checks for doubt in check(record)]
    tuning = [doubt for fit in record.fits for doubt in (*fit.tuning.doubts, *fit.doubts)]
    design = record.design
    of_doses = *fixed_doses(design), *jump_at_least_dose(design)
    first = *design.question.doubts, *overlap_doubts(design, gaps), *of_doses, *record.doubts
    last = *imbalance_doubts(record, quantities), *interval_doubts(record, quantities)
    return list(dict.fromkeys([*first, *tuning, *found, *last]))


def unreached(design: Design, unidentified: Array) -> tuple[str, ...]:
    """Return the estimands with a part of their target, (u, k), that no weights can reach."""
    return tuple(
        name
        for name, combination in design.estimands.items()
        if np.abs(unidentified @ combination).max(initial=0) > _UNREACHED * abs(combination).max()
    )


def _far_values(record: FitRecord) -> Iterator[Doubt]:
    """Warn of far values, once for each column."""
    found: dict[str, FarColumn] = {}
    for stage, columns in zip(record.design.stages, record.dataset.far, strict=True):
        for far in columns:
            found.setdefault(stage.labels[far.column], far)
    for name, far in found.items():
        least, _, greatest = far.others
        yield Doubt(
            "far_value",
            f"Column {name!r} has a far value, {far.value:.10g}: {count(far.rows, 'row')} "
            f"{'lies' if far.rows == 1 else 'lie'} far from the others, which run from "
            f"{figure(least)} to {figure(greatest)}. If it is a code for missing or a slip, "
            "correct it or set it to NaN. The default model sets such values apart, and other "
            "models use them.",
        )


def _unidentified(record: FitRecord) -> Iterator[Doubt]:
    for t, fit in enumerate(record.fits):
        if names := unreached(record.design, fit.unidentified):
            yield Doubt(
                "not_identified",
                f"The data do not identify {listing(names)}: at stage {t}, unpenalised columns "
                "that are collinear in the data (treatments that nobody switches, a level that one "
                "arm lacks, a gap that only the target has, or too wide a dictionary) are not so "
                "at the counterfactual points. The minimum-norm answer shown is arbitrary. Choose "
                "regimes that the data contain, or fewer columns, or drop the rows with the gap.",
                names,
                stage=t,
            )
            return


def _unseen_categories(record: FitRecord) -> Iterator[Doubt]:
    for t, stage in enumerate(record.design.stages):
        for column, span in zip(stage.columns, spans(stage.columns).values(), strict=True):
            if column.levels is None or span.start in stage.treatments:
                continue
            at = slice(span.start, span.stop)
            seen = set(column.codes(stage.inputs[:, at]).tolist())
            asked = set(column.codes(stage.points[0].base[:, at]).tolist())
            if unseen := [column.levels[code] for code in sorted(asked - seen)]:
                yield Doubt(
                    "unseen_category",
                    f"Column {column.name!r} is {listing(unseen)} in rows that stage {t} has to "
                    "predict, but in none that it is fitted on. Check the spelling in each frame, "
                    "or merge rare categories.",
                    stage=t,
                )


def _numbers_as_categories(record: FitRecord) -> Iterator[Doubt]:
    """Warn of a categorical column whose levels are nearly all numbers.

    A categorical type is obeyed, but some readers give one to any column that has a word.
    """
    for column in dict.fromkeys(c for stage in record.design.stages for c in stage.columns):
        if len(column.levels or ()) <= 2 * MOST_CODES:
            continue
        levels = pd.Series(column.levels, dtype=object)
        words = levels[pd.to_numeric(levels, errors="coerce").isna()]
        if 0 < len(words) <= 3:
            yield Doubt(
                "numbers_as_categories",
                f"Column {column.name!r} is used as {len(levels):,} categories, though all but "
                f"{listing(words)} are numbers. If it is a measurement, convert it to numbers.",
            )


def _identifiers(record: FitRecord) -> Iterator[Doubt]:
    found = {
        column: size.rows
        for stage, size in zip(record.design.stages, record.dataset.sizes[1:], strict=True)
        for column in stage.columns
        if len(column.levels or ()) > max(2 * MOST_CODES, size.rows / 2)
    }
    for column, rows in found.items():
        levels = len(column.levels or ())
        yield Doubt(
            "identifier",
            f"Column {column.name!r} has {levels:,} categories in {rows:,} rows, so most "
            "rows have no other to be compared with, and the interval may be far too narrow. "
            "Leave it out if it is an identifier, and otherwise merge its rare levels.",
        )


def _table_of_counts(record: FitRecord) -> Iterator[Doubt]:
    """Warn if the rows look like the cells of a table, with their counts as weights.

    Tuning takes each row for one unit, and so smooths a few cells as if they were all noise.
    """
    design, stage = record.design, record.design.stages[-1]
    if "tuning_rows" not in record.fits[-1].tuning.notes or not np.ptp(stage.rows.raw_weights):
        return
    at = spans(stage.columns).values()
    levels = [row_labels(stage.inputs[:, span]).max() + 1 for span in at]
    if max(levels) > MOST_CODES or len(stage.inputs) < record.dataset.sizes[-1].rows:
        return
    cells, rows = row_labels(stage.inputs), np.column_stack([stage.inputs, design.outcome])
    few_outcomes = row_labels(rows[:, len(stage.labels) :]).max() < min(MOST_CODES, len(rows) / 2)
    distinct = row_labels(rows if few_outcomes else stage.inputs).max() + 1 == len(rows)
    if distinct and cells.max() + 1 >= np.prod(levels, dtype=float) / 2:
        yield Doubt(
            "table_of_counts",
            "The rows look like the cells of a table, with counts as sample_weight. The weights "
            f"are read as survey weights of only {len(rows):,} units, so the fit smooths too much, "
            "and may leave confounding. Give each unit a row, as "
            "data.loc[data.index.repeat(data['count'])] does, and leave sample_weight out.",
        )


def _hardly_varies(record: FitRecord) -> Iterator[Doubt]:
    """Warn of an outcome that has one value in nearly all rows of an arm.

    A risk has an interval of its own for this. Of any other outcome, the size is unknown.
    """
    chains = record.inference.chains
    usual = [_commonest(own[:: 1 + len(own) // _ROWS]) for own in record.design.outcomes.T]
    following, seen, anywhere = record.rows.total(partial(_unusual, np.array(usual)))
    rare = (seen < np.minimum(_FEW_VALUES, following / 4)) & (anywhere > 0)
    for chain in np.flatnonzero(rare).tolist():
        if any(stage.varies_by_row(chain) for stage in record.design.stages[1:]):
            continue  # The last outcome is only one term of a sum.
        if not chains.event[chain] and record.design.chains[chain] in record.design.question.shown:
            value = f"{usual[chain]:g}" if usual[chain] else "zero"
            share = f"all but {int(seen[chain])}" if seen[chain] else "all"
            yield Doubt(
                "rare_outcome",
                f"The outcome is {value} in {share} of the {int(following[chain]):,} rows that "
                f"follow {record.design.chains[chain]!r}, so the interval may be far too narrow. "
                f"Analyse whether it is {value}, as a 0/1 outcome.",
                record.design.built_on([chain]),
            )


def _commonest(outcomes: Array) -> float:
    """Return the value that over half the rows have, or else zero."""
    middle = float(np.median(outcomes))
    return middle if np.mean(outcomes == middle) > 0.5 else 0.0


def _unusual(usual: Array, part: DesignPart) -> Array:
    """Count, (3, k), each chain's followers, those with an unusual outcome, and all such rows."""
    counts = np.zeros((3, len(part.chains)))
    for chain, other in enumerate((part.outcomes != usual).T):
        *_, follows = followers(part, chain)
        if follows is not None:
            counts[:, chain] = follows.sum(), other[follows].sum(), other.sum()
    return counts


def _outside_zero_to_one(record: FitRecord) -> Iterator[Doubt]:
    design = record.design
    strays = np.flatnonzero(np.abs(record.inference.chains.values - 0.5) > 0.5 + 1e-6).tolist()
    outside = [chain for chain in strays if is_mean(design, chain)]
    if outside and all(record.rows.each(lambda part: np.isin(part.outcome, (0, 1)).all())):
        means = ", ".join(f"{design.chains[c]!r} is {record.values[0, c]:.4g}" for c in outside)
        yield Doubt(
            "risk_out_of_range",
            f"The outcome is binary, but an estimated mean lies outside 0 to 1: {means}. The "
            "regressions are not bounded, so this comes of extrapolation or of a risk near 0 or 1. "
            "Look at the diagnostics before reporting it.",
            design.built_on(outside),
        )
