"""The bound by stage gains, against dense NumPy."""

import gpytorch.kernels as gk
import numpy as np
import pytest

import kernel_rdr as rdr
from kernel_rdr.arrays import Points
from kernel_rdr.results.result import record_of

from helpers import fixed, frame, rbf, two_periods
from pretend_cuda import PretendCuda

KERNELS = [rbf, lambda: gk.MaternKernel(0.5), gk.LinearKernel, lambda: gk.RQKernel() * rbf(3.0)]
SOLVERS = [rdr.Cholesky(), rdr.ConjugateGradient(1e-9), rdr.Nystrom(15), None]


def dense_gains(result, chain, riesz):
    """The gains, rho_1, and the norms of the anchor's fitted values and of the outcome."""
    design, gains = result.design, []
    roots = [np.sqrt(one.weights / len(one)) for one in design.samples]
    response = design.outcome
    for t in reversed(range(len(design.stages))):
        stage, basis = design.stages[t], record_of(result).fits[t].basis

        def kernel(points, stage=stage, basis=basis):
            if not record_of(result).fits[0].dual:  # The kernel of the features, less any trend.
                features = getattr(basis, "features", basis)
                return (features.dense(points) @ features.dense(Points(stage.inputs)).T).numpy()
            return basis.kernel_matrix(points, stage.inputs).numpy()

        K = kernel(Points(stage.inputs))
        inverse = np.linalg.inv(K + np.diag(riesz[t] / roots[t + 1] ** 2))
        S = sum(c[:, [chain]] * kernel(points) for points, c in stage.terms) @ inverse
        gains.insert(0, np.linalg.norm(roots[t][:, None] * S / roots[t + 1], 2))
        fitted, response = K @ inverse @ response, S @ response
    rho = np.linalg.norm(roots[1][:, None] * (K @ inverse) / roots[1], 2)
    return (
        gains[1:],
        rho,
        np.linalg.norm(roots[1] * fitted),
        np.linalg.norm(roots[-1] * design.outcome),
    )


@pytest.mark.expects("extrapolation", "extreme_weights")
@pytest.mark.parametrize("seed", range(16))
def test_the_gains_are_the_dense_ones_and_the_bound_holds(seed):
    rng = np.random.default_rng(seed)
    steps = range(1, rng.integers(2, 7))
    survey = {"sample_weight": "w", "observed": [f"c{t}" for t in steps]} if seed % 3 else {}
    roles = {"treatments": [f"d{t}" for t in steps], "covariates": [[f"x{t}"] for t in steps]}
    design = rdr.time_varying(frame(140, len(steps), seed), outcome="y", **roles, **survey)
    penalty, riesz = 10 ** rng.uniform(-4, 0, (2, len(steps)))
    model = rdr.Linear(penalty=penalty, riesz_penalty=riesz, trend=None)
    if solver := SOLVERS[seed % 4]:
        model = rdr.KernelRidge(KERNELS[seed // 4](), penalty, riesz, solver=solver)
    result = rdr.fit(design, model)
    found = rdr.contraction_bound(result, "always - never", max_rows=1)
    gains, rho, fitted, outcome = zip(*(dense_gains(result, c, riesz) for c in (0, 1)), strict=True)
    stacked = slice(None) if len(steps) > 1 else slice(1)  # In one stage, both sides have one fit.
    np.testing.assert_allclose(found.gains, np.max(gains, axis=0), rtol=1e-6)
    assert found.fitted_norm == pytest.approx(np.linalg.norm(fitted[stacked]), rel=1e-6)
    bound = rho[0] * np.max(gains, axis=0).prod() * np.linalg.norm(outcome[stacked])
    assert found.fitted_norm <= found.fitted_bound == pytest.approx(bound, rel=1e-6)
    assert np.isnan(found.bound)
    assert "max_rows" in str(found)


@pytest.mark.expects("extreme_weights")
def test_a_loose_bound_is_inconclusive_and_rho_keeps_its_digits():
    result = rdr.fit(two_periods(), fixed(penalty=1e-7))
    found, verdicts = (
        rdr.contraction_bound(result, "always"),
        rdr.check_identities(result).to_frame(),
    )
    assert "inconclusive" in str(found)
    assert f"1 - {found.one_minus_rho[0]:.1e}" in str(found)
    assert (
        verdicts.set_index("identity").verdict["Corollary 2: contraction bound"] == "inconclusive"
    )
    assert found.to_frame().gain.tolist()[1:] == found.gains.tolist()
    assert found.plot().get_yscale() == "log"


@pytest.mark.parametrize("solver", SOLVERS[:3])
def test_the_gains_are_computed_on_the_device(solver):
    wanted = rdr.contraction_bound(
        rdr.fit(two_periods(), fixed(solver=solver)), "always", max_rows=1
    )
    with PretendCuda():
        result = rdr.fit(two_periods(), fixed(solver=solver), device="cuda")
        found = rdr.contraction_bound(result, "always", max_rows=1)
    np.testing.assert_allclose(found.gains, wanted.gains)


def test_a_report_says_whether_it_is_complete():
    result = rdr.fit(two_periods(), fixed())
    whole, part = rdr.check_identities(result), rdr.check_identities(result, max_rows=10)
    assert (whole.complete, part.complete, part.passed) == (True, False, True)
    assert "Incomplete" in str(part).splitlines()[0]


def scalar(depth):
    rng = np.random.default_rng(0)
    z = [
        np.linalg.qr(np.c_[np.ones(60), rng.normal(size=(60, 2))])[0][:, 1:] * 60**0.5
        for _ in range(depth + 1)
    ]
    return rdr.Design([rdr.Stage(z[t + 1], z[t] + 1) for t in range(depth)], z[-1].sum(axis=1))


def test_the_weight_on_ols_is_the_anchors_under_unequal_ridges():
    model = rdr.Linear(penalty=1, riesz_penalty=0.1, trend=None, standardize=False)
    table = rdr.depth_study(3, {"unequal": (scalar, model)}).to_frame()
    np.testing.assert_allclose(table.weight_on_ols, 1.1 ** -np.arange(1, 4))
    assert table.meaningful.all()


def test_a_depth_study_names_its_estimand_and_marks_a_ratio_that_means_nothing():
    def design(_):
        return two_periods(frame(200).assign(y=lambda f: 5 + f.v + f.w))

    case = {"null": (design, rdr.Linear(penalty=0.1, trend=None))}
    contrast, mean = (rdr.depth_study([2], case, estimand=name) for name in (None, "always"))
    assert [one.to_frame().meaningful.item() for one in (contrast, mean)] == [False, True]
    assert "always - never" in str(contrast)
    assert "means nothing" in str(contrast)
    assert np.isnan(contrast.plot()[0].lines[0].get_ydata()).all()
