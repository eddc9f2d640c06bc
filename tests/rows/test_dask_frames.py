"""A design on a Dask frame gives the longhand answer, and that of the same rows in memory."""

from functools import partial

import dask.dataframe as dd
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kernel_rdr as rdr

import reference
from helpers import STUDIES, codes, effect, fixed, frame, numbers, parted, splits, two_periods

pytestmark = pytest.mark.usefixtures("one_thread")


LOW_RANK = fixed(solver=rdr.Nystrom(30), riesz_penalty=0.02)
SURVEY = {"sample_weight": "w", "cluster": "g"}
OTHER = frame(130, seed=1)


def mediation(data, **more):
    roles = {"outcome": "y", "treatment": "d1", "mediators": ["x2"], "covariates": ["x1"]}
    return rdr.mediation(data, **roles, **more)


def surrogate(trial, study, **more):
    roles = {"outcome": "y", "treatment": "d1", "surrogates": ["x2"], "covariates": ["x1"]}
    return rdr.surrogate(trial, study, **roles, **more)


def rule(seen, name):
    return (seen["x1"] > 0).astype(int)


DESIGNS = {
    "effect": lambda data, wrap, **more: effect(wrap(data), **more),
    "treated": lambda data, wrap, **more: effect(wrap(data), target="treated", **more),
    "elsewhere": lambda data, wrap, **more: effect(wrap(data), target=wrap(OTHER), **more),
    "dropout and a policy": lambda data, wrap, **more: two_periods(
        wrap(data), observed=["c1", "c2"], regimes={"never": (0, 0), "rule": rule}, **more
    ),
    "mediation": lambda data, wrap, **more: mediation(wrap(data), **more),
    "surrogate": lambda data, wrap, **more: surrogate(data, wrap(OTHER), **more),
    "one frame twice": lambda data, wrap, **more: surrogate(*[wrap(data)] * 2, **more),
}


def both(build, model, data=None, parts=3, **more):
    data = frame(200) if data is None else data
    wraps = (lambda whole: parted(whole, parts), lambda whole: whole)
    return [rdr.fit(build(data, wrap, **more), model) for wrap in wraps]


def assert_same(found, wanted, tolerance=1e-9):
    np.testing.assert_allclose(numbers(found), numbers(wanted), rtol=tolerance, atol=tolerance)
    assert [stage.rows for stage in found.stages] == [stage.rows for stage in wanted.stages]


# Each has few enough features that it is exact at the counterfactual points too.
LONGHAND = {
    "kernel": (
        partial(rdr.KernelRidge, gk.PolynomialKernel(2), solver=rdr.Nystrom(60)),
        reference.quadratic(np.log(2)),
        "treatments",
    ),
    "linear": (rdr.Linear, reference.linear(1), "constant"),
}


@pytest.mark.parametrize("folds", [None, 3])
@pytest.mark.parametrize("model", LONGHAND)
@pytest.mark.parametrize("name", STUDIES)
def test_three_partitions_against_the_longhand_estimator(name, model, folds):
    study, (make, kernel, trend) = (
        STUDIES[name](survey=True, rows=240, held=parted),
        LONGHAND[model],
    )
    settings = {"penalty": 0.05, "riesz_penalty": 0.2, "trend": trend, "standardize": True}
    repeats = 2 if folds and name == "two periods" else 1
    result = rdr.fit(study.design, make(**settings), folds=folds, repeats=repeats)
    study.check(result, kernel, splits=folds and splits(result), **settings)


@pytest.mark.parametrize("survey", [{}, SURVEY], ids=["plain", "survey"])
@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_matches(name, survey):
    found, wanted = both(DESIGNS[name], LOW_RANK, **survey)
    assert_same(found, wanted)
    pd.testing.assert_frame_equal(found.conf_int(), wanted.conf_int())
    pd.testing.assert_frame_equal(found.balance(), wanted.balance())
    pd.testing.assert_frame_equal(found.diagnostics(), wanted.diagnostics())
    assert found.warnings == wanted.warnings


@pytest.mark.parametrize(
    "model",
    [
        rdr.Linear(),
        rdr.Linear("d1 * x1 + I(v**2) + d2 + center(x2)", penalty=0.1, riesz_penalty=0.3),
        rdr.Linear(penalty=rdr.Lasso(0.05)),
        rdr.Linear(riesz_penalty=rdr.Balance(0.05)),
        fixed(solver=rdr.Nystrom(20), trend=None, standardize=False),
        fixed(solver=rdr.Nystrom(20), trend="linear", penalty=0),
        rdr.KernelRidge(solver=rdr.Nystrom(40)),
    ],
    ids=["OLS", "formula", "lasso", "balance", "paper", "no penalty", "tuned"],
)
def test_every_model_matches(model):
    build = DESIGNS["dropout and a policy"]
    assert_same(*both(build, model, **SURVEY), tolerance=1e-8)


def test_tuning_rows_and_landmarks_are_drawn_alike_from_many_rows():
    data = frame(30_000).assign(g=lambda rows: rows.index // 7)
    assert_same(*both(DESIGNS["effect"], rdr.KernelRidge(solver=rdr.Nystrom(40)), data, **SURVEY))


@pytest.mark.expects("extrapolation")
def test_partitions_that_each_lack_levels_or_are_empty():
    data = frame(240).sort_values("d1").reset_index(drop=True)
    data["site"] = np.repeat(["b", "c", "a"], 80)
    data["kind"] = pd.Categorical(np.repeat([3, 1, 2, 1], 60))
    data.loc[40:79, "v"] = np.nan
    data["arm"] = np.where(data.index > 225, 2, data.d1)

    def build(data, wrap):
        roles = {"treatment": "arm", "covariates": ["x1", "v", "site", "kind"]}
        return effect(wrap(data), **roles, missing="drop")

    for model in (LOW_RANK, rdr.Linear("arm + x1 + site", penalty=0.01)):
        assert_same(*both(build, model, data, parts=6))


def test_a_folder_of_parquet_files_and_lazy_rows(tmp_path):
    data = frame(200).set_axis(np.arange(200) * 3)
    parted(data, 4).to_parquet(tmp_path)
    lazy = dd.read_parquet(tmp_path)
    found, wanted = (
        rdr.fit(two_periods(rows), LOW_RANK)["always - never"] for rows in (lazy, data)
    )
    for get in (
        lambda one: one.influence,
        lambda one: one.weights(0),
        lambda one: one.weights(augmented=True),
    ):
        series = get(found)
        assert isinstance(series, dd.Series)
        assert series.npartitions == 4
        pd.testing.assert_series_equal(series.compute(), get(wanted), check_names=False)
    pd.testing.assert_series_equal(found.conditional(data), wanted.conditional(data))
    pd.testing.assert_series_equal(found.representer(data), wanted.representer(data))


def test_rows_keep_their_labels_when_clusters_are_brought_together():
    found, wanted = both(DESIGNS["effect"], rdr.Linear(), **SURVEY)
    for get in (lambda one: one.influence, lambda one: one.weights(augmented=True)):
        pd.testing.assert_series_equal(
            get(found["effect"]).compute().sort_index(), get(wanted["effect"])
        )
    lines = [result.plot_weights().lines[0].get_xydata() for result in (found, wanted)]
    np.testing.assert_allclose(*lines, atol=1e-9)


def test_the_influence_of_two_frames_comes_in_their_order():
    found, wanted = both(DESIGNS["surrogate"], LOW_RANK)
    np.testing.assert_allclose(found["effect"].influence.compute(), wanted["effect"].influence)


def test_a_polars_frame_beside_a_dask_one():
    data = frame(200)
    found = rdr.fit(effect(parted(data), target=pl.DataFrame(OTHER.to_dict("list"))), LOW_RANK)
    assert_same(found, rdr.fit(effect(data, target=OTHER), LOW_RANK))


def test_only_a_pilot_is_held():
    design = effect(parted(frame(20_000), 5))
    assert max(map(len, design.samples)) < 1200
    assert "20,000 rows in 5 partitions" in repr(design)


@pytest.mark.expects("extrapolation")
def test_poor_overlap_warns_as_in_memory():
    data = frame(3000).assign(d1=lambda rows: rows.d1 * (rows.v < 0.5))
    found, wanted = both(DESIGNS["effect"], LOW_RANK, data)
    assert codes(found) == codes(wanted) == ["extrapolation"]
    assert found.doubts[0].estimands == ("treated", "effect")


@pytest.mark.expects("borrowed_variance")
def test_folds_give_held_out_values():
    """Leaving one out is the one split that does not depend on the partitions."""
    data, model = frame(12), rdr.Linear(penalty=0.1)
    found, wanted = (rdr.fit(effect(rows), model, folds=12) for rows in (parted(data, 1), data))
    assert_same(found, wanted)


def test_folds_in_many_partitions_are_even_and_keep_clusters_whole():
    data = frame(900)
    result = rdr.fit(effect(parted(data), **SURVEY), LOW_RANK, folds=3, repeats=2)
    first, second = (pd.Series(labels[0]).groupby(data.g) for labels in splits(result))
    assert first.nunique().max() == second.nunique().max() == 1
    assert np.ptp(first.first().value_counts()) <= 3
    assert (first.first() != second.first()).any()
    weights = result["effect"].weights().compute()
    assert weights @ data.y == pytest.approx(result["effect"].balancing)


def test_bad_input_is_judged_on_the_whole_frame():
    data = frame(200)
    with pytest.raises(rdr.InputError, match="'v' in 3 rows"):
        effect(parted(data.assign(v=data.v.mask(data.index.isin([1, 100, 199])))))
    with pytest.raises(rdr.InputError, match="except for 'oops'"):
        effect(parted(data.assign(v=data.v.astype(str).mask(data.index == 190, "oops"))))
    with pytest.raises(rdr.InputError, match="no column 'z'"):
        effect(parted(data), covariates=["z"])
    with pytest.raises(rdr.InputError, match="add it to the covariates"):
        two_periods(parted(data), regimes={"peek": lambda seen, name: seen["w"] > 1})


@pytest.mark.parametrize("held", [parted, lambda data: data])
def test_dropped_rows_are_counted_in_the_table(held):
    data = frame(200)
    data.loc[[1, 100, 199], "v"], data.loc[[1, 2], "y"], data.loc[[5, 199], "w"] = np.nan, np.nan, 0
    result = rdr.fit(effect(held(data), sample_weight="w", missing="drop"), LOW_RANK)
    assert "Left out of data for missing values: 3 rows." in str(result)


def test_a_policy_that_looks_at_other_rows_is_refused():
    regimes = {"upper half": lambda seen, name: seen["x1"] > seen["x1"].median()}
    design = two_periods(parted(frame(3000).sort_values("x1")), regimes=regimes)
    with pytest.raises(rdr.InputError, match="depends on the other rows"):
        rdr.fit(design, LOW_RANK)


def test_what_needs_all_rows_says_so():
    design = effect(parted(frame()))
    result = rdr.fit(design, LOW_RANK)
    for work in (
        lambda: rdr.fit(design, fixed(solver=rdr.Cholesky())),
        lambda: rdr.fit(design, rdr.Linear(penalty="cv")),
        lambda: rdr.fit(design, rdr.Linear(riesz_penalty=rdr.Balance(0.1, simplex=True))),
        lambda: rdr.bandwidth_study(design, solver=rdr.Cholesky()),
        lambda: rdr.check_identities(result),
        lambda: rdr.decompose(result, "effect"),
        result["effect"].matrices,
    ):
        with pytest.raises(rdr.InputError, match="in a Dask frame"):
            work()


OLS = rdr.Linear()


@pytest.mark.parametrize(
    "change", [lambda p, rng: p[rng.random(len(p)) < 0.8], lambda p, rng: p.assign(y=rng.random())]
)
def test_a_dask_frame_that_changes_between_reads(change):
    data = frame(300)
    shifting = parted(data).map_partitions(lambda p: change(p, np.random.default_rng()), meta=data)
    with pytest.raises(rdr.InputError, match="persist"):
        rdr.fit(effect(shifting), OLS)
    assert isinstance(shifting, dd.DataFrame)
    assert rdr.fit(effect(shifting.persist()), OLS)["effect"].std_error > 0
