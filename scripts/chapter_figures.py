"""Draw the figures of a chapter on one study: bandwidths, undersmoothing, gains and depth.

Give it blackwell.csv, from Blackwell's (2013) study of negative campaigns, or it simulates a chain.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from gpytorch.kernels import MaternKernel
from matplotlib import pyplot

import kernel_rdr as rdr

from benchmark_research import markov


def campaigns(path, weeks):
    """The Democrat's share of the vote, by whether the campaign went negative in its last weeks."""
    long = pd.read_csv(path).query("demName != 'Brady'")  # His last week is another race's.
    long = long[["demName", "time", "d.gone.neg", "base.poll", "base.und", "deminc", "demprcnt"]]
    wide = rdr.widen(long, unit="demName", time="time", varying=["d.gone.neg"])
    treatments = [name for name in wide if name.startswith("d.gone.neg")][-weeks:]
    covariates = [["base.poll", "base.und", "deminc"], *[[]] * (weeks - 1)]
    return rdr.time_varying(wide, outcome="demprcnt", treatments=treatments, covariates=covariates)


def simulated(periods):
    return markov(periods, 1, 500, np.random.default_rng(0))[0]


def figures(design_of):
    design, penalties = design_of(5), np.logspace(-6, 0, 7)
    study = rdr.bandwidth_study(design, 2.0 ** np.arange(6), penalties, riesz_penalties=penalties)
    print(study)
    result = rdr.fit(design, study.best)
    print(result, result.diagnostics().round(1).to_string(), sep="\n")
    yield "bandwidths", study.plot()[0]
    model = rdr.KernelRidge(MaternKernel(0.5).initialize(lengthscale=8.0), 0.05, trend=None)
    yield "gains", rdr.contraction_bound(rdr.fit(design, model), "always").plot()
    cases = {
        "ridge": (design_of, rdr.Linear(penalty=0.05, trend=None)),
        "Matern-1/2": (design_of, model),
    }
    print(depth := rdr.depth_study(5, cases, estimand="always"))
    yield "depth", depth.plot()[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the figures go")
    parser.add_argument("--blackwell", type=Path, metavar="FILE")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    pyplot.switch_backend("agg")
    warnings.simplefilter("ignore", rdr.EstimationWarning)  # The printed results have them.
    for name, ax in figures(partial(campaigns, args.blackwell) if args.blackwell else simulated):
        ax.figure.savefig(args.folder / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
