"""Designs on Dask frames, whose rows never come together.

A design function sees only the frame's pilot. Later it is called again for each partition, with
the pilot rows in front, and those are then taken away. So every part has the same encoding.
"""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Design
from kernel_rdr.designs.frames import open_frame, read_column, row_index
from kernel_rdr.designs.pilot import merged, stacked, surveyed
from kernel_rdr.designs.sample import Source
from kernel_rdr.designs.selection import Selection, require_rows
from kernel_rdr.errors import InputError, count, listing
from kernel_rdr.graphs import computed, literal, reduced, tasks

P = ParamSpec("P")
_ORDINAL, _GROUP = "__kernel_rdr_row__", "__kernel_rdr_cluster__"


def _is_dask(frame: Any) -> bool:
    return hasattr(frame, "to_delayed") and hasattr(frame, "columns")


@dataclass(frozen=True, eq=False)
class Scan:
    """A frame's pilot, and its delayed partitions, each with whole clusters and numbered rows."""

    pilot: pd.DataFrame
    partitions: Sequence[Any]
    usable: int
    incomplete: int
    index: pd.Index
    divisions: tuple[Any, ...] | None


class Partitioned:
    """Stands in for a frame. The `Table` that reads it is given its pilot."""

    def __init__(self, frame: Any, name: str) -> None:
        self.frame = frame if _is_dask(frame) else open_frame(frame, name)
        self.columns = list(self.frame.columns)
        self.scans: dict[str, Scan] = {}

    def pilot(self, name: str, selection: Selection, missing: str) -> pd.DataFrame:
        import dask

        if _is_dask(self.frame):
            # Dask would merge small files, and results would not line up with the frame.
            with dask.config.set({"optimization.tune.active": False}):
                partitions = self.frame[list(selection.columns)].to_delayed()
            index, divisions = self.frame._meta.index, self.frame.divisions
        else:
            whole = pd.DataFrame({c: read_column(self.frame, c) for c in selection.columns})
            whole.index = row_index(self.frame)
            partitions, index, divisions = [literal(whole)], whole.index[:0], None
        surveys = tasks(partial(surveyed, selection), partitions, range(len(partitions)))
        [found] = computed(None, [reduced(partial(merged, selection), surveys)])
        require_rows(name, selection, found.usable, found.gaps, missing)

        partitions = tasks(_numbered, partitions, np.cumsum([0, *found.lengths[:-1]]).tolist())
        if selection.cluster is not None and len(partitions) > 1:
            meta = _numbered(self.frame._meta[list(selection.columns)], 0)
            partitions, divisions = _by_cluster(partitions, meta, selection.cluster), None
        if divisions is not None and len(divisions) != len(partitions) + 1:
            divisions = None
        pilot = found.rows.reset_index(drop=True)
        self.scans[name] = Scan(pilot, partitions, found.usable, found.incomplete, index, divisions)
        return pilot


def _numbered(partition: pd.DataFrame, start: int) -> pd.DataFrame:
    return partition.assign(**{_ORDINAL: np.arange(start, start + len(partition))})


def _by_cluster(partitions: Sequence[Any], meta: pd.DataFrame, cluster: Any) -> Sequence[Any]:
    """A held-out residual needs its whole cluster in one place."""
    import dask
    import dask.dataframe as dd

    keyed = tasks(partial(_keyed, cluster), partitions)
    with dask.config.set({"dataframe.convert-string": False}):
        frame = dd.from_delayed(keyed, meta=_keyed(cluster, meta), verify_meta=False)
        return list(frame.shuffle(on=_GROUP, shuffle_method="tasks").to_delayed())


def _keyed(cluster: Any, partition: pd.DataFrame) -> pd.DataFrame:
    """A label gets the same key whether its partition stores it as an integer or a float."""
    codes, labels = pd.factorize(partition[cluster])
    texts = [str(float(one) if isinstance(one, int) else one) for one in labels.tolist()]
    return partition.assign(**{_GROUP: pd.util.hash_array(np.array([*texts, ""], object))[codes]})


class PartitionedDesign(Design):
    """Has the estimands and columns of the whole. Its own `stages` hold the pilot rows only."""

    def __init__(self, pilot: Design, scans: Mapping[str, Scan], build: Callable) -> None:
        vars(self).update(vars(pilot))
        self.pilot, self.scans = pilot, scans
        pilots = {name: scan.pilot for name, scan in scans.items()}
        #: From a frame's name and one of its partitions to that part of the design.
        self.part = partial(_part, build, pilot, pilots)

    def partitions(self) -> Iterator[tuple[str, Any]]:
        return ((name, one) for name, scan in self.scans.items() for one in scan.partitions)

    def _incomplete(self) -> dict[str, int]:
        return {name: scan.incomplete for name, scan in self.scans.items()}

    def __repr__(self) -> str:
        frames = "".join(
            f"\n  {name}: {count(scan.usable, 'row')} in {count(len(scan.partitions), 'partition')}"
            for name, scan in self.scans.items()
        )
        return f"{self.title}\n  estimands: {listing(self.estimands, 12)}{frames}"


def accepts_dask(build: Callable[P, Design]) -> Callable[P, Design]:
    """Let a design function take Dask frames. Any other frame beside one is a single partition."""

    @wraps(build)
    def design(*args: P.args, **kwargs: P.kwargs) -> Design:
        if not any(map(_is_dask, [*args, *kwargs.values()])):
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
        return PartitionedDesign(pilot, scans, partial(_call, design, given, read_as))

    return design


def _call(build: Any, roles: dict, read_as: Mapping[str, str], frames: Mapping[str, Any]) -> Design:
    return build(**roles, **{argument: frames[name] for argument, name in read_as.items()})


def _part(
    build: Callable, pilot: Design, pilots: dict[str, pd.DataFrame], name: str, rows: pd.DataFrame
) -> Design:
    rows, front = rows.sort_values(_ORDINAL), pilots[name]
    both = build({**pilots, name: stacked([front, rows[list(front.columns)]])})
    own: list[Array] = [
        (sample.positions >= len(front)) & (sample.source.name == name) for sample in both.samples
    ]
    _require_same(both._subset([~mask for mask in own]), pilot)
    sources = {other: Source(other, pd.RangeIndex(0)) for other in pilots}
    sources[name] = Source(name, rows.index, rows[_ORDINAL].to_numpy())
    part = both._subset(own)
    for sample in part.samples:
        sample.source, sample.positions = sources[sample.source.name], sample.positions - len(front)
    return part


def _require_same(found: Design, pilot: Design) -> None:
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
