"""One table of solvers drives the same tests. Then what is particular to each."""

import signal

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr
from kernel_rdr.kernels.formulas import Fused
from kernel_rdr.solvers import choice
from kernel_rdr.solvers.exact import conjugate_gradient
from kernel_rdr.solvers.low_rank import nystrom

import reference
import simulations
from helpers import STUDIES, effect, fixed, frame, numbers, public_data, rbf, two_periods, warns

# Each is exact on the small studies. Conjugate gradients have their own tests with a poor factor.
SOLVERS = {
    "auto": "auto",
    "cholesky": rdr.Cholesky(),
    "conjugate gradients": rdr.ConjugateGradient(1e-10, rank=200),
    "nystrom": rdr.Nystrom(200),
    "adaptive nystrom": rdr.Nystrom(),
}
INEXACT = {
    "poor preconditioner": rdr.ConjugateGradient(rank=5),
    "low rank": rdr.Nystrom(12),
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@every_solver
@pytest.mark.parametrize("survey", [False, True], ids=["plain", "weights and clusters"])
@pytest.mark.parametrize("trend", ["treatments", None])
@pytest.mark.parametrize("name", ["on the treated", "dropout", "mediation", "surrogate"])
def test_estimates_and_standard_errors(name, trend, survey, solver):
    study = STUDIES[name](survey=survey)
    settings = {"penalty": 0.01, "riesz_penalty": 0.002, "trend": trend, "standardize": True}
    result = rdr.fit(study.design, fixed(solver=solver, **settings))
    study.check(result, reference.rbf(1.5), tolerance=1e-6, **settings)


@pytest.mark.parametrize("solver", (SOLVERS | INEXACT).values(), ids=SOLVERS | INEXACT)
@pytest.mark.parametrize("model", [fixed, rdr.KernelRidge], ids=["fixed", "tuned"])
def test_weights_identities_and_repetition(model, solver):
    design = two_periods(sample_weight="w", cluster="g")
    result = rdr.fit(design, model(solver=solver), seed=5)
    found, y = result["always - never"], frame().y
    assert found.weights() @ y == pytest.approx(found.balancing, abs=1e-9)
    assert found.weights(augmented=True) @ y == pytest.approx(found.estimate, abs=1e-6)
    report = rdr.check_identities(result).to_frame().set_index("identity").verdict
    assert "failed" not in set(report)
    exact = report[report.index.str.contains("First|Theorem 2|Corollary 2|Mirror")]
    assert set(exact[exact != "inconclusive"]) == {"passed"}
    assert all("bound" in name for name in exact.index[exact == "inconclusive"])
    np.testing.assert_allclose(numbers(rdr.fit(design, result.model)), numbers(result), atol=1e-10)


@every_solver
@pytest.mark.expects("extrapolation")
def test_a_constant_outcome_and_a_level_with_one_row(solver):
    assert rdr.fit(effect(frame().assign(y=0.7)), fixed(solver=solver))["effect"].estimate == 0
    data = frame()
    data.loc[0, "d1"] = 2
    with warns("no_standard_error", "'2', '2 - 0'.*leverage 1"):
        rdr.fit(effect(data), fixed(solver=solver))


@pytest.mark.parametrize("solver", [rdr.Cholesky(), rdr.ConjugateGradient(), rdr.Nystrom(100)])
@pytest.mark.parametrize("kernel", [None, gk.RQKernel()], ids=["fused", "through GPyTorch"])
def test_float32_kernels(kernel, solver):
    design = two_periods(frame(300))
    model = {"kernel": kernel, "penalty": 1e-3, "solver": solver}
    single, double = (
        rdr.fit(design, rdr.KernelRidge(**model, precision=p)) for p in ("float32", "float64")
    )
    assert 0 < np.abs(numbers(single) - numbers(double)).max() < 0.02 * double["always"].std_error
    assert rdr.check_identities(single).passed


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("trend", ["treatments", None])
def test_folds_stand_in_for_poor_leverages(cluster, trend):
    data = frame(700).assign(g=np.arange(700) // 3)
    design = two_periods(data, sample_weight="w", cluster=cluster)
    solvers = (rdr.ConjugateGradient(rank=40), rdr.Cholesky())
    found, exact = (rdr.fit(design, fixed(penalty=1e-4, trend=trend, solver=s)) for s in solvers)
    assert found.stages[1].convergence["leverages"] == "folds"
    np.testing.assert_allclose(numbers(found)[:, :3], numbers(exact)[:, :3], atol=1e-6)
    np.testing.assert_allclose(numbers(found)[:, 3], numbers(exact)[:, 3], rtol=0.05)


def test_a_matrix_that_does_not_fit_is_evaluated_in_blocks(monkeypatch):
    design, model = (
        two_periods(frame(1100), sample_weight="w"),
        fixed(solver=rdr.ConjugateGradient()),
    )
    kept = rdr.fit(design, model)
    monkeypatch.setattr(conjugate_gradient, "free_memory", lambda device: 9e6)
    blocked = rdr.fit(design, model)
    assert [r.stages[0].convergence["matrix"] for r in (kept, blocked)] == [
        "kept",
        "evaluated in blocks",
    ]
    assert 0 < blocked.stages[0].convergence["residual"] <= 1e-7
    np.testing.assert_allclose(numbers(blocked)[:, :3], numbers(kept)[:, :3], atol=1e-7)


def test_heavy_tails_with_a_small_penalty():
    x = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    data = public_data("pension_401k.csv").sample(2500, random_state=0)
    design = rdr.treatment_effect(data, outcome="net_tfa", treatment="e401", covariates=x)
    solvers = (rdr.ConjugateGradient(), rdr.Cholesky())
    found, exact = (
        rdr.fit(design, rdr.KernelRidge(rbf(3), 1e-5, solver=s))["effect"] for s in solvers
    )
    assert found.estimate == pytest.approx(exact.estimate, rel=1e-6)
    assert found.std_error == pytest.approx(exact.std_error, rel=0.05)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: fixed(solver=rdr.ConjugateGradient(rank=2, max_iterations=2)), "did not converge"),
        (
            lambda: fixed(penalty=0, solver=rdr.ConjugateGradient()),
            "Cholesky.. for the minimum-norm",
        ),
        (lambda: fixed(solver=rdr.ConjugateGradient(0)), "between 0 and 1"),
        (lambda: fixed(solver=rdr.Nystrom(0)), "rank=0"),
        (lambda: fixed(solver=rdr.Nystrom(2.5)), "whole number"),
        (lambda: fixed(precision="half"), "not an option"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.fit(effect(), model())


@pytest.mark.parametrize(
    ("solver", "remedy"), [(rdr.Cholesky(), "Nystrom"), (rdr.Nystrom(10**6), "lower rank")]
)
def test_a_solver_that_cannot_fit_is_refused_before_tuning(solver, remedy, monkeypatch):
    monkeypatch.setattr("kernel_rdr.models.kernel.stage_settings.GivenKernelTuner", None)
    with pytest.raises(
        rdr.InputError, match=rf"needs [\d,.]+ GB of memory for 900,000 rows.*{remedy}"
    ):
        rdr.fit(effect(frame(900_000)), rdr.KernelRidge(solver=solver))


def test_auto_follows_the_rows_the_spectrum_and_the_memory(monkeypatch):
    def chosen(model, rows=1500):
        return rdr.fit(effect(frame(rows)), model).stages[0].solver

    assert chosen(fixed()) == "Cholesky"
    monkeypatch.setattr(choice, "DIRECT_ROWS", 100)
    assert chosen(fixed()) == "ConjugateGradient"
    assert chosen(fixed(kernel=gk.MaternKernel(0.5), penalty=1e-8)) == "Cholesky"
    monkeypatch.setitem(choice.EXACT_ROWS, "cpu", 1000)
    assert chosen(fixed()) == "Nystrom"
    monkeypatch.setattr(choice, "free_memory", lambda device: 5e4)
    assert chosen(fixed(), rows=400) == "Nystrom"


@pytest.mark.expects("imbalance")
def test_the_rank_grows_until_the_estimate_settles():
    design = simulations.heterogeneous(3000, seed=0).build()
    solvers = (rdr.Nystrom(tolerance=0.1), rdr.Cholesky())
    found, exact = (rdr.fit(design, fixed(kernel=rbf(3), penalty=1e-3, solver=s)) for s in solvers)
    details = found.stages[0].convergence
    assert details["rank"] == found.model.solver[0].rank > 500
    assert 0 < details["change_in_std_errors"] <= 0.1
    assert (
        abs(found["effect"].estimate - exact["effect"].estimate) < 0.15 * exact["effect"].std_error
    )


@pytest.mark.expects("imbalance")
def test_a_rank_that_cannot_settle_warns():
    design = simulations.heterogeneous(1000, seed=0).build()
    with warns("unsettled_rank", "not settled.*rank 40, moved"):
        rdr.fit(design, fixed(solver=rdr.Nystrom(max_rank=40, tolerance=0.01)))


def test_landmarks_cover_a_rare_path():
    data = frame(60_000).assign(d1=lambda d: (d.index % 3000 == 0).astype(int))
    result = rdr.fit(effect(data), fixed(solver=rdr.Nystrom(60)))
    landmarks = result._record.fits[0].basis.features.sections.centres
    assert landmarks[:, -1].sum() >= 8


def test_nystrom_without_a_penalty_is_ols_on_its_features():
    found = rdr.fit(two_periods(), rdr.KernelRidge(gk.LinearKernel(), 0, solver=rdr.Nystrom()))
    np.testing.assert_allclose(
        numbers(found), numbers(rdr.fit(two_periods(), rdr.Linear())), atol=1e-8
    )
    assert rdr.check_identities(found).passed


@pytest.mark.expects("few_clusters")
def test_clusters_larger_than_a_block():
    design = effect(frame(15_000).assign(g=np.arange(15_000) % 3), cluster="g")
    found = rdr.fit(design, rdr.KernelRidge(gk.LinearKernel(), 0, solver=rdr.Nystrom(9)))
    x = np.column_stack([frame(15_000)[["d1", "x1", "v"]], np.ones(15_000)])
    y, weights, shares = design.outcome, np.linalg.pinv(x)[0], []
    for group in range(3):
        own = np.arange(15_000) % 3 == group
        shares.append(weights[own] @ (y[own] - x[own] @ np.linalg.lstsq(x[~own], y[~own])[0]))
    assert found["effect"].std_error == pytest.approx(np.std(shares) * 3**0.5)


@pytest.mark.parametrize("solver", [rdr.Cholesky(), rdr.ConjugateGradient(), rdr.Nystrom(50)])
def test_an_interrupt_is_not_swallowed(solver, monkeypatch):
    monkeypatch.setattr(Fused, "tile", lambda *args: signal.raise_signal(signal.SIGINT))
    # A shell ignores the signal in a job that it starts in the background.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rdr.fit(effect(), fixed(solver=solver))
    finally:
        signal.signal(signal.SIGINT, before)


@every_solver
def test_an_indefinite_kernel_is_refused(solver):
    with pytest.raises(rdr.InputError, match="not positive semi-definite"):
        rdr.fit(effect(), fixed(kernel=gk.CosineKernel(), solver=solver))


def test_a_rank_that_reaches_the_rows_leaves_no_change():
    result = rdr.fit(effect(frame(400)), fixed(kernel=rbf(0.1), solver=rdr.Nystrom()))
    assert result.stages[0].convergence["change_in_std_errors"] == 0


@pytest.mark.parametrize("survey", [{}, {"sample_weight": "w"}, {"cluster": "g"}], ids=str)
@pytest.mark.parametrize("rank", [12, 160])
def test_features_that_are_kept_give_the_fit_of_those_that_are_evaluated(rank, survey, monkeypatch):
    design, model = two_periods(frame(600), **survey), fixed(solver=rdr.Nystrom(rank))
    monkeypatch.setattr(nystrom, "_STEADY", np.inf)
    passes, sums = [], nystrom.sums
    monkeypatch.setattr(nystrom, "sums", lambda *given: passes.append(1) or sums(*given))
    kept = rdr.fit(design, model)
    assert not passes
    monkeypatch.setattr(nystrom, "_MOST_KEPT", 0)
    np.testing.assert_allclose(numbers(rdr.fit(design, model)), numbers(kept), atol=1e-9)
    assert len(passes) == 2


def test_the_features_of_nearly_dependent_landmarks_are_not_kept(monkeypatch):
    """They would round unlike the kernel, and plug-in and balancing would share fewer digits."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    d = 1 * (x + rng.logistic(size=3000) > 0)
    data = pd.DataFrame({"x": x, "d": d, "y": np.sin(x) + d + rng.normal(size=3000)})
    design = rdr.treatment_effect(data, outcome="y", treatment="d", covariates="x")
    model = rdr.KernelRidge(rbf(1.0), 1e-8, solver=rdr.Nystrom(300))
    found = numbers(rdr.fit(design, model))
    monkeypatch.setattr(nystrom, "_MOST_KEPT", 0)
    np.testing.assert_allclose(numbers(rdr.fit(design, model)), found, rtol=0, atol=1e-12)
