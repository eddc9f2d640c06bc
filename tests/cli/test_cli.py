"""The command line gives what the library gives."""

import io
import json
import shlex
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import kernel_rdr as rdr
from kernel_rdr.cli.main import main

import questions
import real_data_cases
from helpers import effect, frame, two_periods, warns

DATA, OTHER = frame(200), frame(150, seed=1)
EFFECT = "effect a.csv --outcome y --treatment d1 --covariates x1,v"
PERIODS = "a.csv --outcome y --treatments d1,d2"
ROLES = {"outcome": "y", "treatment": "d1", "covariates": ["x1"]}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("a.csv", index=False)
    OTHER.to_csv("b.csv", index=False)

    def runner(line):
        return main(shlex.split(line)), *capsys.readouterr()

    return runner


@pytest.mark.parametrize(
    ("line", "design", "settings"),
    [
        (EFFECT, effect(DATA), {}),
        (
            f"{EFFECT} --target treated --sample_weight w --cluster g --observed c1 --folds 3 "
            "--repeats 2 --seed 4 --model linear --formula 'd1 * x1' --penalty lasso:0.1",
            effect(DATA, target="treated", sample_weight="w", cluster="g", observed="c1"),
            {"model": rdr.Linear("d1 * x1", rdr.Lasso(0.1)), "folds": 3, "repeats": 2, "seed": 4},
        ),
        (
            f"{EFFECT} --target b.csv --sample-weight none,w --control 1 --rank 20 --trend none",
            effect(DATA, target=OTHER, sample_weight=[None, "w"], control=1),
            {"model": rdr.KernelRidge(solver=rdr.Nystrom(20), trend=None)},
        ),
        (
            f"time-varying {PERIODS} --covariates 'x1,v;x2' --penalty 0.1,0.01 --no-standardize",
            two_periods(DATA),
            {"model": rdr.KernelRidge(penalty=[0.1, 0.01], standardize=False)},
        ),
        (
            f"time-varying {PERIODS} --covariates x1,v --covariates x2 --observed c1,c2 "
            "--regimes off=0,0 on=1,1 --model linear",
            two_periods(DATA, observed=["c1", "c2"], regimes={"off": (0, 0), "on": (1, 1)}),
            {"model": rdr.Linear()},
        ),
        (
            "mediation a.csv --outcome y --treatment d1 --covariates x1 --mediators x2",
            rdr.mediation(DATA, mediators=["x2"], **ROLES),
            {},
        ),
        (
            "surrogate a.csv b.csv --outcome y --treatment d1 --covariates x1 --surrogates x2,v",
            rdr.surrogate(DATA, OTHER, surrogates=["x2", "v"], **ROLES),
            {},
        ),
    ],
)
@pytest.mark.expects("imbalance")  # One case sets too large a penalty.
def test_json_is_the_librarys_answer(run, line, design, settings):
    status, out, err = run(f"{line} --json")
    wanted = rdr.fit(design, **settings)
    assert (status, err.count("warning:")) == (0, len(wanted.doubts))
    assert json.loads(out) == wanted.to_dict()


@pytest.mark.expects("extrapolation")
def test_the_dict_has_the_promised_keys_and_no_nan():
    with warns("no_standard_error"):
        result = rdr.fit(effect(DATA.assign(d1=DATA.index == 0)), rdr.Linear())
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert found["version"] == 1
    assert found["warnings"] == list(result.warnings)
    assert found["settings"]["model"]["type"] == "Linear"
    assert found["estimates"]["effect"]["std_error"] is None
    control = result["control"]
    assert found["estimates"]["control"] == {
        **{n: getattr(control, n) for n in ("estimate", "plug_in", "balancing", "std_error")},
        "conf_int": list(control.conf_int()),
        "p_value": control.p_value,
        "degrees_of_freedom": pytest.approx(len(DATA), rel=0.3),
        "limits": None,
    }


def test_table_report_and_picture(run, tmp_path):
    status, out, err = run(f"{EFFECT} --model linear --check --plot effect.png")
    result = rdr.fit(effect(DATA), rdr.Linear())
    assert (status, err) == (0, "")
    assert out == f"{result}\n\n{rdr.check_identities(result)}\n"
    assert (tmp_path / "effect.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_identity_shows_in_the_status(run, monkeypatch):
    from kernel_rdr.solvers.least_squares import LeastSquares

    solve = LeastSquares.solve
    monkeypatch.setattr(LeastSquares, "solve", lambda *given: 1.01 * solve(*given))
    status, out, _ = run(f"{EFFECT} --model linear --check --json")
    assert (status, json.loads(out)["identities"]["passed"]) == (1, False)


def test_a_study_gives_its_cells_and_its_best_fit(run):
    grid = "--bandwidths 1,2 --penalties 0.01,0.1"
    status, out, err = run(f"study {PERIODS} --covariates 'x1,v;x2' {grid} --json --plot s.svg")
    with warns("grid_edge"):
        study = rdr.bandwidth_study(two_periods(DATA), [1, 2], [0.01, 0.1])
    found = json.loads(out)
    assert status == 0
    assert "warning: The best model lies on the grid's edge" in err
    assert [cell["estimate"] for cell in found["study"]["cells"]] == list(study.to_frame().estimate)
    assert found["estimates"] == rdr.fit(two_periods(DATA), study.best).to_dict()["estimates"]


def test_case_does_not_matter_in_names_and_levels(run):
    words = DATA.assign(d1=np.where(DATA.d1, "DRUG", "Placebo"), s=np.where(DATA.c1, "a", "b"))
    words.rename(columns=str.upper).to_csv("a.csv", index=False, sep=";", decimal=",")
    words.assign(s=words.s.str.upper()).to_csv("b.csv", index=False)
    status, out, _ = run(f"{EFFECT},s --control placebo --target b.csv --model linear --json")
    wanted = rdr.fit(effect(DATA, covariates=["x1", "v", "c1"]), rdr.Linear())["effect"].estimate
    assert status == 0
    assert json.loads(out)["estimates"]["effect"]["estimate"] == pytest.approx(wanted)
    assert json.loads(out)["warnings"] == []


def test_a_control_may_be_named_by_its_value_label(run):
    labels = {"d1": {0: "placebo", 1: "drug"}}
    DATA.to_stata("a.dta", value_labels=labels)
    line = f"{EFFECT} --model linear"
    found, wanted = run(line.replace(".csv", ".dta") + " --control Placebo"), run(line)
    assert found[1].partition("Control is")[0] == wanted[1].partition("Control is")[0]
    assert "Control is d1 = 'placebo'" in found[1]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: command"),
        ("effect a.csv --outcome y", "required: --treatment"),
        (EFFECT.replace("a.csv", "a.cvs"), "Did you mean 'a.csv'?"),
        (f"{EFFECT},x11", "no column 'x11'. Did you mean 'x1'?"),
        (f"{EFFECT},y", "two roles"),
        (EFFECT.replace("a.csv", "gaps.csv"), "or --missing drop to leave"),
        (f"{EFFECT} --control 7", "--control 7 never occurs"),
        (f"{EFFECT} --folds many", "invalid int value"),
        (f"{EFFECT} --folds 1", "--folds 1 is out of range"),
        (f"{EFFECT} --penalty lasso:1", "is not a penalty"),
        (f"{EFFECT} --formula d1", "--formula needs --model linear"),
        (f"{EFFECT} --model linear --rank 5", "--rank needs --model kernel"),
        (f"{EFFECT} --plot nowhere/a.png", "no folder"),
        (f"{EFFECT} --plot a.docx", "needs a suffix"),
        (f"{EFFECT} --categorical g", "has no role"),
        (f"{EFFECT} --device abacus", "--device abacus cannot compute"),
        (f"{EFFECT} --encoding morse", "--encoding morse is unknown"),
        (f"time-varying {PERIODS} --covariates x1,x2", "'age,x1;x2'"),
        (f"time-varying {PERIODS} --regimes never=0", "never=0,0"),
        (f"study {PERIODS} --mediators x2 --treatment d1", "has no --treatments"),
        ("study a.csv --outcome y --treatment d1 --surrogates x2", "needs its second file"),
        ("effect a.csv --outcome 'y\x1b[31m' --treatment d1", "\\x1b"),
    ],
)
def test_bad_input_gives_one_line_and_status_2(run, line, cause):
    DATA.assign(v=DATA.v.mask(DATA.index < 3)).to_csv("gaps.csv")
    status, out, err = run(line)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("kernel-rdr: error: ")
    assert cause in err


@pytest.mark.parametrize("words", [["--help"], ["effect", "--help"], ["study", "--help"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "kernel_rdr", *words]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "usage: kernel-rdr" in done.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "pandas", "numpy"}


@pytest.mark.parametrize(
    ("module", "more", "extra"),
    [("matplotlib.pyplot", "--plot a.png", "plot"), ("distributed", "--client unused", "dask")],
)
def test_a_missing_extra_is_named(run, monkeypatch, module, more, extra):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, err = run(f"{EFFECT} {more}")
    assert status == 2
    assert f"kernel-rdr[{extra}]" in err


def estimates(run, line):
    status, out, err = run(f"{line} --json")
    assert status == 0, err
    return json.loads(out)["estimates"]


@pytest.mark.parametrize("case", [*questions.ROWS, *real_data_cases.ROWS])
def test_every_new_design_gives_the_librarys_answer(run, case):
    made = getattr(questions if case in questions.ROWS else real_data_cases, case)(300, 1)
    made.frames[0].to_csv("c.csv", index=False)
    words = [
        {"treatment_effect": "effect"}.get(made.design, made.design.replace("_", "-")),
        "c.csv",
    ]
    for role, value in made.roles.items():
        if role == "covariates" and made.design == "time_varying":
            value = ";".join(map(",".join, value))
        text = ",".join(map(str, value)) if isinstance(value, list) else value
        words += [f"--{role}='{text}'"] * (value is not None)
    with warnings.catch_warnings(action="ignore"):
        wanted = rdr.fit(made.build(), rdr.Linear()).to_dict()["estimates"]
    assert estimates(run, " ".join([*words, "--model linear --plot p.png"])) == wanted


def test_a_panel_with_a_flag_and_anticipation(run):
    case = questions.staggered(200, 1)
    [data] = case.frames
    data = data.assign(on=(data["first"] > 0) & (data.time >= data["first"]))
    data.to_csv("c.csv", index=False)
    line = "did c.csv --outcome y --unit id --time time --treatment on --model linear"
    roles = {"outcome": "y", "unit": "id", "time": "time", "treatment": "on"}
    design = rdr.difference_in_differences(data, **roles, comparison="not_yet", anticipation=1)
    wanted = rdr.fit(design, rdr.Linear())
    found = estimates(run, f"{line} --comparison not-yet --anticipation 1")
    assert found == wanted.to_dict()["estimates"]


@pytest.mark.expects("imbalance", "thin_share")
def test_who_benefits(run):
    line, model = f"{EFFECT} --model linear --formula 'd1 * (x1 + v + x2)'", "d1 * (x1 + v + x2)"
    wanted = rdr.fit(effect(DATA, modifiers=["x2", "v"], quantiles=[0.5]), rdr.Linear(model))
    found = estimates(run, f"{line} --modifiers x2,v --quantiles 0.5 --plot q.png")
    assert found == wanted.to_dict()["estimates"]
    design = effect(DATA, covariates=["x1", "v", "x2"])
    for flags, priority in [("--covariates x2 --targeting", None), ("--targeting x2", "x2")]:
        wanted = rdr.targeting(design, rdr.Linear(model), priority).to_dict()["estimates"]
        assert estimates(run, f"{line} {flags} --plot t.png") == wanted
    wanted = rdr.targeting(design, rdr.Linear(model), "x2", estimand="treated").to_dict()
    found = estimates(run, f"{line} --covariates x2 --targeting X2 --estimand treated")
    assert found == wanted["estimates"]
    assert "effect per x2" in estimates(run, f"{line} --covariates x2 --modifiers X2")


def test_pooling_saved_fits(run, tmp_path):
    for name in "ab":
        line = f"{EFFECT.replace('a.csv', f'{name}.csv')} --model linear --json"
        (tmp_path / f"{name}.json").write_text(run(line)[1])
    wanted = rdr.pool(rdr.fit(effect(data), rdr.Linear()) for data in (DATA, OTHER))
    assert run("pool a.json b.json") == (0, f"{wanted}\n", "")
    assert json.loads(run("pool a.json b.json --json --level 90")[1]) == wanted.to_dict(0.9)
    for line, cause in [("a.json", "two or more"), ("a.json b.csv", "not JSON"), ("a b", "'a'")]:
        status, _, err = run(f"pool {line}")
        assert (status, cause in err) == (2, True)


@pytest.mark.parametrize("names", ["x1 x2 v", "'x1 x2 v'", "'x*',v", "'x?' v"])
def test_covariates_parted_by_spaces_or_as_a_pattern(run, names):
    line = "effect a.csv --outcome y --treatment d1 --model linear --covariates"
    assert estimates(run, f"{line} {names}") == estimates(run, f"{line} x1,x2,v")
    assert run("effect --outcome y --treatment d1 --model linear --covariates x1 a.csv")[0] == 0


def test_level_output_balance_and_sensitivity(run):
    DATA.assign(**{"=sum": DATA.c1}).to_csv("a.csv", index=False)
    flags = "--level 90 --output t.csv --balance --benchmark V --target att"
    status, out, _ = run(f"{EFFECT} --model linear {flags}")
    result = rdr.fit(effect(DATA, target="treated"), rdr.Linear())
    assert status == 0
    assert all(text in out for text in (" 5% ", "Imbalance in", "To move the estimate", "c_y"))
    pd.testing.assert_frame_equal(pd.read_csv("t.csv", index_col=0), result.summary(0.9))
    run(f"time-varying {PERIODS} --model linear --regimes @a=0,0 --output t.csv")
    assert pd.read_csv("t.csv").estimand.tolist() == ["'@a"]


def test_a_failed_plot_keeps_the_estimates_and_the_old_file(run, tmp_path, monkeypatch):
    def half(path, **options):
        path.write_text("half")
        raise RuntimeError("no room")

    (tmp_path / "p.png").write_text("old")
    monkeypatch.setattr("matplotlib.pyplot.savefig", half)
    status, out, err = run(f"{EFFECT} --model linear --plot p.png")
    assert (status, "Estimate" in out, "--plot failed: no room" in err) == (2, True, True)
    assert (tmp_path / "p.png").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 3


def test_standard_input_with_yes_and_no_and_a_missing_code(run, monkeypatch):
    words = DATA.assign(y=np.where(DATA.y > 0, "Yes", "No"), d1=np.where(DATA.d1, "yes", "no"))
    words.loc[0, "v"] = -9
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(words.to_csv().encode())))
    found = estimates(
        run, f"{EFFECT.replace('a.csv', '-')} --model linear --na-values v=-9 --missing drop"
    )
    wanted = rdr.fit(effect(DATA.assign(y=DATA.y > 0)[1:]), rdr.Linear()).to_dict()["estimates"]
    for name, figures in wanted.items():
        assert found[name] == {key: pytest.approx(x, rel=1e-12) for key, x in figures.items()}


def test_long_format(run):
    long = pd.wide_to_long(DATA.reset_index(), ["x", "d", "c"], "index", "t").reset_index()
    long.sample(frac=1, random_state=0).to_csv("long.csv", index=False)
    line = "time-varying long.csv --unit index --time t --outcome y --treatments d --covariates x,v"
    found = estimates(run, f"{line} --regimes never=0,0 always=1,1 --model linear")
    assert found == rdr.fit(two_periods(DATA), rdr.Linear()).to_dict()["estimates"]


def test_value_labels_are_shown_and_doubted(run):
    labels = {"d1": {0: "Treated", 1: "Control"}, "c1": {0: "Male", 1: "Female"}}
    DATA.to_stata("a.dta", value_labels=labels)
    line = f"{EFFECT.replace('.csv', '.dta')} --by c1 --model linear --formula 'd1 * c1'"
    _, out, err = run(line)
    assert "Control is d1 = 0 (Treated), and treated is d1 = 1 (Control)." in out
    assert "effect | c1=Female" in out
    assert "pass --control Control" in err
    turned = estimates(run, f"{line} --control Control")["effect"]["estimate"]
    assert turned == pytest.approx(-estimates(run, line)["effect"]["estimate"])
    assert "0 (Male), 1 (Female)" in run("columns a.dta")[1]


def test_a_sheet_by_its_position(run):
    DATA.to_excel("a.xlsx", index=False)
    assert "200 rows" in run("columns a.xlsx --sheet 0")[1]


def test_a_slip_is_reported_before_torch_is_imported(run):
    command = [sys.executable, "-X", "importtime", "-m", "kernel_rdr", *f"{EFFECT},x11".split()]
    errors = subprocess.run(command, capture_output=True, text=True).stderr
    assert "no column 'x11'" in errors
    assert "torch" not in {line.rpartition("|")[2].strip() for line in errors.splitlines()}


def test_ranges_serve_every_flag_that_lists_columns(run):
    line = "time-varying a.csv --outcome y --model linear --regimes a=0,0 b=1,1"
    found = estimates(run, f"{line} --treatments d1-d2 --categorical d1-d2")
    assert found == estimates(run, f"{line} --treatments d1,d2 --categorical d1,d2")
    line = f"{EFFECT} --covariates x2 --model linear --benchmark"
    assert run(f"{line} x1-x2 --json") == run(f"{line} x1,x2 --json")


def test_the_columns_of_a_file_with_lists(run):
    DATA[:2].assign(tags=[[1], [2, 3]]).to_parquet("l.parquet")
    status, printed, _ = run("columns l.parquet")
    assert (status, "tags" in printed) == (0, True)


@pytest.mark.parametrize("covariates", [[], ["--covariates", "y"]])
def test_earlier_outcomes_of_a_long_file_are_in_the_history(covariates, tmp_path, capsys):
    rng, y, periods = np.random.default_rng(0), np.zeros(2000), []
    for t in range(3):
        d = 1 * (y + rng.normal(size=2000) > 0)
        y = 0.8 * y + rng.normal(size=2000)
        periods.append(pd.DataFrame({"id": range(2000), "t": t, "d": d, "y": y}))
    pd.concat(periods).to_csv(path := tmp_path / "long.csv", index=False)
    flags = "--outcome y --treatments d --unit id --time t --model linear --json"
    assert main(["time-varying", str(path), *flags.split(), *covariates]) == 0
    stored = json.loads(capsys.readouterr().out)
    assert stored["stages"][-1]["columns"] == ["Intercept", "d_0", "y_0", "d_1", "y_1", "d_2"]
    assert abs(stored["estimates"]["always - never"]["estimate"]) < 0.25
