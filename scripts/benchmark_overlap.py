"""Coverage under poor overlap and with rare events, and the size of a test of mediation."""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import kernel_rdr as rdr

from measure import machine, markdown
from public_benchmarks import public_file
from random_studies import SURFACES, _standard, covariates
from simulations import _single

FAMILIES = "additive", "net", "forest", "index"


def lopsided(family, seed, pull=3.0, n=2000, p=10):
    """A study, and each row's effect. `pull` is the spread of the treatment's log odds."""
    rng = np.random.default_rng([seed, 7, *family.encode()])
    rows = covariates(rng, p)
    big = rows(rng, 200_000)[1]
    base, other, modifier = (_standard(SURFACES[family](rng, p), big) for _ in range(3))
    odds = _standard(lambda z: 0.8 * base(z) + 0.6 * other(z), big)
    x, z = rows(rng, n)
    d, effects = 1 * (rng.random(n) < expit(pull * odds(z) - 0.3)), 0.5 + 0.3 * modifier(z)
    return _single(x, d, rng.normal(1.2 * base(z) + d * effects), 0.5), effects


def judged(name, bounds, truth):
    return {"what": name, "coverage": bounds[0] <= truth <= bounds[1], "length": np.ptp(bounds)}


def overlap(seed):
    """Each population's truth is the mean effect of its own rows. Tuning is the same for all."""
    case, effects = lopsided(FAMILIES[seed % len(FAMILIES)], seed)
    whole = rdr.fit(case.build())
    yield judged("all rows", whole["effect"].conf_int(), 0.5)
    chances = rdr.propensity(whole.design)
    for name, design in {"trimmed": chances.trimmed(0.1), "overlap": chances.overlap()}.items():
        truth = np.average(effects, weights=design.population_weights[:, 0])
        yield judged(name, rdr.fit(design, whole.model)["effect"].conf_int(), truth)


def ratios(seed, n=1000):
    """The treated arm has about ten events, and the controls ten or forty."""
    rng = np.random.default_rng(seed)
    for times in (1, 4):
        x = rng.uniform(-1, 1, n)
        d, risks = 1 * (rng.random(n) < 0.5 + 0.1 * x), np.array([times * 0.02, 0.02])
        data = pd.DataFrame({"x": x, "d": d, "y": rng.random(n) < risks[d] * (1 + 0.8 * x)})
        design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates="x")
        table = rdr.fit(design, rdr.Linear("d * x")).ratios()[["lower", "upper"]]
        for (name, bounds), own in zip(table.iterrows(), (risks, risks / (1 - risks)), strict=True):
            yield judged(
                f"{name}, 10 events against {10 * times}", bounds.to_numpy(), own[1] / own[0]
            )


def mediation(seed):
    """The treatment of the JOBS II trial is permuted, so that no effect is left."""
    data = public_file("jobs2.csv")
    data = data.assign(treat=np.random.default_rng(seed).permutation(data.treat))
    names = ["econ_hard", "depress1", "sex", "age", "occp", "marital", "nonwhite", "educ", "income"]
    roles = {"outcome": "depress2", "treatment": "treat", "mediators": "job_seek"}
    found = rdr.fit(rdr.mediation(data, **roles, covariates=names))["indirect_treated"]
    yield judged("indirect effect", found.conf_int(), 0)


def main():
    studies = {one.__name__: one for one in (overlap, ratios, mediation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=1001)
    args, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", rdr.EstimationWarning)
    print(machine())
    for done in range(1, args.replications + 1):
        rows += studies[args.study](args.first_seed + done - 1)
        if not done % 50 or done == args.replications:
            means = pd.DataFrame(rows).groupby("what", sort=False).mean().round(3).reset_index()
            print(markdown([f"{done} draws", "Coverage", "Length"], means.to_numpy()), flush=True)


if __name__ == "__main__":
    main()
