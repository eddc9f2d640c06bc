"""Rows that vanish with their missing values, and blanks that mean zero."""

import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

from few_units import NOISES, did, long_panel
from helpers import fixed, parted, warns

pytestmark = pytest.mark.usefixtures("one_thread")


OLS, NORMAL = rdr.Linear(), NOISES["normal"]


PANEL = long_panel(np.random.default_rng(0), NORMAL, np.repeat([0, 3, 6], 30), periods=8)


def lifetimes(size=1000):
    rng = np.random.default_rng(0)
    steps = rng.geometric(0.1, size)
    return pd.DataFrame({"t": steps.clip(max=9), "e": 1 * (steps < 10), "d": np.arange(size) % 2})


def survival(data, **roles):
    return rdr.survival(data, time="t", event="e", treatment="d", **roles)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_dropping_a_whole_cohort_warns(held):
    data = PANEL[(PANEL["first"] != 6) | (PANEL.time != 2)]
    with warns("dropped_cohort", "most or all of the cohort 6,"):
        result = rdr.fit(did(held(data), missing="drop"), OLS)
    assert "missing values: 30 units." in str(result)


@pytest.mark.parametrize("role", ["treatment", "by"])
def test_dropping_a_whole_arm_or_group_warns(role):
    data = PANEL.assign(k=PANEL.id % 3, d=PANEL.time % 2, x=PANEL.x.where(PANEL.id % 3 < 2))
    roles = {"outcome": "y", "treatment": "d", "covariates": ["x"], role: "k"}
    with warns("dropped_level", "every row in which 'k' is 2"):
        rdr.fit(rdr.treatment_effect(data, **roles, missing="drop"), fixed())


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("yes", [1, True, "Yes"])
def test_an_event_that_is_one_or_blank(yes, held):
    data = held(lifetimes().assign(e=lambda d: d.e.map({1: yes})))
    with pytest.raises(rdr.InputError, match=r"blank seems to mean 0.*fillna") as refusal:
        survival(data)
    assert "drop" not in str(refusal.value)
    with warns("blank_as_zero", "blank seems to mean 0"):
        rdr.fit(survival(data, missing="drop", horizons=[3]), OLS)


def test_a_few_typed_zeros_do_not_hide_that_blanks_mean_zero():
    data = lifetimes()
    data["e"] = data.e.mask((data.e == 0) & (data.index > 20))
    with pytest.raises(rdr.InputError, match=r"Apart from \d+ rows.*blank seems to mean 0"):
        survival(data)
