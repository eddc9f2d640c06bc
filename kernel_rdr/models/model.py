"""A `Model` is what the caller passes. It splits into `Settings`, one for each stage of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.errors import Doubt, InputError, count
from kernel_rdr.models.context import Context
from kernel_rdr.recursion import Function, PreparedStage, Regression, Weighting
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.choice import OpenRank

T = TypeVar("T")
PerStage: TypeAlias = T | Sequence[T]


@dataclass(frozen=True)
class StageReport:
    """What one stage used. `convergence` holds the solver's and the tuning's own figures.

    `learned` says in words which steps the default kernel found, and which columns it warps.
    `lengthscales` has the kernel's, by column and in its own units. A short one lets the fit bend
    quickly along that column. For a warped column, it is the one that holds at the column's mean.
    """

    rows: int
    columns: tuple[str, ...]
    solver: str
    kernel: str | None = None
    penalty: object = None
    riesz_penalty: object = None
    convergence: Mapping[str, object] = field(default_factory=dict)
    learned: tuple[str, ...] = ()
    lengthscales: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class StageFit:
    """What a result keeps of a stage: no factor, and no square matrix.

    `settings` has every choice filled in. The other fields are as in `Regression` and `Weighting`.
    """

    settings: "Settings"
    report: StageReport
    regression: Function
    representer: Function | None
    unidentified: Array


@dataclass(frozen=True)
class Settings(ABC):
    """One stage's value of each field of its model. A run calls the first four methods in order.

    `notes` and `doubts` hold what tuning has to report, which thus reaches any later run.
    """

    _: KW_ONLY
    notes: Mapping[str, object] = field(default_factory=dict)
    doubts: tuple[Doubt, ...] = ()
    open_rank: OpenRank | None = None

    def checked(self, context: Context) -> Self:
        """Refuse what cannot work on this stage, before any stage does heavy work."""
        return self

    def tuned(self, context: Context, response: PerPart[Array]) -> Self:
        """With the choices that need the response made."""
        return self

    @abstractmethod
    def prepare(self, context: Context) -> PreparedStage:
        """The stage of settings that are tuned."""

    def summary(self, context: Context, regression: Regression, weighting: Weighting) -> StageFit:
        solves = regression.solve, weighting.solve
        chosen = replace(self, **{**solves[0].chosen, **solves[1].chosen})  # type: ignore[arg-type]
        report = StageReport(
            context.size.rows,
            tuple(context.stage.labels),
            " and ".join(dict.fromkeys(solve.solver for solve in solves)),
            convergence={**solves[0].notes, **solves[1].notes, **self.notes},
        )
        functions = regression.function, weighting.representer
        return StageFit(chosen, report, *functions, weighting.unidentified)

    def finer(self, context: Context) -> Self | None:
        """With a higher rank, if the rank is open and a higher one exists and fits in memory."""
        return None

    def repeated(self) -> Self:
        """For a further run that keeps every choice of this one, as a result's model does."""
        return replace(self, open_rank=None)

    def gains_from_workers(self, context: Context) -> bool:
        """Whether rows in memory should be dealt out to a cluster for this stage."""
        return False

    @property
    def holds_out_weights(self) -> bool:
        """Whether cross-fitting takes a row's weight from the other folds, like its residual."""
        return True

    def without_weights(self) -> Self:
        """For a training set whose weights are not wanted, if the model can spare itself them."""
        return self


@dataclass(frozen=True)
class Model:
    """Frozen settings. Each field holds one value, or a tuple with one for each stage."""

    #: The settings of one stage, which have the same fields.
    settings: ClassVar[Callable[..., Settings]]
    #: How many folds `fit` takes when it is given no number.
    folds: ClassVar[int | None] = None

    def __post_init__(self) -> None:
        for name, value in self._fields():
            is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            values = tuple(self._checked(name, one) for one in (value if is_list else [value]))
            object.__setattr__(self, name, values if is_list else values[0])

    def _checked(self, name: str, value: object) -> object:
        """One stage's value of a field, in canonical form."""
        return value

    def review(self, design: Design) -> list[Doubt]:
        """Check what concerns all stages together."""
        return []

    def split(self, stages: int) -> list[Settings]:
        return [type(self).settings(**own) for own in self._by_stage(stages)]

    def _by_stage(self, stages: int) -> list[dict[str, Any]]:
        listed = {name: value for name, value in self._fields() if isinstance(value, tuple)}
        for name, value in listed.items():
            if len(value) != stages:
                raise InputError(
                    f"{name} lists {count(len(value), 'value')}, but the design has "
                    f"{count(stages, 'stage')}. Pass one value, or one a stage."
                )
        own = ({name: value[t] for name, value in listed.items()} for t in range(stages))
        return [dict(self._fields()) | one for one in own]

    def joined(self, stages: Sequence[Settings]) -> Self:
        """The inverse of `split`. A field that no stage changed stays as it is here."""
        changes = {}
        for name, value in self._fields():
            chosen = tuple(getattr(settings, name) for settings in stages)
            changes[name] = value if all(one == value for one in chosen) else chosen
        return replace(self, **changes)

    def _fields(self) -> Iterator[tuple[str, PerStage]]:
        return ((one.name, getattr(self, one.name)) for one in fields(self))
