"""How to build a design on each partition of Dask frames, whose rows never come together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress, starmap

import pandas as pd

from kernel_rdr.arrays import changed
from kernel_rdr.design.part import DesignPart
from kernel_rdr.rows.frames import ORDINAL
from kernel_rdr.rows.graphs import Client
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.rows.sharded import Sharded, pieces
from kernel_rdr.tables.pilot import ScannedFrame
from kernel_rdr.tables.selection import ColumnsRead
from kernel_rdr.tables.table import Table
from kernel_rdr.tables.table_part import TablePart


@dataclass(frozen=True, eq=False)
class Plan:
    """What was read of each frame, and the function from a `TablePart` of each to a `DesignPart`.

    A part has one partition of one frame, and no rows of any other.
    """

    frames: Sequence[tuple[ColumnsRead, ScannedFrame]]
    build: Callable[..., DesignPart]

    @classmethod
    def of(
        cls, build: Callable[..., DesignPart], tables: Sequence[Table], pilot: DesignPart
    ) -> "Plan | None":
        """None if the frames are in memory."""
        frames = [(table.selection, table.scan) for table in tables if table.scan]
        # A few rows could not tell a dose from a treatment with levels.
        discrete = partial(_with_discrete, [stage.discrete for stage in pilot.stages])
        return cls(frames, build).followed_by(discrete) if frames else None

    def followed_by(self, change: Callable[[DesignPart], DesignPart]) -> "Plan":
        build = self.build
        return replace(self, build=lambda *parts: change(build(*parts)))

    def rows(self, client: Client | None = None) -> Sharded[DesignPart]:
        """The parts, which are built whenever they are read."""
        delayed = [one for _, scan in self.frames for one in scan.partitions.delayed]
        pilots = [(selection, scan.pilot) for selection, scan in self.frames]
        partitions: Sharded[pd.DataFrame] = Sharded(pieces(delayed), client)
        built = partitions.lazily(partial(_part, self.build, pilots), pieces(self._origins))
        return partitions.over(built)

    def series(
        self, rows: Sharded[DesignPart], parts: PerPart[pd.Series], frames: Sequence[str], name: str
    ) -> pd.Series:
        """One Dask series, from each part's values for the rows of these frames."""
        delayed = rows.delayed(lambda part, series: series, parts)
        wanted = list(compress(delayed, (origin in frames for origin in self._origins)))
        [scan] = (scan for selection, scan in self.frames if selection.name == frames[0])
        return scan.partitions.series(wanted, name)

    @property
    def _origins(self) -> list[str]:
        """For each part, the frame that it comes from."""
        return [one.name for one, scan in self.frames for _ in scan.partitions.delayed]


def _part(
    build: Callable[..., DesignPart],
    pilots: Sequence[tuple[ColumnsRead, pd.DataFrame]],
    partition: pd.DataFrame,
    origin: str,
) -> DesignPart:
    rows = partition.sort_values(ORDINAL)

    def own(selection: ColumnsRead, pilot: pd.DataFrame) -> TablePart:
        if selection.name == origin:
            return TablePart(rows, selection, rows[ORDINAL].to_numpy(), pilot)
        return TablePart(pilot.iloc[:0], selection, pilot=pilot)

    return build(*starmap(own, pilots))


def _with_discrete(discrete: Sequence[tuple[int, ...]], part: DesignPart) -> DesignPart:
    pairs = zip(part.stages, discrete, strict=True)
    return part.replaced(stages=tuple(changed(stage, discrete=own) for stage, own in pairs))
