"""Make every picture of the manual again, in docs/images.

The times come from docs/images/times.json, which `benchmark_speed.py --only scaling` writes.
"""

import json
import os
import re
from pathlib import Path
from tempfile import TemporaryDirectory

from matplotlib import pyplot

import kernel_rdr as rdr

ROOT = Path(__file__).resolve().parents[1]
IMAGES = ROOT / "docs" / "images"


def examples(page):
    """A picture on a page is the one that the code above it draws."""
    namespace = {}
    pieces = r"```python\n(.*?)```|images/(\w+)\.png"
    for code, name in re.findall(pieces, (ROOT / page).read_text(), re.S):
        if code:
            exec(code, namespace)
        else:
            yield name, pyplot.gcf()


def depth():
    return rdr.depth_study(20).plot()[0].figure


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
    with TemporaryDirectory() as folder:
        os.chdir(folder)
        names = ("tutorial", "designs", "results", "who-benefits", "models", "research")
        pages = ["README.md", *(f"docs/{name}.md" for name in names)]
        pictures = [picture for page in pages for picture in examples(page)]
        os.chdir(ROOT)
    for name, figure in [*pictures, ("depth", depth()), ("speed", speed())]:
        figure.savefig(IMAGES / f"{name}.png", dpi=110)
