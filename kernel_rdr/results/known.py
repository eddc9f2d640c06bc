"""A mapping by estimand, which suggests a name where one is unknown."""

from typing import TypeVar

from kernel_rdr.errors import InputError, suggestion

T = TypeVar("T")


class _UnknownEstimand(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would wrap the message in quotes.


class ByEstimand(dict[str, T]):
    def __missing__(self, name: str) -> T:
        raise _UnknownEstimand(f"There is no estimand {name!r}. {suggestion(name, self)}")
