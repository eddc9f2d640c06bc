"""Checking, seeding and calling the caller's scikit-learn estimator, always on a clone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.extras import optional
from kernel_rdr.progress import advance
from kernel_rdr.tables.columns import Column, spans

Estimator: TypeAlias = Any


def _sklearn(module: str) -> Any:
    return optional(f"sklearn.{module}", "learn", "Learner")


def check_estimator(estimator: Estimator) -> None:
    if isinstance(estimator, type) or not all(
        hasattr(estimator, method) for method in ("fit", "predict", "get_params")
    ):
        raise InputError(
            f"estimator={estimator!r} is not a scikit-learn regressor. Pass an instance, such as "
            "HistGradientBoostingRegressor()."
        )
    if _sklearn("base").is_classifier(estimator) and not hasattr(estimator, "predict_proba"):
        raise InputError(
            f"{type(estimator).__name__} gives no probabilities. Pass a regressor, or a classifier "
            "that has predict_proba."
        )


def weight_argument(estimator: Estimator) -> str:
    """The argument of `fit` that reaches the last step's `sample_weight`."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return f"{name}__{weight_argument(last)}"
    if _sklearn("utils.validation").has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    for inner in (getattr(estimator, name, None) for name in ("estimator", "regressor")):
        if inner is not None:  # A search, or a wrapper, passes its arguments on.
            return weight_argument(inner)
    raise InputError(
        f"{type(estimator).__name__} cannot take sample_weight, which this fit needs. Choose an "
        "estimator that can, such as HistGradientBoostingRegressor()."
    )


@dataclass(frozen=True, eq=False)
class Predictions:
    """A fitted clone, or a constant, for each chain. Chains with one response share theirs.

    `columns` are given if the estimator picks its inputs by name. `dose` has a column, knots
    through which the predictions are made linear in it, and the value above which they are.
    """

    fits: Sequence[Estimator | float]
    columns: Sequence[Column] | None
    dose: tuple[int, Array, float] | None = None

    @classmethod
    def fitted(
        cls, estimator: Estimator, stage: Stage, response: Array, seed: int
    ) -> "Predictions":
        parameters = estimator.get_params()
        by_name = any(key.endswith("transformers") for key in parameters)
        seeds = {k: seed for k, v in parameters.items() if k.endswith("random_state") and v is None}
        columns, known = stage.columns if by_name else None, dict[bytes, Estimator | float]()
        for y in response.T:
            if y.tobytes() not in known:
                clone = _sklearn("base").clone(estimator).set_params(**seeds)
                known[y.tobytes()] = _fit(clone, stage.inputs, y, stage.rows.weights, columns)
            advance(1)
        found = cls([known[y.tobytes()] for y in response.T], columns)
        for column, span in zip(stage.columns, spans(stage.columns).values(), strict=True):
            if column.knots and cls._is_flat(found, stage.inputs, span.start, np.ptp(column.knots)):
                jumps = any(other.positive == column.name for other in stage.columns)
                dose = span.start, np.array(column.knots), 0 if jumps else -np.inf
                return replace(found, dose=dose)
        return found

    def _is_flat(self, inputs: Array, column: int, extent: float) -> bool:
        """Trees are flat between their splits, so they have no derivative of their own."""
        some = inputs[:: 1 + len(inputs) // 200]
        nudge = 1e-4 * extent * (np.arange(some.shape[1]) == column)
        # A split may lie exactly at an observed dose, so both points are moved off it.
        return bool(np.mean(self.at(some + nudge, [0]) == self.at(some + 2 * nudge, [0])) > 0.8)

    def __call__(self, points: Points) -> Array:
        return self.at(points[:], range(len(self.fits)))

    def at(self, points: Array, chains: Sequence[int]) -> Array:
        """(len(points), len(chains))."""
        if self.dose is None:
            return self._predicted(points, chains)
        (column, knots, least), sides = self.dose, [points.copy(), points.copy()]
        doses = points[:, column]
        piece = knots[1:-1].searchsorted(doses)
        inside = doses > least
        for side, ends in zip(sides, (knots[piece], knots[piece + 1]), strict=True):
            side[inside, column] = ends[inside]
        below, above = (self._predicted(side, chains) for side in sides)
        return below + ((doses - knots[piece]) / np.diff(knots)[piece])[:, None] * (above - below)

    def _predicted(self, points: Array, chains: Sequence[int]) -> Array:
        fits = [self.fits[chain] for chain in chains]
        values = {id(fit): fit for fit in fits}
        values = {key: _predict(fit, points, self.columns) for key, fit in values.items()}
        return np.array([values[id(fit)] for fit in fits]).reshape(len(fits), len(points)).T


def _fit(
    clone: Estimator, x: Array, y: Array, weights: Array, columns: Sequence[Column] | None
) -> Any:
    if y.min() == y.max():
        return float(y[0])
    if _sklearn("base").is_classifier(clone):
        if y.min() < 0 or y.max() > 1:
            raise InputError(
                f"{type(clone).__name__} is a classifier, and a response here runs from "
                f"{y.min():.3g} to {y.max():.3g}, not from 0 to 1. Pass a regressor, or a list "
                "with one estimator a stage."
            )
        if (y % 1).any():  # A probability is an event and its absence, with these weights.
            x, weights = np.vstack([x, x]), np.r_[weights * y, weights * (1 - y)]
            y = np.repeat([1, 0], len(y))
        y = y.astype(int)
    arguments = {weight_argument(clone): weights} if np.ptp(weights) else {}
    clone.fit(_shown(x, columns), y.copy(), **arguments)
    return clone


def _predict(fit: Estimator | float, points: Array, columns: Sequence[Column] | None) -> Array:
    if isinstance(fit, float) or not len(points):
        return np.full(len(points), fit if isinstance(fit, float) else 0.0)
    x = _shown(points, columns)
    values = fit.predict_proba(x)[:, 1] if _sklearn("base").is_classifier(fit) else fit.predict(x)
    if not np.isfinite(values := np.asarray(values, dtype=np.float64).ravel()).all():
        raise InputError(f"{type(fit).__name__} predicts missing or infinite values. Check it.")
    return values


def _shown(points: Array, columns: Sequence[Column] | None) -> Any:
    """A copy, since an estimator may write to its inputs."""
    if columns is None:
        return points.copy()
    at = spans(columns)
    return pd.DataFrame({str(c.name): c.decode(points[:, at[c.name]]) for c in columns})
