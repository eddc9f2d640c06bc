"""What the default kernel learns: its likelihood, steps, warps, and far values."""

from dataclasses import replace
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import expit
from scipy.stats import multivariate_normal

import kernel_rdr as rdr
from kernel_rdr.fitting.fit import quiet_fit
from kernel_rdr.kernels.default.kernel import ParameterSharing
from kernel_rdr.kernels.default.terms import Curve, DirectionStep
from kernel_rdr.kernels.modules import evaluate
from kernel_rdr.models.kernel.default import rank, search, warm_start
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.models.kernel.default.process_data import ProcessData

import hard_cases
import simulations
from helpers import from_outcome, numbers, parted, public_data, warns


def terms(result, kind):
    return [one for one in result.model.kernel[0].features.terms if isinstance(one, kind)]


def training(clustered, landmarks=12):
    rng = np.random.default_rng(0)
    z, response = rng.normal(size=(40, 4)), rng.normal(size=(40, 2))
    arrays = map(torch.tensor, (z, z[:landmarks], z[:, :3], np.ones((40, 1)), response))
    clusters = torch.tensor(rng.permutation(np.arange(40) // 3)) if clustered else None
    data = ProcessData(
        *arrays,
        clusters,
        ParameterSharing(np.array([0, 1, 1, 2]), np.array([0, 0, 3]), [(-2, 3)] * 4),
    )
    return data, data.prior[0] + rng.normal(size=len(data.prior[0])) / 2


@pytest.mark.parametrize("clustered", [False, True])
def test_with_every_row_a_landmark_the_likelihood_is_exact(clustered):
    data, theta = training(clustered, landmarks=40)
    data = replace(data, response=data.response[:, :1])
    z, (noise, intercepts, scale, plain, _, _, category) = data.smooth.numpy(), np.exp(theta[:7])
    r = 5**0.5 * cdist(*[z / np.exp(theta[7:])[[0, 1, 1, 2]]] * 2)
    covariance = scale * (1 + r + r**2 / 3) * np.exp(-r) + 10 + (noise + 1e-6) * np.eye(40)
    for variance, x in ((plain, z[:, :2]), (category, z[:, 2:3])):
        covariance += variance * x @ x.T / np.square(x).sum(axis=1).mean()
    if clustered:
        covariance += intercepts * np.equal.outer(*[data.clusters.numpy()] * 2)
    process, prior = (
        LandmarkProcess(data, theta),
        np.square((theta - data.prior[0]) / data.prior[1]).sum(),
    )
    wanted = -multivariate_normal(cov=covariance).logpdf(data.response[:, 0]) + prior / 2
    assert process.missed < 1e-6
    assert process.value + 20 * np.log(2 * np.pi) == pytest.approx(wanted, abs=1e-4)
    np.testing.assert_allclose(process.diagonal, np.linalg.inv(covariance).diagonal(), atol=1e-5)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_gradient_of_the_likelihood(clustered):
    data, theta = training(clustered)
    sides = [
        [LandmarkProcess(data, theta + s * h).value for h in np.eye(len(theta))]
        for s in (1e-5, -1e-5)
    ]
    np.testing.assert_allclose(
        LandmarkProcess(data, theta).gradient(), np.subtract(*sides) / 2e-5, atol=1e-5
    )


def dense_covariance(process):
    phi = process.features_times(torch.eye(len(process.gram), dtype=torch.float64)).numpy()
    clusters = process.data.clusters
    shared = 0 if clusters is None else np.equal.outer(*[clusters.numpy()] * 2)
    return phi @ phi.T + process.diagonal_variance * np.eye(len(phi)) + process.intercepts * shared


@pytest.mark.parametrize("clustered", [False, True])
def test_the_information_is_that_of_the_covariances_derivatives(clustered):
    data, theta = training(clustered)
    process = LandmarkProcess(data, theta)
    sides = [
        [dense_covariance(LandmarkProcess(data, theta + s * h)) for h in np.eye(len(theta))]
        for s in (1e-5, -1e-5)
    ]
    moves = np.subtract(*sides) / 2e-5 @ process.alpha.numpy()
    wanted = np.einsum("aik,ij,bjk->ab", moves, np.linalg.inv(dense_covariance(process)), moves) / 2
    np.testing.assert_allclose(
        process.information(), wanted + np.diag(data.prior[1] ** -2), atol=1e-4
    )


def test_float32_serves_only_where_it_gives_the_answers_of_float64(monkeypatch):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(1000, 4))
    y = np.sin(z[:, :1]) + rng.normal(size=(1000, 1))
    arrays = map(torch.tensor, (z, z[:100], z, z[:, :1] ** 0, y))
    data = ProcessData(*arrays, None, ParameterSharing(np.arange(4), np.zeros(4, int), [(-2, 3)]))
    theta = data.prior[0]
    single, quiet = (
        LandmarkProcess(data, theta),
        LandmarkProcess(data, theta - 6 * np.eye(len(theta))[0]),
    )
    monkeypatch.setattr("kernel_rdr.models.kernel.default.process._FLOAT32_ROWS", 10**6)
    double = LandmarkProcess(data, theta)
    assert [one.a.element_size() for one in (single, quiet, double)] == [4, 8, 8]
    assert single.value == pytest.approx(double.value, abs=0.05)
    np.testing.assert_allclose(single.gradient(), double.gradient(), atol=0.05)


def test_an_earlier_stage_starts_from_the_stage_after_it():
    rng, steps = np.random.default_rng(0), range(6)
    data = pd.DataFrame(rng.normal(size=(300, 6)).cumsum(axis=1)).add_prefix("x")
    switches = (rng.random((300, 6)) < 0.05).cumsum(axis=1) + rng.integers(2, size=(300, 1))
    data[[f"d{t}" for t in steps]] = switches % 2
    data["y"] = np.sin(data.x5) + data.x5 + rng.normal(size=300)
    roles = {"treatments": [f"d{t}" for t in steps], "covariates": [[f"x{t}"] for t in steps]}
    design = rdr.time_varying(data, outcome="y", **roles)
    after = warm_start._successors(design.stages)
    assert (after["x0"], after["d3"], after["x4"]) == ("x1", "d4", "x5")

    # Newton's step counts turn on rounding, so the start is judged by its likelihood.
    gains, shifted = [], warm_start.WarmStart.shifted

    def judged(tuned, inputs, training, stages):
        theta = shifted(tuned, inputs, training, stages)
        gains.append(
            LandmarkProcess(training, training.prior[0]).value
            - LandmarkProcess(training, theta).value
        )
        return theta

    with mock.patch.object(warm_start.WarmStart, "shifted", judged):
        quiet_fit(design, None)
    # The last stages see the noisy outcome. The earliest resemble one another, and gain most.
    assert len(gains) >= 5
    assert min(gains[-2:]) > 5


def pensioners(rows=800, seed=0):
    """An age limit confounds; income is skewed; `shoe` does nothing."""
    rng = np.random.default_rng(seed)
    age, income = rng.integers(40, 90, rows), 3e4 * rng.lognormal(size=rows)
    d = rng.binomial(1, expit(2 * (age >= 65) - 1))
    y = 4 * (age >= 65) + np.log(income) + d + rng.normal(size=rows)
    columns = {"age": age, "income": income, "shoe": rng.normal(42, 2, rows), "d": d, "y": y}
    return pd.DataFrame(columns).assign(w=rng.uniform(1, 3, rows), g=np.arange(rows) // 4)


def effect(data, **more):
    covariates = data.columns.difference(["d", "y", "w", "g"])
    return rdr.treatment_effect(data, outcome="y", treatment="d", covariates=covariates, **more)


@pytest.mark.parametrize(
    "more", [{}, {"sample_weight": "w", "cluster": "g"}], ids=["plain", "survey"]
)
def test_a_step_is_found_and_shown_in_the_columns_own_units(more):
    result = rdr.fit(effect(pensioners(), **more))
    assert from_outcome(result.stages[0]) == ("a step at age > 64.5", "income on a log scale")
    assert "Learned at stage 0: a step at age > 64.5; income on a log scale;" in str(result)
    assert result.to_dict()["stages"][0]["learned"][0] == "a step at age > 64.5"
    assert abs(result["effect"].estimate - 1) < 2.5 * result["effect"].std_error < 0.25
    importance = result.importance().set_index("column").importance
    assert importance.index.tolist() == ["age", "income", "d", "shoe"]
    assert importance["shoe"] < 0.005


def test_the_learned_kernel_is_a_gpytorch_kernel_that_repeats_the_fit():
    data = pensioners(400)
    result = rdr.fit(effect(data))
    [kernel], z = result.model.kernel, torch.tensor(result.design.stages[0].inputs)
    assert "a step at age > 64.5" in result.stages[0].learned
    torch.testing.assert_close(evaluate(kernel, z, z), result["treated"].matrices().K_p[0])
    torch.testing.assert_close(kernel(z, diag=True), evaluate(kernel, z, z).diagonal())
    assert rdr.check_identities(result).passed
    by_hand = rdr.KernelRidge(kernel, result.model.penalty, result.model.riesz_penalty)
    for model in (result.model, by_hand):
        np.testing.assert_allclose(
            numbers(rdr.fit(result.design, model)), numbers(result), atol=1e-10
        )
    with pytest.raises(rdr.InputError, match="tuned on 4 columns"):
        rdr.fit(effect(data.drop(columns="shoe")), result.model)


def test_the_order_and_units_of_the_rows_do_not_matter():
    data = pensioners(600)
    other = data.sample(frac=1, random_state=1).assign(age=lambda d: 2026 - 12 * d.age)
    other["income"] /= -1000
    found, wanted = (rdr.fit(effect(rows)) for rows in (other, data))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-4)


def test_a_dask_frame_learns_the_same():
    data, model = pensioners(), rdr.KernelRidge(solver=rdr.Nystrom(60))
    data.loc[700, "shoe"] = -999
    with (
        dask.config.set(scheduler="synchronous"),
        warns("far_value", "-999"),
    ):
        found, wanted = (rdr.fit(effect(rows), model) for rows in (parted(data), data))
    assert (found.stages[0].learned, found.warnings) == (wanted.stages[0].learned, wanted.warnings)
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-8)


@pytest.mark.parametrize(
    "name", ["thresholds", "decision_tree", "risk_score", "protocol", "noisy_outcome"]
)
def test_hard_cases(name):
    case = getattr(hard_cases, name)(hard_cases.ROWS[name], seed=1)
    result = rdr.fit(case.build())
    for estimand, truth in case.truth.items():
        assert abs(result[estimand].estimate - truth) < 2.5 * result[estimand].std_error < 0.25
    if name == "risk_score":
        [step] = terms(result, DirectionStep)
        weights = dict(zip(step.columns, step.weights, strict=True))
        assert weights == pytest.approx({1: 1, 2: 0.5 / 0.7, 5: -0.5 / 0.7}, abs=0.03)
    if name == "protocol":
        assert len(from_outcome(result.stages[1])) == 2
        # A score can stand in for the first period's step. Under a coin, there is no score.
        coin = case.frames[0].assign(d1=lambda own: own.index % 2)
        first, _ = rdr.fit(rdr.time_varying(coin, **case.roles)).stages
        assert first.learned[0].startswith("a step at x1")


@pytest.mark.parametrize("seed", range(3))
def test_smooth_data_have_no_steps(seed):
    assert from_outcome(rdr.fit(simulations.weak_signal(500, seed).build()).stages[0]) == ()


def test_a_sum_of_curves_in_many_columns():
    case = hard_cases.many_curves(2000, seed=1)
    result = rdr.fit(case.build())
    assert abs(result["effect"].estimate - 1) < 2 * result["effect"].std_error < 0.12
    assert len(terms(result, Curve)) == 8


def test_the_default_goes_low_rank_and_back_to_exact_if_that_does_not_settle(monkeypatch):
    design = simulations.heterogeneous(2200, seed=1).build()
    result = rdr.fit(design)
    assert result.stages[0].solver == "Nystrom"
    np.testing.assert_allclose(numbers(rdr.fit(design, result.model)), numbers(result), atol=1e-10)
    exact = rdr.fit(design, replace(result.model, solver="auto"))
    assert exact.stages[0].solver == "Cholesky"
    assert (
        abs(exact["effect"].estimate - result["effect"].estimate) < 0.3 * exact["effect"].std_error
    )
    monkeypatch.setattr(rank, "_TOLERANCE", 1e-9)
    monkeypatch.setattr(rank, "_NEGLIGIBLE_FREEDOM", 0)
    np.testing.assert_allclose(numbers(rdr.fit(design)), numbers(exact), atol=1e-10)


def test_a_search_that_reaches_its_limit_warns(monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", 1)
    with warns("unexplained"):
        rdr.fit(hard_cases.thresholds(800, seed=1).build())


def confounded(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 1))
    d = rng.binomial(1, expit(x[:, 0]))
    return simulations._single(x, d, 2 * d + 2 * x[:, 0] + rng.normal(size=rows), 2.0)


@pytest.mark.parametrize(
    ("simulate", "column", "value"),
    [
        (confounded, "x1", 9999),
        (confounded, "x1", -1e30),
        (simulations.two_periods, "x1", 9999),
        (simulations.two_periods, "w1", -999),
        (simulations.mediation, "m", 9999),
        (simulations.shift, "d2", 99999),
        (simulations.surrogates, "s1", 9999),
    ],
)
def test_one_far_cell_warns_and_hardly_moves_the_estimate(simulate, column, value):
    case = simulate(300, seed=1)
    data, *others = case.frames
    spoiled = data.assign(**{column: data[column].mask(data.index == 7, value)})
    with warns("far_value", f"'{column}' has a far value") as caught:
        found = rdr.fit(replace(case, frames=(spoiled, *others)).build())
    assert f"{value:g}: 1 row lies" in "".join(str(one.message) for one in caught)
    wanted = rdr.fit(replace(case, frames=(data.drop(7), *others)).build())
    table, errors = found.summary() - wanted.summary(), wanted.summary().std_error
    assert (table.estimate.abs() < 0.5 * errors).all()
    assert (table.std_error.abs() < 0.15 * errors).all()
    np.testing.assert_allclose(found.balance().before, wanted.balance().before, atol=0.05)


def test_a_code_for_missing_with_its_flag():
    [data] = confounded(600, seed=2).frames
    data["unknown"] = data.index % 20 == 0
    data.loc[data.unknown, "x1"] = -999
    with warns("far_value", "'x1' has a far value, -999: 30 rows"):
        result = rdr.fit(effect(data))
    assert abs(result["effect"].estimate - 2) < 2.5 * result["effect"].std_error < 0.3
    assert from_outcome(result.stages[0]) == ("the far values of x1 set apart",)


@pytest.mark.parametrize(
    ("values", "far"),
    [
        (lambda rng: np.r_[rng.integers(2, size=299), 99], "99: 1 row"),
        (lambda rng: np.r_[rng.normal(size=297), 9999, -999, -999], "-999: 3 rows"),
        (lambda rng: np.r_[rng.normal(size=100), np.full(200, -999)], "-999: 200 rows"),
        (lambda rng: rng.lognormal(0, 1.2, 300), None),
        (lambda rng: rng.lognormal(9, 1, 300) * (rng.random(300) < 0.2), None),
        (lambda rng: rng.normal(size=300) + 1000 * (rng.random(300) < 0.2), None),
        (lambda rng: 9999 * (rng.random(300) < 0.1), None),
    ],
    ids=[
        "in a flag",
        "both sides",
        "most rows",
        "skewed",
        "mostly zero",
        "two modes",
        "two values",
    ],
)
@pytest.mark.expects("imbalance", "far_value")
def test_what_counts_as_far(values, far, recwarn):
    data = pensioners(300).assign(shoe=values(np.random.default_rng(0)))
    found = [d.message for d in rdr.fit(effect(data), rdr.Linear()).doubts if d.code == "far_value"]
    assert len(found) == bool(far)
    assert not far or f"'shoe' has a far value, {far}" in found[0]


def test_the_401k_data():
    x = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    data = public_data("pension_401k.csv")
    result = rdr.fit(rdr.treatment_effect(data, outcome="net_tfa", treatment="e401", covariates=x))
    assert 7000 < result["effect"].estimate < 9000
    assert result["effect"].std_error < 1400


def test_a_rank_that_misses_next_to_nothing_is_not_doubled():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2500), "d": rng.integers(2, size=2500)})
    data["y"] = np.sin(data.x) + data.d + rng.normal(size=2500)
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates=["x"])
    result = rdr.fit(design)
    assert result.stages[0].convergence["rank"] < 150
    exact = rdr.fit(design, replace(result.model, solver=rdr.Cholesky()))["effect"]
    assert result["effect"].estimate == pytest.approx(exact.estimate, abs=0.1 * exact.std_error)
