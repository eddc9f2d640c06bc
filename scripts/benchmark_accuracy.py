"""Error and coverage of the default model and its peers, on simulated data with known answers."""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import pandas as pd
import torch
from tqdm import tqdm

import kernel_rdr as rdr

import peers
import simulations
from measure import machine, markdown


def ours(model, case, seed):
    result = rdr.fit(case.build(), model, folds=case.folds, seed=seed, progress=False)
    return {name: (result[name].estimate, result[name].conf_int()) for name in case.truth}


def double_ml(case, seed):
    if case.design != "treatment_effect" or case.folds or len(case.roles) > 3:
        return {}
    return {"effect": peers.double_ml(case.frames[0], **case.roles, seed=seed, cores=1)}


METHODS = {
    "default": partial(ours, rdr.KernelRidge()),
    "OLS": partial(ours, rdr.Linear()),
    "DoubleML": double_ml,
}


def replicate(job):
    """One record for each method, and each estimand whose truth is known."""
    name, rows, seed, methods = job
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    case, records = getattr(simulations, name)(rows, seed), []
    for method in methods:
        start = time.perf_counter()
        found = METHODS[method](case, seed)
        seconds = time.perf_counter() - start
        for estimand, (estimate, (low, high)) in found.items():
            truth = case.truth[estimand]
            figures = (estimate - truth, low <= truth <= high, high - low, seconds)
            records.append((name, estimand, method, *figures))
    return records


def table(records):
    keys = ["case", "estimand", "method"]
    frame, rows = pd.DataFrame(records, columns=[*keys, "error", "covered", "width", "seconds"]), []
    for (case, estimand), methods in frame.groupby(keys[:2], sort=False):
        for position, (method, group) in enumerate(methods.groupby("method", sort=False)):
            labels = ["", ""] if position else [f"`{case}`", estimand]
            figures = (group.error.pow(2).mean() ** 0.5, group.covered.mean(), group.width.mean())
            shown = [f"{group.error.mean():+.3f}", *(f"{figure:.3f}" for figure in figures)]
            rows.append([*labels, method, *shown, f"{group.seconds.median():.2f}"])
    header = ["Case", "Estimand", "Method", "Bias", "RMSE", "Coverage", "Width", "Seconds"]
    return markdown(header, rows)


def main():
    names = [case.__name__ for case in simulations.CASES]
    more = [case.__name__ for case in simulations.COMPLICATIONS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=[*names, *more], default=names)
    parser.add_argument("--complications", dest="cases", action="store_const", const=more)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    args = parser.parse_args()

    seeds = range(1, args.replications + 1)
    jobs = [(name, args.rows, seed, args.methods) for name in args.cases for seed in seeds]
    with ProcessPoolExecutor(args.workers, mp_context=get_context("spawn")) as pool:
        done = tqdm(pool.map(replicate, jobs), total=len(jobs), disable=None)
        records = [record for replication in done for record in replication]
    print(f"{args.rows:,} rows, seeds 1 to {args.replications}, one core a fit. {machine()}\n")
    print(table(records))


if __name__ == "__main__":
    main()
