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

from kernel_rdr.designs.design import Points, Stage
from kernel_rdr.devices import to_device
from kernel_rdr.errors import InputError, count, suggestion
from kernel_rdr.recursion import PreparedStage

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


class Function(Protocol):
    """A fitted function with a column for each chain."""

    def __call__(self, points: Points, chains: Any) -> Tensor:
        """Values of shape (len(points), len(chains))."""


@dataclass(frozen=True, eq=False)
class StageFit:
    """What a result keeps of a stage: no factor, and no square matrix.

    `model` holds this stage's choices. `unidentified`, of shape (u, k), is the part of each
    chain's target that no weights can reach, relative to the target's size.
    """

    model: "Model"
    report: StageReport
    function: Function
    unidentified: Tensor


class ModelStage(PreparedStage, Protocol):
    def summary(self) -> StageFit:
        """To be called after both passes."""


@dataclass(frozen=True)
class Context:
    """What a stage is told of the call to `fit`."""

    position: int
    device: torch.device
    seed: int

    def generator(self) -> np.random.Generator:
        """Random numbers are drawn on the host, so that every device gives the same answer."""
        return np.random.default_rng([self.seed, self.position])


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


def apply_functional(stage: Stage, function: Function, device: torch.device) -> Tensor:
    """`m(f)`, of shape (n_before, k). Each set of points is evaluated once."""
    generated = to_device(np.zeros((len(stage.points[0]), stage.signs.shape[1])), device)
    for points, chains, signs in _terms(stage, device):
        generated[:, chains] += signs * function(points, chains)
    return generated


def pull_back(stage: Stage, weights: Tensor, moments: Callable[[Points, Tensor], Tensor]) -> Tensor:
    """`sum_i weights_i m(phi)_i`, of shape (p, k), for p basis functions `phi`.

    `moments(points, w)` is `phi(points)' w`. This is the transpose of `apply_functional`.
    """
    total = None
    for points, chains, signs in _terms(stage, weights.device):
        part = moments(points, signs * weights[:, chains])
        total = part.new_zeros(len(part), weights.shape[1]) if total is None else total
        total[:, chains] += part
    assert total is not None
    return total


def _terms(stage: Stage, device: torch.device) -> Iterator[tuple[Points, Tensor, Tensor]]:
    for points, signs in zip(stage.points, stage.signs, strict=True):
        chains = np.flatnonzero(signs)
        yield points, torch.as_tensor(chains, device=device), to_device(signs[chains], device)
