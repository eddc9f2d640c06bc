"""The general design: chains of regressions that share their stages."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kernel_rdr.arrays import Array, changed, finite_copy
from kernel_rdr.design.groups import GroupExpansion
from kernel_rdr.design.indicators import with_indicators
from kernel_rdr.design.modifiers import ModifierExpansion
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.plan import Plan
from kernel_rdr.design.question import Estimand, Question, in_group
from kernel_rdr.design.stage import Stage
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count, listing, printable, suggestion
from kernel_rdr.memory import SMALLER, require_memory
from kernel_rdr.rows.parts import InMemory
from kernel_rdr.tables.frames import Name, Names, as_names, optional_name
from kernel_rdr.tables.sample import Sample
from kernel_rdr.tables.table import Table


class Design(DesignPart):
    """What to estimate: `E_0 m_1(f_1)`, where `f_t = E_t[m_{t+1}(f_{t+1}) | Z_t]`.

    The last regression has `outcome` as its response. A design holds one such *chain* for
    each name in its stages' `points`, or else in `outcome` or `population_weights`. All chains
    share the regressions' inputs.

    Parameters
    ----------
    stages : sequence of Stage
        First to last.
    outcome : array or tensor of shape (n_last,), or dict of these by chain
        One value for each row of the last stage.
    population : Sample, optional
        Who the first stage's `points` are. The default is as many independent rows.
    contrasts : dict, optional
        Further estimands. Each is a combination of chains, as in `{"treated": 1, "control": -1}`,
        or a function of the estimates before it, as in `lambda e: e["treated"] / e["control"]`.
    title : str
        The heading of the printed result.
    population_weights : array of shape (n_population,), or dict of these by chain, optional
        A chain averages over the population with these weights, times any sampling weights. Zeros
        and ones give the mean in a group. A chain that the dict leaves out averages over everyone.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        outcome: Any,
        *,
        population: Sample | None = None,
        contrasts: Mapping[str, Mapping[str, float] | Callable] | None = None,
        title: str = "Recursive functional",
        population_weights: Any = None,
    ) -> None:
        if not isinstance(stages, Sequence) or {type(stage) for stage in stages} != {Stage}:
            raise InputError("stages must be a list of one or more Stage objects, first to last.")
        population = Sample(len(stages[0].points[0])) if population is None else population
        part = DesignPart.of(stages, outcome, population, population_weights)
        if (weights := part.population_weights) is not None:
            for chain in np.flatnonzero((weights.min(axis=0) < 0) | ~weights.any(axis=0)):
                raise InputError(
                    f"population_weights are negative, or all zero, for {part.chains[chain]!r}. "
                    "Give each chain weights of zero or more, and a positive one in some row."
                )
        further = (Estimand(name, definition) for name, definition in (contrasts or {}).items())
        self._join(part, Question(title, [*map(Estimand, part.chains), *further]), None)

    @classmethod
    def of_part(cls, part: DesignPart, question: Question, plan: Plan | None = None) -> "Design":
        """With a `plan`, the rows are in a Dask frame, and `part` holds only its pilot."""
        design = cls.__new__(cls)
        cls._join(design, part, question, plan)
        return design

    def _join(self, part: DesignPart, question: Question, plan: Plan | None) -> None:
        vars(self).update(vars(part.replaced()))
        self.question, self.plan, self.title = question, plan, question.title
        self.plain: Plain | None = None
        places = {chain: j for j, chain in enumerate(self.chains)}
        asked = len(question.estimands)
        require_memory("The design", 8.0 * len(places) * asked, count(asked, "estimand"), SMALLER)
        #: Each linear estimand's coefficients on the chains.
        self.estimands: dict[str, Array] = {}
        #: Each other estimand's definition.
        self.formulas = {one.name: one.definition for one in question.estimands}
        for chain in places.keys() - self.formulas.keys():
            raise InputError(f"The question has no estimand for the chain {chain!r}. Add one.")
        for one in question.estimands:
            if (signs := one.signs) is None:
                continue
            for chain in signs.keys() - places.keys():
                raise InputError(
                    f"Contrast {one.name!r} has no chain {chain!r}. {suggestion(chain, places)}"
                )
            given = finite_copy([0, *signs.values()], f"Contrast {one.name!r}", ndim=1)[1:]
            self.estimands[one.name] = np.zeros(len(places))
            self.estimands[one.name][[places[chain] for chain in signs]] = given
            del self.formulas[one.name]

    @property
    def headline(self) -> str:
        """The estimand that is shown when none is named: the first linear contrast, if any."""
        return self.question.headline or self.question.first_linear

    @property
    def linear_headline(self) -> str:
        """The same among the fixed combinations of chains."""
        return self.headline if self.headline in self.estimands else self.question.first_linear

    @cached_property
    def risk_curves(self) -> list[list[int]]:
        """The positions of the chains that are risks by one time after another."""
        places, curves = {c: j for j, c in enumerate(self.chains)}, self.question.curves.values()
        return [[places[one.name] for one in curve] for curve in curves if curve[0].risk]

    @cached_property
    def variants(self) -> dict[str, str]:
        """For each hidden estimand that only varies another, the name of that other."""
        own = (one for one in self.question.estimands if one.variant_of)
        return {one.name: in_group(str(one.variant_of), one.group) for one in own}

    @cached_property
    def quantile_chains(self) -> dict[int, tuple[int, float]]:
        """For each chain that is a share up to a quantile: the chain of its mean, and the level."""
        places = {chain: j for j, chain in enumerate(self.chains)}
        shares = {one.name: one.level for one in self.question.estimands if one.level is not None}
        return {places[name]: (places[self.variants[name]], p) for name, p in shares.items()}

    @property
    def incomplete(self) -> dict[str, int]:
        """How many rows of each frame are left out for their missing values."""
        return {sample.source.name: sample.source.incomplete for sample in self.samples}

    def with_indicators(self) -> "Design":
        """Return this design with an indicator for each level of any category that is `coded`."""
        if not any(column.coded for stage in self.stages for column in stage.columns):
            return self
        plan = self.plan and self.plan.followed_by(with_indicators)
        return changed(Design.of_part(with_indicators(self), self.question, plan), plain=self.plain)

    def built_on(self, chains: Sequence[int]) -> tuple[str, ...]:
        """The linear estimands that depend on any of these chains."""
        return tuple(name for name, signs in self.estimands.items() if signs[list(chains)].any())

    def __repr__(self) -> str:
        lines = [f"stage {t}: {stage!r}" for t, stage in enumerate(self.stages)]
        if self.plan is not None:
            lines = [
                f"{selection.name}: {count(scan.usable, 'row')} in "
                f"{count(len(scan.partitions.delayed), 'partition')}"
                for selection, scan in self.plan.frames
            ]
        estimands = f"estimands: {listing(self.question.shown, 12)}"
        return "\n  ".join([printable(self.title), estimands, *lines])


class Plain(NamedTuple):
    """A design before the chains of `by=` and `modifiers=` are added."""

    part: DesignPart
    question: Question
    plan: Plan | None
    by: Name | None = None
    modifiers: Names = ()

    def expanded(self) -> Design:
        design = _expanded(*self)
        design.plain = self
        return design


def designed(
    question: Question,
    build: Callable[..., DesignPart],
    *tables: Table,
    by: Name | None = None,
    modifiers: Names = (),
) -> Design:
    """The last step of every design function.

    `build` takes a `TablePart` of each table, and gives the chains on those rows. It may run on
    another machine and on a part with no rows, so it takes all that depends on the whole frame
    from variables that the design function worked out beforehand. `by` and the `modifiers` are
    among the covariates.
    """
    part = build(*tables)
    treatment = question.treatment and question.treatment.column.name
    levels = [*optional_name(treatment), *optional_name(by)]
    doubts = [doubt for table in tables for doubt in (*table.doubts, *_vanished(table, levels))]
    notes = [*question.notes, *(note for table in tables for note in table.notes)]
    asked = {"by": optional_name(by), "modifiers": as_names(modifiers)}
    origins = [
        one._replace(roles={role: own for role, own in {**one.roles, **asked}.items() if own})
        for one in question.origins or [table.origin for table in tables]
    ]
    question = replace(question, notes=notes, doubts=[*doubts, *question.doubts], origins=origins)
    return Plain(part, question, Plan.of(build, tables, part), by, as_names(modifiers)).expanded()


def _expanded(
    part: DesignPart, question: Question, plan: Plan | None, by: Any, modifiers: Any
) -> Design:
    if by is not None:
        grouping = GroupExpansion.of(part, by, plan.rows() if plan else None)
        question, part = grouping.question(question, part.chains), grouping(part)
        plan = plan and plan.followed_by(grouping)
    if names := list(dict.fromkeys(as_names(modifiers))):
        rows = plan.rows() if plan else InMemory(part)
        fitting = ModifierExpansion.of(part, names, question, rows)
        question, part = fitting.question(question, part.chains), fitting(part)
        plan = plan and plan.followed_by(fitting)
    return Design.of_part(part, question, plan)


def _vanished(table: Table, columns: Sequence[Name]) -> Iterator[Doubt]:
    for column in columns:
        shares = table.dropped(column) if column in table.selection.columns else {}
        if lost := [level for level, share in shares.items() if share == 1]:
            yield Doubt(
                "dropped_level",
                f"Dropping the rows with missing values removed every row in which {column!r} is "
                f"{listing(lost)}, so no estimate covers them. Leave out the column that they "
                "lack, or impute it.",
            )
