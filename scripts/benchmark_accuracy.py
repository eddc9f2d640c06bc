"""Error and coverage of the default model and its peers, on simulated data with known answers."""

import argparse
import math
import warnings
from functools import partial

import pandas as pd

import kernel_rdr as rdr

import hard_cases
import peers
import questions
import random_studies
import real_data_cases
import simulations
from measure import add_running, cluster, machine, markdown, seeds, simulated
from public_benchmarks import BENCHMARKS

SUITES = {
    "smooth": {case.__name__: 500 for case in simulations.CASES},
    "complications": {case.__name__: 500 for case in simulations.COMPLICATIONS},
    "hard": hard_cases.ROWS,
    "questions": questions.ROWS,
    "gaps": real_data_cases.ROWS,
    "random": dict.fromkeys([*random_studies.SURFACES, *random_studies.REAL], 2000),
    "public": dict.fromkeys(BENCHMARKS, 0),
}
ROWS = {name: rows for suite in SUITES.values() for name, rows in suite.items()}
#: The warnings which say that the interval may be too narrow.
TOO_NARROW = {
    "unexplained",
    "unsettled_rank",
    "identifier",
    "rare_outcome",
    "rare_mediator",
    "thin_share",
}


def ours(model, case, seed):
    """A curve's or the groups' joint band is judged too, where there are over three truths."""
    result = rdr.fit(case.build(), model, folds=case.folds, seed=seed, progress=False)
    found = result.summary().assign(warned=any(one.code in TOO_NARROW for one in result.doubts))
    if len(case.truth) > 3:
        band = result.conf_int(joint=True).set_axis(["joint_lower", "joint_upper"], axis=1)
        if case.design != "treatment_effect":
            band.update(result.curve().set_index("estimand"))
        found = found.join(band)
    return found


def learner(case, seed):
    trees, _ = peers.boosted_trees(seed, cores=1, stop_early=True)
    return ours(rdr.Learner(trees), case, seed)


def double_ml(case, seed):
    found = pd.DataFrame(columns=["estimate", "lower", "upper"], dtype=float)
    if case.design == "treatment_effect" and not case.folds and len(case.roles) <= 3:
        estimate, ends = peers.double_ml(
            case.frames[0], **case.roles, seed=seed, cores=1, stop_early=True
        )
        found.loc["effect"] = estimate, *ends
    return found.assign(warned=False)


METHODS = {
    "default": partial(ours, rdr.KernelRidge()),
    "OLS": partial(ours, rdr.Linear()),
    "DoubleML": double_ml,
    "Learner": learner,
}


def drawn(name, rows, seed):
    """A random study's name may end as in `index:20:binary`, with its columns and its outcome."""
    if name in BENCHMARKS:
        return BENCHMARKS[name](seed)
    for module in (hard_cases, questions, real_data_cases, simulations):
        if hasattr(module, name):
            return getattr(module, name)(rows, seed)
    family, *more = name.split(":")
    return random_studies.draw(":".join([family, str(rows), *more]), seed)


def judged(method, draw):
    """A method's figures, with the case's unit of error and any oracle's estimate."""
    case, seed = draw
    with warnings.catch_warnings(action="ignore"):
        found = METHODS[method](case, seed)
    return found.assign(unit=case.unit, oracle=math.nan if case.oracle is None else case.oracle)


def scored(fits, lower="lower", upper="upper"):
    """`off` is the distance from the oracle, in standard errors."""
    width = fits[upper] - fits[lower]
    return fits.assign(
        error=(fits.estimate - fits.truth) / fits.unit,
        covered=fits.truth.between(fits[lower], fits[upper]),
        width=width / fits.unit,
        off=(fits.estimate - fits.oracle) / width * 3.92,
    )


def table(fits):
    keys, frame, rows = ["case", "rows", "estimand", "model"], scored(fits), []
    if "joint_lower" in fits:
        points = scored(fits.dropna(subset="joint_lower"), "joint_lower", "joint_upper")
        means = dict.fromkeys(["error", "width", "seconds"], "mean") | {
            "covered": "all",
            "warned": "any",
        }
        bands = points.groupby(["case", "rows", "model", "replication"], sort=False).agg(means)
        frame = pd.concat([frame, bands.reset_index().assign(estimand="joint band")])
    for (case, size, estimand), methods in frame.groupby(keys[:3], sort=False):
        name = estimand.replace("|", r"\|")
        for position, (method, own) in enumerate(methods.groupby("model", sort=False)):
            labels = [""] * 3 if position else [f"`{case}`", f"{size:,}" * bool(size), name]
            figures = {
                "Bias": f"{own.error.mean():+.4f}",
                "Bias in standard errors": f"{own.off.mean():+.2f}".replace("+nan", ""),
                "RMSE": f"{own.error.pow(2).mean() ** 0.5:.4f}",
                "Mean absolute error": f"{own.error.abs().mean():.4f}",
                "Coverage": f"{own.covered.mean():.2f}",
                "Warns": f"{own.warned.mean():.2f}",
                "Covers or warns": f"{(own.covered | own.warned).mean():.2f}",
                "Width": f"{own.width.mean():.3f}",
                "Seconds": f"{own.seconds.median():.2f}",
            }
            rows.append([*labels, method, *figures.values()])
    return markdown([*map(str.capitalize, keys), *figures], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, help="the default is each case's usual size")
    parser.add_argument("--cases", nargs="+", default=list(SUITES["smooth"]))
    for suite in ("complications", "hard", "questions", "gaps", "random", "public"):
        parser.add_argument(f"--{suite}", dest="cases", action="store_const", const=SUITES[suite])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3])
    add_running(parser)
    args = parser.parse_args()

    models, fits = {method: partial(judged, method) for method in args.methods}, []
    with cluster(args) as client:
        for name in args.cases:
            rows = args.rows or ROWS.get(name, 2000)
            own = simulated(f"{name} {rows}", partial(drawn, name, rows), models, args, client)
            fits.append(own.assign(case=name, rows=rows))
    print(f"{seeds(args)}, one core a fit. {machine()}\n")
    print(table(pd.concat(fits, ignore_index=True)))


if __name__ == "__main__":
    main()
