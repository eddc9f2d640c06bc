"""Panels with later adopters as comparisons, with anticipation or gaps, and cross-sections."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import kernel_rdr as rdr

import questions
import real_data_cases
from helpers import MODELS, fixed, numbers, parted, public_data, rbf

pytestmark = pytest.mark.usefixtures("one_thread")

OLS, PANEL = rdr.Linear(), questions.staggered(300, 1)
[DATA] = PANEL.frames
COUNTIES = {"outcome": "lemp", "unit": "countyreal", "time": "year", "first_treated": "first.treat"}
GAPPY = DATA[np.random.default_rng(0).random(len(DATA)) > 0.15]
KINDS = {
    "not yet": (DATA, {"comparison": "not_yet"}),
    "all adopt": (DATA[DATA["first"] > 0], {"comparison": "not_yet"}),
    "anticipation": (DATA, {"anticipation": 1}),
    "unbalanced": (GAPPY, {"missing": "keep"}),
    "unbalanced, not yet": (GAPPY, {"missing": "keep", "comparison": "not_yet"}),
    "cross-sections": (GAPPY, {"unit": None}),
    "cross-sections, not yet": (GAPPY, {"unit": None, "comparison": "not_yet"}),
}


def panel(data=DATA, **roles):
    return rdr.difference_in_differences(data, **PANEL.roles | roles)


@pytest.mark.parametrize(
    ("variant", "roles"),
    [
        ("never", {}),
        ("notyet", {"comparison": "not_yet"}),
        ("notyet_no_never", {"comparison": "not_yet"}),
        ("never_cross_sections", {"unit": None}),
        ("never_anticipation1", {"anticipation": 1}),
        ("notyet_anticipation1", {"comparison": "not_yet", "anticipation": 1}),
    ],
)
@pytest.mark.expects("treated_from_start")
def test_the_figures_of_the_did_package(variant, roles):
    data, expected = public_data("mpdta.csv"), public_data("more/did_expected.csv")
    data = data[data["first.treat"] > 0] if variant.endswith("no_never") else data
    result = rdr.fit(rdr.difference_in_differences(data, **COUNTIES | roles), OLS)
    averages = {"simple": "simple effect", "group": "effect"}
    rows = expected[(expected.variant == variant) & (expected.quantity != "cohort")]
    for row in rows.itertuples():
        name = averages.get(row.quantity) or f"cohort {row.cohort:.0f} at {row.year:.0f}"
        assert result[name].estimate == pytest.approx(row.estimate, abs=1e-6), name
        assert result[name].std_error == pytest.approx(row.se, rel=0.03), name
    assert sum(name.startswith("cohort") for name in result) == len(rows) - 2


def test_an_unbalanced_panel_is_differenced_within_units():
    data = public_data("mpdta.csv")
    data = data[(data.countyreal // 2 + 3 * data.year) % 7 != 0]
    result = rdr.fit(rdr.difference_in_differences(data, **COUNTIES, missing="keep"), OLS)
    assert result["simple effect"].estimate == pytest.approx(-0.040, abs=0.03)
    assert result["simple effect"].std_error < 0.025


def test_the_cross_sections_of_sant_anna_and_zhao():
    data = public_data("more/sim_rc.csv").assign(time=lambda d: d.post + 1, start=lambda d: 2 * d.d)
    roles = {"outcome": "y", "time": "time", "first_treated": "start"}
    design = rdr.difference_in_differences(data, **roles, covariates=["x1", "x2", "x3", "x4"])
    found = rdr.fit(design)["effect"]
    assert found.std_error < 0.5
    assert found.p_value > 0.05


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if "cross" not in kind])
def test_each_cell_is_a_regression_on_its_own_comparison_units(kind):
    data, roles = KINDS[kind]
    result, early = rdr.fit(panel(data, **roles), OLS), roles.get("anticipation", 0)
    y, units = data.pivot(index="id", columns="time", values="y"), data.groupby("id").first()
    cells = [name for name in result if name.startswith("cohort")]
    for name in cells:
        cohort, time = map(int, name.split()[1::2])
        change = (y[time] - y[cohort - 1 - early if time >= cohort else time - 1]).dropna()
        first, x = units["first"][change.index], units.loc[change.index, PANEL.roles["covariates"]]
        later = (first > time + early) & (first != cohort) & ("comparison" in roles)
        compared, own = (first == 0) | later, first == cohort
        untreated = LinearRegression().fit(x[compared], change[compared]).predict(x[own])
        assert result[name].estimate == pytest.approx((change[own] - untreated).mean(), abs=1e-8)
    assert cells


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(
    "model", [OLS, fixed(kernel=rbf(4.0), solver=rdr.Nystrom(1000))], ids=["OLS", "kernel"]
)
@pytest.mark.parametrize("kind", KINDS)
def test_on_dask_with_weights_and_clusters(kind, model):
    data, roles = KINDS[kind]
    data = data.assign(w=1 + data.id % 3, state=data.id % 50)
    roles = roles | {"sample_weight": "w", "cluster": "state"}
    found, wanted = (rdr.fit(panel(one, **roles), model) for one in (parted(data), data))
    # A panel's units are dealt out anew, so other landmarks are drawn. At this rank they run out.
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-6)


@pytest.mark.parametrize("kind", ["all adopt", "unbalanced, not yet", "cross-sections"])
@pytest.mark.parametrize(
    "settings", [{}, {"folds": 3}, {"model": rdr.Learner(LinearRegression()), "folds": 3}], ids=str
)
@pytest.mark.expects("imbalance", "extrapolation")
def test_any_model_with_groups(kind, settings):
    data, roles = KINDS[kind]
    result = rdr.fit(panel(data.assign(s=data.id % 2), **roles, by="s"), **settings)
    plain = rdr.fit(panel(data, **roles), OLS)["effect"]
    for name in ("effect", "effect | s=0", "effect | s=1"):
        assert abs(result[name].estimate - plain.estimate) < 4 * result[name].std_error


@pytest.mark.parametrize("kind", ["anticipation", "unbalanced, not yet", "cross-sections"])
def test_what_a_result_offers(kind):
    data, roles = KINDS[kind]
    result = rdr.fit(design := panel(data, **roles))
    np.testing.assert_allclose(numbers(rdr.fit(design, result.model)), numbers(result), atol=1e-7)
    # The paper's identities are for chains that share their rows.
    assert rdr.check_identities(result).passed == (design.stages[0].subsets is None)
    for table in (
        result.balance(),
        result.diagnostics(),
        result["effect"].weights(),
        result.curve(),
    ):
        assert len(table) > 0
    for plot in (result.plot, result.plot_balance, result.plot_weights):
        plot()
    assert result["effect"].influence.sum() == pytest.approx(0, abs=1e-8)


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize("model", MODELS)
def test_subsets_that_are_all_the_rows_change_nothing(model):
    """One cohort has no later adopters, so only the path through the fit differs."""
    data = DATA[DATA["first"] != 4]
    gap = (data.id == data.id[data["first"] == 3].iloc[0]) & (data.time == 1)
    found = rdr.fit(panel(data.assign(y=data.y.mask(gap)), missing="keep"), MODELS[model])
    wanted = rdr.fit(panel(data), MODELS[model])
    assert found.design.stages[0].subsets
    for number in ("estimate", "std_error"):
        own, theirs = (getattr(one["effect"], number) for one in (found, wanted))
        assert own == pytest.approx(theirs, abs=1e-6)


def flagged(data=DATA):
    return data.assign(on=1 * ((data["first"] > 0) & (data.time >= data["first"])))


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(
    "change",
    [
        lambda d: d,
        lambda d: d.assign(on=np.where(d.on, "yes", "no")),
        lambda d: d.assign(time=d.time - 2),
        lambda d: parted(d.sample(frac=1, random_state=0)),
    ],
)
def test_a_column_of_zeros_and_ones_gives_the_adoption(change):
    found = rdr.fit(panel(change(flagged()), first_treated=None, treatment="on"), OLS)
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(panel(), OLS)), atol=1e-9)


def test_a_treatment_that_switches_off_is_refused_by_unit():
    data = flagged()
    unit = data.id[data["first"] == 3].iloc[2]
    data.loc[(data.id == unit) & (data.time == 5), "on"] = 0
    with pytest.raises(rdr.InputError, match=f"switches off again for id {unit} at time 5"):
        panel(data, first_treated=None, treatment="on")


@pytest.mark.expects("imbalance")
def test_a_unit_that_adopts_in_a_gap_has_no_cohort():
    unsure = (DATA["first"] == 3) & (DATA.id % 2 == 0)
    data = flagged()[~(unsure & (DATA.time == 3))]
    result = rdr.fit(panel(data, first_treated=None, treatment="on", missing="keep"), OLS)
    np.testing.assert_allclose(numbers(result), numbers(rdr.fit(panel(DATA[~unsure]), OLS)))
    assert f"{unsure.sum() // 5} units" in str(result)


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"treatment": "on"}, "Pass one of first_treated="),
        ({"first_treated": None}, "Pass one of first_treated="),
        ({"first_treated": None, "treatment": "first"}, "other values than 0 and 1"),
        ({"first_treated": None, "treatment": "on", "unit": None}, "Name the unit"),
        ({"comparison": "notyet"}, "Pass 'never' or 'not_yet'"),
        ({"anticipation": -1}, "counts periods"),
        ({"anticipation": 0.5}, "counts periods"),
        ({"anticipation": 3}, "No unit adopts after the first time and the anticipation"),
    ],
)
def test_arguments_that_are_refused(roles, message):
    with pytest.raises(rdr.InputError, match=message):
        panel(flagged(), **roles)


def test_one_cohort_has_nobody_to_be_compared_with():
    with pytest.raises(rdr.InputError, match="No cohort can be compared"):
        panel(DATA[DATA["first"] == 3], comparison="not_yet")


@pytest.mark.expects("imbalance")
def test_anticipation_is_not_counted_as_a_trend():
    early = DATA.assign(y=DATA.y + 2 * (DATA.time == DATA["first"] - 1))
    found, wanted = (rdr.fit(panel(data, anticipation=1), OLS) for data in (early, DATA))
    assert found["effect"].estimate == pytest.approx(wanted["effect"].estimate)
    pd.testing.assert_frame_equal(found.tests(), wanted.tests())


@pytest.mark.parametrize("roles", [{"comparison": "not_yet"}, {"unit": None}, {"missing": "keep"}])
@pytest.mark.expects("borrowed_variance")
def test_one_adopter(roles):
    adopter = DATA.id[DATA["first"] == 3].iloc[0]
    data = DATA[(DATA["first"] == 0) | (DATA.id == adopter)]
    found = rdr.fit(panel(data[1:] if "missing" in roles else data, covariates=[], **roles), OLS)
    low, high = found["effect"].conf_int()
    assert 3 < high - low < 20


def test_many_cells_are_left_to_the_summary():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(80), "first": np.arange(80) % 8 * 2 + 2})
    data = data.merge(pd.DataFrame({"time": range(1, 12)}), how="cross")
    result = rdr.fit(panel(data.assign(y=rng.normal(size=len(data))), covariates=[]), OLS)
    assert "cohort 4 at 5" in result.summary().index
    assert "cohort 4 at 5" not in str(result)
    assert "simple effect" in str(result)
    assert "and 50 more" in str(result)


@pytest.mark.parametrize("name", ["not_yet", "unbalanced", "cross_sections"])
def test_the_default_finds_the_truth(name):
    case = getattr(real_data_cases, name)(1500, 1)
    found = rdr.fit(case.build())["effect"]
    assert found.estimate == pytest.approx(case.truth["effect"], abs=3 * found.std_error)


STAGGERED, RIVALS = questions.staggered(240, 1), questions.competing(400, 1)


YES_NO = {0: "no", 1: "yes"}


def built(case, change=lambda data: data, **roles):
    return getattr(rdr, case.design)(change(case.frames[0]), **case.roles | roles)


def test_a_panels_balance_is_that_of_its_headline():
    with pytest.raises(rdr.InputError, match="no covariates"):
        rdr.fit(built(STAGGERED, covariates=[]), OLS).plot_balance()
    result = rdr.fit(built(STAGGERED, lambda d: d.assign(s=d.id % 2), by="s"), OLS)
    assert "for effect," in result.plot_balance().get_title("left")
    row = result.balance().set_index(["estimand", "covariate"]).loc["effect", "x1"]
    units = STAGGERED.frames[0].groupby("id").first()
    gap = units.x1[units["first"] > 0].mean() - units.x1[units["first"] == 0].mean()
    assert np.sign(row.before) == np.sign(gap)
    assert abs(row.after) < 1e-10 < abs(row.before)


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_a_panel_takes_yes_and_no(held):
    worded, coded = (
        built(STAGGERED, lambda d, write=write: held(d.assign(y=(1 * (d.y > 1)).map(write))))
        for write in (YES_NO, int)
    )
    np.testing.assert_allclose(*(numbers(rdr.fit(one, OLS)) for one in (worded, coded)))


def test_a_panel_keeps_value_labels():
    def labelled(data):
        data = data.assign(s=data.id % 2)
        data.attrs["value_labels"] = {"s": {0: "north", 1: "south"}}
        return data

    assert "effect | s=south" in rdr.fit(built(STAGGERED, labelled, by="s"), OLS)


def test_printing_a_panel_does_not_redo_its_standard_errors(monkeypatch):
    result, calls = rdr.fit(built(STAGGERED), OLS), []
    norm = np.linalg.norm
    monkeypatch.setattr(np.linalg, "norm", lambda *a, **k: calls.append(1) or norm(*a, **k))
    str(result)
    assert 0 < len(calls) <= 3 * len(result)
