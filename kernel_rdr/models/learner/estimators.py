"""Checking, seeding and calling the caller's scikit-learn estimator, always on a clone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, Points
from kernel_rdr.design.stage import Stage
from kernel_rdr.errors import InputError
from kernel_rdr.extras import optional
from kernel_rdr.progress import advance
from kernel_rdr.tables.columns import Column, spans

Estimator: TypeAlias = Any
_BY_GROUP = {"GroupKFold", "StratifiedGroupKFold", "GroupShuffleSplit"}
_BY_GROUP |= {"LeaveOneGroupOut", "LeavePGroupsOut"}
_CATEGORICAL = ("categorical_features", "categorical_feature", "cat_features")


def _sklearn(module: str) -> Any:
    return optional(f"sklearn.{module}", "learn", "Learner")


def check_estimator(estimator: Estimator) -> None:
    # A stack does not know its final estimator's methods before it is fitted.
    stacked = any(hasattr(one, "final_estimator") for one in _parts(estimator))
    known = type(estimator) if stacked else estimator
    methods = ("fit", "predict", "get_params")
    if isinstance(estimator, type) or not all(hasattr(known, method) for method in methods):
        raise InputError(
            f"estimator={estimator!r} is not a scikit-learn regressor. Pass an instance, such as "
            "HistGradientBoostingRegressor()."
        )
    if _sklearn("base").is_classifier(estimator) and not hasattr(known, "predict_proba"):
        raise InputError(
            f"{type(estimator).__name__} gives no probabilities. Pass a regressor, or a classifier "
            "that has predict_proba."
        )
    for outer in (one for one in _parts(estimator) if hasattr(one, "cv")):
        if any(_splits_by_group(one) for one in _parts(outer) if one is not outer):
            raise InputError(
                f"{type(outer).__name__} makes folds of its own, and an estimator within it cannot "
                "then split by group. Give the splitter by group to the outer one alone."
            )


def weight_argument(estimator: Estimator) -> str:
    """Return the argument of `fit` that reaches the last step's `sample_weight`."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        plain = inner == "sample_weight" and type(estimator) is _sklearn("pipeline").Pipeline
        return inner if plain else f"{name}__{inner}"  # `_prepared` makes a plain one pass it on.
    committee = isinstance(estimator.get_params(deep=False).get("estimators"), list)
    if committee or _sklearn("utils.validation").has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    for wrapped in (getattr(estimator, name, None) for name in ("estimator", "regressor")):
        if wrapped is not None:  # A search, or a wrapper, passes its arguments on.
            return weight_argument(wrapped)
    raise InputError(
        f"{type(estimator).__name__} cannot take sample_weight, which this fit needs. Choose an "
        "estimator that can, such as HistGradientBoostingRegressor()."
    )


def _parts(value: Any) -> Iterator[Any]:
    """Yield an estimator and everything in it: steps, splitters, and a search's candidates."""
    yield value
    inner = value.get_params(deep=False) if _is_estimator(value) else value
    if isinstance(inner, dict | list | tuple):
        for one in inner.values() if isinstance(inner, dict) else inner:
            yield from _parts(one)


def _picks_by_name(estimator: Estimator) -> bool:
    settings = [one.get_params(deep=False) for one in _parts(estimator) if _is_estimator(one)]
    listed = (own.get(key) for own in settings for key in _CATEGORICAL)
    named = (np.ndim(names) and any(isinstance(x, str) for x in names) for names in listed)
    return any("transformers" in own for own in settings) or any(named)


def _is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def _splits_by_group(value: Any) -> bool:
    return bool({kind.__name__ for kind in type(getattr(value, "cv", None)).__mro__} & _BY_GROUP)


def _prepared(estimator: Estimator, seed: int, y: Array, units: Array) -> Estimator:
    """Clone an estimator, seed its open random choices, and make any folds by group of `units`."""
    from kernel_rdr.models.learner.pipeline import WeightedPipeline

    clone = _sklearn("base").clone(estimator)
    parts = list(_parts(clone))
    for one in parts:
        if _is_estimator(one) and one.get_params(deep=False).get("random_state", 0) is None:
            one.set_params(random_state=seed)
        elif hasattr(one, "split") and getattr(one, "random_state", 0) is None:
            one.random_state = seed if getattr(one, "shuffle", True) else None
    for one in filter(_is_estimator, parts):
        if _splits_by_group(one):
            one.set_params(cv=list(one.cv.split(y, y, units)))
        if type(one) is WeightedPipeline.__base__:
            one.__class__ = WeightedPipeline
    return clone


@dataclass(frozen=True, eq=False)
class Predictions:
    """A fitted estimator for each chain, as one function. Chains with one response share theirs.

    `columns` are given if the estimator picks its inputs by name. `dose` has a column, knots
    through which the predictions are made linear in it, and the value above which they are.
    """

    fits: Sequence["_Fitted"]
    columns: Sequence[Column] | None
    dose: tuple[int, Array, float] | None = None

    @classmethod
    def fitted(
        cls, estimator: Estimator, stage: Stage, response: Array, seed: int, bounded: bool
    ) -> "Predictions":
        """Fit each response. For a classifier, a `bounded` one is made to lie from 0 to 1."""
        columns = stage.columns if _picks_by_name(estimator) else None
        known: dict[bytes, _Fitted] = {}
        for y in response.T:
            if y.tobytes() not in known:
                known[y.tobytes()] = _fit(estimator, seed, stage, y, columns, bounded)
            advance(1)
        found = cls([known[y.tobytes()] for y in response.T], columns)
        for column, span in zip(stage.columns, spans(stage.columns).values(), strict=True):
            if column.knots and cls._is_flat(found, stage.inputs, span.start, np.ptp(column.knots)):
                jumps = any(other.positive == column.name for other in stage.columns)
                dose = span.start, np.array(column.knots), 0 if jumps else -np.inf
                return replace(found, dose=dose)
        return found

    def _is_flat(self, inputs: Array, column: int, extent: float) -> bool:
        """Say whether the predictions are flat in a column, as a tree's are between its splits."""
        some = inputs[:: 1 + len(inputs) // 200]
        nudge = 1e-4 * extent * (np.arange(some.shape[1]) == column)
        # A split may lie exactly at an observed dose, so both points are moved off it.
        return bool(np.mean(self.at(some + nudge, [0]) == self.at(some + 2 * nudge, [0])) > 0.8)

    def __call__(self, points: Points) -> Array:
        return self.at(points[:], range(len(self.fits)))

    def at(self, points: Array, chains: Sequence[int]) -> Array:
        """Predict at some points, in the shape (len(points), len(chains))."""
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
        distinct = {id(fit): fit for fit in fits}
        values = {key: _predict(fit, points, self.columns) for key, fit in distinct.items()}
        return np.array([values[id(fit)] for fit in fits]).reshape(len(fits), len(points)).T


class _Fitted(NamedTuple):
    """One fitted estimator, and how its predictions scale.

    The response is `low + extent * prediction`. Without an estimator, it is `low`.
    """

    estimator: Estimator | None
    low: float = 0.0
    extent: float = 1.0


def _fit(
    estimator: Estimator,
    seed: int,
    stage: Stage,
    y: Array,
    columns: Sequence[Column] | None,
    bounded: bool,
) -> _Fitted:
    x, weights, units, (low, high) = stage.inputs, stage.rows.weights, stage.rows.units, (0.0, 1.0)
    if y.min() == y.max():
        return _Fitted(None, float(y[0]))
    if _sklearn("base").is_classifier(estimator):
        low, high = min(y.min(), low), max(y.max(), high)
        if (low, high) != (0, 1) and not bounded:
            raise InputError(
                f"{type(estimator).__name__} is a classifier, and a response here runs from "
                f"{y.min():.3g} to {y.max():.3g}, not from 0 to 1. Pass a regressor, or a list "
                "with one estimator a stage."
            )
        if ((y := (y - low) / (high - low)) % 1).any():
            # A probability is an event and its absence, with these weights.
            x, weights = np.vstack([x, x]), np.r_[weights * y, weights * (1 - y)]
            y, units = np.repeat([1, 0], len(y)), np.tile(units, 2)
        y = y.astype(int)
    clone = _prepared(estimator, seed, y, units)
    arguments = {weight_argument(estimator): weights} if np.ptp(weights) else {}
    # The weights are passed by name, which scikit-learn's routing would refuse.
    with optional("sklearn", "learn", "Learner").config_context(enable_metadata_routing=False):
        clone.fit(_shown(x, columns), y.copy(), **arguments)
    return _Fitted(clone, low, high - low)


def _predict(fitted: _Fitted, points: Array, columns: Sequence[Column] | None) -> Array:
    if (fit := fitted.estimator) is None or not len(points):
        return np.full(len(points), fitted.low)
    x = _shown(points, columns)
    values = fit.predict_proba(x)[:, 1] if _sklearn("base").is_classifier(fit) else fit.predict(x)
    if not np.isfinite(values := np.asarray(values, dtype=np.float64).ravel()).all():
        raise InputError(f"{type(fit).__name__} predicts missing or infinite values. Check it.")
    return fitted.low + fitted.extent * values


def _shown(points: Array, columns: Sequence[Column] | None) -> Any:
    """Return the points as the estimator sees them, in a copy that it may write to."""
    if columns is None:
        return points.copy()
    at = spans(columns)
    return pd.DataFrame({str(c.name): c.decode(points[:, at[c.name]]) for c in columns})
