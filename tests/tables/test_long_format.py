import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from helpers import public_data

LONG = pd.DataFrame(
    {
        "id": ["b", "a", "b", "a", "a", "b"],
        "week": [10.0, 2, 2, 10, 1, 1],
        "dose": [6, 2, 5, 3, 1, 4],
        "site": ["x", "y", "x", "y", "y", "x"],
        "y": [7.0, None, None, 8, None, None],
    }
)
WIDE = {"id": ["a", "b"], "site": ["y", "x"], "y": [8, 7]}
WIDE |= {"dose_1": [1, 4], "dose_2": [2, 5], "dose_10": [3, 6]}


def widen(data, **changes):
    return rdr.widen(data, **{"unit": "id", "time": "week", "varying": ["dose"]} | changes)


@pytest.mark.parametrize("seed", range(4))
def test_any_row_order_and_either_library(seed):
    data = LONG.sample(frac=1, random_state=seed).set_axis([0] * 6)
    before = data.copy()
    assert list(widen(data).to_dict("list").items()) == list(WIDE.items())
    assert widen(pl.from_dict(data.to_dict("list"))).to_dict(as_series=False) == WIDE
    pd.testing.assert_frame_equal(data, before)


def test_those_who_left_have_missing_cells():
    data = LONG.drop(index=0).assign(kind=pd.Categorical(list("uvuvu")))
    wide = widen(data, varying=["dose", "kind"], incomplete="keep")
    np.testing.assert_equal(wide["dose_10"].to_numpy(), [3, np.nan])
    assert wide["kind_10"].dtype == data["kind"].dtype
    other = widen(pl.from_dict(LONG[1:].to_dict("list")), incomplete="keep")
    assert other["dose_10"].to_list() == [3, None]


def test_periods_in_words_keep_the_order_of_their_numbers():
    names = list(widen(LONG.assign(week="w" + LONG.week.astype(int).astype(str))))
    assert names.index("dose_w2") < names.index("dose_w10")


def test_dates_name_their_columns():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(LONG.week, "D")
    assert "dose_2020-01-11" in widen(LONG.assign(week=dates))


@pytest.mark.parametrize(
    ("data", "changes", "message"),
    [
        (pd.concat([LONG, LONG[:1]]), {}, "duplicate rows for 1 unit-period: id 'b' at week 10"),
        (LONG[1:], {}, "missing 1 unit-period: id 'b' at week 10"),
        (LONG.assign(site=list("xyzyyx")), {}, "'site' varies within 1 unit: 'b'"),
        (LONG.assign(week=[None, 2, 2, 10, 1, 1]), {}, "'week' is missing in 1 row"),
        (LONG.assign(dose_1=0), {}, "named 'dose_1'"),
        (LONG, {"varying": ["does"]}, "Did you mean 'dose'"),
        (LONG, {"varying": ["week"]}, "two roles"),
        (LONG, {"incomplete": "drop"}, "'error' or 'keep'"),
    ],
)
def test_faults_are_named(data, changes, message):
    with pytest.raises(rdr.InputError, match=message):
        widen(data, **changes)


def test_blackwell_has_a_race_with_another_races_last_week():
    data = public_data("blackwell.csv")
    varying = ["d.gone.neg", "d.gone.neg.l1", "d.gone.neg.l2", "d.neg.frac.l3"]
    with pytest.raises(rdr.InputError, match="varies within 1 unit: 'Brady'"):
        rdr.widen(data, unit="demName", time="time", varying=varying)
    wide = rdr.widen(data[data.demName != "Brady"], unit="demName", time="time", varying=varying)
    assert len(wide) == 113


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_widening_beside_a_column_of_lists(library):
    columns = {
        "id": [1, 1, 2, 2],
        "t": [1, 2] * 2,
        "x": [1, 2, 3, 4],
        "tags": [["a"]] * 2 + [[]] * 2,
    }
    wide = rdr.widen(library(columns), unit="id", time="t", varying=["x"])
    assert list(wide["x_2"]) == [2, 4]
