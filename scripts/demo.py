"""A real study, and then three simulated ones with the truth beside each estimate."""

from causaldata import nhefs_complete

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
    return result


if __name__ == "__main__":
    print("NHEFS: does quitting smoking between 1971 and 1982 change body weight (kg)?\n")
    print(rdr.fit(nhefs()))
    for simulate in (simulations.mediation, simulations.surrogates, simulations.two_periods):
        result = simulated(simulate)
    print(f"\n\nThe paper's results, checked on that last fit.\n\n{rdr.check_identities(result)}")
