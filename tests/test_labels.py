"""Labels, identifiers and types: each input gives the right number, or says what is wrong."""

from decimal import Decimal

import dask
import dask.dataframe as dd
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import kernel_rdr as rdr

from helpers import effect, fixed, frame, numbers, parted, rbf, two_periods

OLS = rdr.Linear()
pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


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


@pytest.mark.parametrize(
    "term",
    [
        "x1 > x1.quantile(.9)",
        "x1 < x1.quantile(.02)",
        "np.minimum(x1, x1.quantile(.99))",
        "x1 == x1.max()",
    ],
)
def test_a_term_that_depends_on_other_rows(term):
    with pytest.raises(rdr.InputError, match="depends on other rows"):
        rdr.fit(effect(frame(400)), rdr.Linear(f"d1 * I({term}) + x1"))


def test_names_that_differ_only_in_punctuation():
    data, formula = frame().assign(v=lambda d: d.v + 50), "d1 + d1:center({}) + I(center({})**2)"
    names = {"x1": "pay ($)", "v": "pay (%)"}
    design = effect(data.rename(columns=names), covariates=list(names.values()))
    found = rdr.fit(design, rdr.Linear(formula.format("`pay ($)`", "`pay (%)`")))
    wanted = rdr.fit(effect(data), rdr.Linear(formula.format("x1", "v")))
    np.testing.assert_allclose(numbers(found), numbers(wanted))
    assert "d1:center(`pay ($)`)" in found.stages[0].columns


def test_large_identifiers_beside_a_null(tmp_path):
    data = frame()
    ids = [None, *(2**60 + data.g[1:])]
    large = pl.from_pandas(data).with_columns(g=pl.Series(ids, dtype=pl.Int64))
    large.write_parquet(path := tmp_path / "ids.parquet")
    wanted = effect(data[1:], cluster="g")
    for given in (large, large.to_arrow(), large.cast({"g": pl.Int128}), rdr.read_table(path)):
        same(effect(given, cluster="g", missing="drop"), wanted)
    with pytest.raises(rdr.InputError, match="may have become equal"):
        effect(pd.read_parquet(path), cluster="g", missing="drop")
    nullable = pd.read_parquet(path, dtype_backend="numpy_nullable")
    same(effect(nullable, cluster="g", missing="drop"), wanted)


def test_an_identifier_as_a_category():
    data = frame(400).assign(unit=pd.Categorical(range(400)))
    with pytest.warns(rdr.EstimationWarning, match="400 categories in 400 rows"):
        found = rdr.fit(effect(data, covariates=["x1", "v", "unit"]))["effect"]
    assert found.std_error > 0.9 * rdr.fit(effect(data))["effect"].std_error
    with pytest.raises(rdr.InputError, match="merge them"):
        effect(data.astype({"unit": str}).assign(unit=lambda d: "u" + d.unit), covariates=["unit"])


@pytest.mark.filterwarnings("ignore:Most of the weight")
def test_a_table_of_counts():
    cells = [(0, 0, 100, 1000), (0, 1, 40, 200), (1, 0, 100, 200), (1, 1, 600, 1000)]
    rows = [(g, d, y, events if y else n - events) for g, d, events, n in cells for y in (0, 1)]
    data = pd.DataFrame(rows, columns=["g", "d1", "y", "count"])
    with pytest.warns(rdr.EstimationWarning, match="cells of a table"):
        rdr.fit(effect(data, covariates=["g"], sample_weight="count"))
    units = data.loc[data.index.repeat(data["count"])]
    assert rdr.fit(effect(units, covariates=["g"]))["effect"].estimate == pytest.approx(0.1, 0.01)
    survey = units.sample(300, random_state=0).assign(w=1 + np.arange(300) % 3)
    assert rdr.fit(effect(survey, covariates=["g"], sample_weight="w")).warnings == ()


@pytest.mark.filterwarnings("ignore:Sparse invariant")
def test_a_kernel_that_reads_codes():
    data = frame(300).assign(g=lambda d: d.g % 4)
    index = gk.IndexKernel(4, rank=1, active_dims=[1]).double()
    index.covar_factor.data, index.raw_var.data = torch.ones(4, 1).double(), torch.ones(4).double()
    kernel = gk.ScaleKernel(index) + rbf(active_dims=[0])
    scaled = data.assign(x1=(data.x1 - data.x1.mean()) / data.x1.std(ddof=0))
    found = rdr.fit(effect(data, covariates=["x1", "g"]), fixed(kernel=kernel))
    wanted = rdr.fit(
        effect(scaled, covariates=["x1", "g"]), fixed(kernel=kernel, standardize=False)
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted))
    with pytest.raises(rdr.InputError, match="reads 'w' as a code"):
        rdr.fit(effect(data, covariates=["x1", "w"]), fixed(kernel=kernel))


@pytest.mark.parametrize("solver", [rdr.ConjugateGradient(), rdr.Nystrom(60)])
@pytest.mark.filterwarnings("ignore:Sparse invariant")
def test_an_interpolation_grid_stays_put(solver):
    kernel = gk.GridInterpolationKernel(rbf(), 12, num_dims=2)
    design = effect(frame(550), covariates=["x1"])
    found, wanted = (rdr.fit(design, fixed(kernel=kernel, solver=s)) for s in (solver, "auto"))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-3)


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


def test_a_result_says_which_level_is_which():
    data = frame().assign(d1=lambda d: np.where(d.d1, "drug", "placebo"))
    result = rdr.fit(effect(data, control="placebo"), OLS)
    assert "Control is d1 = 'placebo', and treated is d1 = 'drug'." in str(result)
    levels = {"control": "placebo", "treated": "drug"}
    assert result.to_dict()["treatment"] == {"name": "d1", "levels": levels}


def test_unusual_types():
    data = frame().assign(
        kind=lambda d: np.array(["a", "b", "c"])[d.g % 3], x1=lambda d: d.x1.round(2)
    )
    data.loc[0, "x1"] = 0
    roles = {"covariates": ["x1", "kind"]}
    dictionary = pd.arrays.ArrowExtensionArray(pa.array(data.kind.tolist()).dictionary_encode())
    for given in (
        data.assign(kind=dictionary),
        data.assign(x1=[0, *(Decimal(str(x)) for x in data.x1[1:])]),
        pl.from_pandas(data).cast({"d1": pl.Int128}),
    ):
        same(effect(given, **roles), effect(data, **roles))


def test_levels_in_float32():
    data = frame()
    single = data.assign(**{d: np.float32(0.1 + 0.2 * data[d]) for d in ("d1", "d2")})
    same(effect(single, control=0.1), effect(data))
    regimes = {"never": (0.1, 0.1), "always": lambda seen, name: 0.3}
    same(two_periods(single, regimes=regimes), two_periods(data))


def test_columns_in_two_levels():
    data = pd.concat({"a": frame()}, axis=1)
    roles = {
        "outcome": ("a", "y"),
        "treatment": ("a", "d1"),
        "covariates": [("a", "x1"), ("a", "v")],
    }
    found = effect(data, **roles, cluster=("a", "g"), sample_weight=("a", "w"))
    same(found, effect(cluster="g", sample_weight="w"))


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


def test_rows_that_leave_before_the_mediator():
    data = frame().assign(x2=lambda d: d.x2.where(d.c1 == 1))
    roles = {"outcome": "y", "treatment": "d1", "mediators": ["x2"], "observed": "c1"}
    with pytest.raises(rdr.InputError, match=r"missing='drop'.*needed in every row"):
        rdr.mediation(data, **roles)
    assert rdr.fit(rdr.mediation(data, **roles, missing="drop"), OLS)["total"].std_error > 0
