"""What the benchmarks share: timing, peak memory, and tables in Markdown."""

import json
import os
import platform
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import psutil
import torch
from tqdm import tqdm


def machine():
    """One line on the hardware and software, to stand beside every figure."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, PyTorch {torch.__version__}"
    )


def best_times(contenders, repeats):
    """For each name, the least seconds and the value. Rounds alternate, so drift hits all alike."""
    best = {}
    for _ in range(repeats):
        for name, work in contenders.items():
            start = time.perf_counter()
            value = work()
            seconds = time.perf_counter() - start
            best[name] = (min(seconds, best.get(name, (seconds,))[0]), value)
    return best


def peak_memory(work):
    """The process's resident bytes before `work`, at their peak, and while its value is held."""
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch():
        while not done.wait(0.005):
            readings.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        value = work()
    finally:
        done.set()
        watcher.join()
    after = process.memory_info().rss
    del value
    return readings[0], max(*readings, after), after


def add_running(parser):
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    what = "a file that gains a line for each fit; a run that is started again skips those"
    parser.add_argument("--log", type=Path, default=Path(os.devnull), help=what)


def replicated(work, jobs, args):
    """`work(job)` for each job, on one core each. It gives a record that has its `job`."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # For the workers.
    with (
        args.log.open("a+") as log,
        ProcessPoolExecutor(args.workers, mp_context=get_context("spawn")) as pool,
    ):
        log.seek(0)
        done = {tuple(record["job"]): record for record in map(json.loads, log)}
        left = [job for job in jobs if job not in done]
        for record in tqdm(pool.map(work, left), total=len(left), disable=None):
            done[record["job"]] = record
            print(json.dumps(record), file=log, flush=True)
    return [done[job] for job in jobs]


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
