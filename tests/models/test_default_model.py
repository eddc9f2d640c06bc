"""The tuned default: known truths, invariances, and awkward data."""

from types import SimpleNamespace

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from tqdm import tqdm

import kernel_rdr as rdr
from kernel_rdr.kernels.modules import evaluate
from kernel_rdr.kernels.parameters import FreeParameters
from kernel_rdr.models.kernel.likelihood import MarginalLikelihood

import simulations
from helpers import NHEFS, effect, frame, numbers, public_data, rbf, two_periods


@pytest.mark.parametrize("simulate", simulations.CASES, ids=lambda case: case.__name__)
def test_known_truths(simulate):
    case = simulate(400, seed=3)
    result = rdr.fit(case.build())
    for name, truth in case.truth.items():
        assert abs(result[name].estimate - truth) < 3 * result[name].std_error < 2.5


def test_the_likelihood_and_its_gradient():
    rng = np.random.default_rng(0)
    z, response = torch.tensor(rng.normal(size=(40, 3))), torch.tensor(rng.normal(size=(40, 2)))
    kernel = (gk.RQKernel(ard_num_dims=3) * gk.LinearKernel()).double()
    ones, labels = torch.ones(40, 1).double(), torch.arange(40) // 4
    rows = SimpleNamespace(response=response, q=ones / 40**0.5, scale=ones, clusters=labels)
    with torch.no_grad():
        posterior = MarginalLikelihood(FreeParameters(kernel), z, rows)
        amplitude, noise, shared = posterior.theta[-1].exp()
        covariance = amplitude * evaluate(kernel, z, z) + 10 + (noise + 1e-6) * torch.eye(40)
        normal = multivariate_normal(cov=covariance + shared * (labels[:, None] == labels))
        wanted = -normal.logpdf(response.T).mean() - 20 * np.log(2 * np.pi)
        assert posterior([slice(None)]) == pytest.approx(wanted)

        def value(at):
            vector_to_parameters(at, posterior.theta)
            return posterior([slice(25), slice(25, None)])

        at = parameters_to_vector(posterior.theta) + torch.tensor(rng.normal(size=8)) / 2
        differences = [(value(at + h) - value(at - h)) / 2e-5 for h in 1e-5 * torch.eye(8).double()]
        value(at)
    np.testing.assert_allclose(
        parameters_to_vector([x.grad for x in posterior.theta]), differences, atol=1e-5
    )


def test_the_seed_fixes_the_answer_and_global_state_is_spared():
    design = simulations.weak_signal(1100, seed=0).build()
    before = torch.get_rng_state(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, again, other = (numbers(rdr.fit(design, seed=seed)) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert (first != other).all()
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()  # noqa: NPY002
    assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    "model",
    [rdr.KernelRidge(), rdr.KernelRidge(rbf()), rdr.KernelRidge(rbf(), 0.1, tune_kernel=True)],
)
def test_the_resolved_model_repeats_the_fit(model):
    result = rdr.fit(two_periods(), model)
    again = rdr.fit(two_periods(), result.model, seed=9)
    np.testing.assert_allclose(numbers(again), numbers(result), atol=1e-12)
    assert "tuning_rows" not in again.stages[0].convergence


def test_what_a_given_penalty_changes():
    given, tuned = (rdr.fit(effect(), rdr.KernelRidge(penalty=p)) for p in (0.05, None))
    assert given.stages[0].riesz_penalty == 0.05
    assert tuned.stages[0].riesz_penalty == pytest.approx(tuned.stages[0].penalty / 10)
    smooth, linear = given.model.kernel[0].kernels
    assert smooth.outputscale.item() + 3 * linear.variance.item() == pytest.approx(1)


def test_tuning_a_kernel_finds_the_irrelevant_column():
    data = frame(200).assign(y=lambda d: np.sin(3 * d.x1) + d.w / 10)
    result = rdr.fit(effect(data), rdr.KernelRidge(gk.RBFKernel(ard_num_dims=3), tune_kernel=True))
    x1, v, _ = result.model.kernel[0].lengthscale.flatten().tolist()
    assert v > 5 * x1


@pytest.mark.parametrize(
    ("change", "factor", "shift"),
    [
        (lambda d: d.assign(x1=d.x1 + 1e6, v=d.v * 1e-9, y=d.y + 1e6), 1, 0),
        (lambda d: d.assign(y=d.y * 1e12), 1e12, 0),
        (lambda d: d.assign(y=d.y + 1000 * d.d1), 1, 1000),
        (lambda d: d.assign(k=0.1), 1, 0),
    ],
    ids=["offsets", "units", "a huge effect", "a constant column"],
)
def test_equivariance(change, factor, shift):
    changed = change(frame())
    found = rdr.fit(effect(changed, covariates=changed.columns.intersection(["x1", "v", "k"])))
    usual = rdr.fit(effect())["effect"]
    assert (found["effect"].estimate - shift) / factor == pytest.approx(usual.estimate, abs=1e-5)
    assert found["effect"].std_error / factor == pytest.approx(usual.std_error, abs=1e-5)


@pytest.mark.parametrize("value", [0.0, 0.1, 1e9])
@pytest.mark.expects("no_events")
def test_a_constant_outcome(value):
    result = rdr.fit(two_periods(frame().assign(y=value)))
    assert result["always"].estimate == pytest.approx(value)
    difference = result["always - never"]
    assert (difference.estimate, difference.p_value) == (0, 1)
    assert difference.std_error < 1e-20


def test_only_binary_covariates():
    data = frame(300).assign(x1=lambda d: d.x1 > 0, v=lambda d: d.v > 0, x2=lambda d: d.x2 > 0)
    means = data.groupby(["x1", "v", "d1"]).y.mean().unstack()
    stratified = np.average(means[1] - means[0], weights=data.groupby(["x1", "v"]).size())
    assert rdr.fit(effect(data))["effect"].estimate == pytest.approx(stratified, abs=0.02)
    assert 0 < rdr.fit(two_periods(data))["always - never"].std_error < 0.5


def test_no_covariates_give_the_difference_in_means():
    means = frame().groupby("d1").y.mean()
    assert rdr.fit(effect(covariates=[]))["effect"].estimate == pytest.approx(means[1] - means[0])


def test_copied_rows_do_not_pass_for_a_noiseless_outcome():
    data = frame().assign(unit=np.arange(90))
    copied = pd.concat([data] * 4)
    once = numbers(rdr.fit(two_periods(data)))
    np.testing.assert_allclose(
        numbers(rdr.fit(two_periods(copied, cluster="unit"))), once, atol=1e-6
    )
    np.testing.assert_allclose(numbers(rdr.fit(two_periods(copied)))[:, :3], once[:, :3], atol=1e-6)


def test_unstandardised_inputs_with_an_offset():
    data = frame().assign(x1=lambda d: 1e6 + 100 * d.x1)
    found = rdr.fit(effect(data), rdr.KernelRidge(standardize=False))["effect"]
    assert found.estimate == pytest.approx(rdr.fit(effect())["effect"].estimate, abs=0.1)


def test_progress(capsys):
    rdr.fit(effect())
    assert capsys.readouterr() == ("", "")
    rdr.fit(effect(), progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_the_bar_names_each_task_and_follows_its_work(monkeypatch):
    furthest, update = {}, tqdm.update

    def watched(bar, steps=1):
        update(bar, steps)
        furthest[bar.desc] = max(furthest.get(bar.desc, 0), bar.n / bar.total)

    monkeypatch.setattr(tqdm, "update", watched)
    rdr.fit(
        two_periods(frame(2500)), rdr.KernelRidge(solver=rdr.Nystrom(40)), folds=2, progress=True
    )
    assert furthest["Fitting, stage 1: tuning on 2,500 rows"] > 0.2
    assert "Fitting, stage 0: looking for rules and directions" in furthest
    for task in ("1: regression", "0: regression and weights", "1: weights"):
        for heading in ("Fitting", "Fold 2 of 2"):
            assert 0.85 < furthest[f"{heading}, stage {task} on 40 features"] < 1


def test_nhefs():
    found = rdr.fit(rdr.treatment_effect(public_data("nhefs.csv"), **NHEFS, missing="drop"))
    assert found["effect"].estimate == pytest.approx(3.5, abs=0.2)
    assert found["effect"].std_error == pytest.approx(0.5, abs=0.06)


def test_jobs2_with_its_text_columns():
    covariates = ["econ_hard", "sex", "age", "occp", "marital", "nonwhite", "educ", "income"]
    roles = {"outcome": "depress2", "treatment": "treat", "mediators": ["job_seek"]}
    result = rdr.fit(rdr.mediation(public_data("jobs2.csv"), **roles, covariates=covariates))
    assert result["total"].estimate == pytest.approx(-0.056, abs=0.03)
    assert result["total"].std_error == pytest.approx(0.046, abs=0.01)


def test_the_rank_deficient_job_corps():
    """On all rows, where recursive OLS gives 42.26 and a kernel finds little that is not linear."""
    data = public_data("jobcorps.csv")
    covariates = [data.loc[:, "female":"alcoholmis"], data.loc[:, "everwkdy1":"health12mis"]]
    roles = {"outcome": "earny4", "treatments": ["trainy1", "trainy2"]}
    design = rdr.time_varying(data, **roles, covariates=[list(part) for part in covariates])
    found = rdr.fit(design, rdr.KernelRidge(solver=rdr.Nystrom(300)))["always - never"]
    assert found.estimate == pytest.approx(42.3, abs=4)
    assert found.std_error == pytest.approx(5.2, abs=0.6)
