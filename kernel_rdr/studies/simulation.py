"""Fitting models to many draws of data whose truths are known."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch

from kernel_rdr.arrays import finite_copy
from kernel_rdr.design.design import Design
from kernel_rdr.devices import ready, resolve_device
from kernel_rdr.doubts import warn
from kernel_rdr.errors import InputError, suggestion
from kernel_rdr.fitting.fit import check_call, quiet_fit
from kernel_rdr.fitting.run import FitRunner
from kernel_rdr.inference.uncertainty import critical_value
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.model import Model, PerStage
from kernel_rdr.progress import progress_bar
from kernel_rdr.results.result import Result
from kernel_rdr.rows.graphs import Client, check_client, spread
from kernel_rdr.solvers.problem import whole_number
from kernel_rdr.studies.bandwidth_work import UNSETTLED, BandwidthWork, Row, failure
from kernel_rdr.studies.grid import Grid, study_runner
from kernel_rdr.studies.simulation_result import CELL, SimulationStudy
from kernel_rdr.studies.sweep import FIGURES, Sweep


def simulation_study(
    draw: Callable[[int, np.random.Generator], tuple[Any, Mapping[str, float]]],
    models: Mapping[str, Any] | None = None,
    rows: int | Sequence[int] = 1000,
    replications: int = 200,
    *,
    bandwidths: Any = None,
    penalties: Any = None,
    riesz_penalties: Any = None,
    kernel: Any = None,
    trend: PerStage[str | None] = "treatments",
    standardize: PerStage[bool] = True,
    level: float = 0.95,
    folds: int | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
) -> SimulationStudy:
    """Measure the bias, error and coverage of some models, by sample size and estimator.

    Every model is fitted to the same draws. A fit that fails is counted, and the study goes on.
    After Ctrl-C, it returns the replications that it has finished. The parameters that are not
    listed here are those of `bandwidth_study` and `fit`.

    Parameters
    ----------
    draw : function
        `draw(rows, rng)` returns a design, and a mapping from estimands to their true values. Each
        call's generator is seeded by `SeedSequence(seed, spawn_key=(rows, replication))`.
    models : dict, optional
        From names to models. The default is `KernelRidge()`. For any other estimator, give a
        function of what `draw` returned first. It returns a result, or a frame like
        `result.summary()`, of which only the column `estimate` is needed.
    rows : int, or list of them
        The sample sizes.
    replications : int
        The number of draws at each size.
    bandwidths, penalties, riesz_penalties : numbers, optional
        In place of `models`, each cell of this grid is a model. The cells of a bandwidth share its
        decompositions, and their warnings are not tallied. `kernel`, `trend` and `standardize` are
        for the grid.
    level : float
        The level of the intervals.
    client : dask.distributed.Client, optional
        Each draw runs as one Dask task, and gives the same numbers.
    """
    sizes = list(dict.fromkeys(np.ravel(rows).tolist()))
    for name, value in [("replications", replications), *(("rows", n) for n in sizes or [0])]:
        whole_number(name, 0 if value is None else value)
    whole_number("seed", seed, least=0)
    critical_value(np.inf, level)
    check_client(client)
    if not callable(draw):
        raise InputError("draw must be a function of (rows, rng) that returns a design and truths.")
    work = _Replication(draw, {}, None, level, folds, str(resolve_device(device)), int(seed))
    axes, for_grid = (bandwidths, penalties, riesz_penalties), (kernel, trend, standardize)
    if any(one is not None for one in axes):
        if models is not None or folds is not None:
            raise InputError(
                "A grid takes the place of models, and has no folds. Pass one or the other."
            )
        given = KernelRidge(kernel, trend=trend, standardize=standardize)
        if bandwidths is None:  # Every draw must have the same grid.
            bandwidths = Grid.of(work.runner(work.drawn(max(sizes), 0)[0]), given, *axes).bandwidths
        work = replace(work, grid=(given, bandwidths, penalties, riesz_penalties))
    elif for_grid != (None, "treatments", True):
        raise InputError("kernel, trend and standardize are for a grid. Give them to each model.")
    else:
        work = replace(work, models=_checked(models))
    jobs = [(n, replication) for replication in range(replications) for n in sizes]
    done: list[list[Row]] = []
    bar = progress_bar(len(jobs), progress, "Simulating")
    with bar, closing(spread(client, work, jobs)) as results:
        try:
            for found in results:
                done.append(found)
                bar.update()
        except KeyboardInterrupt:
            if not done:
                raise
    study = SimulationStudy(work.table(done), level, interrupted=len(done) < len(jobs))
    warn(study.doubts)
    return study


def _checked(models: Any) -> dict[str, Any]:
    models = {"default": KernelRidge()} if models is None else models
    models = {type(models).__name__: models} if isinstance(models, Model) else models
    if not isinstance(models, Mapping) or not models:
        raise InputError("models must map names to models, as in {'default': KernelRidge()}.")
    for name, one in models.items():
        if isinstance(one, type) or not (one is None or isinstance(one, Model) or callable(one)):
            raise InputError(f"models[{name!r}] is not a model. Pass an instance, or a function.")
    return dict(models)


@dataclass(frozen=True)
class _Replication:
    """Draws one data set and fits everything to it. A call may run on another machine."""

    draw: Callable
    models: Mapping[str, Any]
    grid: tuple[KernelRidge, Any, Any, Any] | None
    level: float
    folds: int | None
    device: str
    seed: int

    def __call__(self, job: tuple[int, int]) -> list[Row]:
        place = {"rows": job[0], "replication": job[1]}
        try:
            design, truths = self.drawn(*job)
        except _Refused as error:  # By chance, an arm may have no rows.
            return [place | {"status": f"failed: {error}"}]
        found = (self._swept if self.grid else self._fitted)(design, list(truths))
        return [place | row | {"truth": truths[row["estimand"]]} for row in found]

    def drawn(self, rows: int, replication: int) -> tuple[Any, dict[str, float]]:
        seeds = np.random.SeedSequence(self.seed, spawn_key=(rows, replication))
        try:
            found = self.draw(rows, np.random.default_rng(seeds))
        except InputError as error:
            raise _Refused(*error.args) from error
        is_pair = isinstance(found, tuple | list) and len(found) == 2
        if not is_pair or not isinstance(found[1], Mapping) or not found[1]:
            raise InputError(
                "draw must return a design and its truths, as in design, {'effect': 1}."
            )
        known = found[0].question.shown if isinstance(found[0], Design) else found[1]
        for name in found[1].keys() - set(known):
            raise InputError(
                f"draw has a truth for no estimand: {name!r}. {suggestion(name, known)}"
            )
        values = finite_copy([float(x) for x in found[1].values()], "The truths of draw", ndim=1)
        return found[0], dict(zip(found[1], values.tolist(), strict=True))

    def runner(self, design: Design) -> FitRunner:
        check_call(design, self.seed, None)
        return study_runner(design, ready(self.device), self.seed)

    def _swept(self, design: Design, names: list[str]) -> Iterator[Row]:
        assert self.grid is not None
        runner = self.runner(design)
        grid = Grid.of(runner, *self.grid)
        work = BandwidthWork(runner, grid, names, partial(Sweep.rows, level=self.level))
        for row in (row for bandwidth in grid.bandwidths for row in work.cells(bandwidth)):
            varied = CELL[: 2 if grid.riesz_penalties is None else 3]
            del row["doublings"]
            if row["status"] == UNSETTLED:
                row |= {"status": "ok", "codes": ("unsettled_rank",)}
            label = ", ".join(f"{name} {row[name]:.6g}" for name in varied)
            yield {"codes": ()} | row | {"model": label}

    def _fitted(self, design: Any, names: list[str]) -> Iterator[Row]:
        for label, model in self.models.items():
            start = time.perf_counter()
            try:
                table, codes = self._one(design, model, names)
                rows = [{"estimand": n, "status": "ok", "codes": codes, **table[n]} for n in table]
            except Exception as error:  # The caller's kernel or estimator may raise anything.
                rows = [{"estimand": name, "status": failure(error)} for name in names]
            about = {"model": label, "seconds": time.perf_counter() - start}
            yield from (about | row for row in rows)

    def _one(self, design: Any, model: Any, names: list[str]) -> tuple[dict[str, Row], Any]:
        """Give the figures of each estimand that a model has, and the codes of its warnings."""
        if callable(model):
            found = model(design)
        else:
            found = quiet_fit(design, model, self.folds, device=ready(self.device), seed=self.seed)
        if isinstance(found, Result):
            figures = found.summary(self.level)
            codes = tuple(sorted({doubt.code for doubt in found.doubts}))
        else:
            figures, codes = found[["estimate", *found.columns.drop("estimate")]], None
        known = [name for name in names if name in figures.index]
        return figures.loc[known].to_dict("index"), codes

    def table(self, done: list[list[Row]]) -> pd.DataFrame:
        """A row for each draw, model and estimand. A draw that failed counts for every model."""
        rows = [row for own in done for row in own]
        if not any(row["status"] == "ok" for row in rows):
            reason = rows[0]["status"] if rows else "lacks the estimands that have truths."
            raise InputError(f"Every fit of the study {reason}")
        keys = ["model", *(CELL if self.grid else ()), "estimand"]
        fits = {tuple(row[key] for key in keys): None for row in rows if "model" in row}
        each = [dict(zip(keys, one, strict=True)) for one in fits]
        rows = [row | own for row in rows for own in ([{}] if "model" in row else each)]
        frame = pd.DataFrame(rows)
        first = [*keys[:-1], "rows", "estimand", "replication", "truth", *FIGURES]
        return frame.reindex(columns=[*first, *frame.columns.difference(first, sort=False)])


class _Refused(InputError):
    """The library refused to build a design on one draw."""
