"""Error and coverage of the default model and its peers, on simulated data with known answers."""

import argparse
import math
import time
import warnings
from functools import partial
from statistics import fmean

import pandas as pd

import kernel_rdr as rdr

import hard_cases
import peers
import questions
import random_studies
import real_data_cases
import simulations
from measure import add_running, machine, markdown, replicated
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
    """A curve's or the groups' joint band counts as one more estimand."""
    result = rdr.fit(case.build(), model, folds=case.folds, seed=seed, progress=False)
    found = {name: (result[name].estimate, result[name].conf_int()) for name in case.truth}
    if len(case.truth) > 3:
        band = result.conf_int(joint=True).set_axis(["joint_lower", "joint_upper"], axis=1)
        if case.design != "treatment_effect":
            band.update(result.curve().set_index("estimand"))
        found |= {f"band: {n}": (result[n].estimate, tuple(band.loc[n])) for n in case.truth}
    return found | {"warned": any(doubt.code in TOO_NARROW for doubt in result.doubts)}


def learner(case, seed):
    trees, _ = peers.boosted_trees(seed, cores=1, stop_early=True)
    return ours(rdr.Learner(trees), case, seed)


def double_ml(case, seed):
    if case.design != "treatment_effect" or case.folds or len(case.roles) > 3:
        return {}
    found = peers.double_ml(case.frames[0], **case.roles, seed=seed, cores=1, stop_early=True)
    return {"effect": found}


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


def replicate(job):
    """For each estimand whose truth is known: the error, whether it is covered, and the width.

    The fourth figure is the distance from the oracle in standard errors, if there is an oracle.
    """
    name, rows, seed, method = job
    warnings.simplefilter("ignore")
    case, figures = drawn(name, rows, seed), {}
    start, found = time.perf_counter(), METHODS[method](case, seed)
    warned, oracle = found.pop("warned", False), math.nan if case.oracle is None else case.oracle
    for estimand, (estimate, (low, high)) in found.items():
        truth = case.truth[estimand.removeprefix("band: ")]
        error, width = (estimate - truth) / case.unit, (high - low) / case.unit
        off = (estimate - oracle) / (high - low) * 3.92
        figures[estimand] = (error, bool(low <= truth <= high), width, off)
    if band := [figures.pop(name) for name in list(figures) if name.startswith("band: ")]:
        errors, covered, widths, _ = zip(*band, strict=True)
        figures["joint band"] = (fmean(errors), all(covered), fmean(widths), math.nan)
    return {
        "job": job,
        "figures": figures,
        "warned": warned,
        "seconds": time.perf_counter() - start,
    }


def table(records):
    keys = ["case", "rows", "estimand", "method"]
    lines = [
        (*one["job"][:2], estimand, one["job"][3], *figures, one["warned"], one["seconds"])
        for one in records
        for estimand, figures in one["figures"].items()
    ]
    columns = ["error", "covered", "width", "off", "warned", "seconds"]
    frame, rows = pd.DataFrame(lines, columns=[*keys, *columns]), []
    for (case, size, estimand), methods in frame.groupby(keys[:3], sort=False):
        name = estimand.replace("|", r"\|")
        for position, (method, own) in enumerate(methods.groupby("method", sort=False)):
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
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seed-step", type=int, default=1)
    parser.add_argument("--cases", nargs="+", default=list(SUITES["smooth"]))
    for suite in ("complications", "hard", "questions", "gaps", "random", "public"):
        parser.add_argument(f"--{suite}", dest="cases", action="store_const", const=SUITES[suite])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3])
    add_running(parser)
    args = parser.parse_args()

    seeds = range(args.first_seed, 10**6, args.seed_step)[: args.replications]
    jobs = [
        (name, args.rows or ROWS.get(name, 2000), seed, method)
        for name in args.cases
        for seed in seeds
        for method in args.methods
    ]
    records = replicated(replicate, jobs, args)
    print(f"Seeds {seeds[0]} to {seeds[-1]}, one core a fit. {machine()}\n")
    print(table(records))


if __name__ == "__main__":
    main()
