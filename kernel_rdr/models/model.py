"""A `Model` is what the caller passes. It splits into `Settings`, one for each stage of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count
from kernel_rdr.models.context import StageContext
from kernel_rdr.recursion import Function, PreparedStage, Regression, Weighting
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.choice import OpenRank, SolverChoice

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


class TuningReport(NamedTuple):
    """What the tuning of one stage has to say, apart from the settings that it chose.

    `notes` join the stage's `convergence`. `handover` is whatever the stage before can start from.
    """

    notes: Mapping[str, object] = {}
    doubts: tuple[Doubt, ...] = ()
    handover: object = None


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
    _: KW_ONLY
    open_rank: OpenRank | None = None
    doubts: tuple[Doubt, ...] = ()
    tuning: TuningReport = field(default_factory=TuningReport)

    @property
    def full_report(self) -> StageReport:
        """The report, with the tuning's figures after the solver's."""
        return replace(self.report, convergence={**self.report.convergence, **self.tuning.notes})

    @property
    def resumed(self) -> "Settings":
        """The settings, with a rank that was open left open for a further run."""
        return self.settings.with_solver(self.open_rank.search) if self.open_rank else self.settings


@dataclass(frozen=True)
class Settings(ABC):
    """Tunes and prepares one stage, from that stage's value of each field of a model.

    A run calls the first four methods in order.
    """

    def checked(self, context: StageContext) -> Self:
        """Refuse what cannot work on this stage, before any stage does heavy work."""
        return self

    def tune(
        self, context: StageContext, response: PerPart[Array], handover: object = None
    ) -> tuple[Self, TuningReport]:
        """Make the choices that need the response. `handover` is from the next stage."""
        return self, TuningReport()

    @abstractmethod
    def prepare(self, context: StageContext) -> PreparedStage:
        """Build the stage that regresses and balances, once these settings are tuned."""

    def stage_fit(
        self, context: StageContext, regression: Regression, weighting: Weighting
    ) -> StageFit:
        solves = regression.solve, weighting.solve
        chosen = replace(self, **{**solves[0].chosen, **solves[1].chosen})
        solver = " and ".join(dict.fromkeys(solve.solver for solve in solves))
        notes, labels = {**solves[0].notes, **solves[1].notes}, tuple(context.stage.labels)
        report = StageReport(context.size.rows, labels, solver, convergence=notes)
        functions = regression.function, weighting.representer
        rank = solves[1].open_rank
        return StageFit(chosen, report, *functions, weighting.unidentified, open_rank=rank)

    def with_solver(self, solver: SolverChoice) -> Self:
        """Return a copy with another solver. Only a model that reports an open rank needs this."""
        raise NotImplementedError

    def gains_from_workers(self, context: StageContext) -> bool:
        """Say whether rows in memory should be dealt out to a cluster for this stage."""
        return False

    @property
    def holds_out_weights(self) -> bool:
        """Whether cross-fitting takes a row's weight from the other folds, like its residual."""
        return True

    def without_weights(self) -> Self:
        """Return settings that skip the weights, if the model can. Some folds need none."""
        return self

    #: Whether the model lets a treatment interact with any column, without being told to.
    interacts: ClassVar[bool] = True

    def remedy(self, design: Design, columns: Sequence[str], curved: bool = True) -> str:
        """Say what to try if the fit has missed a pattern in these columns."""
        return "Try a more flexible model, such as the default KernelRidge()."

    def for_folds(self) -> Self:
        """Return the settings that a fold starts from. It tunes whatever they leave open."""
        return self


@dataclass(frozen=True)
class Model:
    """Says how to fit every stage. Each field holds one value, or one for each stage."""

    #: The settings of one stage, which have the same fields.
    settings: ClassVar[Callable[..., Settings]]

    #: The fields that were given a tensor which needs a gradient, and hold only its value.
    detached: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in self._fields():
            each = value if isinstance(value, list | tuple) else [value]
            if any(getattr(one, "requires_grad", False) for one in each):
                object.__setattr__(self, "detached", (*self.detached, name))
            is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
            values = tuple(self._checked(name, one) for one in (value if is_list else [value]))
            object.__setattr__(self, name, values if is_list else values[0])

    def _checked(self, name: str, value: object) -> object:
        """Check one stage's value of a field, and return it in canonical form."""
        return value

    @property
    def folds(self) -> int | None:
        """How many folds `fit` takes when it is given no number."""
        return None

    def encoded(self, design: Design) -> Design:
        """Return the design with its categories in the form that this model reads."""
        return design.with_indicators()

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
        """Join the stages' settings into one model.

        A field that no stage changed stays as it is.
        """
        changes = {}
        for name, value in self._fields():
            chosen = tuple(getattr(settings, name) for settings in stages)
            changes[name] = value if all(one == value for one in chosen) else chosen
        return replace(self, **changes)

    def _fields(self) -> Iterator[tuple[str, PerStage]]:
        return ((one.name, getattr(self, one.name)) for one in fields(self))
