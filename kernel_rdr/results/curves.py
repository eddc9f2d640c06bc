"""Estimates along an axis, as a table with a joint band and as a picture."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.question import Question, in_group
from kernel_rdr.errors import InputError
from kernel_rdr.inference.quantity import Quantity, joint_bands
from kernel_rdr.inference.record import FitRecord
from kernel_rdr.results import plots

_BANDS = ["lower", "upper", "joint_lower", "joint_upper"]
# Okabe and Ito's colours, which stay apart for readers with colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def curve_table(
    record: FitRecord, quantities: Mapping[str, Quantity], level: float
) -> pd.DataFrame:
    question = record.design.question
    if question.axis is None:
        raise InputError(
            "This design has no curve. Use summary(), or a design with doses, horizons, quantiles "
            "or times since adoption."
        )
    parts = []
    for (curve, group), line in question.curves.items():
        points = [quantities[one.name] for one in line]
        bands = zip(points, joint_bands(points, level, record.seed), strict=True)
        rows = [(q.name, q.estimate, q.std_error, *q.conf_int(level), *band) for q, band in bands]
        part = pd.DataFrame(rows, columns=["estimand", "estimate", "std_error", *_BANDS])
        part.insert(0, "curve", in_group(curve, group))
        part.insert(0, question.axis.column, [one.position for one in line])
        if line[0].risk:  # A band for a whole rising curve can be made to rise too.
            part["joint_lower"] = part["joint_lower"].cummax()
            part["joint_upper"] = part["joint_upper"][::-1].cummin()
            part[_BANDS] = part[_BANDS].clip(0, 1)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def curve_plot(table: pd.DataFrame, question: Question, title: str, level: float, ax: Any) -> Any:
    """Of risks, the arms are drawn. With groups, each group's contrast is, or else its curve."""
    axis, rows = question.axis, table.set_index("estimand")
    assert axis is not None
    risks = [curve for (curve, _), line in question.curves.items() if line[0].risk]
    others = [curve for curve, _ in question.curves if curve not in risks]
    main, chosen = [*axis.contrasts, *others, *risks][0], axis.contrasts or risks or others
    drawn = {group: line for (c, group), line in question.curves.items() if group and c == main}
    contrast = bool(drawn and risks)
    drawn = drawn or {c: line for (c, _), line in question.curves.items() if c in chosen}
    lines = [(name, rows.loc[[one.name for one in line]]) for name, line in drawn.items()]
    shown = pd.concat([line for _, line in lines])

    [ax] = plots.axes(ax, size=(6.5, 4.2))
    if np.isinf(ends := shown[["estimate", *_BANDS]].to_numpy()).any():
        # An unbounded interval runs off the picture.
        finite = np.r_[ends[np.isfinite(ends)], 0]
        margin = 0.3 * (np.ptp(finite) or 1)
        limits = np.array([finite.min() - margin, finite.max() + margin])
        lines = [(name, line.replace([-np.inf, np.inf], limits.tolist())) for name, line in lines]
        ax.set_ylim(*limits)
    colours = _COLOURS if len(lines) > 1 else ["black"]
    percent, gap = f"{100 * level:g}%", np.diff(np.unique(shown[axis.column])).min(initial=np.inf)
    styled = zip(lines, cycle(colours), cycle(plots.MARKERS))
    for j, ((name, line), colour, marker) in enumerate(styled):
        x = line[axis.column]
        # The bars of several curves stand side by side.
        beside = x + (j - (len(lines) - 1) / 2) * (0.06 * gap if np.isfinite(gap) else 0)
        band = {"color": colour, "alpha": 0.14, "linewidth": 0}
        ax.fill_between(x, line["joint_lower"], line["joint_upper"], **band)
        ax.vlines(beside, line["lower"], line["upper"], color=colour, linewidth=0.9)
        style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 1.2}
        ax.plot(beside, line["estimate"], label=f" {name}", **style)
    if len(lines) > 1:
        plots.legend(ax)
    if axis.effects_from_zero:
        ax.axvline(-gap / 2 if np.isfinite(gap) else 0, color="0.5", linewidth=0.8, linestyle=":")
    if axis.baseline:
        ax.axhline(rows.loc[axis.baseline, "estimate"], color="0.4", linewidth=0.8, linestyle=":")
    if axis.effects_from_zero or contrast or axis.contrasts:
        ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    elif risks:
        ax.set_ylim(bottom=0)
    if (shown[axis.column] % 1 == 0).all():
        ax.xaxis.get_major_locator().set_params(integer=True)
    if axis.observed:
        _observed(ax, *axis.observed)
    note = f"Bars: {percent} intervals. Shading: {percent} joint band."
    plots.labelled(ax, title, f"{axis.x}\n{note}", f"{axis.y}: {main}" if contrast else axis.y)
    return ax


def _observed(ax: Any, caption: str, heights: Array, edges: Array) -> None:
    """A histogram along the bottom, in room that is made for it."""
    low, high = ax.get_ylim()
    ticks = [tick for tick in ax.get_yticks() if low <= tick <= high]
    ax.set_yticks(ticks)
    ax.set_ylim(low - 0.2 * (high - low), high)
    tops, along = 0.13 * heights / max(heights.max(), 1), ax.get_xaxis_transform()
    tops = np.r_[tops, tops[-1]]
    ax.fill_between(edges, 0, tops, step="post", color="0.7", lw=0, transform=along)
    ax.text(0.99, 0.14, caption, ha="right", size="small", color="0.35", transform=ax.transAxes)
