"""Times and dates as users have them: the right value, or else the cause."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from few_units import NOISES, did, long_panel
from helpers import numbers, parted, warns

pytestmark = pytest.mark.usefixtures("one_thread")


OLS, NORMAL = rdr.Linear(), NOISES["normal"]


PANEL = long_panel(np.random.default_rng(0), NORMAL, np.repeat([0, 3, 6], 30), periods=8)


MONTHS = pd.period_range("2019-09", periods=9, freq="M")


EXACT = 2019 + np.arange(9) / 12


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
        with warns("time_between_periods"):
            rdr.fit(did(data), OLS)


@pytest.mark.parametrize("code", ["%y%m", "%m%Y", "%Y%-m"])
def test_codes_that_are_not_understood_warn(code):
    with warns("time_codes"):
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
    assert ("time_codes" in [one.message.code for one in recwarn]) == doubtful


def test_a_flag_is_not_taken_for_a_time_in_silence():
    data = PANEL.assign(time=PANEL.time - 1, first=1 * (PANEL["first"] > 0))
    for never in (0, np.nan):
        with warns("flag_as_time"):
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
@pytest.mark.expects("no_events")
def test_a_date_as_a_survival_time(start, kind):
    with warns("dates_as_times", f"seems to hold {kind}.*Subtract"):
        rdr.fit(survival(lifetimes().eval(f"t = t + {start}")), OLS)
