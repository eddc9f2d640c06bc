"""What `simulation_study` returns."""

from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import count
from kernel_rdr.models.checks import one_of
from kernel_rdr.results.display import Displayed, Report, number_format
from kernel_rdr.studies import plots

CELL = ("bandwidth", "penalty", "riesz_penalty")
_ESTIMATORS = {"doubly_robust": "estimate", "plug_in": "plug_in", "balancing": "balancing"}
_PRINTED = ["bias", "sd", "rmse", "coverage", "length"]
_HEADER = ["Model", "Estimand", "Rows", "Bias", "Spread", "RMSE", "Coverage", "Length"]


class SimulationStudy(Displayed):
    """How each model fared over the draws. Print it for the doubly robust estimator's figures.

    Attributes
    ----------
    fits : DataFrame
        A row for each `model, rows, estimand, replication`, with its `truth`, the columns of
        `result.summary()`, and a `status` that is `ok` or says why the fit failed.
    interrupted : bool
        Whether Ctrl-C ended the study early.
    doubts : tuple
        A record of each warning that the study itself gave, as in a `Result`.
    """

    def __init__(self, fits: pd.DataFrame, level: float, interrupted: bool) -> None:
        self.fits, self.interrupted, self._level = fits, interrupted, level
        self._keys = list(fits.columns[: list(fits).index("replication")])
        status = fits.drop_duplicates(["model", "rows", "replication"])["status"]
        self.doubts: tuple[Doubt, ...] = ()
        if len(failed := status[status != "ok"]):
            message = (
                f"{len(failed):,} of {count(len(status), 'fit')} failed, and the figures leave "
                f"them out. The column 'failed' counts them. The first {failed.iloc[0]}"
            )
            self.doubts = (Doubt("failed_fits", message),)

    def to_frame(self) -> pd.DataFrame:
        """A row for each `model, rows, estimand, estimator`, with these columns.

        `bias`, `sd` and `rmse` are the mean, standard deviation and root mean square of the errors.
        `coverage` and `length` describe the intervals, and `std_error` is the mean standard error.
        The `plug_in` and `balancing` estimators have the `doubly_robust` one's interval, moved to
        their own estimate. A fit without an interval does not cover. `warns_<code>` is the share of
        fits that gave a warning. Each `<figure>_mcse` is a Monte Carlo standard error.
        `replications` counts the fits that these rest on, and `failed` the others.
        """
        tallied = (own for own in self.fits.get("codes", ()) if isinstance(own, tuple))
        codes = sorted(set().union(*tallied))
        columns, rows = {name: own.to_numpy() for name, own in self.fits.items()}, []
        for key, at in self.fits.groupby(self._keys, sort=False).indices.items():
            own = {n: values[at] for n, values in columns.items()}
            labels = dict(zip(self._keys, key, strict=True))
            for name, column in _ESTIMATORS.items():
                if column == "estimate" or not np.isnan(own[column]).all():
                    rows.append(labels | {"estimator": name} | _figures(own, column, codes))
        order = {label: j for j, label in enumerate(self.fits["model"].unique())}
        return pd.DataFrame(sorted(rows, key=lambda row: (order[row["model"]], row["rows"])))

    def plot(
        self, name: str | None = None, ax: Any = None, *, estimator: str = "doubly_robust"
    ) -> Any:
        """Draw the error against the sample size on log axes, with each model's fitted rate.

        For a grid of several bandwidths, draw the error and the coverage along the bandwidth, with
        a line for each penalty and size. `ax` then holds two axes. Bars reach two Monte Carlo
        standard errors. `name` is an estimand, by default the last that has a truth.
        """
        frame = self.to_frame()
        names, estimators = (frame[key].unique().tolist() for key in ("estimand", "estimator"))
        name = one_of("name", names[-1] if name is None else name, names)
        one_of("estimator", estimator, estimators)
        frame = frame[(frame["estimand"] == name) & (frame["estimator"] == estimator)]
        title = f"{name}, {estimator.replace('_', ' ')}"
        if "bandwidth" not in frame or frame["bandwidth"].nunique() == 1:
            return plots.rates(frame, title, ax)
        varied = [x for x in ("rows", *CELL[1:]) if frame[x].nunique() > 1 or x == "penalty"]
        if frame["penalty"].equals(frame["riesz_penalty"]) and CELL[2] in varied:
            varied.pop()
        return plots.along_bandwidth(frame, varied, title, self._level, ax)

    def _report(self) -> Report:
        frame = self.to_frame().query("estimator == 'doubly_robust'")
        rows, spec = [], number_format(frame["rmse"])
        for row in frame.to_dict("records"):
            figures = (format(row[c], ".3f" if c == "coverage" else spec) for c in _PRINTED)
            rows.append([str(row["model"]), row["estimand"], f"{row['rows']:,}", *figures])
        draws = count(self.fits["replication"].nunique(), "replication")
        heading = f"Simulation of {draws}{', interrupted' * self.interrupted}: "
        heading += f"doubly robust, with {100 * self._level:g}% intervals"
        notes = [f"Warning: {doubt.message}" for doubt in self.doubts]
        return Report([heading], _HEADER, rows, notes, 2)


def _figures(fits: dict[str, Array], column: str, codes: list[str]) -> dict[str, float]:
    """One estimator's figures. The errors of `sd` and `rmse` are by the delta method."""
    own = {name: values[fits["status"] == "ok"] for name, values in fits.items()}
    errors, moved = own[column] - own["truth"], own["truth"] - (own[column] - own["estimate"])
    n, tallied = len(errors), [one for one in own.get("codes", ()) if isinstance(one, tuple)]
    found: dict[str, float] = {"replications": n, "failed": len(fits["status"]) - n}
    with np.errstate(divide="ignore", invalid="ignore"):  # An interval may be unbounded.
        terms = {
            "bias": errors,
            "sd": (errors - errors.sum() / n) ** 2 * n / (n - 1 or np.nan),
            "rmse": errors**2,
            "coverage": (own["lower"] <= moved) & (moved <= own["upper"]),
            "length": own["upper"] - own["lower"],
            "std_error": own["std_error"],
        } | {f"warns_{c}": np.array([c in one for one in tallied]) for c in codes}
        for name, values in terms.items():
            known = values[~np.isnan(values)]
            mean = known.sum() / len(known)
            error = np.sqrt(np.square(known - mean).sum() / (len(known) * (len(known) - 1)))
            if name in ("sd", "rmse"):
                mean, error = mean**0.5, error / (2 * mean**0.5) if mean else 0.0
            found |= {name: mean, f"{name}_mcse": error}
    return found
