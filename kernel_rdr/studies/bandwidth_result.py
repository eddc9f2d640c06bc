"""What `bandwidth_study` returns."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array, finite_copy, on_host
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.diagnostics.overlap import gaps, overlap_doubts
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, count, suggestion
from kernel_rdr.models.checks import one_of
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.kernel.stage_settings import KernelSettings
from kernel_rdr.models.model import PerStage
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.studies import plots
from kernel_rdr.studies.bandwidth_work import UNSETTLED
from kernel_rdr.studies.grid import Grid

_PANELS = ("bandwidth", "penalty", "error", "riesz_penalty")
_CELL = ["bandwidth", "penalty", "riesz_penalty"]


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
        self,
        dataset: DesignRows,
        grid: Grid,
        given: KernelRidge,
        frame: pd.DataFrame,
        level: float,
        errors: Array,
        chosen: list[tuple[int, int]],
    ) -> None:
        self._design, self._grid, self._given, self._frame = dataset.design, grid, given, frame
        self.bandwidths, self.penalties, self.errors = grid.bandwidths, grid.penalties, errors
        self._chosen, self._level = chosen, level
        overlap = overlap_doubts(dataset.design, gaps(dataset))
        self.doubts = (*overlap, *self._failures(), *self._edges())
        self.warnings = tuple(str(doubt.message) for doubt in self.doubts)

    def to_frame(self) -> pd.DataFrame:
        """A row for each estimand and cell. A cell has the same settings at every stage.

        Beside the settings, the estimates and the interval from `lower` to `upper` are the last
        stage's `loo_error`, `degrees_of_freedom` and `effective_sample_size`; `imbalance`, the
        largest standardised gap in the mean of any stage's input; and `rho_product`, which is NaN
        with a trend. `rank` and `kernel_missed` are the largest of any stage: the number of
        features, and the share of the kernel's trace that they miss. `status` is `ok`, `not
        settled` if a higher rank might move the cell, or says why it failed.
        """
        return self._frame.drop(columns="doublings")

    @property
    def best(self) -> KernelRidge:
        """The bandwidth and penalty of least held-out error, stage by stage from the last.

        The estimates play no part in the choice. The Riesz penalty equals the penalty, or is
        the nearest to it of any `riesz_penalties`.
        """
        if not self._chosen:
            raise InputError("No cell has a held-out error, since all interpolate. Add a penalty.")
        cells = [(self.bandwidths[i], self.penalties[j]) for i, j in self._chosen]
        settings = self._grid.stage_settings
        stages = [settings(t, b, p, self._riesz(p)) for t, (b, p) in enumerate(cells)]
        return replace(self._joined(stages), solver=self._given.solver)

    def _riesz(self, penalty: float) -> float | None:
        if (values := self._grid.riesz_penalties) is None:
            return None
        return float(values[np.abs(np.log((values + 1e-300) / (penalty + 1e-300))).argmin()])

    def model(
        self,
        bandwidth: PerStage[float],
        penalty: PerStage[float],
        riesz_penalty: PerStage[float | None] = None,
    ) -> KernelRidge:
        """The model whose separate fit, with the study's seed, gives this cell.

        Each argument may also be a list with a value for each stage.
        """
        depth, frame = len(self._grid.stages), self._frame
        widths = finite_copy(np.atleast_1d(on_host(bandwidth)), "bandwidth", ndim=1)
        if len(widths) not in (1, depth) or widths.min() <= 0:
            raise InputError(
                "bandwidth takes one number above zero, or one for each of "
                f"{count(depth, 'stage')}."
            )
        stages: Any = KernelRidge(None, penalty, riesz_penalty).split(depth)
        widths = np.resize(widths, depth)
        cells = [(widths[t], one.penalty, one.riesz_penalty) for t, one in enumerate(stages)]
        asked = [(b, p, p if riesz is None else riesz) for b, p, riesz in cells]
        same = np.isclose(frame[_CELL].to_numpy()[:, None], asked, atol=0).all(axis=2)
        near = np.any(same, axis=1)
        doublings = int(frame["doublings"].to_numpy()[near].max(initial=0))
        settings = [self._grid.stage_settings(t, *cell, doublings) for t, cell in enumerate(cells)]
        return self._joined(settings)

    def plot(
        self, name: str | None = None, ax: Any = None, *, panels: Any = None, stage: int = -1
    ) -> Any:
        """The estimates along each axis of the grid, and a map of the held-out error.

        A panel along one setting holds the others at the last stage's best, which a star marks.

        Parameters
        ----------
        name : str, optional
            An estimand. The default is the design's headline, such as its first contrast.
        ax : an axis, or one for each panel, optional
        panels : any of "bandwidth", "penalty", "riesz_penalty" and "error", optional
            The default is as many as there are axes, or all that the grid has.
        stage : int
            The stage whose error is mapped. The default is the last.

        Returns
        -------
        The axis of a single panel, or an array of them. By default those are always three, and
        any panel along the Riesz penalty is the fourth axis of their figure.
        """
        name = self._design.headline if name is None else name
        names = self._frame["estimand"].unique()
        if name not in names:
            raise InputError(f"There is no estimand {name!r}. {suggestion(name, names)}")
        depth, undersmooths = len(self.errors), self._grid.riesz_penalties is not None
        stage = one_of("stage", stage, range(-depth, depth)) % depth
        usual = ax is None and panels is None
        default = _PANELS[: 3 + undersmooths if ax is None else np.size(ax)]
        possible = _PANELS[: 3 + undersmooths]
        panels = [one_of("panels", str(p), possible) for p in np.atleast_1d(panels or default)]
        chosen = self._chosen or [(0, 0)] * depth
        frame, penalty = self._frame[self._frame["estimand"] == name], self.penalties[chosen[-1][1]]
        best = {"bandwidth": self.bandwidths[chosen[-1][0]], "penalty": penalty}
        best |= {"riesz_penalty": self._riesz(penalty)} if undersmooths else {}
        axes = plots.axes(ax, len(panels), size=(4.2, 4.4))
        for panel, axis in zip(panels, axes, strict=True):
            if panel == "error":
                title = f"Held-out error of stage {stage}" if depth > 1 else "Held-out error"
                grid = self.errors[stage], self.bandwidths, self.penalties
                plots.error_map(*grid, chosen[stage], title, axis)
                continue
            held = {column: value for column, value in best.items() if column != panel}
            cut = frame[(frame[list(held)] == pd.Series(held)).all(axis=1)]
            plots.along(cut, panel, best[panel], held, self._level, axis)
        return axes[0] if len(axes) == 1 else axes[: 3 if usual else None]

    def _joined(self, stages: list[KernelSettings]) -> KernelRidge:
        """Join the stages' settings into one model, with a single value for any shared field."""
        first = {field.name: getattr(stages[0], field.name) for field in fields(KernelRidge)}
        return KernelRidge(**first).joined(stages)

    def _failures(self) -> Iterator[Doubt]:
        cells = self._frame.drop_duplicates(_CELL)
        failed = cells["status"][cells["status"].str.startswith("failed")]
        if unsettled := int((cells["status"] == UNSETTLED).sum()):
            yield Doubt(
                "unsettled_rank",
                f"A higher rank might move the estimates in {unsettled} of "
                f"{count(len(cells), 'cell')}, which are marked in the column 'status'. Do not "
                "read them as an effect of the bandwidth. Pass Nystrom(max_rank=...) with a higher "
                "rank as the solver.",
            )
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
        cells = len(self._frame.drop_duplicates(_CELL))
        rows = []
        for t, (i, j) in enumerate(self._chosen):
            bandwidth, penalty, error = self.bandwidths[i], self.penalties[j], self.errors[t, i, j]
            rows.append([str(t), f"{bandwidth:.4g}", f"{penalty:.3g}", f"{error:.6g}"])
        heading = f"Bandwidth study of {count(cells, 'cell')}. Least held-out error:"
        notes = [f"Warning: {message}" for message in self.warnings]
        header = ["Stage", "Bandwidth", "Penalty", "Error"]
        return Report([self._design.title, heading], header, rows, notes)
