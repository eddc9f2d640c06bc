"""Time and memory of the default and of each solver, beside peers in the same run."""

import argparse
import json
import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from subprocess import check_output
from tempfile import TemporaryDirectory

import gpytorch
import numpy as np
import pandas as pd
import psutil
import torch

import kernel_rdr as rdr

import hard_cases
import peers
import random_studies
import simulations
from measure import best_times, machine, markdown, peak_memory

LENGTHSCALE, PENALTY, RANK = 3.0, 1e-3, 500
ROUGH = "forest", "tree", "waves"


def design(rows):
    return simulations.two_periods(rows, seed=1).build()


def rbf():
    kernel = gpytorch.kernels.RBFKernel().double()
    kernel.lengthscale = torch.tensor(LENGTHSCALE, dtype=torch.float64)
    return kernel


def fixed_rbf(**changes):
    """The paper's estimator on standardised inputs, which is what the peers compute."""
    return rdr.KernelRidge(rbf(), PENALTY, trend=None, **changes)


def ours(problem, model, device):
    found = rdr.fit(problem, model, device=device, progress=False)["always - never"]
    assert found.std_error > 0
    return found.estimate


def against(label, mine, theirs):
    """A row from two (seconds, estimate) pairs."""
    gap = "" if theirs[1] is None else f"; answers differ by {abs(mine[1] - theirs[1]):.0e}"
    ratio = f"{theirs[0] / mine[0]:.1f} times as fast{gap}"
    return [label, f"{mine[0]:.2f} s against {theirs[0]:.2f} s", ratio]


def _measured(work, rows):
    work(design(600))
    problem, start = design(rows), time.perf_counter()
    before, peak, _ = peak_memory(lambda: work(problem))
    return time.perf_counter() - start, before, peak


def alone(work, rows):
    """Seconds, and resident bytes before and at the peak, in a process that did nothing else."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_measured, work, rows).result()


def cholesky(args, rows=6000):
    problem, model = design(rows), fixed_rbf(solver=rdr.Cholesky())
    contenders = {
        "ours": lambda: ours(problem, model, args.device),
        "peer": lambda: peers.kernel_ridge(problem, LENGTHSCALE, PENALTY),
    }
    label = f"{rows:,} rows, `Cholesky`, against scikit-learn's `KernelRidge`"
    yield against(label, *best_times(contenders, args.repeats).values())
    unequal = fixed_rbf(solver=rdr.Cholesky(), riesz_penalty=PENALTY / 10)
    for label, settings in [("one penalty", model), ("two penalties", unequal)]:
        _, before, peak = alone(partial(ours, model=settings, device=args.device), rows)
        matrices = f"{(peak - before) / (8 * rows**2):.2f} n x n matrices"
        yield [f"the same, added memory, {label}", f"{(peak - before) / 1e6:,.0f} MB", matrices]


def exact(args, rows=10_000):
    problem = design(rows)
    contenders = {
        "ours": lambda: ours(problem, fixed_rbf(), args.device),
        "dense": lambda: peers.kernel_ridge(problem, LENGTHSCALE, PENALTY),
    }
    mine, dense = best_times(contenders, args.repeats).values()
    yield against(f'{rows:,} rows, `"auto"`, against scikit-learn\'s `KernelRidge`', mine, dense)

    # GPyTorch gets the fastest of these settings that reproduces the dense answer, or, if none
    # does, the fastest of all.
    settings = [(tolerance, rank) for tolerance in (1e-2, 1e-4) for rank in (15, 100, 400)]
    solves = {
        s: partial(peers.gpytorch_solves, problem, rbf(), PENALTY, *s, args.device)
        for s in settings
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tried = best_times(solves, 1)
        best = min(tried, key=lambda s: (abs(tried[s][1] - dense[1]) > 1e-6, tried[s][0]))
        [theirs] = best_times({best: solves[best]}, args.repeats).values()
    label = f"the same, against GPyTorch's solves (tolerance {best[0]:g}, preconditioner {best[1]})"
    yield against(label, mine, theirs)


def beside_the_peer(label, case, args):
    """The default, with its tuning and standard error, and DoubleML, each with its error."""
    [(name, truth)] = case.truth.items()

    def default():
        found = rdr.fit(case.build(), device=args.device, progress=False)[name]
        return found.estimate, found.conf_int()

    contenders = {"ours": default, "peer": partial(peers.double_ml, case.frames[0], **case.roles)}
    repeats = args.repeats if len(case.frames[0]) < 100_000 else 1
    (mine, own), (theirs, peer) = best_times(contenders, repeats).values()
    errors = " and ".join(f"{estimate - truth:+.4f}" for estimate, _ in (own, peer))
    measured = f"{mine:.1f} s against {theirs:.1f} s; errors {errors}"
    return [
        f"the default against DoubleML: {label}",
        measured,
        f"{mine / theirs:.2f} times the time",
    ]


def default(args):
    for rows in (1000, 10_000, 30_000, 100_000, 1_000_000):
        case = simulations.heterogeneous(rows, seed=1)
        yield beside_the_peer(f"`heterogeneous`, {rows:,} rows", case, args)


def rough(args):
    for rows in (10_000, 100_000):
        cases = {
            "`thresholds`": hard_cases.thresholds(rows, 1),
            "`sites` with 500 levels": hard_cases.sites(rows, 1, levels=500),
            **{f"`{name}`": random_studies.study(name, rows, 101) for name in ROUGH},
        }
        for label, case in cases.items():
            yield beside_the_peer(f"{label}, {rows:,} rows", case, args)


def families(args):
    for rows in (10_000, 100_000):
        for name in sorted(set(random_studies.SURFACES) - set(ROUGH)):
            case = random_studies.study(name, rows, 101)
            yield beside_the_peer(f"`{name}`, {rows:,} rows", case, args)


def in_a_process(args, work, checkout=None):
    """The best seconds and the bytes of a line of `workloads.py`, by this or another checkout."""
    here = Path(__file__).parent
    paths = {"PYTHONPATH": str(checkout or here.parent)}
    command = [sys.executable, here / "workloads.py", *work.split()]
    runs = (check_output(command, env=os.environ | paths).split() for _ in range(args.repeats))
    return np.array(list(runs), dtype=float).min(axis=0)


def two_ways(label, first, second):
    measured = " against ".join(f"{s:.2f} s in {size / 1e9:.2f} GB" for s, size in (first, second))
    return [label, measured, f"{first[0] / second[0]:.2f} times the time"]


def sizes(args):
    for label, large, small in [
        ("the default, 2,000 rows: 2,000 columns against 200", "wide 2000", "wide 200"),
        ("the default, 1,000 rows: 30 periods against 10", "long 30", "long 10"),
        (
            "`Linear`, 20 periods and 8 cohorts: cross-sections against a panel",
            "cohorts 0",
            "cohorts 1",
        ),
    ]:
        yield two_ways(label, in_a_process(args, large), in_a_process(args, small))


def tiny(args, rows=100):
    case, model = simulations.two_periods(rows, seed=1), fixed_rbf()
    contenders = {
        "ours": lambda: ours(case.build(), model, args.device),
        "peer": partial(peers.one_chain, case.build(), LENGTHSCALE, PENALTY),
    }
    (mine, _), (theirs, _) = best_times(contenders, 30).values()
    label = f"design and fit of {rows} rows in two periods, against one chain by scikit-learn"
    yield [
        label,
        f"{1e3 * mine:.0f} ms against {1e3 * theirs:.0f} ms",
        f"{mine / theirs:.1f} times the time",
    ]


def release(args):
    """Against the checkout that `--release` names."""
    for rows, rank in ((100_000, 4000), (500_000, 500)) if args.release else ():
        mine, theirs = (
            in_a_process(args, f"low_rank {rows} {rank}", at) for at in (None, args.release)
        )
        yield two_ways(f"{rows:,} rows at rank {rank:,}, against the release", mine, theirs)
        block, matrix = (torch.ones(n, rank, dtype=torch.float64) for n in (4000, rank))
        [(one, _)] = best_times({"product": partial(torch.mm, block, matrix)}, 5).values()
        yield [
            "the same, in products of rows x rank x rank",
            "",
            f"{mine[0] * 4000 / rows / one:.2f}",
        ]
    if args.release:
        mine, theirs = (
            in_a_process(args, "on_pretend_gpu 1000000", at) for at in (None, args.release)
        )
        yield [
            "the default on a million rows and the pretend GPU: the host's time, and uploads",
            f"{mine[0]:.1f} s against {theirs[0]:.1f} s; {mine[1]:.1f} against {theirs[1]:.1f}",
            f"{mine[0] / theirs[0]:.2f} times the time",
        ]


def products(rows, device):
    """Three rows x rank x rank products for each of two stages, in blocks, as fast as they go."""
    block, matrix, out = (
        torch.ones(n, RANK, dtype=torch.float64, device=device) for n in (4000, RANK, 4000)
    )
    for _ in range(6 * rows // len(block)):
        torch.mm(block, matrix, out=out)
    return out[0, 0].item()


def streaming(args, rows=1_000_000):
    model = fixed_rbf(solver=rdr.Nystrom(RANK))
    work, large, small = (
        partial(ours, model=model, device=args.device),
        design(rows),
        design(rows // 10),
    )
    contenders = {
        "large": lambda: work(large),
        "small": lambda: work(small),
        "products": lambda: products(rows, args.device),
    }
    seconds, tenth, floor = (s for s, _ in best_times(contenders, args.repeats).values())
    label = f"{rows:,} rows, rank {RANK}"
    yield [
        f"{label}, against a tenth of the rows",
        f"{seconds:.1f} s against {tenth:.2f} s",
        f"{seconds / tenth:.1f} times the time",
    ]
    yield [
        "the same, against three matrix products a stage",
        f"{seconds:.1f} s against {floor:.1f} s",
        f"{seconds / floor:.2f} times the time",
    ]
    yield ["the same, peak memory of the whole process", f"{alone(work, rows)[2] / 1e9:.2f} GB", ""]

    # The peer holds four rows x rank matrices at its peak.
    most = int(0.85 * psutil.virtual_memory().available / (4 * 8 * RANK) // 100_000 * 100_000)
    peer = partial(peers.nystroem_ridge, lengthscale=LENGTHSCALE, penalty=PENALTY, rank=RANK)
    mine, theirs = alone(work, most), alone(peer, most)
    label = f"{most:,} rows, rank {RANK}, against scikit-learn's `Nystroem` with `Ridge`"
    yield against(label, (mine[0], None), (theirs[0], None))
    yield [
        "the same, peak memory",
        f"{mine[2] / 1e9:.2f} GB against {theirs[2] / 1e9:.1f} GB",
        f"{mine[2] / theirs[2]:.2f} of the memory",
    ]


def search(args, rows=2000):
    """One stage, since the peers search one regression. Ours also makes every cell's estimates."""
    problem = simulations.heterogeneous(rows, seed=1).build()
    grid = np.geomspace(1, 16, 6), np.logspace(-7, -1, 12)
    [(inputs, _)] = peers.stage_arrays(problem)

    def study():
        found = rdr.bandwidth_study(problem, *grid, trend=None, device=args.device, progress=False)
        return found.best.kernel.lengthscale.item()

    backends = ("numpy", "torch")
    contenders = {
        "ours": study,
        "scikit-learn's `GridSearchCV`": partial(peers.grid_search, inputs, problem.outcome, *grid),
        **{
            f"himalaya on {name}": partial(
                peers.himalaya_search, inputs, problem.outcome, *grid, name
            )
            for name in backends
        },
    }
    times = best_times(contenders, args.repeats)
    mine = times.pop("ours")
    for peer, theirs in times.items():
        yield against(f"{rows:,} rows, 6 bandwidths by 12 penalties, against {peer}", mine, theirs)


def float32(args):
    for rows, solver in [(10_000, rdr.ConjugateGradient()), (100_000, rdr.Nystrom(RANK))]:
        problem = design(rows)
        model = rdr.fit(problem, rdr.KernelRidge(solver=solver), device=args.device).model
        models = {p: replace(model, precision=p) for p in ("float32", "float64")}
        contenders = {
            p: partial(rdr.fit, problem, m, device=args.device) for p, m in models.items()
        }
        (fast, single), (slow, double) = best_times(contenders, args.repeats).values()
        gap = (single.summary().estimate - double.summary().estimate) / double.summary().std_error
        label = (
            f"{rows:,} rows, `{type(solver).__name__}`, the default kernel, float32 against float64"
        )
        yield [
            label,
            f"{fast:.2f} s against {slow:.2f} s",
            f"estimates differ by {gap.abs().max():.0e} standard errors",
        ]


def scaling(args):
    """Time against rows for each method, saved for `make_figures.py` to draw."""
    methods = {
        "scikit-learn KernelRidge": (10_000, lambda p: peers.kernel_ridge(p, LENGTHSCALE, PENALTY)),
        "Cholesky": (10_000, fixed_rbf(solver=rdr.Cholesky())),
        "ConjugateGradient": (30_000, fixed_rbf(solver=rdr.ConjugateGradient())),
        f"Nystrom, rank {RANK}": (1_000_000, fixed_rbf(solver=rdr.Nystrom(RANK))),
    }
    times = {name: {} for name in methods}
    for rows in (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000):
        problem = design(rows)
        contenders = {
            name: partial(way, problem)
            if callable(way)
            else partial(ours, problem, way, args.device)
            for name, (most, way) in methods.items()
            if rows <= most
        }
        for name, (seconds, _) in best_times(
            contenders, args.repeats if rows < 10_000 else 1
        ).items():
            times[name][rows] = round(seconds, 3)
    args.times.write_text(json.dumps(times, indent=1) + "\n")
    return []


_READ = """
import sys, time, pandas, kernel_rdr
read = pandas.read_csv if sys.argv[1] == "pandas" else kernel_rdr.read_table
start = time.perf_counter()
read(sys.argv[2])
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def files(args):
    """Each read has a process of its own, whose peak memory Linux reports."""
    rng = np.random.default_rng(0)
    long = simulations.heterogeneous(1_000_000, seed=1).frames[0]
    mixed = long.round(2).assign(x1=rng.choice(["north", "south, east"], len(long)))
    frames = {
        "1,000,000 rows of 12 columns": long,
        "the same, rounded and with quoted text": mixed,
        "the same, rounded and with identifiers": mixed.assign(x1="P" + long.index.astype(str)),
        "100 rows of 20,000 columns": pd.DataFrame(rng.normal(size=(100, 20_000))).add_prefix("x"),
        "the same, of words": pd.DataFrame(rng.choice(["AA", "AG"], (100, 20_000))).add_prefix("x"),
    }
    with TemporaryDirectory() as folder:
        for label, frame in frames.items():
            frame.to_csv(path := Path(folder, "data.csv"), index=False)
            commands = [[sys.executable, "-c", _READ, who, path] for who in ("ours", "pandas")]
            runs = [[check_output(c).split() for c in commands] for _ in range(args.repeats)]
            (mine, own), (theirs, peer) = np.array(runs, dtype=float).min(axis=0)
            yield [
                f"`read_table` against pandas: {label}",
                f"{mine:.1f} s against {theirs:.1f} s",
                f"{mine / theirs:.1f} times the time, and {own / peer:.1f} times the memory",
            ]


BENCHMARKS = {
    b.__name__: b
    for b in (
        default,
        rough,
        families,
        sizes,
        tiny,
        release,
        cholesky,
        exact,
        streaming,
        search,
        float32,
        scaling,
        files,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--release", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument(
        "--times", type=Path, default=Path(__file__).parents[1] / "docs/images/times.json"
    )
    args = parser.parse_args()
    ours(design(600), rdr.KernelRidge(), args.device)  # Imports and thread pools start here.
    warm = simulations.heterogeneous(300, seed=1)
    peers.double_ml(warm.frames[0], **warm.roles)
    print(f"Device {args.device}, best of {args.repeats}. {machine()}\n")
    print(markdown(["Work", "Measured", "Ratio"], []))
    for name in args.only:
        for row in BENCHMARKS[name](args):
            print(markdown(row, []).partition("\n")[0], flush=True)


if __name__ == "__main__":
    main()
