"""Regressions by any scikit-learn estimator, with the weights of another model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.learner.estimators import (
    Estimator,
    Predictions,
    check_estimator,
    weight_argument,
)
from kernel_rdr.models.model import Model, PerStage, Settings, StageFit, TuningReport
from kernel_rdr.recursion import PreparedStage, Regression, Weighting
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.choice import SolverChoice
from kernel_rdr.solvers.problem import SolveReport

_ON_DASK = "Use KernelRidge or Linear, or compute() the frame first."


@dataclass(frozen=True)
class LearnerSettings(Settings):
    """Prepares one stage of a `Learner`. `weights` is None where a fold needs none."""

    estimator: Estimator
    weights: Settings | None

    def checked(self, context: StageContext) -> Self:
        stage = in_memory(context.rows.parts, "Learner", _ON_DASK)
        if np.ptp(stage.rows.raw_weights):
            weight_argument(self.estimator)
        return replace(self, weights=self.weights and self.weights.checked(context))

    def tune(
        self, context: StageContext, response: PerPart[Array], handover: object = None
    ) -> tuple[Self, TuningReport]:
        if self.weights is None:
            return self, TuningReport()
        weights, report = self.weights.tune(context, response, handover)
        return replace(self, weights=weights), report

    def prepare(self, context: StageContext) -> "LearnerStage":
        return LearnerStage(
            context, self.estimator, None if self.weights is None else self.weights.prepare(context)
        )

    def stage_fit(
        self, context: StageContext, regression: Regression, weighting: Weighting
    ) -> StageFit:
        if self.weights is None:
            return super().stage_fit(context, regression, weighting)
        # The weights' model reports as if its representer were the regression too.
        stand_in = regression._replace(
            function=weighting.representer or regression.function, solve=weighting.solve
        )
        kind = type(self.weights) if weighting.representer else Settings
        own = kind.stage_fit(self.weights, context, stand_in, weighting)
        solver = f"{regression.solve.solver} and {weighting.solve.solver}"
        settings = replace(self, weights=own.settings)
        report = replace(own.report, solver=solver, penalty=None)
        functions = regression.function, own.representer
        return StageFit(settings, report, *functions, own.unidentified, open_rank=own.open_rank)

    def with_solver(self, solver: SolverChoice) -> Self:
        return replace(self, weights=self.weights and self.weights.with_solver(solver))

    @property
    def holds_out_weights(self) -> bool:
        return self.weights is not None and self.weights.holds_out_weights

    def without_weights(self) -> Self:
        return replace(self, weights=None)


@dataclass(frozen=True, eq=False)
class LearnerStage(PreparedStage):
    """A stage that regresses by an outside estimator. Folds give its held-out residuals."""

    context: StageContext
    estimator: Estimator
    weights: PreparedStage | None

    def regress(self, response: PerPart[Array]) -> Regression:
        context, name = self.context, type(self.estimator).__name__
        stage, values = in_memory(context.rows.parts), in_memory(response)
        context.start(f"regression by {name}", values.shape[1])
        risks = any(context.dataset.design.risk_curves)
        try:
            function = Predictions.fitted(self.estimator, stage, values, context.draw_seed, risks)
            residuals = values - function.at(stage.inputs, range(values.shape[1]))
            generated = stage.by_chain(lambda points, chains, _: function.at(points[:], chains))
        except (InputError, MemoryError, Warning):
            raise
        except Exception as error:  # Each library has errors of its own.
            reason = " ".join(str(error).split())[:300]
            raise InputError(
                f"{name} failed at stage {context.position}, on {count(len(values), 'row')} of "
                f"{listing(stage.labels)}: {reason} Check that it can be fitted to those columns, "
                "or pass a list with one estimator for each stage."
            ) from error
        return Regression(function, generated, residuals, residuals, SolveReport(name))

    def balance(self, weights: PerPart[Array]) -> Weighting:
        if self.weights is not None:
            return self.weights.balance(weights)
        nothing = np.zeros((self.context.size.rows, in_memory(weights).shape[1]))
        return Weighting(None, nothing, nothing[:0], SolveReport("none"))


@dataclass(frozen=True)
class Learner(Model):
    """Each stage's regression by a scikit-learn estimator, always out of fold.

    The weights come from a kernel, so there is no propensity model. `fit` uses five folds unless
    `folds=` says otherwise.

    Parameters
    ----------
    estimator : scikit-learn regressor or pipeline, or a list with one for each stage
        It is cloned for each fit, and any `random_state` that is None is set from the fit's seed. A
        classifier serves for a response from 0 to 1. It sees the encoded columns as an array, or
        if it picks columns by name, a frame with the design's own columns.
    weights : KernelRidge or Linear, optional
        The model whose weights are used. The default is `KernelRidge()`, tuned on each response.
    """

    estimator: PerStage[Estimator]
    weights: Model | None = None
    folds = 5

    def _checked(self, name: str, value: object) -> object:
        if name == "estimator":
            check_estimator(value)
        elif value is not None and (not isinstance(value, Model) or isinstance(value, Learner)):
            raise InputError(f"weights={value!r} is not a model. Pass KernelRidge() or Linear().")
        return value

    def review(self, design: Design) -> list[Doubt]:
        return self._weights.review(design)

    def split(self, stages: int) -> list[Settings]:
        pairs = zip(self._by_stage(stages), self._weights.split(stages), strict=True)
        return [LearnerSettings(own["estimator"], weights) for own, weights in pairs]

    def joined(self, stages: Sequence[Any]) -> Self:
        return replace(self, weights=self._weights.joined([one.weights for one in stages]))

    @property
    def _weights(self) -> Model:
        if isinstance(self.weights, tuple):
            raise InputError("weights takes one model. Give its own parameters a value a stage.")
        return self.weights or KernelRidge()
