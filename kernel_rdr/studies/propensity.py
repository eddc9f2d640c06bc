"""Each row's chance of each treatment, and the populations in which the arms overlap."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design, Plain
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Treatment
from kernel_rdr.errors import InputError, argument, count, figure
from kernel_rdr.fitting.fit import check_call
from kernel_rdr.memory import within_memory
from kernel_rdr.models.kernel.default.logistic import FOLDS, Logistic
from kernel_rdr.models.kernel.tuning_sample import TuningSample
from kernel_rdr.results import plots
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.rows.sharded import Client
from kernel_rdr.tables.columns import spans
from kernel_rdr.tables.draws import SampleSize, drawn, uniform, unit_ordinals
from kernel_rdr.tables.sample import Sample

_ROWS, _BINS, _DESCRIBED = 20_000, 40, 5


@within_memory("The propensity")
def propensity(design: Design, *, seed: int = 0, client: Client | None = None) -> "Propensity":
    """Estimate each row's chance of each level of a treatment that is given once.

    This is a logistic regression on the default kernel, which is learned from the treatment alone,
    on up to 20,000 rows. A row's chances come from a kernel and a fit without its fold, and lie
    within 0 and 1. The result has `to_frame()` and `plot()`, and gives new designs by `trimmed()`
    and `overlap()`. `seed` and `client` are as in `fit`.
    """
    check_call(design, seed, client)
    plain, treatment = design.plain, design.question.treatment
    if plain is None or treatment is None:
        raise InputError(
            "propensity needs a treatment that has levels and is given once, as in "
            "treatment_effect, survival, mediation or surrogate. For other designs, see "
            "result.diagnostics()."
        )
    stage = design.stages[0]
    columns = [column for column in stage.columns if column.name in stage.baseline]
    if not columns:
        raise InputError("This design has no covariates, so all rows have the same chances.")
    reader = _Reader(treatment, not plain.question.own_target, int(seed))
    dataset = DesignRows.of(Design.of_part(plain.part, plain.question, plain.plan), client)
    size = dataset.sizes[0 if reader.everyone else 1]
    sample = TuningSample.joined(dataset.rows.each(partial(reader.draw, size)))
    for name, rows in zip(treatment.levels, sample.response.sum(axis=0), strict=True):
        if rows < FOLDS:
            raise InputError(
                f"The arm {name!r} has {count(int(rows), 'row')} to learn from, and a propensity "
                f"needs {FOLDS}. Compare those rows with the others by hand."
            )
    model = Logistic.of(sample, columns, reader.folds(sample.units))
    return Propensity(plain, dataset, replace(reader, model=model))


@dataclass(frozen=True, eq=False)
class _Reader:
    """Reads a part's covariates and arms: in the population if that is `everyone` with an arm."""

    treatment: Treatment
    everyone: bool
    seed: int
    model: Logistic | None = None

    def rows(self, part: DesignPart, population: bool) -> tuple[Sample, Array, Array]:
        """The sample, its covariates, (n, d), and an indicator of each arm, (n, levels)."""
        stage, column = part.stages[0], self.treatment.column
        values, at = stage.points[0].base if population else stage.inputs, spans(stage.columns)
        codes = column.encode(np.array([*self.treatment.levels.values()], dtype=object))
        arms = (values[:, None, at[column.name]] == codes).all(axis=2)
        covariates = values[:, [j for span in stage.baseline.values() for j in span]]
        return part.population if population else stage.rows, covariates, 1.0 * arms

    def draw(self, size: SampleSize, part: DesignPart) -> list[Array]:
        sample, *values = self.rows(part, self.everyone)
        own = sample.ordinals, self._units(sample), sample.raw_weights, *values
        return [one[drawn(sample, size, _ROWS, self.seed)] for one in own]

    def folds(self, units: Array) -> Array:
        return (FOLDS * uniform(units, self.seed + 2)).astype(int)

    def chances(self, part: DesignPart, population: bool) -> Array:
        assert self.model is not None
        sample, covariates, _ = self.rows(part, population)
        return self.model(covariates, self.folds(self._units(sample)))

    def _units(self, sample: Sample) -> Array:
        """A number for each row's unit, which is the same in any subset and any partition."""
        return sample.ordinals if sample.clusters is None else unit_ordinals(sample)


class Propensity(Displayed):
    """What `propensity` returns. Print it for each arm's range of chances."""

    def __init__(self, plain: Plain, dataset: DesignRows, reader: _Reader) -> None:
        self._plain, self._dataset, self._reader = plain, dataset, reader
        self._levels = list(reader.treatment.levels.values())
        self._chances = dataset.rows.keep(partial(reader.chances, population=reader.everyone))

    def to_frame(self) -> pd.DataFrame:
        """Each row's chances, with a column for each level. It is a Dask frame if the data are."""
        reader, dataset = self._reader, self._dataset
        frames = [reader.rows(dataset.design, reader.everyone)[0].source.name]

        def column(j: int, part: DesignPart, chances: Array) -> pd.Series:
            sample = reader.rows(part, reader.everyone)[0]
            return pd.Series(chances[:, j], sample.source.index[sample.positions], name="chance")

        levels = range(len(self._levels))
        each = [dataset.rows.lazily(partial(column, j), self._chances) for j in levels]
        first, *others = (dataset.series(one, frames, "chance") for one in each)
        named = {str(j): x if dataset.design.plan else x.to_numpy() for j, x in enumerate(others)}
        frame = first.to_frame().assign(**named)
        return frame.rename(columns=dict(zip(frame.columns, self._levels, strict=True)))

    def plot(self, ax: Any = None) -> Any:
        """A histogram for each arm: of the chance of treatment, or of the least of more chances."""
        return plots.chances(self._histograms / self._histograms.sum(), self._axis, ax)

    def trimmed(self, least: float = 0.1) -> Design:
        """The design for the rows whose chance of every level is at least `least`.

        With two levels, that is from `least` to `1 - least`. All rows still train the regression.
        """
        if not isinstance(least, Real) or not 0 <= least < 1 / len(self._levels):
            raise InputError(
                argument("trim", least, f"least={least!r}")
                + f" cannot be used. Pass a number under 1/{len(self._levels)}, such as 0.05."
            )
        whom = f"whose estimated chance of every arm is at least {least:g}"
        return self._for("trimmed", whom, lambda e: 1.0 * (e.min(axis=1) >= least))

    def overlap(self) -> Design:
        """The design for all rows, each weighted by `e (1 - e)`, or by `1 / sum(1 / e_k)`."""
        whom = "weighted by how evenly their estimated chances are spread over the arms"
        return self._for("overlap", whom, lambda e: 1 / (1 / e.clip(min=1e-300)).sum(axis=1))

    def _for(self, name: str, whom: str, weigh: Callable[[Array], Array]) -> Design:
        reader, (part, question, plan, *_) = self._reader, self._plain

        def sums(own: DesignPart) -> Array:
            sample, covariates, _ = reader.rows(own, True)
            weights, ones = weigh(reader.chances(own, True)), np.ones(len(sample))
            values = np.column_stack([ones, 1 / sample.raw_weights, covariates, covariates**2])
            return np.stack([ones, weights, weights > 0]) * sample.raw_weights @ values

        def change(own: DesignPart) -> DesignPart:
            weights = weigh(reader.chances(own, True))[:, None]
            return own.replaced(population_weights=own.averaging_weights * weights)

        totals = self._dataset.rows.total(sums)
        if (rows := round(totals[2, 1])) < 2:
            raise InputError(
                f"Hardly any row is left {whom}: the covariates all but decide the treatment. "
                "Look at plot(), and trim less."
            )
        stage = part.stages[0]
        labels = [stage.labels[j] for span in stage.baseline.values() for j in span]
        means, squares = np.split(totals[:2, 2:] / totals[:2, :1], 2, axis=1)
        moves = np.abs(means[1] - means[0]) / np.sqrt((squares - means**2)[0].clip(min=1e-300))
        shown = np.argsort(-moves.round(6), kind="stable")[:_DESCRIBED]
        pairs = ((labels[j], figure(means[1, j], 3), figure(means[0, j], 3)) for j in shown)
        described = (f"{label} {own} ({overall})" for label, own, overall in pairs)
        note = (
            f"The estimates are for {rows:,} of {count(round(totals[0, 1]), 'row')}, {whom}. The "
            "intervals take that population as given. Its means, with those of all rows in "
            f"brackets, differ most in {'; '.join(described)}."
        )
        question = replace(
            question,
            title=f"{question.title}, in the {name} population",
            notes=[*question.notes, note],
            own_target=True,
            takes_target=False,
            if_no_overlap="Trim more, as " + argument("trim", 0.2, "trimmed(0.2)") + " does.",
            if_no_group="Trim less to keep it.",
        )
        plan = plan and plan.followed_by(change)
        return self._plain._replace(part=change(part), question=question, plan=plan).expanded()

    @property
    def _axis(self) -> str:
        if len(self._levels) > 2:
            return "Least estimated chance of any arm"
        return f"Estimated chance that {self._reader.treatment.column.name} = {self._levels[1]}"

    @property
    def _histograms(self) -> pd.DataFrame:
        reader = self._reader

        def counted(part: DesignPart, chances: Array) -> Array:
            shown = chances[:, 1] if chances.shape[1] == 2 else chances.min(axis=1)
            bins = (shown * _BINS).astype(int).clip(max=_BINS - 1)
            arms = reader.rows(part, reader.everyone)[2]
            return np.array([np.bincount(bins, arm, _BINS) for arm in arms.T]).T

        counts = self._dataset.rows.total(counted, self._chances)
        return pd.DataFrame(counts, columns=list(reader.treatment.levels))

    def _report(self) -> Report:
        edges = np.array([0, 0.05, 0.1, 0.5, 0.9, 0.95, 1])
        starts = (edges[:-1] * _BINS).round().astype(int)
        counts = np.add.reduceat(self._histograms.to_numpy(), starts)
        header = ["", *(f"{a:g} to {b:g}" for a, b in pairwise(edges))]
        arms = zip(self._reader.treatment.levels, counts.T, strict=True)
        rows = [[arm, *(f"{n:,.0f}" for n in own)] for arm, own in arms]
        return Report([f"{self._axis}: the rows in each range"], header, rows)
