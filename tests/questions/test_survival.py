"""Risks over time, against estimators that are written out by hand."""

import gpytorch.kernels as gk
import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr

import questions
import real_data_cases
from helpers import MODELS, NHEFS, fixed, numbers, parted, public_data, warns

pytestmark = pytest.mark.usefixtures("one_thread")

OLS, PLAIN = rdr.Linear(), {"covariates": []}


def jackknife(rows, horizon):
    """The risk's standard error, from the same estimate without each row in turn."""
    times = np.unique(rows.time[rows.time <= horizon])
    weights, own = rows.w.to_numpy() * (1 - np.eye(len(rows))), rows.time.to_numpy()[:, None]
    at_risk = weights @ (own >= times)
    events, ended = (
        weights @ ((own == times) * np.c_[kind]) for kind in (rows.event, rows.event | rows.other)
    )
    surviving = np.cumprod(np.c_[np.ones(len(rows)), 1 - ended / at_risk], axis=1)[:, :-1]
    return np.sqrt((len(rows) - 1) * (surviving * events / at_risk).sum(axis=1).var())


def aalen_johansen(rows, horizon):
    """The risk, the time free of any event, and Greenwood's standard error of survival."""
    risk, surviving, lived, last, greenwood = 0, 1, 0, 0, 0
    for time in np.unique(rows.time[rows.time <= horizon]):
        now, at_risk = rows[rows.time == time], rows.w[rows.time >= time].sum()
        events, ended = now.w @ now.event, now.w @ (now.event | now.other)
        lived, last = lived + surviving * (time - last), time
        risk, surviving = risk + surviving * events / at_risk, surviving * (1 - ended / at_risk)
        greenwood += ended / (at_risk * (at_risk - ended))
    return risk, lived + surviving * (horizon - last), surviving * greenwood**0.5


@pytest.mark.parametrize("model", [OLS, rdr.KernelRidge()])
@pytest.mark.parametrize("digits", [0, 1, 9])
@pytest.mark.parametrize("rival", [False, True])
def test_without_covariates_it_is_aalen_johansen(rival, digits, model):
    case = questions.censored(500, 2, rival)
    data = case.frames[0].round({"time": digits}).assign(w=1 + rival * (np.arange(500) % 3))
    result = rdr.fit(rdr.survival(data, **case.roles | PLAIN, sample_weight="w"), model)
    control, treated = (data[data.d == d] for d in (0, 1))
    for horizon in (2, 4):
        risk, lived, error = aalen_johansen(treated, horizon)
        assert result[f"treated at {horizon}"].estimate == pytest.approx(risk, abs=1e-7)
        found = result[f"treated at {horizon}"].std_error
        assert found == pytest.approx(jackknife(treated, horizon), rel=0.01)
        assert rival or found == pytest.approx(error, rel=0.02)
    wanted = lived - aalen_johansen(control, 4)[1]
    assert result["rmst effect"].estimate == pytest.approx(wanted, abs=1e-7)


def test_censoring_that_depends_on_the_covariates():
    case = questions.competing(20_000, 1)
    result = rdr.fit(case.build(), rdr.Linear("d * (x1 + abs(x2) + x3 + I(x1**2) + x1:abs(x2))"))
    for name, truth in case.truth.items():
        assert result[name].estimate == pytest.approx(truth, abs=3 * result[name].std_error)


def test_the_default_tunes_one_kernel_and_gives_rising_curves():
    result = rdr.fit(questions.censored(400, 1).build(horizons=None))
    assert len(result.stages) > 1
    assert len(set(map(id, result.model.kernel))) == 1
    for _, line in result.curve().query("curve != 'effect'").groupby("curve"):
        assert line.estimate.is_monotonic_increasing
        assert line.joint_upper.is_monotonic_increasing
        assert 0 <= line.joint_lower.min() < line.joint_upper.max() <= 1
    assert "These are risks" in str(result)
    assert result.plot().get_ylabel() == "Risk of event"
    np.testing.assert_allclose(numbers(rdr.fit(result.design, result.model)), numbers(result), 1e-6)


@pytest.mark.parametrize("case", [questions.competing(200, 1), questions.treated_over_time(300, 1)])
@pytest.mark.parametrize("model", MODELS)
def test_every_model_and_method(case, model):
    result = rdr.fit(case.build(), MODELS[model])
    assert rdr.check_identities(result).passed
    table = result.diagnostics().set_index(["estimand", "stage"])
    last = result["always at 3" if "always at 3" in result else "treated at 4"]
    found, weights = result[result.design.headline], last.weights(0)
    size = table.effective_sample_size[last.name, 0]
    assert size == pytest.approx(weights.sum() ** 2 / np.square(weights).sum())
    x, balance = case.frames[0].x1, result.balance().set_index(["estimand", "stage", "covariate"])
    stayed = x[case.frames[0].get("stays1", x * 0 + 1) == 1]
    arms = case.frames[0].get("d")
    spread = stayed.std(ddof=0) if arms is None else x.groupby(arms).var().mean() ** 0.5
    wanted = (weights @ x - x.mean() - (weights.sum() - 1) * stayed.mean()) / spread
    assert balance.after[last.name, 0, "x1"] == pytest.approx(wanted, abs=1e-9)
    sensitivity = found.sensitivity()
    ends = sensitivity.bounds(*[sensitivity.robustness_value] * 2)[:2]
    assert sorted(ends, key=abs) == pytest.approx([0, 2 * found.estimate], abs=1e-9)


@pytest.mark.parametrize(
    "case", [questions.competing(1500, 1), questions.treated_over_time(1500, 1)]
)
def test_dask_with_groups_clusters_and_weights(case):
    data = case.frames[0].assign(s=np.arange(1500) % 2, g=np.arange(1500) // 5, w=1.0)
    roles = case.roles | {"by": "s", "cluster": "g", "sample_weight": "w"}
    build, model = getattr(rdr, case.design), fixed(solver=rdr.Nystrom(20))
    found, wanted = (rdr.fit(build(rows, **roles), model) for rows in (parted(data), data))
    np.testing.assert_allclose(numbers(found), numbers(wanted), atol=1e-7)
    crossed = rdr.fit(build(data, **roles), folds=3)
    scores = [
        (crossed[own].estimate - truth) / crossed[own].std_error
        for name, truth in case.truth.items()
        for own in (name, f"{name} | s=0", f"{name} | s=1")
    ]
    assert np.abs(scores).max() < 3.2
    plain = rdr.fit(crossed.design, crossed.model)
    assert np.median(numbers(crossed)[:, 3] / numbers(plain)[:, 3]) == pytest.approx(1, abs=0.15)
    contrast = wanted.design.headline.rpartition(" at ")[0]
    drawn = wanted.curve().query(f"curve == '{contrast} | s=1'").estimate
    assert wanted.plot().lines[1].get_ydata() == pytest.approx(drawn.to_numpy())


@pytest.mark.parametrize(
    ("change", "roles", "message"),
    [
        (lambda d: d, {"horizons": [500]}, "past the follow-up"),
        (
            lambda d: d[(d.d == 0) | (d.time < 3)].assign(event=0, other=0),
            {},
            "ends at .* where 'd' is 1",
        ),
        (lambda d: d.assign(time=d.time - 1), {}, "negative time"),
        (lambda d: d.assign(other=1), {}, "both 'event' and the competing event 'other'"),
        (lambda d: d.assign(event=d.event + 2 * d.other), {}, "a column of its own"),
        (lambda d: d, {"horizons": [1, 1]}, "twice"),
    ],
)
def test_refusals(change, roles, message):
    case = questions.competing(300, 1)
    with pytest.raises(rdr.InputError, match=message):
        rdr.survival(change(case.frames[0]), **case.roles | roles)


def test_the_cells_after_an_event_are_never_read():
    case = questions.treated_over_time(600, 1)
    [data], wanted = case.frames, numbers(rdr.fit(case.build(), OLS))
    carried = data.assign(y2=data.y2.fillna(data.y1), y3=data.y3.fillna(1))
    for filled in (carried, data.fillna(0), data.astype(object).fillna("gone")):
        np.testing.assert_allclose(
            numbers(rdr.fit(rdr.time_varying(filled, **case.roles), OLS)), wanted
        )
    with pytest.raises(rdr.InputError, match="both 'y1' and the competing event"):
        rdr.time_varying(data.assign(y1=data.y1 + data.other1), **case.roles)


def test_one_treatment_with_several_periods_is_kaplan_meier():
    data = public_data("lmtp_sim_point_surv.csv")
    columns = {
        "outcome": [f"Y.{t + 1}" for t in range(6)],
        "observed": [f"C.{t}" for t in range(6)],
    }
    result = rdr.fit(rdr.time_varying(data, **columns, treatments=["trt"]), OLS)
    found = [1 - result[f"{name} at 6"].estimate for name in ("always", "never")]
    assert found == pytest.approx([0.254827, 0.394851], abs=1e-6)


def test_nhefs():
    data = public_data("nhefs_survival.csv")
    data["month"] = np.where(data.death == 1, 12 * (data.yrdth - 83) + data.modth, 120)
    roles = {"time": "month", "event": "death", "treatment": "qsmk"}
    plain = rdr.fit(rdr.survival(data, **roles), OLS)
    adjusted = rdr.fit(rdr.survival(data, **roles, covariates=NHEFS["covariates"]))
    for arm, share, error in [("control", 0.820150, 0.011082), ("treated", 0.761682, 0.020594)]:
        assert 1 - plain[f"{arm} at 120"].estimate == pytest.approx(share, abs=1e-6)
        assert plain[f"{arm} at 120"].std_error == pytest.approx(error, rel=0.02)
        assert 1 - adjusted[f"{arm} at 120"].estimate == pytest.approx(0.806, abs=0.01)


def test_the_ols_row_of_the_ice_data():
    """Each period has two treatments, which make one column of six levels."""
    data = public_data("ice_competing.csv")
    data = data.assign(A=2 * data.A1 + data.A2, seen=data.Y.notna())[
        ["id", "t0", "L1", "L2", "A", "seen", "Y"]
    ]
    wide = rdr.widen(data, unit="id", time="t0", varying=data.columns[2:], incomplete="keep")
    each = {
        role: [f"{name}_{t}" for t in range(4)]
        for role, name in [("outcome", "Y"), ("treatments", "A"), ("observed", "seen")]
    }
    regimes = {
        "natural": lambda seen, a: seen[a],
        "fixed": (7,) * 4,
        "dynamic": lambda seen, a: seen[a] // 2 * 2 + 1 - seen[f"L1_{a[-1]}"],
    }
    covariates = [[f"L1_{t}", f"L2_{t}"] for t in range(4)]
    model = rdr.Linear([f"L1_{t} + L2_{t} + I(A_{t} // 2) + I(A_{t} % 2)" for t in range(4)])
    result = rdr.fit(rdr.time_varying(wide, **each, covariates=covariates, regimes=regimes), model)
    found = pd.Series({name: result[f"{name} at 4"].estimate for name in regimes})
    assert found.tolist() == pytest.approx([0.267158, 0.262893, 0.305946], abs=1e-6)


@pytest.mark.parametrize("place", [lambda data: data, parted])
def test_survivors_without_a_time_are_not_dropped_in_silence(place):
    at = np.arange(300)
    data = pd.DataFrame({"d": at % 2, "event": 1 * (at % 3 > 0), "time": 1.0 + at % 7})
    data.loc[data.event == 0, "time"] = np.nan
    roles = {"time": "time", "event": "event", "treatment": "d", "horizons": [3]}
    with pytest.raises(rdr.InputError, match="last time of follow-up"):
        rdr.survival(place(data), **roles)
    with warns("missing_time", "100 rows without 'time'"):
        rdr.fit(rdr.survival(place(data), **roles, missing="drop"), OLS)


def kaplan_meier(rows, origin, horizon):
    """The risk and the time lived, with each row at risk after its entry."""
    surviving, lived, last = 1, 0, origin
    for time in np.unique(rows.time[rows.event & (rows.time <= horizon)]):
        at_risk = rows.w[(rows.entry < time) & (rows.time >= time)].sum()
        lived, last = lived + surviving * (time - last), time
        surviving *= 1 - rows.w[rows.event & (rows.time == time)].sum() / at_risk
    return 1 - surviving, lived + surviving * (horizon - last)


@pytest.mark.parametrize("model", [OLS, rdr.KernelRidge()])
@pytest.mark.parametrize("digits", [1, 9])
@pytest.mark.parametrize("held", [pd.DataFrame, parted])
@pytest.mark.expects("event_at_entry")
def test_delayed_entry_without_covariates_is_kaplan_meier(held, digits, model):
    case = real_data_cases.late_entry(600, 1)
    data = case.frames[0].assign(w=1 + np.arange(600) % 3)
    data[["time", "entry"]] = (data[["time", "entry"]] + 50).round(digits)
    roles = case.roles | PLAIN | {"horizons": [51, 53], "sample_weight": "w"}
    result, ever = rdr.fit(rdr.survival(held(data), **roles), model), data[data.time > data.entry]
    for d, arm in enumerate(["control", "treated"]):
        for horizon in (51, 53):
            risk, lived = kaplan_meier(ever[ever.d == d], 50, horizon)
            assert result[f"{arm} at {horizon}"].estimate == pytest.approx(risk, abs=1e-7)
        assert result[f"rmst {arm}"].estimate == pytest.approx(lived, abs=1e-7)
    assert "given survival to the first entry, at 50" in " ".join(str(result).split())


def test_entry_at_zero_changes_nothing():
    case = questions.competing(400, 1)
    late = rdr.survival(case.frames[0].assign(start=0), **case.roles, entry="start")
    np.testing.assert_allclose(*(numbers(rdr.fit(d, OLS)) for d in (late, case.build())), atol=1e-9)


def test_entry_that_depends_on_the_covariates():
    case = real_data_cases.late_entry(20_000, 1)
    result = rdr.fit(case.build(), rdr.Linear("d * (x1 + I(x1**2) + I(x2**2) + x1:I(x2**2))"))
    for name, truth in case.truth.items():
        assert result[name].estimate == pytest.approx(truth, abs=3 * result[name].std_error)


RESIDENTS = {"time": "exit", "event": "cens", "entry": "entry", "treatment": "sex"}


@pytest.mark.expects("thin_risk_set")
def test_channing_house():
    data = public_data("more/channing.csv").query("exit > entry and exit > 816")
    roles = RESIDENTS | {"control": "Female", "horizons": [900, 960, 1020, 1080]}
    result = rdr.fit(rdr.survival(data.assign(entry=data.entry.clip(816)), **roles), OLS)
    wanted = {
        "control": [0.864439, 0.745113, 0.503328, 0.295703],
        "treated": [0.804531, 0.637761, 0.454373, 0.222707],
    }
    for arm, surviving in wanted.items():
        risks = [result[f"{arm} at {horizon}"].estimate for horizon in roles["horizons"]]
        np.testing.assert_allclose(1 - np.array(risks), surviving, atol=1e-6)
    assert result["control at 1020"].std_error == pytest.approx(0.041105, rel=0.1)
    assert result["treated at 1020"].std_error == pytest.approx(0.071066, rel=0.1)


def test_a_tiny_early_risk_set_is_warned_of():
    data = public_data("more/channing.csv")
    with pytest.raises(rdr.InputError, match="enters after it leaves: 'entry' is 959"):
        rdr.survival(data, **RESIDENTS, control="Female")
    design = rdr.survival(data.query("exit > entry"), **RESIDENTS, control="Female")
    with warns("thin_risk_set"):
        rdr.fit(design, OLS)


PANEL, RIVALS = questions.staggered(240, 1), questions.competing(400, 1)


YES_NO = {0: "no", 1: "yes"}


def built(case, change=lambda data: data, **roles):
    return getattr(rdr, case.design)(change(case.frames[0]), **case.roles | roles)


def test_both_events_at_once_are_refused_however_they_are_written():
    def both(data, event, other):
        data = data.assign(
            **{other: (1.0 * data[other]).mask(data.index == data[event].idxmax(), 1)}
        )
        return data.assign(**{name: (1.0 * data[name]).map(YES_NO) for name in (event, other)})

    over_time = questions.treated_over_time(300, 1)
    for case, names in ((RIVALS, ("event", "other")), (over_time, ("y1", "other1"))):
        with pytest.raises(rdr.InputError, match="Only one can come first"):
            built(case, lambda data, names=names: both(data, *names))


@pytest.mark.expects("thin_risk_set", "grid_edge")
def test_a_cell_of_a_survival_study_is_its_own_fit():
    design = built(RIVALS, lambda data: data[:120], horizons=np.arange(1, 40) / 10)
    study = rdr.bandwidth_study(design, [3], [1e-4, 1e-2], kernel=gk.MaternKernel())
    cells = study.to_frame().set_index(["penalty", "estimand"])
    for penalty in study.penalties:
        found = rdr.fit(design, study.model(3, penalty)).summary()[["estimate", "std_error"]]
        wanted = cells.loc[penalty].loc[found.index, found.columns]
        np.testing.assert_allclose(found, wanted, atol=1e-6)
