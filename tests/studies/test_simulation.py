"""A simulation study, against a plain loop over separate fits."""

import numpy as np
import pandas as pd
import pytest
import torch

import kernel_rdr as rdr

from helpers import effect, fixed, rbf, warns

FIGURES = ["estimate", "plug_in", "balancing", "std_error", "lower", "upper"]
MODELS = {"OLS": rdr.Linear(), "ridge": fixed(penalty=0.3, riesz_penalty=0.01)}


def data_of(rows, rng):
    x, v, noise = rng.normal(size=(3, rows))
    d = 1 * (x + 2 * rng.logistic(size=rows) > 0)
    return pd.DataFrame({"x1": x, "v": v, "d1": d, "y": x + d + noise})


def draw(rows, rng):
    return effect(data_of(rows, rng)), {"control": 0, "effect": 1}


def generator(rows, replication, seed=0):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(rows, replication)))


@pytest.mark.expects("extrapolation")
def test_the_figures_are_those_of_a_loop():
    study = rdr.simulation_study(draw, MODELS, [90, 60], 8, level=0.5, seed=3)
    table = study.to_frame().set_index(["model", "rows", "estimand", "estimator"])
    assert len(table) == 2 * 2 * 2 * 3
    fits = [rdr.fit(draw(60, generator(60, r, 3))[0], MODELS["ridge"])["effect"] for r in range(8)]
    halves = np.array([np.ptp(one.conf_int(0.5)) / 2 for one in fits])
    for estimator, field in {"doubly_robust": "estimate", "plug_in": "plug_in"}.items():
        errors = np.array([getattr(one, field) for one in fits]) - 1
        wanted = {
            "bias": errors.mean(),
            "bias_mcse": errors.std(ddof=1) / 8**0.5,
            "sd": errors.std(ddof=1),
            "rmse": np.mean(errors**2) ** 0.5,
            "coverage": np.mean(abs(errors) <= halves),
            "length": 2 * halves.mean(),
        }
        found = table.loc[("ridge", 60, "effect", estimator), [*wanted]]
        assert found.to_dict() == pytest.approx(wanted)
    assert "8 replications" in str(study)


def test_monte_carlo_errors_are_the_spread_over_studies():
    def mean(rows):
        return pd.DataFrame({"estimate": rows, "lower": rows - 1, "upper": rows + 1}, ["mean"])

    studies = [
        rdr.simulation_study(
            lambda n, rng: (rng.normal(0.5), {"mean": 0}), {"m": mean}, 1, 30, seed=s
        )
        for s in range(60)
    ]
    table = pd.concat([study.to_frame() for study in studies])
    assert set(table.estimator) == {"doubly_robust"}
    for figure in ("bias", "sd", "rmse", "coverage"):
        assert table[f"{figure}_mcse"].mean() == pytest.approx(table[figure].std(), rel=0.25)


@pytest.mark.parametrize("quantiles", [None, [0.5]])
def test_a_grid_equals_its_models_with_one_decomposition_a_bandwidth(quantiles, monkeypatch):
    def own(rows, rng):
        name = "effect at quantile 0.5" if quantiles else "effect"
        return effect(data_of(rows, rng), quantiles=quantiles), {name: 1}

    cells = [(b, p, r) for b in (1, 3) for p in (0.01, 0.1) for r in (0.001, 0.05)]
    models = {str(cell): rdr.KernelRidge(rbf(cell[0]), *cell[1:]) for cell in cells}
    wanted = rdr.simulation_study(own, models, 80, 2).fits
    calls, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    grid = {"bandwidths": [1, 3], "penalties": [0.01, 0.1], "riesz_penalties": [0.001, 0.05]}
    found = rdr.simulation_study(own, rows=80, replications=2, **grid).fits
    np.testing.assert_allclose(found[FIGURES], wanted[FIGURES], atol=1e-8)
    assert len(calls) == 2 * 2


def test_warnings_are_tallied_and_failures_counted():
    def lopsided(rows, rng):
        data, replication = data_of(rows, rng), rng.bit_generator.seed_seq.spawn_key[1]
        data.loc[0, "v"] = 9999 if replication < 2 else 0
        return effect(data.assign(d1=data.d1 * (replication != 4))), {"effect": 1}

    with warns("failed_fits", "6 of 10 fits"):
        study = rdr.simulation_study(lopsided, {"OLS": rdr.Linear(), "bad": rdr.Linear("z")}, 60, 5)
    table = study.to_frame().query("estimator == 'doubly_robust'").set_index("model")
    assert table.loc["OLS", ["replications", "failed", "warns_far_value"]].tolist() == [4, 1, 0.5]
    assert table.failed["bad"] == 5
    assert "failed" in str(study)


def test_ctrl_c_keeps_what_is_finished():
    def impatient(rows, rng):
        if rng.bit_generator.seed_seq.spawn_key[1] == 3:
            raise KeyboardInterrupt
        return draw(rows, rng)

    found, wanted = (
        rdr.simulation_study(f, MODELS, [50, 70], n) for f, n in ((impatient, 99), (draw, 3))
    )
    assert (found.interrupted, wanted.interrupted) == (True, False)
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())


@pytest.mark.parametrize("what", [{"models": MODELS}, {"bandwidths": [1, 2], "penalties": [0.1]}])
def test_a_cluster_gives_the_same_numbers(client, what):
    def own(rows, rng):
        x, noise = rng.normal(size=(2, rows))
        return rdr.Design([rdr.Stage(x, x + 1)], x + noise), {"effect": 1}

    found, wanted = (
        rdr.simulation_study(own, rows=50, replications=4, client=c, **what) for c in (client, None)
    )
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())


def test_the_plots_show_the_rate_and_the_bandwidth(capsys):
    study = rdr.simulation_study(draw, {"OLS": rdr.Linear()}, [50, 3200], 30, progress=True)
    assert "Simulating" in capsys.readouterr().err
    ax = study.plot()
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log")
    assert float(ax.get_legend().get_texts()[0].get_text().split()[-1]) == pytest.approx(
        -0.5, abs=0.15
    )
    panels = rdr.simulation_study(
        draw, rows=50, replications=3, bandwidths=[1, 2], penalties=[0, 0.1]
    ).plot("control")
    assert [text.get_text() for text in panels[1].get_legend().get_texts()] == [
        "penalty 0",
        "penalty 0.1",
    ]


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"rows": [0]}, "rows=0"),
        ({"rows": []}, "rows"),
        ({"replications": 1.5}, "replications"),
        ({"level": 95}, "level"),
        ({"models": [rdr.Linear()]}, "models must map"),
        ({"models": {"a": rdr.Linear}}, "not a model"),
        ({"models": {"a": rdr.Linear("z")}}, "Every fit"),
        ({"bandwidths": [1]}, "one or the other"),
        ({"kernel": rbf()}, "for a grid"),
        ({"draw": lambda n, rng: effect()}, "design and its truths"),
        ({"draw": lambda n, rng: (effect(), {"efect": 1})}, "Did you mean 'effect'"),
    ],
)
def test_bad_arguments_are_named(changes, named):
    with pytest.raises(rdr.InputError, match=named):
        rdr.simulation_study(
            **{"draw": draw, "models": MODELS, "rows": 40, "replications": 2} | changes
        )
