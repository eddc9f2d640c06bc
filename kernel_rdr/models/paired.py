"""A stage whose regression comes from one model, and whose weights come from another."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.devices import to_device
from kernel_rdr.errors import InputError
from kernel_rdr.models.basis import BasisExpansion
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.model import Model, Settings, StageFit, TuningReport
from kernel_rdr.recursion import PreparedStage, Regression, Weighting
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.choice import OpenRank, Workload
from kernel_rdr.solvers.problem import SolveReport


def weights_model(value: Any) -> Model | None:
    """Check the argument `weights`. A model that has one of its own cannot serve."""
    if isinstance(value, tuple):
        raise InputError("weights takes one model. Give its own parameters a value a stage.")
    plain = isinstance(value, Model) and not (value.folds or getattr(value, "weights", None))
    if value is not None and not plain:
        raise InputError(
            f"weights={value!r} is not a model for weights. Pass KernelRidge() or Linear()."
        )
    return value


@dataclass(frozen=True, eq=False)
class PairedFit(StageFit):
    """`sides` has each model's own fit. The role that a model did not play is only a stand-in."""

    sides: tuple[StageFit, ...] = ()


@dataclass(frozen=True)
class PairedSettings(Settings):
    """The settings of both models. `weights` is None where a fold needs none."""

    regression: Settings
    weights: Settings | None

    @property
    def _sides(self) -> list[Settings]:
        return [self.regression, *filter(None, [self.weights])]

    def _of(self, sides: Iterable[Settings]) -> Self:
        regression, weights, *_ = *sides, None
        return replace(self, regression=regression, weights=weights)

    def checked(self, context: StageContext) -> Self:
        return self._of(one.checked(context) for one in self._sides)

    def tune(
        self, context: StageContext, response: PerPart[Array], handover: Any = None
    ) -> tuple[Self, TuningReport]:
        pairs = zip(self._sides, handover or (None, None), strict=False)
        sides, reports = zip(*(one.tune(context, response, own) for one, own in pairs), strict=True)
        notes = {name: value for report in reports[::-1] for name, value in report.notes.items()}
        doubts = tuple(doubt for report in reports for doubt in report.doubts)
        return self._of(sides), TuningReport(notes, doubts, [one.handover for one in reports])

    def prepare(self, context: StageContext) -> "PairedStage":
        return PairedStage(context, [one.prepare(context) for one in self._sides])

    def stage_fit(
        self, context: StageContext, regression: Regression, weighting: Weighting
    ) -> StageFit:
        zero = weighting._replace(solve=regression.solve, representer=_nothing(regression.function))
        sides = [self.regression.stage_fit(context, regression, zero)]
        if self.weights is not None:
            nothing = _nothing(weighting.representer)
            unfitted = regression._replace(function=nothing, solve=weighting.solve)
            kind = type(self.weights) if weighting.representer else Settings
            sides.append(kind.stage_fit(self.weights, context, unfitted, weighting))
        first, last = sides[0].report, sides[-1].report
        report = replace(
            first if first.kernel else last,
            solver=" and ".join(one.report.solver for one in sides),
            penalty=first.penalty,
            riesz_penalty=last.riesz_penalty,
            convergence={**last.convergence, **first.convergence},
        )
        return PairedFit(
            self._of(one.settings for one in sides),
            report,
            regression.function,
            weighting.representer,
            weighting.unidentified,
            tuple(sides),
            open_rank=_open_rank([one.open_rank for one in sides]),
            doubts=tuple(doubt for one in sides for doubt in one.doubts),
        )

    def with_solver(self, solver: Any) -> Self:
        pairs = zip(self._sides, solver.sides, strict=False)
        return self._of(one.with_solver(own) if own else one for one, own in pairs)

    def gains_from_workers(self, context: StageContext) -> bool:
        return all(one.gains_from_workers(context) for one in self._sides)

    @property
    def holds_out_weights(self) -> bool:
        return self.weights is not None and self.weights.holds_out_weights

    def without_weights(self) -> Self:
        return replace(self, weights=None)

    def remedy(self, design: Design, columns: Sequence[str], curved: bool = True) -> str:
        return "Try a more flexible model for the regressions, or for the weights."

    def for_folds(self) -> Self:
        return replace(self, regression=self.regression.for_folds())


@dataclass(frozen=True, eq=False)
class PairedStage(PreparedStage):
    context: StageContext
    sides: Sequence[PreparedStage]

    def regress(self, response: PerPart[Array]) -> Regression:
        return self.sides[0].regress(response)

    def balance(self, weights: PerPart[Array]) -> Weighting:
        if len(self.sides) > 1:
            return self.sides[1].balance(weights)
        k = len(self.context.dataset.design.chains)
        nothing = self.context.rows.lazily(lambda part: np.zeros((len(part.inputs), k)))
        return Weighting(None, nothing, np.zeros((0, k)), SolveReport("none"))


def _nothing(function: Any) -> Any:
    """The zero function on the same basis, if there is one."""
    if (basis := getattr(function, "basis", None)) is None:
        return function
    k = (function.coefficients if isinstance(function, BasisExpansion) else function.eta).shape[1]
    return BasisExpansion(basis, to_device(np.zeros((len(basis), k)), basis.device))


@dataclass(frozen=True)
class _Searches:
    """Stands in for a `RankSearch`. It has each side's, or None, and doubles the `rising`."""

    sides: Sequence[Any]
    rising: Sequence[bool]

    def doubled(self, load: Workload) -> "_Searches | None":
        pairs = zip(self.sides, self.rising, strict=True)
        found = [one.doubled(load) if rises else None for one, rises in pairs]
        sides = [new or old for new, old in zip(found, self.sides, strict=True)]
        return replace(self, sides=sides) if any(found) else None


def _open_rank(ranks: Sequence[OpenRank | None]) -> OpenRank | None:
    """Join the sides' ranks. Halving judges only weights, so a regression's is always doubled."""
    if not (found := [rank for rank in ranks if rank]):
        return None
    rising = [bool(rank and not rank.exact) for rank in ranks]
    search: Any = _Searches([rank and rank.search for rank in ranks], rising)
    lead = min(found, key=lambda rank: rank.exact)
    return lead._replace(search=search, halving=None if rising[0] else lead.halving)
