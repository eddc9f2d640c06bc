"""Searching and changing many texts at once, in Arrow's arrays."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kernel_rdr.arrays import Array, blocks

TEXT = pa.large_string()


def in_parts(work: Callable[[slice], Any], length: int, size: int) -> list[Any]:
    """Work on each slice of this size, shared out among threads. Small parts bound the memory."""
    parts = list(blocks(length, size))
    if len(parts) < 2:
        return [work(slice(0, length))]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(work, parts))


def matching(texts: pa.Array, pattern: str) -> Array:
    found = in_parts(lambda part: pc.match_substring_regex(texts[part], pattern), len(texts), 2**17)
    return np.concatenate(found).astype(bool)


def among(texts: pa.Array, values: Iterable[str]) -> Array:
    return np.asarray(pc.is_in(texts, pa.array(values, TEXT)))


def selected(texts: pa.Array, where: Array) -> pa.Array:
    return texts.filter(pa.array(where))


def mapped(function: Callable[[str], str], texts: pa.Array, where: Array) -> pa.Array:
    """Python is slow, so it sees only the texts `where` it could change something."""
    changed = list(map(function, selected(texts, where).to_pylist())) if where.any() else []
    return pc.replace_with_mask(texts, where, pa.array(changed, TEXT)) if changed else texts
