"""What a release promised stays true: its signatures, its stored format, and its numbers.

Each file in `released/` was written by running this script on the commit that names it:

    PYTHONPATH=that/checkout:scripts python tests/test_compatibility.py > released/COMMIT.json
"""

import inspect
import io
import json
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.cli.main import main
from kernel_rdr.cli.parser import build_parser
from kernel_rdr.kernels.matrix import Sections
from kernel_rdr.models.penalties import Penalty
from kernel_rdr.solvers.dual import DualSmoother, Projected
from kernel_rdr.solvers.held_out import leave_out
from kernel_rdr.solvers.problem import Solver

import questions
from helpers import MODELS, NUMBERS, STUDIES, fixed, frame, numbers, parted, two_periods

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


def surveyed(case):
    """The case's frame, with groups s, clusters c and weights w that are fixed within a unit."""
    [data] = case.frames
    unit = data["id"] if "id" in data else pd.Series(data.index)
    return case.design, data.assign(s=unit % 2, c=unit // 3, w=1 + unit % 3), case.roles


def shifted(seen, name):
    return seen[name] * (seen["x1"] > 0)


QUESTIONS = {
    "effect": lambda: (
        "treatment_effect",
        frame(240).assign(s=np.arange(240) % 2, c=np.arange(240) % 70),
        {"outcome": "y", "treatment": "d1", "covariates": ["x1", "v"], "target": "treated"},
    ),
    "policy": lambda: (
        "time_varying",
        frame(1500).assign(s=np.arange(1500) % 2, c=np.arange(1500) % 400),
        {"outcome": "y", "treatments": ["d1", "d2"], "covariates": [["x1"], ["x2"]]}
        | {"regimes": {"never": (0, 0), "rule": shifted}, "observed": ["c1", "c2"]},
    ),
    "dose": lambda: surveyed(questions.dose(240, 1)),
    "survival": lambda: surveyed(questions.competing(400, 1)),
    "risks": lambda: surveyed(questions.treated_over_time(600, 1)),
    "instrument": lambda: surveyed(questions.strong_instrument(240, 1)),
    "panel": lambda: surveyed(questions.staggered(240, 1)),
}
SURVEY = {"by": "s", "cluster": "c", "sample_weight": "w"}
#: A name for each way to fit a question: the model, the folds, more roles, and the kind of frame.
WAYS = {
    "OLS": ("OLS", "in sample", {}, pd.DataFrame),
    "kernel": ("Cholesky", "in sample", SURVEY, pd.DataFrame),
    "folds": ("ridge", "folds", SURVEY, pd.DataFrame),
    "partitions": ("Nystrom", "in sample", {"by": "s"}, parted),
    "partitions, folds": ("ridge", "folds", SURVEY, parted),
}


def answered(question, way):
    (function, data, roles), (model, folds, more, held) = QUESTIONS[question](), WAYS[way]
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", rdr.EstimationWarning)
        design = getattr(rdr, function)(held(data), **roles, **more)
        return rdr.fit(design, UNTUNED[model], **FOLDS[folds]).to_dict()


COMMANDS = {
    "effect": "effect --outcome y --treatment d1 --covariates x1,v --target att --balance "
    "--sensitivity --benchmark x1",
    "dose": "dose-response --outcome y --treatment d --covariates x* --doses=-1,0,1",
    "survival": "survival --time time --event event --competing other --treatment d "
    "--covariates x1 --horizons 2,4",
    "risks": "time-varying --outcome y1,y2,y3 --treatments d1,d2,d3 --covariates x1;x2;x3 "
    "--observed stays* --competing other*",
    "instrument": "instrument --outcome y --treatment d --instrument z --covariates x1,x2",
    "panel": "did --outcome y --unit id --time time --first-treated first --covariates x1 --check",
}


def printed(question):
    flags = "--by s --cluster c --sample-weight w --model linear --penalty 0.1 --json"
    command, *words = f"{COMMANDS[question]} {flags}".split()
    with TemporaryDirectory() as folder, redirect_stdout(io.StringIO()) as out:
        QUESTIONS[question]()[1].to_csv(path := Path(folder, "data.csv"), index=False)
        assert main([command, str(path), *words]) == 0
    return json.loads(out.getvalue())


ANSWERS = {f"{q}, {way}": partial(answered, q, way) for q in QUESTIONS for way in WAYS} | {
    f"{question}, command line": partial(printed, question) for question in COMMANDS
}


def answer(name):
    """The keys of a stored result, and each estimand's numbers."""
    stored = ANSWERS[name]()
    estimates = stored.pop("estimates")
    values = {name: [own[number] for number in NUMBERS] for name, own in estimates.items()}
    rounded = {name: np.round(own, 10).tolist() for name, own in values.items()}
    return {"keys": sorted(keys(stored | {"estimates": [*estimates.values()]})), "numbers": rounded}


def flags():
    """For each command, every spelling of each flag, and whether it is required."""
    [commands] = (one.choices for one in build_parser()._actions if one.dest == "command")
    return {
        name: {s: a.required for a in parser._actions for s in a.option_strings or [a.dest]}
        for name, parser in commands.items()
    }


def callables():
    found = {name: getattr(rdr, name) for name in rdr.__all__}
    for kind in RESULTS:  # Users call their methods, and never build them.
        del found[kind.__name__]
        methods = inspect.getmembers(kind, inspect.isfunction)
        found |= {f"{kind.__name__}.{name}": f for name, f in methods if name[0] != "_"}
    return {name: f for name, f in found.items() if not name.endswith(("Error", "Warning"))}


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
    found = [pair for release in RELEASES for pair in release.get(section, {}).items()]
    return pytest.mark.parametrize(("name", "released"), found, ids=[name for name, _ in found])


@cases("signatures")
def test_every_call_still_binds_as_it_did(name, released):
    now = parameters(callables()[name])
    positional = [one for one in released if one[1] != "KEYWORD_ONLY"]
    assert now[: len(positional)] == positional
    # An argument that was required may gain a default.
    kept = now + [[argument, kind, None] for argument, kind, _ in now]
    assert [one for one in released if one not in kept] == []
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


@cases("answers")
def test_every_design_keeps_its_names_keys_and_numbers(name, released):
    now = answer(name)
    assert set(released["keys"]) - set(now["keys"]) == set()
    for estimand, values in released["numbers"].items():
        assert now["numbers"][estimand] == pytest.approx(values, rel=1e-8, abs=1e-8), estimand


@cases("flags")
def test_every_flag_still_works_and_no_other_is_required(name, released):
    now = flags()[name]
    assert released.keys() <= now.keys()
    assert [flag for flag, required in now.items() if required and not released.get(flag)] == []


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
        "answers": {name: answer(name) for name in ANSWERS},
        "flags": flags(),
    }
    lines = {
        section: ",\n".join(f"{json.dumps(key)}: {json.dumps(one)}" for key, one in values.items())
        for section, values in sections.items()
    }
    print("{" + ",\n".join(f'"{section}": {{\n{text}}}' for section, text in lines.items()) + "}")
