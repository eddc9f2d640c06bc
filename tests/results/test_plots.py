"""Pictures show the numbers that they claim to."""

import sys

import numpy as np
import pytest
from matplotlib import pyplot, rcParams
from matplotlib.figure import Figure

import kernel_rdr as rdr

import questions
from helpers import fixed, two_periods

ODD = r"$\broken{ 5$"


@pytest.fixture(autouse=True)
def no_figure_or_setting_is_left():
    before = dict(rcParams)
    yield
    pyplot.close("all")
    assert dict(rcParams) == before


@pytest.fixture(scope="module")
def design():
    return two_periods(regimes={"never": (0, 0), ODD: (1, 1)})


def drawn(ax):
    """Rendering is what fails if a name is read as mathematics."""
    ax.figure.draw_without_rendering()
    return {line.get_label().strip(): line.get_xydata() for line in ax.lines}


def test_estimates_on_the_callers_axis(design):
    result, ax = rdr.fit(design, fixed()), Figure().subplots()
    assert result.plot(ax=ax) is ax
    assert not pyplot.get_fignums()
    summary = result.summary()
    np.testing.assert_array_equal(drawn(ax)["Plug-in"][:, 0], summary.plug_in)
    np.testing.assert_array_equal(
        np.array(ax.collections[0].get_segments())[..., 0], summary[["lower", "upper"]]
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == list(result)


def test_weights_and_decomposition(design):
    result = rdr.fit(design, rdr.Linear(penalty=0.1))
    lines = drawn(result.plot_weights(ODD))
    np.testing.assert_allclose(
        lines["Stage 1"][:, 1], np.sort(90 * result[ODD].weights()), atol=1e-12
    )
    steps = rdr.decompose(result, ODD)
    ax = steps.plot()
    drawn(ax)
    assert [bar.get_height() for bar in ax.patches[:2]] == pytest.approx(steps.terms)


@pytest.mark.expects("grid_edge")
def test_a_bandwidth_study(design):
    study = rdr.bandwidth_study(design, [1, 2, 4], [0, 1e-3, 1e-1], riesz_penalties=[1e-3, 1e-1])
    across, _, errors = study.plot()
    cells = study.to_frame().query("estimand.str.endswith('- never')")
    penalty = study.best.split(2)[1].penalty
    riesz = study.best.split(2)[1].riesz_penalty
    wanted = cells[(cells.penalty == penalty) & (cells.riesz_penalty == riesz)]
    np.testing.assert_array_equal(drawn(across)["Doubly robust"], wanted[["bandwidth", "estimate"]])
    excess = 100 * (study.errors[-1] / np.nanmin(study.errors[-1]) - 1).T
    np.testing.assert_allclose(errors.images[0].get_array().filled(np.nan), excess.clip(0.1, 1000))
    ax = Figure().subplots()
    assert study.plot("never", ax=ax, panels="penalty") is ax
    with pytest.raises(rdr.InputError, match="Did you mean 'never'"):
        study.plot("nevr")


def test_a_depth_study():
    study = rdr.depth_study(3, "scalar", rows=30)
    np.testing.assert_array_equal(
        drawn(study.plot()[0])["scalar"][:, 1], study.to_frame().weight_on_ols
    )
    assert "Weight on OLS" in str(study)


def test_a_missing_extra_is_named(design, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"kernel-rdr\[plot\]"):
        rdr.fit(design, fixed()).plot()


def test_the_love_plot_shows_the_balance_table():
    result = rdr.fit(two_periods(), fixed())
    table = result.balance().query("estimand == 'always'")
    before, after, _ = result.plot_balance("always", ax=Figure().subplots()).lines
    assert sorted(before.get_xdata()) == sorted(table.before.abs())
    assert sorted(after.get_xdata()) == sorted(table.after.abs())


OLS = rdr.Linear()


PANEL, RIVALS = questions.staggered(240, 1), questions.competing(400, 1)


def built(case, change=lambda data: data, **roles):
    return getattr(rdr, case.design)(change(case.frames[0]), **case.roles | roles)


@pytest.mark.expects("no_interaction")
def test_a_grouped_plot_of_arms_with_any_names():
    def named(data):
        return data.assign(
            d=data.d.map(
                {
                    0: "a | b",
                    1: "c | s=1",
                }
            ).where(data.index % 5 > 0, "e"),
            s=data.index % 2,
        )

    result = rdr.fit(built(RIVALS, named, control="a | b", by="s", horizons=[1, 2]), OLS)
    lines = {line.get_label().strip(): line.get_ydata() for line in result.plot().lines}
    for group in ("s=0", "s=1"):
        wanted = [result[f"c | s=1 - a | b at {h} | {group}"].estimate for h in (1, 2)]
        np.testing.assert_allclose(lines[group], wanted)
