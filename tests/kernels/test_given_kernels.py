"""Any kernel that the caller brings gives a right answer, or says why not."""

import copy
import warnings

import gpytorch
import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval

import kernel_rdr as rdr
from kernel_rdr import functional
from kernel_rdr.models.kernel.likelihood import MarginalLikelihood

import helpers
from benchmark_kernels import Deep, effect, embeddings
from helpers import codes, fixed, frame, numbers, parted, rbf, two_periods, warns
from pretend_cuda import PretendCuda

# GPyTorch's sparse products use parts of PyTorch that are on their way out.
pytestmark = pytest.mark.filterwarnings("ignore:.*([Ss]parse|TypedStorage):UserWarning")


def study(rows, columns, shape, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, columns))
    return effect(x, shape(x.T), rng)


def assert_right(result, reach=2.5):
    assert abs(result["effect"].estimate - 1) < reach * result["effect"].std_error < 0.5


def tuned(kernel, **settings):
    return rdr.KernelRidge(kernel, **{"tune_kernel": True, **settings})


def test_tuning_starts_from_the_scale_of_the_data():
    assert_right(rdr.fit(study(600, 30, lambda x: 2 * x[0]), tuned(gk.RBFKernel())))


@pytest.mark.parametrize("standardize", [True, False])
def test_embeddings_of_unit_length(standardize):
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(500, 8))
    x = latent @ rng.normal(size=(8, 384))
    design = effect(x / np.linalg.norm(x, axis=1, keepdims=True), latent[:, 0], rng)
    assert_right(rdr.fit(design, tuned(gk.RBFKernel(), standardize=standardize)))


def seasonal():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 240, (600, 1))
    return effect(x, 2 * np.sin(2 * np.pi * x[:, 0] / 12), rng)


@pytest.mark.expects("imbalance")
def test_a_period_on_a_standardised_column():
    kernel = gk.PeriodicKernel(active_dims=[0]).initialize(period_length=12.0)
    with warns("standardised_period", "period of 12 .* 'x0'.*standardize=False"):
        rdr.fit(seasonal(), rdr.KernelRidge(gk.ScaleKernel(kernel)))
    assert_right(rdr.fit(seasonal(), tuned(kernel, standardize=False)))
    again = rdr.fit(helpers.effect(), tuned(gk.PeriodicKernel())).model
    assert not codes(rdr.fit(helpers.effect(), again))


@pytest.mark.expects("imbalance")
def test_many_parameters_warn_in_sample_and_are_tuned_within_folds(monkeypatch):
    design, kernel = embeddings(10, 300, np.random.default_rng(0))[0], Deep(11, 16)
    with warns("many_parameters", r"227 parameters for 300 rows.*Tuning\(folds=3\)"):
        rdr.fit(design, tuned(kernel))
    sizes, train = [], MarginalLikelihood.train
    monkeypatch.setattr(
        MarginalLikelihood,
        "train",
        lambda self, *a: sizes.append(len(self.inputs)) or train(self, *a),
    )
    result = rdr.fit(design, tuned(kernel, tune_kernel=rdr.Tuning(folds=3)))
    assert sizes == [300, 200, 200, 200]
    assert "many_parameters" not in codes(result)
    assert_right(result)
    assert "3 folds" in str(result)
    assert result.model.weights.kernel is not None
    np.testing.assert_allclose(numbers(rdr.fit(design, result.model)), numbers(result))


@pytest.mark.expects("many_parameters")
def test_memory_is_linear_in_the_parameters():
    design, kernel = embeddings(10, 120, np.random.default_rng(0))[0], Deep(11, 4000)
    with PretendCuda(memory=2e8), warns("unfinished_tuning", "after 3 steps"):
        result = rdr.fit(design, tuned(kernel, tune_kernel=rdr.Tuning(steps=3)), device="cuda")
    assert result.stages[0].convergence["tuning_parameters"] > 50_000


def test_the_limits_of_tuning():
    with warns("unfinished_tuning", "Tuning"):
        result = rdr.fit(
            helpers.effect(), tuned(gk.RQKernel(ard_num_dims=3), tune_kernel=rdr.Tuning(50, 1))
        )
    assert [result.stages[0].convergence[f"tuning_{x}"] for x in ("rows", "steps")] == [50, 1]
    for bad in (
        lambda: rdr.Tuning(folds=1),
        lambda: rdr.Tuning(rows=0.5),
        lambda: tuned(None, tune_kernel=rdr.Tuning(folds=2)),
    ):
        with pytest.raises(rdr.InputError, match=r"folds|rows"):
            bad()


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({"lengthscale_constraint": GreaterThan(2, transform=None, initial_value=3.0)}, 2, np.inf),
        ({"lengthscale_constraint": GreaterThan(2, transform=None)}, 2, np.inf),
        (
            {"lengthscale_constraint": Interval(0.01, 0.1, transform=None, initial_value=0.1)},
            0.09,
            0.1,
        ),
        ({"lengthscale_constraint": Interval(2, 3)}, 2, 3),
        ({"lengthscale_prior": gpytorch.priors.LogNormalPrior(0.5, 0.005)}, 1.55, 1.7),
        ({"lengthscale_prior": gpytorch.priors.UniformPrior(0.65, 0.75)}, 0.65, 0.75),
        ({}, 0.2, 0.65),
    ],
)
def test_tuning_honours_constraints_and_priors(settings, low, high):
    design = study(140, 1, lambda x: 2 * np.sin(4 * x[0]))
    found = rdr.fit(design, tuned(gk.RBFKernel(active_dims=[0], **settings))).model.kernel[0]
    assert low <= found.lengthscale.item() <= high


class InPlace(gk.RBFKernel):
    def forward(self, x1, x2, **_):
        return torch.exp(
            -(torch.cdist(x1.div_(self.lengthscale), x2.div_(self.lengthscale)) ** 2) / 2
        )


@pytest.mark.parametrize("solver", [rdr.Cholesky(), rdr.ConjugateGradient(1e-10), rdr.Nystrom(30)])
@pytest.mark.parametrize("standardize", [True, False])
def test_a_kernel_cannot_write_to_our_arrays(solver, standardize):
    found, wanted = (
        rdr.fit(two_periods(), fixed(kernel=kind(), solver=solver, standardize=standardize))
        for kind in (InPlace, gk.RBFKernel)
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-8)


def grid(columns=2):
    return gk.GridInterpolationKernel(gk.RBFKernel(), 30, columns, [(-5, 5)] * columns)


def test_a_cache_does_not_outlive_its_parameters_type_or_device():
    design, kernel = study(140, 1, lambda x: 2 * np.sin(3 * x[0])), grid().eval()
    kernel(torch.zeros(2, 2), torch.ones(3, 2)).to_dense()  # The caller's own cache holds a graph.
    found, plain = (rdr.fit(design, tuned(one)) for one in (kernel, gk.RBFKernel()))
    assert found.model.kernel[0].base_kernel.lengthscale.item() == pytest.approx(
        plain.model.kernel[0].lengthscale.item(), rel=0.1
    )
    assert hasattr(kernel, "_cached_kernel_mat")
    wanted = numbers(rdr.fit(design, fixed(kernel=kernel)))
    np.testing.assert_allclose(
        numbers(rdr.fit(design, fixed(kernel=kernel, precision="float32"))), wanted, atol=1e-3
    )


@pytest.mark.parametrize("kernel", [grid(), gk.ScaleKernel(gk.RFFKernel(30, 2)) + grid()])
def test_conjugate_gradients_use_a_kernels_own_product(kernel):
    design = study(140, 1, lambda x: x[0])
    found, wanted = (
        rdr.fit(design, fixed(kernel=kernel, solver=s))
        for s in (rdr.ConjugateGradient(1e-10), rdr.Cholesky())
    )
    assert "fast product" in found.stages[0].convergence["matrix"]
    np.testing.assert_allclose(numbers(found)[:, :3], numbers(wanted)[:, :3], atol=1e-8)


@pytest.mark.expects("imbalance")
@pytest.mark.parametrize(
    "settings",
    [
        {"penalty": 0.01},
        {},
        {"penalty": 0},
        {"tune_kernel": True},
        {"penalty": 0.01, "solver": rdr.Nystrom(20)},
    ],
)
def test_a_column_of_unix_times_that_swamps_the_others(settings):
    data = frame().assign(v=lambda f: 1.7e9 + 1e7 * f.v)
    with warns("rounding", "standardize=True"):
        rdr.fit(
            helpers.effect(data), rdr.KernelRidge(gk.LinearKernel(), standardize=False, **settings)
        )


@pytest.mark.parametrize("kind", [gk.RBFKernel, gk.MaternKernel])
@pytest.mark.parametrize("solver", [rdr.Cholesky(), rdr.ConjugateGradient(1e-10)])
def test_a_tiny_lengthscale_still_matches_duplicated_rows(kind, solver):
    design = helpers.effect(pd.concat([frame(40)] * 2, ignore_index=True))
    found, wanted = (
        rdr.fit(
            design,
            fixed(kernel=kind().double().initialize(lengthscale=x), penalty=1e-6, solver=solver),
        )
        for x in (1e-6, 1e-3)
    )
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-6)


@pytest.mark.expects("borrowed_variance", "no_standard_error", "extreme_weights")
@pytest.mark.parametrize(
    ("rows", "settings", "cause"),
    [
        (6, {"kernel": rbf(1e6), "trend": None, "solver": rdr.Nystrom()}, "tells the rows apart"),
        (90, {"kernel": rbf(1e7)}, "tells the rows apart"),
        (90, {"kernel": gk.RQKernel().initialize(lengthscale=1e-6)}, "own values"),
        (90, {"penalty": 1e-18}, "overrides the penalty 1.0e-18"),
        (90, {"riesz_penalty": 1e-9, "precision": "float32"}, "overrides"),
    ],
)
def test_rounding_does_not_decide_in_silence(rows, settings, cause):
    with warns("rounding", cause):
        rdr.fit(helpers.effect(frame(rows).assign(d1=np.arange(rows) % 2)), fixed(**settings))


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
def test_the_callers_own_landmarks(held):
    positions, data = [3, 80, 17, 40, 41, 5], frame()
    model = fixed(solver=rdr.Nystrom(landmarks=positions), trend=None, standardize=False)
    result = rdr.fit(two_periods(held(data)), model)
    inputs, points, y = functional.tensors(two_periods(data), "always")
    wanted = functional.estimate(
        rbf(), inputs, points, y, 0.01, landmarks=[z[positions] for z in inputs]
    )
    assert [result["always"].estimate, result["always"].std_error] == pytest.approx(
        [wanted.estimate.item(), wanted.std_error.item()]
    )
    assert result.stages[0].convergence["kernel_missed"] > 0.1
    assert np.isfinite(
        numbers(rdr.fit(two_periods(held(data), observed=["c1", "c2"]), model, folds=3))
    ).all()


@pytest.mark.parametrize("landmarks", [[], [-1], [0.5], np.ones((3, 2), int), [True, False], [90]])
def test_landmarks_are_positions_of_rows(landmarks):
    with pytest.raises(rdr.InputError, match="landmarks"):
        rdr.fit(helpers.effect(), fixed(solver=rdr.Nystrom(landmarks=landmarks)))


@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize(
    "weights",
    [fixed(kernel=rbf(0.8), penalty=0.001, solver=rdr.Nystrom(40)), rdr.Linear(penalty=0.1)],
)
def test_another_model_gives_the_weights(weights, held):
    design, own = (
        helpers.effect(held(frame()), cluster="g", sample_weight="w"),
        {"solver": rdr.Nystrom(30)},
    )
    found, first, second = (
        rdr.fit(design, m) for m in (fixed(weights=weights, **own), fixed(**own), weights)
    )
    assert found["effect"].plug_in == pytest.approx(first["effect"].plug_in)
    assert found["effect"].balancing == pytest.approx(second["effect"].balancing)
    np.testing.assert_allclose(numbers(rdr.fit(design, found.model)), numbers(found))
    assert found.to_dict()["settings"]["model"]["weights"]["type"] == type(weights).__name__


def test_two_kernels_against_the_formulas_and_the_identities():
    plain = {"trend": None, "standardize": False}
    result = rdr.fit(
        two_periods(), fixed(weights=fixed(kernel=rbf(0.8), penalty=0.001, **plain), **plain)
    )
    inputs, points, y = functional.tensors(two_periods(), "always")
    first, second = (
        functional.estimate(rbf(x), inputs, points, y, p) for x, p in ((1.5, 0.01), (0.8, 0.001))
    )
    wanted = first.plug_in + (second.weights * 90 * 0.01 * first.coefficients).sum()
    assert result["always"].estimate == pytest.approx(wanted.item())
    report = rdr.check_identities(result)
    verdicts = report.to_frame().set_index("identity").verdict
    assert report.passed
    assert (
        verdicts[["First-order conditions: outcomes", "First-order conditions: weights"]]
        .eq("passed")
        .all()
    )
    assert verdicts["Lemma 2: plug-in = balancing"] == "not applicable"
    with pytest.raises(rdr.InputError, match="one kernel"):
        result["always"].matrices()


def test_both_models_may_have_a_rank_to_settle():
    design, open_rank = study(700, 2, lambda x: np.sin(x[0])), rdr.Nystrom(max_rank=40)
    found = rdr.fit(
        design, fixed(solver=open_rank, weights=fixed(kernel=rbf(2.0), solver=open_rank)), folds=2
    )
    assert (found.model.solver[0].rank, found.model.weights.solver[0].rank) == (40, 40)
    assert_right(found)


@pytest.mark.parametrize(
    "settings",
    [
        {"weights": "linear"},
        {"weights": [rdr.Linear()]},
        {"weights": rdr.Linear(), "riesz_penalty": 1},
        {"weights": fixed(weights=rdr.Linear())},
    ],
)
def test_a_bad_model_for_the_weights(settings):
    with pytest.raises(rdr.InputError, match="weights"):
        fixed(**settings)


ARGUMENTS = {
    "AdditiveKernel": lambda: [gk.RBFKernel(), gk.LinearKernel()],
    "ProductKernel": lambda: [gk.RBFKernel(), gk.MaternKernel()],
    "AdditiveStructureKernel": lambda: [gk.RBFKernel(), 2],
    "ProductStructureKernel": lambda: [gk.RBFKernel(), 2],
    "NewtonGirardAdditiveKernel": lambda: [gk.RBFKernel(), 2],
    "ArcKernel": lambda: [gk.MaternKernel()],
    "ScaleKernel": lambda: [gk.RQKernel()],
    "CylindricalKernel": lambda: [3, gk.MaternKernel()],
    "DistributionalInputKernel": lambda: [lambda a, b: torch.cdist(a, b)],
    "GridKernel": lambda: [gk.RBFKernel(), [torch.linspace(0, 1, 5)] * 2],
    "GridInterpolationKernel": lambda: [gk.RBFKernel(), 12, 2],
    "HammingIMQKernel": lambda: [2],
    "IndexKernel": lambda: [2],
    "InducingPointKernel": lambda: [
        gk.RBFKernel(),
        torch.zeros(3, 2),
        gpytorch.likelihoods.GaussianLikelihood(),
    ],
    "LCMKernel": lambda: [[gk.RBFKernel()], 2],
    "MultitaskKernel": lambda: [gk.RBFKernel(), 2],
    "MultiDeviceKernel": lambda: [gk.RBFKernel(), [torch.device("cpu")]],
    "PolynomialKernel": lambda: [2],
    "PolynomialKernelGrad": lambda: [2],
    "RFFKernel": lambda: [20, 2],
    "SpectralDeltaKernel": lambda: [2, 10],
    "SpectralMixtureKernel": lambda: [2, 2],
}
ON_ONE_COLUMN = {"IndexKernel": [1], "CosineKernel": [0]}
REFUSED = ("Kernel", "InducingPointKernel", "LCMKernel", "MultitaskKernel", "MultiDeviceKernel")
REFUSED += tuple(name for name in gk.__all__ if "Grad" in name)


def built(name):
    dims = {"active_dims": ON_ONE_COLUMN[name]} if name in ON_ONE_COLUMN else {}
    with torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        return getattr(gk, name)(*ARGUMENTS.get(name, list)(), **dims)


@pytest.mark.expects("unfinished_tuning", "many_parameters", "rounding")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("tuning", [False, rdr.Tuning(steps=2)])
@pytest.mark.parametrize("name", [name for name in gk.__all__ if name != "keops"])
def test_every_kernel_of_gpytorch_equals_a_dense_reference_or_is_refused_by_name(name, tuning):
    rng = np.random.default_rng(0)
    z = np.column_stack([rng.uniform(-0.3, 0.3, 40), np.arange(40) % 2])
    z[:, 1] *= 0.5 if name == "CylindricalKernel" else 1  # Its inputs lie within the unit ball.
    points, y = z * [1, 0] + [0, z[1, 1]], np.sin(5 * z[:, 0]) + z[:, 1] + rng.normal(size=40) / 3
    if name == "HammingIMQKernel":  # It takes indicators.
        z, points = (np.eye(2)[one[:, 1].astype(int)] for one in (z, points))

    def fit(device):
        model = rdr.KernelRidge(built(name), 0.01, None, tuning, trend=None, standardize=False)
        return rdr.fit(rdr.Design([rdr.Stage(z, points)], y), model, device=device)

    if name in REFUSED:
        with pytest.raises(rdr.InputError, match=name.removesuffix("Kernel") or "Kernel"):
            fit("cpu")
        return
    result = fit("cpu")
    kernel = copy.deepcopy(result.model.kernel[0])
    with torch.no_grad():  # One call, whose two sides differ.
        K = kernel(torch.tensor(np.vstack([z, points])), torch.tensor(z)).to_dense().numpy()
    beta = np.linalg.solve(K[:40] + 0.4 * np.eye(40), y)
    assert result["effect"].plug_in == pytest.approx(K[40:].mean(axis=0) @ beta, abs=1e-6)
    before, after = (
        torch.cat([p.flatten().double() for p in k.parameters()]) for k in (built(name), kernel)
    )
    assert torch.equal(before, after) != bool(tuning)
    with PretendCuda():
        np.testing.assert_allclose(numbers(fit("cuda")), numbers(result), atol=1e-8)
