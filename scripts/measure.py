"""What the benchmarks share: timing, peak memory, and tables in Markdown."""

import os
import platform
import threading
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pandas as pd
import psutil
import torch

import kernel_rdr as rdr


def machine():
    """One line on the hardware and software, to stand beside every figure."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, PyTorch {torch.__version__}"
    )


def timed(work):
    """The seconds that some work takes, and its value."""
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def best_times(contenders, repeats):
    """For each name, the least seconds and the value. Rounds alternate, so drift hits all alike."""
    best = {}
    for _ in range(repeats):
        for name, work in contenders.items():
            seconds, value = timed(work)
            best[name] = (min(seconds, best.get(name, (seconds,))[0]), value)
    return best


def highest_memory():
    """The process's peak bytes by Linux's own count. `ru_maxrss` would include the parent's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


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
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seed-step", type=int, default=1)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    what = "a folder that gains a file for each case; a run that is started again skips those"
    parser.add_argument("--log", type=Path, help=what)


def cluster(args):
    """Workers of one core each, or no client at all for a single one."""
    if args.workers == 1:
        return nullcontext()
    from distributed import Client

    settings = {"dashboard_address": None, "memory_limit": 0, "silence_logs": 40}
    return Client(n_workers=args.workers, threads_per_worker=1, **settings)


def _seeded(draw, first, step, rows, rng):
    """The cases have whole numbers as seeds, which for public data pick a data set."""
    seed = first + step * rng.bit_generator.seed_seq.spawn_key[-1]
    case = draw(seed)
    return (case, seed), case.truth


def simulated(name, draw, models, args, client):
    """Every fit of a simulation study of `draw(seed)`. A model is a function of `(case, seed)`."""
    path = args.log and args.log / f"{name}, {' '.join(models)}, {seeds(args)}.csv"
    if path and path.exists():
        return pd.read_csv(path)
    seeded = partial(_seeded, draw, args.first_seed, args.seed_step)
    study = rdr.simulation_study(seeded, models, 1, args.replications, client=client)
    if study.interrupted:
        raise KeyboardInterrupt
    fits = study.fits.query("status == 'ok'").assign(case=name)
    if path:
        path.parent.mkdir(exist_ok=True)
        fits.to_csv(path, index=False)
    return fits


def seeds(args):
    last = args.first_seed + args.seed_step * (args.replications - 1)
    return f"Seeds {args.first_seed} to {last}" + f" by {args.seed_step}" * (args.seed_step > 1)


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
