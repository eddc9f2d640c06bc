"""Rules and directions: what is found, how it reads, and the scores against dense algebra."""

import dask
import numpy as np
import pandas as pd
import pytest
import torch
from test_learning import dense_covariance, training

import kernel_rdr as rdr
from kernel_rdr.kernels.modules import evaluate
from kernel_rdr.models.kernel.default import process as processes
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.models.kernel.default.rules import between
from kernel_rdr.models.kernel.default.scorer import TermScorer
from kernel_rdr.models.kernel.default.scores import searched
from kernel_rdr.models.kernel.tuning_sample import TuningSample
from kernel_rdr.tables.columns import Column

import random_studies
from helpers import numbers, parted, public_data, warns

SHAPES = {
    "rule": (
        lambda x: 4 * ((x.age > 50) & (x.visits <= 2) & (x.urban == 1)),
        "a step where age > 50.5 and visits <= 2.5 and urban",
    ),
    "slope": (lambda x: 3 * (x.a - 1) * (x.age > 50), "a slope in a where age "),
    "product": (lambda x: 2 * x.a * x.b * x.c, "a slope in a * b * c"),
    "direction": (
        lambda x: 3 * np.abs(x.a + 0.5 * x.b - 0.5 * x.c + 0.25 * x.e),
        "a curve along a ",
    ),
}


def study(shape, rows=900, seed=0):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame({"age": rng.integers(30, 71, rows), "visits": rng.poisson(2.5, rows)})
    x["urban"] = rng.integers(2, size=rows)
    x[list("abcef")] = rng.normal(size=(rows, 5))
    level = SHAPES[shape][0](x)
    d = 1 * (0.7 * (level - level.mean()) / level.std() + rng.logistic(size=rows) > 0)
    extras = {"w": rng.uniform(1, 2, rows), "g": np.arange(rows) // 3}
    return x.assign(d=d, y=level + d + rng.normal(size=rows), **extras)


def effect(data, **more):
    return rdr.treatment_effect(
        data, outcome="y", treatment="d", covariates=data.columns[:8], **more
    )


@pytest.mark.parametrize(
    "more", [{}, {"sample_weight": "w", "cluster": "g"}], ids=["plain", "survey"]
)
@pytest.mark.parametrize("shape", SHAPES)
def test_each_kind_of_term_is_found_and_named_first(shape, more):
    result = rdr.fit(effect(study(shape), **more))
    assert result.stages[0].learned[0].startswith(SHAPES[shape][1])
    assert abs(result["effect"].estimate - 1) < 3 * result["effect"].std_error < 0.3


def test_a_direction_has_its_weights_in_the_columns_own_units():
    data = study("direction", 1500).eval("b = 100 * b")
    words = rdr.fit(effect(data)).stages[0].learned[0].removeprefix("a curve along a ").split()
    found = {name: float(sign + size) for sign, size, _, name in np.reshape(words[:12], (3, 4))}
    assert found == pytest.approx({"b": 0.005, "c": -0.5, "e": 0.25}, rel=0.15)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernel_repeats_the_fit_in_gpytorch_and_on_dask(shape):
    data, model = study(shape, 500), rdr.KernelRidge(solver=rdr.Nystrom(80))
    result = rdr.fit(effect(data), model)
    [kernel], z = result.model.kernel, torch.tensor(result.design.stages[0].inputs)
    torch.testing.assert_close(evaluate(kernel, z, z), result["treated"].matrices().K_p[0])
    assert rdr.check_identities(result).passed
    with dask.config.set(scheduler="synchronous"):
        for other in (rdr.fit(effect(data), result.model), rdr.fit(effect(parted(data)), model)):
            np.testing.assert_allclose(numbers(other), numbers(result), atol=1e-7)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_metric_is_the_precision_of_a_process_with_the_features_taken(clustered):
    data, theta = training(clustered)
    process, c = (
        LandmarkProcess(data, theta),
        torch.tensor(np.random.default_rng(1).normal(size=(40, 5))),
    )
    covariance = torch.tensor(dense_covariance(process))
    wanted, metric = torch.linalg.inv(covariance + c[:, :2] @ c[:, :2].T), TermScorer(process, 0, 0)
    metric.take(c[:, :2])
    close = {"atol": 1e-3, "rtol": 1e-3}
    torch.testing.assert_close(metric.r, wanted @ data.response[:, 0], **close)
    torch.testing.assert_close(metric.precision(c), wanted @ c, **close)
    torch.testing.assert_close(metric.quadratic(c), c.T @ wanted @ c, **close)


def test_a_bent_sum_of_twenty_columns():
    case = random_studies.draw("index", seed=2)
    found = rdr.fit(case.build())["effect"]
    assert abs(found.estimate - case.oracle) < found.std_error


def confounded(data, level, more=0):
    """Adds a treatment that follows `level`, and an outcome that has `more` and an effect of 1."""
    rng, standard = np.random.default_rng(1), (level - level.mean()) / level.std()
    d = 1 * (standard + rng.logistic(size=len(data)) > 0)
    data = data.assign(d=d, y=level + more + d + rng.normal(size=len(data)))
    return rdr.treatment_effect(data, outcome="y", treatment="d", covariates=data.columns[:-2])


def recovers(result):
    return abs(result["effect"].estimate - 1) < 3 * result["effect"].std_error < 0.3


@pytest.mark.parametrize("span", [1e3, 1e8])
def test_a_small_difference_of_two_columns_can_confound(span):
    rng = np.random.default_rng(0)
    admitted, stay = rng.uniform(0, span, 800), rng.gamma(2, 2, 800)
    data = pd.DataFrame({"admitted": admitted, "discharged": admitted + stay})
    result = rdr.fit(confounded(data.assign(x=rng.normal(size=800)), stay))
    assert recovers(result)
    assert rdr.check_identities(result).passed


def test_a_huge_slope_does_not_hide_a_step():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.integers(40, 90, 800), "last": rng.normal(size=800)})
    result = rdr.fit(confounded(data, 3.0 * (data.age >= 65), 30_000 * data["last"]))
    assert recovers(result)
    assert result.stages[0].learned[0] == "a step at age > 64.5"


def test_a_sharp_step_along_a_sum_is_not_taken_for_a_curve():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 5)), columns=list("abcef"))
    result = rdr.fit(confounded(data, 4.0 * (data.a - data.b + data.c > 0.7)))
    assert recovers(result)
    assert result.stages[0].learned[0].startswith("a step ")


def test_a_leaf_of_a_deep_tree_is_found():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 8)), columns=list("abcefghi"))
    leaves = (1 * (x > 0)).eval("a * b * (3 + c * (-5 + e * (4 - 6 * f)))")
    result = rdr.fit(confounded(x, leaves))
    assert recovers(result)
    assert any(words.count(" and ") == 4 for words in result.stages[0].learned)


def test_a_surface_that_the_rows_cannot_teach_warns_unless_the_treatment_is_random():
    case = random_studies.draw("waves", seed=1)
    with warns("unexplained"):
        rdr.fit(case.build())
    [data] = case.frames
    data["d"] = np.random.default_rng(0).integers(2, size=len(data))
    assert not rdr.fit(case.build()).warnings


def test_weights_do_not_collapse_where_a_response_has_no_noise():
    long = public_data("blackwell.csv").query("demName != 'Brady'")
    covariates = long.columns.drop(["demName", "time", "d.gone.neg", "demprcnt"]).tolist()
    weeks = long.pivot(index="demName", columns="time", values="d.gone.neg").add_prefix("d")
    wide = long[long.time == 1].set_index("demName").join(weeks)
    roles = {"treatments": list(weeks), "covariates": [covariates, [], [], [], []]}
    result = rdr.fit(rdr.time_varying(wide, outcome="demprcnt", **roles))
    assert result.diagnostics().effective_sample_size.min() > 3


def test_a_large_sample_scores_alike_without_the_directions_that_are_hardly_explained(monkeypatch):
    data, rows = study("product", 3200), np.arange(3200)
    x, y = data.iloc[:, :8].to_numpy(float), data[["y"]].to_numpy()
    sample, columns = TuningSample(rows, rows, np.ones(3200), x, y), list(map(Column, range(8)))
    fitted = searched(sample, columns, [], torch.device("cpu"), 200, 1).process
    inputs = fitted.data.smooth[:, :8]
    steps = torch.cat([inputs > 0, (inputs > 0.5) & (inputs.roll(1, 1) < 0)], dim=1).double()
    quick = TermScorer(fitted.weakened(20), 0, 0)
    monkeypatch.setattr(processes, "MANY_ROWS", 3200)
    exact = TermScorer(fitted.weakened(20), 0, 0)
    assert quick.roots[0].shape[1] < 0.7 * exact.roots[0].shape[1]
    torch.testing.assert_close(quick.scores(steps), exact.scores(steps), rtol=0.02, atol=0)


def test_a_threshold_has_the_fewest_digits_that_keep_it_near_the_middle():
    assert [between(50, 51), between(-3, 3.5), between(1980, 2040)] == [50.5, 0, 2000]
    rng = np.random.default_rng(0)
    for low, width in rng.normal(size=(300, 2)) * 10.0 ** rng.integers(-4, 5, (300, 2)):
        middle, width = low + abs(width) / 2, abs(width)
        shortest = (round(middle, places) for places in range(-6, 16))
        wanted = next(x for x in shortest if abs(x - middle) <= width / 4)
        assert between(low, low + width) == pytest.approx(wanted, rel=1e-12)
