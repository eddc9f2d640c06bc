"""From flags to a call of the library, and from its answer to text."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from gpytorch.kernels import MaternKernel, RBFKernel, RQKernel

from kernel_rdr.cli.saving import check_path, save, write_csv
from kernel_rdr.design.design import Design
from kernel_rdr.devices import CPU, to_device
from kernel_rdr.errors import InputError, argument, listing, message_of
from kernel_rdr.extras import optional
from kernel_rdr.files.spelling import as_among, position_of
from kernel_rdr.fitting.fit import fit
from kernel_rdr.identities.report import check_identities
from kernel_rdr.models.kernel.settings import KernelRidge
from kernel_rdr.models.linear.settings import Linear
from kernel_rdr.models.model import Model
from kernel_rdr.models.penalties import Lasso, Ridge
from kernel_rdr.results.display import table_report
from kernel_rdr.results.plain import plain
from kernel_rdr.results.pooling import pool, pooled_report
from kernel_rdr.results.result import Result, report_of
from kernel_rdr.solvers.exact.cholesky import Cholesky
from kernel_rdr.solvers.exact.conjugate_gradient import ConjugateGradient
from kernel_rdr.solvers.low_rank.nystrom import Nystrom
from kernel_rdr.studies.bandwidth import bandwidth_study
from kernel_rdr.studies.propensity import propensity
from kernel_rdr.studies.targeting import targeting

_SOLVERS = {"cholesky": Cholesky, "conjugate-gradient": ConjugateGradient, "nystrom": Nystrom}


def answer(design: Design, flags: Namespace) -> tuple[Any, ...]:
    """What to print, the exit status, and then whatever failed after the fit."""
    inputs = [str(vars(flags).get(name)) for name in ("data", "observational", "target")]
    for name in ("plot", "output", "grid"):
        if vars(flags).get(name) is not None:
            check_path(f"--{name}", Path(getattr(flags, name)), inputs)
    pyplot = None if flags.plot is None else _ready_to_plot(Path(flags.plot))
    settings = _shared_settings(flags)
    model = None if flags.command == "study" else _model(flags, settings)
    shown: list[Any] = []
    more: dict[str, Any] = {}
    picture: Callable[[], object]
    with _client(flags.client) as client:
        call = {"device": flags.device, "seed": flags.seed, "progress": flags.progress}
        call["client"] = client
        if vars(flags).get("trim") is not None or vars(flags).get("overlap"):
            chances = propensity(design, seed=flags.seed)
            design = chances.overlap() if flags.overlap else chances.trimmed(flags.trim)
        if model is None:
            grid = {name: getattr(flags, name) for name in ("bandwidths", "penalties")}
            grid |= {"riesz_penalties": flags.riesz_penalties, "level": flags.level}
            study = bandwidth_study(design, **grid, **settings, **call)
            shown.append(study)
            picture = study.plot
            doubts = [doubt.to_dict() for doubt in study.doubts]
            cells = study.to_frame()
            more["study"] = {"cells": cells, "warnings": study.warnings, "doubts": doubts}
            result = fit(design, study.best, **call)
        elif flags.targeting is not None:
            priority = _priority(design, flags)
            result = targeting(design, model, priority, estimand=flags.estimand, **call)
            picture = partial(result.plot, level=flags.level)
        elif flags.estimand is not None:
            raise InputError("--estimand belongs to --targeting. Add that, or leave it out.")
        else:
            result = fit(design, model, folds=flags.folds, repeats=flags.repeats, **call)
            picture = partial(result.plot, level=flags.level)
        shown.append(report_of(result, flags.level).text())
        failures = _extras(result, flags, shown, more)

    status = 0
    if flags.check:
        report = check_identities(result, progress=flags.progress)
        shown.append(report)
        outcome = {"passed": report.passed, "complete": report.complete}
        more["identities"] = outcome | {"checks": report.to_frame()}
        status = int((report.to_frame()["verdict"] == "failed").any())
    if flags.output is not None:
        with _noting(failures, "--output"):
            save(Path(flags.output), partial(write_csv, result.summary(flags.level).reset_index()))
    if vars(flags).get("grid") is not None:
        with _noting(failures, "--grid"):
            save(Path(flags.grid), partial(write_csv, more["study"]["cells"]))
    if pyplot is not None:
        with _noting(failures, "--plot"):
            picture()
            save(Path(flags.plot), partial(pyplot.savefig, dpi=150))
        pyplot.close()
    if flags.json:
        stored = result.to_dict(flags.level) | plain(more)
        return json.dumps(stored, indent=2, allow_nan=False), status, *failures
    return "\n\n".join(map(str, shown)), status, *failures


def _priority(design: Design, flags: Namespace) -> Any:
    if flags.folds is not None or flags.repeats != 1:
        raise InputError("--targeting makes its own folds, once. Leave --folds and --repeats out.")
    known = list(design.stages[0].baseline)
    return known[position_of(flags.targeting, known)] if flags.targeting else None


def pooled(flags: Namespace) -> str:
    stored = []
    for path in flags.results:
        try:
            stored.append(json.loads(Path(path).expanduser().read_bytes()))
        except ValueError:
            raise InputError(
                f"{path!r} is not JSON. Save each fit's output under --json."
            ) from None
    found = pool(stored)
    if flags.json:
        return json.dumps(found.to_dict(flags.level), indent=2, allow_nan=False)
    return pooled_report(found, flags.level).text()


def _extras(result: Result, flags: Namespace, shown: list[Any], more: dict[str, Any]) -> list[str]:
    """Add the tables that the flags ask for, as text and as values. Returns what failed."""
    failures, tables = list[str](), {}
    if result.design.question.axis:
        more["curve"] = result.curve(flags.level)
    if flags.ratios:
        with _noting(failures, "--ratios"):
            tables["ratios"] = "Ratios to the control", result.ratios(flags.level).reset_index()
    if flags.balance:
        table, name = result.balance(), result.design.headline
        own = table[table["estimand"] == name] if name in set(table["estimand"]) else table
        tables["balance"] = "Imbalance in standard deviations, before and after weighting", own
    if flags.sensitivity is not None or flags.benchmark:
        with _noting(failures, "--sensitivity"):
            found = result[flags.sensitivity or result.design.headline].sensitivity(flags.level)
            shown.append(found)
            figures = ("name", "robustness_value", "interval_robustness_value")
            more["sensitivity"] = {name: getattr(found, name) for name in figures}
            if flags.benchmark:
                known = list({c.name: None for s in result.design.stages for c in s.columns})
                table = found.benchmark(as_among(known, flags.benchmark))
                heading = f"A confounder so many times as strong as {listing(flags.benchmark)}"
                tables["benchmark"] = heading, table.reset_index()
    for key, (heading, table) in tables.items():
        shown.append(table_report(heading, table).text())
        more[key] = table
    return failures


@contextmanager
def _noting(failures: list[str], flag: str) -> Iterator[None]:
    """The estimates are printed whatever else fails."""
    try:
        yield
    except Exception as error:
        reason = message_of(error)
        first = reason.strip().splitlines()[0] if "\n" in reason else reason
        failures.append(f"{flag} failed: " + first)


def _shared_settings(flags: Namespace) -> dict[str, Any]:
    """Only those that were given, so that the library's defaults hold."""
    names = ("trend", "standardize", "solver", "formula", "precision")
    settings = {name: value for name in names if (value := vars(flags).get(name)) is not None}
    if flags.trend == "none":
        settings["trend"] = None
    if flags.kernel or vars(flags).get("bandwidth"):
        kernels = [_kernel(flags.kernel, one) for one in vars(flags).get("bandwidth") or [None]]
        settings["kernel"] = kernels if len(kernels) > 1 else kernels[0]
    if flags.rank is not None:
        if flags.solver not in (None, "auto", "nystrom"):
            raise InputError("--rank belongs to --solver nystrom. Leave one of them out.")
        settings["solver"] = Nystrom(flags.rank)
    elif flags.solver in _SOLVERS:
        settings["solver"] = _SOLVERS[flags.solver]()
    return settings


def _kernel(name: str | None, bandwidth: float | None) -> Any:
    smoothness = {"matern12": 0.5, "matern32": 1.5, "matern52": 2.5, "matern": 2.5}.get(name or "")
    kernel = MaternKernel(smoothness) if smoothness else RQKernel() if name == "rq" else RBFKernel()
    kernel = kernel.double()
    if bandwidth is not None:
        if not 0 < bandwidth < np.inf:
            raise InputError(
                f"--bandwidth {bandwidth:g} is no lengthscale. Pass a number above zero."
            )
        kernel.lengthscale = to_device(bandwidth, CPU)
    return kernel


def _model(flags: Namespace, settings: dict[str, Any]) -> Model:
    linear = flags.model == "linear"
    for name in ("solver", "precision", "kernel") if linear else ("formula",):
        if name in settings:
            of_kernels = (x for x in ("rank", "bandwidth") if getattr(flags, x))
            flag = next(of_kernels, name) if linear else name
            raise InputError(f"--{flag} needs --model {'kernel' if linear else 'linear'}.")
    for name in ("penalty", "riesz_penalty"):
        if values := [_penalty(text, name, linear) for text in getattr(flags, name) or ()]:
            settings[name] = values if len(values) > 1 else values[0]
    if flags.kernel and not flags.bandwidth:
        settings["tune_kernel"] = True
    return Linear(**settings) if linear else KernelRidge(**settings)


def _penalty(text: str, name: str, linear: bool) -> Any:
    kind, _, strength = text.lower().rpartition(":")
    try:
        value: Any = "cv" if linear and strength == "cv" else float(strength)
        kinds: Any = {"ridge": Ridge, "lasso": Lasso} if linear else {}
        make = kinds[kind] if kind else lambda number: number
    except (KeyError, ValueError):
        options = "a number, cv, lasso:NUMBER or lasso:cv" if linear else "a number"
        raise InputError(argument(name, text) + f" is not a penalty. Pass {options}.") from None
    return make(value)


def _ready_to_plot(path: Path) -> Any:
    """Pyplot, once it is clear that the picture can be saved. The fit may take long."""
    pyplot = optional("matplotlib.pyplot", "plot", "--plot")
    pyplot.switch_backend("agg")
    known = pyplot.FigureCanvasBase.get_supported_filetypes()
    if path.suffix[1:].lower() not in known:
        raise InputError(
            f"--plot {str(path)!r} needs a suffix such as {listing(['.png', '.pdf'])}."
        )
    return pyplot


def _client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        return optional("distributed", "dask", "--client").Client(address, timeout=10)
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address!r}. Check the address.") from None
