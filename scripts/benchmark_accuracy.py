"""Error and coverage of the default model, on simulated data with known answers."""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pandas as pd
import torch
from tqdm import tqdm

import kernel_rdr as rdr

import simulations
from measure import machine, markdown


def replicate(job):
    """One record for each estimand whose truth is known."""
    name, rows, seed = job
    torch.set_num_threads(1)
    case = getattr(simulations, name)(rows, seed)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rdr.EstimationWarning)
        result = rdr.fit(case.build(), seed=seed, progress=False)
    seconds = time.perf_counter() - start
    records = []
    for estimand, truth in case.truth.items():
        low, high = result[estimand].conf_int()
        records.append(
            {
                "case": name,
                "estimand": estimand,
                "error": result[estimand].estimate - truth,
                "covered": low <= truth <= high,
                "width": high - low,
                "seconds": seconds,
            }
        )
    return records


def table(records):
    rows = [
        [
            f"`{case}`",
            estimand,
            f"{group.error.mean():+.3f}",
            f"{group.error.pow(2).mean() ** 0.5:.3f}",
            f"{group.covered.mean():.3f}",
            f"{group.width.mean():.3f}",
            f"{group.seconds.mean():.2f}",
        ]
        for (case, estimand), group in pd.DataFrame(records).groupby(
            ["case", "estimand"], sort=False
        )
    ]
    return markdown(["Case", "Estimand", "Bias", "RMSE", "Coverage", "Width", "Seconds"], rows)


def main():
    names = [case.__name__ for case in simulations.CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--cases", nargs="+", choices=names, default=names)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    args = parser.parse_args()

    seeds = range(1, args.replications + 1)
    jobs = [(name, args.rows, seed) for name in args.cases for seed in seeds]
    with ProcessPoolExecutor(args.workers, mp_context=get_context("spawn")) as pool:
        done = tqdm(pool.map(replicate, jobs), total=len(jobs), disable=None)
        records = [record for replication in done for record in replication]
    print(f"{args.rows:,} rows, seeds 1 to {args.replications}, one core a fit. {machine()}\n")
    print(table(records))


if __name__ == "__main__":
    main()
