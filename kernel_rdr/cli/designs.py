"""From files and flags to a design. Nothing here imports PyTorch, so a slip is reported quickly."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import kernel_rdr as rdr
from kernel_rdr.cli.files import Files, level
from kernel_rdr.cli.parser import listed
from kernel_rdr.design.design import Design
from kernel_rdr.design.roles.history import history_of
from kernel_rdr.doubts import Doubt
from kernel_rdr.errors import InputError, listing
from kernel_rdr.files.numerals import PLAIN
from kernel_rdr.files.spelling import counted, folded

_TARGETS = ("all", "treated", "control")
_OF_PERIODS = ("history", "baseline", "discount", "unit", "time", "risks", "competing")
#: For each design that `study` can choose, the flags that it has beyond those of all.
_OWN_FLAGS = {
    "effect": {"treatment", "control", "target"},
    "time-varying": {"treatments", "regimes", *_OF_PERIODS},
    "mediation": {"treatment", "control", "mediators"},
    "surrogate": {"treatment", "control", "surrogates", "observational"},
}
_OPTIONAL = {"control", "target", "regimes", *_OF_PERIODS}
#: For each design on one file, the flags that name one column, and those that are passed on.
_ROLES = {
    "effect": (("outcome", "treatment", "observed"), ()),
    "mediation": (("outcome", "treatment", "observed"), ()),
    "surrogate": (("outcome", "treatment", "observed"), ()),
    "dose-response": (("outcome", "treatment", "observed"), ("doses",)),
    "survival": (("time", "event", "competing", "entry", "unit", "treatment"), ("horizons",)),
    "instrument": (("outcome", "treatment", "instrument"), ()),
    "difference-in-differences": (
        ("outcome", "unit", "time", "first_treated", "treatment"),
        ("comparison", "anticipation"),
    ),
}


def design_from(flags: Namespace) -> Design:
    kind = _studied(flags) if flags.command == "study" else flags.command
    periods = [listed(part) for text in flags.covariates for part in text.split(";")]
    # A name may be given again in another letter case.
    spelt = {folded(name): name for own in periods for name in own}
    flags.by = flags.by and spelt.get(folded(flags.by), flags.by)
    flags.modifiers = [spelt.get(folded(name), name) for name in flags.modifiers or ()]
    if (priority := vars(flags).get("targeting")) and folded(priority) not in spelt:
        periods = [[*(periods or [[]])[0], priority], *periods[1:]]
    if kind == "time-varying":
        return _time_varying(flags, periods)
    named, passed = _ROLES[kind]
    roles = {role: _one(role, getattr(flags, role)) for role in named}
    covariates = [name for names in periods for name in names]
    baseline = [flags.by, *(flags.modifiers or ())]
    lists = {role: own for role in ("mediators", "surrogates") if (own := vars(flags).get(role))}
    shared = [*covariates, *baseline, *lists.get("surrogates", ())]
    target = _target(vars(flags).get("target") or "all")
    arm, control = roles.get("instrument") or roles.get("treatment"), vars(flags).get("control")

    two = kind == "surrogate" or target not in _TARGETS
    files = Files(flags, 1 + two, [(str(arm), control)])
    if kind == "surrogate":
        frames = [files.read(flags.data, [arm, *shared])]
        frames.append(files.read(flags.observational, [flags.outcome, roles["observed"], *shared]))
    else:
        frames = [files.read(flags.data, [*roles.values(), *shared, *lists.get("mediators", ())])]

    taken = [*roles.values(), *(flags.sample_weight or ()), *(flags.cluster or ())]
    options: dict[str, Any] = {role: files.expanded(names, taken) for role, names in lists.items()}
    taken += [name for names in options.values() for name in names]
    options |= {"covariates": files.expanded(covariates, taken), **roles}
    options |= {name: getattr(flags, name) for name in passed}
    if control is not None:
        options["control"] = level(control, frames[0][arm])
    if kind == "effect":
        needed = [*options["covariates"], *baseline]
        options["target"] = files.read(target, needed) if two else target
    build = getattr(rdr, {"effect": "treatment_effect"}.get(kind, kind.replace("-", "_")))
    return build(*frames, **options, **files.sampling())


def _one(role: str, names: list[str] | str | None) -> str | None:
    if isinstance(names, list) and len(names) > 1:
        raise InputError(f"--{role} names one column, unless there are several periods.")
    return names[0] if isinstance(names, list) else names


def _target(text: str) -> str:
    """Stata's and R's abbreviations serve too."""
    if text in _TARGETS or Path(text).expanduser().exists() or Path(text).suffix:
        return text
    short = {"ate": "all", "att": "treated", "atet": "treated", "atc": "control", "atu": "control"}
    if (name := short.get(text.lower(), text.lower())) not in _TARGETS:
        raise InputError(f"--target {text} is no file, and not one of {listing(_TARGETS)}.")
    return name


def _time_varying(flags: Namespace, periods: list[list[str]]) -> Design:
    unit, time, competing = flags.unit, flags.time, flags.competing
    if (unit is None) != (time is None):
        raise InputError("A file in long format needs both --unit and --time.")
    paths: dict[str, list[str]] = {}
    treatments = [one for name in flags.treatments for one in counted(name)]
    for regime in (part for text in flags.regimes or () for part in text.split(";") if part):
        name, _, values = map(str.strip, regime.rpartition("="))
        whole = unit or len(listed(values)) == len(treatments) or _chances(listed(values))
        if not name or name in paths or not whole:
            raise InputError(
                f"--regimes cannot use {regime!r}. Give each a name of its own and a value for "
                f"each period, as in never={','.join('0' * len(treatments))}."
            )
        paths[name] = listed(values)
    columns = treatments * (max(map(len, paths.values()), default=1) if unit else 1)
    levels = [pair for path in paths.values() for pair in zip(columns, path, strict=False)]
    mixed = {name: chances for name, path in paths.items() if (chances := _chances(path))}
    levels = [(d, text) for d, text in levels if not any(text in paths[n] for n in mixed)]
    drawn = [(d, x) for own in mixed.values() for x in own for d in columns]
    files = Files(flags, 1, [*levels, *drawn])
    roles: dict[str, Any] = {"treatments": flags.treatments, "observed": flags.observed or []}
    roles |= {"competing": competing or [], "outcome": [flags.outcome]}
    names = [name for some in (*roles.values(), *periods, flags.baseline or ()) for name in some]
    data = files.read(flags.data, [*names, unit, time, flags.by, *(flags.modifiers or ())])
    roles = {role: files.expanded(own) for role, own in roles.items()}
    taken = [unit, time, *(name for own in roles.values() for name in own)]
    periods = [files.expanded(own, taken) for own in periods]
    baseline, rewards = files.expanded(flags.baseline or (), taken), flags.discount is not None
    risks = not rewards and (len(roles["outcome"]) > 1 or bool(competing or flags.risks))
    doubts: list[Doubt] = []
    if unit:
        if len(periods) > 1 or max(map(len, roles.values())) > 1:
            raise InputError("In long format, each flag names its column once for all periods.")
        covariates = [*periods, []][0]
        data, roles, periods, doubts = history_of(data, unit, time, roles, covariates, risks)
        baseline += [name for name in covariates if flags.history and name in periods[0]]
    by_outcome = (risks or rewards) * len(roles["outcome"])
    if len(periods) not in (0, len(roles["treatments"]), by_outcome):
        raise InputError(
            f"--covariates needs a list for each of the {len(roles['treatments'])} treatments, "
            "with what is new before it. Part them by semicolons, as in 'age,x1;x2'. A list may be "
            "empty."
        )
    regimes: dict[str, Any] = {
        name: [level(text, data[d]) for d, text in zip(roles["treatments"], path, strict=False)]
        + path[len(roles["treatments"]) :]
        for name, path in paths.items()
    }
    for name, chances in mixed.items():
        first = data[roles["treatments"][0]]
        regimes[name] = rdr.Stochastic({level(text, first): p for text, p in chances.items()})
    roles["outcome"] = roles["outcome"] if risks or rewards else roles["outcome"][-1]
    roles |= {"covariates": periods, "regimes": regimes or None, "baseline": baseline}
    roles |= {"history": flags.history, "discount": flags.discount}
    design = rdr.time_varying(data, **roles, **files.sampling())
    question = replace(design.question, doubts=[*doubts, *design.question.doubts])
    return Design.of_part(design, question)


def _chances(values: list[str]) -> dict[str, float]:
    """Read `0:0.7,1:0.3`. Values such as `8:30`, whose ends do not sum to one, are levels."""
    pairs = [text.rpartition(":") for text in values]
    found = {name: float(p) for name, _, p in pairs if name and PLAIN.fullmatch(p)}
    return found if len(found) == len(values) and abs(sum(found.values()) - 1) < 1e-6 else {}


def _studied(flags: Namespace) -> str:
    given = {name for own in _OWN_FLAGS.values() for name in own if getattr(flags, name)}
    kind = max(_OWN_FLAGS, key=lambda kind: len(_OWN_FLAGS[kind] & given))
    spelt = {"observational": "second file"}
    for name in sorted(given - _OWN_FLAGS[kind]):
        raise InputError(f"A {kind} design has no {spelt.get(name, '--' + name)}. Leave it out.")
    for name in sorted(_OWN_FLAGS[kind] - _OPTIONAL - given):
        raise InputError(f"A study of this design needs its {spelt.get(name, '--' + name)}.")
    return kind
