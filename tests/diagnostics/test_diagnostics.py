"""Balance, the spread of the weights, joint bands, and the warnings about support."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kernel_rdr as rdr

import simulations
from few_units import NOISES
from helpers import (
    MODELS,
    NHEFS,
    codes,
    effect,
    fixed,
    frame,
    freedoms,
    public_data,
    two_periods,
    warns,
)


def extrapolated(design):
    """The means that a fit warns about. The check does not depend on the model."""
    result = rdr.fit(design, rdr.Linear())
    table = result.diagnostics()
    names = set(table.estimand[table.unsupported_share > 0])
    assert codes(result).count("extrapolation") == len(names)
    return names


@pytest.mark.parametrize("model", MODELS)
def test_balance_and_diagnostics_by_hand(model):
    data = frame(200)
    result = rdr.fit(two_periods(data, observed=["c1", "c2"], sample_weight="w"), MODELS[model])
    first, second = (result["always"].weights(t) for t in (0, 1))
    stayed = data[data.c1 & data.c2 == 1]
    following = stayed[stayed.d1 & stayed.d2 == 1]
    spread = np.cov(stayed.x2, aweights=stayed.w, ddof=0) ** 0.5
    means = np.array([np.average(following.x2, weights=following.w), second @ data.x2])
    table = result.balance().set_index(["estimand", "stage", "covariate"])
    np.testing.assert_allclose(
        table.loc["always", 1, "x2"], (means - first @ data.x2) / spread, atol=1e-7
    )
    assert table.loc["always"].index.tolist() == [
        (0, "x1"),
        (0, "v"),
        (1, "x1"),
        (1, "v"),
        (1, "x2"),
    ]

    row = result.diagnostics().set_index(["estimand", "stage"]).loc["always", 1]
    assert (row.rows, row.followers) == (len(stayed), len(following))
    assert row.effective_sample_size == pytest.approx(1 / (second @ second))
    assert row.negative_share == pytest.approx(-second[second < 0].sum() / second.abs().sum())


def test_a_contrast_starts_from_the_difference_in_means():
    data = frame().assign(constant=3.0, far=lambda data: 1e9 + data.v)
    table = rdr.fit(effect(data, covariates=["x1", "far", "constant"]), rdr.Linear()).balance()
    means = data.groupby("d1")[["x1", "v"]].mean()
    found = table[table.estimand == "effect"]
    np.testing.assert_allclose(
        found.before,
        means.diff().loc[1] / data.groupby("d1")[["x1", "v"]].var().mean() ** 0.5,
        1e-5,
    )
    np.testing.assert_allclose(found.after, 0, atol=1e-6)
    assert rdr.fit(effect(covariates=[]), rdr.Linear()).balance().empty


def test_followers_of_a_rule_a_dose_and_a_mediator():
    data = frame()
    rule = {"rule": lambda seen, name: seen["x" + name[1]] > 0}
    first, second = ((data[f"x{t}"] > 0) == data[f"d{t}"] for t in (1, 2))
    found = rdr.fit(two_periods(data, regimes=rule), fixed()).diagnostics()
    assert found.followers.tolist() == [first.sum(), (first & second).sum()]
    dose = rdr.fit(simulations.shift(100, 0).build(), fixed())
    assert dose.diagnostics().followers.isna().all()
    assert "d2" in set(dose.balance().covariate)
    roles = {"outcome": "y", "treatment": "d1", "mediators": "x2"}
    found = rdr.fit(rdr.mediation(data, **roles), fixed()).diagnostics().set_index("estimand")
    assert found.followers["y10"].tolist() == [90 - data.d1.sum(), data.d1.sum()]


REGIONS = {
    "a tail": lambda x: x.x1 > 1,
    "a hole": lambda x: x.x1.abs() < 0.3,
    "a corner": lambda x: (x.x1 > 0) & (x.x2 > 0),
    "a slope": lambda x: x.x1 + x.x2 + x.x3 > 1,
    "a ring": lambda x: x.x1**2 + x.x2**2 > 2.5,
}


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.expects("extrapolation")
def test_a_region_where_nobody_is_treated(region):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(1500, 5)), columns=["x1", "x2", "x3", "v", "y"])
    data["d1"] = rng.integers(2, size=1500) * ~REGIONS[region](data)
    covariates = ["x1", "x2", "x3", "v"]
    assert extrapolated(effect(data, covariates=covariates)) == {"treated"}
    assert extrapolated(effect(data, covariates=covariates, target="treated")) == set()


@pytest.mark.expects("extrapolation")
def test_the_warning_says_where_and_marks_what_is_built_on_it():
    data = frame(600)
    result = rdr.fit(effect(data.assign(d1=data.d1 * (data.v < 0.5))), fixed())
    [message] = result.warnings
    assert "'treated'" in message
    assert "'v' from 0.4" in message or "'v' from 0.5" in message
    marked = [line.split()[0] for line in str(result).splitlines() if " [1] " in line]
    assert marked == ["treated", "effect"]


@pytest.mark.expects("imbalance", "extrapolation", "not_identified")
def test_other_ways_to_lack_support():
    data = frame(600)
    assert extrapolated(effect(data.assign(v=data.d1))) == {"control", "treated"}
    assert extrapolated(effect(data, target=data.assign(v=data.v + 4))) == {"control", "treated"}
    assert extrapolated(effect(data.assign(c1=data.v < 0.5), observed="c1")) == {
        "control",
        "treated",
    }
    regimes = {
        "near": lambda seen, d: seen[d] + 0.5,
        "far": lambda seen, d: seen[d] + 4,
        "fixed": (0.5, 0.5),
    }
    assert extrapolated(simulations.shift(600, 0).build(regimes=regimes)) == {"far"}


@pytest.mark.parametrize("seed", range(10))
def test_chance_is_not_taken_for_poor_overlap(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(300, 21))).rename(columns={20: "y"})
    data = data.assign(d1=rng.permutation(300) < 20, g=range(300))
    assert extrapolated(effect(data, covariates=range(20))) == set()
    assert extrapolated(effect(pd.concat([data] * 4), covariates=range(20), cluster="g")) == set()


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("case", [*simulations.CASES, *simulations.COMPLICATIONS[:4]])
def test_the_simulations_have_overlap(case):
    assert extrapolated(case(500, seed=1).build()) == set()


@pytest.mark.expects("extrapolation")
def test_public_studies_with_and_without_overlap():
    assert (
        extrapolated(rdr.treatment_effect(public_data("nhefs.csv"), **NHEFS, missing="drop"))
        == set()
    )
    trial = public_data("lalonde_nsw.csv")
    baseline = trial.columns.drop(["treat", "re78"])
    assert not extrapolated(
        rdr.treatment_effect(trial, outcome="re78", treatment="treat", covariates=baseline)
    )

    lags = [f"lag{j}.Value1" for j in range(1, 5)]
    panel = rdr.widen(
        public_data("democracy_panel.csv"), unit="Unit", time="Time", varying=["D", "Y", *lags]
    )
    design = rdr.time_varying(
        panel,
        outcome="Y_5",
        treatments=["D_4", "D_5"],
        covariates=[[f"{lag}_4" for lag in lags], ["Y_4"]],
        regimes={
            "never": (0, 0),
            "always": (1, 1),
            "start": (0, 1),
            "stop": lambda _, d: d == "D_4",
        },
        missing="drop",
    )
    assert extrapolated(design) == {"start", "stop"}


@pytest.mark.expects("extrapolation", "risk_out_of_range")
def test_a_binary_mean_outside_zero_to_one():
    data = frame(200).assign(y=lambda data: (data.x1 > 0).astype(int))
    far = data.assign(x1=data.x1 + 3)
    for y, warned in ((data.y, True), (data.y * 1.01, False)):
        result = rdr.fit(effect(data.assign(y=y), target=far), rdr.Linear())
        assert result["treated"].estimate > 1
        assert ("risk_out_of_range" in codes(result)) == warned


@pytest.mark.parametrize("cluster", [None, "g"])
def test_the_joint_band_is_that_of_a_multiplier_bootstrap(cluster):
    data = frame(200).assign(d1=np.arange(200) % 4)
    result = rdr.fit(effect(data, cluster=cluster), fixed())
    rng, summary = np.random.default_rng(1), result.summary()
    influence = pd.DataFrame({name: e.influence for name, e in result.items()})
    influence = (
        influence.groupby(data[cluster] if cluster else data.index).sum() / summary.std_error
    )
    largest = np.abs(rng.normal(size=(40_000, len(influence))) @ influence.to_numpy()).max(axis=1)
    band = result.conf_int(0.9, joint=True)
    reach = (band.upper - summary.estimate) / summary.std_error
    wanted = stats.t.ppf(stats.norm.cdf(np.quantile(largest, 0.9)), freedoms(result))
    np.testing.assert_allclose(reach, wanted, rtol=0.015)
    assert (band.lower < result.conf_int(0.9).lower).all()
    pd.testing.assert_frame_equal(band, result.conf_int(0.9, joint=True))


def test_a_band_for_one_estimand_is_its_interval():
    result = rdr.fit(two_periods(regimes={"always": (1, 1)}), fixed())
    pd.testing.assert_frame_equal(result.conf_int(joint=True), result.conf_int())


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize(("sites", "size"), [(8, 50), (40, 10), (150, 6)])
@pytest.mark.expects("few_clusters")
def test_sites_that_fix_the_treatment(sites, size, cluster):
    site = np.arange(sites).repeat(size)
    data = frame(len(site)).assign(site=[f"site {s}" for s in site], d1=site % 2)
    with warns("extrapolation"):
        rdr.fit(effect(data, covariates=["x1", "site"], cluster=cluster), fixed())


@pytest.mark.parametrize("size", [3, 6, 20])
def test_small_sites_in_a_trial_are_no_lack_of_overlap(size):
    data = frame(900).assign(site=[f"site {s // size}" for s in range(900)])
    data["d1"] = np.random.default_rng(size).integers(2, size=900)
    assert rdr.fit(effect(data, covariates=["x1", "site"]), fixed()).warnings == ()


OLS, NORMAL = rdr.Linear(), NOISES["normal"]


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
    x = np.r_[rng.uniform(0, 1, 200), rng.uniform(0, 1, 15), rng.uniform(1, 9, 7985)]
    data = pd.DataFrame({"x": x, "d": np.arange(8200) < 200, "y": rng.normal(size=8200)})
    design = rdr.treatment_effect(
        data, outcome="y", treatment="d", covariates="x", target="treated"
    )
    with warns("extrapolation") as got:
        rdr.fit(design, OLS)
    assert "regime" not in str(got[0].message)


def test_an_identifier_as_a_category():
    data = frame(400).assign(unit=pd.Categorical(range(400)))
    with warns("identifier", "400 categories in 400 rows"):
        found = rdr.fit(effect(data, covariates=["x1", "v", "unit"]))["effect"]
    assert found.std_error > 0.9 * rdr.fit(effect(data))["effect"].std_error
    with pytest.raises(rdr.InputError, match="merge them"):
        effect(data.astype({"unit": str}).assign(unit=lambda d: "u" + d.unit), covariates=["unit"])


@pytest.mark.expects("borrowed_variance")
def test_a_table_of_counts():
    cells = [(0, 0, 100, 1000), (0, 1, 40, 200), (1, 0, 100, 200), (1, 1, 600, 1000)]
    rows = [(g, d, y, events if y else n - events) for g, d, events, n in cells for y in (0, 1)]
    data = pd.DataFrame(rows, columns=["g", "d1", "y", "count"])
    with warns("table_of_counts"):
        rdr.fit(effect(data, covariates=["g"], sample_weight="count"))
    units = data.loc[data.index.repeat(data["count"])]
    assert rdr.fit(effect(units, covariates=["g"]))["effect"].estimate == pytest.approx(0.1, 0.01)
    survey = units.sample(300, random_state=0).assign(w=1 + np.arange(300) % 3)
    assert rdr.fit(effect(survey, covariates=["g"], sample_weight="w")).warnings == ()
