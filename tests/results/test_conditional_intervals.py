"""Intervals for conditional effects, against a Gaussian process and a sandwich written by hand."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import LinearRegression

import kernel_rdr as rdr

import varying_effects
from helpers import effect, fixed, frame, parted, two_periods, warns

pytestmark = pytest.mark.usefixtures("one_thread")

DATA, NEW = frame(200), frame(40, seed=1)


@pytest.mark.parametrize(
    "solver", ["auto", rdr.ConjugateGradient(1e-10), rdr.Nystrom(200)], ids=str
)
def test_a_kernels_is_the_posterior(solver):
    found = rdr.fit(effect(DATA), fixed(solver=solver, standardize=False))["effect"]

    def kernel(a, b):
        """The trend has a flat prior."""
        flat = 1e4 * (1 + np.outer(a[:, 2], b[:, 2]))
        return np.exp(-cdist(a, b, "sqeuclidean") / (2 * 1.5**2)) + flat

    z, y, ridge = DATA[["x1", "v", "d1"]].to_numpy(), DATA.y.to_numpy(), 200 * 0.01
    low, high = (NEW.assign(d1=d)[["x1", "v", "d1"]].to_numpy(float) for d in (0, 1))
    inverse, between = (
        np.linalg.inv(kernel(z, z) + ridge * np.eye(200)),
        kernel(z, high) - kernel(z, low),
    )
    weights = np.linalg.solve(kernel(z, z) + ridge * np.eye(200), between)
    prior = np.diag(kernel(high, high) + kernel(low, low) - 2 * kernel(high, low))
    sampling = np.square(weights).sum(axis=0)
    smoothing = prior - (between * weights).sum(axis=0) - ridge * sampling
    eta, held_out = found.weights(), inverse @ y / inverse.diagonal()
    noise, scale = np.square(eta * held_out).sum() / (eta @ eta), y @ inverse @ y / 200
    table = found.conditional_int(NEW)
    np.testing.assert_allclose(table.estimate, y @ weights, atol=1e-3)
    np.testing.assert_allclose(table.std_error**2, noise * sampling + scale * smoothing, rtol=2e-3)


def test_a_low_rank_adds_what_it_misses():
    full, low = (
        rdr.fit(effect(DATA), fixed(solver=solver))["effect"].conditional_int(NEW).std_error
        for solver in ("auto", rdr.Nystrom(12))
    )
    assert 1 < (low / full).median() < 3


@pytest.mark.parametrize("held", [lambda data: data, parted])
@pytest.mark.parametrize("design", [effect, two_periods])
def test_under_linear_it_is_the_robust_interval(design, held):
    """Averaged over a population that is one row many times, an estimand is that row's."""
    model = rdr.Linear("d1 * (x1 + v) + d2 * x2" if design is two_periods else "d1 * (x1 + v)")
    data = DATA.assign(row=DATA.index == 7)
    result = rdr.fit(design(held(data), cluster="g", sample_weight="w"), model)
    table = result[result.design.headline].conditional_int(DATA[7:8])
    plain = design(data, cluster="g", sample_weight="w")
    alone = plain.of_part(
        plain.replaced(population_weights=1.0 * data[["row", "row"]].to_numpy()), plain.question
    )
    with warns("borrowed_variance"):
        wanted = rdr.fit(alone, model)[plain.headline]
    assert table.estimate.item() == pytest.approx(wanted.estimate)
    assert table.std_error.item() == pytest.approx(
        np.linalg.norm(wanted.influence.groupby(DATA.g).sum()), rel=0.01
    )


@pytest.mark.parametrize(("periods", "rows"), [(1, 1000), (1, 3000), (2, 1000)])
def test_the_default_covers_most_rows(periods, rows):
    case = varying_effects.study("top_shares", periods, rows, 1)
    [data], result = case.frames, rdr.fit(case.build())
    table = result[result.design.headline].conditional_int(data)
    truth = 1 + data.x1 + 0.5 * data.x2**2 if periods == 1 else 2 + 0.5 * data.x1
    assert truth.between(table.lower, table.upper).mean() > 0.85
    assert table.std_error.median() < 0.5
    assert table.index.equals(data.index)


def test_a_kernel_on_dask():
    found, wanted = (
        rdr.fit(two_periods(data), fixed(solver=rdr.Nystrom(30)))["always - never"]
        for data in (parted(DATA), DATA)
    )
    np.testing.assert_allclose(found.conditional_int(NEW), wanted.conditional_int(NEW), atol=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (rdr.Learner(LinearRegression(), rdr.Linear()), "needs one kernel or dictionary"),
        (rdr.Linear(penalty=rdr.Lasso(0.1)), "Use a ridge"),
        (fixed(penalty=0), "positive penalty"),
    ],
)
@pytest.mark.expects("no_standard_error")
def test_a_model_without_a_variance_is_refused(model, message):
    with pytest.raises(rdr.InputError, match=message):
        rdr.fit(effect(DATA), model)["effect"].conditional_int(NEW)


def test_the_plot_along_a_covariate():
    data = DATA.assign(side=np.array(["$a", "b$", "c"])[DATA.g % 3])
    design = effect(data, covariates=["x1", "side"])
    found = rdr.fit(design, rdr.Linear("d1 * (x1 + side)"))["effect"]
    x, y = found.plot_conditional("x1").lines[0].get_data()
    typical = data.side.mode()[0]
    np.testing.assert_allclose(y, found.conditional(DATA[:101].assign(x1=x, side=typical)))
    labels = found.plot_conditional("side").get_xticklabels()
    assert [label.get_text() for label in labels] == ["$a", "b$", "c"]
    with pytest.raises(rdr.InputError, match="not a baseline covariate"):
        found.plot_conditional("d1")


def test_a_row_has_one_interval_which_widens_far_from_the_data():
    result = rdr.fit(effect(DATA.assign(s=DATA.g % 2), by="s"))
    rows = NEW[:2].assign(s=1, v=[0, 30])
    everyone, group = (result[name].conditional_int(rows) for name in ("effect", "effect | s=1"))
    np.testing.assert_allclose(group, everyone)
    assert everyone.std_error[1] > 5 * everyone.std_error[0]
    with pytest.raises(rdr.InputError, match="It needs 'x1', 'v', 's'"):
        result["effect"].conditional_int(rows[["v"]])
