"""Estimates along an axis, as a table with a joint band and as a picture."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.outline import Curves, Outline
from kernel_rdr.errors import InputError
from kernel_rdr.results import plots
from kernel_rdr.results.estimate import Estimate
from kernel_rdr.results.record import Record

_BANDS = ["lower", "upper", "joint_lower", "joint_upper"]
# Okabe and Ito's colours, which stay apart for readers with colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def curve_table(record: Record, estimates: Mapping[str, Estimate], level: float) -> pd.DataFrame:
    outline, inference = record.design._outline, record.inference
    if outline.curves is None:
        raise InputError(
            "This design has no curve. Use summary(), or a design with doses, horizons or times "
            "since adoption."
        )
    parts, risks = [], {name for own in outline.rising for name in own}
    for name, line in outline.curves.lines.items():
        points = [estimates[estimand] for estimand in line.values()]
        z = inference.joint_quantile(level, [one._gradient for one in points], record.seed)
        rows = [
            (
                x,
                name,
                one.name,
                one.estimate,
                one.std_error,
                *one.conf_int(level),
                *one._interval.bounds(z),
            )
            for x, one in zip(line, points, strict=True)
        ]
        columns = [outline.curves.column, "curve", "estimand", "estimate", "std_error", *_BANDS]
        part = pd.DataFrame(rows, columns=columns)
        if points[0].name in risks:  # A band for a whole rising curve can be made to rise too.
            part["joint_lower"] = part["joint_lower"].cummax()
            part["joint_upper"] = part["joint_upper"][::-1].cummin()
            part[_BANDS] = part[_BANDS].clip(0, 1)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def curve_plot(table: pd.DataFrame, outline: Outline, title: str, level: float, ax: Any) -> Any:
    """Of risks, the arms are drawn. With groups, each group's contrast is, or else its curve."""
    curves = outline.curves
    assert curves is not None
    risks = table["estimand"].isin([name for own in outline.rising for name in own])
    shown, label = table[risks] if risks.any() else table, curves.y
    if outline.groups:
        plain = table["curve"].isin([name for name in curves.lines if " | " not in name])
        name = table["curve"][plain & ~risks if (~risks).any() else plain].iloc[0]
        groups = {f"{name} | {group}": group for group in outline.groups}
        shown = table[table["curve"].isin(groups)].replace({"curve": groups})
        label = f"{label}: {name}" if risks.any() else label

    [ax] = plots.axes(ax, size=(6.5, 4.2))
    lines = list(shown.groupby("curve", sort=False))
    colours = _COLOURS if len(lines) > 1 else ["black"]
    percent, gap = f"{100 * level:g}%", np.diff(np.unique(shown[curves.column])).min(initial=np.inf)
    for j, ((name, line), colour, marker) in enumerate(
        zip(lines, cycle(colours), cycle(plots.MARKERS))
    ):
        x = line[curves.column]
        # The bars of several curves stand side by side.
        beside = x + (j - (len(lines) - 1) / 2) * (0.06 * gap if np.isfinite(gap) else 0)
        band = {"color": colour, "alpha": 0.14, "linewidth": 0}
        ax.fill_between(x, line["joint_lower"], line["joint_upper"], **band)
        ax.vlines(beside, line["lower"], line["upper"], color=colour, linewidth=0.9)
        style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
        ax.plot(beside, line["estimate"], label=f" {name}", **style)
    if len(lines) > 1:
        plots.legend(ax)
    if curves.column == "time_since_adoption":
        ax.axvline(-gap / 2 if np.isfinite(gap) else 0, color="0.5", linewidth=0.8, linestyle=":")
    if curves.column == "time_since_adoption" or (outline.groups and risks.any()):
        ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    elif risks.any():
        ax.set_ylim(bottom=0)
    if (shown[curves.column] % 1 == 0).all():
        ax.xaxis.get_major_locator().set_params(integer=True)
    if curves.observed:
        _observed(ax, curves)
    note = f"Bars: {percent} intervals. Shading: {percent} joint band."
    plots.labelled(ax, title, f"{curves.x}\n{note}", label)
    return ax


def _observed(ax: Any, curves: Curves) -> None:
    """A histogram along the bottom, in room that is made for it."""
    assert curves.observed is not None
    (heights, edges), (low, high) = curves.observed, ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    ax.set_yticks(ticks)
    ax.set_ylim(low - 0.2 * (high - low), high)
    tops, along = 0.13 * heights / max(heights.max(), 1), ax.get_xaxis_transform()
    ax.fill_between(
        edges, 0, np.r_[tops, tops[-1]], step="post", color="0.7", lw=0, transform=along
    )
    ax.text(
        0.99, 0.14, "Observed doses", ha="right", size="small", color="0.35", transform=ax.transAxes
    )
