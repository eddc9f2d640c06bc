"""The settings of a linear model on a dictionary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from keyword import iskeyword
from typing import Self, cast

import numpy as np

from kernel_rdr.design.assignment import row_labels
from kernel_rdr.design.design import Design
from kernel_rdr.design.stage import Stage
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, argument, listing, suggestion
from kernel_rdr.models.basis import BasisFit
from kernel_rdr.models.checks import TRENDS, non_negative, one_of
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.linear.balance import Balance
from kernel_rdr.models.linear.dictionary import Additive, Dictionary
from kernel_rdr.models.linear.formula import Expansion, column_names, parse, variables
from kernel_rdr.models.linear.stage import LinearStage
from kernel_rdr.models.model import Model, PerStage, Settings, StageFit
from kernel_rdr.models.penalties import Penalty, Ridge
from kernel_rdr.recursion import Regression, Weighting
from kernel_rdr.rows.parts import in_memory
from kernel_rdr.tables.columns import spans


@dataclass(frozen=True)
class LinearSettings(Settings):
    """Checks and prepares one stage of a `Linear`, from that stage's value of each field."""

    formula: str | None
    penalty: float | str | Penalty | None
    riesz_penalty: float | str | Penalty | Balance | None
    trend: str | None
    standardize: bool

    @property
    def penalties(self) -> tuple[Penalty, Penalty | Balance]:
        """The regression's penalty and the weights' penalty."""
        given, riesz = self.penalty, self.riesz_penalty
        penalty = given if isinstance(given, Penalty) else Ridge(given or 0)
        if riesz is None:
            return penalty, penalty
        return penalty, riesz if isinstance(riesz, Penalty | Balance) else Ridge(riesz)

    def checked(self, context: StageContext) -> Self:
        remedy = (
            "Give the penalty a number, or fit a sample such as frame.sample(frac=0.01).compute()."
        )
        for side in self.penalties:
            if side.by_row if isinstance(side, Balance) else side.tuned:
                in_memory(context.rows.parts, str(side), remedy)
            if isinstance(side, Ridge) and isinstance(side.strength, tuple):
                side.diagonal(self._dictionary(context).free)  # Refuses one of the wrong length.
        return self

    interacts = False

    def remedy(self, design: Design, columns: Sequence[str], curved: bool = True) -> str:
        """Offer a formula in which each treatment meets these columns, as splines if `curved`."""
        factors, bases, treatments = [], [], dict[str, None]()
        for stage in design.stages:
            latest = column_names(stage, treatments_only=True)[-1:]
            treatments |= dict.fromkeys(map(_quoted, latest))
            for column, at in zip(stage.columns, spans(stage.columns).values(), strict=True):
                if set(column.labels) & set(columns):
                    many = curved and len(np.unique(stage.inputs[:5000, at.start])) > 10
                    bases.append(name := _quoted(str(column.name)))
                    factors.append(f"cr({name}, df=6)" if many else name)
        crossed = [":".join(dict.fromkeys(bases))] * (curved and len(columns) == 2)
        terms = [*dict.fromkeys(factors), *crossed]
        sides = (own for own in (list(treatments), list(dict.fromkeys(terms))) if own)
        added = " * ".join(f"({' + '.join(own)})" if own[1:] else own[0] for own in sides)
        if added in (self.formula or ""):
            return super().remedy(design, columns)
        rest = [n for n in map(_quoted, _known_columns(design)) if n not in (*treatments, *factors)]
        formula = " + ".join([*([self.formula] if self.formula else rest), added])
        named = argument("formula", formula, f"Linear({formula!r})")
        return "Try " + named + ", or the default model."

    def prepare(self, context: StageContext) -> LinearStage:
        return LinearStage(context, self._dictionary(context), *self.penalties)

    def _dictionary(self, context: StageContext) -> Dictionary:
        stage, known = context.stage, _known_columns(context.dataset.design)
        formula = self.formula
        expansion = Additive(stage) if formula is None else Expansion(formula, stage, known)
        scaling = context.standardizing(expansion)
        return Dictionary(expansion, scaling, self.trend, self.standardize)

    def stage_fit(
        self, context: StageContext, regression: Regression, weighting: Weighting
    ) -> StageFit:
        fit = BasisFit.of(super().stage_fit(context, regression, weighting), regression, weighting)
        report = replace(
            fit.report,
            columns=tuple(fit.basis.labels),
            penalty=regression.solve.chosen.get("penalty"),
            riesz_penalty=weighting.solve.chosen["riesz_penalty"],
            convergence={**fit.report.convergence, "tolerance": fit.precision.residual},
        )
        return replace(fit, report=report)


@dataclass(frozen=True)
class Linear(Model):
    """Outcomes and weights that are linear in a dictionary. Without a penalty, recursive OLS.

    A stage minimises `mean((response - phi' b)^2) / 2 + (penalty / 2) P(b)`. Each parameter
    takes one value, or a list with one for each stage.

    Parameters
    ----------
    formula : str, optional
        A right-hand side for formulaic, such as `"d*x + C(school) + I(age**2)"`. Given one
        formula, each stage takes the terms whose columns it has. The default is a constant and
        every column. That is additive, so its effect is the same for every target population,
        unless the design has modifiers. Their products with the treatments are then added.
    penalty : float, "cv", Ridge, Lasso, ElasticNet or ConvexPenalty, optional
        A number or `"cv"` is a ridge. The default is none, with the minimum-norm solution if
        the dictionary is rank deficient.
    riesz_penalty : the same, or Balance, optional
        The penalty of the weights. The default is `penalty`, with its own search under `"cv"`.
    trend : {"constant", "treatments", "linear", None}
        The columns left unpenalised: the intercept, also the terms in the treatments alone,
        also every untransformed main effect, or none.
    standardize : bool
        Scale the columns to variance 1 before they are penalised and balanced.
    """

    formula: PerStage[str | None] = None
    penalty: PerStage[float | str | Penalty | None] = None
    riesz_penalty: PerStage[float | str | Penalty | Balance | None] = None
    trend: PerStage[str | None] = "constant"
    standardize: PerStage[bool] = True
    settings = LinearSettings

    def _checked(self, name: str, value: object) -> object:
        if name == "trend":
            return one_of(name, value, TRENDS)
        if name == "standardize":
            return one_of(name, value, (True, False))
        if value is None:
            return None
        if name == "formula":
            if not isinstance(value, str):
                raise InputError(f"formula={value!r} is not text. Pass one such as 'd * x'.")
            parse(value)
        elif name == "penalty" and isinstance(value, Balance):
            raise InputError("Balance describes the weights. Pass it as riesz_penalty.")
        elif isinstance(value, str):
            return one_of(name, value, ("cv",))
        elif not isinstance(value, Penalty | Balance):
            return non_negative(name, value)
        return value

    def review(self, design: Design) -> list[Doubt]:
        known, read = _known_columns(design), set()
        for t, stage in enumerate(design.stages):
            one = cast(LinearSettings, self.split(len(design.stages))[t])
            treatments = column_names(stage, treatments_only=True)
            if one.formula is None:
                read.update(treatments)
                continue
            shared = isinstance(self.formula, str)
            allowed = known if shared else column_names(stage)
            reads = {name for term in parse(one.formula) for name in variables(term, known)}
            for name in sorted(reads - set(allowed)):
                raise InputError(
                    f"The formula reads {name!r}, which is not among the inputs of "
                    f"{'any stage' if shared else f'stage {t}'}. Give the column a role in the "
                    f"design, or correct the name. {suggestion(name, allowed)}"
                )
            read.update(reads.intersection(treatments), _settled(stage, reads))
        doubts = list(self._groups_alike(design))
        given = (name for s in design.stages for name in column_names(s, treatments_only=True))
        if not (absent := [name for name in dict.fromkeys(given) if name not in read]):
            return doubts
        if read:
            message = f"The formula omits {listing(absent)}, so its effect is zero. Add it."
            omitted = Doubt("no_treatment_term", message)
            return [omitted, *doubts]
        message = "The formula has no treatment, so every effect is zero. Add it as a term."
        return [Doubt("no_treatment_term", message)]

    def _groups_alike(self, design: Design) -> Iterator[Doubt]:
        """Warn if a missing interaction makes the model give all groups the same effect."""
        stage, known = design.stages[0], _known_columns(design)
        treatments = {name for s in design.stages for name in column_names(s, treatments_only=True)}
        names = {at.start: str(name) for name, at in spans(stage.columns).items()}
        given = self.formula or ()
        formulas = [given] if isinstance(given, str) else filter(None, given)
        reads = [variables(term, known) for formula in formulas for term in parse(formula)]
        crossed = {name for own in reads if own & treatments for name in own - treatments}
        columns = [names[max(at for at in names if at <= j)] for j in stage.modifiers]
        if reads and treatments and (alone := sorted(set(columns) - crossed - _gaps(stage))):
            yield Doubt(
                "no_interaction",
                f"The formula has no product of a treatment and {listing(alone)}, so the effect "
                f"has no slope there. Add a term such as '{min(treatments)} * {alone[0]}'.",
            )
        chosen = design.plain and design.plain.part.population_weights is not None
        if chosen and design.question.treatment and not crossed and (reads or not columns):
            first = cast(LinearSettings, self.split(len(design.stages))[0])
            labels = [stage.labels[j] for at in stage.baseline.values() for j in at]
            yield Doubt(
                "no_interaction",
                "The model has no interaction with the treatment, so it gives this population the "
                "effect of all rows, and rests on the same extrapolation. "
                + first.remedy(design, labels, curved=False),
            )
        if stage.groups and treatments and not crossed and (reads or not columns):
            by = names[stage.groups.columns.start]
            example = " * ".join([min(treatments), f"C({by})"])
            yield Doubt(
                "no_interaction",
                f"The model has no interaction with the treatment, so it gives every level of "
                f"{by!r} the same effect. Pass a formula with a term such as {example!r}.",
            )


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"


def _settled(stage: Stage, read: set[str]) -> Iterator[str]:
    """Yield the treatments that those which are read imply, as a cell does its cohort and time."""
    at = {str(name): span for name, span in spans(stage.columns).items()}
    if not (given := [j for name in read & at.keys() for j in at[name] if j in stage.discrete]):
        return
    rows = np.vstack([stage.inputs[:2000], *(points[:1] for points in stage.points)])
    for name in set(column_names(stage, treatments_only=True)) - read:
        both = row_labels(rows[:, [*given, *at[name]]]).max()
        if both == row_labels(rows[:, given]).max() and len(at[name]) < len(given):
            yield name


def _gaps(stage: Stage) -> set[str]:
    return {str(column.name) for column in stage.columns if column.missing is not None}


def _known_columns(design: Design) -> list[str]:
    return list(dict.fromkeys(name for stage in design.stages for name in column_names(stage)))
