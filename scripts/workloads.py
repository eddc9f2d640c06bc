"""Fits that any release can run. `python workloads.py NAME SIZE ...` prints seconds and bytes."""

import sys
import time
import warnings
from functools import partial
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd

import kernel_rdr as rdr

import simulations
from measure import highest_memory, timed


def given(**settings):
    kernel = gpytorch.kernels.RBFKernel().double()
    kernel.lengthscale = 3.0
    return rdr.KernelRidge(kernel, 1e-3, **settings)


def low_rank(rows, rank):
    design = simulations.heterogeneous(rows, seed=1).build()
    return partial(rdr.fit, design, given(solver=rdr.Nystrom(rank)))


def default(rows):
    return partial(rdr.fit, simulations.heterogeneous(rows, seed=1).build())


def wide(columns, rows=2000):
    [data] = simulations.heterogeneous(rows, seed=1).frames
    noise = np.random.default_rng(0).normal(size=(rows, columns - 10))
    data = data.join(pd.DataFrame(noise).add_prefix("z"))
    names = list(data.columns.drop(["d", "y"]))
    return partial(
        rdr.fit, rdr.treatment_effect(data, outcome="y", treatment="d", covariates=names)
    )


def long(periods, rows=1000):
    """Few rows switch, so that some follow each regime to the end."""
    rng, steps = np.random.default_rng(0), range(periods)
    treated = (rng.random((rows, periods)) < 0.03).cumsum(axis=1) + rng.integers(2, size=(rows, 1))
    x = pd.DataFrame(rng.normal(size=(rows, periods))).add_prefix("x")
    frame = x.join(pd.DataFrame(treated % 2).add_prefix("d"))
    frame["y"] = frame.mean(axis=1) + rng.normal(size=rows)
    roles = {"treatments": [f"d{t}" for t in steps], "covariates": [[f"x{t}"] for t in steps]}
    return partial(rdr.fit, rdr.time_varying(frame, outcome="y", **roles))


def cohorts(as_panel, units=1000):
    """Eight cohorts and those who never adopt, over 20 periods, with one covariate."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"g": rng.choice([0, *range(4, 20, 2)], units), "x": rng.normal(size=units)}
    )
    frame = frame.reset_index().merge(pd.DataFrame({"t": range(1, 21)}), how="cross")
    frame["y"] = frame.x + frame.g.between(1, frame.t) + rng.normal(size=len(frame))
    roles = {"outcome": "y", "time": "t", "first_treated": "g", "covariates": "x"}
    design = partial(
        rdr.difference_in_differences, frame, unit="index" if as_panel else None, **roles
    )
    return lambda: rdr.fit(design(), rdr.Linear())


def on_pretend_gpu(rows):
    """The seconds outside operations on device tensors, and the uploads of the design."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    import pretend_cuda

    class Timed(pretend_cuda.PretendCuda):
        inside = uploaded = 0

        def __torch_function__(self, function, types, args=(), kwargs=None):
            start = time.perf_counter()
            result = super().__torch_function__(function, types, args, kwargs)
            seen = pretend_cuda.tensors_in(
                args, tuple(result) if isinstance(result, tuple) else result
            )
            if any(map(pretend_cuda.on_gpu, seen)):
                if args and isinstance(args[0], np.ndarray) and args[0].shape[1:] == (11,):
                    self.uploaded += len(args[0])
                self.inside += time.perf_counter() - start
            return result

    work = default(rows)
    with Timed() as gpu:
        return timed(work)[0] - gpu.inside, gpu.uploaded / rows


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    default(300)()  # Imports and thread pools start here.
    cohorts(True, 100)()
    found = globals()[sys.argv[1]](*map(int, sys.argv[2:]))
    if callable(found):
        found = timed(found)[0], highest_memory()
    print(*found)
