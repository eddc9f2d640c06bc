"""The identity checks pass on right fits, and each of them fails on a wrong one."""

from dataclasses import replace
from itertools import pairwise

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist

import kernel_rdr as rdr
from kernel_rdr.identities import audit
from kernel_rdr.identities.audit import Audit
from kernel_rdr.identities.report import CHECKS, _verdict
from kernel_rdr.identities.spectrum import Spectrum
from kernel_rdr.models.kernel.basis import KernelBasis
from kernel_rdr.results.result import record_of
from kernel_rdr.solvers.triangle import Triangle

from helpers import STUDIES, effect, fixed, frame, rbf, regime_study, two_periods

PAPER = {"trend": None, "standardize": False}


def verdicts(result, **settings):
    return rdr.check_identities(result, **settings).to_frame().set_index("identity").verdict


def passes(result, *required):
    report = rdr.check_identities(result)
    assert report.passed, report
    found = report.to_frame().set_index("identity").verdict
    # A bound may hold and be too loose to count. rho is the norm of A only for a scalar penalty.
    excused = report.to_frame().note.str.contains("too loose|Needs scalar Riesz").to_numpy()
    for part in required:
        assert set(found[found.index.str.contains(part) & ~excused]) == {"passed"}, report
    return found


def random_design(rng):
    """Any depth, widths, sample sizes and ranks, with two chains and signed sums."""
    sizes, stages = rng.integers(15, 60, size=rng.integers(2, 8)), []
    for before, n in pairwise(sizes):
        width = rng.integers(1, 6) if rng.random() < 0.85 else n + 5
        mixing = rng.normal(size=(rng.integers(max(1, width - 2), width + 1), width))
        z = rng.normal(size=(n, len(mixing))) @ mixing
        z[-3:] = z[:3] if rng.random() < 0.3 else z[-3:]
        a, b = (rng.normal(0.3, size=(before, len(mixing))) @ mixing for _ in range(2))
        weights = rng.uniform(0.5, 2, n) if rng.random() < 0.3 else None
        rows = rdr.Sample(n, sample_weight=weights)
        points = {"one": a, "sum": [(1.5, a), (-0.5, b)]}
        stages.append(rdr.Stage(z, points, treatments=[0], rows=rows))
    return rdr.Design(stages, rng.normal(1, size=sizes[-1]))


def strengths(rng, design, low=-3):
    return list(10 ** rng.uniform(low, 0, len(design.stages)))


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.expects("borrowed_variance")
def test_random_kernel_fits(seed):
    rng = np.random.default_rng(seed)
    design = random_design(rng)
    kernel = [rbf(rng.uniform(0.5, 3)), gk.MaternKernel(1.5), gk.LinearKernel()][seed % 3]
    riesz = strengths(rng, design) if seed % 2 else None
    trend = [None, "constant", "treatments", None, "constant"][seed % 5]
    result = rdr.fit(design, rdr.KernelRidge(kernel, strengths(rng, design), riesz, trend=trend))
    always = ["First-order", "three forms", "Theorem 2", "Corollary 2", "from balancing", "Mirror"]
    passes(result, *always, *([] if riesz else ["Lemma 2", "Corollary 3"]))


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.expects("extrapolation", "extreme_weights", "no_standard_error", "not_identified")
def test_random_linear_fits(seed):
    rng = np.random.default_rng(1000 + seed)
    design = random_design(rng)

    def penalties(kind):
        if kind == "diagonal":
            return [rdr.Ridge(rng.uniform(0.01, 1, s.inputs.shape[1] + 1)) for s in design.stages]
        make = {"ols": lambda x: 0, "ridge": float, "lasso": rdr.Lasso, "net": rdr.ElasticNet}[kind]
        return [make(strength) for strength in strengths(rng, design, low=-2)]

    kinds = ["ols", "ridge", "diagonal", "lasso", "net"]
    outcome, riesz = kinds[seed % 5], kinds[seed // 5 % 5]
    wide = any(s.inputs.shape[1] > len(s.inputs) for s in design.stages)
    riesz = "net" if wide and riesz == "lasso" else riesz  # The lasso's would be unbounded.
    settings = {"trend": [None, "constant", "treatments"][seed % 3], "standardize": seed % 4 > 0}
    model = rdr.Linear(None, penalties(outcome), penalties(riesz), **settings)
    result = rdr.fit(design, replace(model, riesz_penalty=None) if outcome == riesz else model)
    required = ["conditions: outcomes", "Lemma 3", "Theorem 3: estimate"]
    required += ["Theorem 1"] * (outcome == riesz == "ols")
    required += ["Theorem 2", "Corollary 2", "three forms"] * (riesz in ("ridge", "diagonal"))
    required += ["Lemma 2", "Corollary 3"] * (outcome == riesz in ("ridge", "diagonal"))
    passes(result, *required)


@pytest.mark.parametrize("name", STUDIES)
def test_the_tuned_default(name):
    passes(rdr.fit(STUDIES[name](survey=True).design), "First-order", "Theorem 2", "Corollary 2")


@pytest.mark.parametrize("penalty", [0, 0.01])
@pytest.mark.parametrize("kernel", [gk.LinearKernel(), rbf(1.0)])
def test_singular_kernel_matrices(kernel, penalty):
    data = frame(200).assign(x1=lambda d: d.x1 > 0, v=lambda d: d.v > 0, x2=lambda d: d.x2 > 0)
    result = rdr.fit(two_periods(data), rdr.KernelRidge(kernel, penalty, **PAPER))
    passes(
        result,
        "range",
        "Theorem 2",
        "Theorem 3",
        "Lemma 3",
        "Corollary 2" if penalty else "Theorem 1",
    )


@pytest.mark.parametrize(
    "penalty",
    [
        *(rdr.Balance(level, norm) for level in (0, 0.05, 5) for norm in ("l2", "linf")),
        *(rdr.Balance(penalty=0.1, norm=norm) for norm in ("l2", "linf")),
        rdr.Lasso(0.1),
        rdr.Lasso(50),
    ],
    ids=repr,
)
def test_lemma_1_from_every_form(penalty):
    passes(rdr.fit(two_periods(), rdr.Linear(penalty=0.1, riesz_penalty=penalty)), "three forms")


def saturated(riesz_penalty=0.05):
    formulas = ["0 + C(d1) + C(d1):x1", "0 + I(d1*d2) + I(d1*d2*x2) + I((1-d1)*x1)"]
    model = rdr.Linear(formulas, 0.1, riesz_penalty, trend=None)
    return rdr.fit(two_periods(regimes={"always": (1, 1)}), model)


@pytest.mark.parametrize("penalty", [0.05, rdr.Lasso(0.1), rdr.Balance(0.05, on_path=True)])
def test_dynamic_covariate_balancing_on_a_saturated_dictionary(penalty):
    assert (
        not rdr.check_identities(saturated(penalty))
        .to_frame()
        .set_index("identity")
        .note["Lemma 1: dynamic covariate balancing"]
    )
    passes(saturated(penalty), "dynamic")


def test_exact_balance_needs_only_a_saturated_span():
    passes(rdr.fit(effect(), rdr.Linear("d1 * (x1 + v)")), "dynamic")
    assert verdicts(rdr.fit(effect(), rdr.Linear())).iloc[4] == "not applicable"


def test_weights_outside_the_span_are_not_telescoped():
    balance = rdr.Balance(0.2, on_path=True, simplex=True, cap=0.2)
    found = passes(rdr.fit(two_periods(), rdr.Linear(riesz_penalty=balance)), "First-order")
    assert found["Lemma 3: balancing from OLS"] == "not applicable"


def scalar(depth=3, **settings):
    """Every Gram matrix is the identity."""
    rng, stages = np.random.default_rng(0), []
    for _ in range(depth):
        z = (
            np.linalg.qr(np.column_stack([np.ones(40), rng.normal(size=(40, 2))]))[0][:, 1:]
            * 40**0.5
        )
        stages.append(rdr.Stage(z, z + rng.normal(0.5, size=z.shape)))
    design = rdr.Design(stages, rng.normal(2, size=40))
    return rdr.fit(design, rdr.Linear(**{"penalty": 0.25, "trend": None, **settings}))


def test_corollary_1():
    passes(scalar(), "Corollary 1")
    ols, a = scalar(penalty=0)["effect"].estimate, 0.8
    assert scalar()["effect"].estimate == pytest.approx(a**3 * (1 + 3 * (1 - a)) * ols)
    report = rdr.check_identities(scalar(trend="constant")).to_frame()
    assert set(report[report.identity.str.contains("Corollary [12]")].verdict) == {"passed"}
    assert (
        report[report.identity.str.contains("Corollary [12]")]
        .note.str.contains("without its trend")
        .all()
    )


def corrupted(result, weights=1.0, coefficients=1.0):
    """The same fit, with its weights or coefficients multiplied row by row."""
    record = result._record

    def scaled(values, factor):
        return values * np.linspace(1, factor, len(values))[:, None]

    def refitted(fit):
        wrong = torch.tensor(scaled(fit.regression.coefficients.numpy(), coefficients))
        return replace(fit, regression=replace(fit.regression, coefficients=wrong))

    etas = [record.passes.weights[0], *(scaled(eta, weights) for eta in record.passes.weights[1:])]
    fits = list(map(refitted, record.fits))
    changed = replace(record, passes=record.passes._replace(weights=etas), fits=fits)
    return rdr.Result(changed, result.model)


FITS = {
    "ols": lambda: rdr.fit(two_periods(), rdr.Linear()),
    "ridge": lambda: rdr.fit(two_periods(), rdr.Linear(penalty=0.1, trend=None)),
    "lasso": lambda: rdr.fit(two_periods(), rdr.Linear(penalty=rdr.Lasso(0.1))),
    "kernel": lambda: rdr.fit(two_periods(), fixed(kernel=gk.MaternKernel(0.5), **PAPER)),
    "saturated": saturated,
    "scalar": scalar,
}
WEIGHTS, COEFFICIENTS = {"weights": 1.01}, {"coefficients": 1.01}
EITHER = ["ridge", "kernel"]
FAULTS = {
    "First-order conditions: outcomes": ([*EITHER, "lasso"], COEFFICIENTS),
    "First-order conditions: weights": ([*EITHER, "lasso"], WEIGHTS),
    "Lemma 1: three forms of the weights": ([*EITHER, "lasso"], WEIGHTS),
    "Lemma 1: dynamic covariate balancing": (["saturated"], WEIGHTS),
    "Theorem 1: three estimators equal": (["ols"], WEIGHTS),
    "Theorem 1: corrections vanish": (["ols"], COEFFICIENTS),
    "Theorem 1: bilinear forms equal": (["ols"], WEIGHTS),
    "Lemma 2: plug-in = balancing": (EITHER, WEIGHTS),
    "Theorem 2: augmented coefficients": (EITHER, WEIGHTS),
    "Corollary 1: weight on OLS": (["scalar"], "generated"),
    "Corollary 1: under double ridge": (["scalar"], WEIGHTS),
    "Corollary 2: anchor = ridge plug-in": (EITHER, "generated"),
    "Corollary 2: contraction bound": (["scalar"], {"coefficients": 1e4}),
    "Corollary 3: double ridge": (EITHER, WEIGHTS),
    "Corollary 3: effective penalty": (EITHER, COEFFICIENTS),
    "Lemma 3: balancing from OLS": (["ridge", "lasso"], WEIGHTS),
    "Theorem 3: estimate from balancing": ([*EITHER, "lasso"], COEFFICIENTS),
    "Theorem 3: estimate from OLS": ([*EITHER, "lasso"], COEFFICIENTS),
    "Theorem 3: c_t is a subgradient": ([*EITHER, "lasso"], WEIGHTS),
    "Cross-stage: split of c_2": (EITHER, WEIGHTS),
    "Cross-stage: target recursion": ([*EITHER, "lasso"], WEIGHTS),
    "Mirror remark: augmented weights": (EITHER, "generated"),
    "Mixed bias": ([*EITHER, "lasso"], "generated"),
}


@pytest.mark.parametrize(
    ("identity", "fit"), [(identity, fit) for identity, (fits, _) in FAULTS.items() for fit in fits]
)
def test_each_check_fails_on_a_corrupted_fit(identity, fit):
    result, fault = FITS[fit](), FAULTS[identity][1]
    assert verdicts(result)[identity] == "passed"
    if fault == "generated":
        result._record.passes.generated[0][:] *= 1.01
    wrong = corrupted(result, **({} if fault == "generated" else fault))
    assert verdicts(wrong)[identity] == "failed"
    assert not rdr.check_identities(wrong).passed


def test_a_link_from_another_kernel_leaves_the_range(monkeypatch):
    result = rdr.fit(two_periods(), fixed(kernel=gk.LinearKernel()))
    identity, right = "Kernel appendix: targets in the range of K_p", KernelBasis.products
    assert verdicts(result)[identity] == "passed"
    monkeypatch.setattr(KernelBasis, "products", lambda *args: [x.tanh() for x in right(*args)])
    assert verdicts(result)[identity] == "failed"


def test_no_check_lacks_a_failing_test():
    assert set(CHECKS) - set(FAULTS) - {name for name, *_ in CORRUPTIONS} == {
        "Kernel appendix: targets in the range of K_p"
    }


@pytest.mark.parametrize("model", [fixed(), fixed(**PAPER), rdr.KernelRidge()])
def test_a_ridge_that_is_off_by_one_percent_fails(model, monkeypatch):
    right = Triangle.cholesky_
    monkeypatch.setattr(Triangle, "cholesky_", lambda self, ridge: right(self, 1.01 * ridge))
    result = rdr.fit(two_periods(), model)
    found = verdicts(result)
    assert set(found[[*found.index[:2], "Theorem 2: augmented coefficients"]]) == {"failed"}
    assert "FAILED" in str(rdr.check_identities(result))
    assert not rdr.check_identities(result, max_rows=10).passed


def test_what_does_not_fit_in_memory_is_not_run(monkeypatch):
    result = rdr.fit(two_periods(), fixed())
    monkeypatch.setattr(audit, "free_memory", lambda device: 1000)
    found = passes(result, "First-order", "Lemma 2", "from balancing", "Mirror")
    assert found["Theorem 2: augmented coefficients"] == "not run"
    assert "GB of memory" in str(rdr.check_identities(result))
    with pytest.raises(rdr.InputError, match="memory"):
        rdr.decompose(result, "always")
    assert np.isnan(rdr.contraction_bound(result, "always").bound)


def test_contraction_bound_against_dense_formulas():
    study = regime_study(3, dropout=True, rows=60)
    result = rdr.fit(
        study.design,
        fixed(kernel=gk.MaternKernel(0.5), penalty=1, riesz_penalty=0.02, standardize=False),
    )
    paper = study.solve(lambda a, b: np.exp(-cdist(a, b) / np.log(2)), penalty=0.02)["always"]
    ridges = [len(k) * 0.02 * np.eye(len(k)) for k in paper.K_p]
    shrink = [np.linalg.solve(k + ridge, k) for k, ridge in zip(paper.K_p, ridges, strict=True)]
    links = [np.linalg.solve(k, m) for k, m in zip(paper.K_p, paper.K_M, strict=False)]
    ols = np.linalg.solve(paper.K_p[-1], study.y)
    anchor = shrink[0] @ links[0] @ shrink[1] @ links[1] @ shrink[2] @ ols

    found = rdr.contraction_bound(result, "always")
    assert found.norm == pytest.approx(np.linalg.norm(anchor))
    assert found.rho == pytest.approx([np.linalg.norm(a, 2) for a in shrink])
    assert found.link_norms == pytest.approx([np.linalg.norm(m, 2) for m in links])
    assert found.ols_norm == pytest.approx(np.linalg.norm(ols))
    assert found.trend_removed
    assert found.norm < rdr.contraction_bound(result, "always - never").norm


def test_the_bound_is_attained_in_one_scalar_stage():
    assert rdr.contraction_bound(scalar(depth=1), "effect").tightness == pytest.approx(1)
    with pytest.raises(rdr.InputError, match="ridge Riesz"):
        rdr.contraction_bound(FITS["lasso"](), "always")


def test_decompose_against_dense_formulas():
    data = frame().assign(one=1.0)
    design = two_periods(data, regimes={"always": (1, 1)})
    found = rdr.decompose(rdr.fit(design, rdr.Linear(None, 0.3, 0.1, **PAPER)), "always")
    columns = [["one", "x1", "v", "d1"], ["one", "x1", "v", "d1", "x2", "d2"]]
    (x1, x2), (d1, d2) = (
        [d[c].to_numpy(float) for c in columns] for d in (data, data.assign(d1=1, d2=1))
    )
    g1, g2, m, b = x1.T @ x1 / 90, x2.T @ x2 / 90, x1.T @ d2 / 90, x2.T @ data.y / 90

    def solve(g, ridge, right):
        return np.linalg.solve(g + ridge * np.eye(len(g)), right)

    beta2, ols2 = solve(g2, 0.3, b), solve(g2, 0, b)
    beta1, ols1 = solve(g1, 0.3, m @ beta2), solve(g1, 0, m @ ols2)
    c1 = 0.1 * solve(g1, 0.1, d1.mean(axis=0))
    c2 = 0.1 * solve(g2, 0.1, m.T @ c1 / 0.1)
    inherited = -0.1 * solve(g2, 0.1, m.T @ solve(g1, 0, c1))
    assert found.ols == pytest.approx(d1.mean(axis=0) @ ols1)
    assert found.terms == pytest.approx([c1 @ (beta1 - ols1), c2 @ (beta2 - ols2)])
    assert found.inherited == pytest.approx([0, inherited @ (beta2 - ols2)])
    assert found.remainder == pytest.approx(0, abs=1e-12)
    np.testing.assert_allclose(found.inherited_residuals[1]["always"], inherited)
    augmented = found.augmented_coefficients
    np.testing.assert_allclose(augmented[1]["always"], beta2 + solve(g2, 0.1, g2 @ (ols2 - beta2)))
    assert d1.mean(axis=0) @ augmented[0]["always"] == pytest.approx(found.estimate)


def test_decompose_a_contrast_under_a_lasso():
    found = rdr.decompose(FITS["lasso"](), "always - never")
    assert found.ols == pytest.approx(FITS["ols"]()["always - never"].estimate)
    assert found.to_frame().total.iloc[-2] == pytest.approx(found.estimate)
    assert found.augmented_coefficients is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.expects("no_standard_error")
def test_mixed_bias_on_a_discrete_population(seed):
    """With the population as the sample and a saturated dictionary, the fit is the truth."""
    rng = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([[0, 1]] * 4, names=["x1", "d1", "x2", "d2"]).to_frame(False)
    cells = cells.assign(p=rng.dirichlet(np.full(16, 5)), y=rng.normal(size=16))
    design = two_periods(cells, covariates=[["x1"], ["x2"]], sample_weight="p")
    truth = rdr.fit(design, rdr.Linear("x1*d1*x2*d2"))["always"]
    p, y = cells.p.to_numpy(), cells.y.to_numpy()
    first, treated = np.arange(16) // 4, np.arange(16) | 0b0101
    f2, f1 = y, np.bincount(first, p * y[treated]) / np.bincount(first, p)
    alpha1, alpha2 = (truth.weights(t).to_numpy() / p for t in (0, 1))
    assert p @ f1[first[treated]] == pytest.approx(truth.estimate)

    def corrections(alpha1, alpha2, f1, f2, y):
        return p @ (alpha1 * (f2[treated] - f1[first]) + alpha2 * (y - f2))

    e1, e2, a1, a2 = (
        rng.normal(size=4),
        rng.normal(size=16),
        rng.normal(size=4)[first],
        rng.normal(size=16),
    )
    moment = p @ (f1 + e1)[first[treated]] + corrections(
        alpha1 + a1, alpha2 + a2, f1 + e1, f2 + e2, y
    )
    assert moment - truth.estimate == pytest.approx(corrections(a1, a2, e1, e2, 0))


@pytest.mark.parametrize(
    "model",
    [
        fixed(penalty=1e3),
        fixed(penalty=1e-13),
        fixed(kernel=rbf(0.02)),
        rdr.Linear("d1 * d2 * x1 + I(v**2)", 1e-9, trend=None, standardize=False),
        rdr.Linear("d1 + d2 + I(v**2)", riesz_penalty=rdr.Balance(0.05), standardize=False),
        rdr.Linear("d1 + d2 + I(v**2)", riesz_penalty=rdr.Balance(0.05, "l2"), standardize=False),
    ],
)
@pytest.mark.expects("extreme_weights")
def test_extreme_scales_raise_no_false_alarm(model):
    data = frame().assign(y=lambda d: d.y + 1e6, v=lambda d: 1e4 * d.v)
    assert "failed" not in set(verdicts(rdr.fit(two_periods(data), model)))


def test_decomposing_a_balancing_programme_over_two_stages():
    result = rdr.fit(two_periods(), rdr.Linear(penalty=0.1, riesz_penalty=rdr.Balance(0.2)))
    found = rdr.decompose(result, "always")
    assert found.ols + found.terms.sum() == pytest.approx(result["always"].estimate, abs=1e-6)


def orthonormal(depth):
    rng = np.random.default_rng(0)
    z = [
        np.linalg.qr(np.c_[np.ones(60), rng.normal(size=(60, 2))])[0][:, 1:] * 60**0.5
        for _ in range(depth + 1)
    ]
    return rdr.Design([rdr.Stage(z[t + 1], z[t] + 1) for t in range(depth)], z[-1].sum(axis=1))


SINGULAR = two_periods, fixed(kernel=gk.LinearKernel(), **PAPER)
SCALAR = lambda: orthonormal(2), rdr.Linear(penalty=0.1, **PAPER)


def scaled(stage, name):
    def corrupt(audit, _):
        own = audit.stages[stage]
        setattr(own, name, getattr(own, name) * 1.01 + 1e-3)

    return corrupt


def wrong_null(audit, _):
    audit.stages[1].ols.null = np.random.default_rng(0).normal(size=audit.stages[1].ols.null.shape)


def wrong_rho(_, monkeypatch):
    monkeypatch.setattr(Spectrum, "shrinkage", lambda self, x: 1 / (1 + 2 * x / self.eigenvalues))


CORRUPTIONS = [
    ("Kernel appendix: kernel fit = primal fit", SINGULAR, scaled(1, "residuals")),
    ("Kernel appendix: kernel fit = primal fit", (two_periods, fixed()), scaled(0, "eta")),
    ("Kernel appendix: A K^+ = (K + ridge)^-1 P", SINGULAR, scaled(1, "beta")),
    ("Kernel appendix: null space moves nothing", SINGULAR, wrong_null),
    ("Corollary 2: rho = norm of A", SINGULAR, wrong_rho),
    (
        "Our bound by stage gains",
        SINGULAR,
        lambda audit, _: setattr(audit.stages[0], "residuals", 9.0),
    ),
    ("Lemma 3: each step", SINGULAR, scaled(1, "before")),
    (
        "Cross-stage: unpenalised stage drops out",
        (two_periods, rdr.Linear(penalty=0.5, riesz_penalty=[0, 0.5])),
        scaled(0, "eta"),
    ),
    ("Cross-stage: size of the inherited term", SCALAR, scaled(1, "before")),
    (
        "Cross-stage: nearer to OLS than plug-in",
        SCALAR,
        lambda audit, _: setattr(audit, "estimate", 0.9 * audit.plug_in),
    ),
]


@pytest.mark.parametrize(("name", "case", "corrupt"), CORRUPTIONS)
def test_each_check_fails_when_what_it_checks_is_corrupted(name, case, corrupt, monkeypatch):
    record = record_of(rdr.fit(case[0](), case[1]))
    assert _verdict(name, Audit(record, 5000), CHECKS[name]).verdict == "passed"
    corrupt(audit := Audit(record, 5000), monkeypatch)
    assert _verdict(name, audit, CHECKS[name]).verdict == "failed"
