"""How well the default says who benefits, on data with known answers.

coverage      of modifiers, quantiles and top shares, in one period and in two
tests         how often autoc and the modifiers' test reject, with and without a slope
conditional   the error of each row's effect, beside a Bayesian causal forest if asked
"""

import argparse
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

import kernel_rdr as rdr

import random_studies
import varying_effects
from benchmark_accuracy import drawn
from measure import add_running, cluster, machine, markdown, seeds, simulated

CASES = {
    "coverage": [f"{q}:{t}" for q in ("modifiers", "quantiles", "top_shares") for t in (1, 2)],
    "tests": [f"{test}:{slope}" for test in ("modifiers", "autoc") for slope in (0, 1)],
    "conditional": [*random_studies.SURFACES, "ihdp", "acic17"],
}


def study(what, name, rows, seed):
    """A case. Where the figures are no estimates of its truths, a truth only names their row."""
    first, _, second = name.partition(":")
    if what == "coverage":
        return varying_effects.study(first, int(second), rows or 1000, seed)
    if what == "tests":
        return replace(varying_effects.sloped(int(second), rows or 2000, seed), truth={"test": 0})
    case = drawn(name.removesuffix("+forest"), rows or 2000, seed)
    return replace(case, truth=dict.fromkeys(["default", "a constant", "causal forest"], 0))


def coverage(name, case, seed):
    fit = partial(rdr.targeting, priority="x1") if name.startswith("top_shares") else rdr.fit
    found, truth = fit(case.build(), seed=seed).summary().loc[[*case.truth]], pd.Series(case.truth)
    covered, width = truth.between(found.lower, found.upper), found.upper - found.lower
    return pd.DataFrame({"Bias": found.estimate - truth, "Coverage": 1.0 * covered, "Width": width})


def tests(name, case, seed):
    if name.startswith("autoc"):
        p_value = rdr.targeting(case.build(), seed=seed)["autoc"].p_value
    else:
        result = rdr.fit(case.build(modifiers=case.roles["covariates"]), seed=seed)
        p_value = result.tests().p_value.item()
    return pd.DataFrame({"Rejects": {"test": 1.0 * (p_value < 0.05)}})


def conditional(name, case, seed):
    """The error is the root mean square over the rows. A name ends in `+forest` for the peer."""

    def figures(estimate, lower, upper):
        error = np.sqrt(np.mean(np.square(estimate - case.effects)))
        covered = np.mean((lower <= case.effects) & (case.effects <= upper))
        return {"Error": float(error), "Coverage": covered, "Width": float(np.mean(upper - lower))}

    if name.endswith("+forest"):
        return pd.DataFrame({"causal forest": figures(*causal_forest(case, seed))}).T
    effect = rdr.fit(case.build(), seed=seed)["effect"]
    found = effect.conditional_int(case.frames[0])
    own = figures(found.estimate, found.lower, found.upper)
    return pd.DataFrame(
        {"default": own, "a constant": figures(effect.estimate, *effect.conf_int())}
    ).T


def causal_forest(case, seed):
    """stochtree's, with its own propensity model and 200 draws."""
    from stochtree import BCFModel

    [data], model = case.frames, BCFModel()
    x = pd.get_dummies(data[case.roles["covariates"]], dtype=float).to_numpy(float)
    settings = {"num_mcmc": 200, "general_params": {"random_seed": seed}}
    model.sample(x, data.d.to_numpy(float), data.y.to_numpy(), **settings)
    draws = np.squeeze(model.predict(x, data.d.to_numpy(float), terms="cate"))
    return draws.mean(axis=1), *np.quantile(draws, [0.025, 0.975], axis=1)


def judged(what, name, draw):
    with warnings.catch_warnings(action="ignore"):
        return globals()[what](name, *draw).assign(estimate=0.0)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=CASES)
    parser.add_argument("--cases", nargs="+")
    parser.add_argument("--rows", type=int)
    add_running(parser)
    args = parser.parse_args()
    with cluster(args) as client:
        fits = pd.concat(
            simulated(
                name,
                partial(study, args.what, name, args.rows),
                {args.what: partial(judged, args.what, name)},
                args,
                client,
            )
            for name in args.cases or CASES[args.what]
        )
    lines = fits.assign(Case="`" + fits.case + "`", Of=fits.estimand).filter(regex="^[A-Z]")
    means = lines.groupby(["Case", "Of"], sort=False).mean().round(3).reset_index()
    print(f"{seeds(args)}. {machine()}\n")
    print(markdown(list(means), means.to_numpy().tolist()))


if __name__ == "__main__":
    main()
