"""A result's pictures, drawn from plain frames and arrays. Shapes and dashes carry the meaning."""

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.errors import InputError, count
from kernel_rdr.extras import optional
from kernel_rdr.results.display import number_format, p_phrase

# A dollar sign in a name is not mathematics.
_AS_TEXT: Any = {"parse_math": False, "usetex": False}
ESTIMATORS: dict[str, dict[str, Any]] = {
    "estimate": {"label": "Doubly robust", "color": "black", "marker": "o", "linestyle": "-"},
    "plug_in": {
        "label": "Plug-in",
        "color": "0.35",
        "marker": "s",
        "linestyle": "--",
        "mfc": "none",
    },
    "balancing": {"label": "Balancing", "color": "0.35", "marker": "x", "linestyle": ":"},
}
_MOST_COVARIATES = 40
_DASHES = ("-", "--", ":", "-.")
MARKERS = "os^Dv"
_COLOURS = ("black", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00")


def axes(ax: Any, panels: int = 1, size: tuple[float, float] = (4.2, 3.5)) -> Array:
    """The caller's axes, or those of a new figure with panels of this size in inches."""
    if ax is not None:
        if np.size(ax) != panels:
            raise InputError(
                f"ax holds {np.size(ax)} axes for {count(panels, 'panel')}. Pass one each."
            )
        return np.ravel(ax)
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    figure = pyplot.figure(figsize=(size[0] * panels, size[1]), layout="constrained")
    return np.ravel(figure.subplots(1, panels, squeeze=False))


def labelled(ax: Any, title: str, x: str = "", y: str = "") -> None:
    ax.set_title(title, loc="left", fontsize="medium", **_AS_TEXT)
    ax.set_xlabel(x, **_AS_TEXT)
    ax.set_ylabel(y, **_AS_TEXT)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Any, **placement: Any) -> None:
    for text in ax.legend(frameon=False, fontsize="small", **placement).get_texts():
        text.set(**_AS_TEXT)


def estimates(summary: pd.DataFrame, title: str, level: float, ax: Any) -> Any:
    [ax] = axes(ax, size=(6.5, 1.5 + 0.5 * len(summary)))
    rows = np.arange(len(summary))
    _intervals(ax, rows, summary)
    ax.locator_params(axis="x", nbins=5)
    for offset, (column, style) in enumerate(ESTIMATORS.items()):
        ax.plot(summary[column], rows + 0.2 * offset, **style | {"linestyle": "none"}, markersize=5)
    ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, map(str, summary.index), **_AS_TEXT)
    ax.set_ylim(len(rows) - 0.3, -0.5)
    labelled(ax, title, f"Estimate, with its {100 * level:g}% interval")
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _intervals(ax: Any, rows: Array, table: pd.DataFrame) -> None:
    """An interval that is unbounded runs on past everything else, and ends in an arrow."""
    values = table[["lower", "upper", "estimate"]].to_numpy().T
    finite = np.r_[values[np.isfinite(values)], 0]
    ends = values[:2].clip(finite.min() - np.ptp(finite) / 2, finite.max() + np.ptp(finite) / 2)
    ax.hlines(rows, *ends, color="black")
    for end, unbounded, arrow in zip(ends, np.isinf(values), "<>", strict=False):
        if unbounded.any():
            ax.plot(end[unbounded], rows[unbounded], arrow, color="black")


def chances(shares: pd.DataFrame, name: str, ax: Any) -> Any:
    """Each column has the share of one arm in the equal bins from 0 to 1 of some chance."""
    [ax], edges = axes(ax, size=(6, 3.6)), np.linspace(0, 1, len(shares) + 1)
    for (arm, own), style in zip(shares.items(), styles(), strict=False):
        line = {key: style[key] for key in ("color", "linestyle")}
        ax.stairs(100 * own, edges, fill=True, color=style["color"], alpha=0.12)
        ax.stairs(100 * own, edges, **line, linewidth=1.2, label=f" {arm}")
    ax.set_xlim(0, 1)
    # Under poor overlap, one bin may hold nearly all of an arm.
    ax.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    ax.set_yticks([y for y in (0, 1, 5, 10, 25, 50, 100) if y <= 110 * shares.max(axis=None)])
    ax.set_ylim(bottom=0)
    labelled(ax, "Overlap of the arms", name, "Share of the arm's rows (%)")
    legend(ax, loc="upper center")
    return ax


def forest(
    groups: pd.DataFrame, title: str, name: str, level: float, p_values: list[float], ax: Any
) -> Any:
    """The last row is everyone. `p_values` has that of the test of equality, if there is one."""
    [ax] = axes(ax, size=(6.5, 1.4 + 0.4 * len(groups)))
    rows, spec = np.arange(len(groups), dtype=float), number_format(10 * groups["std_error"])
    rows[-1] += 0.4
    _intervals(ax, rows, groups)
    ax.plot(groups["estimate"].iloc[:-1], rows[:-1], "s", color="black", markersize=5)
    ax.plot(groups["estimate"].iloc[-1], rows[-1], "D", color="black", mfc="white", markersize=7)
    ax.axvline(groups["estimate"].iloc[-1], color="0.5", linewidth=0.8, linestyle=":", zorder=0)
    ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    ax.set_yticks(rows, map(str, groups.index), **_AS_TEXT)
    ax.set_ylim(rows[-1] + 0.6, -0.6)
    figures = groups[["estimate", "lower", "upper"]].to_numpy()
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(rows, [f"{a:{spec}} ({b:{spec}} to {c:{spec}})" for a, b, c in figures])
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    tests = "".join(f"\nTest that all groups are equal: {p_phrase(p)}" for p in p_values)
    labelled(ax, title, f"{name.capitalize()}, with its {100 * level:g}% interval{tests}")
    return ax


def along_covariate(
    table: pd.DataFrame,
    seen: Array | None,
    mean: float,
    labels: tuple[str, str, str],
    level: float,
    ax: Any,
) -> Any:
    """The index has the covariate's values. They are labels if no `seen` values are given."""
    [ax], (title, column, name) = axes(ax, size=(6.5, 4.2)), labels
    if seen is None:
        ax.vlines(x := np.arange(len(table)), table["lower"], table["upper"], color="black")
        ax.plot(x, table["estimate"], "o", color="black")
        ax.set_xticks(x, table.index, rotation=90 * (len(x) > 8), **_AS_TEXT)
        ax.set_xlim(-0.5, len(x) - 0.5)
    else:
        ax.fill_between(table.index, table["lower"], table["upper"], color="0.86", linewidth=0)
        ax.plot(table.index, table["estimate"], color="black", linewidth=1.2)
        tenths = np.quantile(seen, np.arange(1, 10) / 10)
        ax.plot(tenths, [0.015] * 9, "|", color="0.3", transform=ax.get_xaxis_transform())
    ax.axhline(mean, color="0.4", linewidth=0.8, linestyle=":")
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    note = f"With {100 * level:g}% intervals. Dotted: the mean."
    note += "" if seen is None else " Ticks: deciles."
    labelled(ax, title, f"{column}\n{note}", f"Conditional {name}")
    return ax


def contours(
    shares: Array,
    values: Array,
    name: str,
    robustness: float,
    marks: dict[str, tuple[float, float]],
    ax: Any,
) -> Any:
    """`values[i, j]` is the bound at `c_y = shares[i]` and `c_d = shares[j]`."""
    [ax], percent = axes(ax, size=(7.2, 4.8)), 100 * shares
    ticker = optional("matplotlib.ticker", "plot", "Plotting")
    ends = sorted([values[0, 0], np.quantile(values, 0.02 if values[0, 0] > 0 else 0.98)])
    levels = [x for x in ticker.MaxNLocator(8).tick_values(*ends) if abs(x) > 1e-9 * np.ptp(ends)]
    style = {"colors": "0.55", "linewidths": 0.8, "linestyles": "-"}
    lines = ax.contour(percent, percent, values, levels, **style)
    # Each label goes where its contour crosses the diagonal.
    diagonal = values.diagonal()
    inner = [x for x in levels if min(diagonal[[20, -8]]) < x < max(diagonal[[20, -8]])]
    places = [(percent[np.abs(diagonal - x).argmin()],) * 2 for x in inner]
    ax.clabel(lines, fmt="%g", fontsize="small", colors="0.3", manual=places)
    ax.contour(percent, percent, values, [0], colors="black", linewidths=1.6, linestyles="--")
    ax.plot([], [], "--", color="black", linewidth=1.6, label="The bound is zero")
    label = f"Robustness value, {robustness:.1%}"
    ax.plot(100 * robustness, 100 * robustness, "o", color="black", label=label)
    for (text, point), marker in zip(marks.items(), cycle(MARKERS[1:])):
        ax.plot(*np.multiply(point, 100), marker, color="#D55E00", label=text, clip_on=False)
    ax.set(xlim=(0, percent[-1]), ylim=(0, percent[-1]))
    side = "Lower" if values[0, 0] > 0 else "Upper"
    x = "Share of the balancing weights that it explains (%)"
    y = "Share of the outcome's residual that it explains (%)"
    labelled(ax, f"{side} bound on {name}, by a confounder's strength", x, y)
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def weights(curves: list[tuple[Array, Array]], arms: list[str], name: str, ax: Any) -> Any:
    """`curves` has each stage's, for each of the `arms` in turn if there are any."""
    [ax], depth = axes(ax, size=(5.5, 3.5)), len(curves) // max(len(arms), 1)
    for j, curve in enumerate(curves):
        arm, t = divmod(j, depth)
        style: Any = {"color": _COLOURS[arm], "alpha": 1 - 0.6 * (depth - 1 - t) / depth}
        label = f" {arms[arm]}" + f", stage {t}" * (depth > 1) if arms else f"Stage {t}"
        ax.plot(*curve, _DASHES[(t if depth > 1 else arm) % 4], **style, label=label)
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    x = "Share of the arm's rows" if arms else "Share of the rows"
    labelled(ax, f"Weights for {name}", f"{x}, in order of weight", "Rows x weight")
    legend(ax, ncols=1 + len(curves) // 8)
    return ax


def love(table: pd.DataFrame, name: str, ax: Any) -> Any:
    """Of many covariates, those that were or remain furthest out of balance."""
    sizes = table[["before", "after"]].abs()
    worst = sizes.max(axis=1).nlargest(_MOST_COVARIATES).index
    shown = table.assign(**sizes).loc[worst]
    shown = shown.sort_values(["stage", "before"], ascending=[True, False])
    [ax] = axes(ax, size=(6.5, 1.8 + 0.22 * len(shown)))
    rows, several = np.arange(len(shown)), table["stage"].nunique() > 1
    ax.hlines(rows, shown["before"], shown["after"], color="0.8", linewidth=0.8, zorder=0)
    ax.plot(shown["before"], rows, "o", color="0.35", mfc="white", label="Before weighting")
    ax.plot(shown["after"], rows, "o", color="black", markersize=4.5, label="After")
    ax.axvline(0.1, color="0.6", linewidth=0.8, linestyle=":", zorder=0)
    stages = [f" (stage {t})" if several else "" for t in shown["stage"]]
    names = [a + b for a, b in zip(shown["covariate"], stages, strict=True)]
    ax.set_yticks(rows, names, **_AS_TEXT)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    cut = f"\n(the {len(shown)} furthest apart)" if len(shown) < len(table) else ""
    title = f"Balance for {name}, before and after weighting{cut}"
    labelled(ax, title, "Absolute standardised imbalance")
    legend(ax, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def decomposition(steps: pd.DataFrame, name: str, ax: Any) -> Any:
    [ax] = axes(ax, size=(5.5, 3.5))
    at, total, terms = np.arange(len(steps)), steps["total"].to_numpy(), steps.iloc[1:-1]
    bars: Any = {"bottom": total[:-2], "edgecolor": "black", "linewidth": 0.8}
    ax.bar(at[1:-1], terms["value"], 0.6, color="0.8", label="Stage's term", **bars)
    if len(terms) > 1:
        hatched = {"color": "white", "hatch": "////", "label": "Inherited"}
        ax.bar(at[1:-1], terms["inherited"], 0.25, **hatched, **bars)
    ax.hlines(total[:-1], at[:-1], at[1:], color="0.4", linewidth=0.8, linestyle=":")
    ax.plot(at[[0, -1]], total[[0, -1]], "o", color="black")
    ax.set_xticks(at, ["OLS", *terms.index, "Doubly\nrobust"])
    ax.use_sticky_edges = False
    ax.margins(0.1)
    labelled(ax, f"From OLS to the estimate of {name}")
    legend(ax)
    return ax


BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2}


def gains(factors: Array, share: float, name: str, ax: Any) -> Any:
    """`factors` has the first stage's rho and the others' gains. `share` is the anchor's own."""
    [ax], stages = axes(ax, size=(6, 4.4)), np.arange(len(factors))
    ax.plot(stages[1:], factors[1:], "o", color="black", label="Stage's gain")
    ax.plot(0, factors[0], "o", color="black", mfc="none", label="First stage's rho")
    products = factors[::-1].cumprod()[::-1]
    ax.plot(stages, products, color="#0072B2", label="Their product from the last stage")
    ax.plot(0, share, "D", color="#D55E00", label="Anchor's norm over the outcome's")
    ax.axhline(1, color="0.75", linewidth=0.8, zorder=0)
    ax.set_xticks(stages[:: 1 + len(stages) // 13])
    log_values(ax)
    labelled(ax, f"Gains for {name}", "Stage", "Factor on the root mean square")
    legend(ax, **BELOW)
    return ax


def styles() -> Iterator[dict[str, Any]]:
    """Lines that differ in shape and dash as well as in colour."""
    for colour, marker, dash in zip(cycle(_COLOURS), cycle(MARKERS), cycle(_DASHES)):
        yield {
            "color": colour,
            "marker": marker,
            "linestyle": dash,
            "markersize": 4,
            "linewidth": 1.1,
        }


def log_values(ax: Any) -> None:
    ticker, (low, high) = optional("matplotlib.ticker", "plot", "Plotting"), ax.dataLim.intervaly
    ax.set_yscale("log")
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 4, 6, 8)
    major = ticker.LogLocator(subs=steps) if high > 3 * low else ticker.MaxNLocator(6)
    ax.yaxis.set(major_locator=major, minor_locator=ticker.NullLocator())
    ax.yaxis.set_major_formatter("{x:g}")
