"""Chains that are risks, and what a small count of events does to their intervals.

A risk is a mean of an outcome that has two values, or whose estimand declares its limits. Its
variance falls with the risk itself, so a study that happens to see few events gets too short a
normal interval, and one that sees none gets no interval at all.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import betaincinv, ndtr

from kernel_rdr.arrays import Array
from kernel_rdr.design.assignment import followers
from kernel_rdr.design.dataset import DesignRows
from kernel_rdr.design.design import Design
from kernel_rdr.design.part import DesignPart
from kernel_rdr.inference.influence import averaged
from kernel_rdr.recursion import Repeats, RowResults

# The exact interval serves up to the first number of events, and the normal one from the second.
_FEW, _MANY = 20, 40
_PRIOR_EVENTS = 2  # A design effect that is measured on a few events is shrunk towards one.
_SLIVER = 0.01
_CLEARLY = 4  # In standard errors: a mean so far above zero is positive.


@dataclass(frozen=True, eq=False)
class ChainEstimates:
    """What is known of each chain besides its influence values. All fields have shape (k,).

    `low` and `high` are the limits of its possible values, and may be infinite. `rows` is the
    effective sample size of a risk, and NaN for any other chain. `varies` is false if there is no
    event at all, or nothing else. `unseen`, (2, k), marks a risk whose own followers have no
    event, and one whose followers all have it.
    """

    values: Array
    errors: Array
    low: Array
    high: Array
    rows: Array
    varies: Array
    unseen: Array

    @classmethod
    def of(cls, dataset: DesignRows, repeats: Repeats, values: Array, errors: Array) -> Self:
        rows = dataset.rows
        given = {one.name: one.limits for one in dataset.design.question.estimands if one.limits}
        limits = np.array([given.get(chain, (0, 1)) for chain in dataset.design.chains]).T
        declared = np.array([chain in given for chain in dataset.design.chains])
        ends = np.array(rows.each(_extremes))
        low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
        constant = (low == high) & np.isin(low, (0, 1))
        low, high = np.where(constant | declared, limits, [low, high])
        strays, signed, *squares = rows.total(partial(_surveyed, low, high), *repeats)
        largest = np.max(squares, axis=0)
        risk = (declared | (strays == 0) & (signed == 0)) & (low < high) & (largest > 0)
        positive = (signed == 0) & (values > np.where(low >= 0, 0, _CLEARLY * errors))
        low = np.where(risk, low, np.where(positive, 0, -np.inf))
        sizes = 1 / np.where(risk, largest, np.nan)
        curves = np.isin(range(len(low)), [c for own in dataset.design.risk_curves for c in own])
        near = np.minimum(values - low, high - values) * sizes < _FEW * (high - low)
        unseen, asked = np.zeros((2, len(low)), bool), np.flatnonzero(near & (curves | ~declared))
        if len(asked):
            unseen[:, asked] = rows.total(partial(_seen, asked, low, high)) == 0
        high = np.where(risk, high, np.inf)
        # A risk that strays from its range by a sliver of one event is at the limit.
        possible = values.clip(low, high)
        snaps = risk & (declared | (np.abs(possible - values) * sizes < _SLIVER * (high - low)))
        values = np.where(snaps, possible, values)
        return cls(values, errors, low, high, sizes, declared | ~constant, unseen)

    @property
    def event(self) -> Array:
        """How much one event moves each risk. It is zero for any other chain."""
        return np.nan_to_num((self.high - self.low) / self.rows)

    @property
    def least_errors(self) -> Array:
        """No risk is known better than if it had half an event."""
        return self.event * 0.5**0.5

    @property
    def guarded(self) -> Array:
        """The values, with each risk at least half an event away from its limits."""
        return self.values.clip(self.low + self.event / 2, self.high - self.event / 2)

    def reaches(self, z: float) -> Array:
        """(2, k): how far each chain's own interval goes down and up, where a normal one goes z.

        With few events this is Clopper and Pearson's interval at the effective counts, as Korn and
        Graubard use it for surveys.
        """
        found = np.tile(z * np.maximum(self.errors, self.least_errors), (2, 1))
        for j, exactness, events, n in self._counts:
            width, tail = self.high[j] - self.low[j], ndtr(-z)
            counts = events, n - events
            lower, beyond = (betaincinv(x, n - x + 1, tail) if x > 1e-3 else 0.0 for x in counts)
            ends = self.low[j] + width * np.array([lower, 1 - beyond])
            exact = ((ends - self.values[j]) * [-1, 1]).clip(min=0)
            found[:, j] += exactness * (exact - found[:, j])
        return found

    def few_events(self, gradient: Array) -> bool:
        """Whether a combination of chains has a risk whose interval is not the normal one."""
        return any(gradient[j] for j, *_ in self._counts)

    @cached_property
    def _counts(self) -> list[tuple[int, float, float, float]]:
        """For each risk with few events: its place, the exact interval's share, events and rows."""
        found = []
        for j in np.flatnonzero(self.event).tolist():
            n = self.rows[j]
            risk = float(np.clip((self.values[j] - self.low[j]) / self.event[j] / n, 0, 1))
            seen, binomial = (self.errors[j] / self.event[j]) ** 2, n * risk * (1 - risk)
            n *= (binomial + _PRIOR_EVENTS) / (seen + _PRIOR_EVENTS)
            if (fewer := n * min(risk, 1 - risk)) < _MANY:
                found.append((j, min((_MANY - fewer) / (_MANY - _FEW), 1), n * risk, n))
        return found


def monotone_risks(design: Design, values: Array) -> Array:
    """Estimates, (k,), with each curve of risks made the nearest that rises within 0 to 1."""
    values = values.copy()
    for chains in filter(None, design.risk_curves):
        values[chains] = isotonic_regression(values[chains]).x.clip(0, 1)
    return values


def _seen(chains: Array, low: Array, high: Array, part: DesignPart) -> Array:
    """(2, len(chains)): the followers whose outcome is not the least, and not the greatest.

    A risk over several periods also has events in the stages' offsets.
    """
    counts = np.ones((2, len(chains)))
    for j, chain in enumerate(chains.tolist()):
        last = max(t for t, stage in enumerate(part.stages) if not t or stage.signs[:, chain].any())
        known = [*(one.offset for one in part.stages[1:]), part.outcomes][: last + 1]
        masks = [*followers(part, chain)][: last + 1]
        pairs = [(y, rows) for y, rows in zip(known, masks, strict=True) if y is not None]
        if pairs and all(rows is not None for _, rows in pairs):
            own = np.concatenate([y[rows, chain] for y, rows in pairs])
            counts[:, j] = np.sum(own != low[chain]), np.sum(own != high[chain])
    return counts


def _extremes(part: DesignPart) -> Array:
    ends = part.outcome.min(axis=0, initial=np.inf), part.outcome.max(axis=0, initial=-np.inf)
    return np.stack([np.broadcast_to(end, len(part.chains)) for end in ends])


def _surveyed(low: Array, high: Array, part: DesignPart, *repeats: RowResults) -> Array:
    """(2 + T, k): whether any outcome lies between the limits, the rows where the chain is no mean,
    and each stage's sum of squared weights.

    A mean's functional is an average of evaluations, or else a known value within the limits.
    """
    strays = [np.any((y != low[j]) & (y != high[j])) for j, y in enumerate(part.outcomes.T)]
    signed = 1.0 * part.coefficients
    for stage in part.stages:
        coefficients = [c for _, c in stage.terms]
        total, offset = sum(coefficients), 0.0 if stage.offset is None else stage.offset
        averages = np.isclose(total, 1) & (offset == 0)
        known = (total == 0) & (low <= offset) & (offset <= high)
        signed += (~(averages | known)).sum(axis=0) + sum((c < 0).sum(axis=0) for c in coefficients)
    weights = averaged(passes.weights[1:] for passes in repeats)
    return np.stack([strays, signed, *(np.einsum("ij,ij->j", eta, eta) for eta in weights)])
