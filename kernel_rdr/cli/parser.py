"""The flags. Each has the name of the Python argument that it sets."""

import argparse
import csv
from collections.abc import Sequence
from typing import Any, NoReturn

from kernel_rdr import __version__
from kernel_rdr.errors import InputError

_EXAMPLE = """example:
  kernel-rdr effect nhefs.dta --outcome wt82_71 --treatment qsmk --covariates age,wt71 \\
      --missing drop --model linear --json"""
_FILE = "text, Parquet, Feather, R, Stata, SAS, SPSS or Excel; - is standard input"
_ALIASES = {"did": "difference-in-differences"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        if message.endswith("expected one argument"):
            message += " (one that starts with a minus needs =, as in --flag=-1,-2)"
        raise InputError(f"{message}. See {self.prog} --help.")


def listed(text: str) -> list[str]:
    """Comma-separated values. One that has a comma goes in double quotes."""
    cells = next(csv.reader([text.replace("\n", " ")], skipinitialspace=True), [])
    return [cell.strip() for cell in cells if cell.strip()]


def numbers(text: str) -> list[float]:
    return [float(cell) for cell in listed(text)]


def parse(words: Sequence[str] | None) -> argparse.Namespace:
    """`--covariates x1 x2` is tried second, since a file's name may follow `--covariates x1`."""
    try:
        flags = build_parser().parse_args(words)
    except InputError:
        flags = build_parser(spaced=True).parse_args(words)
        flags.covariates = [",".join(one).replace(";,", ";") for one in flags.covariates]
    flags.command = _ALIASES.get(flags.command, flags.command)
    return flags


def build_parser(spaced: bool = False) -> argparse.ArgumentParser:
    about = "Doubly robust causal effects from a data file. Lists are comma-separated."
    raw = argparse.RawDescriptionHelpFormatter
    parser = _Parser(prog="kernel-rdr", description=about, epilog=_EXAMPLE, formatter_class=raw)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, purpose in {
        "effect": "the effect of a treatment that is given once",
        "dose-response": "the mean outcome at each dose of a continuous treatment",
        "survival": "the risk of an event by each horizon, with censoring",
        "time-varying": "the mean outcome, or the risks, under regimes over several periods",
        "mediation": "natural direct and indirect effects",
        "surrogate": "an experiment's effect on an outcome that another sample measured",
        "instrument": "the effect of a treatment that an instrument moves",
        "difference-in-differences": "the effects of staggered adoption in a panel",
        "study": "how an estimate depends on the bandwidth and the penalty",
    }.items():
        aliases = [alias for alias, full in _ALIASES.items() if full == name]
        sentence = f"Estimate {purpose}."
        command = commands.add_parser(name, aliases=aliases, help=purpose, description=sentence)
        _add_design(command, name, spaced)
        _add_model(command, name)
        _add_reading(command)
        _add_output(command)
    command = commands.add_parser("columns", help="how each column of a file is read")
    command.add_argument("data", help=_FILE)
    _add_reading(command)
    command = commands.add_parser("pool", help="combine the fits to several imputed files")
    command.add_argument("results", nargs="+", help="a file of each fit's --json")
    _flag(command, "json", "print JSON in place of the table", action="store_true")
    _flag(command, "level", "of the intervals, as 0.9 or 90", type=_level, default=0.95)
    return parser


def _flag(group: Any, name: str, help: str, **settings: Any) -> None:
    """Spelt with hyphens, or with underscores as in Python."""
    spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
    group.add_argument(*spellings, dest=name, help=help, **settings)


def _list(group: Any, name: str, help: str, metavar: str = "NAMES", **settings: Any) -> None:
    _flag(group, name, help, **{"type": listed, **settings}, action="extend", metavar=metavar)


def _add_design(command: Any, name: str, spaced: bool) -> None:
    study = name == "study"
    if name == "surrogate":
        command.add_argument("data", metavar="experimental", help=f"has the treatment: {_FILE}")
        command.add_argument("observational", help="has the outcome")
    else:
        command.add_argument("data", help=_FILE)
    if study:
        command.add_argument("observational", nargs="?", help="with --surrogates: has the outcome")
    hint = "--treatments, --mediators or --surrogates choose that design" if study else None
    group = command.add_argument_group("what to estimate", hint)

    def column(role: str, help: str, required: bool = True) -> None:
        _flag(group, role, help, required=required, metavar="NAME")

    periods = study or name == "time-varying"
    each = " for each period" if periods else ""
    if name == "survival":
        column("time", "until the event, the competing event or censoring")
        column("event", "1 if the event happened then")
        column("competing", "1 if an event happened that rules it out", required=False)
        column("entry", "the time after which a row is at risk", required=False)
        column("unit", "the person, where one has several rows", required=False)
        _list(group, "horizons", "the times to give risks at", "NUMBERS", type=numbers)
    else:
        column("outcome", "numbers, or yes and no" + (f"; or an event{each}" if periods else ""))
    if name == "difference-in-differences":
        column("unit", "whose row it is; leave it out for repeated cross-sections", required=False)
        column("time", "the row's period")
        column("first_treated", "the time of adoption; 0 or empty for never", required=False)
        column("treatment", "in place of --first-treated: 1 from adoption on", required=False)
        what = "never (the default), or not_yet to compare with later adopters too"
        _flag(group, "comparison", what, type=_word, choices=["never", "not_yet"], default="never")
        what = "so many periods before adoption may show an effect"
        _flag(group, "anticipation", what, type=int, default=0, metavar="N")
    elif name in ("dose-response", "instrument"):
        column("treatment", "a numeric column")
    elif name != "time-varying":
        column("treatment", "a column of levels", required=not study)
    if name == "dose-response":
        _list(group, "doses", "the default spans the central 90%%", "NUMBERS", type=numbers)
    if name == "instrument":
        column("instrument", "a column with two levels, or a number")
    if name not in ("time-varying", "dose-response", "difference-in-differences"):
        what = "the control level or its label, unless it is 0 or no"
        _flag(group, "control", what, metavar="LEVEL")
    what = "what to adjust for, as age,sex or x1-x20 or 'x*'"
    what += "; by period, what is new: 'age,x1;x2'" if periods else ""
    nargs = "+" if spaced else None
    _flag(group, "covariates", what, action="append", default=[], metavar="NAMES", nargs=nargs)
    column("by", "give each estimate within each level of this column too", required=False)
    _list(group, "modifiers", "give each contrast's best linear fit to these columns too")
    if name in ("effect", "time-varying"):
        _list(group, "quantiles", "of the outcome, as 0.25,0.5", "NUMBERS", type=numbers)
    if not study:
        what = "give the effect among those who rank highest in this covariate, or in their effect"
        _flag(group, "targeting", what, nargs="?", const="", metavar="NAME")
        _flag(group, "estimand", "the effect that --targeting studies", metavar="NAME")
    if periods:
        _list(group, "competing", "with an event for each period: one that rules it out")
        column("unit", "for a file in long format: whose row it is", required=False)
        column("time", "for a file in long format: the row's period", required=False)
        what = "in long format: the outcome is an event in each period"
        _flag(group, "risks", what, action="store_true")
        _flag(group, "history", "a stage sees only so many periods", type=int, metavar="N")
        _list(group, "baseline", "covariates that stay in every stage")
        what = "the outcome is a reward in each period; give their sum at this rate"
        _flag(group, "discount", what, type=float, metavar="NUMBER")
        _list(group, "treatments", "one for each period, in time order", required=not study)
        what = "as in never=0,0 always=1,1, the default for 0/1 treatments, or some=0:0.7,1:0.3"
        _flag(group, "regimes", what, action="extend", nargs="+", metavar="NAME=VALUES")
    if study or name == "effect":
        _flag(group, "target", "all (the default), treated, control, or a file of covariates")
    if name in ("effect", "survival", "mediation", "surrogate"):
        either = group.add_mutually_exclusive_group()
        what = "average over the rows whose chance of every arm is at least this, as 0.1"
        _flag(either, "trim", what, type=float, metavar="CHANCE")
        _flag(
            either, "overlap", "weight the rows by how well the arms overlap", action="store_true"
        )
    if study or name == "mediation":
        _list(group, "mediators", "what lies between treatment and outcome", required=not study)
    if study or name == "surrogate":
        _list(group, "surrogates", "the early outcomes, in both files", required=not study)
    if name not in ("survival", "instrument", "difference-in-differences"):
        _list(group, "observed", f"1 while a row is still followed{each}")
    two = "; with two files, NAME or NAME,NAME with none for a file without"
    two = two if name in ("effect", "surrogate", "study") else ""
    _list(group, "sample_weight", f"survey weights{two}", "NAME")
    _list(group, "cluster", f"groups of dependent rows{two}", "NAME")
    what = "keep fills a covariate's gaps, and drop leaves such rows out (default: error)"
    _flag(group, "missing", what, choices=["error", "keep", "drop"], default="error")


def _add_model(command: Any, name: str) -> None:
    group = command.add_argument_group("how to estimate")
    if name == "study":
        _list(group, "bandwidths", "on standardised inputs", "NUMBERS", type=numbers)
        _list(group, "penalties", "per observation", "NUMBERS", type=numbers)
        _list(group, "riesz_penalties", "crossed with the penalties", "NUMBERS", type=numbers)
        _flag(group, "grid", "write every cell's figures to this CSV file", metavar="FILE")
    else:
        what = "the kernel's lengthscale, on standardised inputs; it is tuned if left out"
        what += "; one number, or one for each stage"
        _list(group, "bandwidth", what, "NUMBERS", type=numbers)
        what = "kernel (the default) tunes itself; linear is OLS unless it has a penalty"
        _flag(group, "model", what, type=_model, choices=["kernel", "linear"], default="kernel")
        _flag(group, "formula", "for linear: a right-hand side, such as 'd*x + I(age**2)'")
        what = "a number, or one for each stage; for linear also cv, lasso:0.1 or lasso:cv"
        _list(group, "penalty", what, "VALUE")
        _list(group, "riesz_penalty", "the same, for the weights", "VALUE")
        _flag(group, "folds", "cross-fit in so many folds", type=int, metavar="N")
        _flag(group, "repeats", "average so many splits", type=int, default=1, metavar="N")
        _flag(group, "precision", "of the kernel's values", choices=["float64", "float32"])
    what = "in place of the default, which is rbf in a study or with --bandwidth"
    kernels = ["rbf", "matern12", "matern32", "matern52", "matern", "rq"]
    _flag(group, "kernel", what, type=str.lower, choices=kernels)
    trends = ["treatments", "constant", "linear", "none"]
    _flag(group, "trend", "the columns left unpenalised", type=str.lower, choices=trends)
    what = "scale each column to variance 1, which is the default"
    _flag(group, "standardize", what, action=argparse.BooleanOptionalAction)
    solvers = ["auto", "cholesky", "conjugate-gradient", "nystrom"]
    _flag(group, "solver", "for kernels (default: auto)", type=_solver, choices=solvers)
    _flag(group, "rank", "of nystrom, which it implies", type=int, metavar="N")
    _flag(group, "seed", "fixes every random choice (default: 0)", type=int, default=0, metavar="N")
    _flag(group, "device", "cpu or cuda (default: cuda if there is one)")
    _flag(group, "client", "a Dask scheduler to spread the work over", metavar="ADDRESS")


def _add_reading(command: Any) -> None:
    omitted = "options that you omit are worked out from the file"
    group = command.add_argument_group("reading the file", omitted)
    _list(group, "categorical", "columns whose numbers are labels")
    _list(group, "verbatim", "columns of labels in which case matters, and NA is a label")
    _list(group, "na_values", "more spellings of missing, as in --na-values=-99,age=999", "VALUES")
    _flag(group, "sheet", "of a workbook, by name or from 0; or a data frame of R", metavar="NAME")
    _list(group, "skip_rows", "lines to leave out, counted from 1", "NUMBERS", type=_whole_numbers)
    _flag(group, "keep_totals", "keep a last row that sums those above it", action="store_true")
    _flag(group, "encoding", "such as cp1251", metavar="NAME")
    _flag(group, "separator", "such as ';' or tab", metavar="CHARACTER")
    _flag(group, "decimal", "'.' or ','", metavar="MARK")


def _add_output(command: Any) -> None:
    group = command.add_argument_group("output")
    _flag(group, "json", "print JSON in place of the table", action="store_true")
    _flag(group, "check", "add the identity report; exit with 1 if any fails", action="store_true")
    _flag(group, "level", "of the intervals, as 0.9 or 90", type=_level, default=0.95)
    _flag(group, "output", "save the table as CSV", metavar="FILE")
    _flag(group, "ratios", "add risk ratios and odds ratios", action="store_true")
    what = "add the covariates' balance before and after weighting"
    _flag(group, "balance", what, action="store_true")
    what = "add bounds on hidden confounding, for the main contrast or this one"
    _flag(group, "sensitivity", what, nargs="?", const="", metavar="ESTIMAND")
    _list(group, "benchmark", "covariates to compare a hidden confounder with")
    _flag(group, "plot", "draw the estimates, as .png, .pdf or .svg", metavar="FILE")
    what = "the default shows a bar on a terminal when the work is long"
    _flag(group, "progress", what, action=argparse.BooleanOptionalAction)


def _whole_numbers(text: str) -> list[int]:
    return [int(cell) for cell in listed(text)]


def _level(text: str) -> float:
    value = float(text.removesuffix("%"))
    if not (0 < value < 1 or 10 <= value < 100):
        raise argparse.ArgumentTypeError("for 95%, pass 0.95 or 95")
    return value if value < 1 else value / 100


def _word(text: str) -> str:
    return text.lower().replace("-", "_")


def _model(text: str) -> str:
    return text.lower().removesuffix("ridge").rstrip("-_")


def _solver(text: str) -> str:
    name = text.lower().replace("_", "-")
    return "conjugate-gradient" if name in ("cg", "conjugategradient") else name
