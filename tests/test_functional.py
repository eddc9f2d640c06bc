"""The estimator on tensors, against `fit`, NumPy and finite differences."""

import copy

import gpytorch.kernels as gk
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import kernel_rdr as rdr
from kernel_rdr import functional as F

from helpers import NUMBERS, effect, fixed, frame, parted, rbf, two_periods, warns
from pretend_cuda import PretendCuda


def regimes(periods, rows=90, **changes):
    steps = range(1, periods + 1)
    roles = {"treatments": [f"d{t}" for t in steps], "covariates": [[f"x{t}"] for t in steps]}
    return rdr.time_varying(frame(rows, periods), outcome="y", **roles | changes)


def chain(rows=12, batch=(), seed=0, widths=(2, 3)):
    rng = np.random.default_rng(seed)
    inputs, points = (
        [torch.tensor(rng.normal(size=(*batch, rows, d))) for d in widths] for _ in "ZQ"
    )
    return inputs, points, torch.tensor(rng.normal(size=(*batch, rows)))


def flat(found):
    return torch.cat([one.flatten() for one in found])


KERNELS = {
    "RBF": rbf,
    "Matern-1/2": lambda: gk.ScaleKernel(gk.MaternKernel(0.5)),
    "product": lambda: gk.RQKernel() * gk.MaternKernel(1.5) + gk.LinearKernel(),
}


@pytest.mark.expects("extrapolation", "extreme_weights")
@pytest.mark.parametrize("periods", [1, 2, 5])
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("riesz", [None, 0.003])
def test_it_equals_fit_under_the_papers_settings(periods, name, riesz):
    design, penalties = regimes(periods), list(np.geomspace(0.02, 0.001, periods))
    result = rdr.fit(
        design, rdr.KernelRidge(KERNELS[name](), penalties, riesz, trend=None, standardize=False)
    )
    with torch.no_grad():
        found = {
            n: F.estimate(KERNELS[name](), *F.tensors(design, n), penalties, riesz)
            for n in design.chains
        }
        K = F.matrices(KERNELS[name](), *F.tensors(design, "always")[:2])
    for regime, own in found.items():
        wanted = result[regime]
        np.testing.assert_allclose(
            [getattr(own, n) for n in NUMBERS],
            [getattr(wanted, n) for n in NUMBERS],
            atol=1e-9,
            rtol=0,
        )
        np.testing.assert_allclose(own.influence, wanted.influence, atol=1e-9)
        np.testing.assert_allclose(own.weights[0], wanted.weights(stage=0), atol=1e-9)
    apart = (found["always"].influence - found["never"].influence).norm()
    assert apart == pytest.approx(result["always - never"].std_error, abs=1e-9)
    wanted = result["always"].matrices()
    torch.testing.assert_close([*K], [wanted.K_p, wanted.K_M, wanted.K_q], atol=1e-9, rtol=0)


def test_an_effect_is_a_signed_sum():
    wanted = rdr.fit(effect(), fixed(trend=None, standardize=False))["effect"]
    found = F.estimate(rbf(), *F.tensors(effect(), "effect"), 0.01)
    assert [found.estimate.item(), found.std_error.item()] == pytest.approx(
        [wanted.estimate, wanted.std_error], abs=1e-10
    )


def test_the_fields_by_stage_are_what_they_say():
    [Z], [Q], y = chain(widths=[2])
    c, n = torch.linspace(-1, 2, 12).double(), 12
    with torch.no_grad():
        found = F.estimate(rbf(), [Z], [[(c, Q), (-1, Z + 1)]], y, 0.1, 0.02)
    everywhere = np.vstack([Z, Q, Z + 1])
    K = np.exp(-cdist(everywhere, everywhere, "sqeuclidean") / 2 / 1.5**2)
    signed = np.r_[-found.weights[0], c / n, -np.ones(n) / n]
    assert found.imbalance[0] == pytest.approx((signed @ K @ signed) ** 0.5)
    K, y = K[:n, :n] + n * 0.1 * np.eye(n), y.numpy()
    np.testing.assert_allclose(found.coefficients[0], np.linalg.solve(K, y))
    others = ~np.eye(n, dtype=bool)
    left_out = [y[i] - K[i, o] @ np.linalg.solve(K[o][:, o], y[o]) for i, o in enumerate(others)]
    assert found.loo_error[0] == pytest.approx(np.mean(np.square(left_out)))


@pytest.mark.parametrize("low_rank", [False, True])
@pytest.mark.parametrize("name", KERNELS)
def test_gradients_reach_every_kind_of_input(name, low_rank):
    inputs, points, y = chain(6)
    kernel, centres = KERNELS[name]().double(), chain(3, seed=1)[0]
    ridges, c = (
        torch.tensor([0.1, 0.03, 0.2]).double().unbind(),
        torch.rand(6, dtype=torch.float64, generator=torch.Generator().manual_seed(0)),
    )
    # gradcheck moves each tensor in place, so the kernel sees its own parameters move.
    free = [one.clone().requires_grad_() for one in (*inputs, *points, y, *ridges, c, *centres)]

    def everything(Z1, Z2, Q1, Q2, y, first, second, riesz, c, L1, L2, *_):
        arguments = [Z1, Z2], [[(c, Q1), (-1, Z1)], Q2], y, [first, second], riesz
        return flat(F.estimate(kernel, *arguments, landmarks=[L1, L2] if low_rank else None))

    assert torch.autograd.gradcheck(everything, [*free, *kernel.parameters()], fast_mode=True)
    assert all(
        one.abs().sum() > 0
        for one in torch.autograd.grad(everything(*free).sum(), [*free[:9], *kernel.parameters()])
    )


def test_a_lengthscale_has_a_second_derivative():
    kernel, arguments = rbf(), chain(6)
    assert torch.autograd.gradgradcheck(
        lambda _: F.estimate(kernel, *arguments, 0.1).estimate, [kernel.raw_lengthscale]
    )


def test_blocks_of_rows_give_the_same_gradient(monkeypatch):
    kernel, centres = rbf(), [one.requires_grad_() for one in chain(4, seed=1)[0]]

    def gradient():
        found = F.estimate(kernel, *chain(), 0.1, landmarks=centres)
        return flat(torch.autograd.grad(found.std_error, [kernel.raw_lengthscale, *centres]))

    whole = gradient()
    monkeypatch.setattr(F, "_BLOCK", 16)
    torch.testing.assert_close(gradient(), whole)


@pytest.mark.parametrize("kernel", [gk.LinearKernel(), rbf(0.4)], ids=["singular", "full rank"])
def test_a_zero_penalty_is_the_pseudoinverse(kernel):
    inputs, points, y = chain()
    with torch.no_grad():
        found, K = F.estimate(kernel, inputs, points, y, 0), F.matrices(kernel, inputs, points)
    first, second = (np.linalg.pinv(one.numpy(), 1e-12) for one in K.K_p)
    wanted = K.K_q.numpy() @ first @ K.K_M[0].numpy() @ second @ y.numpy()
    np.testing.assert_allclose(found[:3], [wanted] * 3, rtol=1e-9)
    assert found.std_error.isnan() == isinstance(kernel, gk.RBFKernel)


def test_without_a_penalty_the_standard_error_is_that_of_fit():
    wanted = rdr.fit(
        effect(), fixed(kernel=gk.LinearKernel(), penalty=0, trend=None, standardize=False)
    )
    found = F.estimate(gk.LinearKernel(), *F.tensors(effect(), "effect"), 0)
    assert found.std_error.item() == pytest.approx(wanted["effect"].std_error, rel=1e-9)


@pytest.mark.parametrize("landmarks", [None, [chain(4)[0][0], chain(5)[0][1]]])
def test_a_batch_equals_its_members(landmarks):
    inputs, points, y = chain(batch=(3,))
    scales, penalties = [0.7, 2.0], torch.tensor([0.1, 0.01, 0.5]).double()
    kernel = gk.RBFKernel(batch_shape=torch.Size([2, 1])).double()
    kernel.lengthscale = torch.tensor(scales, dtype=torch.float64).view(2, 1, 1, 1)
    found = F.estimate(kernel, inputs, points, y, penalties, landmarks=landmarks)
    for i, j in np.ndindex(2, 3):
        own = [z[j] for z in inputs], [q[j] for q in points], y[j], penalties[j]
        member = [x[i, j] for x in found[:5]] + [x[:, i, j] for x in found[5:]]
        torch.testing.assert_close(
            flat(member), flat(F.estimate(rbf(scales[i]), *own, landmarks=landmarks))
        )


def test_outcomes_alone_may_be_batched():
    inputs, points, y = chain()
    found = F.estimate(rbf(), inputs, points, torch.stack([y, 2 * y]), 0.1)
    assert found.weights.shape == (2, 2, 12)
    assert found.estimate[1].item() == pytest.approx(2 * found.estimate[0].item())


@pytest.mark.parametrize("name", KERNELS)
def test_all_rows_as_landmarks_give_the_exact_answer(name):
    inputs, points, y = F.tensors(two_periods(), "always")
    found, wanted = (
        F.estimate(KERNELS[name](), inputs, points, y, 0.01, 0.002, landmarks=own)
        for own in (inputs, None)
    )
    torch.testing.assert_close(flat(found[:6]), flat(wanted[:6]), atol=1e-8, rtol=0)
    K = F.matrices(KERNELS[name](), inputs, points).K_p[-1]
    assert (K @ (found.coefficients - wanted.coefficients)[-1]).abs().max() < 1e-8


def test_landmarks_may_repeat():
    inputs, points, y = chain()
    found, wanted = (
        F.estimate(
            rbf(), inputs, points, y, 0.1, landmarks=[z[:4].repeat(times, 1) for z in inputs]
        )
        for times in (2, 1)
    )
    torch.testing.assert_close(flat(found[:6]), flat(wanted[:6]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_float_type_is_the_callers_and_the_kernel_is_left_alone(dtype):
    inputs, points, y = chain()
    kernel = rbf()
    before = copy.deepcopy(kernel.state_dict())
    with torch.autocast("cpu"):
        found = F.estimate(
            kernel, [z.to(dtype) for z in inputs], [q.to(dtype) for q in points], y.to(dtype), 0.1
        )
    assert {one.dtype for one in found} == {dtype}
    wanted = F.estimate(kernel, inputs, points, y, 0.1)
    torch.testing.assert_close(
        flat(found).double(), flat(wanted), atol=30 * torch.finfo(dtype).eps, rtol=0
    )
    found.estimate.backward()
    assert kernel.training
    assert kernel.raw_lengthscale.grad.dtype == torch.float64
    torch.testing.assert_close(kernel.state_dict(), before)


@pytest.mark.parametrize("low_rank", [False, True])
def test_the_host_waits_before_and_after_the_stages_only(low_rank):
    inputs, points, y = chain(widths=[2] * 5)
    with PretendCuda() as gpu, torch.no_grad():
        inputs, points = ([one.cuda() for one in own] for own in (inputs, points))
        kernel = KERNELS["product"]().cuda()
        gpu.waits = 0
        found = F.estimate(
            kernel, inputs, points, y.cuda(), 0.1, landmarks=inputs if low_rank else None
        )
        assert (gpu.waits, found.estimate.is_cuda) == (2, True)
        with pytest.raises(rdr.InputError, match="outcome is on cpu"):
            F.estimate(kernel, inputs, points, y, 0.1)
        with pytest.raises(rdr.InputError, match="kernel is on cpu"):
            F.estimate(rbf(), inputs, points, y.cuda(), 0.1)


class Indefinite(gk.Kernel):
    def forward(self, x1, x2, **_):
        return 1 - torch.cdist(x1, x2) ** 3


Z, Q, Y = chain()


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"inputs": Z[0]}, "inputs must be a list"),
        ({"inputs": [Z[0], Z[1][:5]]}, r"inputs\[1\] has shape \(5, 3\)"),
        ({"inputs": [Z[0][:, 0], Z[1]]}, r"inputs\[0\] has shape"),
        ({"points": Q[:1]}, "points needs a list"),
        ({"points": Q[::-1]}, r"points\[0\] has shape"),
        ({"points": [[(Y[:3], Q[0])], Q[1]]}, r"coefficient of points\[0\]"),
        ({"points": [[Q[0]], Q[1]]}, r"points\[0\] must be"),
        ({"outcome": Y[:, None]}, "outcome has shape"),
        ({"outcome": Y / 0}, "outcome has missing"),
        ({"outcome": None}, "outcome is"),
        ({"outcome": Y.repeat(3, 1), "penalty": torch.ones(2)}, "batch shape"),
        ({"penalty": [0.1]}, "penalty needs a list"),
        ({"penalty": None}, "penalty is"),
        ({"riesz_penalty": [0.1, -1]}, r"riesz_penalty\[1\] is negative"),
        ({"landmarks": Z[::-1]}, r"landmarks\[0\] has shape"),
        ({"kernel": "rbf"}, "kernel='rbf'"),
        ({"kernel": [rbf(), gk.RBFKernel(ard_num_dims=2)]}, r"kernel\[1\] fails"),
        ({"kernel": gk.RFFKernel(10)}, "num_dims"),
        ({"kernel": [rbf(), Indefinite()]}, r"inputs\[1\], with penalty added, is not positive"),
        ({"kernel": Indefinite(), "penalty": 0}, "not positive definite"),
        ({"kernel": Indefinite(), "penalty": 1e4, "riesz_penalty": 0.1}, "with riesz_penalty"),
        ({"kernel": Indefinite(), "landmarks": Z}, r"landmarks\[0\] is not positive"),
    ],
)
def test_an_error_names_the_argument(changes, named):
    given = {"kernel": rbf(), "inputs": Z, "points": Q, "outcome": Y, "penalty": 0.1}
    with pytest.raises(rdr.InputError, match=named):
        F.estimate(**given | changes)


@pytest.mark.parametrize(
    ("design", "name", "reason"),
    [
        (lambda: effect(sample_weight="w"), "treated", "sampling weights"),
        (lambda: effect(cluster="g"), "treated", "clusters"),
        (lambda: effect(target="treated"), "treated", "other rows"),
        (lambda: effect(by="d2"), "treated | d2=1", "some rows only"),
        (lambda: effect(parted(frame())), "treated", "Dask"),
        (lambda: two_periods(observed=["c1", "c2"]), "always", "other rows"),
        (lambda: two_periods(outcome=["w", "y"], discount=1), "always", "adds an outcome"),
        (two_periods, "always - never", "'never', 'always' in turn"),
        (two_periods, "allways", "Did you mean 'always'"),
    ],
)
def test_tensors_refuses_a_design_outside_the_setting(design, name, reason):
    with pytest.raises(rdr.InputError, match=reason):
        F.tensors(design(), name)


@pytest.mark.parametrize(
    "model",
    [
        lambda x: fixed(penalty=x),
        lambda x: fixed(riesz_penalty=[x]),
        lambda x: rdr.Linear(penalty=x[None]),
    ],
)
def test_fit_says_that_it_takes_no_gradient(model):
    with warns("detached_penalty", "functional"):
        rdr.fit(effect(), model(torch.tensor(0.01, requires_grad=True)))
