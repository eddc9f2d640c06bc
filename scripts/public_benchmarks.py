"""Public benchmarks with known answers. docs/figures.md says where their files come from.

The files are read from the folder that the environment variable KERNEL_RDR_DATA names.
"""

import os
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

from simulations import Case, _single

DATA = Path(os.environ.get("KERNEL_RDR_DATA", Path(__file__).resolve().parents[2] / "shared/data"))


@cache
def public_file(name):
    if not (path := DATA / name).exists():
        raise FileNotFoundError(f"{name} is not in KERNEL_RDR_DATA. See docs/figures.md for it.")
    return dict(np.load(path)) if name.endswith("npz") else pd.read_csv(path)


def _acic(year, at, truth, unit, **roles):
    x, data = (public_file(f"benchmarks/acic{year}{end}") for end in ("_x.csv.gz", ".npz"))
    frame = x.assign(d=data["z"][at].astype(int), y=data["y"][at].astype(float))
    roles |= {"outcome": "y", "treatment": "d", "covariates": list(x)}
    return Case("treatment_effect", (frame,), roles, {"effect": truth}, unit=unit)


def acic16(seed):
    """The effect on the treated, in the 64 settings for which the entries' results are known."""
    truth = public_file("benchmarks/acic2016_truth.csv").query("verified == 1").iloc[seed - 1]
    return _acic(2016, truth.setting - 1, truth.catt, truth.sd_y, target="treated")


def acic17(seed):
    """Settings 9 to 32, whose errors are independent, and then their later replications."""
    replication, setting = divmod(seed - 1, 24)
    truth = public_file("benchmarks/acic2017_truth.csv").iloc[8 + setting]
    case = _acic(2017, (8 + setting, replication), truth.ate, truth.sd_y)
    return replace(case, effects=public_file("benchmarks/acic2017.npz")["tau"][8 + setting])


def ihdp(seed):
    data = public_file("benchmarks/ihdp.npz")
    t, y, mu0, mu1 = (data[name][seed - 1].astype(float) for name in ("t", "y", "mu0", "mu1"))
    case = _single(data["x"].astype(float), t.astype(int), y, (mu1 - mu0).mean())
    return replace(case, effects=mu1 - mu0)


def _ltmle(periods, truth, seed):
    data, steps = public_file(f"benchmarks/dltmle_simple_n1000_t{periods}.npz"), range(periods)
    columns = {"w": data["W"][seed - 1][:, 0]} | {
        f"l{t}": data["L"][seed - 1][:, t, 0] for t in steps
    }
    columns |= {f"{name.lower()}{t}": data[name][seed - 1][:, t] for t in steps for name in "AY"}
    roles = {"outcome": [f"y{t}" for t in steps], "treatments": [f"a{t}" for t in steps]}
    roles["covariates"] = [["w"] * (t == 0) + [f"l{t}"] for t in steps]
    roles["regimes"] = {"always": (1,) * periods}
    return Case("time_varying", (pd.DataFrame(columns),), roles, {f"always at {periods}": truth})


BENCHMARKS = {
    "acic16": acic16,
    "acic17": acic17,
    "ihdp": ihdp,
    "ltmle10": partial(_ltmle, 10, 0.102822),
    "ltmle30": partial(_ltmle, 30, 0.282695),
}
