"""Bandwidth studies: ranks, intervals, derived estimands, the best model, and Dask frames."""

import json

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest
import torch

import kernel_rdr as rdr
from kernel_rdr.cli.main import main
from kernel_rdr.studies import grid

import benchmark_kernels
from helpers import effect, fixed, frame, parted, rbf, two_periods, warns

pytestmark = pytest.mark.expects("grid_edge")
FIGURES = ["estimate", "plug_in", "balancing", "std_error", "lower", "upper"]


def assert_cell_is_a_fit(design, study, cell, level=0.95):
    wanted = rdr.fit(design, study.model(*cell)).summary(level)
    table = study.to_frame().query(f"bandwidth == {cell[0]} and penalty == {cell[1]}")
    np.testing.assert_allclose(
        table.set_index("estimand").loc[wanted.index, FIGURES], wanted[FIGURES], atol=1e-6
    )


@pytest.mark.expects("imbalance", "unsettled_rank")
def test_a_rank_rises_where_a_cell_has_not_settled_and_a_fixed_one_is_marked(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 4))
    design, axes = (
        benchmark_kernels.effect(x, np.sin(2 * x[:, 0]) * x[:, 1] + x[:, 2], rng),
        ([0.7, 2, 8], [1e-5, 1e-2]),
    )
    exact = rdr.bandwidth_study(design, *axes).to_frame()
    monkeypatch.setattr(grid, "EXACT_ROWS", 100)
    monkeypatch.setattr(grid, "DEFAULT_RANK", 100)
    study = rdr.bandwidth_study(design, *axes)
    with warns("unsettled_rank", "of 6 cells"):
        low = rdr.bandwidth_study(design, *axes, solver=rdr.Nystrom(100))
    found, marked = study.to_frame(), low.to_frame()
    off = [(one.estimate - exact.estimate).abs() / exact.std_error for one in (found, marked)]
    assert (off[0] < 0.25).all()
    assert (found["rank"].iloc[0], found.kernel_missed.iloc[0]) == (900, 0)
    assert found["rank"].iloc[-1] <= 100
    assert off[1].max() > 1 > 0.25 > off[1][marked.status == "ok"].max()
    assert set(marked.status) == {"ok", "not settled"}
    assert "Rank not settled" in [t.get_text() for t in low.plot()[0].get_legend().get_texts()]
    for cell in ((0.7, 1e-5), (2, 1e-5), (8, 1e-2)):
        assert_cell_is_a_fit(design, study, cell)


DESIGNS = {
    "few clusters": lambda data: effect(data.assign(g=data.g % 8), cluster="g"),
    "quantiles": lambda data: two_periods(data, quantiles=[0.3, 0.6]),
    "instrument": lambda data: rdr.instrument(
        data, outcome="y", treatment="d2", instrument="d1", covariates=["x1"]
    ),
    "risks": lambda data: two_periods(
        data.assign(a=1 * (data.v > 1), b=1 * (data.y > 1)), outcome=["a", "b"]
    ),
}


@pytest.mark.expects("few_clusters", "unsettled_rank", "unbounded_quantile")
@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.parametrize("name", DESIGNS)
def test_every_estimand_has_the_fits_own_interval(name, held):
    design = DESIGNS[name](held(frame(140)))
    solver = rdr.Nystrom(40) if held is parted else "auto"
    study = rdr.bandwidth_study(design, [2], [0.01, 0.1], level=0.8, solver=solver)
    assert_cell_is_a_fit(design, study, (2, 0.1), level=0.8)
    assert study.plot()[0].get_legend().get_texts()[0].get_text() == "80% interval"


@pytest.mark.expects("unsettled_rank")
def test_a_dask_frame_gives_the_same_study(client):
    found, wanted = (
        rdr.bandwidth_study(
            two_periods(data, sample_weight="w"),
            [1, 3],
            [0.001, 0.1],
            solver=rdr.Nystrom(40),
            client=own,
        )
        for data, own in ((parted(frame()), client), (frame(), None))
    )
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())
    np.testing.assert_allclose(found.errors, wanted.errors)


def test_the_best_model_is_the_starred_cell_of_a_riesz_grid():
    study = rdr.bandwidth_study(effect(), [1, 2], [0.001, 0.01], riesz_penalties=[0.3, 1, 3])
    wanted = rdr.fit(effect(), study.best)["effect"].estimate
    across, along, _, riesz, _ = study.plot()[0].figure.axes
    assert riesz.get_xlabel() == "Riesz penalty"
    for ax in (across, along, riesz):
        [star] = (line for line in ax.lines if line.get_marker() == "*")
        assert star.get_ydata()[0] == pytest.approx(wanted)


def test_a_stage_without_noise_keeps_a_floor_under_its_penalty():
    data = frame(140).assign(x2=lambda f: f.x1**2)
    study = rdr.bandwidth_study(
        two_periods(data, covariates=[["x1", "v"], []]), [1, 2, 4], np.logspace(-10, -1, 10)
    )
    first, last = study.best.penalty
    assert (
        study.penalties[np.nanmin(study.errors[0], axis=0).argmin()] < last / 100 <= first * 1.001
    )


def test_relative_bandwidths_keep_the_ratios_and_a_model_may_have_one_a_stage():
    kernel = (
        gk.RBFKernel(ard_num_dims=3)
        .double()
        .initialize(lengthscale=torch.tensor([1.0, 2.0, 5.0]).double())
    )
    study = rdr.bandwidth_study(effect(), [0.5, 2], [0.01], kernel=kernel, relative=True)
    np.testing.assert_allclose(study.model(2, 0.01).kernel.lengthscale.detach(), [[2, 4, 10]])
    assert_cell_is_a_fit(effect(), study, (2, 0.01))
    study = rdr.bandwidth_study(two_periods(), [1, 2], [0.01, 0.1])
    model = study.model([1, 2], [0.1, 0.01])
    assert ([k.lengthscale.item() for k in model.kernel], model.penalty) == (
        pytest.approx([1, 2]),
        (0.1, 0.01),
    )
    assert "stage 0" in study.plot(panels="error", stage=0).get_title("left")
    for bad in (
        lambda: study.model([1, 2, 3], 0.1),
        lambda: study.model(0, 0.1),
        lambda: study.plot(stage=2),
    ):
        with pytest.raises(rdr.InputError, match="stage"):
            bad()


def test_the_command_line_takes_a_kernel_a_long_file_and_writes_the_grid(tmp_path, capsys):
    frame().to_csv(wide := tmp_path / "wide.csv", index=False)
    common = [
        "effect",
        str(wide),
        *["--outcome", "y", "--treatment", "d1", "--covariates", "x1,v", "--json"],
    ]
    assert main([*common, *["--bandwidth", "1.5", "--penalty", "0.01"]]) == 0
    found = json.loads(capsys.readouterr().out)["estimates"]["effect"]["estimate"]
    assert found == pytest.approx(rdr.fit(effect(), fixed(kernel=rbf(1.5)))["effect"].estimate)
    assert main([*common, "--kernel", "matern32"]) == 0
    assert json.loads(capsys.readouterr().out)["stages"][0]["kernel"] == "Matern(1.5)"
    for flags in ("--targeting x1 --repeats 3", "--model linear --bandwidth 2", "--bandwidth 0"):
        assert main([*common, *flags.split()]) == 2
    long = pd.wide_to_long(frame().reset_index(), list("xdc"), "index", "t").reset_index()
    long.to_csv(tmp_path / "long.csv", index=False)
    flags = "--outcome y --treatments d --covariates x,v --unit index --time t --kernel matern12"
    flags += " --bandwidths 2 --penalties 0.01,0.1 --level 90 --grid"
    assert (
        main(["study", str(tmp_path / "long.csv"), *flags.split(), str(tmp_path / "grid.csv")]) == 0
    )
    wanted = rdr.bandwidth_study(
        two_periods(), [2], [0.01, 0.1], kernel=gk.MaternKernel(0.5), level=0.9
    )
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "grid.csv")[FIGURES], wanted.to_frame()[FIGURES]
    )
