"""Time, memory and traffic of a fit to Parquet files, on worker processes of this machine."""

import argparse
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import dask.dataframe as dd
import pandas as pd
import psutil
from distributed import Client, LocalCluster, get_task_stream

import kernel_rdr as rdr

import simulations
from measure import machine, markdown

FILE_ROWS = 250_000


def write(folder, rows):
    """The `two_periods` case, with a seed for each file, and a truth from four times the rows."""
    batches = -(-4 * rows // simulations.TRUTH_ROWS)
    for seed, start in enumerate(range(0, rows, FILE_ROWS), start=1):
        case = simulations.two_periods(min(FILE_ROWS, rows - start), seed, batches)
        case.frames[0].to_parquet(folder / f"{seed:06}.parquet")
    return replace(case, frames=())


def fit(case, frame, rank, client=None):
    model, start = (
        rdr.KernelRidge(solver=rdr.Nystrom(rank) if rank else "auto"),
        time.perf_counter(),
    )
    result = rdr.fit(replace(case, frames=(frame,)).build(), model, client=client, progress=False)
    return result, time.perf_counter() - start


@contextmanager
def peaks():
    """The most resident bytes of this process and of each of its children, by process id."""
    own, found, done = psutil.Process(), {}, threading.Event()
    processes = [own, *own.children(recursive=True)]

    def watch():
        while not done.wait(0.02):
            for one in processes:
                found[one.pid] = max(found.get(one.pid, 0), one.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield found
    finally:
        done.set()
        watcher.join()


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return sum(one.bytes_sent for name, one in counters.items() if name in ("lo", "lo0"))


def on_cluster(case, folder, args):
    settings = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    with (
        LocalCluster(n_workers=args.workers, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
        peaks() as resident,
    ):
        before = loopback_bytes()
        with get_task_stream(client) as stream:
            result, seconds = fit(case, dd.read_parquet(folder), args.rank, client)
            traffic = loopback_bytes() - before
        between = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total)
    spans = [span for task in stream.data for span in task["startstops"]]
    work = sum(span["stop"] - span["start"] for span in spans if span["action"] == "compute")
    driver = resident.pop(psutil.Process().pid)
    rows = [
        ["Time, from the files to the standard errors", f"{seconds:.0f} s"],
        ["Time in tasks, summed over the workers", f"{work:.0f} s in {len(stream.data):,} tasks"],
        ["Time beyond a worker's share of that", f"{seconds - work / args.workers:.0f} s"],
        ["Peak memory of a worker", f"{max(resident.values()) / 1e9:.2f} GB"],
        ["Peak memory of the driver, with the scheduler", f"{driver / 1e9:.2f} GB"],
        ["Bytes over all connections", f"{traffic / 1e6:,.0f} MB"],
        ["Of those, results that workers send", f"{sum(between.values()) / 1e6:,.0f} MB"],
    ]
    return result, seconds, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--rank", type=int, help="the default lets the fit choose")
    parser.add_argument("--compare", action="store_true", help="fit in one process too")
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        case = write(folder, args.rows)
        size = sum(file.stat().st_size for file in folder.iterdir())
        shared, seconds, rows = on_cluster(case, folder, args)
        if args.compare:
            with peaks() as resident:
                alone, own = fit(case, pd.read_parquet(folder), args.rank)
            gap = (shared.summary() - alone.summary()).estimate.abs().max()
            rows += [
                ["One process, in memory", f"{own:.0f} s, {max(resident.values()) / 1e9:.2f} GB"],
                [
                    "The cluster against it",
                    f"{seconds / own:.2f} of the time; differs by {gap:.0e}",
                ],
            ]
    ranks = " and ".join(str(stage.convergence["rank"]) for stage in shared.stages)
    rows.append(["Ranks, and warnings", f"{ranks}; {len(shared.warnings)} warnings"])
    for name, truth in case.truth.items():
        error, spread = shared[name].estimate - truth, shared[name].std_error
        rows.append(
            [f"Error of `{name}`", f"{error:+.4f}, or {error / spread:+.1f} standard errors"]
        )
    print(
        f"{args.rows:,} rows in {size / 1e6:,.0f} MB of Parquet, "
        f"{args.workers} workers of one thread. {machine()}\n"
    )
    print(markdown(["Figure", "Measured"], rows))


if __name__ == "__main__":
    main()
