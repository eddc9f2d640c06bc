"""How well the default says who benefits, on data with known answers.

coverage      of modifiers, quantiles and top shares, in one period and in two
tests         how often autoc and the modifiers' test reject, with and without a slope
conditional   the error of each row's effect, beside a Bayesian causal forest if asked
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import kernel_rdr as rdr

import random_studies
import varying_effects
from benchmark_accuracy import drawn
from measure import add_running, machine, markdown, replicated

CASES = {
    "coverage": [f"{q}:{t}" for q in ("modifiers", "quantiles", "top_shares") for t in (1, 2)],
    "tests": [f"{test}:{slope}" for test in ("modifiers", "autoc") for slope in (0, 1)],
    "conditional": [*random_studies.SURFACES, "ihdp", "acic17"],
}


def coverage(name, rows, seed):
    question, periods = name.split(":")
    case = varying_effects.study(question, int(periods), rows or 1000, seed)
    fit = rdr.targeting if question == "top_shares" else rdr.fit
    result = fit(case.build(), seed=seed, **{"priority": "x1"} if fit is rdr.targeting else {})
    for estimand, truth in case.truth.items():
        (low, high), error = result[estimand].conf_int(), result[estimand].estimate - truth
        yield (
            estimand,
            {"Bias": error, "Coverage": 1.0 * (low <= truth <= high), "Width": high - low},
        )


def tests(name, rows, seed):
    test, slope = name.split(":")
    case = varying_effects.sloped(int(slope), rows or 2000, seed)
    if test == "autoc":
        p_value = rdr.targeting(case.build(), seed=seed)["autoc"].p_value
    else:
        result = rdr.fit(case.build(modifiers=case.roles["covariates"]), seed=seed)
        p_value = result.tests().p_value.item()
    yield "", {"Rejects": 1.0 * (p_value < 0.05)}


def conditional(name, rows, seed):
    """The error is the root mean square over the rows. A name ends in `+forest` for the peer."""
    name, _, peer = name.partition("+")
    case = drawn(name, rows or 2000, seed)

    def figures(estimate, lower=np.nan, upper=np.nan):
        error = np.sqrt(np.mean(np.square(estimate - case.effects)))
        covered = np.mean((lower <= case.effects) & (case.effects <= upper))
        return {"Error": float(error), "Coverage": covered, "Width": float(np.mean(upper - lower))}

    if peer:
        yield "causal forest", figures(*causal_forest(case, seed))
        return
    effect = rdr.fit(case.build(), seed=seed)["effect"]
    found = effect.conditional_int(case.frames[0])
    yield "default", figures(found.estimate, found.lower, found.upper)
    yield "a constant", figures(effect.estimate, *effect.conf_int())


def causal_forest(case, seed):
    """stochtree's, with its own propensity model and 200 draws."""
    from stochtree import BCFModel

    [data], model = case.frames, BCFModel()
    x = pd.get_dummies(data[case.roles["covariates"]], dtype=float).to_numpy(float)
    settings = {"num_mcmc": 200, "general_params": {"random_seed": seed}}
    model.sample(x, data.d.to_numpy(float), data.y.to_numpy(), **settings)
    draws = np.squeeze(model.predict(x, data.d.to_numpy(float), terms="cate"))
    return draws.mean(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)


def replicate(job):
    warnings.simplefilter("ignore")
    return {"job": job, "figures": dict(globals()[job[0]](*job[1:]))}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=CASES)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--rows", type=int)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1)
    add_running(parser)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.replications)
    cases = args.cases or CASES[args.what]
    jobs = [(args.what, name, args.rows, seed) for name in cases for seed in seeds]
    lines = pd.DataFrame(
        {"Case": f"`{one['job'][1]}`", "Of": name, **figures}
        for one in replicated(replicate, jobs, args)
        for name, figures in one["figures"].items()
    )
    means = lines.groupby(["Case", "Of"], sort=False).mean().round(3).reset_index()
    print(f"Seeds {seeds[0]} to {seeds[-1]}. {machine()}\n")
    print(markdown(list(means), means.to_numpy().tolist()))


if __name__ == "__main__":
    main()
