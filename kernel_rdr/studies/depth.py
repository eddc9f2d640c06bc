"""An experiment on the paper's main result: the pull towards OLS fades as periods are added."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch
from gpytorch.kernels import MaternKernel

from kernel_rdr.arrays import Array
from kernel_rdr.design.design import Design
from kernel_rdr.design.stage import Stage
from kernel_rdr.devices import CPU, to_device
from kernel_rdr.doubts import Doubt, warn
from kernel_rdr.errors import InputError, figure
from kernel_rdr.fitting.fit import quiet_fit
from kernel_rdr.identities.contraction import contraction_bound
from kernel_rdr.identities.decomposition import decompose
from kernel_rdr.models.checks import one_of
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.linear.settings import Linear
from kernel_rdr.models.model import Model
from kernel_rdr.progress import progress_bar
from kernel_rdr.results.display import Displayed, Report
from kernel_rdr.rows.graphs import Client, check_client, spread
from kernel_rdr.solvers.problem import whole_number
from kernel_rdr.studies import plots

CASES = ("scalar", "general", "kernel")
_WIDTH = 3
_MOST_WEIGHT = 5  # A larger ratio says only that OLS is small.


@dataclass(frozen=True, eq=False, repr=False)
class DepthStudy(Displayed):
    """What `depth_study` returns."""

    _frame: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """A row for each `case` and number of `periods`.

        `ols`, `plug_in` and `estimate` are three estimates of the `estimand`, and `anchor` is the
        plug-in with the Riesz ridge at every stage. `weight_on_ols` is the anchor over OLS. In the
        scalar case that is exactly `rho_product`. Otherwise it can be larger, since the factors
        shrink the length of the coefficients, and an estimate is a signed sum of them.
        `meaningful` is false where OLS is too near zero or is mostly rounding, or the anchor has
        the other sign, for that ratio to be a weight. `towards_plug_in` places the estimate between
        OLS, at 0, and the plug-in, at 1. `anchor_norm`, `bound`, `fitted_norm` and `fitted_bound`
        are those of `contraction_bound`, and `mean_gain` is the geometric mean of its gains.
        """
        return self._frame.copy()

    def plot(self, ax: Any = None) -> Any:
        """The weight on OLS, the anchor against its bound by gains, and the estimate's drift.

        `ax` is up to three axes, which get the panels in that order. Returns what was drawn on.
        """
        axes = plots.axes(ax, 3 if ax is None else min(np.size(ax), 3), size=(4.2, 4.2))
        plots.depth(self._frame, axes)
        return axes[0] if len(axes) == 1 else axes

    def _report(self) -> Report:
        columns = ["weight_on_ols", "rho_product", "fitted_norm", "fitted_bound", "towards_plug_in"]
        table = self._frame[["case", "estimand", "periods", *columns]].itertuples(index=False)
        rows = [[*map(str, row[:3]), *map(figure, row[3:])] for row in table]
        for row in compress(rows, ~self._frame["meaningful"]):
            row[3] += " *"
        header = ["Case", "Estimand", "Periods", "Weight on OLS", "prod rho", "Anchor"]
        header += ["By gains", "To plug-in"]
        note = "* This ratio means nothing: OLS is near zero, unstable or of the other sign."
        notes = [] if self._frame["meaningful"].all() else [f"{note} Name another estimand."]
        return Report(["The pull towards OLS, by the number of periods"], header, rows, notes, 2)


def depth_study(
    periods: Any = 12,
    cases: Any = CASES,
    *,
    penalty: float = 0.1,
    rows: int = 200,
    estimand: str | None = None,
    device: str | torch.device | None = None,
    seed: int = 0,
    progress: bool | None = None,
    client: Client | None = None,
) -> DepthStudy:
    """Compare the doubly robust estimate with OLS and the plug-in as the number of periods grows.

    The fit is the paper's double ridge: the regression and the weights both have a ridge penalty.

    The parameters that are not listed here are those of `fit`.

    Parameters
    ----------
    periods : int or ints
        The depths. One number means from 1 up to it.
    cases : any of "scalar", "general" and "kernel", or a dict
        Simulated chains whose Gram matrices are the identity, are correlated, or come from a
        Matern-1/2 kernel. A dict maps a name to your own `(make_design, model)`, where
        `make_design(T)` gives a design and the model has positive ridges and no trend.
    penalty, rows
        The penalty and the number of rows at every stage of the simulated chains.
    estimand : str, optional
        Which one to follow in your own designs. The default is the first contrast. A regime's mean
        is usually further from zero, so that its ratio to OLS says more.
    """
    for depth in np.atleast_1d(periods).tolist():
        whole_number("periods", depth)
    whole_number("rows", rows, least=2 * _WIDTH)
    depths = range(1, periods + 1) if np.ndim(periods) == 0 else sorted({int(t) for t in periods})
    simulated = not isinstance(cases, Mapping)
    if simulated:
        names = [one_of("cases", str(name), CASES) for name in np.atleast_1d(cases)]
        cases = {name: _simulated(name, penalty, rows, seed) for name in names}
    if not cases or not depths:
        raise InputError("periods and cases each need at least one value.")
    check_client(client)

    cells = [(case, depth) for case in cases for depth in depths]
    work, records = partial(_one, dict(cases), estimand, device, seed), []
    with progress_bar(len(cases) * sum(depths), progress, "Studying") as bar:
        for (case, depth), (row, doubts) in zip(cells, spread(client, work, cells), strict=True):
            records.append({"case": case, "periods": depth, **row})
            # The simulated chains only illustrate algebra, so their warnings are dropped.
            warn(() if simulated else doubts)
            bar.update(depth)
    return DepthStudy(pd.DataFrame(records))


def _one(
    cases: Mapping,
    estimand: str | None,
    device: str | torch.device | None,
    seed: int,
    cell: tuple[str, int],
) -> tuple[dict[str, Any], tuple[Doubt, ...]]:
    make_design, model = cases[cell[0]]
    result = quiet_fit(make_design(cell[1]), model, device=device, seed=seed)
    name = estimand or result.design.linear_headline
    found, bound, parts = result[name], contraction_bound(result, name), decompose(result, name)
    ols = parts.ols
    if bound.trend_removed:
        raise InputError("A trend never shrinks, so a depth study needs a model with trend=None.")
    weight, scalar = bound.anchor / ols if ols else np.nan, float(bound.rho.prod())
    steady = abs(ols) > 2 * found.std_error and not parts.ill_conditioned
    clear = steady and 0 < weight < _MOST_WEIGHT
    return {
        "estimand": name,
        "ols": ols,
        "plug_in": found.plug_in,
        "estimate": found.estimate,
        "weight_on_ols": weight,
        "rho_product": scalar,
        "anchor_norm": bound.norm,
        "bound": bound.bound,
        "towards_plug_in": (found.estimate - ols) / ((found.plug_in - ols) or np.nan),
        "anchor": bound.anchor,
        "meaningful": bool(clear or np.isclose(weight, scalar)),
        "fitted_norm": bound.fitted_norm,
        "fitted_bound": bound.fitted_bound,
        "mean_gain": bound.gains.prod() ** (1 / len(bound.gains)) if len(bound.gains) else np.nan,
    }, result.doubts


def _simulated(
    case: str, penalty: float, rows: int, seed: int
) -> tuple[Callable[[int], Design], Model]:
    model: Model = Linear(penalty=penalty, trend=None, standardize=False)
    if case == "kernel":  # A rough kernel keeps the interpolant (a kernel's OLS) well conditioned.
        with torch.device("cpu"):
            kernel = MaternKernel(nu=0.5).double().initialize(lengthscale=to_device(3.0, CPU))
        model = KernelRidge(kernel, penalty, trend=None, standardize=False)
    return partial(_chain, case != "scalar", rows, seed), model


def _chain(correlated: bool, rows: int, seed: int, depth: int) -> Design:
    """Simulate a chain. Each stage predicts at a shifted, noisy copy of the previous inputs.

    Stages are drawn from the last backwards, so a deeper chain extends a shallower one.
    """
    generator = np.random.default_rng(seed)

    def inputs() -> Array:
        drawn = np.column_stack([np.ones(rows), generator.normal(size=(rows, _WIDTH))])
        z = np.linalg.qr(drawn)[0][:, 1:] * rows**0.5
        if not correlated:
            return z
        return z @ (np.eye(_WIDTH) + 0.4 * generator.normal(size=(_WIDTH, _WIDTH)))

    z, stages = inputs(), []
    outcome = 2 + z.sum(axis=1) + generator.normal(size=rows)
    for _ in range(depth):
        before = inputs()
        stages.append(Stage(z, 0.6 * before + generator.normal(0.2, 0.5, size=z.shape)))
        z = before
    return Design(stages[::-1], outcome)
