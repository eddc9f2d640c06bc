"""What `fit` returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from kernel_rdr import plots
from kernel_rdr.designs.design import Design
from kernel_rdr.errors import InputError, count, suggestion
from kernel_rdr.models.model import Model, StageReport
from kernel_rdr.results.display import Displayed, Report, number_format
from kernel_rdr.results.doubts import find_doubts
from kernel_rdr.results.estimate import Estimate
from kernel_rdr.results.record import Record


class _UnknownEstimand(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would wrap the message in quotes.


class Result(Displayed, Mapping[str, Estimate]):
    """A mapping from each estimand's name to its `Estimate`. Print it for a table.

    Attributes
    ----------
    design : Design
    model : KernelRidge or Linear
        The model with every choice filled in. Fitting it again repeats this result.
    stages : tuple
        For each stage, its `rows`, `columns`, `solver`, `kernel`, `penalty`, `riesz_penalty`
        and `convergence`.
    warnings : tuple of str
        The text of each `EstimationWarning` that the fit gave.
    """

    def __init__(self, record: Record, model: Model) -> None:
        self._record, self._doubts = record, find_doubts(record)
        self.design: Design = record.design
        self.model = model.joined([fit.model for fit in record.fits])
        self.stages: tuple[StageReport, ...] = tuple(fit.report for fit in record.fits)
        self.warnings = tuple(doubt.message for doubt in self._doubts)
        self._estimates = {
            name: Estimate(record, name, record.values @ combination, combination)
            for name, combination in self.design.estimands.items()
        }

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._estimates:
            raise _UnknownEstimand(f"There is no estimand {name!r}. {suggestion(name, self)}")
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Each estimand's interval, in the columns `lower` and `upper`."""
        intervals = [estimate.conf_int(level) for estimate in self.values()]
        return pd.DataFrame(intervals, pd.Index(list(self), name="estimand"), ["lower", "upper"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row an estimand: `estimate, std_error, lower, upper, p_value, plug_in, balancing`."""
        frame = self.conf_int(level)
        for column in ("estimate", "std_error", "p_value", "plug_in", "balancing"):
            frame[column] = [getattr(estimate, column) for estimate in self.values()]
        return frame[["estimate", "std_error", "lower", "upper", "p_value", "plug_in", "balancing"]]

    def plot(self, ax: Any = None, *, level: float = 0.95) -> Any:
        """Each estimate with its interval, beside the other two estimators. Returns the axis."""
        return plots.estimates(self.summary(level), self.design.title, level, ax)

    def plot_weights(self, name: str | None = None, ax: Any = None) -> Any:
        """Each stage's weights for an estimand, by default the first contrast, in order of size."""
        found = self[self.design.headline if name is None else name]
        stages = enumerate(self.design.stages)
        weights = [found.weights(t).to_numpy()[stage.rows.positions] for t, stage in stages]
        return plots.weights(weights, found.name, ax)

    def _report(self) -> Report:
        summary = self.summary()
        spec = number_format(summary["std_error"])
        rows = []
        for name, (*interval, p_value, plug_in, balancing) in zip(
            self, summary.values, strict=True
        ):
            marks = [
                f"[{number}]"
                for number, doubt in enumerate(self._doubts, start=1)
                if doubt.estimands is None or name in doubt.estimands
            ]
            rows.append(
                [
                    " ".join([str(name), *marks]),
                    *(format(value, spec) for value in interval),
                    "<0.001" if p_value < 0.001 else f"{p_value:.3f}",
                    *(format(value, spec) for value in (plug_in, balancing)),
                ]
            )
        sizes = [f"{stage.rows:,}" for stage in self.stages]
        shown = ", ".join(sizes) if len(set(sizes)) > 1 else sizes[0]
        solvers = ", ".join(dict.fromkeys(stage.solver for stage in self.stages))
        method = (
            f"Doubly robust, by {type(self.model).__name__} ({solvers}): "
            f"{count(len(sizes), 'stage')} of {shown} rows"
        )
        return Report(
            [self.design.title, method],
            ["", "Estimate", "Std. error", "2.5%", "97.5%", "p-value", "Plug-in", "Balancing"],
            rows,
            [f"[{number}] Warning: {text}" for number, text in enumerate(self.warnings, start=1)],
        )
