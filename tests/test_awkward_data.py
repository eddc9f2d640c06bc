"""Times, vanishing rows and doses as users have them: the right value, or else the cause."""

import json
import re
from datetime import date

import dask
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor

import kernel_rdr as rdr
from kernel_rdr.cli.main import main

from few_units import NOISES, did, long_panel
from helpers import fixed, numbers, parted, public_data

OLS, NORMAL = rdr.Linear(), NOISES["normal"]
PANEL = long_panel(np.random.default_rng(0), NORMAL, np.repeat([0, 3, 6], 30), periods=8)
MONTHS = pd.period_range("2019-09", periods=9, freq="M")
EXACT = 2019 + np.arange(9) / 12


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def retimed(times, starts=None):
    """The panel with `times[t]` for time t, and a missing value for never."""
    times, starts = pd.Series(times), pd.Series(times if starts is None else starts)
    first = starts.reindex(PANEL["first"].replace(0, -1))
    return PANEL.assign(time=times[PANEL.time].array, first=first.array)


@pytest.mark.parametrize(
    ("times", "starts"),
    [
        (EXACT, EXACT.round(3)),
        (EXACT, EXACT.round(2)),
        (EXACT.round(3), EXACT),
        (EXACT.round(2), EXACT.round(3)),
        (EXACT.astype(np.float32), EXACT),
        (EXACT, EXACT.astype(np.float32)),
        (np.arange(9) / 10, np.arange(9, dtype=np.float32) / 10),
        (np.arange(9) / 10, np.arange(9) * 0.1),
    ],
)
def test_times_match_within_their_precision(times, starts):
    found, wanted = (rdr.fit(did(data), OLS) for data in (retimed(times, starts), PANEL))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-10)
    lags = found.curve().time_since_adoption
    np.testing.assert_allclose(lags, np.arange(-4, 6) * np.diff(times).mean(), rtol=0.02)


def test_times_that_differ_between_units_by_noise_alone():
    data = retimed(EXACT)
    data["time"] = data.time.where(data.id % 2 == 0, data.time.astype(np.float32))
    np.testing.assert_allclose(*(numbers(rdr.fit(did(d), OLS)) for d in (data, PANEL)), atol=1e-10)
    assert rdr.widen(data, unit="id", time="time", varying=["y"]).shape == (90, 3 + 8)


CALENDARS = {
    "periods": MONTHS,
    "month starts": MONTHS.to_timestamp(),
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "dates": [day.date() for day in MONTHS.to_timestamp()],
    "time zone": MONTHS.to_timestamp().tz_localize("Europe/Paris"),
    "text months": MONTHS.astype(str),
    "text dates": MONTHS.to_timestamp().astype(str),
    "text quarters": pd.period_range("2019Q1", periods=9, freq="Q").astype(str),
    "years": pd.date_range("2010-01-01", periods=9, freq="YS"),
    "weeks": pd.date_range("2019-12-02", periods=9, freq="W"),
    "working days": pd.bdate_range("2019-12-02", periods=9),
    "waves": pd.to_datetime("2019-01-05") + pd.to_timedelta(np.arange(9) ** 2 * 17, "D"),
    "201909": MONTHS.strftime("%Y%m").astype(int),
    "20190901": MONTHS.strftime("%Y%m01").astype(int),
    "20193": [20191, 20192, 20193, 20194, 20201, 20202, 20203, 20204, 20211],
    "2019.3": [2019.1, 2019.2, 2019.3, 2019.4, 2020.1, 2020.2, 2020.3, 2020.4, 2021.1],
    "201952": [201948, 201949, 201950, 201951, 201952, 202001, 202002, 202003, 202004],
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_lags_are_counted_in_periods(calendar):
    found, wanted = (rdr.fit(did(data), OLS) for data in (retimed(CALENDARS[calendar]), PANEL))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-10)
    assert list(found)[-11:] == list(wanted)[-11:]


@pytest.mark.parametrize("held", [parted, pl.from_pandas])
def test_dates_in_other_frames(held):
    result = rdr.fit(did(held(retimed(MONTHS.to_timestamp()))), OLS)
    wanted = rdr.fit(did(PANEL), OLS)["cohort 3 at 5"].estimate
    assert result["cohort 2019-12-01 at 2020-02-01"].estimate == pytest.approx(wanted)


def test_an_adoption_within_a_period():
    middle = MONTHS.to_timestamp() + pd.Timedelta(days=14)
    found, wanted = (rdr.fit(did(data), OLS) for data in (retimed(MONTHS, middle), PANEL))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-10)
    for data in (retimed(MONTHS.to_timestamp(), middle), retimed(EXACT, EXACT + 0.012)):
        with pytest.warns(rdr.EstimationWarning, match="adopt after the time.*count as untreated"):
            rdr.fit(did(data), OLS)


@pytest.mark.parametrize("code", ["%y%m", "%m%Y", "%Y%-m"])
def test_codes_that_are_not_understood_warn(code):
    with pytest.warns(rdr.EstimationWarning, match="seem to be codes"):
        rdr.fit(did(retimed(MONTHS.to_timestamp().strftime(code).astype(int))), OLS)


def test_quarters_in_text_belong_to_the_fiscal_year_of_the_times():
    quarters = pd.period_range("2019Q3", periods=9, freq="Q-MAR")
    found = rdr.fit(did(retimed(quarters, quarters.astype(str))), OLS)
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(did(PANEL), OLS)), atol=1e-10)


@pytest.mark.parametrize("never", ["9999-12-31", date(9999, 12, 31), "2200-01-01"])
def test_a_far_date_means_never(never):
    data = retimed(MONTHS.to_timestamp().date)
    found = rdr.fit(did(data.assign(first=data["first"].fillna(never))), OLS)
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(did(PANEL), OLS)), atol=1e-10)


@pytest.mark.parametrize(
    ("labels", "doubtful"),
    [
        (["pre", "post"], True),
        (["12/01/2019", "01/01/2020"], True),
        (["baseline", "6 months"], True),
        (["1 month", "12 months"], False),
        (["2019-12-01", "2020-01-01"], False),
    ],
)
def test_labels_that_do_not_show_their_order(labels, doubtful, recwarn):
    data = pd.DataFrame({"id": 1, "t": labels, "a": [0, 1]})
    rdr.widen(data, unit="id", time="t", varying=["a"])
    assert any("do not show their order" in str(one.message) for one in recwarn) == doubtful


def test_a_flag_is_not_taken_for_a_time_in_silence():
    data = PANEL.assign(time=PANEL.time - 1, first=1 * (PANEL["first"] > 0))
    for never in (0, np.nan):
        with pytest.warns(rdr.EstimationWarning, match="seems to be a flag"):
            rdr.fit(did(data.replace({"first": {0: never}})), OLS)
    assert not rdr.fit(did(data[data.time < 2]), OLS).warnings
    with pytest.raises(rdr.InputError, match="Pass a 0/1 flag as treatment="):
        did(data.assign(first=data["first"] * (data.time > 3)))


def lifetimes(size=1000):
    rng = np.random.default_rng(0)
    steps = rng.geometric(0.1, size)
    return pd.DataFrame({"t": steps.clip(max=9), "e": 1 * (steps < 10), "d": np.arange(size) % 2})


def survival(data, **roles):
    return rdr.survival(data, time="t", event="e", treatment="d", **roles)


@pytest.mark.parametrize(
    ("times", "horizons"),
    [
        (lambda t: (t / 10).astype(np.float32), [0.3, 0.7, 0.9]),
        (lambda t: (t / 10).astype(np.float16), [0.3, 0.7, 0.9]),
        (lambda t: t * 0.1, [0.3, 0.7, 0.9]),
        (lambda t: t / 10, np.float32([0.3, 0.7, 0.9])),
        (lambda t: t / 12, [0.25, 0.583, 0.75]),
        (lambda t: ((t + 1) / 12).round(3), np.array([4, 8, 10]) / 12),
    ],
)
def test_horizons_match_within_the_times_precision(times, horizons):
    data = lifetimes()
    found = rdr.fit(survival(data.assign(t=times(data.t)), horizons=horizons), OLS).curve()
    treated = data[data.d == 1]
    wanted = [(treated.e * (treated.t <= t)).mean() for t in (3, 7, 9)]
    np.testing.assert_allclose(found.estimate[found.curve == "treated"], wanted)


@pytest.mark.parametrize(("start", "kind"), [(2005, "calendar years"), (43_000, "dates")])
def test_a_date_as_a_survival_time(start, kind):
    with pytest.warns(rdr.EstimationWarning, match=f"seems to hold {kind}.*Subtract"):
        rdr.fit(survival(lifetimes().eval(f"t = t + {start}")), OLS)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_dropping_a_whole_cohort_warns(held):
    data = PANEL[(PANEL["first"] != 6) | (PANEL.time != 2)]
    with pytest.warns(rdr.EstimationWarning, match="most or all of the cohort 6,"):
        result = rdr.fit(did(held(data), missing="drop"), OLS)
    assert "missing values: 30 units." in str(result)


@pytest.mark.parametrize("role", ["treatment", "by"])
def test_dropping_a_whole_arm_or_group_warns(role):
    data = PANEL.assign(k=PANEL.id % 3, d=PANEL.time % 2, x=PANEL.x.where(PANEL.id % 3 < 2))
    roles = {"outcome": "y", "treatment": "d", "covariates": ["x"], role: "k"}
    with pytest.warns(rdr.EstimationWarning, match="every row in which 'k' is 2"):
        rdr.fit(rdr.treatment_effect(data, **roles, missing="drop"), fixed())


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("yes", [1, True, "Yes"])
def test_an_event_that_is_one_or_blank(yes, held):
    data = held(lifetimes().assign(e=lambda d: d.e.map({1: yes})))
    with pytest.raises(rdr.InputError, match=r"blank seems to mean 0.*fillna") as refusal:
        survival(data)
    assert "drop" not in str(refusal.value)
    with pytest.warns(rdr.EstimationWarning, match="blank seems to mean 0"):
        rdr.fit(survival(data, missing="drop", horizons=[3]), OLS)


def test_a_few_typed_zeros_do_not_hide_that_blanks_mean_zero():
    data = lifetimes()
    data["e"] = data.e.mask((data.e == 0) & (data.index > 20))
    with pytest.raises(rdr.InputError, match=r"Apart from \d+ rows.*blank seems to mean 0"):
        survival(data)


def rare_in_a_small_arm(treated):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(1040) < treated), "m": rng.random(1040) < 0.02})
    data["m"] &= data.index >= 40
    return data.assign(
        y=5 * data.m + rng.normal(size=1040), score=3 - data.m * (1 + data.index % 2)
    )


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda d, **r: rdr.mediation(d, outcome="y", mediators=["m"], **r), "rarer value"),
        (lambda d, **r: rdr.surrogate(d, d[40:], outcome="y", surrogates=["m"], **r), "rarer"),
        (lambda d, **r: rdr.treatment_effect(d, outcome="score", **r), "is 3 in all of the 40"),
    ],
)
def test_a_rare_value_that_a_small_arm_lacks(design, message):
    with pytest.warns(rdr.EstimationWarning, match=message):
        rdr.fit(design(rare_in_a_small_arm(40), treatment="d"), OLS)
    assert not rdr.fit(design(rare_in_a_small_arm(520), treatment="d"), OLS).warnings


def leaving(until, size=2000):
    """The rows with x = 1 have a high risk late, and leave evenly up to this time."""
    rng = np.random.default_rng(0)
    z, x = rng.normal(size=size), rng.random(size) < 0.3
    end = np.where(x, 7 * rng.weibull(3, size), rng.exponential(30, size))
    left = np.where(x, rng.uniform(0, until, size), 99)
    columns = {"x": 1 * x, "z": z, "score": x + rng.random(size), "d": np.arange(size) % 2}
    return pd.DataFrame(columns).assign(t=np.minimum(end, left), e=end <= left)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("marker", ["x", "score"])
@pytest.mark.parametrize("until", [5, 9])
def test_rows_of_one_kind_that_all_leave(until, marker, held):
    design = survival(held(leaving(until)), covariates=["z", marker], horizons=[2, 10])
    with pytest.warns(rdr.EstimationWarning, match=f"rows in which '{marker}' is .* have left"):
        printed = str(rdr.fit(design, OLS))
    assert "effect at 10 [" in printed
    assert "effect at 2 [" not in printed
    assert not rdr.fit(survival(leaving(40), covariates=["z", marker], horizons=[10]), OLS).warnings


def test_rows_of_one_kind_that_leave_over_many_periods():
    data, periods = leaving(1), range(1, 9)
    stay = np.where(data.x, data.index % 7 + 1, 99)
    for t in periods:
        data[f"d{t}"], data[f"c{t}"] = data.d, 1 * (t < stay)
    roles = {"treatments": [f"d{t}" for t in periods], "observed": [f"c{t}" for t in periods]}
    design = rdr.time_varying(data, outcome="z", covariates=[["x"], *[[]] * 7], **roles)
    with pytest.warns(rdr.EstimationWarning) as caught:
        rdr.fit(design, OLS)
    assert any("period 7, nearly all the rows in which 'x' is 1" in str(w.message) for w in caught)


@pytest.mark.parametrize("covariates", [[], ["--covariates", "y"]])
def test_earlier_outcomes_of_a_long_file_are_in_the_history(covariates, tmp_path, capsys):
    rng, y, periods = np.random.default_rng(0), np.zeros(2000), []
    for t in range(3):
        d = 1 * (y + rng.normal(size=2000) > 0)
        y = 0.8 * y + rng.normal(size=2000)
        periods.append(pd.DataFrame({"id": range(2000), "t": t, "d": d, "y": y}))
    pd.concat(periods).to_csv(path := tmp_path / "long.csv", index=False)
    flags = "--outcome y --treatments d --unit id --time t --model linear --json"
    assert main(["time-varying", str(path), *flags.split(), *covariates]) == 0
    stored = json.loads(capsys.readouterr().out)
    assert stored["stages"][-1]["columns"] == ["Intercept", "d_0", "y_0", "d_1", "y_1", "d_2"]
    assert abs(stored["estimates"]["always - never"]["estimate"]) < 0.25


def doses(dose, jump=0):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    d = dose(rng, x)
    data = pd.DataFrame({"x": x, "d": d, "y": 0.5 * d + jump * (d > 0) + x + rng.normal(size=2000)})
    return rdr.dose_response(data, outcome="y", treatment="d", covariates=["x"], doses=[0, 3, 6])


@pytest.mark.parametrize("most", [6, 10])
def test_a_jump_from_a_zero_that_is_no_commoner_than_other_doses(most):
    def whole(rng, x):
        return rng.integers(most + 1, size=len(x))

    assert not any("jump" in one for one in rdr.fit(doses(whole), OLS).warnings)
    with pytest.warns(rdr.EstimationWarning) as caught:
        rdr.fit(doses(whole, jump=2), OLS)
    assert any(re.search("jump by (1.[6-9]|2)", str(one.message)) for one in caught)


TREES = rdr.Learner(HistGradientBoostingRegressor(max_iter=60, max_depth=3))


@pytest.mark.parametrize("whole", [True, False])
def test_trees_give_a_slope(whole):
    def dose(rng, x):
        return (rng.uniform(-0.5, 10.5, len(x)) + 0.3 * x).round(0 if whole else 9).clip(0, 10)

    slope = rdr.fit(doses(dose), TREES)["slope"]
    assert abs(slope.estimate - 0.5) < 0.05
    assert slope.std_error < 0.05


@pytest.mark.filterwarnings("ignore:.*rests on extrapolation")
@pytest.mark.parametrize("model", [None, OLS, TREES, fixed(kernel=gk.LinearKernel(ard_num_dims=2))])
@pytest.mark.parametrize("least", [0, 1])
def test_a_jump_from_no_dose_is_not_in_the_slope(least, model):
    design = doses(lambda rng, x: (x + rng.normal(size=2000) > 0) * rng.uniform(least, 10, 2000), 2)
    result = rdr.fit(design, model)
    assert result["slope"].estimate == pytest.approx(0.5, abs=0.06)
    assert (result["mean at 3"] - result["mean at 0"]).estimate == pytest.approx(3.5, abs=0.35)
    assert "among the rows with d above zero" in str(result)
    at = result["mean at 3"].regression(pd.DataFrame({"x": 0, "d": [0, 3]}))
    assert at.diff()[1] == pytest.approx(3.5, abs=0.4)


@pytest.mark.parametrize(
    "rule", [lambda x: 3 + x, lambda x: 3 + 3 * np.sin(2 * x), lambda x: 6 * abs(x) // 1]
)
def test_a_dose_that_is_a_function_of_a_covariate(rule):
    with pytest.warns(rdr.EstimationWarning) as caught:
        result = rdr.fit(doses(lambda rng, x: rule(x)), fixed())
    assert any("nearly a function of 'x'" in str(one.message) for one in caught)
    assert "slope [" in str(result)


def test_a_two_period_panel_has_the_robustness_of_its_differences():
    data = long_panel(np.random.default_rng(0), NORMAL, 2 * (np.arange(500) < 150), periods=2)
    changes = data.assign(y=data.groupby("id").y.diff(), d=data["first"] > 0).dropna()
    roles = {"outcome": "y", "treatment": "d", "target": "treated"}
    found, wanted = (
        rdr.fit(design, OLS)["effect"].sensitivity()
        for design in (did(data), rdr.treatment_effect(changes, **roles))
    )
    assert found.robustness_value == pytest.approx(wanted.robustness_value)
    assert found.bounds(0.1, 0.1) == pytest.approx(wanted.bounds(0.1, 0.1), abs=0.005)


@pytest.mark.filterwarnings("ignore:.*rests on extrapolation")
@pytest.mark.parametrize("target", ["all", "treated", "control"])
def test_balance_follows_the_convention_for_its_target(target):
    data = public_data("lalonde_cps3.csv")
    roles = {"outcome": "re78", "treatment": "treat", "covariates": ["age", "re74"]}
    table = rdr.fit(rdr.treatment_effect(data, **roles, target=target), OLS).balance()
    arms = data.groupby("treat").re74
    variance = {"all": arms.var().mean(), "control": arms.var()[0], "treated": arms.var()[1]}
    found = table.set_index(["estimand", "covariate"]).before["effect", "re74"]
    assert found == pytest.approx(arms.mean().diff()[1] / variance[target] ** 0.5)


def test_a_warning_of_extrapolation_counts_the_comparable_rows():
    rng = np.random.default_rng(0)
    x = np.r_[rng.uniform(0, 1, 200), rng.uniform(0, 1, 80), rng.uniform(1, 9, 7920)]
    data = pd.DataFrame({"x": x, "d": np.arange(8200) < 200, "y": rng.normal(size=8200)})
    design = rdr.treatment_effect(
        data, outcome="y", treatment="d", covariates="x", target="treated"
    )
    with pytest.warns(
        rdr.EstimationWarning, match=r"only \d\.\d% of the comparable rows do"
    ) as got:
        rdr.fit(design, OLS)
    assert "regime" not in str(got[0].message)
