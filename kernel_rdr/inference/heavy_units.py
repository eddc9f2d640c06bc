"""How the variance of any combination of chains is spread over the independent units.

Every estimate is a weighted sum. If all rows of a stage were equally noisy, a unit's part of the
variance would follow from its weights alone. This is that *working model*. It sets degrees of
freedom, and stands in for the noise of a unit that the residuals cannot show.

Units that hold much of some chain's weight are kept one by one, and all others as sums. So any
combination of chains can be judged later, without another pass over the rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from kernel_rdr.arrays import Array
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.part import DesignPart
from kernel_rdr.inference.influence import Influence, averaged
from kernel_rdr.recursion import Repeats, RowResults
from kernel_rdr.rows.parts import PerPart
from kernel_rdr.solvers.least_squares import stacked_factor
from kernel_rdr.tables.sample import Sample, SampleOrigin

_HEAVY_UNIT_SHARE = 1 / 256.5  # A unit is kept if it has more of a chain's squared weights.


class Noise(NamedTuple):
    """Of one sample's rows: the chains' `covariance`, (k, k), and the correlation in a cluster.

    They were measured on so many `units`.
    """

    covariance: Array
    correlation: float
    units: int


class WeightMoments(NamedTuple):
    """One sample's weights, with the correlation within clusters folded in.

    Attributes
    ----------
    rows, owners : arrays of shape (r, k) and (r,)
        Rows whose squares add up to those of the heavy units, and the number of each one's unit.
    gram : array of shape (k, k)
        The products of the other units' weights.
    fourths : array of shape (k,)
        The sum over those units of their squared weights, squared.
    """

    rows: Array
    owners: Array
    gram: Array
    fourths: Array


class Variances(NamedTuple):
    """A working variance: the part of each `heavy` unit, (h,), and that of the `rest` together.

    `root_squares` is about the root of the sum of the squares of the other units' parts.
    """

    heavy: Array
    rest: float
    root_squares: float

    @property
    def total(self) -> float:
        return float(self.heavy.sum() + self.rest)

    @property
    def units(self) -> float:
        """How many equal units would spread the variance as much (Satterthwaite)."""
        if not self.total > 0:
            return np.inf
        return 1 / float(np.square(np.r_[self.heavy, self.root_squares] / self.total).sum())

    def plus(self, other: "Variances", times: float = 1.0) -> "Variances":
        heavy, rest = self.heavy + times * other.heavy, self.rest + times * other.rest
        return Variances(heavy, rest, self.root_squares + times * other.root_squares)

    def without(self, units: Array) -> "Variances":
        return self._replace(heavy=self.heavy[~units])


@dataclass(frozen=True, eq=False)
class HeavyUnits:
    """`noise` and `weights` have an entry for the population, and then one for each stage.

    Attributes
    ----------
    influence : array of shape (h, k)
        Each heavy unit's contribution to the chains' errors.
    alone : mask of shape (h, 2)
        Whether a unit has all of some chain's weight: in the population, and in a stage. Its
        residual from that chain's mean is then zero, whatever its noise.
    exposures : array of shape (h + 1, k)
        The square of each heavy cluster's total weight, and last the sum of that over the rest.
        It is zero without clusters.
    """

    influence: Array
    alone: Array
    exposures: Array
    noise: Sequence[Noise]
    weights: Sequence[WeightMoments]

    @classmethod
    def of(cls, dataset: DesignRows, repeats: Repeats, influence: PerPart[Influence]) -> Self:
        rows = dataset.rows
        origin = np.vstack(rows.each(lambda _, own: own.generated[0][:1], repeats[0]))[0]
        totals = rows.total(partial(_sums, origin), *repeats, combine=_added)
        noise = [_noise(*own[1:]) for own in totals]
        if dataset.design.stages[0].subsets:  # A chain has residuals in its own rows only.
            roots = dataset.subset_shares**0.5
            noise[1] = noise[1]._replace(covariance=noise[1].covariance / np.outer(roots, roots))
        if dataset.design.stages[0].offset is not None:
            noise[0] = noise[1]  # The population's rows hold outcomes, as a panel's cohorts do.
        masses, correlations = [own[0] for own in totals], [own.correlation for own in noise]
        parts = rows.each(partial(_kept, masses, correlations), influence, *repeats)
        contributions, alone, exposed, weights = zip(*parts, strict=True)
        starts = np.cumsum([0, *map(len, alone)])
        joined = []
        for sample in zip(*weights, strict=True):
            kept, owners, grams, fourths = zip(*sample, strict=True)
            numbers = np.concatenate(list(map(np.add, owners, starts)))
            sums = np.sum(grams, axis=0), np.sum(fourths, axis=0)
            joined.append(WeightMoments(np.asfortranarray(np.vstack(kept)), numbers, *sums))
        exposures = np.vstack([*(one[:-1] for one in exposed), sum(one[-1] for one in exposed)])
        stacked = np.asfortranarray(np.vstack(contributions)), np.vstack(alone), exposures
        return cls(*stacked, noise, joined)

    def variances(self, gradient: Array) -> tuple[Variances, Variances]:
        """Of a combination of chains: in all, and from the population's rows alone."""
        used = np.flatnonzero(gradient)
        g, pairs, found = gradient[used], np.ix_(used, used), []
        for noise, (rows, owners, gram, fourths) in zip(self.noise, self.weights, strict=True):
            form, own = noise.covariance[pairs] * np.outer(g, g), rows[:, used]
            heavy = np.bincount(owners, ((own @ form) * own).sum(axis=1), len(self.alone))
            rest, sizes = max(float((form * gram[pairs]).sum()), 0.0), form.diagonal()
            # The other units are taken to be as uneven in this combination as in its chains.
            uneven = sizes @ np.sqrt(fourths[used]) / (sizes @ gram.diagonal()[used] or 1.0)
            found.append(Variances(heavy.clip(min=0), rest, rest * uneven))
        return reduce(Variances.plus, found), found[0]

    def shocks(self, gradient: Array) -> Variances:
        """The variance, up to a factor, if each cluster had a shock of its own in each chain.

        A change over time cancels the shock that all rows of a cluster share, but not these.
        """
        *heavy, rest = self.exposures @ (gradient**2 * self.noise[-1].covariance.diagonal())
        return Variances(np.array(heavy), float(rest), 0.0)

    def contributions(self, gradient: Array) -> Array:
        used = np.flatnonzero(gradient)
        return self.influence[:, used] @ gradient[used]


class _Units:
    """The units of a sample's rows: their distinct `labels`, and each row's place among those."""

    def __init__(self, sample: Sample) -> None:
        self.labels, self.places, self._members = sample.positions, np.arange(len(sample)), None
        if sample.clusters is not None:
            self.labels, self.places = np.unique(sample.clusters, return_inverse=True)
            cells = np.ones(len(sample)), (self.places, np.arange(len(sample)))
            self._members = sparse.csr_array(cells, (len(self.labels), len(sample)))

    def sums(self, values: Array) -> Array:
        return values if self._members is None else self._members @ values

    def masses(self, weights: Array) -> Array:
        """(units, k): large if the rows' weights are, or their sum is."""
        squares = np.square(weights)
        return squares if self._members is None else self.sums(squares) + self.sums(weights) ** 2

    def alone(self, weights: Array) -> Array:
        return (np.abs(self.sums(weights) - 1) < 1e-7).any(axis=1)


def _sums(origin: Array, part: DesignPart, *repeats: RowResults) -> list[tuple[Array, ...]]:
    """For each sample, its chains' masses and the arguments of `_noise`."""
    weights = averaged(passes.weights for passes in repeats)
    values = averaged([passes.generated[0] - origin, *passes.held_out] for passes in repeats)
    found: list[tuple[Array, ...]] = []
    for t, (sample, eta, e) in enumerate(zip(part.samples, weights, values, strict=True)):
        units = _Units(sample)
        known = ~(units.alone(eta)[units.places] | np.isnan(e).any(axis=1))
        e = e if known.all() else np.where(known[:, None], e, 0)
        # Each cluster counts once, so that one very large cluster does not set the noise of all.
        sizes = units.sums(1.0 * known)
        shares = known / sizes.clip(min=1)[units.places]
        squares, pairs = e.T @ (e * shares[:, None]), sizes * (sizes - 1)
        several, within = pairs > 0, np.zeros(e.shape[1])
        if several.any():
            crossed = units.sums(e) ** 2 - units.sums(e * e)
            within = (crossed[several] / pairs[several, None]).sum(axis=0)
        # Residuals are not centred, since an error that all rows share counts too.
        mean = np.stack([shares, shares * several[units.places]]) @ e * (t == 0)
        counts = np.array([np.count_nonzero(sizes), several.sum()])
        found.append((units.masses(eta).sum(axis=0), counts, mean, squares, within))
    return found


def _added(parts: Sequence[list[tuple[Array, ...]]]) -> list[tuple[Array, ...]]:
    samples = (zip(*own, strict=True) for own in zip(*parts, strict=True))
    return [tuple(reduce(np.add, each) for each in sample) for sample in samples]


def _noise(counts: Array, sums: Array, squares: Array, within: Array) -> Noise:
    """From sums over the units of their mean value, product, and product of different rows.

    `counts` and `sums` are for all units, and then for those with several rows.
    """
    (units, clusters), (mean, in_clusters) = counts.clip(min=1), sums / counts.clip(min=1)[:, None]
    covariance = squares / units - np.outer(mean, mean)
    # The chains may be in very different units, so each gives its own correlation.
    varies = covariance.diagonal() > 1e-12 * mean**2
    shared = within / clusters - 2 * mean * in_clusters + mean**2
    each = shared[varies] / covariance.diagonal()[varies]
    correlation = float(each.clip(0, 1).mean()) if counts[1] and len(each) else 0.0
    return Noise(covariance, correlation, int(counts[0]))


def _kept(
    masses: Sequence[Array],
    correlations: Sequence[float],
    part: DesignPart,
    influence: Influence,
    *repeats: RowResults,
) -> tuple[Array, Array, Array, list[WeightMoments]]:
    """A part's share of the fields of `HeavyUnits`."""
    weights = list(averaged(passes.weights for passes in repeats))
    units = list(map(_Units, part.samples))
    heavy: dict[SampleOrigin, Array] = {}
    for sample, own, eta, mass in zip(part.samples, units, weights, masses, strict=True):
        labels = own.labels[(own.masses(eta) > _HEAVY_UNIT_SHARE * mass).any(axis=1)]
        heavy[sample.source] = np.union1d(heavy.get(sample.source, labels), labels)
    starts = dict(zip(heavy, np.cumsum([0, *map(len, heavy.values())]), strict=False))
    alone, found = np.zeros((sum(map(len, heavy.values())), 2), dtype=bool), []
    exposures = np.zeros((len(alone) + 1, len(part.chains)))
    for t, (sample, own, eta) in enumerate(zip(part.samples, units, weights, strict=True)):
        kept = np.isin(own.labels, heavy[sample.source])
        numbers = starts[sample.source] + heavy[sample.source].searchsorted(own.labels[kept])
        alone[numbers, min(t, 1)] |= own.alone(eta)[kept]
        found.append(_weights(own, eta, correlations[t], kept, numbers))
        if sample.clusters is not None:
            squares, at = own.sums(eta) ** 2, np.r_[numbers, -1]
            squares = np.vstack([squares[kept], squares[~kept].sum(axis=0)])
            exposures[at] = np.maximum(exposures[at], squares)
    contributions = [influence.of_units(source, labels) for source, labels in heavy.items()]
    return np.vstack(contributions), alone, exposures, found


def _weights(
    units: _Units, eta: Array, correlation: float, kept: Array, numbers: Array
) -> WeightMoments:
    """A cluster's variance is that of its rows' own noise, and that of a shock which they share."""
    light, sums = eta[~kept[units.places]] if kept.any() else eta, units.sums(eta)
    gram, squares = light.T @ light, units.sums(np.square(eta))
    if len(units.labels) == len(eta):
        return WeightMoments(sums[kept], numbers, gram, ~kept @ np.square(squares))
    gram = (1 - correlation) * gram + correlation * sums[~kept].T @ sums[~kept]
    squares = (1 - correlation) * squares[~kept] + correlation * sums[~kept] ** 2
    factors = [eta[:0], *_factors(eta, units.places, np.flatnonzero(kept), correlation)]
    owners = np.repeat(numbers, list(map(len, factors[1:])))
    return WeightMoments(np.vstack(factors), owners, gram, np.square(squares).sum(axis=0))


def _factors(eta: Array, places: Array, clusters: Array, correlation: float) -> Iterator[Array]:
    """For each of these clusters, at most k rows with the same products as its working weights."""
    order = places.argsort(kind="stable")
    ends = places[order].searchsorted([clusters, clusters + 1])
    for start, stop in ends.T:
        rows = eta[order[start:stop]]
        rows = np.vstack([(1 - correlation) ** 0.5 * rows, correlation**0.5 * rows.sum(axis=0)])
        yield rows if len(rows) <= rows.shape[1] else stacked_factor([rows])
