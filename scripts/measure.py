"""What the benchmarks share: timing, peak memory, and tables in Markdown."""

import os
import platform
import threading
import time
from pathlib import Path

import psutil
import torch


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


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
