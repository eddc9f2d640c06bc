"""The library against the dense transcription of the paper."""

import itertools

import gpytorch.kernels as gk
import numpy as np
import pytest
import torch

import kernel_rdr as rdr

import reference
from helpers import STUDIES, effect, fixed, frame, rbf, regime_study, warns
from reference import Link, Rows

PAPER = {"trend": None, "standardize": False}


@pytest.mark.parametrize("name", STUDIES)
def test_the_papers_estimator(name):
    study = STUDIES[name]()
    study.check(rdr.fit(study.design, fixed(**PAPER)), reference.rbf(1.5), penalty=0.01)


@pytest.mark.parametrize("periods", [1, 2, 3, 4, 5])
def test_any_depth_with_unequal_penalties(periods):
    study, rng = regime_study(periods), np.random.default_rng(periods)
    penalties = {
        key: list(10 ** rng.uniform(-4, 0, periods)) for key in ("penalty", "riesz_penalty")
    }
    study.check(rdr.fit(study.design, fixed(**PAPER, **penalties)), reference.rbf(1.5), **penalties)


@pytest.mark.parametrize("survey", [False, True], ids=["plain", "weights and clusters"])
@pytest.mark.parametrize("trend", ["treatments", "constant", "linear", None])
@pytest.mark.parametrize("name", STUDIES)
def test_trends_and_standard_errors(name, trend, survey):
    study = STUDIES[name](survey=survey)
    settings = {"penalty": 0.01, "riesz_penalty": 0.002, "trend": trend, "standardize": True}
    study.check(rdr.fit(study.design, fixed(**settings)), reference.rbf(1.5), **settings)


@pytest.mark.parametrize("survey", [False, True])
def test_a_composite_kernel_above_800_rows(survey):
    study = regime_study(rows=1100, survey=survey)
    kernel = ((rbf() + gk.LinearKernel()) * gk.LinearKernel()).double()
    smooth, flat = reference.rbf(1.5), reference.linear(np.log(2))
    study.check(
        rdr.fit(study.design, fixed(kernel=kernel, riesz_penalty=0.1, **PAPER)),
        lambda a, b: (smooth(a, b) + flat(a, b)) * flat(a, b),
        penalty=0.01,
        riesz_penalty=0.1,
    )


@pytest.mark.parametrize("name", STUDIES)
def test_matrices_and_weights(name):
    study = STUDIES[name]()
    result = rdr.fit(study.design, fixed(**PAPER))
    for chain, expected in study.solve(reference.rbf(1.5), penalty=0.01).items():
        found = result[chain].matrices()
        ours, theirs = [*found.K_p, *found.K_M, found.K_q], [*expected.K_p, *expected.K_M]
        for matrix, wanted in zip(ours, [*theirs, expected.K_q], strict=True):
            assert matrix.dtype == torch.float64
            np.testing.assert_allclose(matrix, wanted, atol=1e-12)
        for t, eta in enumerate(expected.weights):
            used = study.chains[chain][t].rows.units
            weights = result[chain].weights(t)
            np.testing.assert_allclose(weights[used], eta, atol=1e-10)
            assert (weights.drop(used) == 0).all()


@pytest.mark.parametrize("seed", range(6))
def test_general_designs_with_signed_sums_and_a_sample_a_stage(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(20, 60, size=seed % 5 + 2)
    links, stages = [], []
    for t, (before, n) in enumerate(itertools.pairwise(sizes)):
        width = rng.integers(1, 4)
        z = rng.normal(size=(n, width))
        terms = [
            (rng.normal(), rng.normal(size=(before, width))) for _ in range(rng.integers(1, 4))
        ]
        links.append(Link(z, terms, Rows(np.arange(n), source=f"stage {t}"), [0]))
        points = [(sign, torch.tensor(at)) for sign, at in terms]
        stages.append(rdr.Stage(torch.tensor(z), points, treatments=[0], rows=rdr.Sample(n)))
    y = rng.normal(size=sizes[-1])
    found = rdr.fit(rdr.Design(stages, torch.tensor(y)), fixed(standardize=False))["effect"]
    population = Rows(np.arange(sizes[0]))
    wanted = reference.chain(population, links, y, reference.rbf(1.5), 0.01, trend="treatments")
    assert found.estimate == pytest.approx(wanted.estimate, abs=1e-8)
    assert found.balancing == pytest.approx(wanted.balancing, abs=1e-8)
    assert found.std_error == pytest.approx(np.linalg.norm(wanted.influence), abs=1e-8)


def test_held_out_residuals_equal_refitting_without_the_row():
    data = frame(30)
    result = rdr.fit(effect(data, covariates=["x1"]), fixed(standardize=False))
    z, y, k = data[["x1", "d1"]].to_numpy(), data.y.to_numpy(), reference.rbf(1.5)
    f = np.column_stack([np.ones(30), data.d1])
    errors = []
    for i in range(30):
        rest = np.arange(30) != i
        h, u = reference.operators(k(z[rest], z[rest]), f[rest], 30 * 0.01, np.ones(29))
        errors.append(y[i] - (k(z[[i]], z[rest]) @ h + f[i] @ u.T)[0] @ y[rest])
    np.testing.assert_allclose(result._record.passes.held_out[0][:, 0], errors, atol=1e-9)


@pytest.mark.expects("rounding")
@pytest.mark.parametrize("penalty", [0, 1e-300, 1e-19])
@pytest.mark.parametrize("trend", ["treatments", "constant", "linear"])
def test_an_unpenalised_linear_kernel_is_ols_with_hc3(penalty, trend):
    data = frame()
    result = rdr.fit(effect(data), rdr.KernelRidge(gk.LinearKernel(), penalty, trend=trend))
    x = np.column_stack([data.d1, np.ones(len(data)), data.x1, data.v])
    solve = np.linalg.pinv(x)
    held_out = (data.y - x @ solve @ data.y) / (1 - np.diag(x @ solve))
    shares = solve[0] * held_out
    found = result["effect"]
    assert [found.estimate, found.plug_in, found.balancing] == pytest.approx(
        [solve[0] @ data.y] * 3
    )
    assert found.std_error == pytest.approx(np.linalg.norm(shares - shares.mean()))
    assert result.stages[0].solver == "pseudoinverse"


def test_a_zero_penalty_on_duplicate_rows_is_the_minimum_norm_solution():
    data = frame(200).assign(x1=lambda d: d.x1.clip(-1, 1).round())
    result = rdr.fit(effect(data, covariates=["x1"]), fixed(penalty=0, **PAPER))
    means = data.groupby(["x1", "d1"]).y.mean().unstack()
    stratified = (means[1] - means[0])[data.x1].mean()
    assert result["effect"].estimate == pytest.approx(stratified, abs=1e-9)
    assert result["effect"].balancing == pytest.approx(stratified, abs=1e-9)
    assert result.stages[0].convergence["rank"] == 6


def test_interpolation_keeps_the_estimate_and_has_no_standard_error():
    with warns("no_standard_error", "leverage 1"):
        found = rdr.fit(effect(frame(25)), fixed(kernel=rbf(0.5), penalty=0))["effect"]
    assert found.estimate == pytest.approx(found.balancing)
    assert np.isnan(found.std_error)
