"""A stage's fitted functions at new rows."""

from typing import Any

import numpy as np
import pandas as pd

from kernel_rdr.designs.arrays import Array
from kernel_rdr.designs.design import Points
from kernel_rdr.designs.new_rows import encoded
from kernel_rdr.devices import to_host
from kernel_rdr.errors import InputError, listing
from kernel_rdr.results.record import Record


def regression(record: Record, combination: Array, t: int, data: Any) -> pd.Series:
    chain, *others = record.distinct_links(combination, t)
    if others:
        raise InputError(
            f"At stage {t}, each side of this estimand has its own regression. Ask for one of "
            f"{listing(record.involved(combination))}, or for conditional(data)."
        )
    inputs, index = encoded(record.design.stages[t], data)
    values = to_host(record.fits[t].regression(Points(inputs)))[:, chain]
    return pd.Series(values, index, name="regression")


def representer(record: Record, combination: Array, t: int, data: Any) -> pd.Series:
    function = record.fits[t].representer
    if function is None:
        raise InputError(
            "Balance with on_path, simplex or cap gives each row a weight of its own, so there is "
            "no function to evaluate. Use weights(), or leave those options out."
        )
    inputs, index = encoded(record.design.stages[t], data)
    return pd.Series(to_host(function(Points(inputs))) @ combination, index, name="representer")


def conditional(record: Record, combination: Array, data: Any) -> pd.Series:
    stage, function = record.design.stages[0], record.fits[0].regression
    signs = stage.signs * combination
    terms = [(stage.points[j], signs[j]) for j in np.flatnonzero(signs.any(axis=1))]
    if any(points.values is None or len(points.values) > 1 for points, _ in terms):
        raise InputError(
            "This estimand does not set the first treatment to a fixed level. Write the values "
            "that it would set into data, and call regression(data, stage=0)."
        )
    inputs, index = encoded(stage, data, unread=stage.treatments)
    values = np.zeros(len(inputs))
    for points, sign in terms:
        values += to_host(function(Points(inputs, points.columns, points.values))) @ sign
    return pd.Series(values, index, name="conditional")
