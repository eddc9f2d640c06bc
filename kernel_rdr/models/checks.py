"""Checks on the value of one setting."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TypeVar

import numpy as np

from kernel_rdr.arrays import on_host
from kernel_rdr.errors import InputError, argument, suggestion

T = TypeVar("T")
TRENDS = ("treatments", "constant", "linear", None)


def non_negative(name: str, value: object) -> float:
    number = np.asarray(on_host(value)).item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise InputError(argument(name, value) + " is not a finite number. Pass zero or more.")
    if number < 0:
        raise InputError(
            argument(name, value) + " is negative. Pass a number that is zero or more."
        )
    return float(number)


def one_of(name: str, value: object, options: Sequence[T]) -> T:
    if value not in options:
        raise InputError(argument(name, value) + f" is not an option. {suggestion(value, options)}")
    return options[options.index(value)]
