"""Small studies, each stated twice: as a design, and by hand for the reference."""

import re
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import dask.dataframe as dd
import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.doubts import CATEGORIES

import reference
from reference import Link, Rows

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
NUMBERS = ("estimate", "plug_in", "balancing", "std_error")
NHEFS = {
    "outcome": "wt82_71",
    "treatment": "qsmk",
    "covariates": [
        *("sex", "race", "age", "education", "smokeintensity"),
        *("smokeyrs", "exercise", "active", "wt71"),
    ],
}


def public_data(name):
    if not (DATA / name).exists():
        pytest.skip(f"the public data set {name} is not beside this checkout")
    return pd.read_csv(DATA / name)


def rbf(lengthscale=1.5, **settings):
    kernel = gpytorch.kernels.RBFKernel(**settings).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def fixed(**changes):
    """A model that needs no tuning."""
    return rdr.KernelRidge(**{"kernel": rbf(), "penalty": 0.01, **changes})


MODELS = {
    "Cholesky": fixed(riesz_penalty=0.02),
    "conjugate gradients": fixed(solver=rdr.ConjugateGradient(1e-10)),
    "Nystrom": fixed(solver=rdr.Nystrom(30)),
    "OLS": rdr.Linear(),
    "ridge": rdr.Linear(penalty=0.1, riesz_penalty=0.3),
    "lasso": rdr.Linear(penalty=rdr.Lasso(0.05)),
    "balance": rdr.Linear(riesz_penalty=rdr.Balance(0.05)),
}


def numbers(result):
    return result.summary()[list(NUMBERS)].to_numpy()


def codes(result):
    return [doubt.code for doubt in result.doubts]


@contextmanager
def warns(code, match=""):
    """As `pytest.warns`, by code. `match` is for what the message has to name."""
    with pytest.warns(CATEGORIES[code], match=match or None) as caught:
        yield caught
    own = [str(one.message) for one in caught if getattr(one.message, "code", "") == code]
    assert any(re.search(match, message) for message in own)


def freedoms(result):
    return pd.DataFrame(result.to_dict()["estimates"]).loc["degrees_of_freedom"].astype(float)


def frame(rows=90, periods=2, seed=0):
    """Columns x1, d1, c1, x2, ..., y, with survey weights w and clusters g of unequal size."""
    rng = np.random.default_rng(seed)
    columns, state, d = {}, rng.normal(size=rows), 0
    for t in range(1, periods + 1):
        state = 0.5 * state + 0.5 * d + rng.normal(size=rows)
        d = (rng.normal(size=rows) + 0.4 * state + 2 * (d - 0.5) * (t > 1) > 0).astype(int)
        columns |= {f"x{t}": state, f"d{t}": d, f"c{t}": (rng.random(rows) > 0.1).astype(int)}
    columns["v"] = rng.normal(size=rows)
    columns["y"] = np.sin(state) + d + columns["x1"] * columns["v"] + rng.normal(size=rows)
    columns["w"] = rng.uniform(0.5, 3, rows)
    columns["g"] = rng.permutation(np.append(np.arange(35), rng.integers(35, size=rows)))[:rows]
    return pd.DataFrame(columns)


def effect(data=None, **changes):
    roles = {"outcome": "y", "treatment": "d1", "covariates": ["x1", "v"], **changes}
    return rdr.treatment_effect(frame() if data is None else data, **roles)


def two_periods(data=None, **changes):
    roles = {"outcome": "y", "treatments": ["d1", "d2"], "covariates": [["x1", "v"], ["x2"]]}
    return rdr.time_varying(frame() if data is None else data, **roles | changes)


def parted(data, parts=3):
    return dd.from_pandas(data, npartitions=parts, sort=False)


def splits(result):
    """For each repeat, the fold of each row of each sample, in the order of its frame."""
    record = result._record

    def placed(part, labels):
        return [pd.Series(own, s.ordinals) for s, own in zip(part.samples, labels, strict=True)]

    repeats = (record.rows.each(placed, labels) for labels in record.crossed.splits)
    return [
        [pd.concat(sample).sort_index().to_numpy() for sample in zip(*parts, strict=True)]
        for parts in repeats
    ]


@dataclass
class Study:
    design: rdr.Design
    population: Rows
    chains: dict
    y: np.ndarray
    contrasts: dict
    own: dict = field(default_factory=dict)  # For some chains, their own population and outcome.

    def solve(self, kernel, **settings):
        method = reference.cross_fitted if "labels" in settings else reference.chain
        found = {}
        for name, links in self.chains.items():
            population, y = self.own.get(name, (self.population, self.y))
            found[name] = method(population, links, y, kernel, **settings)
        return found

    def expected(self, kernel, splits=None, **settings):
        """For each estimand, its NUMBERS: in sample, or averaged over some splits into folds."""
        repeats = [{}] if splits is None else [{"labels": labels} for labels in splits]
        parts = dict.fromkeys(self.chains, 0)
        for labels in repeats:
            for name, fit in self.solve(kernel, **labels, **settings).items():
                found = np.array([fit.estimate, fit.plug_in, fit.balancing, *fit.influence])
                parts[name] += found / len(repeats)
        parts |= {name: parts[a] - parts[b] for name, (a, b) in self.contrasts.items()}
        return {name: [*part[:3], np.linalg.norm(part[3:])] for name, part in parts.items()}

    def check(self, result, kernel, tolerance=1e-8, **settings):
        expected = self.expected(kernel, **settings)
        assert set(result) == set(expected)
        for name, values in expected.items():
            found = [getattr(result[name], number) for number in NUMBERS]
            np.testing.assert_allclose(found, values, rtol=tolerance, atol=tolerance, err_msg=name)


def _rows(data, survey, source="data"):
    return Rows(data.g, data.w, source) if survey else Rows(data.index, source=source)


def _sampling(survey):
    return {"sample_weight": "w", "cluster": "g"} if survey else {}


def _at(data, columns, **assigned):
    return data.assign(**assigned)[columns].to_numpy(float)


def effect_study(target="all", survey=False, rows=90, held=pd.DataFrame):
    data, other, z = frame(rows), frame(60, seed=1), ["x1", "v", "d1"]
    whom = {"all": data, "treated": data[data.d1 == 1], "control": data[data.d1 == 0]}
    base = whom.get(target, other)
    chains = {
        name: [Link(_at(data, z), [(1, _at(base, z, d1=d))], _rows(data, survey), [2])]
        for d, name in enumerate(["control", "treated"])
    }
    return Study(
        effect(held(data), target=target if target in whom else held(other), **_sampling(survey)),
        _rows(base, survey, "data" if target in whom else "target"),
        chains,
        data.y.to_numpy(),
        {"effect": ("treated", "control")},
    )


def regime_study(periods=2, survey=False, dropout=False, rows=90, held=pd.DataFrame):
    data, steps = frame(rows, periods), range(1, periods + 1)
    design = rdr.time_varying(
        held(data),
        outcome="y",
        treatments=[f"d{t}" for t in steps],
        covariates=[[f"x{t}"] for t in steps],
        observed=[f"c{t}" for t in steps] if dropout else None,
        **_sampling(survey),
    )
    chains = {"never": [], "always": []}
    present = data
    for t in steps:
        z = [f"{kind}{s}" for s in range(1, t + 1) for kind in "xd"]
        staying = present[present[f"c{t}"] == 1] if dropout else present
        for d, links in enumerate(chains.values()):
            points = _at(present, z, **{f"d{s}": d for s in steps})
            treatments = list(range(1, 2 * t, 2))
            links.append(Link(_at(staying, z), [(1, points)], _rows(staying, survey), treatments))
        present = staying
    contrasts = {"always - never": ("always", "never")}
    return Study(design, _rows(data, survey), chains, present.y.to_numpy(), contrasts)


def mediation_study(survey=False, rows=90, held=pd.DataFrame):
    data, early, late = frame(rows), ["x1", "d1"], ["x1", "d1", "x2"]
    everyone = _rows(data, survey)
    chains = {
        f"y{d}{m}": [
            Link(_at(data, early), [(1, _at(data, early, d1=m))], everyone, [1]),
            Link(_at(data, late), [(1, _at(data, late, d1=d))], everyone, [1]),
        ]
        for d in (0, 1)
        for m in (0, 1)
    }
    roles = {"outcome": "y", "treatment": "d1", "mediators": ["x2"], "covariates": ["x1"]}
    contrasts = {
        "total": ("y11", "y00"),
        "direct_control": ("y10", "y00"),
        "direct_treated": ("y11", "y01"),
        "indirect_control": ("y01", "y00"),
        "indirect_treated": ("y11", "y10"),
    }
    design = rdr.mediation(held(data), **roles, **_sampling(survey))
    return Study(design, everyone, chains, data.y.to_numpy(), contrasts)


def surrogate_study(survey=False, rows=90, held=pd.DataFrame):
    trial, study, early, late = frame(rows), frame(rows + 35, seed=1), ["x1", "d1"], ["x1", "x2"]
    ours, theirs = _rows(trial, survey, "trial"), _rows(study, survey, "study")
    chains = {
        name: [
            Link(_at(trial, early), [(1, _at(trial, early, d1=d))], ours, [1]),
            Link(_at(study, late), [(1, _at(trial, late))], theirs),
        ]
        for d, name in enumerate(["control", "treated"])
    }
    roles = {"outcome": "y", "treatment": "d1", "surrogates": ["x2"], "covariates": ["x1"]}
    design = rdr.surrogate(
        held(trial.drop(columns="y")), held(study.drop(columns="d1")), **roles, **_sampling(survey)
    )
    return Study(design, ours, chains, study.y.to_numpy(), {"effect": ("treated", "control")})


# Each takes `survey`, and `held`, which turns a pandas frame into the frame that the design reads.
STUDIES = {
    "effect": effect_study,
    "on the treated": lambda **kw: effect_study("treated", **kw),
    "on the controls": lambda **kw: effect_study("control", **kw),
    "elsewhere": lambda **kw: effect_study("elsewhere", **kw),
    "two periods": regime_study,
    "dropout": lambda **kw: regime_study(3, dropout=True, **kw),
    "mediation": mediation_study,
    "surrogate": surrogate_study,
}


def from_outcome(stage):
    """What a stage learned, without its scores."""
    return tuple(text for text in stage.learned if not text.startswith("a score"))
