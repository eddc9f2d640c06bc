"""What the designs share in reading the roles of a frame's columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from kernel_rdr.errors import InputError
from kernel_rdr.tables.columns import Column, describe
from kernel_rdr.tables.frames import Name, Names, as_names, per_frame
from kernel_rdr.tables.table import Table


def sampling_of(
    frames: Sequence[Any], sample_weight: Any, cluster: Any, missing: str
) -> list[dict[str, Any]]:
    weights = per_frame("sample_weight", sample_weight, frames)
    clusters = per_frame("cluster", cluster, frames)
    return [
        {"sample_weight": weight, "cluster": group, "missing": missing}
        for weight, group in zip(weights, clusters, strict=True)
    ]


def outcome_table(
    frame: Any, name: str, roles: dict[str, list[Name]], observed: Any, sampling: dict[str, Any]
) -> Table:
    flags = [] if observed is None else [observed]
    return Table(frame, name, roles, observed=flags, periods=[roles["outcome"]], **sampling)


def described(names: Sequence[Name], *tables: Table) -> list[Column]:
    found = (describe(name, *(table.values(name) for table in tables)) for name in names)
    return [replace(column, texts=tables[0].texts.get(column.name, {})) for column in found]


def at_least_one(role: str, names: Names) -> list[Name]:
    if listed := as_names(names):
        return listed
    raise InputError(f"{role} is empty. Name at least one column, or use treatment_effect.")
