"""Error and coverage of the default model and its peers, on simulated data with known answers."""

import argparse
import json
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean

import pandas as pd
from tqdm import tqdm

import kernel_rdr as rdr

import hard_cases
import peers
import questions
import simulations
from measure import machine, markdown

SUITES = {
    "smooth": {case.__name__: 500 for case in simulations.CASES},
    "complications": {case.__name__: 500 for case in simulations.COMPLICATIONS},
    "hard": hard_cases.ROWS,
    "questions": questions.ROWS,
}
ROWS = {name: rows for suite in SUITES.values() for name, rows in suite.items()}


def ours(model, case, seed):
    """A curve's or the groups' joint band counts as one more estimand."""
    result = rdr.fit(case.build(), model, folds=case.folds, seed=seed, progress=False)
    found = {name: (result[name].estimate, result[name].conf_int()) for name in case.truth}
    if len(case.truth) > 3:
        band = result.conf_int(joint=True).set_axis(["joint_lower", "joint_upper"], axis=1)
        if case.design != "treatment_effect":
            band.update(result.curve().set_index("estimand"))
        found |= {f"band: {n}": (result[n].estimate, tuple(band.loc[n])) for n in case.truth}
    return found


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


def replicate(job):
    """For each estimand whose truth is known: the error, whether it is covered, and the width."""
    name, rows, seed, method = job
    warnings.simplefilter("ignore")
    module = next(one for one in (hard_cases, questions, simulations) if hasattr(one, name))
    case = getattr(module, name)(rows, seed)
    start, figures = time.perf_counter(), {}
    for estimand, (estimate, (low, high)) in METHODS[method](case, seed).items():
        truth = case.truth[estimand.removeprefix("band: ")]
        figures[estimand] = (estimate - truth, bool(low <= truth <= high), high - low)
    if band := [figures.pop(name) for name in list(figures) if name.startswith("band: ")]:
        errors, covered, widths = zip(*band, strict=True)
        figures["joint band"] = (fmean(errors), all(covered), fmean(widths))
    return {"job": job, "figures": figures, "seconds": time.perf_counter() - start}


def table(records):
    keys = ["case", "rows", "estimand", "method"]
    lines = [
        (one["job"][0], one["job"][1], estimand, one["job"][3], *figures, one["seconds"])
        for one in records
        for estimand, figures in one["figures"].items()
    ]
    frame, rows = pd.DataFrame(lines, columns=[*keys, "error", "covered", "width", "seconds"]), []
    for (case, size, estimand), methods in frame.groupby(keys[:3], sort=False):
        name = estimand.replace("|", r"\|")
        for position, (method, group) in enumerate(methods.groupby("method", sort=False)):
            labels = [""] * 3 if position else [f"`{case}`", f"{size:,}", name]
            figures = (group.error.pow(2).mean() ** 0.5, group.covered.mean(), group.width.mean())
            shown = [f"{group.error.mean():+.3f}", *(f"{figure:.3f}" for figure in figures)]
            rows.append([*labels, method, *shown, f"{group.seconds.median():.2f}"])
    header = [*map(str.capitalize, keys), "Bias", "RMSE", "Coverage", "Width", "Seconds"]
    return markdown(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, help="the default is each case's usual size")
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=ROWS, default=list(SUITES["smooth"]))
    for suite in ("complications", "hard", "questions"):
        parser.add_argument(f"--{suite}", dest="cases", action="store_const", const=SUITES[suite])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS)[:3])
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    what = "a file that gains a line for each fit; a run that is started again skips those"
    parser.add_argument("--log", type=Path, default=Path(os.devnull), help=what)
    args = parser.parse_args()

    jobs = [
        (name, args.rows or ROWS[name], seed, method)
        for name in args.cases
        for seed in range(1, args.replications + 1)
        for method in args.methods
    ]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # For the workers.
    with (
        args.log.open("a+") as log,
        ProcessPoolExecutor(args.workers, mp_context=get_context("spawn")) as pool,
    ):
        log.seek(0)
        done = {tuple(record["job"]): record for record in map(json.loads, log)}
        left = [job for job in jobs if job not in done]
        for record in tqdm(pool.map(replicate, left), total=len(left), disable=None):
            done[record["job"]] = record
            print(json.dumps(record), file=log, flush=True)
    print(f"Seeds 1 to {args.replications}, one core a fit. {machine()}\n")
    print(table(done[job] for job in jobs))


if __name__ == "__main__":
    main()
