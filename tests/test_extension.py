"""What a new model or design relies on: one row path, and stages that return values."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.arrays import Points
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.devices import CPU
from kernel_rdr.kernels.default.terms import Term
from kernel_rdr.models.context import StageContext
from kernel_rdr.models.kernel.stage_settings import KernelSettings
from kernel_rdr.models.model import Model, Settings
from kernel_rdr.recursion import PreparedStage, Regression, Weighting
from kernel_rdr.solvers.problem import SolveReport

from helpers import MODELS, fixed, frame, numbers, parted, two_periods

pytestmark = pytest.mark.usefixtures("one_thread")


def cells(points):
    """(n, 2^d): which combination of d binary inputs each point has."""
    width = points[:].shape[1]
    return np.eye(2**width)[(points[:] @ 2 ** np.arange(width)).astype(int)]


def lookup(table, points):
    return cells(points) @ table


class StrataStage(PreparedStage):
    def __init__(self, context):
        self.rows = context.rows
        self.sizes = self.rows.total(lambda part: cells(part.inputs).sum(axis=0)[:, None])

    def regress(self, response):
        rows, sizes = self.rows, self.sizes
        sums = rows.total(lambda part, y: cells(part.inputs).T @ y, response)
        means = partial(lookup, sums / sizes)
        residuals = rows.keep(lambda part, y: y - means(part.inputs), response)
        held_out = rows.lazily(lambda part, e: e / lookup(1 - 1 / sizes, part.inputs), residuals)
        generated = rows.keep(lambda part: part.functional(means))
        return Regression(means, generated, residuals, held_out, SolveReport("counting"))

    def balance(self, weights):
        wanted = self.rows.total(
            lambda part, eta: sum(cells(at).T @ (c * eta) for at, c in part.terms), weights
        )
        each, n = wanted / self.sizes, self.sizes.sum()
        eta = self.rows.keep(lambda part: lookup(each, Points(part.inputs)))
        return Weighting(partial(lookup, n * each), eta, wanted[:0], SolveReport("counting"))


class StrataSettings(Settings):
    def prepare(self, context):
        return StrataStage(context)


@dataclass(frozen=True)
class Strata(Model):
    """A third model: the mean in each cell of binary inputs."""

    settings = StrataSettings


def binary(held):
    data = frame(900).assign(x1=lambda d: 1 * (d.x1 > 0), x2=lambda d: 1 * (d.x2 > 0.3))
    data["d2"] = np.random.default_rng(0).integers(2, size=900)
    return data, two_periods(held(data), covariates=[["x1"], ["x2"]])


@pytest.mark.parametrize("held", [pd.DataFrame, parted], ids=["memory", "Dask"])
def test_a_third_model_gives_the_g_formula(held):
    data, design = binary(held)
    result = rdr.fit(design, Strata())
    treated = data[data.d1 == 1]
    last = treated[treated.d2 == 1].groupby(["x1", "x2"]).y.mean().rename("f")
    first = treated.join(last, on=["x1", "x2"]).groupby("x1").f.mean()
    assert result["always"].estimate == pytest.approx(first[data.x1].mean())
    assert "by Strata (counting): 2 stages of 900 rows" in str(result)
    assert result.to_dict()["settings"]["model"] == {"type": "Strata"}
    assert np.abs(result.balance()["after"]).max() < 1e-12

    saturated = rdr.Linear("x1 * d1 * x2 * d2", trend=None)
    for folds in (None, 3):
        found, wanted = (rdr.fit(design, model, folds=folds) for model in (Strata(), saturated))
        np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-10)


def test_what_needs_a_basis_says_so():
    result = rdr.fit(binary(pd.DataFrame)[1], Strata())
    always = result["always"]
    for ask in (always.matrices, partial(always.weights, augmented=True)):
        with pytest.raises(rdr.InputError, match="needs one kernel or dictionary"):
            ask()
    assert set(rdr.check_identities(result).to_frame().verdict) == {"not applicable"}


ORDERED = MODELS | {
    "held out in folds": fixed(solver=rdr.ConjugateGradient(1e-11, rank=5)),
    "one side singular": fixed(riesz_penalty=0),
    "cv": rdr.Linear(penalty="cv", riesz_penalty=rdr.Lasso("cv")),
}


@pytest.mark.parametrize("position", [0, 1])
@pytest.mark.parametrize("model", ORDERED)
def test_a_stage_answers_alike_in_any_order(model, position):
    context = StageContext(DesignRows.of(two_periods()), position, CPU, seed=0)
    y, other_y, eta, other_eta = np.random.default_rng(0).random((4, 90, 2)) / 90

    def prepared():
        checked = ORDERED[model].split(2)[position].checked(context)
        return checked.tune(context, y)[0].prepare(context)

    def arrays(regression, weighting):
        return np.vstack([*regression[1:4], weighting.weights, weighting.unidentified])

    wanted = arrays(prepared().regress(y), prepared().balance(eta))
    stage = prepared()
    weighting = stage.balance(eta)
    stage.both(other_y, other_eta)
    for found in (arrays(stage.regress(y), weighting), arrays(*stage.both(y, eta))):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
    assert not np.allclose(stage.balance(other_eta).weights, weighting.weights)


@dataclass(frozen=True, eq=False)
class Season(Term):
    column: int
    period: float

    def linear(self, block):
        angle = block.raw[:, self.column, None] * (2 * np.pi / self.period)
        return torch.cat([angle.sin(), angle.cos()], dim=1)

    def described(self, labels):
        return f"a season of {self.period:g} in {labels[self.column]}"


class Seasonal(rdr.KernelRidge):
    settings = partial(KernelSettings, terms=(Season(0, 7),))


def test_the_default_kernel_takes_a_term_from_outside():
    rng = np.random.default_rng(0)
    day = rng.uniform(0, 30_000, 500)  # Too many weeks for the default's own search.
    weekly = np.sin(2 * np.pi * day / 7)
    d = rng.random(500) < 0.5 + 0.35 * weekly
    data = pd.DataFrame({"day": day, "d": d, "y": d + 3 * weekly + rng.normal(size=500)})
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates=["day"])
    plain, seasonal = rdr.fit(design), rdr.fit(design, Seasonal())
    assert abs(seasonal["effect"].estimate - 1) < 0.25 < 1 < abs(plain["effect"].estimate - 1)
    assert "a season of 7 in day" in str(seasonal)
    np.testing.assert_allclose(numbers(rdr.fit(design, seasonal.model)), numbers(seasonal))
    assert rdr.check_identities(seasonal).passed
