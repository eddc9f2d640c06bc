"""Instruments and differences in differences."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

import questions
import real_data_cases
from helpers import MODELS, fixed, numbers, parted, public_data, warns

pytestmark = pytest.mark.usefixtures("one_thread")

OLS, PANEL = rdr.Linear(), questions.staggered(300, 1)
PENSION = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]


def test_card():
    roles = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4", "missing": "drop"}
    covariates = ["exper", "black", "south", "married", "smsa"]
    found = rdr.fit(rdr.instrument(public_data("card.csv"), **roles, covariates=covariates), OLS)
    assert list(found) == ["reduced_form", "first_stage", "effect"]
    assert found["effect"].estimate == pytest.approx(0.1241642, abs=1e-7)
    assert found["effect"].std_error == pytest.approx(0.049158, rel=0.01)


@pytest.mark.expects("imbalance")
def test_401k():
    roles = {"outcome": "net_tfa", "treatment": "p401", "instrument": "e401"}
    design = rdr.instrument(public_data("pension_401k.csv"), **roles, covariates=PENSION)
    found = rdr.fit(design, OLS)
    assert found["effect"].estimate == pytest.approx(8502.322927)
    assert found["first_stage"].estimate == pytest.approx(0.693481)
    assert 11489 - 1700 < rdr.fit(design)["effect"].estimate < 12413 + 1700


def test_the_weak_instrument_of_nhefs():
    data = public_data("nhefs_survival.csv").dropna(subset=["wt82_71", "price82"])
    roles = {"outcome": "wt82_71", "treatment": "qsmk", "instrument": "dear"}
    with warns("weak_instrument"):
        result = rdr.fit(rdr.instrument(data.assign(dear=data.price82 >= 1.5), **roles), OLS)
    assert result["effect"].estimate == pytest.approx(2.396270)
    assert result["effect"].conf_int() == (-np.inf, np.inf)
    assert result.to_dict()["estimates"]["effect"]["conf_int"] == [None, None]
    result.plot()
    assert "reduced_form" in result.plot_weights().get_title("left")


@pytest.mark.expects("imbalance")
def test_the_interval_is_anderson_and_rubins():
    case = questions.strong_instrument(400, 1, strength=0.7)
    [data], result = case.frames, pickle.loads(pickle.dumps(rdr.fit(case.build(), OLS)))
    for end in result["effect"].conf_int(0.9):
        design = rdr.instrument(data.assign(y=data.y - end * data.d), **case.roles)
        assert rdr.fit(design, OLS)["reduced_form"].p_value == pytest.approx(0.1)
    assert result["effect"].p_value == pytest.approx(result["reduced_form"].p_value)


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("name", ["distance", "steps"])
def test_an_instrument_with_many_values_is_two_stage_least_squares(name):
    """Card's instrument has two levels, so others are made from it."""
    data, covariates = public_data("card.csv"), ["exper", "black", "south"]
    data["steps"] = 2 * data.nearc4 + data.smsa
    data["distance"] = data.steps + np.random.default_rng(0).normal(size=len(data))
    roles = {"outcome": "lwage", "treatment": "educ", "instrument": name}
    result = rdr.fit(rdr.instrument(data, **roles, covariates=covariates), OLS)
    z, x = (data.assign(one=1)[[first, "one", *covariates]].to_numpy() for first in (name, "educ"))

    def two_stages(x, y):
        weights = np.linalg.solve(z.T @ x, z.T)
        return weights[0] @ y, np.linalg.norm(weights[0] * (y - x @ (weights @ y)))

    estimate, error = two_stages(x, data.lwage.to_numpy())
    assert result["effect"].estimate == pytest.approx(estimate, abs=1e-9)
    assert result["effect"].std_error == pytest.approx(error, rel=0.01)
    f = np.divide(*two_stages(z, data.educ.to_numpy())) ** 2
    assert result.tests().chi_squared.item() == pytest.approx(f, rel=0.01)
    assert "first stage is zero: F = " in str(result)


@pytest.mark.expects("imbalance")
def test_a_continuous_instrument():
    case = real_data_cases.continuous_instrument(1000, 1)
    [data], found = case.frames, rdr.fit(case.build())["effect"]
    assert found.estimate == pytest.approx(1.5, abs=3 * found.std_error)
    on_dask = rdr.fit(rdr.instrument(parted(data), **case.roles), OLS)
    np.testing.assert_allclose(numbers(on_dask), numbers(rdr.fit(case.build(), OLS)), atol=1e-8)
    with pytest.raises(rdr.InputError, match="Pass two levels, or a number"):
        rdr.instrument(data.assign(z=np.resize(["a", "b", "c"], 1000)), **case.roles)


def test_mpdta():
    roles = {
        "outcome": "lemp",
        "unit": "countyreal",
        "time": "year",
        "first_treated": "first.treat",
    }
    data = public_data("mpdta.csv")
    result = rdr.fit(rdr.difference_in_differences(data, **roles), OLS)
    cells = [
        *(-0.010503, -0.070423, -0.137259, -0.100811),
        *(0.006520, -0.002751, -0.004595, -0.041224),
        *(0.030507, -0.002726, -0.031087, -0.026054),
    ]
    np.testing.assert_allclose(result.summary().estimate[:12], cells, atol=1e-6)
    assert result["cohort 2004 at 2006"].std_error == pytest.approx(0.036436, rel=0.005)
    assert result["effect"].estimate == pytest.approx(-0.031018, abs=1e-6)
    mean = sum(result[f"after {lag}"] for lag in range(4)) / 4
    assert mean.estimate == pytest.approx(-0.077240, abs=1e-6)
    adjusted = rdr.fit(rdr.difference_in_differences(data, **roles, covariates=["lpop"]), OLS)
    assert adjusted["cohort 2004 at 2004"].estimate == pytest.approx(-0.014911, abs=1e-6)


@pytest.mark.expects("extrapolation")
def test_lalonde():
    wide = public_data("lalonde_cps_did.csv.gz").reset_index(names="man")
    data = pd.concat(wide.assign(year=year, pay=wide[f"re{year}"]) for year in (75, 78))
    roles = {"outcome": "pay", "unit": "man", "time": "year", "first_treated": "start"}
    covariates = ["age", "educ", "black", "married", "nodegree", "hisp", "re74"]
    design = rdr.difference_in_differences(
        data.assign(start=78 * data.experimental), **roles, covariates=covariates
    )
    found = rdr.fit(design, OLS)["effect"]
    assert found.estimate == pytest.approx(-1300.644576)
    assert found.std_error == pytest.approx(349.8259, rel=0.002)


def panel(change=lambda data: data, **roles):
    return rdr.difference_in_differences(change(PANEL.frames[0]), **PANEL.roles | roles)


@pytest.mark.expects("imbalance")
def test_an_average_counts_the_noise_of_the_cohorts_sizes():
    result = rdr.fit(panel(), OLS)
    first = PANEL.frames[0].groupby("id")["first"].first()
    early, late = result["cohort 3 at 3"], result["cohort 4 at 4"]
    share = (first == 3).sum() / (first > 0).sum()
    of_share = ((first == 3) - share * (first > 0)) / (first > 0).sum()
    wanted = share * early.influence + (1 - share) * late.influence
    wanted += (early.estimate - late.estimate) * of_share
    pd.testing.assert_series_equal(result["after 0"].influence, wanted, check_names=False)
    assert result.curve().time_since_adoption.tolist() == [-2, -1, 0, 1, 2]
    assert result.tests().degrees_of_freedom.tolist() == [2]
    assert "Time since adoption" in result.plot().get_xlabel()
    assert "for effect," in result.plot_balance().get_title("left")


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(first=d["first"].replace(0, np.nan)),
        lambda d: d.assign(first=d["first"].replace(0, np.inf)),
        lambda d: d.assign(first=d["first"].replace(0, 9999)),
        lambda d: d.assign(first=d["first"].where(d.time >= d["first"]).replace(0, np.nan)),
        lambda d: d.sample(frac=1, random_state=0).assign(id=lambda d: "unit " + d.id.astype(str)),
        lambda d: d.assign(x1=d.x1 + (d.time > 1) * d.y),
        pl.from_pandas,
        lambda d: parted(d.sample(frac=1, random_state=0)),
    ],
)
def test_the_same_panel_written_otherwise(change):
    np.testing.assert_allclose(
        *(numbers(rdr.fit(d, OLS)) for d in (panel(change), panel())), atol=1e-9
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[1:], "lack a time or a value.*missing='keep'"),
        (lambda d: pd.concat([d, d[:1]]), "1 duplicate row, the first for id 0 at time 1"),
        (lambda d: d[d["first"] > 0], "no comparison group"),
        (lambda d: d.assign(first=d["first"] > 0), "not a 0/1 flag"),
        (lambda d: d.assign(first=d.time), "varies within"),
        (lambda d: d.assign(time=d.time - 2), "unclear whether 0"),
        (lambda d: d.assign(time=pd.to_datetime(d.time)), "must be numeric"),
    ],
)
def test_a_panel_that_is_refused(change, message):
    with pytest.raises(rdr.InputError, match=message):
        panel(change)


@pytest.mark.expects("imbalance")
def test_gaps_and_units_that_are_treated_from_the_start():
    wanted = numbers(rdr.fit(panel(lambda d: d[d.id > 0]), OLS))
    dropped = rdr.fit(panel(lambda d: d[1:], missing="drop"), OLS)
    with warns("treated_from_start", "1 unit treated from the first time"):
        early = rdr.fit(panel(lambda d: d.assign(first=d["first"].mask(d.id == 0, 1))), OLS)
    for found in (dropped, early):
        np.testing.assert_allclose(numbers(found), wanted, atol=1e-9)


@pytest.mark.expects("imbalance")
def test_a_group_that_lacks_a_cohort():
    def marked(d):
        return d.assign(s=(d["first"] != 4) & (d.id % 2 == 0), g=d.id // 3, w=1 + d.id % 3)

    roles = {"covariates": [], "sample_weight": "w"}
    result = rdr.fit(panel(marked, **roles, by="s"), OLS)
    alone = rdr.fit(panel(lambda d: marked(d).query("s"), **roles), OLS)
    assert result["effect | s=1"].estimate == pytest.approx(alone["effect"].estimate)
    assert "after -2 | s=1" not in result
    result.plot()
    assert rdr.fit(panel(marked, by="s", cluster="g"), folds=3)["effect | s=1"].std_error > 0


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("case", [PANEL, questions.strong_instrument(200, 1)])
@pytest.mark.parametrize("model", MODELS)
def test_the_identities_hold(case, model):
    result = rdr.fit(case.build(), MODELS[model])
    assert rdr.check_identities(result).passed
    assert len(result.balance()) > 0


def test_an_instrument_on_dask():
    case, model = questions.strong_instrument(400, 1), fixed(solver=rdr.Nystrom(30))
    found = rdr.fit(rdr.instrument(parted(case.frames[0]), **case.roles), model)
    pd.testing.assert_frame_equal(
        found.summary(), rdr.fit(case.build(), model).summary(), atol=1e-7
    )


def test_an_instrument_with_a_heap_at_zero_is_not_taken_for_weak():
    rng = np.random.default_rng(1)
    x, u, noise = rng.normal(size=(3, 600))
    z = rng.exponential(size=600) * (rng.random(600) < 0.3)
    data = pd.DataFrame({"x": x, "z": z, "d": z + u + x + noise})
    data["y"] = 2 * data.d + 2 * u + x
    result = rdr.fit(
        rdr.instrument(data, outcome="y", treatment="d", instrument="z", covariates="x")
    )
    assert abs(result["first_stage"].estimate - 1) < 2 * result["first_stage"].std_error < 0.4
    assert abs(result["effect"].estimate - 2) < 2 * result["effect"].std_error
    assert "where it is not 0" in " ".join(str(result).split())
