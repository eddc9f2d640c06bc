"""With `meta` as the default device, any tensor made without naming its device is useless."""

import gpytorch.kernels as gk
import numpy as np
import pytest
import torch

import kernel_rdr as rdr

from helpers import fixed, numbers, two_periods

MODELS = {
    "default": rdr.KernelRidge(),
    "given": fixed(),
    "composite": rdr.KernelRidge(gk.RQKernel() * gk.LinearKernel(), tune_kernel=True),
    "linear": rdr.Linear("d1 * d2 * x1", penalty="cv", riesz_penalty=rdr.Lasso("cv")),
    "balance": rdr.Linear(riesz_penalty=rdr.Balance(0.2, simplex=True)),
    "conjugate gradients": fixed(penalty=1e-4, solver=rdr.ConjugateGradient(rank=10)),
    "nystrom": rdr.KernelRidge(solver=rdr.Nystrom(30), precision="float32"),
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


def test_inside_inference_mode():
    with torch.inference_mode():
        found = everything(MODELS["composite"], "cpu")
    np.testing.assert_allclose(found, everything(MODELS["composite"], "cpu"), atol=1e-12)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("name", MODELS)
def test_cuda_agrees_with_the_cpu(name):
    found, wanted = (everything(MODELS[name], device) for device in ("cuda", "cpu"))
    np.testing.assert_allclose(found, wanted, atol=1e-5)
