"""What `bandwidth_study` returns."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.diagnostics.overlap import gaps, overlap_doubts
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count, suggestion
from kernel_rdr.models.checks import one_of
from kernel_rdr.models.kernel.settings import KernelRidge, KernelSettings
from kernel_rdr.results import plots
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.studies.grid import Grid

_PANELS = ("bandwidth", "penalty", "error")


def least(errors: Array) -> tuple[int, int]:
    """The bandwidth's and the penalty's position at the least held-out error."""
    row, column = np.unravel_index(np.nanargmin(errors), errors.shape)
    return int(row), int(column)


class BandwidthStudy(Displayed):
    """Every cell's estimates, and the model with the least held-out error.

    Attributes
    ----------
    bandwidths : array
        In increasing order.
    penalties : array
        In increasing order.
    errors : array of shape (T, bandwidths, penalties)
        Each stage's held-out mean squared error, with all later stages at their best.
    doubts : tuple
        A record of each warning that the study gave, as in a `Result`.
    warnings : tuple of str
        The text of each.
    """

    def __init__(
        self, design: Design, grid: Grid, given: KernelRidge, frame: pd.DataFrame, errors: Array
    ) -> None:
        self._design, self._grid, self._given, self._frame = design, grid, given, frame
        self.bandwidths, self.penalties, self.errors = grid.bandwidths, grid.penalties, errors
        self._chosen = [] if np.isnan(errors[0]).all() else [least(stage) for stage in errors]
        overlap = overlap_doubts(design, gaps(DesignRows.of(design)))
        self.doubts = (*overlap, *self._failures(), *self._edges())
        self.warnings = tuple(str(doubt.message) for doubt in self.doubts)

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimand and cell. A cell has the same settings at every stage.

        Beside the settings and the estimates are the last stage's `loo_error`,
        `degrees_of_freedom` and `effective_sample_size`; `imbalance`, the largest standardised
        gap in the mean of any stage's input; `rho_product`, which is NaN with a trend; and
        `status`, which is `ok` or says why the cell failed.
        """
        return self._frame.copy()

    @property
    def best(self) -> KernelRidge:
        """The bandwidth and penalty of least held-out error, stage by stage from the last.

        The estimates play no part in the choice. The Riesz penalty equals the penalty.
        """
        if not self._chosen:
            raise InputError("No cell has a held-out error, since all interpolate. Add a penalty.")
        cells = [(self.bandwidths[i], self.penalties[j]) for i, j in self._chosen]
        stages = [self._grid.stage_settings(t, *cell) for t, cell in enumerate(cells)]
        return replace(self._joined(stages), solver=self._given.solver)

    def model(
        self, bandwidth: float, penalty: float, riesz_penalty: float | None = None
    ) -> KernelRidge:
        """The model whose separate fit, with the study's seed, gives this cell."""
        depth, cell = range(len(self._grid.stages)), (bandwidth, penalty, riesz_penalty)
        return self._joined([self._grid.stage_settings(t, *cell) for t in depth])

    def plot(self, name: str | None = None, ax: Any = None, *, panels: Any = None) -> Any:
        """The estimates along the bandwidths and along the penalties, and the held-out error.

        The first two panels each vary one setting, and hold the other at the last stage's best.

        Parameters
        ----------
        name : str, optional
            An estimand. The default is the first contrast.
        ax : an axis, or one for each panel, optional
        panels : any of "bandwidth", "penalty" and "error", optional
            The default is as many of them as there are axes, or all three.

        Returns
        -------
        The axis of a single panel, or an array of them.
        """
        name = self._design.linear_headline if name is None else name
        if name not in self._design.estimands:
            raise InputError(
                f"There is no estimand {name!r}. {suggestion(name, self._design.estimands)}"
            )
        default = _PANELS if ax is None else _PANELS[: np.size(ax)]
        panels = [one_of("panels", str(p), _PANELS) for p in np.atleast_1d(panels or default)]
        row, column = self._chosen[-1] if self._chosen else (0, 0)
        through = {"bandwidth": self.bandwidths[row], "penalty": self.penalties[column]}

        frame = self._frame[self._frame["estimand"] == name]
        # Of several Riesz penalties, show the one nearest to each cell's own penalty.
        apart = np.abs(np.log((frame["riesz_penalty"] + 1e-300) / (frame["penalty"] + 1e-300)))
        frame = frame.loc[apart.groupby([frame["bandwidth"], frame["penalty"]]).idxmin()]
        axes = plots.axes(ax, len(panels))
        for panel, axis in zip(panels, axes, strict=True):
            if panel == "error":
                plots.error_map(
                    self.errors[-1], self.bandwidths, self.penalties, (row, column), axis
                )
                continue
            other = "penalty" if panel == "bandwidth" else "bandwidth"
            cut = frame[frame[other] == through[other]]
            plots.along(cut, panel, through[panel], f"At {other} {through[other]:.3g}", name, axis)
        return axes[0] if len(axes) == 1 else axes

    def _joined(self, stages: list[KernelSettings]) -> KernelRidge:
        """Join the stages' settings into one model, with a single value for any shared field."""
        first = {field.name: getattr(stages[0], field.name) for field in fields(KernelRidge)}
        return KernelRidge(**first).joined(stages)

    def _failures(self) -> Iterator[Doubt]:
        cells = self._frame.drop_duplicates(["bandwidth", "penalty", "riesz_penalty"])
        failed = cells["status"][cells["status"] != "ok"]
        if not failed.empty:
            yield Doubt(
                "failed_cells",
                f"{len(failed)} of {count(len(cells), 'cell')} failed, and are marked in the "
                f"column 'status'. The first {failed.iloc[0]}",
            )

    def _edges(self) -> Iterator[Doubt]:
        found = [
            f"the {'largest' if position else 'smallest'} {name} at stage {t}"
            for t, cell in enumerate(self._chosen)
            for name, position, size in zip(_PANELS, cell, self.errors.shape[1:], strict=False)
            if size > 1 and position in (0, size - 1)
        ]
        if found:
            edge = f"The best model lies on the grid's edge: {', '.join(found)}."
            yield Doubt("grid_edge", f"{edge} Extend the grid there.")

    def _report(self) -> Report:
        cells = len(self._frame) // len(self._design.estimands)
        rows = []
        for t, (i, j) in enumerate(self._chosen):
            bandwidth, penalty, error = self.bandwidths[i], self.penalties[j], self.errors[t, i, j]
            rows.append([str(t), f"{bandwidth:.4g}", f"{penalty:.3g}", f"{error:.6g}"])
        heading = f"Bandwidth study of {count(cells, 'cell')}. Least held-out error:"
        notes = [f"Warning: {message}" for message in self.warnings]
        header = ["Stage", "Bandwidth", "Penalty", "Error"]
        return Report([self._design.title, heading], header, rows, notes)
