"""Work on rows that lie in one part or in many.

Every pass over the rows is a function of one part, which `Rows` applies to each. Rows in memory
are the case of a single part, on which the function is simply called.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

from kernel_rdr.errors import InputError

P = TypeVar("P")
T = TypeVar("T")
U = TypeVar("U")
T_co = TypeVar("T_co", covariant=True)


@dataclass(frozen=True, eq=False)
class PartValues(Generic[T_co]):
    """A value for each of many parts, which lies on the workers or can be worked out there.

    `stored` names lists that have a delayed value for each part. Given one part's values under
    those names, `read` returns that part's value, or piece.
    """

    stored: Mapping[str, Sequence[Any]]
    read: Callable[[dict[str, Any]], T_co]

    def __reduce__(self) -> str:
        raise TypeError("Work for one part must take its piece as an argument, and not hold all.")


#: A value for each part. For rows in memory, it is the value itself.
PerPart: TypeAlias = T | PartValues[T]


def in_memory(
    value: PerPart[T], purpose: str = "This", remedy: str = "Compute the frame first."
) -> T:
    """Return the value if the rows are in memory. Raise an `InputError` if they are in parts."""
    if isinstance(value, PartValues):
        raise InputError(
            f"{purpose} needs all rows in one place, and these are in a Dask frame. {remedy}"
        )
    return value


class Rows(ABC, Generic[P]):
    """Rows held in parts of type P. `work` receives a part and that part's piece of each value.

    Work may be sent to another machine, so it should hold nothing large.
    """

    parts: PerPart[P]

    @property
    def in_memory(self) -> bool:
        return not isinstance(self.parts, PartValues)

    @abstractmethod
    def __len__(self) -> int:
        """The number of parts."""

    @abstractmethod
    def lazily(self, work: Callable[..., T], *values: object) -> PerPart[T]:
        """Apply cheap `work` to each part. Workers redo it whenever they need its results."""

    @abstractmethod
    def keep(self, work: Callable[..., T], *values: object) -> PerPart[T]:
        """Apply `work` to each part once, and store each result where its part lies."""

    @abstractmethod
    def each(self, work: Callable[..., T], *values: object) -> list[T]:
        """Apply `work` to each part, and bring the list of results to this process."""

    @abstractmethod
    def total(self, work: Callable[..., T], *values: object, combine: Callable = sum) -> T:
        """Apply `work` to each part, combine the results where they lie, and return the total."""

    @abstractmethod
    def over(self, parts: PerPart[T]) -> "Rows[T]":
        """Wrap other parts, which lie in the same places as these, as `Rows`."""

    @abstractmethod
    def numbers(self) -> PerPart[int | None]:
        """Each part's number from 0, or None for rows in memory."""

    def map(self, work: Callable[..., T], *values: object) -> "Rows[T]":
        return self.over(self.lazily(work, *values))

    def zip(self, values: Sequence[PerPart[T]]) -> PerPart[Sequence[T]]:
        return self.lazily(lambda part, *own: own, *values)

    def unzip(self, pairs: PerPart[tuple[T, U]]) -> tuple[PerPart[T], PerPart[U]]:
        first = self.lazily(lambda part, pair: pair[0], pairs)
        return first, self.lazily(lambda part, pair: pair[1], pairs)


class InMemory(Rows[P]):
    """One part, in this process."""

    def __init__(self, part: P) -> None:
        self.parts = part

    def __len__(self) -> int:
        return 1

    def lazily(self, work: Callable[..., T], *values: object) -> T:
        return work(self.parts, *values)

    keep = lazily

    def each(self, work: Callable[..., T], *values: object) -> list[T]:
        return [work(self.parts, *values)]

    def total(self, work: Callable[..., T], *values: object, combine: Callable = sum) -> T:
        return work(self.parts, *values)

    def over(self, parts: PerPart[T]) -> "InMemory[T]":
        return InMemory(in_memory(parts))

    def numbers(self) -> None:
        return None
