"""Bandwidth and depth studies, against separate fits and closed forms."""

import gpytorch.kernels as gk
import numpy as np
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.solvers.exact.spectral import SpectralSystem
from kernel_rdr.studies import bandwidth_work, grid

import reference
from helpers import NUMBERS, STUDIES, effect, frame, rbf, two_periods, warns

SETTINGS = ["bandwidth", "penalty", "riesz_penalty"]


def assert_cells_are_fits(design, study, model, seed=0):
    for cell, rows in study.to_frame().groupby(SETTINGS):
        wanted = rdr.fit(design, model(*cell), seed=seed).summary()
        assert list(rows.estimand) == list(wanted.index)
        np.testing.assert_allclose(rows[list(NUMBERS)], wanted[list(NUMBERS)], atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("survey", [False, True])
@pytest.mark.parametrize("solver", ["auto", rdr.Nystrom(25)], ids=["exact", "low rank"])
@pytest.mark.parametrize("name", ["on the treated", "dropout", "mediation", "surrogate"])
@pytest.mark.expects("extreme_weights", "grid_edge", "unsettled_rank")
def test_each_cell_is_a_separate_fit(name, solver, survey):
    design = STUDIES[name](survey=survey).design
    study = rdr.bandwidth_study(design, [0.7, 3], [1e-5, 0.1], solver=solver, seed=3)
    assert len(study.to_frame()) == 4 * len(design.estimands)
    assert_cells_are_fits(
        design, study, lambda b, *p: rdr.KernelRidge(rbf(b), *p, solver=solver), 3
    )


@pytest.mark.expects("grid_edge")
def test_another_kernel_a_riesz_grid_and_the_papers_estimator():
    kernel = gk.ScaleKernel(gk.MaternKernel(1.5)) + gk.LinearKernel()
    settings = {"riesz_penalties": [1e-3, 1], "trend": None, "standardize": False}
    study = rdr.bandwidth_study(two_periods(), [1.1, 2], [1e-2, 1e-3], kernel=kernel, **settings)
    assert len(study.to_frame().groupby(SETTINGS)) == 8
    assert_cells_are_fits(two_periods(), study, study.model)
    assert kernel.kernels[0].base_kernel.raw_lengthscale.item() == 0
    assert study.model(1.1, 1).kernel[0].kernels[0].base_kernel.lengthscale.item() == pytest.approx(
        1.1, abs=1e-14
    )


@pytest.mark.parametrize("solver", ["auto", rdr.Nystrom(200)], ids=["exact", "low rank"])
@pytest.mark.parametrize("trend", [None, "treatments"])
def test_diagnostics_against_dense_formulas(trend, solver):
    data = frame()
    study = rdr.bandwidth_study(effect(data), 1.5, 0.01, trend=trend, solver=solver)
    row = study.to_frame().set_index("estimand").loc["treated"]
    raw = data[["x1", "v", "d1"]]
    z, treated = (((x - raw.mean()) / raw.std(ddof=0)).to_numpy() for x in (raw, raw.assign(d1=1)))
    k, f = reference.rbf(1.5)(z, z), np.column_stack([np.ones(90), z[:, 2]])[:, : 2 * bool(trend)]
    h, u = reference.operators(k, f, 0.9, np.ones(90))
    hat = k @ h + f @ u.T
    eta = rdr.fit(effect(data), study.model(1.5, 0.01))["treated"].weights().to_numpy()
    largest = np.nan if trend else np.linalg.eigvalsh(k)[-1]
    assert row.loo_error == pytest.approx(
        np.mean(((data.y - hat @ data.y) / (1 - np.diag(hat))) ** 2)
    )
    assert row.degrees_of_freedom == pytest.approx(np.trace(hat))
    assert row.imbalance == pytest.approx(np.abs(treated.mean(axis=0) - eta @ z).max())
    assert row.effective_sample_size == pytest.approx(np.abs(eta).sum() ** 2 / (eta @ eta))
    assert row.rho_product == pytest.approx(largest / (largest + 0.9), nan_ok=True)


@pytest.mark.parametrize("memory", [1e12, 1e5])
@pytest.mark.expects("grid_edge")
@pytest.mark.expects("imbalance")
def test_the_best_model_is_chosen_stage_by_stage(memory, monkeypatch):
    monkeypatch.setattr(bandwidth_work, "free_memory", lambda device: memory)
    design, widths, penalties = two_periods(frame(150)), [0.5, 2, 8], [1e-5, 1e-3, 1e-1]
    study = rdr.bandwidth_study(design, widths, penalties)
    best = study.best.split(2)

    def error(t, width, penalty):
        kernels, levels = [m.kernel for m in best], [m.penalty for m in best]
        kernels[t], levels[t] = rbf(width), penalty
        passes = rdr.fit(design, rdr.KernelRidge(kernels, levels))._record.passes
        return np.square(passes.held_out[t]).mean()

    for t in (1, 0):
        wanted = np.array([[error(t, width, penalty) for penalty in penalties] for width in widths])
        np.testing.assert_allclose(study.errors[t], wanted)
        assert error(t, best[t].kernel.lengthscale.item(), best[t].penalty) == pytest.approx(
            wanted.min()
        )


@pytest.mark.expects("grid_edge")
def test_one_decomposition_for_each_stage_and_bandwidth(monkeypatch):
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    rdr.bandwidth_study(two_periods(), [1, 2, 3])
    assert len(calls) == 6


def test_the_default_grid_surrounds_the_median_distance_and_warns_only_at_an_edge():
    data = frame(300).assign(y=lambda d: np.sin(d.x1) * d.v + d.w)
    study = rdr.bandwidth_study(effect(data))
    assert study.warnings == ()
    assert study.bandwidths[2] == pytest.approx(6**0.5, rel=0.1)
    with warns("grid_edge", "edge: the smallest bandwidth at stage 0"):
        study = rdr.bandwidth_study(effect(data), [10, 20, 30], 1e-5)
    assert "edge" in str(study)


def test_large_samples_use_low_rank_features(monkeypatch):
    monkeypatch.setattr(grid, "EXACT_ROWS", 50)
    study = rdr.bandwidth_study(effect(), 2, 0.1)
    assert study.model(2, 0.1).solver == rdr.Nystrom(1000)
    assert study.best.solver == "auto"


class Fragile(gk.RBFKernel):
    def forward(self, *args, **kwargs):
        if self.lengthscale < 1:
            raise FloatingPointError("too narrow")
        return super().forward(*args, **kwargs)


@pytest.mark.expects("grid_edge")
def test_failed_cells_do_not_lose_the_others(monkeypatch):
    def factor(self, ridge, last=False):
        if np.max(ridge) > 50:
            raise MemoryError
        return right(self, ridge, last)

    right = SpectralSystem.factor
    monkeypatch.setattr(SpectralSystem, "factor", factor)
    with warns("failed_cells", "5 of 9 cells failed.*too narrow"):
        study = rdr.bandwidth_study(two_periods(), [0.5, 2, 4], [1e-3, 1e-2, 1], kernel=Fragile())
    cells = study.to_frame()
    failed = (cells.bandwidth < 1) | (cells.penalty == 1)
    assert cells.status.str.startswith("failed").equals(failed)
    assert cells.estimate.isna().equals(failed)
    assert max(study.best.split(2)[t].penalty for t in (0, 1)) < 1


@pytest.mark.expects("grid_edge")
def test_an_interpolating_cell_is_never_the_best():
    study = rdr.bandwidth_study(effect(), 0.3, [0, 1e-2])
    assert list(study.to_frame().std_error.isna()) == [True] * 3 + [False] * 3
    assert study.best.penalty == 1e-2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bandwidths": [0, 1]}, "above zero"),
        ({"penalties": [-1]}, "zero or more"),
        ({"penalties": []}, "non-empty"),
        ({"riesz_penalties": [np.nan]}, "missing or infinite"),
        ({"kernel": gk.LinearKernel()}, "no lengthscale"),
        ({"kernel": gk.RBFKernel(ard_num_dims=9)}, "Every cell.*wrong width"),
        ({"solver": rdr.ConjugateGradient()}, "cannot share"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.bandwidth_study(effect(), **settings)


@pytest.mark.parametrize("solver", ["auto", rdr.Nystrom(20)])
@pytest.mark.expects("grid_edge")
@pytest.mark.expects("unsettled_rank")
def test_no_tensor_lands_on_the_default_device(solver, capsys):
    design = two_periods(cluster="g")
    with torch.device("meta"):
        found = rdr.bandwidth_study(design, [1, 2], solver=solver, device="cpu", progress=True)
    assert set(found.to_frame().status) <= {"ok", "not settled"}
    assert "Studying" in capsys.readouterr().err


def test_depth():
    found = rdr.depth_study([1, 2, 5, 10], penalty=0.25, rows=60).to_frame()
    scalar = found[found.case == "scalar"]
    weight = 0.8**scalar.periods
    np.testing.assert_allclose(scalar.weight_on_ols, weight)
    np.testing.assert_allclose(scalar.rho_product, weight)
    np.testing.assert_allclose(scalar.estimate, weight * (1 + 0.2 * scalar.periods) * scalar.ols)
    assert (found.anchor_norm <= found.bound * (1 + 1e-9)).all()
    for _, case in found.groupby("case"):
        assert case.weight_on_ols.is_monotonic_decreasing
        assert case.towards_plug_in.iloc[-1] > case.towards_plug_in.iloc[0]


def test_depth_on_ones_own_designs():
    def case(trend):
        return {
            "mine": (
                lambda t: STUDIES["two periods"](periods=t).design,
                rdr.Linear(None, 0.1, trend=trend),
            )
        }

    assert list(rdr.depth_study(3, case(None)).to_frame().periods) == [1, 2, 3]
    with pytest.raises(rdr.InputError, match="trend=None"):
        rdr.depth_study(1, case("constant"))
    with pytest.raises(rdr.InputError, match="periods=0"):
        rdr.depth_study(0)
