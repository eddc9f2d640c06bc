"""Each row's contribution to the error, added within units and centred within sources."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from kernel_rdr.arrays import Array
from kernel_rdr.design.part import DesignPart, Projections
from kernel_rdr.design.patterns import members
from kernel_rdr.recursion import RowResults
from kernel_rdr.solvers.held_out import LEVERAGE_ONE
from kernel_rdr.tables.sample import SampleOrigin


class Influence(NamedTuple):
    """The contributions of one part of the rows, which splits no cluster.

    Attributes
    ----------
    values : for each source, an array of shape (rows of its frame, k)
    units : for each source, each row's independent unit, or -1 for a row that is not used
    unit_leverage : list of pairs
        A row with leverage 1 has no held-out residual, which matters only to a combination of
        chains that gives it some weight. For each sample, these are the weights of such rows,
        (m, k), and the largest of all weights, (k,).
    """

    values: dict[SampleOrigin, Array]
    units: dict[SampleOrigin, Array]
    leverage_one: list[tuple[Array, Array]]

    @classmethod
    def of(cls, plug_ins: Array, part: DesignPart, *repeats: RowResults) -> "Influence":
        """Averaged over the repeats, each of which has its own row of `plug_ins`."""
        terms = averaged(map(partial(_terms, part), repeats, plug_ins))
        return cls.of_terms(part, terms, averaged(passes.weights for passes in repeats))

    @classmethod
    def of_terms(
        cls, part: DesignPart, terms: Iterable[Array], weights: Iterable[Array]
    ) -> "Influence":
        """From the contributions of each sample's rows, and the weights that go with them."""
        found = cls({}, {}, [])
        for sample, term, eta in zip(part.samples, terms, weights, strict=True):
            unknown, size = np.isnan(term), len(sample.source.index)
            rows = np.flatnonzero(unknown.any(axis=1))
            largest = np.abs(eta).max(axis=0, initial=0)
            found.leverage_one.append((eta[rows] * unknown[rows], largest))
            total = found.values.setdefault(sample.source, np.zeros((term.shape[1], size)).T)
            term = np.where(unknown, 0.0, term) if len(rows) else term
            if len(term) == size and (np.diff(sample.positions) == 1).all():
                total += term
            else:
                total += members(sample.positions[:, None], size) @ term
            units = found.units.setdefault(sample.source, np.full(size, -1))
            units[sample.positions] = sample.units
        return found

    @property
    def totals(self) -> Array:
        """(sources, 1 + k): the number of units, and the sum of the contributions."""
        units = [np.count_nonzero(np.bincount(own[own >= 0])) for own in self.units.values()]
        return np.column_stack([units, [rows.sum(axis=0) for rows in self.values.values()]])

    def centred(self, totals: Array) -> "Influence":
        """With each source's units averaging zero, given the `totals` of all parts."""
        values = {}
        for (source, rows), (units, *sums) in zip(self.values.items(), totals, strict=True):
            labels, parts = self.units[source], np.zeros(len(rows))
            parts[labels >= 0] = 1 / np.bincount(labels[labels >= 0])[labels[labels >= 0]]
            values[source] = rows - np.outer(np.array(sums) / units, parts).T
        return self._replace(values=values)

    def by_unit(self) -> Array:
        """(units, k): the contributions added within each unit. Some rows of it may be zero."""
        sums = []
        for source, rows in self.values.items():
            labels = self.units[source] + 1  # Unused rows make up unit 0.
            apart = (np.diff(labels) > 0).all()
            sums.append(rows if apart else members(labels[:, None], labels.max() + 1) @ rows)
        return np.vstack(sums)

    def of_units(self, source: SampleOrigin, labels: Array) -> Array:
        """(len(labels), k): the contributions of these units of a source, which are in order."""
        rows = np.flatnonzero(np.isin(self.units[source], labels))
        places = labels.searchsorted(self.units[source][rows])
        return members(places[:, None], len(labels)) @ self.values[source][rows]

    def series(self, gradient: Array) -> pd.Series:
        """On the index of the frame, with a first level that names it if there are several."""
        sources = [source for source in self.values if len(source.index)] or [*self.values][:1]
        parts = [pd.Series(self.values[s] @ gradient, s.index, name="influence") for s in sources]
        if len(parts) == 1:
            return parts[0]
        names = [source.name for source in sources]
        keys = names if len(set(names)) == len(names) else list(range(len(names)))
        flat = [part.set_axis(part.index.to_flat_index()) for part in parts]
        return pd.concat(flat, keys=keys, names=["sample", "row"])


def _terms(part: DesignPart, passes: RowResults, plug_in: Array) -> Iterator[Array]:
    """For a projection, a population row has its held-out residual from the fitted line."""
    terms = passes.influence(plug_in)
    population = next(terms)
    for fit in part.projections.fits if part.projections else ():
        values, eta = cast(Projections, part.projections).values, passes.weights[0][:, fit]
        kept = 1 - np.einsum("ij,ij->i", eta, values)
        residuals = passes.generated[0][:, fit.start] - values @ plug_in[fit]
        held_out = residuals / np.where(kept > LEVERAGE_ONE, kept, np.nan)
        population[:, fit] = eta * held_out[:, None]
    yield population
    yield from terms


def averaged(sequences: Iterable[Iterable[Array]]) -> Iterator[Array]:
    """The mean of the first arrays, then of the second, and so on. One alone is not copied."""
    for first, *others in zip(*sequences, strict=True):
        yield sum(others, start=first) / (1 + len(others)) if others else first
