"""The flags. Each has the name of the Python argument that it sets."""

import argparse
import csv
from importlib.metadata import version
from typing import Any, NoReturn

from kernel_rdr.errors import InputError

_EXAMPLE = """example:
  kernel-rdr effect nhefs.dta --outcome wt82_71 --treatment qsmk --covariates age,wt71 \\
      --missing drop --model linear --json"""
_FILE = "CSV, TSV, Parquet, Stata, SAS, SPSS or Excel"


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


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kernel-rdr",
        description="Doubly robust causal effects from a data file. Lists are comma-separated.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=version("kernel-rdr"))
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, purpose in {
        "effect": "the effect of a treatment that is given once",
        "time-varying": "the mean outcome under regimes over several periods",
        "mediation": "natural direct and indirect effects",
        "surrogate": "an experiment's effect on an outcome that another sample measured",
        "study": "how any of these depends on the bandwidth and the penalty",
    }.items():
        command = commands.add_parser(name, help=purpose, description=f"Estimate {purpose}.")
        _add_design(command, name)
        _add_model(command, name)
        _add_reading(command)
        _add_output(command)
    return parser


def _flag(group: Any, name: str, help: str, **settings: Any) -> None:
    """Spelt with hyphens, or with underscores as in Python."""
    spellings = dict.fromkeys([f"--{name.replace('_', '-')}", f"--{name}"])
    group.add_argument(*spellings, dest=name, help=help, **settings)


def _list(group: Any, name: str, help: str, metavar: str = "NAMES", **settings: Any) -> None:
    _flag(group, name, help, **{"type": listed, **settings}, action="extend", metavar=metavar)


def _add_design(command: Any, name: str) -> None:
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
    _flag(group, "outcome", "a numeric column", required=True, metavar="NAME")
    if name != "time-varying":
        _flag(group, "treatment", "a column of levels", required=not study, metavar="NAME")
        _flag(group, "control", "the control level, unless it is 0 or false", metavar="LEVEL")
    periods = study or name == "time-varying"
    what = "what to adjust for" + "; by period, what is new before it: 'age,x1;x2'" * periods
    _flag(group, "covariates", what, action="append", default=[], metavar="NAMES")
    if periods:
        _list(group, "treatments", "one a period, in time order", required=not study)
        what = "as in never=0,0 always=1,1, which is the default for 0/1 treatments"
        _flag(group, "regimes", what, action="extend", nargs="+", metavar="NAME=VALUES")
    if study or name == "effect":
        _flag(group, "target", "all (the default), treated, control, or a file of covariates")
    if study or name == "mediation":
        _list(group, "mediators", "what lies between treatment and outcome", required=not study)
    if study or name == "surrogate":
        _list(group, "surrogates", "the early outcomes, in both files", required=not study)
    _list(group, "observed", "1 while a row is still followed" + ", one a period" * periods)
    each = "; with two files, NAME or NAME,NAME with none for a file without"
    two = each * (name in ("effect", "surrogate", "study"))
    _list(group, "sample_weight", f"survey weights{two}", "NAME")
    _list(group, "cluster", f"groups of dependent rows{two}", "NAME")
    what = "what to do with incomplete rows (default: error)"
    _flag(group, "missing", what, choices=["error", "drop"], default="error")


def _add_model(command: Any, name: str) -> None:
    group = command.add_argument_group("how to estimate")
    if name == "study":
        _list(group, "bandwidths", "on standardised inputs", "NUMBERS", type=numbers)
        _list(group, "penalties", "per observation", "NUMBERS", type=numbers)
        _list(group, "riesz_penalties", "crossed with the penalties", "NUMBERS", type=numbers)
    else:
        what = "kernel (the default) tunes itself; linear is OLS unless it has a penalty"
        _flag(group, "model", what, type=_model, choices=["kernel", "linear"], default="kernel")
        _flag(group, "formula", "for linear: a right-hand side, such as 'd*x + I(age**2)'")
        what = "a number, or one a stage; for linear also cv, lasso:0.1 or lasso:cv"
        _list(group, "penalty", what, "VALUE")
        _list(group, "riesz_penalty", "the same, for the weights", "VALUE")
        _flag(group, "folds", "cross-fit in so many folds", type=int, metavar="N")
        _flag(group, "repeats", "average so many splits", type=int, default=1, metavar="N")
        _flag(group, "precision", "of the kernel's values", choices=["float64", "float32"])
    trends = ["treatments", "constant", "linear", "none"]
    _flag(group, "trend", "the columns left unpenalised", type=str.lower, choices=trends)
    _flag(group, "standardize", "the default is to", action=argparse.BooleanOptionalAction)
    solvers = ["auto", "cholesky", "conjugate-gradient", "nystrom"]
    _flag(group, "solver", "for kernels (default: auto)", type=_solver, choices=solvers)
    _flag(group, "rank", "of nystrom, which it implies", type=int, metavar="N")
    _flag(group, "seed", "fixes every random choice (default: 0)", type=int, default=0, metavar="N")
    _flag(group, "device", "cpu or cuda (default: cuda if there is one)")
    _flag(group, "client", "a Dask scheduler to spread the work over", metavar="ADDRESS")


def _add_reading(command: Any) -> None:
    group = command.add_argument_group("reading the file", "what is left out is found")
    _list(group, "categorical", "columns whose numbers are labels")
    _list(group, "verbatim", "columns of labels in which case matters, and NA is a label")
    _list(group, "na_values", "more spellings of missing, as in --na-values=-99,refused", "VALUES")
    _flag(group, "sheet", "of a workbook", metavar="NAME")
    _flag(group, "encoding", "such as cp1251", metavar="NAME")
    _flag(group, "separator", "such as ';' or tab", metavar="CHARACTER")
    _flag(group, "decimal", "'.' or ','", metavar="MARK")


def _add_output(command: Any) -> None:
    group = command.add_argument_group("output")
    _flag(group, "json", "print JSON in place of the table", action="store_true")
    _flag(group, "check", "add the identity report; exit with 1 if any fails", action="store_true")
    _flag(group, "plot", "draw the estimates, as .png, .pdf or .svg", metavar="FILE")
    what = "the default shows a bar on a terminal when the work is long"
    _flag(group, "progress", what, action=argparse.BooleanOptionalAction)


def _model(text: str) -> str:
    return text.lower().removesuffix("ridge").rstrip("-_")


def _solver(text: str) -> str:
    name = text.lower().replace("_", "-")
    return "conjugate-gradient" if name in ("cg", "conjugategradient") else name
