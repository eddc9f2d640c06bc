"""A real study, three simulated ones with their truths, and the paper's results on a fit."""

from causaldata import nhefs_complete
from gpytorch.kernels import LinearKernel, MaternKernel

import kernel_rdr as rdr

import simulations


def nhefs():
    return rdr.treatment_effect(
        nhefs_complete.load_pandas().data,
        outcome="wt82_71",
        treatment="qsmk",
        covariates=[
            *("sex", "race", "age", "education", "smokeintensity"),
            *("smokeyrs", "exercise", "active", "wt71"),
        ],
    )


def simulated(simulate):
    print(f"\n\nSimulated: {simulate.__doc__}\n")
    case = simulate(1000, seed=1)
    result = rdr.fit(case.build())
    print(result)
    for name, truth in case.truth.items():
        print(f"truth {truth:.3f} for {result[name]}")


if __name__ == "__main__":
    print("NHEFS: does quitting smoking between 1971 and 1982 change body weight (kg)?\n")
    print(rdr.fit(nhefs()))
    for simulate in (simulations.mediation, simulations.surrogates, simulations.two_periods):
        simulated(simulate)

    design, paper = (
        simulations.two_periods(300, seed=1).build(),
        {"trend": None, "standardize": False},
    )
    print("\n\nThe paper's results, checked on its own estimator with a Matern-1/2 kernel.\n")
    print(rdr.check_identities(rdr.fit(design, rdr.KernelRidge(MaternKernel(0.5), 0.01, **paper))))
    print("\n\nIts contraction bound, which is informative under a linear kernel.\n")
    linear = rdr.fit(design, rdr.KernelRidge(LinearKernel(), 0.01, **paper))
    print(rdr.contraction_bound(linear, "always"))
