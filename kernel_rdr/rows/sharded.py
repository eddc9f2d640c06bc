"""Rows in many parts, with work that runs where each part lies."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, TypeVar, cast
from uuid import uuid4

from kernel_rdr.rows.graphs import Client, Delayed, computed, literal, persisted, reduced, tasks
from kernel_rdr.rows.parts import PartValues, PerPart, Rows

P = TypeVar("P")
T = TypeVar("T")


class Sharded(Rows[P]):
    """Rows in parts on Dask. Without a client, the work goes to Dask's default scheduler."""

    parts: PartValues[P]

    def __init__(self, parts: PartValues[P], client: Client | None = None) -> None:
        self.parts, self.client = parts, client

    def __len__(self) -> int:
        return len(next(iter(self.parts.stored.values())))

    def lazily(self, work: Callable[..., T], *values: object) -> PartValues[T]:
        inputs = cast(list[PartValues], [self.parts, *values])
        stored = {name: delayed for one in inputs for name, delayed in one.stored.items()}
        return PartValues(stored, partial(_once, uuid4().hex, work, [one.read for one in inputs]))

    def keep(self, work: Callable[..., T], *values: object) -> PartValues[T]:
        return pieces(persisted(self.client, self.delayed(work, *values)))

    def each(self, work: Callable[..., T], *values: object) -> list[T]:
        return computed(self.client, self.delayed(work, *values))

    def total(self, work: Callable[..., T], *values: object, combine: Callable = sum) -> T:
        return computed(self.client, [reduced(combine, self.delayed(work, *values))])[0]

    def over(self, parts: PerPart[T]) -> "Sharded[T]":
        return Sharded(cast(PartValues[T], parts), self.client)

    def numbers(self) -> PartValues[int | None]:
        return pieces(range(len(self)))

    def delayed(self, work: Callable, *values: object) -> list[Delayed]:
        """Build one task for each part. It also does the lazy work that its arguments need."""
        found = self.lazily(work, *values)
        task = partial(_read, found.read, list(found.stored))
        return tasks(task, *found.stored.values(), client=self.client)

    def sent(self, values: Sequence[T]) -> PartValues[T]:
        """Send one value from this process to each part, and store it where that part lies."""
        return self.keep(lambda part, value: value, pieces(list(map(literal, values))))


def pieces(values: Sequence[Any]) -> PartValues:
    """Build `PartValues` from one delayed value, number or string for each part."""
    name = uuid4().hex
    return PartValues({name: values}, itemgetter(name))


def _read(read: Callable[[dict], T], names: Sequence[str], *values: object) -> T:
    return read(dict(zip(names, values, strict=True)))


def _once(name: str, work: Callable[..., T], inputs: Sequence[Callable], known: dict) -> T:
    """Run lazy work and cache the result in `known`, so that one task never does it twice."""
    if name not in known:
        known[name] = work(*(read(known) for read in inputs))
    return known[name]
