"""Designs on Dask frames, whose rows never come together.

A design function sees only the frame's pilot. Later it is called again for each partition, with
the pilot rows in front, and those are then taken away. So every part has the same encoding.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial, wraps
from itertools import compress
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.errors import InputError, count, listing, printable
from kernel_rdr.rows.frames import ORDINAL, is_dask
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import PerPart, Rows
from kernel_rdr.rows.sharded import Sharded, pieces
from kernel_rdr.tables.pilot import Partitioned, Scan, stacked
from kernel_rdr.tables.sample import Source

P = ParamSpec("P")


class PartitionedDesign(Design):
    """Has the estimands and columns of the whole. Its own `stages` hold the pilot rows only."""

    def __init__(self, pilot: Design, scans: Mapping[str, Scan], build: Callable) -> None:
        vars(self).update(vars(pilot))
        self.pilot, self.scans, self._build = pilot, scans, build

    def _rows(self, client: Client | None) -> Sharded[Design]:
        pilots = {name: scan.pilot for name, scan in self.scans.items()}
        delayed = [one for scan in self.scans.values() for one in scan.partitions.delayed]
        frames: Sharded[pd.DataFrame] = Sharded(pieces(delayed), client)
        part = partial(_part, self._build, self.pilot, pilots)
        return frames.over(frames.keep(part, pieces(self._frame_names())))

    def _series(
        self, rows: Rows[Design], parts: PerPart[pd.Series], frames: Sequence[str], name: str
    ) -> pd.Series:
        assert isinstance(rows, Sharded)
        delayed = rows.delayed(lambda part, series: series, parts)
        wanted = list(compress(delayed, (one in frames for one in self._frame_names())))
        return self.scans[frames[0]].partitions.series(wanted, name)

    def _frame_names(self) -> list[str]:
        """For each part, the frame that it comes from."""
        return [name for name, scan in self.scans.items() for _ in scan.partitions.delayed]

    def _incomplete(self) -> dict[str, int]:
        return {name: scan.incomplete for name, scan in self.scans.items()}

    def __repr__(self) -> str:
        frames = "".join(
            f"\n  {name}: {count(scan.usable, 'row')} in "
            f"{count(len(scan.partitions.delayed), 'partition')}"
            for name, scan in self.scans.items()
        )
        return f"{printable(self.title)}\n  estimands: {listing(self._shown, 12)}{frames}"


def accepts_dask(build: Callable[P, Design]) -> Callable[P, Design]:
    """Let a design function take Dask frames. Any other frame beside one is a single partition."""

    @wraps(build)
    def design(*args: P.args, **kwargs: P.kwargs) -> Design:
        if not any(map(is_dask, [*args, *kwargs.values()])):
            return build(*args, **kwargs)
        given: dict[str, Any] = inspect.signature(build).bind(*args, **kwargs).arguments
        names = ("data", "target", "experimental", "observational")
        frames = {n: given.pop(n) for n in names if not isinstance(given.get(n, ""), str)}
        shared = {id(frame): Partitioned(frame, name) for name, frame in frames.items()}
        stand_ins = {name: shared[id(frame)] for name, frame in frames.items()}
        pilot = _call(build, given, {name: name for name in frames}, stand_ins)
        scans = {name: scan for one in shared.values() for name, scan in one.scans.items()}
        # A frame that is passed twice may be read once, under its first name.
        read_as = {n: n if n in scans else next(iter(one.scans)) for n, one in stand_ins.items()}
        return PartitionedDesign(
            pilot, scans, partial(_call, design, {**given, **pilot._settled}, read_as)
        )

    return design


def _call(
    build: Callable[..., Design], roles: dict, read_as: Mapping[str, str], frames: Mapping[str, Any]
) -> Design:
    return build(**roles, **{argument: frames[name] for argument, name in read_as.items()})


def _part(
    build: Callable, pilot: Design, pilots: dict[str, pd.DataFrame], rows: pd.DataFrame, name: str
) -> Design:
    rows, front = rows.sort_values(ORDINAL), pilots[name]
    both = build({**pilots, name: stacked([front, rows[list(front.columns)]])})
    own: list[Array] = [
        (sample.positions >= len(front)) & (sample.source.name == name) for sample in both.samples
    ]
    _require_same(both._subset([~mask for mask in own]), pilot)
    sources = {other: Source(other, pd.RangeIndex(0)) for other in pilots}
    sources[name] = Source(name, rows.index, rows[ORDINAL].to_numpy())
    part = both._subset(own)
    for sample in part.samples:
        sample.source, sample.positions = sources[sample.source.name], sample.positions - len(front)
    return part


def _require_same(found: Design, pilot: Design) -> None:
    if found.chains != pilot.chains:
        raise InputError("A group of by= is too rare for a Dask frame. Merge it with another.")
    for stage, wanted in zip(found.stages, pilot.stages, strict=True):
        for column, known in zip(stage.columns, wanted.columns, strict=True):
            if column != known:
                raise InputError(
                    f"Column {column.name!r} has too many levels, or a different type in some "
                    "partitions. Merge rare levels, and give it one type."
                )
        for points, known_points in zip(stage.points, wanted.points, strict=True):
            if not np.allclose(points[:], known_points[:], rtol=1e-12, atol=0):
                raise InputError(
                    "A policy gives a row a value that depends on the other rows, or on chance, "
                    "so it would differ between partitions. Compute any mean or quantile "
                    "beforehand, and use it in the policy as a constant."
                )
