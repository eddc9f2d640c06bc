"""Time, memory and coverage of the tools for researchers, each beside its yardstick."""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import torch
from scipy.special import expit

import kernel_rdr as rdr
from kernel_rdr import functional

from benchmark_kernels import effect
from measure import best_times, machine, markdown, peak_memory, timed
from simulations import two_periods
from workloads import given


def ratio(label, ours, theirs, repeats=3):
    (first, _), (second, _) = best_times({"ours": ours, "theirs": theirs}, repeats).values()
    return [label, f"{first:.2f} s against {second:.2f} s", f"{first / second:.2f} times the time"]


def normal(*shape):
    return torch.tensor(np.random.default_rng(shape).normal(size=shape))


def gradient(args):
    kernel, Z = gk.MaternKernel(ard_num_dims=10), normal(100_000, 10)
    landmarks = Z[:300].clone().requires_grad_()

    def work():
        found = functional.estimate(
            kernel, [Z], [[(1, Z + 0.1), (-1, Z)]], Z.sin().sum(1), 1e-4, landmarks=[landmarks]
        )
        (found.estimate + found.std_error).backward()

    yield [
        "A gradient at 100,000 rows and 300 landmarks",
        f"{peak_memory(work)[1] / 1e9:.1f} GB in all",
        "",
    ]


def batch(args):
    kernel, inputs, y = gk.RBFKernel(), [normal(500, 100, 3), normal(500, 100, 5)], normal(500, 100)

    def fit(members):
        own = [z[members] for z in inputs]
        return functional.estimate(
            kernel, own, [z + 0.1 for z in own], y[members], 0.01
        ).estimate.detach()

    label = "A batch of 500 two-stage fits of 100 rows, against a loop"
    yield ratio(label, partial(fit, slice(None)), lambda: [fit(j) for j in range(500)])


def simulation(args, rows=400, replications=30):
    grid = {"bandwidths": [0.5, 1, 2, 4], "penalties": np.logspace(-5, -1, 5)}

    def draw(rows, rng):
        data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=list("abc"))
        data["d"] = 1 * (rng.random(rows) < expit(data.a))
        data["y"] = np.sin(data.a) + data.b + data.d + rng.normal(size=rows)
        return rdr.treatment_effect(data, outcome="y", treatment="d", covariates=list("abc")), {
            "effect": 1
        }

    def by_hand():
        for seed in range(replications):
            [Z], [terms], y = functional.tensors(
                draw(rows, np.random.default_rng(seed))[0], "effect"
            )
            for bandwidth in grid["bandwidths"]:
                spread = Z.std(dim=0) * bandwidth
                K, *sides = (
                    torch.exp(-(torch.cdist(z / spread, Z / spread) ** 2) / 2)
                    for z in (Z, *(at for _, at in terms))
                )
                (values, V), M = torch.linalg.eigh(K), sides[1] - sides[0]
                q, squares = M.mean(dim=0), V**2
                for penalty in grid["penalties"]:
                    gains = 1 / (values + rows * penalty)
                    beta, eta = V @ (gains * (y @ V)), V @ (gains * (q @ V))
                    f = M @ beta
                    influence = (f - f.mean()) / rows + eta * beta / (squares @ gains)
                    yield float(f.mean() + rows * penalty * eta @ beta), float(influence.norm())

    def ours():
        return rdr.simulation_study(draw, rows=rows, replications=replications, **grid).to_frame()

    yield ratio(
        "A simulation of 20 cells at 400 rows, against the same by hand",
        ours,
        lambda: list(by_hand()),
    )


def markov(periods, history, rows, rng):
    """Two states that a treatment moves. Under `always`, each ends normal around a known mean."""
    state, columns = rng.normal(size=(rows, 2)), {}
    for t in range(periods):
        d = 1 * (rng.random(rows) < expit(state[:, 0] / 2))
        columns |= {f"u{t}": state[:, 0], f"v{t}": state[:, 1], f"d{t}": d}
        state = 0.6 * state + 0.5 * d[:, None] + 0.6 * rng.normal(size=(rows, 2))
    columns["y"] = np.sin(state[:, 0]) + state[:, 1]
    design = rdr.time_varying(
        pd.DataFrame(columns),
        outcome="y",
        treatments=[f"d{t}" for t in range(periods)],
        covariates=[[f"u{t}", f"v{t}"] for t in range(periods)],
        history=history,
    )
    mean, variance = 1.25 * (1 - 0.6**periods), 0.5625 + 0.4375 * 0.36**periods
    return design, {"always - never": np.sin(mean) * np.exp(-variance / 2) + mean}


def horizon(args):
    def fit(periods):
        return rdr.fit(markov(periods, 1, 500, np.random.default_rng(0))[0], progress=False)

    yield ratio(
        "`history=1`, 500 rows: 100 periods against 25", partial(fit, 100), partial(fit, 25), 1
    )


def coverage(args):
    for history, draws in ((1, 100), (None, 5)):
        study = rdr.simulation_study(partial(markov, 25, history), rows=500, replications=draws)
        row = study.to_frame().iloc[0]
        figures = (
            f"covers {row.coverage:.2f}, with a length of {row.length:.2f} and RMSE {row.rmse:.2f}"
        )
        yield [f"25 periods, 500 rows, `history={history}`, {draws} draws", figures, ""]


def gains(args, rows=1_000_000):
    design, model = two_periods(rows, 1).build(), given(solver=rdr.Nystrom(500), trend=None)
    fitting, result = timed(partial(rdr.fit, design, model))
    own, _ = timed(partial(rdr.contraction_bound, result, "always"))
    label = "The gains of two stages, a million rows and rank 500, against the fit"
    yield [label, f"{own:.0f} s against {fitting:.0f} s", f"{own / fitting:.2f} times the time"]


def ranks(args, rows=20_000):
    """Check the three settled cells that a low rank serves worst, and three at random."""
    rng = np.random.default_rng(101)
    x = rng.normal(size=(rows, 6))
    design = effect(x, np.sin(2 * x[:, 0]) * x[:, 1] + x[:, 2], rng)
    seconds, study = timed(partial(rdr.bandwidth_study, design))
    cells = study.to_frame().query("estimand == 'effect'").eval("risk = kernel_missed / penalty")
    settled = cells.query("status == 'ok'").sort_values("risk", ascending=False)
    yield [
        f"A study of {rows:,} rows",
        f"{seconds:.0f} s",
        f"{len(settled)} of {len(cells)} settle",
    ]
    for cell in pd.concat([settled[:3], settled[3:].sample(3, random_state=0)]).itertuples():
        model = replace(study.model(cell.bandwidth, cell.penalty), solver="auto")
        exact = rdr.fit(design, model)["effect"]
        yield [
            f"bandwidth {cell.bandwidth:.2f}, penalty {cell.penalty:.0e}, rank {cell.rank}",
            f"{cell.estimate:.4f} against the exact {exact.estimate:.4f}",
            f"{abs(cell.estimate - exact.estimate) / exact.std_error:.2f} standard errors",
        ]


BENCHMARKS = {b.__name__: b for b in (gradient, batch, simulation, horizon, coverage, gains, ranks)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=list(BENCHMARKS))
    args = parser.parse_args()
    warnings.simplefilter("ignore", rdr.EstimationWarning)
    print(f"{machine()}\n\n{markdown(['Work', 'Measured', 'Ratio'], [])}")
    for name in args.only:
        for row in BENCHMARKS[name](args):
            print(markdown(row, []).partition("\n")[0], flush=True)


if __name__ == "__main__":
    main()
