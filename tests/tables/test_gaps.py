"""Values that are missing: keeping their rows, and pooling the fits to imputed frames."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from few_units import NOISES, did, long_panel
from helpers import fixed, frame, numbers, parted, public_data

pytestmark = pytest.mark.usefixtures("one_thread")

OLS, FULL = rdr.Linear(), frame(240).assign(t=lambda d: d.w.round(1), e=lambda d: 1 * (d.y > 0))
# For each design: its roles apart from the covariates, and the column of its outcome.
DESIGNS = {
    "treatment_effect": ({"outcome": "y", "treatment": "d1"}, "y"),
    "dose_response": ({"outcome": "y", "treatment": "w", "doses": [1, 2]}, "y"),
    "mediation": ({"outcome": "y", "treatment": "d1", "mediators": ["x2"]}, "y"),
    "surrogate": ({"outcome": "y", "treatment": "d1", "surrogates": ["x2"]}, "y"),
    "time_varying": ({"outcome": "y", "treatments": ["d1", "d2"]}, "y"),
    "instrument": ({"outcome": "y", "treatment": "d2", "instrument": "d1"}, "y"),
    "survival": ({"time": "t", "event": "e", "treatment": "d1", "horizons": [1, 2]}, "e"),
}


def built(name, data, covariates=("x1", "v"), **roles):
    covariates = [list(covariates), ["x2"]] if name == "time_varying" else list(covariates)
    frames = [data] * (1 + (name == "surrogate"))
    return getattr(rdr, name)(*frames, **DESIGNS[name][0], covariates=covariates, **roles)


def gaps(data=FULL, **every):
    """`v=5` takes every fifth value out of v."""
    rows = np.arange(len(data))
    return data.assign(**{name: data[name].mask(rows % k == 1) for name, k in every.items()})


@pytest.mark.parametrize("model", [OLS, fixed()], ids=["OLS", "kernel"])
@pytest.mark.parametrize("name", DESIGNS)
def test_a_gap_becomes_the_median_and_an_indicator(name, model):
    data = gaps(v=5)
    by_hand = data.assign(v=data.v.fillna(data.v.quantile(0.5, "lower")), gap=data.v.isna())
    result = rdr.fit(built(name, data, missing="keep"), model)
    wanted = rdr.fit(built(name, by_hand, ["x1", "v", "gap"]), model)
    np.testing.assert_allclose(numbers(result), numbers(wanted), atol=1e-8)
    assert "each with an indicator: 'v' in 48 rows" in " ".join(str(result).split())
    assert data.v.isna().sum() == 48


@pytest.mark.parametrize("name", sorted(set(DESIGNS) - {"instrument", "survival"}))
def test_a_row_without_its_outcome_is_not_observed(name):
    data = gaps(y=4).assign(seen=lambda d: d.y.notna(), all=1)
    result = rdr.fit(built(name, data, missing="keep"), OLS)
    observed = ["all", "seen"] if name == "time_varying" else "seen"
    wanted = rdr.fit(built(name, data, observed=observed), OLS)
    np.testing.assert_allclose(numbers(result), numbers(wanted), atol=1e-9)
    assert "Counted as not observed: 'y' in 60 rows" in str(result)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_row_without_its_treatment_is_dropped_and_counted(name):
    column = "w" if name == "dose_response" else "d1"
    data = gaps(**{column: 8})
    result = rdr.fit(built(name, data, missing="keep"), OLS)
    wanted = rdr.fit(built(name, data, missing="drop"), OLS)
    np.testing.assert_allclose(numbers(result), numbers(wanted), atol=1e-9)
    assert "30 rows" in str(result)


@pytest.mark.parametrize("name", DESIGNS)
def test_each_refusal_offers_to_keep(name):
    for column in ("v", DESIGNS[name][1]):
        with pytest.raises(rdr.InputError, match="missing='keep'"):
            built(name, gaps(**{column: 9}))


@pytest.mark.parametrize("held", [parted, pl.from_pandas])
@pytest.mark.parametrize("name", DESIGNS)
def test_other_frames_keep_the_same_rows(name, held):
    data = FULL.assign(kind=np.array(["north", "south", "east"])[FULL.g % 3], weight=1 + FULL.g % 2)
    data = gaps(data, v=5, kind=7, **{DESIGNS[name][1]: 6})
    data.loc[:85, "x1"] = np.nan  # A whole partition lacks it.
    roles = {"missing": "keep", "sample_weight": "weight", "cluster": "g"}
    found, wanted = (
        rdr.fit(built(name, one, ["x1", "v", "kind"], **roles), OLS) for one in (held(data), data)
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-7)
    assert str(found) == str(wanted)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_default_with_folds_and_groups(name):
    data = gaps(FULL.assign(s=FULL.g % 2), v=5, s=40, **{DESIGNS[name][1]: 6})
    result = rdr.fit(built(name, data, missing="keep", by="s"), folds=2)
    assert np.isfinite(numbers(result)).all()
    assert {one.rpartition("| ")[2] for one in result if "|" in one} == {"s=0", "s=1"}


@pytest.mark.parametrize("every", [240, 2])
def test_one_gap_or_many(every):
    result = rdr.fit(built("treatment_effect", gaps(v=every), missing="keep"))
    assert "v missing" in result.stages[0].columns
    assert abs(result["effect"].estimate - 1) < 1


def test_a_column_with_no_value_is_refused():
    with pytest.raises(rdr.InputError, match="'v' is missing in every usable row"):
        built("treatment_effect", FULL.assign(v=np.nan), missing="keep")


def test_a_formula_takes_the_indicator_with_its_column():
    design = built("treatment_effect", gaps(v=5, x1=7), missing="keep")
    found, wanted = (rdr.fit(design, rdr.Linear(f)) for f in ("d1 + v", "d1 + v + `v missing`"))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-10)


def test_conditional_effects_of_rows_with_gaps():
    data, formula = gaps(v=5), "d1 * (x1 + v + {})"
    by_hand = data.assign(v=data.v.fillna(data.v.median()), gap=1.0 * data.v.isna())
    design = built("treatment_effect", data, missing="keep")
    found = rdr.fit(design, rdr.Linear(formula.format("`v missing`")))["effect"]
    design = built("treatment_effect", by_hand, ["x1", "v", "gap"])
    wanted = rdr.fit(design, rdr.Linear(formula.format("gap")))["effect"]
    np.testing.assert_allclose(found.conditional(data), wanted.conditional(by_hand), atol=1e-9)
    # A column that had no gaps in the fit may have them now.
    new = pd.DataFrame({"x1": [np.nan, data.x1.median()], "v": 0.0})
    assert np.ptp(found.conditional(new)) < 1e-12
    with pytest.raises(rdr.InputError, match="missing='keep'"):
        wanted.conditional(new.assign(gap=0))


@pytest.mark.expects("extrapolation", "not_identified")
def test_another_population_may_have_the_gaps():
    design = built(
        "treatment_effect", gaps(v=5), missing="keep", target=gaps(frame(60, seed=1), v=3)
    )
    assert "Filled in target" in str(rdr.fit(design, OLS))
    # No fitted row shows what a gap means, so that is extrapolation.
    design = built("treatment_effect", FULL, missing="keep", target=gaps(frame(60, seed=1), v=3))
    assert rdr.fit(design, OLS).warnings


@pytest.mark.expects("extrapolation")
def test_lalonde_with_gaps():
    data = public_data("more/lalonde_mis.csv")
    covariates = ["age", "educ", "race", "married", "nodegree", "re74", "re75"]
    roles = {"outcome": "re78", "treatment": "treat", "covariates": covariates}
    result = rdr.fit(rdr.treatment_effect(data, **roles, missing="keep"), OLS)
    assert result["effect"].estimate == pytest.approx(1605.449812, abs=1e-5)


def test_financial_education_in_brazil():
    data = public_data("more/bruhn2016.csv.gz")
    roles = {"outcome": "outcome.test.score", "treatment": "treatment", "cluster": "school"}
    covariates = list(data.columns.drop(list(roles.values())))
    result = rdr.fit(rdr.treatment_effect(data, **roles, covariates=covariates, missing="keep"))
    assert result.stages[0].rows == 17_299
    assert result["effect"].estimate == pytest.approx(4.35, abs=0.15)
    assert result["effect"].std_error == pytest.approx(0.52, abs=0.04)


def test_rubins_rules_as_mice_has_them():
    fits = public_data("more/rubin_example.csv").itertuples()
    stored = [
        {
            "estimates": {
                "bmi": {"estimate": f.estimate, "std_error": f.se, "degrees_of_freedom": 22}
            }
        }
        for f in fits
    ]
    [found] = rdr.pool(stored).summary().drop(columns="p_value").to_numpy()
    wanted = [5.937300, 2.601112, -0.588501, 12.463101, 5.443477, 0.654060]
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def imputed(count=3):
    data = gaps(v=3)
    draws = np.random.default_rng(0).normal(size=(count, len(data)))
    frames = (data.assign(v=data.v.fillna(pd.Series(draw))) for draw in draws)
    return [rdr.fit(built("treatment_effect", one), OLS) for one in frames]


def test_pooled_fits():
    results = imputed()
    pooled, own = rdr.pool(iter(results)), pd.DataFrame(r.summary().loc["effect"] for r in results)
    assert list(pooled) == list(results[0])
    assert pooled["effect"].estimate == pytest.approx(own.estimate.mean())
    variance = (own.std_error**2).mean() + 4 / 3 * own.estimate.var()
    assert pooled["effect"].std_error == pytest.approx(variance**0.5)
    stored = json.loads(json.dumps(pooled.to_dict(0.9), allow_nan=False))
    assert stored["estimates"]["effect"]["conf_int"] == list(pooled.conf_int(0.9).loc["effect"])
    assert rdr.pool(r.to_dict() for r in results).to_dict() == pooled.to_dict()
    assert "over 3 imputations" in str(pooled)
    with pytest.raises(rdr.InputError, match="Did you mean 'effect'"):
        pooled["efect"]


def test_equal_fits_pool_to_themselves():
    [result] = imputed(1)
    found = rdr.pool([result, result])["effect"]
    assert found.conf_int() == pytest.approx(result["effect"].conf_int(), abs=0.01)
    assert found.missing_information < 0.02


@pytest.mark.parametrize(
    "other",
    [
        lambda: built("mediation", FULL),
        lambda: built("treatment_effect", FULL, target="treated"),
        lambda: built("treatment_effect", FULL, control=1),
        lambda: rdr.treatment_effect(FULL, outcome="x2", treatment="d1"),
    ],
)
def test_results_with_other_estimands_are_not_pooled(other):
    with pytest.raises(rdr.InputError, match="different estimands"):
        rdr.pool([*imputed(1), rdr.fit(other(), OLS)])


@pytest.mark.parametrize("given", [lambda r: r, lambda r: [r], lambda r: [r["effect"]] * 2, id])
def test_pool_needs_several_results(given):
    with pytest.raises(rdr.InputError, match="two or more results"):
        rdr.pool(given(*imputed(1)))


@pytest.mark.parametrize("folds", [None, 5])
@pytest.mark.parametrize("gaps", [{"x1": [0]}, {"x1": [0, 1, 2], "v": [0, 1, 2, 3]}])
def test_an_indicator_that_fits_one_row_exactly_costs_nothing(gaps, folds):
    data = FULL.assign(**{c: FULL[c].mask(FULL.index.isin(rows)) for c, rows in gaps.items()})
    found, wanted = (
        rdr.fit(built("treatment_effect", one, missing="keep"), OLS, folds=folds).summary()
        for one in (data, FULL)
    )
    np.testing.assert_allclose(found.estimate, wanted.estimate, atol=wanted.std_error.min() / 2)
    np.testing.assert_allclose(found.std_error, wanted.std_error, rtol=0.1)


def test_a_fixed_covariate_of_a_panel_is_known_from_any_row():
    data = long_panel(np.random.default_rng(0), NOISES["normal"], np.repeat([0, 3], 30), periods=4)
    gappy = data.assign(x=data.x.mask((data.time == 1) & (data.id % 3 == 0)))
    found, wanted = (rdr.fit(did(d, covariates=["x"], missing="keep"), OLS) for d in (gappy, data))
    np.testing.assert_allclose(numbers(found), numbers(wanted))


@pytest.mark.parametrize(
    ("design", "name"),
    [
        (
            built("treatment_effect", FULL.round({"y": 0}), quantiles=[0.5]),
            "effect at quantile 0.5",
        ),
        (built("treatment_effect", FULL.assign(y=FULL.index < 4)), "control"),
        (built("instrument", FULL), "effect"),
        (built("instrument", FULL.assign(d2=FULL.index % 2)), "effect"),
    ],
)
@pytest.mark.expects("weak_instrument")
def test_pooling_keeps_an_interval_that_is_not_normal(design, name):
    result = rdr.fit(design, OLS)
    own, pooled = result[name], rdr.pool([result, result])[name]
    np.testing.assert_allclose(pooled.conf_int(), own.conf_int(), atol=0.05 * own.std_error)
    assert pooled.p_value >= own.p_value
