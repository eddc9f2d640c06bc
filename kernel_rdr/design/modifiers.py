"""`modifiers=`: the best linear projection of each contrast on some covariates.

With V a constant and the modifiers, the coefficients are `E[V V']^-1 E[V m(f)]`. Each is a further
chain of the same regressions, whose population weights are one entry of `E[V V']^-1 V`.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from kernel_rdr.arrays import Array, changed
from kernel_rdr.design.groups import MOST_GROUPS, copies
from kernel_rdr.design.part import DesignPart, Projections
from kernel_rdr.design.question import Average, Estimand, Hypothesis, Question
from kernel_rdr.design.stage import Stage
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, listing
from kernel_rdr.rows.parts import Rows
from kernel_rdr.tables.columns import MOST_CODES, spans
from kernel_rdr.tables.frames import Name

_COLLINEAR = 1e-9


@dataclass(frozen=True, eq=False)
class Regressors:
    """The modifiers among the first stage's inputs.

    `columns` has their places and `labels` their names, without the first level of a category.
    `gaps` has the places of the indicators that they are missing. `origin` is a typical row.
    """

    columns: Sequence[int]
    labels: Sequence[str]
    gaps: Sequence[int]
    origin: Array

    @classmethod
    def of(cls, stage: Stage, names: Sequence[Name]) -> "Regressors":
        at, known = spans(stage.columns), {one.name: one for one in stage.columns}
        columns: list[int] = []
        for name in names:
            if (levels := len(known[name].levels or ())) > MOST_CODES:
                raise InputError(
                    f"Modifier {name!r} has {levels:,} levels, and each would have a "
                    "coefficient. Merge them into a few"
                    + (", or pass the column as " + argument("by") if levels <= MOST_GROUPS else "")
                    + "."
                )
            columns += at[name][len(at[name]) > 1 :]
        gaps = [at[one.name].start for one in stage.columns if one.missing in names]
        labels = [stage.labels[j] for j in columns]
        return cls(columns, labels, gaps, np.median(stage.points[0].base[:, columns], axis=0))

    def __call__(self, part: DesignPart) -> Array:
        """(n_population, p): a constant, and the modifiers less the origin. Zeros in a gap."""
        base = part.stages[0].points[0].base
        values = np.column_stack([np.ones(len(base)), base[:, self.columns] - self.origin])
        return values * ~base[:, self.gaps].any(axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class ModifierExpansion:
    """For each of the `chains` that is projected, `inverses` has `E[V V']^-1`, of shape (p, p)."""

    names: Sequence[Name]
    regressors: Regressors
    chains: Sequence[int]
    inverses: Array

    @classmethod
    def of(
        cls, part: DesignPart, names: Sequence[Name], question: Question, rows: Rows[DesignPart]
    ) -> "ModifierExpansion":
        """A chain is left out if the modifiers are collinear in the rows that it averages over."""
        regressors = Regressors.of(part.stages[0], names)
        needed = {one.name for one in _behind(_contrasts(question), question.estimands)}
        chains = np.array([j for j, name in enumerate(part.chains) if name in needed], dtype=int)
        sums = rows.total(partial(_products, regressors, chains))
        moments = sums / rows.total(lambda own: own.population.raw_weights.sum())
        spread = np.sqrt(moments.diagonal(axis1=1, axis2=2)).clip(min=1e-150)
        units = spread[:, :, None] * spread[:, None]
        usable = np.linalg.eigvalsh(moments / units)[:, 0] > _COLLINEAR
        if not usable.any():
            raise InputError(
                f"The modifiers {listing(names)} have no projection: in the rows that the effect "
                "is averaged over, one is constant or follows from the others. Leave it out."
            )
        inverses = np.linalg.inv((moments / units)[usable]) / units[usable]
        return cls(names, regressors, chains[usable].tolist(), inverses)

    @property
    def suffixes(self) -> list[str]:
        return ["intercept", *(f"per {label}" for label in self.regressors.labels)]

    def __call__(self, part: DesignPart) -> DesignPart:
        """The part's chains, and then the coefficients of each that is projected."""
        k, p, centred = len(part.chains), len(self.suffixes), self.regressors(part)
        names = [f"{part.chains[c]} {suffix}" for c in self.chains for suffix in self.suffixes]
        wider = part.with_chains([*range(k), *np.repeat(self.chains, p)], [*part.chains, *names])
        # The intercept is that at zero, and not at the origin. So `V = centred @ shift`.
        shift, weights = np.eye(p), part.averaging_weights
        shift[0, 1:] = self.regressors.origin
        back = np.linalg.inv(shift).T
        pairs = zip(self.chains, self.inverses, strict=True)
        own = (weights[:, [c]] * (centred @ inverse @ back) for c, inverse in pairs)
        order = np.r_[np.full(k, -1), np.tile(np.arange(p), len(self.chains))]
        stages = tuple(_with_modifiers(self.names, one) for one in wider.stages)
        fits, weights = Projections(centred @ shift, order), np.hstack([weights, *own])
        return wider.replaced(population_weights=weights, projections=fits, stages=stages)

    def question(self, plain: Question, chains: Sequence[str]) -> Question:
        """With each contrast's coefficients, and a test that its slopes are all zero."""
        headline, wanted = plain.headline or plain.first_linear, _contrasts(plain)
        absent = set(chains) - {chains[c] for c in self.chains}
        possible = list(copies(_behind(wanted, plain.estimands), None, absent))
        shown = {one.name for one in wanted} & {one.name for one in possible}
        estimands = [
            Estimand(
                f"{one.label} {suffix}",
                _renamed(one.definition, suffix),
                shown=one.name in shown,
                detail=one.curve is not None and one.name != headline,
                variant_of=None if one.name in shown else one.label,
            )
            for one in possible
            for suffix in self.suffixes
        ]
        tested = [e.name for e in wanted if e.name in shown and (e.name == headline or not e.curve)]
        printed = [headline] if headline in tested else tested[:1]
        slopes = {name: [f"{name} {suffix}" for suffix in self.suffixes[1:]] for name in tested}
        tests = [
            Hypothesis(f"{name} has no slope in any modifier", own, shown=name in printed)
            for name, own in slopes.items()
        ]
        own = {name: [f"{name} {suffix}" for suffix in self.suffixes] for name in shown}
        doubts = [one.extended(own) for one in plain.doubts]
        if lost := [e.name for e in _behind(wanted, plain.estimands) if e.name in absent]:
            message = (
                f"The coefficients leave out {listing(lost)}, whose units are too few or too "
                "alike in the modifiers. Name fewer modifiers to take them in."
            )
            doubts.append(Doubt("thin_modifiers", message, tuple(chain(*own.values()))))
        return replace(
            plain,
            estimands=[*plain.estimands, *estimands],
            headline=headline,
            hypotheses=[*plain.hypotheses, *tests],
            notes=[*plain.notes, *self._notes(headline, headline in shown)],
            doubts=doubts,
        )

    def _notes(self, headline: str, projected: bool) -> Iterator[str]:
        whom = ", in the rows that have them all" if self.regressors.gaps else ""
        yield f"Each intercept and slope is of the best linear fit to the modifiers{whom}."
        if not projected:
            yield f"{headline!r} is not a mean over rows, so it has no such fit."


def _contrasts(question: Question) -> list[Estimand]:
    """What is projected: the contrasts for everyone, and the headline, if they are means."""
    headline = question.headline or question.first_linear
    shown = (e for e in question.estimands if e.shown and e.group is None and not e.detail)
    means = (e for e in shown if isinstance(e.definition, Mapping | Average | None))
    return [one for one in means if one.definition is not None or one.name == headline]


def _behind(wanted: Sequence[Estimand], estimands: Sequence[Estimand]) -> list[Estimand]:
    """Those that are wanted and all that they follow from, but for the sizes of an average."""
    names = {one.name for one in wanted}
    for one in reversed(estimands):
        if one.name in names and isinstance(one.definition, Average):
            names.update(*one.definition.sets.values())
        elif one.name in names:
            names.update(one.signs or ())
    return [one for one in estimands if one.name in names]


def _renamed(definition: object, suffix: str) -> Mapping[str, float] | Average | None:
    if isinstance(definition, Average):
        sets = {size: [f"{n} {suffix}" for n in own] for size, own in definition.sets.items()}
        return replace(definition, sets=sets)
    if isinstance(definition, Mapping):
        return {f"{name} {suffix}": sign for name, sign in definition.items()}
    return None


def _products(regressors: Regressors, chains: Array, part: DesignPart) -> Array:
    """(len(chains), p, p): the sums of `V V'` under each chain's weights."""
    values, weights = regressors(part), part.averaging_weights
    raw = values * part.population.raw_weights[:, None]
    return np.array([raw.T @ (values * weights[:, [c]]) for c in chains])


def _with_modifiers(names: Sequence[Hashable], stage: Stage) -> Stage:
    """Mark the modifiers' columns, and those of their gaps, without a category's first level."""
    at = spans(stage.columns)
    own = (at[one.name] for one in stage.columns if one.name in names or one.missing in names)
    return changed(stage, modifiers=tuple(j for span in own for j in span[len(span) > 1 :]))
