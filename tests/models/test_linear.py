"""Linear dictionaries: published OLS figures, closed forms, and awkward dictionaries."""

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

import reference
from helpers import NHEFS, STUDIES, effect, frame, numbers, public_data, two_periods, warns

BOOK = (
    "qsmk + qsmk:smokeintensity + sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)"
)


def all_three(found, figure):
    assert [found.estimate, found.plug_in, found.balancing] == pytest.approx([figure] * 3, abs=6e-7)


@pytest.mark.parametrize("standardize", [True, False])
def test_nhefs(standardize):
    data, model = public_data("nhefs.csv"), rdr.Linear(BOOK, standardize=standardize)
    all_three(
        rdr.fit(rdr.treatment_effect(data, **NHEFS, missing="drop"), model)["effect"], 3.517374
    )
    design = rdr.treatment_effect(data.assign(seen=data.wt82_71.notna()), **NHEFS, observed="seen")
    all_three(rdr.fit(design, model)["effect"], 3.518574)


@pytest.mark.parametrize(("target", "figure"), [("treated", 1647.583252), ("all", 1074.908541)])
@pytest.mark.expects("extrapolation")
def test_lalonde(target, figure):
    x = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
    roles = {"outcome": "re78", "treatment": "treat", "covariates": x, "target": target}
    design = rdr.treatment_effect(public_data("lalonde_cps3.csv"), **roles)
    all_three(rdr.fit(design, rdr.Linear(f"treat * ({' + '.join(x)})"))["effect"], figure)
    all_three(rdr.fit(design, rdr.Linear())["effect"], 1548.243802)


def test_jobs2():
    roles = {"outcome": "depress2", "treatment": "treat", "mediators": ["job_seek"]}
    design = rdr.mediation(
        public_data("jobs2.csv"), **roles, covariates=["econ_hard", "sex", "age"]
    )
    result = rdr.fit(design, rdr.Linear())
    all_three(result["indirect_treated"], -0.015745)
    all_three(result["direct_control"], -0.040265)
    all_three(rdr.fit(design, rdr.Linear("treat*(job_seek+econ_hard+sex+age)"))["y10"], 1.736641)


def test_job_corps():
    data = public_data("jobcorps.csv")
    new = [list(data.loc[:, "female":"alcoholmis"]), list(data.loc[:, "everwkdy1":"health12mis"])]
    design = rdr.time_varying(
        data, outcome="earny4", treatments=["trainy1", "trainy2"], covariates=new
    )
    all_three(rdr.fit(design, rdr.Linear())["always - never"], 42.262253)


def test_gain():
    data = public_data("gain_simulated.csv.gz").query("site == 'Riverside'")
    data = data.assign(y=data.loc[:, "emp1":"emp36"].mean(axis=1))
    roles = {
        "outcome": "y",
        "treatment": "treatment",
        "surrogates": list(data.loc[:, "emp1":"emp6"]),
    }
    design = rdr.surrogate(data, data[data.treatment == 1], **roles)
    all_three(rdr.fit(design, rdr.Linear())["effect"], 0.074823)


@pytest.mark.parametrize("survey", [False, True])
@pytest.mark.parametrize("trend", ["constant", "treatments"])
@pytest.mark.parametrize("name", STUDIES)
def test_ridge_is_the_reference_with_a_linear_kernel(name, trend, survey):
    study = STUDIES[name](survey=survey)
    settings = {"penalty": 0.3, "riesz_penalty": 0.05, "trend": trend, "standardize": True}
    result = rdr.fit(study.design, rdr.Linear(**settings))
    study.check(result, reference.linear(1), **settings)
    found, used = result[study.design.chains[-1]], study.design.stages[-1].rows.positions
    assert found.weights(augmented=True).iloc[used] @ study.y == pytest.approx(found.estimate)


@pytest.mark.parametrize("cluster", [None, "g", "big"])
@pytest.mark.expects("few_clusters")
def test_ols_is_the_unpenalised_linear_kernel(cluster):
    design = two_periods(frame().assign(big=np.arange(90) % 5), cluster=cluster)
    found, wanted = (
        rdr.fit(design, m) for m in (rdr.Linear(), rdr.KernelRidge(gk.LinearKernel(), 0))
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-9)


@pytest.mark.parametrize("diagonal", [[0.1, 2.0, 0.0], [9.0, 0.1, 2.0, 0.0]])
def test_a_diagonal_ridge(diagonal):
    data = frame()
    x = np.column_stack([np.ones(90), data.x1, data.v, data.d1])
    b = np.linalg.solve(x.T @ x / 90 + np.diag([0, 0.1, 2, 0]), x.T @ data.y / 90)
    result = rdr.fit(effect(data), rdr.Linear(penalty=rdr.Ridge(diagonal), standardize=False))
    assert result["effect"].plug_in == pytest.approx(b[-1])
    assert result.stages[0].columns == ("Intercept", "x1", "v", "d1")


@pytest.mark.parametrize("standardize", [True, False])
def test_powers_of_income_cost_no_digits(standardize):
    data = frame(300).assign(income=lambda d: 5e4 + 2e4 * d.x1)
    formula = "d1 * (income + I(income**2) + I(income**3))"
    found = rdr.fit(effect(data, covariates="income"), rdr.Linear(formula, standardize=standardize))
    wanted = rdr.fit(effect(data), rdr.Linear("d1 * poly(x1, 3)"))
    np.testing.assert_allclose(numbers(found), numbers(wanted), rtol=1e-10)


@pytest.mark.parametrize("trend", [None, "constant"])
@pytest.mark.expects("no_standard_error")
def test_a_wide_dictionary_gives_the_minimum_norm_answer_and_warns(trend):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20, 30)) * np.arange(1, 31)).add_prefix("x")
    x = list(data)
    data = data.assign(d1=np.arange(20) % 2, y=rng.normal(size=20))
    with warns("not_identified", "'control', 'treated', 'effect'"):
        result = rdr.fit(effect(data, covariates=x), rdr.Linear(trend=trend, standardize=False))

    all_three(result["effect"], (np.linalg.pinv(data[[*x, "d1"]].assign(one=1)) @ data.y)[-2])


def test_collinear_covariates_and_singletons_leave_the_effect_alone():
    data = frame().assign(sum=lambda d: d.x1 + d.v, zero=0, lone=np.arange(90) == 0)
    with warns("no_standard_error", "no standard error for 'control', 'treated':"):
        found = rdr.fit(effect(data, covariates=["x1", "v", "sum", "zero", "lone"]), rdr.Linear())
    wanted = rdr.fit(effect(data[1:]), rdr.Linear())
    np.testing.assert_allclose(numbers(found)[-1], numbers(wanted)[-1], rtol=1e-4)


def test_each_stage_takes_the_terms_whose_columns_it_has():
    data = frame().rename(columns={"x2": "x 2"})
    design = two_periods(data, covariates=[["x1", "v"], ["x 2"]])
    result = rdr.fit(design, rdr.Linear("d1*d2 + center(`x 2`) + np.abs(v) + scale(x1):d2"))
    assert result.stages[0].columns == ("Intercept", "d1", "np.abs(v)")
    assert len(result.stages[1].columns) == 7


def test_stateful_terms_keep_their_encoding_at_the_counterfactual_points():
    found, wanted = (
        rdr.fit(effect(), rdr.Linear(f)) for f in ("scale(d1)*x1 + C(d1):v", "d1*(x1+v)")
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-10)


def test_a_constant_outcome():
    found = rdr.fit(two_periods(frame().assign(y=0.3)), rdr.Linear())["always - never"]
    assert (found.estimate, found.p_value) == (0, 1)


def test_a_formula_without_the_treatment_warns():
    with warns("no_treatment_term"):
        rdr.fit(effect(), rdr.Linear("x1 + v"))
    with warns("no_treatment_term", "omits 'd2'"):
        rdr.fit(two_periods(frame(300)), rdr.Linear("d1 + x1 + x2"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"formula": "y ~ d1"}, "right-hand side only"),
        ({"formula": "d1 + ("}, "cannot be read"),
        ({"formula": "d1 + x11"}, "reads 'x11'.*Did you mean 'x1'"),
        ({"formula": "d1 + bs(w, df=3)"}, "reads 'w'"),
        ({"formula": ["d1 + d2", "d2"]}, "reads 'd2'.*of stage 0"),
        ({"formula": "0 + d2"}, "no term for the stage"),
        ({"formula": "d1 + np.log(v)"}, "'np.log.v.' is missing or infinite"),
        ({"formula": "I(d1 - d1.mean())"}, "depends on other rows"),
        ({"formula": "d1 + undefined(v)"}, "cannot be evaluated"),
        ({"penalty": -1}, "negative"),
        ({"penalty": "lasso"}, "Choose from 'cv'"),
        ({"penalty": rdr.Ridge([1, 2])}, "2 values, but the dictionary has 4 columns"),
        ({"penalty": rdr.Balance(0.1)}, "Pass it as riesz_penalty"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.fit(two_periods(), rdr.Linear(**settings))


def test_a_category_that_a_policy_invents_is_refused():
    design = two_periods(regimes={"up": lambda seen, name: seen[name] + 1})
    with pytest.raises(rdr.InputError, match="counterfactual points"):
        rdr.fit(design, rdr.Linear("C(d1) + C(d2)"))


@pytest.mark.parametrize(
    "term",
    [
        "x1 > x1.quantile(.9)",
        "x1 < x1.quantile(.02)",
        "np.minimum(x1, x1.quantile(.99))",
        "x1 == x1.max()",
    ],
)
def test_a_term_that_depends_on_other_rows(term):
    with pytest.raises(rdr.InputError, match="depends on other rows"):
        rdr.fit(effect(frame(400)), rdr.Linear(f"d1 * I({term}) + x1"))


def test_names_that_differ_only_in_punctuation():
    data, formula = frame().assign(v=lambda d: d.v + 50), "d1 + d1:center({}) + I(center({})**2)"
    names = {"x1": "pay ($)", "v": "pay (%)"}
    design = effect(data.rename(columns=names), covariates=list(names.values()))
    found = rdr.fit(design, rdr.Linear(formula.format("`pay ($)`", "`pay (%)`")))
    wanted = rdr.fit(effect(data), rdr.Linear(formula.format("x1", "v")))
    np.testing.assert_allclose(numbers(found), numbers(wanted))
    assert "d1:center(`pay ($)`)" in found.stages[0].columns
