"""How the default chooses its rank, and the shortcuts that it takes on many rows."""

from dataclasses import replace

import numpy as np
import pytest

import kernel_rdr as rdr
from kernel_rdr.models.kernel.default import rank
from kernel_rdr.solvers.low_rank import landmarks, nystrom

import random_studies
import simulations
from helpers import numbers, rbf, warns
from pretend_cuda import PretendCuda

pytestmark = [
    pytest.mark.xdist_group("default rank"),
    pytest.mark.expects("unexplained", "imbalance"),
]


@pytest.fixture(scope="module")
def rough():
    design = random_studies.study("waves", 2500, seed=1, p=8).build()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rank, "_TOLERANCE", 1e9)
        patch.setattr(rank, "_PLAIN_ROWS", 0)
        return rdr.fit(design)


def test_the_move_from_half_the_rank_is_that_of_a_fit_at_half_the_rank(rough):
    found, [solver] = rough._record.fits[0].open_rank, rough.model.solver
    coarse = rdr.fit(rough.design, replace(rough.model, solver=replace(solver, rank=found.half)))
    for chain, name in enumerate(["control", "treated"]):
        new, old = rough[name], coarse[name]
        assert found.halving.moves[chain] == pytest.approx(new.estimate - old.estimate, abs=1e-8)
        spread = np.linalg.norm(new.influence - old.influence)
        spread *= new.std_error / np.linalg.norm(new.influence)
        assert 0.4 < found.halving.covariance[chain, chain] ** 0.5 / spread < 1.2


def test_a_rank_that_cannot_settle_gives_up_and_warns(rough, monkeypatch):
    monkeypatch.setattr(rank, "_TOLERANCE", 1e-9)
    monkeypatch.setattr(rank, "_LAST_RANK", 300)
    monkeypatch.setattr(rank, "_PLAIN_ROWS", 0)
    with warns("unsettled_rank"):
        result = rdr.fit(rough.design)
    assert result.stages[0].convergence["rank"] == rough.stages[0].convergence["rank"] + 50


def test_a_plain_surface_takes_few_landmarks_and_gives_the_exact_answer(monkeypatch):
    monkeypatch.setattr(rank, "_PLAIN_ROWS", 0)  # As in a large sample.
    result = rdr.fit(simulations.weak_signal(2500, seed=1).build())
    exact = rdr.fit(result.design, replace(result.model, solver=rdr.Cholesky()))["effect"]
    assert result.stages[0].convergence["rank"] < 125
    assert abs(result["effect"].estimate - exact.estimate) < 0.1 * exact.std_error
    np.testing.assert_allclose(
        numbers(rdr.fit(result.design, result.model)), numbers(result), atol=1e-10
    )


@pytest.mark.parametrize("more", [{}, {"sample_weight": "w"}, {"cluster": "g"}], ids=str)
def test_sketched_leverages_give_the_standard_error_of_exact_ones(more, monkeypatch):
    case = simulations.weak_signal(12_000, seed=1)
    data = case.frames[0].assign(w=1 + np.arange(12_000) % 3, g=np.arange(12_000) // 2)
    data.loc[:2, "x1"], data.loc[:2, "y"] = [9, 11, -10], [60, -70, 80]  # These rows stand out.
    tuned = rdr.fit(simulations.weak_signal(300, seed=1).build()).model
    model = replace(tuned, penalty=1e-5, riesz_penalty=1e-5, solver=rdr.Nystrom(30))
    design = rdr.treatment_effect(data, **case.roles, **more)
    exact = rdr.fit(design, model)["effect"]
    monkeypatch.setattr(nystrom, "_SKETCH_ROWS", 0)
    sketched = rdr.fit(design, model)["effect"]
    assert sketched.estimate == pytest.approx(exact.estimate, abs=1e-9)
    assert sketched.std_error == pytest.approx(exact.std_error, rel=1e-3)
    assert (sketched.std_error == exact.std_error) == ("cluster" in more)


def test_the_host_seldom_waits_for_the_device():
    design = simulations.heterogeneous(3500, seed=1).build()
    with PretendCuda() as gpu:
        found = rdr.fit(design, device="cuda")["effect"]
    assert gpu.waits < 1500
    assert (
        abs(found.estimate - rdr.fit(design, device="cpu")["effect"].estimate)
        < 0.2 * found.std_error
    )


@pytest.mark.parametrize("more", [{}, {"sample_weight": "w"}], ids=str)
@pytest.mark.parametrize("lengthscale", [3.0, 60.0])
def test_whitening_in_the_sum_and_float32_leverages_keep_the_numbers(
    lengthscale, more, monkeypatch
):
    case = simulations.heterogeneous(4000, seed=1)
    data = case.frames[0].assign(w=1 + np.arange(4000) % 3)
    design = rdr.treatment_effect(data, **case.roles, **more)
    model = rdr.KernelRidge(rbf(lengthscale), 1e-6, solver=rdr.Nystrom(160))
    monkeypatch.setattr(nystrom, "_SKETCH_ROWS", 0)
    quick = rdr.fit(design, model)
    assert quick._record.fits[0].basis.features.reduces
    assert rdr.check_identities(quick).passed
    monkeypatch.setattr(landmarks, "_LEAST_REDUCED", np.inf)
    np.testing.assert_allclose(numbers(quick), numbers(rdr.fit(design, model)), rtol=1e-7)
