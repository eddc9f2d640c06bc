"""Reading frames: what is accepted, and what it means."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

from helpers import effect, fixed, frame, numbers, two_periods, warns


def same(one, other, model=None, tolerance=1e-9):
    results = (rdr.fit(design, model or fixed()) for design in (one, other))
    np.testing.assert_allclose(*map(numbers, results), atol=tolerance)


def mixed():
    data = frame()
    region = np.array(["north", "south", "east"])[np.arange(90) % 3]
    return data.assign(region=region, flag=data.v > 0, arm=np.where(data.d1, "drug", "placebo"))


def test_text_and_boolean_columns_equal_their_indicators():
    data = mixed()
    coded = pd.get_dummies(data, columns=["region"], dtype=float).astype({"flag": float})
    same(
        effect(data, treatment="arm", control="placebo", covariates=["x1", "region", "flag"]),
        effect(coded, covariates=["x1", "region_east", "region_north", "region_south", "flag"]),
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"region": "category", "arm": "category"}),
        lambda d: d.astype({"region": pd.CategoricalDtype(["unused", "south", "north", "east"])}),
        lambda d: d.astype(object),
        lambda d: d.convert_dtypes(),
        lambda d: d.astype({"x1": str}),
        lambda d: d.set_axis(["same"] * len(d)),
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pl.DataFrame(d.to_dict("list")).cast(
            {"region": pl.Categorical, "arm": pl.Enum(["placebo", "drug", "unused"])}
        ),
    ],
)
def test_storage_does_not_matter(convert):
    roles = {"treatment": "arm", "control": "placebo", "covariates": ["x1", "region", "flag"]}
    same(effect(mixed(), **roles), effect(convert(mixed()), **roles))


def test_column_names_need_not_be_text():
    data = frame()[["x1", "v", "d1", "y"]].set_axis(range(4), axis=1)
    same(effect(), rdr.treatment_effect(data, outcome=3, treatment=2, covariates=[0, 1]))


def test_the_control_sets_the_sign():
    usual, reverse = (rdr.fit(effect(control=c), fixed())["effect"].estimate for c in (None, 1))
    assert reverse == pytest.approx(-usual)
    same(effect(), effect(frame().astype({"d1": bool})))


@pytest.mark.parametrize(("levels", "control"), [([0.0, 1.0, 2.0], None), (["0", "1", "2"], "0")])
def test_more_than_two_levels(levels, control):
    data = frame().assign(arm=np.resize(levels, 90))
    result = rdr.fit(effect(data, treatment="arm", covariates=[], control=control), fixed())
    assert list(result) == ["0", "1", "2", "1 - 0", "2 - 0"]
    means = data.groupby("arm").y.mean().to_numpy()
    assert result["2 - 0"].estimate == pytest.approx(means[2] - means[0])


def test_the_frame_is_neither_changed_nor_kept():
    data = frame()
    original, design = data.copy(), two_periods(data)
    pd.testing.assert_frame_equal(data, original)
    data.iloc[:, :] = 0
    same(design, two_periods(original))


def test_dropping_incomplete_rows_keeps_the_index():
    data = frame().set_axis(np.arange(90)[::-1] * 10)
    data.loc[[10, 50], "v"] = np.nan
    design = effect(data, missing="drop")
    same(design, effect(data.dropna()))
    found = rdr.fit(design, fixed())["effect"]
    for series in (found.weights(), found.influence):
        assert series.index.equals(data.index)
        assert list(series.index[series == 0]) == [50, 10]


def test_integer_weights_act_as_copies_in_the_estimates_whatever_their_scale():
    data = frame().assign(w=np.arange(90) % 4)
    copies = rdr.fit(two_periods(data.loc[data.index.repeat(data.w)]), fixed())
    data.loc[data.w == 0, "x1"] = np.nan
    weighted = rdr.fit(two_periods(data.assign(w=data.w * 1e7), sample_weight="w"), fixed())
    np.testing.assert_allclose(numbers(weighted)[:, :3], numbers(copies)[:, :3], atol=1e-9)


@pytest.mark.parametrize("filler", [np.nan, np.inf, 999, "gone"])
def test_cells_after_dropout_are_never_read(filler):
    data = frame()
    spoilt = data.astype(dict.fromkeys(["x2", "d2", "c2", "y"], object))
    spoilt.loc[data.c1 == 0, ["x2", "d2", "c2", "y"]] = filler
    spoilt.loc[data.c2 == 0, "y"] = filler
    same(*(two_periods(d, observed=["c1", "c2"]) for d in (data, spoilt)))


def test_nobody_leaving_is_no_dropout():
    same(two_periods(frame().assign(c1=1, c2=True), observed=["c1", "c2"]), two_periods())


def test_one_period_is_a_treatment_effect():
    design = rdr.time_varying(frame(), outcome="y", treatments=["d1"], covariates=[["x1", "v"]])
    same(design, effect())


def test_text_treatments_over_time():
    words = frame().assign(d1=lambda d: d.d1.map({0: "off", 1: "on"}))
    same(two_periods(words, regimes={"a": ("off", 0), "b": ("on", 1)}), two_periods())


@pytest.mark.parametrize("library", [pd.DataFrame, lambda d: pl.DataFrame(d.to_dict("list"))])
def test_a_policy_overwrites_its_own_period_only(library):
    data = frame()
    design = two_periods(library(data), regimes={"up": lambda seen, name: seen[name] + 0.5})
    first, second = (stage.points[0][:] for stage in design.stages)
    np.testing.assert_array_equal(first[:, 2], data.d1 + 0.5)
    np.testing.assert_array_equal(second[:, [2, 4]], np.column_stack([data.d1, data.d2 + 0.5]))


def test_the_same_frame_in_both_roles_is_one_sample():
    data = frame()
    roles = {"outcome": "y", "treatment": "d1", "surrogates": ["x2"]}
    once, twice = (rdr.fit(rdr.surrogate(data, d, **roles), fixed()) for d in (data, data.copy()))
    assert once["effect"].estimate == pytest.approx(twice["effect"].estimate)
    assert once["effect"].influence.index.equals(data.index)
    assert twice["effect"].influence["observational"].index.equals(data.index)


@pytest.mark.expects("extrapolation")
def test_a_category_that_only_the_target_has_warns():
    target = mixed().replace("east", "East")
    with warns("unseen_category", "'region' is 'East'"):
        rdr.fit(effect(mixed(), covariates=["region"], target=target), fixed())


@pytest.mark.parametrize("trend", ["treatments", None])
@pytest.mark.expects("not_identified")
def test_a_regime_that_nobody_follows_warns_and_is_marked(trend):
    data = frame().assign(d2=lambda d: d.d1)
    design = two_periods(data, regimes={"never": (0, 0), "always": (1, 1), "stop": (1, 0)})
    with warns("extrapolation", "'stop'.*not identified"):
        result = rdr.fit(design, fixed(trend=trend))
    marked = [line.split(" [")[0] for line in str(result).splitlines() if " [1]" in line]
    assert marked == ["stop", "stop - never"]


@pytest.mark.expects("extrapolation")
def test_a_policy_outside_the_span_of_the_trend_warns():
    data = frame().assign(d2=lambda d: d.d1)
    with warns("not_identified", "do not identify 'flip'"):
        rdr.fit(two_periods(data, regimes={"flip": lambda seen, name: 1 - seen[name]}), fixed())


OLS = rdr.Linear()


def test_rows_that_leave_before_the_mediator():
    data = frame().assign(x2=lambda d: d.x2.where(d.c1 == 1))
    roles = {"outcome": "y", "treatment": "d1", "mediators": ["x2"], "observed": "c1"}
    with pytest.raises(rdr.InputError, match=r"missing='drop'.*needed in every row"):
        rdr.mediation(data, **roles)
    assert rdr.fit(rdr.mediation(data, **roles, missing="drop"), OLS)["total"].std_error > 0
