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
from kernel_rdr.models.model import Model, PerStage, Settings
from kernel_rdr.models.paired import PairedSettings, weights_model
from kernel_rdr.recursion import PreparedStage, Regression, Weighting
from kernel_rdr.rows.parts import PerPart, in_memory
from kernel_rdr.solvers.problem import SolveReport

_ON_DASK = "Use KernelRidge or Linear, or compute() the frame first."


@dataclass(frozen=True)
class LearnerSettings(Settings):
    """The regression's side of one stage of a `Learner`."""

    estimator: Estimator

    def checked(self, context: StageContext) -> Self:
        stage = in_memory(context.rows.parts, "Learner", _ON_DASK)
        if np.ptp(stage.rows.raw_weights):
            weight_argument(self.estimator)
        return self

    def prepare(self, context: StageContext) -> "LearnerStage":
        return LearnerStage(context, self.estimator)


@dataclass(frozen=True, eq=False)
class LearnerStage(PreparedStage):
    """A stage that regresses by an outside estimator. Folds give its held-out residuals."""

    context: StageContext
    estimator: Estimator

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
        raise NotImplementedError("The other model of the pair gives the weights.")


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

    def __post_init__(self) -> None:
        super().__post_init__()
        weights_model(self.weights)

    def _checked(self, name: str, value: object) -> object:
        if name == "estimator":
            check_estimator(value)
        return value

    def review(self, design: Design) -> list[Doubt]:
        return self._weights.review(design)

    def split(self, stages: int) -> list[Settings]:
        pairs = zip(self._by_stage(stages), self._weights.split(stages), strict=True)
        return [PairedSettings(LearnerSettings(own["estimator"]), other) for own, other in pairs]

    def joined(self, stages: Sequence[Any]) -> Self:
        return replace(self, weights=self._weights.joined([one.weights for one in stages]))

    @property
    def _weights(self) -> Model:
        return self.weights or KernelRidge()
