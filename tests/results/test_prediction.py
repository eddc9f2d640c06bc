"""A stage's functions at new rows."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

import reference
from helpers import MODELS, effect, fixed, frame, rbf, two_periods

ALL = MODELS | {"no ridge": fixed(kernel=rbf(0.3), penalty=0), "no trend": fixed(trend=None)}


@pytest.mark.parametrize("model", ALL)
@pytest.mark.expects("no_standard_error")
def test_the_functions_rebuild_the_estimate_from_the_rows(model):
    data = frame().set_axis([f"row {j}" for j in range(90)])
    found = rdr.fit(two_periods(data, sample_weight="w"), ALL[model])["always"]
    shares = data.w / data.w.sum()
    for t in (0, 1):
        np.testing.assert_allclose(shares * found.representer(data, t), found.weights(t), atol=1e-7)
    first, second = found.conditional(data[["x1", "v"]]), found.regression(data.assign(d1=1, d2=1))
    corrections = found.weights(0) @ (second - found.regression(data, stage=0))
    corrections += found.weights(1) @ (data.y - found.regression(data))
    assert shares @ first == pytest.approx(found.plug_in)
    assert shares @ first + corrections == pytest.approx(found.estimate)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.expects("no_interaction")
def test_a_row_does_not_depend_on_its_company(model):
    found, new = rdr.fit(effect(), MODELS[model])["effect"], frame(40, seed=3)
    new.loc[0, "x1"] = 1e4
    restored = pickle.loads(pickle.dumps(found))
    for name in ("regression", "representer", "conditional"):
        together = getattr(found, name)(new)
        alone = pd.concat(getattr(restored, name)(new[j : j + 1]) for j in range(5))
        pd.testing.assert_series_equal(alone, together[:5], rtol=1e-9)
        np.testing.assert_allclose(
            getattr(found, name)(pl.from_dict(new.to_dict("list"))), together
        )


def test_the_exact_representer_minimises_the_riesz_loss():
    data, new, z = frame(), frame(20, seed=1), ["x1", "v", "d1"]
    found = rdr.fit(effect(data), fixed(trend="constant", standardize=False))["treated"]
    centres, kernel = np.vstack([data[z], data.assign(d1=1)[z]]), reference.rbf(1.5)
    own, target = np.repeat([1 / 90, 0], 90), np.repeat([0, 1 / 90], 90)
    gram = kernel(centres, centres)
    system = np.block([[own[:, None] * gram + 0.01 * np.eye(180), own[:, None]], [own @ gram, 1]])
    *c, constant = np.linalg.solve(system, np.r_[target, 1])
    np.testing.assert_allclose(
        found.representer(new), kernel(new[z].to_numpy(), centres) @ c + constant, atol=1e-8
    )


def test_conditional_effects_follow_the_truth():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "d": rng.choice(["no", "yes"], 600)})
    data["y"] = data.x + (data.d == "yes") * np.cos(data.x) + 0.2 * rng.normal(size=600)
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates="x", control="no")
    grid = pd.DataFrame({"x": np.linspace(-1.5, 1.5, 7)})
    np.testing.assert_allclose(
        rdr.fit(design)["effect"].conditional(grid), np.cos(grid.x), atol=0.1
    )


def test_bad_rows_and_questions_are_refused():
    data = frame().assign(v=["a", "b", "c"] * 30)
    regimes = {"never": (0, 0), "rule": lambda seen, name: seen["x1"] > 0}
    result = rdr.fit(two_periods(data, regimes=regimes), fixed())
    never = result["never"]
    for ask, message in [
        (lambda: never.regression(data.drop(columns="x2")), "no column 'x2'"),
        (lambda: never.regression(data.assign(v="d")), "'d', which the fit never saw"),
        (lambda: never.regression(data.assign(x1=np.nan)), "missing in 90 rows"),
        (lambda: never.regression(data.assign(x1="word")), "real numbers"),
        (lambda: never.regression(np.zeros((3, 2))), "has 2 columns"),
        (lambda: never.regression(data, stage=2), "does not exist"),
        (lambda: result["rule - never"].regression(data, 0), "its own regression"),
        (lambda: result["rule"].conditional(data), "fixed level"),
        (lambda: (never / result["rule"]).conditional(data), "not a weighted sum"),
    ]:
        with pytest.raises(rdr.InputError, match=message):
            ask()
    by_row = rdr.fit(effect(), rdr.Linear(riesz_penalty=rdr.Balance(0.1, simplex=True)))
    with pytest.raises(rdr.InputError, match="no function"):
        by_row["treated"].representer(frame())
