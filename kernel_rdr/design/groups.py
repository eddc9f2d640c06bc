"""`by=`: every estimand again within each group, as further chains of the same regressions."""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress

import numpy as np

from kernel_rdr.arrays import Array, changed
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Average, Estimand, Hypothesis, Question, as_labels, in_group
from kernel_rdr.design.stage import Stage, StageGroups
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, listing
from kernel_rdr.rows.parts import Rows
from kernel_rdr.tables.columns import MOST_CODES, spans
from kernel_rdr.tables.frames import Name, Names, as_names, optional_name

MOST_GROUPS = 100


def with_group(covariates: Names, by: Name | None, modifiers: Names = ()) -> list[Name]:
    """The covariates, among which any modifiers and the column of the groups have to be."""
    if not isinstance(by, Hashable):
        raise InputError(
            "by takes the name of one column of the data. Add the groups to the data as a column, "
            "and to cross several columns, combine them into one."
        )
    names = as_names(covariates)
    for added in (*as_names(modifiers), *optional_name(by)):
        if not any(name is added or name == added for name in names):
            names.append(added)
    return names


@dataclass(frozen=True, eq=False)
class GroupExpansion:
    """The groups of a column: their encoded `values`, (groups, width), and their `labels`.

    `present`, (groups, k), says which chains average over anybody in each group.
    """

    by: Name
    values: Array
    labels: Sequence[str]
    present: Array

    @classmethod
    def of(
        cls, part: DesignPart, by: Name, partitions: Rows[DesignPart] | None
    ) -> "GroupExpansion":
        """If `part` is only a pilot, the `partitions` are read for any group that it lacks."""
        values, labels = _levels(part.stages[0], by)
        present = _masses(by, values, part) > 0
        if partitions is not None and not present.all():
            present = partitions.total(partial(_masses, by, values)) > 0
        return cls(by, values, labels, present)

    def __call__(self, part: DesignPart) -> DesignPart:
        """The part's chains, and then those of each group."""
        (groups, chains), k = np.nonzero(self.present), len(part.chains)
        labels = (self.labels[group] for group in groups.tolist())
        own = map(in_group, (part.chains[chain] for chain in chains), labels)
        wider = part.with_chains([*range(k), *chains], [*part.chains, *own])
        members, weights = _members(self.by, self.values, part)
        of_chain = (*[None] * k, *groups.tolist())
        marks = (StageGroups(spans(s.columns)[self.by], self.values, of_chain) for s in part.stages)
        stages = tuple(changed(s, groups=own) for s, own in zip(wider.stages, marks, strict=True))
        weights = np.hstack([weights, members[:, groups] * weights[:, chains]])
        return wider.replaced(population_weights=weights, stages=stages)

    def question(self, plain: Question, chains: Sequence[str]) -> Question:
        """With the estimands of each group, and tests that the groups are equal."""
        estimands, names = list(plain.estimands), defaultdict(list)
        for label, present in zip(self.labels, self.present, strict=True):
            absent = {chain for chain, has in zip(chains, present, strict=True) if not has}
            for one in copies(plain.estimands, label, absent):
                estimands.append(one)
                names[one.label].append(one.name)
        # Contrasts are what groups are compared on. Of a curve, its headline stands for the rest.
        headline = plain.headline or plain.first_linear
        contrasts = [one.name for one in plain.estimands if one.shown and one.definition]
        same = f"is the same at every level of {self.by}"
        tests = [
            Hypothesis(f"{name} {same}", names[name], equal=True, shown=name == headline)
            for name in dict.fromkeys([headline, *(contrasts or plain.shown)])
            if len(names[name]) > 1
        ]
        hypotheses = [*tests, *plain.hypotheses]
        doubts = [one.extended(names) for one in plain.doubts]
        if plain.if_no_group and (lost := [*compress(self.labels, ~np.any(self.present, axis=1))]):
            message = f"No row of {listing(sorted(lost))} is left. {plain.if_no_group}"
            doubts.append(Doubt("dropped_level", message))
        return replace(
            plain, estimands=estimands, headline=headline, hypotheses=hypotheses, doubts=doubts
        )


def copies(
    estimands: Sequence[Estimand], group: str | None, absent: Collection[str] = ()
) -> Iterator[Estimand]:
    """The estimands that a group has, if it lacks the `absent` chains."""
    lacking = set(absent)
    for one in estimands:
        definition = one.definition
        if isinstance(definition, Average):
            kept = {s: [n for n in own if n not in lacking] for s, own in definition.sets.items()}
            sets = {size: own for size, own in kept.items() if own}
            definition, defined = replace(definition, sets=sets), bool(sets)
        else:
            defined = not any(sign and c in absent for c, sign in (one.signs or {}).items())
            defined &= one.signs is not None or not absent
        if defined:
            yield replace(one, definition=definition, group=group)
        else:
            lacking.add(one.label)


def _members(by: Name, values: Array, part: DesignPart) -> tuple[Array, Array]:
    """The population's groups, (n, groups), and its weights in each chain, (n, k)."""
    first = part.stages[0]
    members = StageGroups(spans(first.columns)[by], values).members(first.points[0].base)
    return members, part.averaging_weights


def _masses(by: Name, values: Array, part: DesignPart) -> Array:
    members, weights = _members(by, values, part)
    return members.T @ weights


def _levels(stage: Stage, by: Name) -> tuple[Array, list[str]]:
    """Each group's encoded values, (groups, width), and its label."""
    if (column := next((one for one in stage.columns if one.name == by), None)) is None:
        raise InputError(
            argument("by", by) + " is not among the stage's columns. Add it, as with_group does."
        )
    at = spans(stage.columns)[by].start
    levels = column.levels or np.union1d(stage.points[0].base[:, at], stage.inputs[:, at]).tolist()
    cut = f"Cut it into a few first, as pd.qcut(data[{by!r}], 4) does."
    if len(levels) > (MOST_GROUPS if column.levels else MOST_CODES):
        many = argument("by", by) + " has too many different values for each to be a group. "
        raise InputError(many + ("Merge them into a few." if column.levels else cut))
    values = column.encode(np.array(levels, dtype=object if column.levels else float))
    texts = list(map(column.texts.get, levels, as_labels(levels)))
    texts = texts if len(set(texts)) == len(texts) else as_labels(levels)
    return values, [f"{by}={text}" for text in texts]
