"""What every model and every fitted stage offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design, Points, Stage
from kernel_rdr.devices import to_device
from kernel_rdr.errors import Doubt, InputError, count, suggestion
from kernel_rdr.recursion import PreparedStage
from kernel_rdr.solvers.problem import Precision

T = TypeVar("T")
PerStage: TypeAlias = T | Sequence[T]


@dataclass(frozen=True)
class StageReport:
    """What one stage used. `convergence` holds the solver's and the tuning's own figures."""

    rows: int
    columns: tuple[str, ...]
    solver: str
    kernel: str | None
    penalty: Any
    riesz_penalty: Any
    convergence: Mapping[str, Any] = field(default_factory=dict)


class Basis(Protocol):
    """The p functions `phi` that a stage's fits are combinations of.

    `free`, of shape (p,), marks those of the trend, which no penalty touches.
    """

    free: Array

    def dense(self, points: Points) -> Tensor:
        """`phi(points)`, of shape (len(points), p)."""

    def products(
        self, points: Points, coefficients: Tensor | None, weights: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`phi(points) @ coefficients` and `phi(points)' @ weights`, evaluating `phi` once.

        They are (len(points), k) and (p, k). An argument that is None gives no columns.
        """

    def kernel_matrix(self, points: Points, inputs: Array) -> Tensor:
        """The kernel behind the basis, of shape (len(points), len(inputs))."""


Function: TypeAlias = Callable[[Points], Tensor]


@dataclass(frozen=True, eq=False)
class Combination:
    """The k functions `phi(.) @ coefficients`."""

    basis: Basis
    coefficients: Tensor

    def __call__(self, points: Points) -> Tensor:
        return self.basis.products(points, self.coefficients, None)[0]


@dataclass(frozen=True, eq=False)
class StageFit:
    """What a result keeps of a stage: no factor, and no square matrix.

    Attributes
    ----------
    model : Model
        This stage's choices.
    penalties : pair
        The penalty of the outcomes and that of the weights.
    coefficients, riesz_coefficients : tensors of shape (p, k)
        Of `f_t` and `alpha_t` on `basis`. An exact kernel has none for `alpha_t`, which lies
        outside the span of its basis.
    representer : function or None
        `alpha_t` at any points, of shape (len(points), k). Weights that are free for each row
        have none.
    unidentified : tensor of shape (u, k)
        The part of each chain's target that no weights can reach, relative to its size.
    precision : Precision
    """

    model: "Model"
    report: StageReport
    penalties: tuple[Any, Any]
    basis: Basis
    coefficients: Tensor
    riesz_coefficients: Tensor | None
    representer: Function | None
    unidentified: Tensor
    precision: Precision

    @property
    def regression(self) -> "Combination":
        """`f_t`."""
        return Combination(self.basis, self.coefficients)


class ModelStage(PreparedStage, Protocol):
    @property
    def basis(self) -> Basis: ...

    def outcome_weights(self, target: Tensor) -> Tensor:
        """The weights, (n, k), that the outcome regression implies for a target of shape (p, k)."""

    def summary(self) -> StageFit:
        """To be called after both passes."""


@dataclass(frozen=True)
class Context:
    """What a stage is told of the call to `fit`."""

    design: Design
    position: int
    device: torch.device
    seed: int
    #: Called now and then during long work, to keep the progress bar's clock running.
    pulse: Callable[[], object] = lambda: None
    #: The design that this one is a training set of. Its rows settle a formula's encoding.
    whole: Design | None = None

    @property
    def population(self) -> Tensor:
        """`eta_0`, of shape (n_0, k)."""
        rows, chains = self.design.population, len(self.design.chains)
        return to_device(rows.weights / len(rows), self.device)[:, None].expand(-1, chains)

    def generator(self) -> np.random.Generator:
        """Random numbers are drawn on the host, so that every device gives the same answer."""
        return np.random.default_rng([self.seed, self.position])

    @property
    def draw_seed(self) -> int:
        return int(self.generator().integers(2**31))


@dataclass(frozen=True)
class Model(ABC):
    """Frozen settings. Each field holds one value, or a tuple with one a stage."""

    def __post_init__(self) -> None:
        for name, value in self._settings():
            is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            values = tuple(self._checked(name, one) for one in (value if is_list else [value]))
            object.__setattr__(self, name, values if is_list else values[0])

    @abstractmethod
    def _checked(self, name: str, value: Any) -> Any:
        """One stage's value of a field, in canonical form."""

    @abstractmethod
    def preparation(self, stage: Stage, context: Context) -> Callable[[Tensor], ModelStage]:
        """Check one stage's settings against its data now, and leave the heavy work for later."""

    def review(self, design: Design) -> list[Doubt]:
        """Check what concerns all stages together."""
        return []

    @property
    def tunes_riesz_penalty(self) -> bool:
        """Whether, for this one stage, cross-fitting should choose the Riesz penalty anew."""
        return False

    def split(self, stages: int) -> list[Self]:
        """One model a stage."""
        listed = {name: value for name, value in self._settings() if isinstance(value, tuple)}
        for name, value in listed.items():
            if len(value) != stages:
                raise InputError(
                    f"{name} lists {count(len(value), 'value')}, but the design has "
                    f"{count(stages, 'stage')}. Pass one value, or one a stage."
                )
        return [replace(self, **{k: v[t] for k, v in listed.items()}) for t in range(stages)]

    def joined(self, stages: Sequence["Model"]) -> Self:
        """The inverse of `split`. A setting that no stage changed stays as it is here."""
        changes = {}
        for name, value in self._settings():
            chosen = tuple(getattr(model, name) for model in stages)
            changes[name] = value if all(one == value for one in chosen) else chosen
        return replace(self, **changes)

    def _settings(self) -> Iterator[tuple[str, Any]]:
        return ((setting.name, getattr(self, setting.name)) for setting in fields(self))


def non_negative(name: str, value: Any) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(f"{name}={value!r} is not a finite number. Pass one that is zero or more.")
    if number < 0:
        raise InputError(f"{name}={value!r} is negative. Pass a number that is zero or more.")
    return float(number)


def one_of(name: str, value: Any, options: Sequence[Any]) -> Any:
    if value not in options:
        raise InputError(f"{name}={value!r} is not an option. {suggestion(value, options)}")
    return options[options.index(value)]


def through_functional(
    stage: Stage, basis: Basis, coefficients: Tensor | None, weights: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The generated outcomes `m(phi)' coefficients`, and the target `sum_i weights_i m(phi)_i`.

    They are (n_before, k) and (p, k), or empty for an argument that is None. Each set of points is
    evaluated once.
    """
    like = weights if coefficients is None else coefficients
    assert like is not None
    generated = like.new_zeros(0 if coefficients is None else len(stage.points[0]), like.shape[1])
    target = like.new_zeros(0 if weights is None else len(basis.free), like.shape[1])
    for points, coefficient in zip(stage.points, stage.signs, strict=True):
        chains = torch.as_tensor(np.flatnonzero(coefficient), device=like.device)
        signs = to_device(coefficient[coefficient != 0], like.device)
        values, moments = basis.products(
            points,
            None if coefficients is None else signs * coefficients[:, chains],
            None if weights is None else signs * weights[:, chains],
        )
        if coefficients is not None:
            generated.index_add_(1, chains, values)
        if weights is not None:
            target.index_add_(1, chains, moments)
    return generated, target


def apply_functional(stage: Stage, basis: Basis, coefficients: Tensor) -> Tensor:
    return through_functional(stage, basis, coefficients, None)[0]


def pull_back(stage: Stage, basis: Basis, weights: Tensor) -> Tensor:
    """The transpose of `apply_functional`."""
    return through_functional(stage, basis, None, weights)[1]


def relative(part: Tensor, weights: Tensor) -> Tensor:
    """Part of a target on standardised functions, against the size of the weights behind it."""
    return part / weights.abs().sum(dim=0).clamp(min=1e-300)
