"""The studies' pictures, drawn from plain frames and arrays."""

from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.results.plots import BELOW, ESTIMATORS, axes, labelled, legend, log_values, styles

_SETTINGS = {"bandwidth": "bandwidth", "penalty": "penalty", "riesz_penalty": "Riesz penalty"}
_STAR: dict[str, Any] = {"marker": "*", "color": "#D55E00", "markersize": 11, "linestyle": "none"}


def _short(value: float) -> str:
    """Two digits, and a power of ten in superscripts where the number is small."""
    if not 0 < value < 0.001:
        return f"{float(f'{value:.{2 if value < 100 else 3}g}'):g}"
    digits, power = f"{value:.0e}".split("e")
    raised = str(int(power)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return f"10{raised}" if digits == "1" else f"{digits}\u00d710{raised}"


def along(
    cut: pd.DataFrame, column: str, best: float, held: dict[str, float], level: float, ax: Any
) -> None:
    """The three estimators and the interval against one setting, with the others `held`."""
    label = f"{100 * level:g}% interval"
    ax.fill_between(cut[column], cut["lower"], cut["upper"], color="0.88", label=label)
    for estimator, style in ESTIMATORS.items():
        ax.plot(cut[column], cut[estimator], **style, markersize=4, linewidth=1.1)
    at_best = cut["estimate"][cut[column] == best].mean()
    ax.plot(best, at_best, **_STAR, label="Least held-out error")
    if len(doubted := cut[cut["status"] == "not settled"]):
        ring = {"color": "#0072B2", "mfc": "none", "markersize": 10, "label": "Rank not settled"}
        ax.plot(doubted[column], doubted["estimate"], "o", **ring)
    positive = cut[column][cut[column] > 0]
    if column == "bandwidth":
        _log_ticks(ax, positive)
    elif len(positive) == len(cut):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    title = "At " + ", ".join(f"{_SETTINGS[name]} {_short(value)}" for name, value in held.items())
    setting = _SETTINGS[column]
    labelled(ax, title, setting[0].upper() + setting[1:], cut["estimand"].iloc[0])
    legend(ax, **BELOW)


def error_map(
    errors: Array, bandwidths: Array, penalties: Array, best: tuple[int, int], title: str, ax: Any
) -> None:
    """Shade each cell by its excess over the least error, on a log scale that no one cell sets."""
    least = np.nanmin(errors, initial=np.inf)
    excess = (100 * (errors / least - 1) if 0 < least < np.inf else 0 * errors).clip(0.1, 1000)
    top = 100 if np.mean(excess > 100) < 0.5 else 1000
    shades = {"cmap": "Greys", "norm": "log", "vmin": 0.1, "vmax": top}
    image = ax.imshow(excess.T, origin="lower", aspect="auto", **shades)
    ax.figure.colorbar(image, ax=ax, extend="both", format="{x:g}%", label="Above the least")
    ax.plot(*best, **_STAR, label="Chosen")
    if np.isnan(errors).any():
        ax.plot(*np.nonzero(np.isnan(errors)), "x", color="black", label="No held-out error")
    for axis, values in ((ax.xaxis, bandwidths), (ax.yaxis, penalties)):
        whole = np.flatnonzero(np.abs((np.log10(values + 1e-300) + 0.5) % 1 - 0.5) < 1e-6)
        shown = whole if len(values) > 8 and len(whole) > 2 else np.arange(len(values))
        shown = shown[:: 1 + len(shown) // 10]
        axis.set_ticks(shown, list(map(_short, values[shown])))
    labelled(ax, title, "Bandwidth", "Penalty")
    ax.spines[["top", "right"]].set_visible(True)
    legend(ax, **BELOW)


def depth(frame: pd.DataFrame, panels: Array) -> None:
    """For each case, a solid line for what is measured and a dotted one for the theory."""
    layouts = [
        ("Weight on OLS (dotted: product of rho)", "weight_on_ols", "rho_product"),
        ("Anchor's norm (dotted: bound by gains)", "fitted_norm", "fitted_bound"),
        ("Estimate, from OLS (0) to plug-in (1)", "towards_plug_in", None),
    ]
    for ax, (title, measured, theory) in zip(panels, layouts, strict=False):
        for (case, rows), style in zip(frame.groupby("case", sort=False), styles(), strict=False):
            values = rows[measured].where(rows["meaningful"] | (measured != "weight_on_ols"))
            ax.plot(rows["periods"], values, **style | {"linestyle": "-"}, label=f" {case}")
            if theory:
                ax.plot(rows["periods"], rows[theory], ":", color=style["color"], linewidth=1.1)
        if measured == "weight_on_ols" and len(void := frame["periods"][~frame["meaningful"]]):
            place = {"transform": ax.get_xaxis_transform(), "label": "Left out: means nothing"}
            ax.plot(void, [0.03] * len(void), "x", color="0.4", **place)
        if theory:
            log_values(ax)
        ax.xaxis.get_major_locator().set_params(integer=True)
        labelled(ax, title, "Periods", ", ".join(frame["estimand"].unique()))
        legend(ax, **BELOW)


def _log_ticks(ax: Any, values: Any) -> None:
    """Put the x axis on a log scale, and name up to eight of these values on it."""
    shown = np.unique(values)[:: 1 + (len(np.unique(values)) - 1) // 8]
    ax.set_xscale("log")
    ax.set_xticks(shown, [f"{x:,.0f}" if x >= 100 else _short(x) for x in shown])
    ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)


def rates(frame: pd.DataFrame, title: str, ax: Any) -> Any:
    """Each model's error against the sample size, with the least-squares line of their logs."""
    [ax] = axes(ax, size=(7, 4))
    for (model, own), style in zip(frame.groupby("model", sort=False), styles(), strict=False):
        label, known = f" {model}", own[own["rmse"] > 0]
        if len(known) > 1:
            slope, level = np.polyfit(np.log(known["rows"]), np.log(known["rmse"]), 1)
            ax.plot(known["rows"], np.exp(level) * known["rows"] ** slope, **style | {"marker": ""})
            label += f": slope {slope:.2f}"
        points = style | {"linestyle": "none", "label": label}
        ax.errorbar(own["rows"], own["rmse"], 2 * own["rmse_mcse"], **points)
    _log_ticks(ax, frame["rows"])
    log_values(ax)
    labelled(ax, title, "Rows", "Root mean squared error")
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def along_bandwidth(
    frame: pd.DataFrame, varied: list[str], title: str, level: float, ax: Any
) -> Array:
    """Error and coverage, with a line for each combination of the `varied` columns."""
    panels = axes(ax, 2, size=(4.8, 3.7))
    for ax, column in zip(panels, ("rmse", "coverage"), strict=True):
        for (key, own), style in zip(frame.groupby(varied), styles(), strict=False):
            label = ", ".join(f"{_SETTINGS.get(n, n)} {key[j]:.6g}" for j, n in enumerate(varied))
            errors = 2 * own[f"{column}_mcse"]
            ax.errorbar(own["bandwidth"], own[column], errors, **style, label=label)
        _log_ticks(ax, frame["bandwidth"])
    log_values(panels[0])
    panels[1].axhline(level, color="0.6", linewidth=0.8, zorder=0)
    panels[1].set_ylim(top=1.02)
    labelled(panels[0], title, "Bandwidth", "Root mean squared error")
    labelled(panels[1], "", "Bandwidth", f"Coverage of the {100 * level:g}% interval")
    legend(panels[1], loc="upper left", bbox_to_anchor=(1, 1))
    return panels
