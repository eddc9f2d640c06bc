"""`by=`: every estimand again within each group, as further chains of the same regressions."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.outline import Hypothesis, Outline, spelt
from kernel_rdr.designs.stage import Groups
from kernel_rdr.errors import InputError
from kernel_rdr.tables.columns import MOST_CODES, spans
from kernel_rdr.tables.frames import Name, Names, as_names

_MOST_GROUPS = 100


def with_group(covariates: Names, by: Name | None) -> list[Name]:
    """The covariates, among which the column that makes the groups has to be."""
    if not isinstance(by, Hashable):
        raise InputError(
            "by takes the name of one column of the data. Add the groups to the data as a column, "
            "and to cross several columns, combine them into one."
        )
    names = as_names(covariates)
    return names if by is None or any(name is by or name == by for name in names) else [*names, by]


def grouped(design: Design, by: Name | None) -> Design:
    """The design, with each estimand also as `"name | by=level"`. `by` is among the inputs."""
    if by is None:
        return design
    values, labels = _levels(design, by)
    first = design.stages[0]
    members = Groups(spans(first.columns)[by], values).members(first.points[0].base)
    weights = design.population_weights
    weights = np.ones((len(members), len(design.chains))) if weights is None else weights
    # A chain that averages over nobody in a group has no estimate there.
    groups, chains = np.nonzero(members.T @ weights)
    everyone = list(range(len(design.chains)))

    wider = design._with_chains([*everyone, *chains])
    own = (f"{design.chains[c]} | {labels[g]}" for g, c in zip(groups, chains, strict=True))
    wider.chains = (*design.chains, *own)
    wider.population_weights = np.hstack([weights, members[:, groups] * weights[:, chains]])
    of_chain = (*[None] * len(everyone), *groups.tolist())
    for stage in wider.stages:
        stage.groups = Groups(spans(stage.columns)[by], values, of_chain)

    wider.formulas, wider._names = dict(design.formulas), design._names
    wider.estimands = {n: np.pad(c, (0, len(chains))) for n, c in design.estimands.items()}
    for g, label in enumerate(labels):
        present = np.isin(everyone, chains[groups == g])
        for name in design._names if present.any() else ():
            formula, signs = design.formulas.get(name), design.estimands.get(name)
            if signs is not None and not signs[~present].any():
                combination = np.r_[0 * signs, signs[chains] * (groups == g)]
                wider.estimands[f"{name} | {label}"] = combination
            elif formula is not None and getattr(formula, "defined_by", np.all)(present):
                wider.formulas[f"{name} | {label}"] = _InGroup(formula, label)
            else:
                continue
            wider._names += (f"{name} | {label}",)
    wider._outline = _outline(design, set(wider._names), by, labels)
    return wider


def _levels(design: Design, by: Name) -> tuple[Array, list[str]]:
    """Each group's encoded values, (groups, width), and its label."""
    stage = design.stages[0]
    [column] = [column for column in stage.columns if column.name == by]
    at = spans(stage.columns)[by].start
    levels = column.levels or np.unique(stage.points[0].base[:, at]).tolist()
    if len(levels) > (_MOST_GROUPS if column.levels else MOST_CODES):
        raise InputError(
            f"by={by!r} has too many different values for each to be a group. Cut it into a few "
            f"first, as pd.qcut(data[{by!r}], 4) does."
        )
    values = column.encode(np.array(levels, dtype=object if column.levels else float))
    texts = [
        column.texts.get(level, text) for level, text in zip(levels, spelt(levels), strict=True)
    ]
    return values, [
        f"{by}={text}" for text in (texts if len(set(texts)) == len(texts) else spelt(levels))
    ]


def _outline(design: Design, known: set[str], by: Name, labels: list[str]) -> Outline:
    old = design._outline

    def within(names: Any, label: str) -> list[str]:
        return [f"{name} | {label}" for name in names if f"{name} | {label}" in known]

    curves, lines = old.curves, dict(old.curves.lines) if old.curves else {}
    for label in labels:
        for name, line in (old.curves.lines if old.curves else {}).items():
            if own := {x: found for x, one in line.items() for found in within([one], label)}:
                lines[f"{name} | {label}"] = own
    # Contrasts are what groups are compared on. Of a curve, its headline stands for the rest.
    shown = [name for name in design._names if name not in old.hidden]
    compared = [name for name in shown if name not in design.chains] or shown
    equalities = {
        f"{name} is the same at every level of {by}": Hypothesis(names, equal=True)
        for name in dict.fromkeys([design.headline, *compared])
        if len(names := [found for label in labels for found in within([name], label)]) > 1
    }
    return replace(
        old,
        headline=design.headline,
        hidden=[*old.hidden, *(name for label in labels for name in within(old.hidden, label))],
        rising=[*old.rising, *(within(risks, label) for label in labels for risks in old.rising)],
        curves=curves and curves._replace(lines=lines),
        groups=labels,
        hypotheses={**equalities, **old.hypotheses},
    )


@dataclass(frozen=True)
class _InGroup(Mapping[str, Any]):
    """A formula that is given one group's estimates, under their plain names."""

    formula: Callable
    label: str
    estimates: Any = None

    def __call__(self, estimates: Mapping[str, Any]) -> Any:
        return self.formula(replace(self, estimates=estimates))

    def __getitem__(self, name: str) -> Any:
        return self.estimates[f"{name} | {self.label}"]

    def __iter__(self) -> Iterator[str]:
        end = f" | {self.label}"
        return (name.removesuffix(end) for name in self.estimates if name.endswith(end))

    def __len__(self) -> int:
        return len(list(iter(self)))
