"""The best linear projection of an effect, against least squares written out by hand."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import kernel_rdr as rdr

import questions
import varying_effects
from helpers import MODELS, effect, fixed, frame, numbers, parted, public_data, two_periods, warns

pytestmark = pytest.mark.usefixtures("one_thread")

OLS, DATA = rdr.Linear(), frame(300).assign(side=lambda d: np.array(["a", "b", "c"])[d.g % 3])
NAMES = ["effect intercept", "effect per x1", "effect per v"]
PANEL = questions.staggered(400, 1)


@pytest.mark.expects("imbalance")
def test_under_least_squares_they_are_the_interactions_with_robust_errors():
    data = DATA.assign(x1=DATA.x1 + 2000)
    result = rdr.fit(effect(data, covariates=[], modifiers=["x1", "v"], sample_weight="w"), OLS)
    v, root = data.assign(one=1)[["one", "x1", "v"]].to_numpy(), data.w.to_numpy() ** 0.5
    x = np.hstack([v, v * data[["d1"]].to_numpy()]) * root[:, None]
    weights, y = np.linalg.pinv(x), data.y.to_numpy() * root
    held_out = (y - x @ (weights @ y)) / (1 - np.einsum("ij,ji->i", x, weights))
    found = result.summary().loc[NAMES]
    np.testing.assert_allclose(found.estimate, (weights @ y)[3:], rtol=1e-6)
    errors = np.linalg.norm(weights * held_out, axis=1)[3:]
    np.testing.assert_allclose(found.std_error, errors, rtol=1e-3)
    assert result.tests().degrees_of_freedom.tolist() == [2]


def test_an_effect_that_is_not_linear_adds_the_noise_of_the_rows():
    """Without noise, the fit is exact, and the standard errors are those of a regression of it."""
    gain = (DATA.x1 + DATA.x1**2).to_numpy()
    design = effect(DATA.assign(y=1 + DATA.d1 * gain), covariates=[], modifiers="x1")
    found = rdr.fit(design, rdr.Linear("d1 * (x1 + I(x1**2))")).summary().loc[NAMES[:2]]
    x = np.column_stack([np.ones(len(DATA)), DATA.x1])
    weights = np.linalg.pinv(x)
    held_out = (gain - x @ weights @ gain) / (1 - np.einsum("ij,ji->i", x, weights))
    np.testing.assert_allclose(found.estimate, weights @ gain)
    np.testing.assert_allclose(found.std_error, np.linalg.norm(weights * held_out, axis=1), 1e-3)


def test_a_category_gives_the_differences_between_its_groups():
    result = rdr.fit(effect(DATA, modifiers="side", by="side"), fixed())
    for level in "bc":
        wanted = result[f"effect | side={level}"] - result["effect | side=a"]
        found = result[f"effect per side={level}"]
        assert found.estimate == pytest.approx(wanted.estimate)
        assert found.std_error == pytest.approx(wanted.std_error, rel=0.01)
    assert "effect per side=a" not in result


@pytest.mark.parametrize("periods", [1, 2])
def test_the_default_finds_the_projection(periods):
    case = varying_effects.study("modifiers", periods, 1500, 1)
    result = rdr.fit(case.build())
    assert not result.warnings
    for name, truth in case.truth.items():
        assert result[name].estimate == pytest.approx(truth, abs=3 * result[name].std_error)
    assert result.tests().p_value.item() < 0.01
    assert "has no slope in any modifier: p" in " ".join(str(result).split())
    assert not set(result.diagnostics().estimand) - set(result)
    assert not set(result.balance().estimand) - set(result)


@pytest.mark.parametrize("model", MODELS)
def test_the_identities_hold(model):
    result = rdr.fit(two_periods(modifiers=["v"]), MODELS[model])
    assert rdr.check_identities(result).passed


DESIGNS = {
    "on the treated": lambda data, **kw: effect(data, target="treated", **kw),
    "two periods": two_periods,
    "mediation": lambda data, **kw: rdr.mediation(
        data, outcome="y", treatment="d1", mediators="x2", **kw
    ),
    "surrogate": lambda data, **kw: rdr.surrogate(
        data, data.copy(), outcome="y", treatment="d1", surrogates="x2", **kw
    ),
    "dose": lambda data, **kw: rdr.dose_response(data, outcome="y", treatment="x2", doses=0, **kw),
    "survival": lambda data, **kw: rdr.survival(
        data, time="w", event="c1", treatment="d1", horizons=[1, 2], **kw
    ),
    "instrument": lambda data, **kw: rdr.instrument(
        data, outcome="y", treatment="d2", instrument="d1", **kw
    ),
}


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_on_dask_and_at_the_modifiers_mean(name):
    data = DATA.assign(v=DATA.v - DATA.v[(DATA.d1 == 1) | (name != "on the treated")].mean())
    found, wanted = (
        rdr.fit(DESIGNS[name](one, modifiers=["v"], cluster="g"), OLS)
        for one in (parted(data), data)
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-7)
    means = [one.removesuffix(" intercept") for one in wanted if one.endswith(" intercept")]
    for mean in means:
        assert wanted[f"{mean} intercept"].estimate == pytest.approx(wanted[mean].estimate)
    assert means


@pytest.mark.parametrize("roles", [{}, {"comparison": "not_yet"}, {"unit": None, "cluster": "id"}])
@pytest.mark.expects("imbalance")
def test_a_panel(roles):
    [data] = PANEL.frames
    data = data.assign(
        y=data.y + 2 * data.x2 * ((data["first"] > 0) & (data.time >= data["first"]))
    )
    design = rdr.difference_in_differences(data, **PANEL.roles | roles, modifiers=["x2"])
    plain = rdr.fit(PANEL.build(**roles, modifiers=["x2"]), OLS)["effect per x2"]
    if "unit" not in roles:  # Cross-sections compare with one regression for all cells.
        assert rdr.fit(design, OLS)["effect per x2"].estimate == pytest.approx(plain.estimate + 2)
    found = rdr.fit(design)["effect per x2"]
    assert found.estimate == pytest.approx(plain.estimate + 2, abs=3 * found.std_error)


@pytest.mark.expects("borrowed_variance")
def test_a_cohort_of_one_has_no_slope():
    [data] = PANEL.frames
    data = data[(data["first"] != 4) | (data.id == data.id[data["first"] == 4].iloc[0])]
    with warns("thin_modifiers", "leave out 'cohort 4 at 2'"):
        result = rdr.fit(rdr.difference_in_differences(data, **PANEL.roles, modifiers="x2"), OLS)
    assert result["effect per x2"].std_error > 0


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(
    "settings", [{"folds": 3}, {"model": rdr.Learner(LinearRegression())}], ids=["folds", "Learner"]
)
def test_out_of_fold(settings):
    case = varying_effects.study("modifiers", 1, 600, 1)
    found = rdr.fit(case.build(), **settings)["effect per x1"]
    assert found.estimate == pytest.approx(1, abs=3 * found.std_error)
    assert found.std_error < 0.2


def test_a_row_that_lacks_a_modifier_is_left_out_of_the_projection():
    data = DATA.assign(v=DATA.v.mask(DATA.index % 4 == 0))
    found = rdr.fit(effect(data, covariates=[], modifiers="v", missing="keep"), OLS)
    wanted = rdr.fit(effect(data, covariates=[], modifiers="v", missing="drop"), OLS)
    pd.testing.assert_frame_equal(
        *(one.summary().loc[NAMES[::2]] for one in (found, wanted)), rtol=0.02
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x2": 1.0}, "constant or follows from the others"),
        ({"x2": 3 * DATA.v + 1}, "constant or follows from the others"),
        ({"x2": pd.Categorical(DATA.g)}, "has 35 levels"),
    ],
)
def test_modifiers_that_are_refused(change, message):
    with pytest.raises(rdr.InputError, match=message):
        effect(DATA.assign(**change), modifiers=["v", "x2"])


def test_a_formula_without_the_product_is_warned_of():
    with warns("no_interaction", "no product of a treatment and 'v'"):
        result = rdr.fit(effect(DATA, modifiers=["x1", "v"]), rdr.Linear("d1 * x1 + v"))
    with pytest.raises(rdr.InputError, match="no value for one row"):
        result["effect per x1"].conditional(DATA)


def test_financial_education_in_brazil():
    """Against the figures of grf's guide, each within one of its standard errors."""
    data = public_data("more/bruhn2016.csv.gz")
    wanted = {
        "is.female": (-0.7268, 0.5307),
        "family.receives.cash.transfer": (-1.1992, 0.6526),
        "is.unemployed": (0.3206, 0.6277),
        "financial.autonomy.index": (-0.0329, 0.0128),
    }
    roles = {"outcome": "outcome.test.score", "treatment": "treatment", "cluster": "school"}
    roles |= {"covariates": list(data.columns.drop(list(roles.values()))), "missing": "keep"}
    result = rdr.fit(rdr.treatment_effect(data, **roles, modifiers=list(wanted)))
    for name, (estimate, error) in wanted.items():
        assert result[f"effect per {name}"].estimate == pytest.approx(estimate, abs=error)
        assert result[f"effect per {name}"].std_error == pytest.approx(error, rel=0.1)


def test_a_group_that_is_a_modifier_too_has_its_own_effect():
    data = frame(200).assign(g=lambda d: d.index % 3)
    assert not rdr.fit(effect(data, by="g", modifiers=["g"]), rdr.Linear()).warnings
