"""Time and memory of a two-period doubly robust estimate, beside peers in the same run."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import gpytorch
import torch

import kernel_rdr as rdr

import peers
import simulations
from measure import best_times, machine, markdown, peak_memory

LENGTHSCALE, PENALTY = 3.0, 1e-3


def design(rows):
    return simulations.two_periods(rows, seed=1).build()


def fixed_rbf(**changes):
    """The paper's estimator on standardised inputs, which is what the peers compute."""
    kernel = gpytorch.kernels.RBFKernel().double()
    kernel.lengthscale = torch.tensor(LENGTHSCALE, dtype=torch.float64)
    return rdr.KernelRidge(kernel, PENALTY, trend=None, **changes)


def ours(problem, model, device):
    found = rdr.fit(problem, model, device=device, progress=False)["always - never"]
    assert found.std_error > 0
    return found


def in_new_process(function, *arguments):
    """Memory is measured where no earlier work has left its mark."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(rows, model, device):
    ours(design(600), model, device)
    problem = design(rows)
    return peak_memory(lambda: ours(problem, model, device))


def cholesky(device, repeats, rows=6000):
    problem, model = design(rows), fixed_rbf(solver=rdr.Cholesky())
    times = best_times(
        {
            "ours": lambda: ours(problem, model, device).estimate,
            "peer": lambda: peers.scikit_learn(problem, LENGTHSCALE, PENALTY),
        },
        repeats,
    )
    (seconds, estimate), (peer_seconds, peer_estimate) = times.values()
    yield [
        f"{rows:,} rows, Cholesky, against scikit-learn's `KernelRidge`",
        f"{seconds:.2f} s against {peer_seconds:.2f} s",
        f"{peer_seconds / seconds:.1f} times as fast; answers differ by "
        f"{abs(estimate - peer_estimate):.0e}",
    ]
    unequal = fixed_rbf(solver=rdr.Cholesky(), riesz_penalty=PENALTY / 10)
    for label, settings in [("one penalty", model), ("two penalties", unequal)]:
        before, peak, _ = in_new_process(memory, rows, settings, device)
        yield [
            f"the same, peak memory, {label}",
            f"{(peak - before) / 1e6:,.0f} MB",
            f"{(peak - before) / (8 * rows**2):.2f} n x n matrices",
        ]


BENCHMARKS = {"cholesky": cholesky}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    rows = [row for name in args.only for row in BENCHMARKS[name](args.device, args.repeats)]
    print(f"Device {args.device}, best of {args.repeats}. {machine()}\n")
    print(markdown(["Work", "Measured", "Ratio"], rows))


if __name__ == "__main__":
    main()
