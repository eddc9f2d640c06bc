"""Intervals and tests when few units carry an estimate. scripts/few_units.py has larger runs."""

from functools import partial

import dask
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kernel_rdr as rdr

import few_units
from few_units import INTERVALS, NOISES, SATURATED, TESTS, did, effect, long_panel, rows
from helpers import freedoms, parted, public_data

OLS, NORMAL = rdr.Linear(), NOISES["normal"]


def drawn(layout, *arguments, seed=0):
    return layout(*arguments, np.random.default_rng(seed), NORMAL)


def marked(result, name):
    return any(line.startswith(f"{name} [") for line in str(result).splitlines())


@pytest.mark.parametrize("treated", [1, 3])
@pytest.mark.parametrize("layout", INTERVALS, ids=lambda layout: layout.__name__)
def test_coverage(layout, treated):
    covered, _ = few_units.coverage(layout, treated, INTERVALS[layout][1], NORMAL, range(25))
    assert covered >= 0.85


@pytest.mark.parametrize("default", [False, True])
@pytest.mark.parametrize("layout", INTERVALS, ids=lambda layout: layout.__name__)
@pytest.mark.expects("borrowed_variance", "extrapolation", "no_standard_error")
def test_a_borrowed_variance_is_marked(layout, default):
    name, model = INTERVALS[layout]
    for treated in (1, 2, 10):
        result = rdr.fit(drawn(layout, treated), None if default else model)
        assert np.isfinite(result[name].conf_int()).all()
        assert marked(result, name) == (treated < 3)


@pytest.mark.expects("borrowed_variance")
def test_one_adopter_gets_the_prediction_interval_of_a_new_unit():
    data = long_panel(np.random.default_rng(0), NORMAL, 2 * (np.arange(41) < 1), periods=2)
    changes = data.groupby("id").y.diff().dropna().to_numpy()
    wanted = stats.ttest_ind(changes[:1], changes[1:]).confidence_interval()
    assert rdr.fit(did(data), OLS)["effect"].conf_int() == pytest.approx(wanted, abs=0.05)


@pytest.mark.parametrize("adopters", [3, 5, 10])
def test_a_cohort_against_very_many_gets_students_interval(adopters):
    data = long_panel(np.random.default_rng(0), NORMAL, 2 * (np.arange(20_000) < adopters), 2)
    changes = data.groupby("id").y.diff().dropna().to_numpy()
    wanted = stats.ttest_1samp(changes[:adopters] - changes[adopters:].mean(), 0)
    result = rdr.fit(did(data), OLS)
    found = result["effect"]
    assert found.conf_int() == pytest.approx(tuple(wanted.confidence_interval()), abs=0.02)
    reference = stats.t(freedoms(result).effect, found.estimate, found.std_error)
    assert found.conf_int(0.8) == pytest.approx(reference.interval(0.8))


@pytest.mark.parametrize("size", [60, 3000])
def test_the_degrees_of_freedom_are_satterthwaites(size):
    rng = np.random.default_rng(0)
    result = rdr.fit(effect(rows(rng, NORMAL, rng.random(size) < 0.2)), OLS)
    squares = result["effect"].weights() ** 2
    wanted = squares.sum() ** 2 / (squares**2).sum() - 1
    assert 1 / freedoms(result).effect == pytest.approx(1 / wanted, rel=0.1, abs=0.001)


@pytest.mark.expects("borrowed_variance")
def test_a_group_of_one_treated_and_one_control_cluster():
    rng, state = np.random.default_rng(0), np.arange(800) // 20
    data = rows(rng, NORMAL, state % 2, rng.normal(size=40)[state], state=state, g=1 * (state > 1))
    design = rdr.treatment_effect(data, outcome="y", treatment="d", by="g", cluster="state")
    result = rdr.fit(design, rdr.Linear("d * g"))
    assert result["effect | g=0"].std_error == pytest.approx((2 * (1 + 2 / 20)) ** 0.5, rel=0.3)
    assert marked(result, "effect | g=0")
    assert not marked(result, "effect | g=1")


@pytest.mark.expects("few_clusters", "no_standard_error")
def test_with_nobody_to_borrow_from_there_is_no_interval():
    rng = np.random.default_rng(0)
    result = rdr.fit(
        effect(rows(rng, NORMAL, np.arange(60) < 20, c=np.arange(60) // 20), cluster="c")
    )
    assert np.isnan(result["effect"].conf_int()).all()
    assert "no standard error" in str(result)


@pytest.mark.parametrize("treated", [1, 8])
@pytest.mark.expects("borrowed_variance")
def test_partitions_and_the_order_of_rows_change_nothing(treated):
    rng = np.random.default_rng(0)
    state = few_units.states(rng, 60)
    data = rows(rng, NORMAL, state % 20 < treated, state=state, g=state // 20)
    with dask.config.set(scheduler="synchronous"):
        one, other = (
            rdr.fit(effect(held, cluster="state", by="g"), SATURATED)
            for held in (data, parted(data.sample(frac=1, random_state=0)))
        )
    for table in (rdr.Result.summary, rdr.Result.tests, partial(rdr.Result.conf_int, joint=True)):
        np.testing.assert_allclose(table(one), table(other), atol=1e-6)


@pytest.mark.parametrize("name", list(TESTS)[:3])
def test_the_test_of_earlier_trends_holds_its_size_and_finds_a_trend(name):
    assert few_units.rejections(TESTS[name], OLS, NOISES["t(3)"], range(20)) <= 0.15
    assert few_units.rejections(partial(TESTS[name], trend=0.2), OLS, NORMAL, range(10)) >= 0.8


def test_more_leads_than_clusters_still_show_a_trend():
    for trend in (0.3, 30):
        design = drawn(partial(TESTS["38 leads, 32 clusters"], trend=trend))
        assert rdr.fit(design, OLS).tests().p_value.item() < 0.01


@pytest.mark.expects("borrowed_variance")
def test_a_test_without_power_says_so():
    result = rdr.fit(drawn(partial(few_units.pre_trend, [2, 2], 30, trend=5)), OLS)
    assert result.tests().p_value.isna().all()
    assert "has no power" in str(result)


def test_many_small_groups():
    assert few_units.rejections(few_units.equal_groups, SATURATED, NORMAL, range(20)) <= 0.1
    rng, g = np.random.default_rng(0), np.arange(600) // 30
    d = rng.random(600) < 0.5
    assert (
        rdr.fit(effect(rows(rng, NORMAL, d, d * (g % 2), g=g), by="g")).tests().p_value.item()
        < 0.05
    )


@pytest.mark.expects("borrowed_variance")
def test_the_castle_doctrine():
    data = pytest.importorskip("causaldata").castle.load_pandas().data
    data["first"] = data.year.where(data.post > 0).groupby(data.sid).transform("min")
    roles = {"outcome": "l_homicide", "unit": "sid", "time": "year", "first_treated": "first"}
    result = rdr.fit(rdr.difference_in_differences(data, **roles), OLS)
    assert result.tests().p_value.item() > 0.01
    assert not marked(result, "effect")


def rare_events(seed, risk):
    rng = np.random.default_rng(seed)
    time = np.where(rng.random(1040) < risk, rng.uniform(0, 10, 1040), 10)
    data = pd.DataFrame({"time": time, "event": time < 10, "d": np.arange(1040) < 40})
    design = rdr.survival(data, time="time", event="event", treatment="d", horizons=[10])
    return rdr.fit(design, OLS)["rmst effect"].conf_int()


@pytest.mark.expects("no_events")
def test_a_restricted_mean_with_few_events_or_none():
    assert sum(low < 0 < high for low, high in (rare_events(s, 0.017) for s in range(20))) >= 19
    low, high = rare_events(0, risk=0)
    assert low == pytest.approx(-10 * stats.beta.ppf(0.975, 1, 40), rel=0.01)
    assert 0 < high < 0.1


@pytest.mark.expects("extreme_weights")
def test_weights_with_an_effective_size_near_one_are_never_silent():
    long = public_data("blackwell.csv").query("demName != 'Brady'")
    covariates = long.columns.drop(["demName", "time", "d.gone.neg", "demprcnt"]).tolist()
    weeks = long.pivot(index="demName", columns="time", values="d.gone.neg").add_prefix("d")
    wide = long[long.time == 1].set_index("demName").join(weeks)
    roles = {"treatments": list(weeks), "covariates": [covariates, [], [], [], []]}
    design = rdr.time_varying(wide, outcome="demprcnt", **roles)
    result = rdr.fit(design, rdr.KernelRidge(riesz_penalty=1e-9))
    assert result.diagnostics().effective_sample_size.min() < 2
    assert any(d.code == "extreme_weights" and "never" in d.estimands for d in result.doubts)
    assert marked(result, "always - never")
