"""Check the library on your GPU against the CPU, and time both: python scripts/check_gpu.py

It runs from a bare checkout, with no network. It takes under 8 minutes, and goes on after a
failure. The exit status is 1 if anything failed.
"""

import argparse
import json
import sys
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path

sys.path[:0] = [str(Path(__file__).resolve().parents[1]), str(Path(__file__).resolve().parent)]

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import torch

import kernel_rdr as rdr

from measure import machine, peak_memory

BUDGET = 400  # Seconds after which nothing new starts.
COLUMNS = [f"x{j}" for j in range(10)]


def frame(rows, seed=0):
    """Ten covariates, treatments d and e, and an outcome y on which the effect of each is 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, 10)), columns=COLUMNS)
    confounder = np.sin(data.x0) + data.x1 * data.x2 / 2
    data["d"] = 1 * (rng.logistic(size=rows) < confounder)
    data["e"] = 1 * (rng.logistic(size=rows) < data.x3 + data.d - 0.5)
    data["y"] = confounder + data.x3 + data.d + data.e + rng.normal(size=rows)
    return data.assign(cluster=np.arange(rows) // 40, weight=rng.uniform(0.5, 2, rows))


def one_stage(data):
    return rdr.treatment_effect(data, outcome="y", treatment="e", covariates=[*COLUMNS, "d"])


def two_stages(data):
    roles = {"treatments": ["d", "e"], "covariates": [COLUMNS[:3], ["x3"]]}
    return rdr.time_varying(data, outcome="y", **roles, cluster="cluster", sample_weight="weight")


def given(kind=gk.RBFKernel, **settings):
    kernel = kind().double()
    kernel.lengthscale = 3.0
    return rdr.KernelRidge(kernel, 1e-3, **settings)


def models():
    """Each model, the package that it needs, and the gap allowed, in standard errors."""
    index = gk.RBFKernel(active_dims=[0, 1, 2]) * gk.IndexKernel(2, active_dims=[3])
    return {
        "default": (rdr.KernelRidge(), None, 0.05),
        "default, Nystrom": (rdr.KernelRidge(solver=rdr.Nystrom(100)), None, 0.05),
        "Cholesky": (given(solver=rdr.Cholesky()), None, 1e-7),
        "ConjugateGradient": (given(solver=rdr.ConjugateGradient()), None, 1e-4),
        "Nystrom": (given(solver=rdr.Nystrom(100)), None, 1e-7),
        "pseudoinverse": (rdr.KernelRidge(gk.LinearKernel(), 0), None, 1e-7),
        "float32": (given(precision="float32"), None, 1e-2),
        "Matern-1/2": (given(partial(gk.MaternKernel, 0.5)), None, 1e-7),
        "index kernel": (rdr.KernelRidge(index, 1e-3), None, 1e-7),
        "random features": (given(partial(gk.RFFKernel, 50)), None, 1e-7),
        "tuned kernel": (rdr.KernelRidge(gk.RQKernel(), tune_kernel=True), None, 1e-3),
        "Linear": (rdr.Linear("d * x0 + x1 + x2", penalty=0.01), None, 1e-7),
        "Linear, lasso": (rdr.Linear(penalty=rdr.Lasso("cv")), None, 1e-5),
        "Linear, balance": (rdr.Linear(riesz_penalty=rdr.Balance(0.05)), "clarabel", 1e-3),
        "Learner": (least_squares, "sklearn", 0.05),
    }


def least_squares():
    from sklearn.linear_model import LinearRegression

    return rdr.Learner(LinearRegression())


def gap(found, wanted):
    """The largest difference between two fits' figures, in standard errors."""
    figures = ["estimate", "plug_in", "balancing", "std_error"]
    found, wanted = found.summary()[figures], wanted.summary()[figures]
    return float((found - wanted).abs().div(wanted.std_error, axis=0).to_numpy().max())


def agreement(design, model, allowed, device):
    model = model() if callable(model) else model
    found, wanted = (rdr.fit(design, model, device=one) for one in (device, "cpu"))
    size = gap(found, wanted)
    assert size <= allowed, f"{size:.1e} standard errors from the CPU"
    assert not gap(rdr.fit(design, model, device=device), found), "two runs differ"
    if isinstance(model, rdr.Learner):
        return f"{size:.0e} standard errors from the CPU"
    report = rdr.check_identities(found)
    assert report.passed, f"an identity fails\n{report}"
    rows = report.to_frame()
    held, unrun = sum(rows.verdict == "passed"), rows.note[rows.verdict == "not run"]
    rest = f", and {len(unrun)} not run. {unrun.iloc[0]}" if len(unrun) else ""
    return f"{size:.0e} standard errors from the CPU; {held} identities hold{rest}"


def switches(design, device):
    wanted = [rdr.fit(design, one, device=device) for one in (None, given(precision="float32"))]
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast("cuda"):
            found = [
                rdr.fit(design, one, device=device) for one in (None, given(precision="float32"))
            ]
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not any(map(gap, found, wanted)), "the answer moved"
    return "the same answer"


def on_cluster(data, device):
    import dask.dataframe as dd
    from distributed import Client

    design = one_stage(dd.from_pandas(data, npartitions=8))
    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
    with Client(n_workers=2, threads_per_worker=2, **settings) as client:
        sizes = [
            gap(*(rdr.fit(design, model, device=one, client=client) for one in (device, "cpu")))
            for model in (given(solver=rdr.Nystrom(100)), rdr.Linear(), None)
        ]
    assert max(sizes) < 0.05, f"{max(sizes):.1e} standard errors from the CPU"
    return f"{max(sizes):.0e} standard errors from the CPU"


def checks(rows, device):
    """Yield each check's name, the package that it needs, and its work."""
    data = frame(rows)
    design = two_stages(data)
    for name, (model, package, allowed) in models().items():
        yield name, package, partial(agreement, design, model, allowed, device)
    yield "TF32 and autocast", None, partial(switches, design, device)
    yield "Dask cluster", "distributed", partial(on_cluster, data, device)


def workloads(scale):
    """Yield a name, the rows, whether the CPU runs it too, the work, and the operations it needs.

    Those are the operations of the factorisations and of the products of whole matrices.
    """

    def fitting(model):
        return lambda design, device: rdr.fit(design, model, device=device)

    def study(design, device):
        return rdr.bandwidth_study(design, solver=rdr.Cholesky(), device=device)

    def rows(*sizes):
        return (max(int(scale * size), 100 + 20 * j) for j, size in enumerate(sizes))

    for j, n in enumerate(rows(10_000, 20_000, 40_000)):
        yield "Cholesky", n, j < 1, fitting(given(solver=rdr.Cholesky())), 2 * n**3 / 3
    for j, n in enumerate(rows(10_000, 40_000)):
        yield "ConjugateGradient", n, j < 1, fitting(given(solver=rdr.ConjugateGradient())), None
    for j, n in enumerate(rows(5000)):
        yield "Bandwidth study, 78 cells", n, j < 1, study, None
    for j, n in enumerate(rows(10_000, 1_000_000)):
        yield "Default", n, j < 2, fitting(None), None
    for rank, sizes in ((4000, [1_000_000]), (1000, [100_000, 1_000_000, 10_000_000])):
        rank = max(int(scale * rank), 10)
        for j, n in enumerate(rows(*sizes)):
            work = fitting(given(solver=rdr.Nystrom(rank)))
            yield f"Nystrom({rank})", n, j < len(sizes) - 2, work, 3 * n * rank**2


def seconds(work):
    torch.cuda.synchronize()
    start = time.perf_counter()
    work()
    torch.cuda.synchronize()
    return time.perf_counter() - start


def product_rate(side, device):
    """Floating-point operations a second, in a large float64 product."""
    x = torch.ones(side, side, dtype=torch.float64, device=device)
    return 2 * side**3 / min(seconds(lambda: x @ x) for _ in range(3))


def timed(work, design, device):
    if device == "cpu":
        taken = []
        before, peak, _ = peak_memory(lambda: taken.append(seconds(lambda: work(design, device))))
        return {"seconds": taken[0], "peak": peak - before}
    torch.cuda.reset_peak_memory_stats(device)
    taken = seconds(lambda: work(design, device))
    return {"seconds": taken, "peak": torch.cuda.max_memory_allocated(device)}


def timing(entry, on_cpu, work, operations, device, rate):
    """Add the figures to an entry, and return them in words."""
    design, words = one_stage(frame(entry["rows"])), []
    for key, where in {"gpu": device, **({"cpu": "cpu"} if on_cpu else {})}.items():
        entry[key] = own = timed(work, design, where)
        words.append(f"{key.upper()} {own['seconds']:.2f} s, {own['peak'] / 1e9:.2f} GB")
    if operations:
        entry["share_of_rate"] = operations / entry["gpu"]["seconds"] / rate
        words.insert(1, f"{entry['share_of_rate']:.0%} of its product rate")
    return "; ".join(words)


def attempt(name, package, work, deadline):
    """Run one step, print its line, and return its status and detail."""
    if package and not find_spec(package):
        status, detail = "skipped", f"needs {package}"
    elif time.perf_counter() > deadline:
        status, detail = "skipped", "out of time"
    else:
        try:
            status, detail = "passed", work()
        except Exception as error:
            too_large = isinstance(error, rdr.InputError) and "memory" in str(error)
            status, detail = (
                "skipped" if too_large else "FAILED",
                f"{type(error).__name__}: {error}",
            )
    print(f"{status:8}{name:40}{detail}", flush=True)
    return {"status": status, "detail": detail}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the timed sizes")
    parser.add_argument("--output", type=Path, help="also write the report here, as JSON")
    options, deadline = parser.parse_args(), time.perf_counter() + BUDGET
    if not torch.cuda.is_available():
        sys.exit("PyTorch sees no CUDA device here. Check the driver, and PyTorch's build.")
    warnings.simplefilter("ignore", rdr.EstimationWarning)
    device, card = options.device, torch.cuda.get_device_name(options.device)
    rate = product_rate(max(int(8192 * options.scale), 64), device)
    print(f"{card}, {rate / 1e12:.1f} TFLOP/s in float64. {machine()}.", flush=True)
    report = {"card": card, "machine": machine(), "product_rate": rate, "checks": [], "timings": []}

    def keep(kind, entry):
        report[kind].append(entry)
        if options.output:
            options.output.write_text(json.dumps(report, indent=2))

    for name, package, work in checks(max(int(1200 * options.scale), 240), device):
        keep("checks", {"name": name} | attempt(name, package, work, deadline))
    for name, rows, *task in workloads(options.scale):
        entry = {"name": name, "rows": rows}
        work = partial(timing, entry, *task, device, rate)
        outcome = attempt(f"{name}, {rows:,} rows", None, work, deadline)
        keep("timings", entry | outcome)
    sys.exit(any(one["status"] == "FAILED" for one in (*report["checks"], *report["timings"])))


if __name__ == "__main__":
    main()
