"""What a release promised stays true: its signatures, its stored format, and its numbers.

Each file in `released/` was written by running this script on the commit that names it:

    PYTHONPATH=path/to/that/checkout python tests/test_compatibility.py > released/COMMIT.json
"""

import inspect
import json
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask
import gpytorch.kernels as gk
import numpy as np
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.models.penalties import Penalty
from kernel_rdr.solvers.dual import DualSmoother, Projected
from kernel_rdr.solvers.held_out import leave_out
from kernel_rdr.solvers.problem import Solver

from helpers import MODELS, STUDIES, fixed, numbers, parted, two_periods

RELEASES = [json.loads(path.read_text()) for path in Path(__file__).parent.glob("released/*.json")]
RESULTS = (rdr.Result, rdr.Estimate)
UNTUNED = MODELS | {
    "paper": fixed(trend=None, standardize=False),
    "Matern and linear": fixed(kernel=gk.MaternKernel() + gk.LinearKernel(), trend="linear"),
    "formula": rdr.Linear("d1 * x1 + center(x1**2)", penalty=0.01),
    "by row": rdr.Linear(riesz_penalty=rdr.Balance(1.0, simplex=True)),
}
FOLDS = {"in sample": {}, "folds": {"folds": 3, "repeats": 2, "seed": 4}}


def fitted(name, model, folds, **settings):
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", rdr.EstimationWarning)
        return rdr.fit(STUDIES[name](**settings).design, UNTUNED[model], **FOLDS[folds])


FITS = {
    f"{name}, {model}, {folds}": partial(fitted, name, model, folds, survey=name != "mediation")
    for name in ("on the treated", "dropout", "mediation", "surrogate")
    for model in UNTUNED
    for folds in FOLDS
} | {
    f"partitions, {model}, {folds}": partial(fitted, "two periods", model, folds, held=parted)
    for model in ("Nystrom", "ridge")
    for folds in FOLDS
}


def callables():
    found = {name: getattr(rdr, name) for name in rdr.__all__}
    for kind in RESULTS:  # Users call their methods, and never build them.
        del found[kind.__name__]
        methods = inspect.getmembers(kind, inspect.isfunction)
        found |= {f"{kind.__name__}.{name}": f for name, f in methods if name[0] != "_"}
    return {name: f for name, f in found.items() if name not in ("InputError", "EstimationWarning")}


def parameters(function):
    """Each one's name, kind and default, which is None if it is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def keys(value, path=""):
    """The path to every leaf of nested dicts and lists."""
    if isinstance(value, dict):
        return {found for key, one in value.items() for found in keys(one, f"{path}/{key}")} | {
            path
        }
    if isinstance(value, list):
        return {found for one in value for found in keys(one, f"{path}[]")} | {path}
    return {path}


STORED = {
    "default": lambda: rdr.fit(two_periods()),
    "settled": lambda: rdr.fit(two_periods(), fixed(solver=rdr.Nystrom()), folds=2),
    **{name: partial(rdr.fit, two_periods(), model) for name, model in MODELS.items()},
}


def cases(section):
    found = [pair for release in RELEASES for pair in release[section].items()]
    return pytest.mark.parametrize(("name", "released"), found, ids=[name for name, _ in found])


@cases("signatures")
def test_every_call_still_binds_as_it_did(name, released):
    now = parameters(callables()[name])
    positional = [one for one in released if one[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    assert [one for one in released if one not in now] == []
    assert [one for one in now if one not in released and one[2] is None] == []


@cases("keys")
def test_the_stored_format_keeps_its_keys(name, released):
    stored = json.loads(json.dumps(STORED[name]().to_dict(), allow_nan=False))
    assert stored["version"] == 1
    assert set(released) - keys(stored) == set()


@cases("numbers")
def test_a_model_with_nothing_tuned_keeps_its_numbers(name, released):
    tolerance = 1e-6 if "balance" in name or "by row" in name else 1e-8  # Clarabel's accuracy.
    np.testing.assert_allclose(numbers(FITS[name]()), released, rtol=tolerance, atol=tolerance)


class DenseSmoother(DualSmoother):
    def __init__(self, problem, projected, ridge):
        super().__init__(problem, projected.kernel_trend, projected.cutoff, 1e-10)
        lower = projected.matrix.dense().tril()
        matrix = lower + lower.tril(-1).T + ridge * torch.eye(len(lower), dtype=lower.dtype)
        self.inverse, self.ridge, self.level = torch.linalg.inv(matrix), ridge, projected.level

    def solve(self, values):
        return self.inverse @ values

    def residuals(self, projected, solution):
        return self.ridge * solution

    def held_out(self, residuals, projected):
        unit, root = self.ridge / (self.ridge + self.level), torch.linalg.cholesky(self.inverse).T
        less = unit**0.5 * self.problem.trend
        return leave_out(residuals, [self.ridge**0.5 * root], less, unit, self.problem.clusters)


class DenseSystem:
    def __init__(self, problem):
        self.problem, self.solver = problem, Dense()
        self.features = Sections(problem.kernel, problem.inputs)

    def factor(self, ridge, last):
        return DenseSmoother(self.problem, Projected(self.problem, self.features), ridge)

    def report(self):
        return {"solver": "dense inverse"}


@dataclass(frozen=True)
class Dense(Solver):
    def prepare(self, problem):
        return DenseSystem(problem)

    def memory(self, rows, stages):
        return 24.0 * rows**2


class Delegating(Dense):
    rank = 30  # A solver that names no rank has it doubled until the estimates settle.

    def prepare(self, problem):
        return rdr.Nystrom(30).prepare(problem)


@dataclass(frozen=True)
class Squares(Penalty):
    def minimize(self, quadratic, target, start=None):
        return self.sensitivity(quadratic, target, start) @ target

    def subgradient(self, at, near):
        return self.strength * at

    def sensitivity(self, quadratic, target, at):
        return np.linalg.inv(quadratic.gram + self.strength * np.eye(len(target)))


@pytest.mark.parametrize("folds", [None, 3])
@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (fixed(solver=Dense(), riesz_penalty=0.02), MODELS["Cholesky"]),
        (fixed(solver=Delegating()), MODELS["Nystrom"]),
        (rdr.Linear(penalty=Squares(0.1), riesz_penalty=Squares(0.3)), MODELS["ridge"]),
    ],
    ids=["solver", "solver that delegates", "penalty"],
)
def test_the_subclasses_that_the_manual_describes(theirs, ours, folds):
    design = two_periods(sample_weight="w", cluster="g")
    found, wanted = (rdr.fit(design, model, folds=folds) for model in (theirs, ours))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-9)
    assert rdr.check_identities(found).passed


if __name__ == "__main__":
    sections = {
        "signatures": {name: parameters(function) for name, function in callables().items()},
        "keys": {name: sorted(keys(fit().to_dict())) for name, fit in STORED.items()},
        "numbers": {name: numbers(fit()).round(12).tolist() for name, fit in FITS.items()},
    }
    lines = {
        section: ",\n".join(f"{json.dumps(key)}: {json.dumps(one)}" for key, one in values.items())
        for section, values in sections.items()
    }
    print("{" + ",\n".join(f'"{section}": {{\n{text}}}' for section, text in lines.items()) + "}")
