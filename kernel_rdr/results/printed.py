"""The table that a result prints, with its headings and notes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import count, listing
from kernel_rdr.inference.hypotheses import Verdict
from kernel_rdr.inference.quantity import Quantity
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.results.display import Report, number_format, p_phrase
from kernel_rdr.results.estimate_table import cells, headers

_MOST_DETAILS = 12
_USES = {"covariates": "adjusted for", "sample_weight": "weighted by", "cluster": "clustered by"}
_POWERLESS = "it has no power, since too few units carry it"


def printed(
    record: FitRecord,
    model: str,
    quantities: Mapping[str, Quantity],
    verdicts: Mapping[str, Verdict],
    doubts: Sequence[Doubt],
    level: float,
) -> Report:
    """`verdicts` has that of each of the design's hypotheses."""
    errors = np.sort([one.std_error for one in quantities.values() if one.std_error > 0])
    concerned = [None if doubt.estimands is None else set(doubt.estimands) for doubt in doubts]
    details = {one.name for one in record.design.question.estimands if one.detail}
    details = details if len(details) > _MOST_DETAILS else set()
    rows = []
    for name, one in quantities.items():
        if name in details:
            continue
        # Rows in very different units, as a mean and a slope are, each have their own digits.
        spec = number_format(errors[errors.searchsorted(np.nan_to_num(one.std_error) / 100) :][:1])
        chains = () if name in record.design.estimands else record.involved(one.gradient)
        marks = [
            f"[{number}]"
            for number, (doubt, names) in enumerate(zip(doubts, concerned, strict=True), start=1)
            if names is None or name in names or (doubt.inherited and names.intersection(chains))
        ]
        others = (format(value, spec) for value in one.values[1:])
        rows.append([" ".join([str(name), *marks]), *cells(one, level, spec), *others])
    warned = [f"[{number}] Warning: {one.message}" for number, one in enumerate(doubts, start=1)]
    left_out = [f"summary() has these rows, and {len(details):,} more."] if details else []
    header = [*headers(level), "Plug-in", "Balancing"]
    notes = [*left_out, *_notes(record, verdicts), *warned]
    return Report([record.design.title, _method(record, model)], header, rows, notes)


def _method(record: FitRecord, model: str) -> str:
    sizes = [f"{fit.report.rows:,}" for fit in record.fits]
    shown = ", ".join(sizes) if len(set(sizes)) > 1 else sizes[0]
    shown = f"{sizes[0]} to {sizes[-1]}" if len(set(sizes)) > 6 else shown
    solvers = ", ".join(dict.fromkeys(fit.report.solver for fit in record.fits))
    method = f"Doubly robust, by {model} ({solvers}): {count(len(sizes), 'stage')} of {shown} rows"
    if crossed := record.crossed:
        repeats = f", {len(crossed.passes)} times" if len(crossed.passes) > 1 else ""
        method += f", cross-fitted in {crossed.folds} folds{repeats}"
    return method


def _notes(record: FitRecord, verdicts: Mapping[str, Verdict]) -> Iterator[str]:
    design, question = record.design, record.design.question
    yield from question.notes
    for hypothesis in question.hypotheses:
        if hypothesis.shown:
            verdict = verdicts[hypothesis.text]
            found = _POWERLESS if verdict.powerless else p_phrase(verdict.p_value)
            with_f = hypothesis.as_f and verdict.chi_squared >= 0
            f = f"F = {verdict.chi_squared:,.1f}, " if with_f else ""
            yield f"Test that {hypothesis.text}: {f}{found}."
    if question.treatment:
        yield str(question.treatment)
    for origin in question.origins:
        roles = origin.roles
        uses = [f"{use} {listing(roles[role], 6)}" for role, use in _USES.items() if role in roles]
        if uses:
            whose = f"In {origin.name}: " if len(question.origins) > 1 else ""
            yield f"{(text := whose + '; '.join(uses))[0].upper()}{text[1:]}."
    noun = design.population.source.noun
    for name, rows in design.incomplete.items():
        if rows:
            yield f"Left out of {name} for missing values: {count(rows, noun)}."
    # Stages that were tuned together learned the same.
    for t, fit in enumerate(record.fits[: None if design.tuning_response is None else 1]):
        if learned := fit.report.learned:
            rest = f"; and {len(learned) - 4} more" if len(learned) > 4 else ""
            yield f"Learned at stage {t}: {'; '.join(learned[:4])}{rest}."
