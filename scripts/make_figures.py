"""Make every picture of the manual again, in docs/images.

The times come from docs/images/times.json, which `benchmark_speed.py --only scaling` writes.
"""

import json
import re
from pathlib import Path

import numpy as np
from matplotlib import pyplot

import kernel_rdr as rdr

import simulations
from demo import nhefs

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"


def bandwidth():
    study = rdr.bandwidth_study(
        nhefs(), bandwidths=[2, 4, 8, 16, 32, 64, 128], penalties=np.logspace(-10, 0, 11)
    )
    print(study)
    return study.plot()[0].figure


def depth():
    study = rdr.depth_study(20)
    print(study)
    return study.plot()[0].figure


def fit():
    design = simulations.two_periods(1000, seed=1).build()
    figure, axes = pyplot.subplot_mosaic(
        "aa;bc", figsize=(10, 6), height_ratios=[2, 3], layout="constrained"
    )
    result = rdr.fit(design)
    result.plot(ax=axes["a"])
    result.plot_weights(ax=axes["b"])
    rdr.decompose(rdr.fit(design, rdr.Linear(penalty=0.5)), "always - never").plot(ax=axes["c"])
    return figure


def balance():
    """From the guide's own code."""
    namespace = {}
    for code in re.findall(r"```python\n(.*?)```", (IMAGES.parent / "guide.md").read_text(), re.S):
        exec(code, namespace)
    return namespace["result"].plot_balance("always - never").figure


def speed():
    figure, ax = pyplot.subplots(figsize=(6, 4), layout="constrained")
    times = json.loads((IMAGES / "times.json").read_text())
    for (name, seconds), style in zip(times.items(), ["x:", "s--", "^-.", "o-"], strict=True):
        ax.loglog(
            [int(rows) for rows in seconds],
            list(seconds.values()),
            style,
            color="black",
            label=name,
        )
    ax.set(xlabel="Rows", ylabel="Seconds")
    ax.set_title("A two-period doubly robust estimate, on two CPU cores", loc="left")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return figure


if __name__ == "__main__":
    for picture in (bandwidth, depth, fit, balance, speed):
        picture().savefig(IMAGES / f"{picture.__name__}.png", dpi=110)
