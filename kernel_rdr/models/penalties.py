"""Convex penalties `(strength / 2) * P(b)` on a dictionary's penalised coefficients."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import cast

import numpy as np

from kernel_rdr.arrays import Array, finite_copy, on_host
from kernel_rdr.errors import InputError
from kernel_rdr.models.checks import non_negative
from kernel_rdr.solvers.quadratic import Quadratic, active_set, admm


@dataclass(frozen=True)
class Penalty(ABC):
    """A convex penalty.

    `strength` is per observation, or `"cv"` to choose it by cross-validation.
    """

    strength: float | str | Sequence[float]

    def __post_init__(self) -> None:
        if not self.tuned:
            name = f"{type(self).__name__} penalty"
            object.__setattr__(self, "strength", non_negative(name, self.strength))

    @property
    def tuned(self) -> bool:
        return isinstance(self.strength, str) and self.strength == "cv"

    def diagonal(self, free: Array) -> Array | None:
        """Return the ridge on each of the p columns if the penalty is one, and otherwise None."""
        return np.zeros(len(free)) if self.strength == 0 else None

    @abstractmethod
    def minimize(self, quadratic: Quadratic, target: Array, start: Array | None = None) -> Array:
        """Return the minimiser of `b'G b / 2 - target' b + (strength / 2) P(b)`, of shape (m,)."""

    @abstractmethod
    def subgradient(self, at: Array, near: Array) -> Array:
        """Return a subgradient of `(strength / 2) P`, which equals `near` if that is one."""

    @abstractmethod
    def sensitivity(self, quadratic: Quadratic, target: Array, at: Array) -> Array:
        """Return the (m, m) derivative of the minimiser `at` in `target`, which gives leverages."""


def strength_of(penalty: Penalty) -> float:
    """Return a penalty's strength, once that is a single number."""
    return cast(float, penalty.strength)


class _Elastic(Penalty):
    """The family `P(b) = l1_ratio |b|_1 + (1 - l1_ratio) |b|_2^2`."""

    l1_ratio: float

    @property
    def _l1(self) -> float:
        return float(strength_of(self) * self.l1_ratio / 2)

    @property
    def _l2(self) -> float:
        return float(strength_of(self) * (1 - self.l1_ratio))

    def diagonal(self, free: Array) -> Array | None:
        return None if self._l1 else np.where(free, 0, self._l2)

    def minimize(self, quadratic: Quadratic, target: Array, start: Array | None = None) -> Array:
        if not self._l1:
            values, vectors = quadratic.spectrum
            return vectors @ (vectors.T @ target / (values + self._l2))
        return active_set(quadratic.gram + self._l2 * np.eye(len(target)), target, self._l1, start)

    def subgradient(self, at: Array, near: Array) -> Array:
        corner = near.clip(-self._l1, self._l1)
        return np.where(at == 0, corner, self._l1 * np.sign(at) + self._l2 * at)

    def sensitivity(self, quadratic: Quadratic, target: Array, at: Array) -> Array:
        on, derivative = np.ix_(at != 0, at != 0), np.zeros_like(quadratic.gram)
        derivative[on] = np.linalg.inv(quadratic.gram[on] + self._l2 * np.eye(on[0].size))
        return derivative


@dataclass(frozen=True)
class Ridge(_Elastic):
    """The penalty `(strength / 2) |b|_2^2`. A plain number as a penalty means the same.

    `strength` may be a diagonal, with a value for each penalised column of the dictionary, or
    for every column (those of the trend are then ignored). `result.stages[t].columns` lists them.
    """

    l1_ratio = 0.0

    def __post_init__(self) -> None:
        if np.ndim(on_host(self.strength)) == 0:
            super().__post_init__()
            return
        values = finite_copy(self.strength, "A diagonal Ridge penalty", ndim=1).tolist()
        object.__setattr__(self, "strength", tuple(non_negative("penalty", v) for v in values))

    def diagonal(self, free: Array) -> Array:
        values, penalised = np.asarray(self.strength), int((~free).sum())
        if values.shape not in ((), (len(free),), (penalised,)):
            raise InputError(
                f"The diagonal Ridge penalty has {len(values)} values, but the dictionary has "
                f"{len(free)} columns, {penalised} of them penalised. Give one of those lengths, "
                "in a list with one Ridge a stage if the stages differ."
            )
        diagonal = np.zeros(len(free))
        diagonal[~free] = values[~free] if values.shape == free.shape else values
        return diagonal


@dataclass(frozen=True)
class Lasso(_Elastic):
    """The penalty `(strength / 2) |b|_1`. In scikit-learn's terms, `alpha = strength / 2`."""

    l1_ratio = 1.0


@dataclass(frozen=True)
class ElasticNet(_Elastic):
    """The penalty `(strength / 2) (l1_ratio |b|_1 + (1 - l1_ratio) |b|_2^2)`."""

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        if non_negative("l1_ratio", self.l1_ratio) > 1:
            raise InputError(f"l1_ratio={self.l1_ratio!r} is above 1. Pass a share from 0 to 1.")


@dataclass(frozen=True)
class ConvexPenalty(Penalty):
    """The penalty `(strength / 2) P(b)`, for your own convex P of the penalised coefficients.

    Parameters
    ----------
    strength : float
        Per observation, like every penalty.
    value : callable
        `value(b)` is `P(b)`.
    prox : callable
        `prox(v, step)` minimises `|b - v|^2 / 2 + step * P(b)`.
    max_iterations : int
        Of one solve.
    """

    value: Callable[[Array], float]
    prox: Callable[[Array, float], Array]
    _: KW_ONLY
    max_iterations: int = 20_000

    def __post_init__(self) -> None:
        non_negative("ConvexPenalty strength", self.strength)
        super().__post_init__()
        if not callable(self.value) or not callable(self.prox):
            raise InputError("ConvexPenalty needs the functions value(b) and prox(v, step).")
        if not isinstance(self.max_iterations, int) or self.max_iterations < 1:
            raise InputError("max_iterations must be a whole number, 1 or more.")

    def _value(self, at: Array) -> float:
        return float(strength_of(self) / 2 * self.value(at.copy()))

    def _prox(self, at: Array, step: float) -> Array:
        given = self.prox(at.copy(), step * strength_of(self) / 2)
        moved = finite_copy(given, "prox(v, step)", ndim=1)
        if moved.shape != at.shape:
            raise InputError(
                f"prox(v, step) gave shape {moved.shape}. It must keep v's, {at.shape}."
            )
        return moved

    def minimize(self, quadratic: Quadratic, target: Array, start: Array | None = None) -> Array:
        if not len(target):
            return target
        found = admm(quadratic, target, self._value, self._prox, self.max_iterations)
        # The solve trusts `prox` alone. If `value` agrees with it, rescaling cannot do better.
        curvature, slope = found @ quadratic.gram @ found, target @ found
        values = [s * s * curvature / 2 - s * slope + self._value(s * found) for s in _SCALES]
        here, *nearby = values
        if min(nearby) < here - 1e-7 * (curvature + abs(slope)):
            raise InputError(
                "The ConvexPenalty's prox does not match its value. prox(v, step) must minimise "
                "|b - v|^2 / 2 + step * value(b), and value must be convex."
            )
        return found

    def subgradient(self, at: Array, near: Array) -> Array:
        return at + near - self._prox(at + near, 1.0)

    def sensitivity(self, quadratic: Quadratic, target: Array, at: Array) -> Array:
        """Differentiates the fixed point `b = prox(b + step (target - G b))` numerically."""
        if not len(at):
            return quadratic.gram
        gram, identity = quadratic.gram, np.eye(len(at))
        step = 1 / (gram.diagonal().mean() or 1.0)
        point = at + step * (target - gram @ at)
        h = 1e-6 * (np.abs(point).max() or 1.0)
        moves = [self._prox(point + e, step) - self._prox(point - e, step) for e in h * identity]
        jacobian = np.column_stack(moves) / (2 * h)
        equations = identity - jacobian + step * jacobian @ gram
        return np.linalg.lstsq(equations, step * jacobian, rcond=1e-9)[0]


_SCALES = (1.0, 0.99, 1.01)
