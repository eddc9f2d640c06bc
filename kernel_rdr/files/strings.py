"""Searching and changing many texts at once, in Arrow's arrays."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from itertools import repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernel_rdr.arrays import Array

TEXT, _PART = pa.large_string(), 2**17


def matching(texts: pa.Array, pattern: str) -> Array:
    """Which texts have a match. Arrow searches on one thread, so many texts are shared out."""
    parts = [texts[start : start + _PART] for start in range(0, len(texts), _PART)]
    if len(parts) < 2:
        return np.asarray(pc.match_substring_regex(texts, pattern), bool)
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return np.concatenate(list(pool.map(matching, parts, repeat(pattern))))


def among(texts: pa.Array, values: Iterable[str]) -> Array:
    return np.asarray(pc.is_in(texts, pa.array(values, TEXT)))


def selected(texts: pa.Array, where: Array) -> pa.Array:
    return texts.filter(pa.array(where))


def mapped(function: Callable[[str], str], texts: pa.Array, where: Array) -> pa.Array:
    """Python is slow, so it sees only the texts `where` it could change something."""
    changed = list(map(function, selected(texts, where).to_pylist())) if where.any() else []
    return pc.replace_with_mask(texts, where, pa.array(changed, TEXT)) if changed else texts
