"""Chains with their own outcome and population, and functionals that vary by row."""

import dask
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr
from kernel_rdr.design.design import designed
from kernel_rdr.design.part import DesignPart
from kernel_rdr.design.question import Estimand, Question
from kernel_rdr.tables.table import Table

import reference
from helpers import MODELS, Study, effect, fixed, frame, numbers, parted, splits, warns
from reference import Link, Rows

FEATURES = ["outcome", "population", "offset", "coefficients"]
COLUMNS = ["x1", "d1", "x2", "d2", "v", "y", "c1"]


def pieces(data, features):
    """For the chains `plain` and `wide`: two stages' terms and offsets, an outcome and weights."""
    early, late = data[["x1", "d1"]].to_numpy(float), data[["x1", "d1", "x2"]].to_numpy(float)
    first, second, moved = early * [1, 0], late * [1, 0, 1], late + np.array([0, 0, 0.5])
    plain = ([(1, first)], [(1, second)], 0 * data.v, 0 * data.v, data.y, 1 + 0 * data.v)
    by_row = "coefficients" in features
    wide = (
        [(1 + data.v / 4 if by_row else 1, first)],
        [(data.c1 if by_row else 1, second), (-0.5, moved), (data.v if by_row else 0.5, late)],
        *((data.v, 1 - data.c1) if "offset" in features else plain[2:4]),
        data.y**2 if "outcome" in features else data.y,
        data.d2 * (2 + np.tanh(data.v)) if "population" in features else plain[5],
    )
    return early, late, {"plain": plain, "wide": wide}


def wide_design(data, features):
    def build(part):
        early, late, chains = pieces(pd.DataFrame({c: part.numbers(c) for c in COLUMNS}), features)
        first, second, *rest = ({name: one[j] for name, one in chains.items()} for j in range(6))
        offsets = rest[:2] if "offset" in features else (None, None)
        stages = [
            rdr.Stage(early, first, treatments=[1], offset=offsets[0]),
            rdr.Stage(late, second, treatments=[1], offset=offsets[1]),
        ]
        outcome = rest[2] if "outcome" in features else rest[2]["plain"]
        return stages, outcome, {"wide": rest[3]["wide"]} if "population" in features else None

    def as_part(part):
        stages, outcome, weights = build(part)
        return DesignPart.of(stages, outcome, part.sample, weights)

    table = Table(data, "data", {"covariates": COLUMNS}, sample_weight="w", cluster="g")
    gap = {"wide": 1, "plain": -1}
    if isinstance(data, pd.DataFrame):
        stages, outcome, weights = build(table)
        given = {"population": table.sample, "population_weights": weights}
        return rdr.Design(stages, outcome, contrasts={"gap": gap}, **given)
    estimands = [Estimand("plain"), Estimand("wide"), Estimand("gap", gap)]
    return designed(Question("Wide", estimands), as_part, table)


def wide_study(features, held=pd.DataFrame):
    data = frame(150)
    (early, late, chains), rows = pieces(data, features), Rows(data.g, data.w)
    links, own = {}, {}
    for name, (first, second, *values) in chains.items():
        start, later, y, weights = (np.asarray(one, float) for one in values)
        terms = [[(np.asarray(c), at) for c, at in one] for one in (first, second)]
        links[name] = [
            Link(early, terms[0], rows, [1], start),
            Link(late, terms[1], rows, [1], later),
        ]
        own[name] = (Rows(data.g, data.w * weights), y)
    return Study(
        wide_design(held(data), features), rows, links, None, {"gap": ("wide", "plain")}, own
    )


@pytest.mark.parametrize("folds", [None, 3])
@pytest.mark.parametrize("features", [*([one] for one in FEATURES), FEATURES], ids="+".join)
def test_against_the_longhand_estimator(features, folds):
    study = wide_study(features)
    settings = {"penalty": 0.01, "riesz_penalty": 0.03, "trend": "treatments", "standardize": True}
    result = rdr.fit(study.design, fixed(**settings), folds=folds)
    study.check(result, reference.rbf(1.5), splits=folds and splits(result), **settings)


@pytest.mark.parametrize("folds", [None, 3])
def test_on_three_partitions(folds):
    settings = {"penalty": 0.05, "riesz_penalty": 0.2, "trend": "treatments", "standardize": True}
    model = rdr.KernelRidge(gk.PolynomialKernel(2), solver=rdr.Nystrom(30), **settings)
    with dask.config.set(scheduler="synchronous"):
        study = wide_study(FEATURES, parted)
        result = rdr.fit(study.design, model, folds=folds)
        study.check(
            result, reference.quadratic(np.log(2)), splits=folds and splits(result), **settings
        )


@pytest.mark.parametrize(
    "features", [FEATURES, ["outcome", "population", "coefficients"]], ids="+".join
)
@pytest.mark.parametrize("model", MODELS)
def test_the_identities_hold(model, features):
    result = rdr.fit(wide_study(features).design, MODELS[model])
    report = rdr.check_identities(result).to_frame()
    assert report[report.verdict == "failed"].identity.tolist() == []
    assert (report.verdict == "passed").sum() >= 6


def test_matrices_and_a_bandwidth_study():
    study, paper = wide_study(FEATURES), {"trend": None, "standardize": False}
    result = rdr.fit(study.design, fixed(**paper))
    wanted, found = study.solve(reference.rbf(1.5), penalty=0.01)["wide"], result["wide"].matrices()
    np.testing.assert_allclose(found.K_q, wanted.K_q, atol=1e-12)
    np.testing.assert_allclose(found.K_M[0], wanted.K_M[0], atol=1e-12)
    with warns("grid_edge"):
        cells = rdr.bandwidth_study(study.design, [1.5], [0.01, 1], **paper).to_frame()
    cell = cells[cells.penalty == 0.01][["estimate", "plug_in", "balancing", "std_error"]]
    np.testing.assert_allclose(cell, numbers(result), atol=1e-8)


def test_weights_of_zero_and_one_give_the_mean_in_a_group():
    data = frame()
    z = data[["x1", "v", "d1"]].to_numpy()
    stage = rdr.Stage(z, [(1, z * [1, 1, 0] + [0, 0, 1]), (-1, z * [1, 1, 0])], treatments=[2])
    design = rdr.Design([stage], data.y, population_weights={"all": 1 + 0 * data.v, "att": data.d1})
    wanted = [numbers(rdr.fit(effect(target=whom), fixed()))[-1] for whom in ("all", "treated")]
    np.testing.assert_allclose(numbers(rdr.fit(design, fixed())), wanted, atol=1e-12)


def test_an_estimand_that_is_not_linear():
    z, y = frame()[["x1", "d1"]].to_numpy(), frame().y + 5
    stage = rdr.Stage(z, {"no": z * [1, 0], "yes": z * [1, 0] + [0, 1]}, treatments=[1])
    contrasts = {"ratio": lambda e: e["yes"] / e["no"], "effect": {"yes": 1, "no": -1}}
    result = rdr.fit(rdr.Design([stage], y, contrasts=contrasts), fixed())
    no, yes, ratio = result["no"], result["yes"], result["ratio"]
    assert list(result) == list(result.summary().index) == ["no", "yes", "ratio", "effect"]
    assert ratio.estimate == pytest.approx(yes.estimate / no.estimate)
    by_hand = (yes.influence - ratio.estimate * no.influence) / no.estimate
    assert ratio.std_error == pytest.approx(np.linalg.norm(by_hand))
    assert (result.conf_int(joint=True).lower < result.conf_int().lower).all()
    with pytest.raises(rdr.InputError, match="not a weighted sum"):
        result.plot_weights("ratio")
    with pytest.raises(rdr.InputError, match="gives a float"):
        rdr.fit(rdr.Design([stage], y, contrasts={"bad": lambda e: e["no"].estimate}), fixed())


@pytest.mark.parametrize(
    ("stage", "design", "message"),
    [
        ({"offset": np.ones(4)}, {}, "offset has 4 values"),
        ({"offset": {"c": np.ones(5)}}, {}, "offset names no chain 'c'"),
        ({"points": [(np.ones(3), np.ones(5))]}, {}, "coefficient of points has 3 values"),
        ({}, {"outcome": {"a": np.ones(5)}}, "outcome lacks 'b'"),
        ({}, {"population_weights": {"b": np.zeros(5)}}, "all zero, for 'b'"),
        ({}, {"population_weights": np.arange(5) - 1}, "negative"),
        ({}, {"population_weights": [1, 1, np.nan, 1, 1]}, "missing or infinite"),
    ],
)
def test_refusals(stage, design, message):
    z = np.arange(5.0)
    settings = {"points": {"a": z, "b": z + 1}} | stage
    with pytest.raises(rdr.InputError, match=message):
        rdr.Design([rdr.Stage(z, **settings)], **{"outcome": z} | design)
