"""Blocks of kernel matrices, against GPyTorch's own."""

import gpytorch.kernels as gk
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import kernel_rdr as rdr
from kernel_rdr.devices import CPU
from kernel_rdr.kernels.formulas import Fused, ThroughGPyTorch
from kernel_rdr.kernels.matrix import Kernel, Sections
from kernel_rdr.kernels.scaling import Scaling

from helpers import effect, fixed, frame, numbers, rbf, two_periods


class Doubled(gk.RBFKernel):
    def forward(self, *args, **kwargs):
        return 2 * super().forward(*args, **kwargs)


KERNELS = {
    "rbf": (Fused, lambda: gk.RBFKernel()),
    "scaled ard rbf": (Fused, lambda: gk.ScaleKernel(gk.RBFKernel(ard_num_dims=3))),
    "matern 1/2": (Fused, lambda: gk.ScaleKernel(gk.MaternKernel(0.5))),
    "matern 3/2": (Fused, lambda: gk.ScaleKernel(gk.MaternKernel(1.5, ard_num_dims=3))),
    "default": (Fused, lambda: gk.ScaleKernel(gk.MaternKernel(ard_num_dims=3)) + gk.LinearKernel()),
    "scaled sum": (Fused, lambda: gk.ScaleKernel(gk.LinearKernel(ard_num_dims=3) + gk.RBFKernel())),
    "subclass": (ThroughGPyTorch, Doubled),
    "active dims": (ThroughGPyTorch, lambda: gk.ScaleKernel(gk.RBFKernel(active_dims=[2, 0]))),
    "two smooth": (ThroughGPyTorch, lambda: gk.RBFKernel() + gk.MaternKernel()),
    "product": (ThroughGPyTorch, lambda: gk.RQKernel() * gk.PolynomialKernel(2)),
    "linear": (ThroughGPyTorch, gk.LinearKernel),
}


def sections(module, centres, dtype=torch.float64):
    scaling = Scaling.identity(centres.shape[1], CPU)
    return Sections(Kernel(module, scaling, dtype), centres)


@pytest.mark.parametrize("name", KERNELS)
def test_tiles_and_products_match_gpytorch(name):
    formula, build = KERNELS[name]
    rng, module = np.random.default_rng(0), build().double().requires_grad_(False)
    for parameter in module.parameters():
        parameter.copy_(torch.tensor(rng.normal(size=parameter.shape)))
    points, centres = rng.normal(size=(700, 3)), rng.normal(size=(1100, 3))
    matrix = sections(module, centres)
    wanted = module(torch.tensor(points), torch.tensor(centres)).to_dense()
    c, w = torch.tensor(rng.normal(size=(1100, 2))), torch.tensor(rng.normal(size=(700, 2)))
    assert isinstance(matrix._formula, formula)
    torch.testing.assert_close(matrix.dense(points), wanted, atol=1e-11, rtol=1e-11)
    products = matrix.products(points, c, w)
    torch.testing.assert_close(products, (wanted @ c, wanted.T @ w), atol=1e-10, rtol=1e-10)
    torch.testing.assert_close(
        matrix.symmetric_matmul(c), matrix.dense(centres) @ c, atol=1e-5, rtol=0
    )
    single = sections(module, centres, torch.float32).dense(points)
    assert 0 < (single - wanted).abs().max() < 2e-5 * wanted.abs().max()


def test_matern_half_is_exact_at_coincident_points_far_from_the_origin():
    points = np.random.default_rng(0).normal(size=(50, 3)) + 1e6
    module = gk.MaternKernel(0.5).double()
    wanted = np.exp(-cdist(points, points) / module.lengthscale.item())
    np.testing.assert_allclose(sections(module, points).dense(points), wanted, atol=1e-14)


@pytest.mark.parametrize("tune_kernel", [False, True])
def test_the_callers_kernel_is_untouched(tune_kernel):
    kernel = gk.ScaleKernel(gk.RBFKernel())
    before = {name: value.clone() for name, value in kernel.state_dict().items()}
    rdr.fit(effect(), rdr.KernelRidge(kernel, tune_kernel=tune_kernel))
    torch.testing.assert_close(dict(kernel.state_dict()), before, atol=0, rtol=0)
    assert kernel.training
    assert all(p.requires_grad and p.grad is None for p in kernel.parameters())


def test_random_features_repeat_and_spare_the_global_generator():
    state = torch.get_rng_state()
    first, second = (rdr.fit(effect(), fixed(kernel=gk.RFFKernel(20))) for _ in range(2))
    np.testing.assert_array_equal(numbers(first), numbers(second))
    assert torch.equal(state, torch.get_rng_state())


def inducing():
    from gpytorch.likelihoods import GaussianLikelihood

    return gk.InducingPointKernel(gk.RBFKernel(), torch.zeros(4, 3), GaussianLikelihood())


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (lambda: gk.RBFKernel(ard_num_dims=7), "wrong width.*3 columns.*'x1', 'v', 'd1'"),
        (lambda: gk.ScaleKernel(gk.RBFKernel(ard_num_dims=2)) + rbf(), "wrong width"),
        (lambda: gk.ScaleKernel(gk.RBFKernel(active_dims=[0, 5])), "active_dims=.0, 5."),
        (lambda: gk.SpectralMixtureKernel(2, ard_num_dims=1), "width"),
        (lambda: gk.RBFKernel(batch_shape=torch.Size([2])), "batched"),
        (lambda: gk.ScaleKernel(gk.RBFKernel(batch_shape=torch.Size([2]))), "batched"),
        (lambda: gk.MultitaskKernel(gk.RBFKernel(), 2), "single-output"),
        (gk.CosineKernel, "not positive semi-definite"),
        (inducing, "InducingPointKernel"),
        (lambda: "rbf", "not a GPyTorch kernel"),
        (lambda: gk.RBFKernel, "Pass an instance"),
    ],
)
def test_unusable_kernels_are_refused(kernel, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.fit(effect(), fixed(kernel=kernel()))


def test_every_stages_kernel_is_checked_before_any_is_solved(monkeypatch):
    monkeypatch.setattr(rdr.Cholesky, "prepare", lambda *_: pytest.fail("solved too early"))
    with pytest.raises(rdr.InputError, match="stage 0 has 3 columns"):
        rdr.fit(two_periods(frame()), fixed(kernel=gk.RBFKernel(ard_num_dims=5)))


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
