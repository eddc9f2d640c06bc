"""Every model, solver and result method, on a pretend GPU and away from the default device."""

import json
import subprocess
import sys
from pathlib import Path

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client, LocalCluster

import kernel_rdr as rdr

import hard_cases
from helpers import effect, fixed, frame, numbers, parted, rbf, two_periods
from pretend_cuda import PretendCuda, install_on_worker


def index_kernel(**settings):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return gk.IndexKernel(2, **settings)


MODELS = {
    "default": rdr.KernelRidge(),
    "given": fixed(),
    "composite": rdr.KernelRidge(gk.RQKernel() * gk.LinearKernel(), tune_kernel=True),
    "linear": rdr.Linear("d1 * d2 * x1", penalty="cv", riesz_penalty=rdr.Lasso("cv")),
    "balance": rdr.Linear(riesz_penalty=rdr.Balance(0.2, simplex=True)),
    "conjugate gradients": fixed(penalty=1e-4, solver=rdr.ConjugateGradient(rank=10)),
    "nystrom": rdr.KernelRidge(solver=rdr.Nystrom(30), precision="float32"),
    "random features": fixed(kernel=gk.RFFKernel(20)),
    "index": fixed(kernel=rbf(active_dims=[0, 1]) * index_kernel(active_dims=[2])),
    "Matern-1/2": fixed(kernel=gk.MaternKernel(0.5)),
    "pseudoinverse": rdr.KernelRidge(gk.LinearKernel(), 0),
}


def everything(model, device):
    result = rdr.fit(two_periods(sample_weight="w", cluster="g"), model, device=device)
    assert rdr.check_identities(result).passed
    parts = [result["always"].weights(augmented=True), result["always"].matrices().K_q.cpu()]
    return np.concatenate([numbers(result).ravel(), *parts])


@pytest.mark.parametrize("name", MODELS)
def test_no_tensor_lands_on_the_default_device(name):
    wanted = everything(MODELS[name], "cpu")
    with torch.device("meta"):
        found = everything(MODELS[name], "cpu")
    np.testing.assert_allclose(found, wanted, atol=1e-12)


def test_the_pretend_device_enforces_the_rules():
    with PretendCuda(memory=1000) as gpu:
        there = torch.ones(3, device="cuda")
        assert (there * 2).device.type == "cuda"
        assert (there.cpu().device.type, gpu.waits, gpu.used) == ("cpu", 1, 12)
        for mistake in (there.numpy, lambda: there + torch.ones(3), lambda: there.repeat(100)):
            with pytest.raises((TypeError, RuntimeError)):
                mistake()


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def every_method(model, device):
    data = frame()
    result = rdr.fit(two_periods(data), model, folds=2, device=device)
    found = result["always"]
    parts = [numbers(result), result.conf_int(joint=True), found.influence, found.weights(0)]
    parts += [found.conditional(data), found.regression(data), result.importance().importance]
    parts += [result.balance().after, result.diagnostics().effective_sample_size]
    if not isinstance(model.riesz_penalty, rdr.Balance):
        parts.append(found.representer(data))
    for draw in (result.plot, result.plot_weights, result.plot_balance, result.to_dict):
        draw()
    return np.concatenate([everything(model, device), *map(np.ravel, parts)])


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.expects("extreme_weights")
def test_a_pretend_gpu_agrees_with_the_cpu(name):
    with PretendCuda() as gpu:
        found = every_method(MODELS[name], None)
    assert gpu.peak > 0
    assert gpu.draws == 0
    np.testing.assert_allclose(found, every_method(MODELS[name], "cpu"), atol=1e-6)


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize("case", [hard_cases.thresholds(900, 1), hard_cases.risk_score(2100, 1)])
def test_the_search_for_steps_on_a_pretend_gpu(case):
    with PretendCuda():
        found = rdr.fit(case.build())
    assert found.stages[0].learned[0].startswith("a step")
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(case.build())), atol=1e-4)


@pytest.mark.expects("unsettled_rank", "grid_edge")
def test_the_studies_and_the_analyses_on_a_pretend_gpu():
    def figures(device):
        design, model = two_periods(), rdr.Linear(penalty=0.1)
        result = rdr.fit(design, model, device=device)
        rdr.contraction_bound(result, "always")
        cells = [
            rdr.bandwidth_study(design, [1, 2], [0.01], solver=solver, device=device).to_frame()
            for solver in (rdr.Cholesky(), rdr.Nystrom(20))
        ]
        return np.r_[*(one.estimate for one in cells), rdr.decompose(result, "always").terms]

    with PretendCuda():
        found = figures("cuda")
    np.testing.assert_allclose(found, figures("cpu"), atol=1e-8)


@pytest.mark.parametrize("model", [rdr.KernelRidge(), MODELS["nystrom"], rdr.Linear()])
@pytest.mark.expects("no_interaction", "thin_share")
def test_who_benefits_on_a_pretend_gpu(model):
    def figures(device):
        result = rdr.fit(effect(modifiers="v", quantiles=[0.5]), model, device=device)
        ranked = rdr.targeting(effect(), result.model, "v", device=device)
        parts = numbers(result), numbers(ranked), result["effect"].conditional_int(frame())
        return np.concatenate(list(map(np.ravel, parts)))

    with PretendCuda():
        found = figures("cuda")
    np.testing.assert_allclose(found, figures("cpu"), atol=1e-5)


def test_a_costly_kernel_gets_tiles_that_fit():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(700, 9))).add_prefix("z")
    design = effect(frame(700).join(data), covariates=list(data))
    model = fixed(kernel=gk.SpectralMixtureKernel(4, ard_num_dims=10))
    with PretendCuda(memory=1e8):  # One whole block of this kernel takes over 600 MB.
        found = rdr.fit(design, model)
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(design, model)), atol=1e-8)


@pytest.mark.expects("imbalance")
def test_many_small_clusters_go_to_the_gpu_in_small_batches():
    design = effect(frame(24_000).assign(g=np.arange(24_000) // 2), cluster="g")
    with PretendCuda():
        assert rdr.fit(design, fixed(solver=rdr.Nystrom(10)))["effect"].std_error > 0


def test_clustered_tuning_adds_in_a_fixed_order():
    with PretendCuda() as gpu:
        gpu.repeatable = True
        assert rdr.fit(effect(cluster="g"))["effect"].std_error > 0


def wide(rows=40_000, columns=100):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(rows, columns))).add_prefix("z")
    return effect(frame(rows).join(data), covariates=list(data))


@pytest.mark.parametrize("claims", [None, 4e9])
def test_blocks_count_their_columns_and_shrink_if_the_memory_is_not_there(claims):
    design, model = wide(), fixed(kernel=rbf(10), solver=rdr.Nystrom(20))
    with PretendCuda(memory=6e7, claims=claims) as gpu:
        found = rdr.fit(design, model)
    assert bool(gpu.refusals) == bool(claims)
    np.testing.assert_allclose(numbers(found), numbers(rdr.fit(design, model)), atol=1e-9)


@pytest.mark.parametrize("model", [fixed(solver=rdr.Cholesky()), rdr.KernelRidge(), rdr.Linear()])
def test_a_full_gpu_is_a_clear_error(model):
    with PretendCuda(memory=1e5, claims=1e9) as gpu:
        with pytest.raises(rdr.InputError, match=r"GPU's memory.*device='cpu'") as caught:
            rdr.fit(wide(2000, 10), model)
        assert caught.value is not None
        assert gpu.used < 1e4  # The error, which a notebook keeps, holds no tensors.


def test_a_cluster_whose_workers_have_gpus():
    data = frame(600)
    models = rdr.KernelRidge(), fixed(solver=rdr.Nystrom(30)), rdr.Linear()

    def figures(device, client):
        fits = [rdr.fit(effect(parted(data)), m, device=device, client=client) for m in models]
        fits.append(rdr.fit(two_periods(data), models[1], folds=2, device=device, client=client))
        weights = fits[1]["effect"].weights(augmented=True).compute(scheduler=client)
        return np.concatenate([*(numbers(one).ravel() for one in fits), weights])

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        wanted = figures("cpu", client)
        client.run(install_on_worker)
        with pytest.raises(Exception, match=r"NumPy|serialize"):
            client.submit(torch.ones, 2, device="cuda").result(timeout=20)
        with PretendCuda():
            found = figures("cuda", client)
        assert all(client.run(lambda dask_worker: dask_worker.pretend_gpu.peak).values())
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_the_script_for_the_owner_of_a_gpu(tmp_path):
    """From a bare checkout, with Dask, Clarabel and our own metadata hidden."""
    program = f"""
import importlib.metadata, runpy, sys
sys.modules.update(dict.fromkeys(["dask", "distributed", "clarabel"]))
version = importlib.metadata.version
importlib.metadata.version = lambda name: version("absent" if "rdr" in name else name)
from pretend_cuda import PretendCuda
sys.argv = ["check_gpu.py", "--scale", "0.002", "--output", {str(tmp_path / "out.json")!r}]
with PretendCuda():
    runpy.run_path("../scripts/check_gpu.py", run_name="__main__")
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=Path(__file__).parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads((tmp_path / "out.json").read_text())
    skipped = sorted(one["detail"] for one in report["checks"] if one["status"] != "passed")
    assert skipped == ["needs clarabel", "needs distributed"]
    assert len(report["checks"]) > 15
    assert all(one["gpu"]["seconds"] > 0 and one["gpu"]["peak"] > 0 for one in report["timings"])


def test_inside_inference_mode():
    with torch.inference_mode():
        found = everything(MODELS["composite"], "cpu")
    np.testing.assert_allclose(found, everything(MODELS["composite"], "cpu"), atol=1e-12)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("name", MODELS)
def test_cuda_agrees_with_the_cpu(name):
    found, wanted = (everything(MODELS[name], device) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(("memory", "kept"), [(16e9, True), (7e6, False)])
def test_a_design_that_fits_is_uploaded_once(memory, kept, monkeypatch):
    data = frame(40_000).assign(**{f"z{j}": lambda own, j=j: own.v**j for j in range(2, 7)})
    design = effect(data, covariates=list(data.filter(regex="^[xz]")))
    model = fixed(solver=rdr.Nystrom(4))
    inputs, uploads, send = design.stages[0].inputs, [], torch.as_tensor

    def counted(values, **options):
        if isinstance(values, np.ndarray) and values.shape[1:] == inputs.shape[1:]:
            uploads.append(len(values))
        return send(values, **options)

    wanted = numbers(rdr.fit(design, model))
    monkeypatch.setattr(torch, "as_tensor", counted)
    with PretendCuda(claims=memory):
        np.testing.assert_allclose(numbers(rdr.fit(design, model)), wanted, atol=1e-9)
    assert (sum(uploads) < 1.5 * len(inputs)) == kept
