"""What a policy returns is matched to its rows, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from helpers import numbers, parted, two_periods

pytestmark = [
    pytest.mark.filterwarnings("ignore:The inplace keyword"),
    pytest.mark.usefixtures("one_thread"),
]


OLS = rdr.Linear()


def same(found, wanted, model=OLS):
    np.testing.assert_allclose(*(numbers(rdr.fit(d, model)) for d in (found, wanted)), atol=1e-8)


def signs():
    """Treating where x > 0 has the mean 0.5."""
    rng = np.random.default_rng(0)
    x, d = rng.permutation(np.tile([-1, 1], 100)), rng.integers(2, size=200)
    return pd.DataFrame({"x": x, "v": rng.normal(size=200), "d": d, "y": d * x})


def value(data, policy):
    roles = {"outcome": "y", "treatments": ["d"], "covariates": ["x", "v"]}
    design = rdr.time_varying(data, **roles, regimes={"rule": policy})
    return rdr.fit(design, rdr.Linear("d * x"))["rule"].estimate


def sorting_in_place(result, **options):
    def policy(seen, name):
        seen.sort_values("v", inplace=True, **options)
        return result(seen.x > 0)

    return policy


FRAMES = {
    "plain": signs(),
    "shuffled": signs().sample(frac=1, random_state=0),
    "sorted": signs().sort_values("x"),
    "named": signs().rename(lambda j: f"unit {j}"),
    "two levels": signs().set_index([np.arange(200) // 7, np.arange(200) % 7]),
}


REPEATING = {"repeats": signs().rename(lambda j: j // 4), "one label": signs().rename(lambda j: 0)}


IN_ORDER = {
    "series": lambda seen, name: seen.x > 0,
    "array": lambda seen, name: np.where(seen.x > 0, 1, 0),
    "fresh series": lambda seen, name: pd.Series(np.where(seen.x > 0, 1, 0)),
    "one column": lambda seen, name: seen[["x"]] > 0,
}


LABELLED = {
    "sorts": lambda seen, name: seen.sort_values("x").x > 0,
    "sorts in place": sorting_in_place(lambda series: series),
    "groups": lambda seen, name: seen.groupby(seen.v > 0)[["x"]].apply(lambda part: part.x > 0),
}


UNLABELLED = {
    "sorts to an array": lambda seen, name: seen.sort_values("x").x.to_numpy() > 0,
    "sorts and forgets": lambda seen, name: seen.sort_values("x", ignore_index=True).x > 0,
    "in place to an array": sorting_in_place(np.asarray),
    "in place and forgets": sorting_in_place(lambda series: series, ignore_index=True),
}


@pytest.mark.parametrize("policy", IN_ORDER | LABELLED | UNLABELLED)
@pytest.mark.parametrize("data", FRAMES | REPEATING)
def test_a_policy_is_matched_to_its_rows_or_refused(data, policy):
    must_work = policy in IN_ORDER or (policy in LABELLED and data in FRAMES)
    try:
        found = value((FRAMES | REPEATING)[data], (IN_ORDER | LABELLED | UNLABELLED)[policy])
    except rdr.InputError as error:
        found = str(error)
    assert found == pytest.approx(0.5) or (not must_work and "keep the order" in str(found))


@pytest.mark.parametrize("data", ["shuffled", "sorted"])
def test_a_series_made_before_the_frame_was_sorted(data):
    before = signs().x > 0
    assert value(FRAMES[data], lambda seen, name: before) == pytest.approx(0.5)
    with pytest.raises(rdr.InputError, match="without the labels of 100 rows"):
        value(FRAMES[data], lambda seen, name: before[100:])
    with pytest.raises(rdr.InputError):
        value(parted(FRAMES[data]), lambda seen, name: before)


def test_polars_policies():
    data = pl.from_pandas(signs())
    assert value(data, lambda seen, name: pl.col("x") > 0) == pytest.approx(0.5)
    assert value(data, lambda seen, name: pl.lit(1)) == pytest.approx(0)
    with pytest.raises(rdr.InputError, match="keep the order"):
        value(data, lambda seen, name: seen.sort("x")["x"] > 0)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_a_regime_by_treatment_name(kind):
    wanted = two_periods(regimes={"late": (0, 1)})
    same(two_periods(regimes={"late": kind({"d2": 1, "d1": 0})}), wanted)
    with pytest.raises(rdr.InputError, match="treatments are 'd1', 'd2'"):
        two_periods(regimes={"late": kind({1: 0, 0: 1})})
