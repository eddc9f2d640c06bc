"""The one search for the default kernel's terms: propose, price by the likelihood, and repeat."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from torch import Tensor

from kernel_rdr.arrays import Array
from kernel_rdr.devices import to_host
from kernel_rdr.kernels.default.terms import (
    Count,
    Curve,
    Direction,
    DirectionStep,
    Plain,
    Rule,
    Term,
    Wave,
)
from kernel_rdr.models.kernel.default.counts import count_proposal
from kernel_rdr.models.kernel.default.directions import DirectionSearch
from kernel_rdr.models.kernel.default.fitter import ProcessFit, ProcessFitter
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.models.kernel.default.process_data import SCALE, ProcessData
from kernel_rdr.models.kernel.default.rules import RuleSearch
from kernel_rdr.models.kernel.default.scorer import Proposal, TermScorer
from kernel_rdr.models.kernel.default.steps import fitted_step
from kernel_rdr.models.kernel.default.waves import wave_proposal

_ROUNDS = 6
_SCREENS = 5
_WEAKER = 20.0
_MOST_DIRECTIONS, _MOST_WAVES = 4, 4
_LEAST = 25.0  # If all the residuals would score less, no term is looked for.
_EARNED = 6.0  # The least log likelihood that a round, or a term of the Matern, must add.
_PRICE_IN_LIKELIHOOD = 6.0  # So much of a term's price is charged by the likelihood itself.


class TermSearch:
    """Adds terms of every kind to a fit, for as long as the rows support more."""

    def __init__(self, fitter: ProcessFitter, price_share: float = 1.0) -> None:
        context, first, points = fitter.context, fitter.first, fitter.points
        covariates = [j for j in first.matern_columns if j not in context.stage.treatments]
        arms = [j for j in context.stage.discrete if j in first.matern_columns]
        self.fitter, self.block = fitter, fitter.block
        self.rules = RuleSearch(first, self.block, covariates, arms, price_share)
        self.directions = DirectionSearch(first, self.block, covariates)
        self._columns = [Plain((), [j]) for j, own in self.rules.by_column.items() if len(own) > 10]
        # Terms with these scores in all can bias an estimate by about a tenth of a standard error.
        self._slight = 0.6 * len(points) / context.size.rows**0.5

    def grown(
        self, fit: ProcessFit, rounds: int = 0, excess: float = 1.0
    ) -> tuple[ProcessFit, bool]:
        """Add terms in rounds, each of which tunes again, and drops or moves those that fit poorly.

        A gain counts for `1 / excess`, if clipping made the noise so many times smaller.
        Return the fit, and whether the last round that is allowed still found much.
        """
        for _ in range(rounds or _ROUNDS):
            if not (prices := {one.term: one.price for one in self._proposals(fit)}):
                return fit, False
            inputs = replace(fit.features, terms=(*fit.features.terms, *prices))
            trial = self._pruned(self.fitter.tuned(inputs, partial(_starts, fit)))
            kept = (prices[term] for term in trial.features.terms if term in prices)
            cost = sum(price - _PRICE_IN_LIKELIHOOD for price in kept) / 2
            gain = (fit.process.value - trial.process.value) / excess
            if not cost or not gain > max(cost, _EARNED):
                return fit, False
            if gain < 1.5 * self._slight:  # Neither finer work nor another round would matter.
                return trial, False
            fit = trial = self._placed(trial)  # Both names, so that the old fit is freed.
            if gain < 2 * cost:
                return fit, False
        return fit, True

    def scores(self, fit: ProcessFit) -> dict[Term, float]:
        """Score each term that was found, by its squared coefficients over their variance."""
        posterior = _LinearCoefficients.of(fit.process)
        return {term: posterior.score(at) for term, at in self._found(fit).items()}

    def _found(self, fit: ProcessFit) -> dict[Term, list[int]]:
        """Return the terms that the search found, with the places of their linear features."""
        terms = fit.features.terms[len(self.fitter.first.terms) :]
        return {term: list(fit.features.places[term][1]) for term in terms}

    def _proposals(self, fit: ProcessFit) -> list[Proposal]:
        """Propose the terms that the fit's residuals call for.

        The Matern and the curves half explain any term, and so hide it. They are weakened first.

        That is needless if the process has rows enough to learn all that is smooth.
        """
        self.fitter.context.start("looking for rules and directions", 1)
        process, found = fit.process, list[Proposal]()
        if process.unexplained * len(process.u) ** 0.5 > 1:
            curves = [term for term in fit.features.terms if isinstance(term, Curve)]
            process = process.weakened(_WEAKER, curves)
        for component in range(process.alpha.shape[1]):
            residuals = process.alpha[:, component] * process.diagonal_variance
            if residuals @ residuals < _LEAST * (process.diagonal_variance + self.fitter.floor):
                continue
            scorer = TermScorer(process, component, self.fitter.floor)
            for earlier in found:
                scorer.take(earlier.features)
            terms = [*fit.features.terms, *(one.term for one in found)]
            found += self._forwards(scorer, terms, fit.process.slopes(component))
        return found if sum(one.score for one in found) > self._slight else []

    def _forwards(
        self, scorer: TermScorer, terms: list[Term], slopes: Tensor
    ) -> Iterator[Proposal]:
        """Yield the best term in turn, of any kind. Each is taken into the scorer and `terms`."""

        def best_direction() -> Proposal | None:
            room = sum(isinstance(term, Direction) for term in terms) < _MOST_DIRECTIONS
            return self.directions.proposal(scorer, slopes) if room else None

        def taken(proposal: Proposal) -> Proposal:
            terms.append(proposal.term)
            scorer.take(proposal.features)
            return proposal

        counted = any(isinstance(term, Count) for term in terms)
        if not counted and (count := count_proposal(scorer, self.block, self.rules.by_column)):
            yield taken(count)
        for _ in range(_MOST_WAVES - sum(isinstance(term, Wave) for term in terms)):
            alongs = [*self._columns, *(term for term in terms if isinstance(term, Direction))]
            if not (wave := wave_proposal(scorer, self.block, alongs)):
                break
            yield taken(wave)
        direction = best_direction()
        for _ in range(_SCREENS):
            before = len(terms)
            for rule in self.rules.proposals(scorer, [t for t in terms if isinstance(t, Rule)]):
                if direction and direction.gain > rule.gain:
                    break
                yield taken(rule)
            if len(terms) == before:
                if not direction:
                    return
                yield taken(direction)
            direction = direction and best_direction()

    def _pruned(self, fit: ProcessFit) -> ProcessFit:
        """Drop, weakest first, the terms whose coefficients the process finds too small."""
        posterior = _LinearCoefficients.of(fit.process)
        places, kept = self._found(fit), [*fit.features.terms]

        def margin(term: Term) -> float:
            if isinstance(term, Rule):
                return posterior.score(places[term]) - self.rules.price(term)
            return posterior.evidence(places[term]) - 2 * _EARNED

        while places and margin(term := min(places, key=margin)) < 0:
            at = places.pop(term)
            if fit.features.places[term][0]:  # The Matern may be using it.
                without = self.fitter.without(fit, term)
                if without.process.value > fit.process.value + _EARNED * (1 + 2 * (len(at) > 1)):
                    continue
            kept.remove(term)
            posterior = posterior.given_zero(at)
        return fit if len(kept) == len(fit.features.terms) else self.fitter.with_terms(fit, kept)

    def _placed(self, fit: ProcessFit) -> ProcessFit:
        """Fit each term's thresholds or weights again, now that the others are known."""
        scorer, moved = TermScorer(fit.process, 0, self.fitter.floor), dict[Term, Term]()
        for term, (linear, *_) in self._found(fit).items():
            if isinstance(term, Count | Wave):
                continue
            if isinstance(term, Direction):
                others = TermScorer(self.fitter.without(fit, term).process, 0, self.fitter.floor)
                moved[term] = self.directions.refitted(others, term)
                del others  # Each process that is held adds to the fit's peak memory.
                continue
            size = fit.process.jump(fit.features.places[term][0], linear, 0)
            scorer.subtract(-size * term.linear(self.block)[:, 0] / 2)
            if isinstance(term, Rule):
                moved[term] = self.rules.placed(scorer, term, size)
            else:
                moved[term] = fitted_step(scorer, self.block, cast(DirectionStep, term), size)
            scorer.subtract(size * moved[term].linear(self.block)[:, 0] / 2)
        inputs = replace(fit.features, terms=tuple(moved.get(t, t) for t in fit.features.terms))
        trial = self.fitter.polished(self.fitter.at(inputs, fit.process.theta))
        return trial if trial.process.value < fit.process.value else fit


def _starts(fit: ProcessFit, data: ProcessData) -> list[Array]:
    """Return parameters to start from. New terms take over from the Matern, so one is weaker."""
    theta = data.started_from(fit.process.theta, fit.features.sharing.names)
    return [theta, theta - np.log(5) * (np.arange(len(theta)) == SCALE)]


class _LinearCoefficients(NamedTuple):
    """The posterior of the linear features' coefficients, in units of their prior's spread."""

    means: Array
    covariance: Array

    @classmethod
    def of(cls, process: LandmarkProcess) -> "_LinearCoefficients":
        inner = process.inner[len(process.v) :]
        return cls(to_host(process.coefficients[len(process.v) :]), to_host(inner @ inner.T))

    def score(self, at: Sequence[int]) -> float:
        own = self.means[at]
        return float((own * np.linalg.solve(self.covariance[np.ix_(at, at)], own)).sum())

    def evidence(self, at: Sequence[int]) -> float:
        """Return twice the log likelihood that these features add (Savage and Dickey)."""
        return self.score(at) + float(np.linalg.slogdet(self.covariance[np.ix_(at, at)])[1])

    def given_zero(self, at: Sequence[int]) -> "_LinearCoefficients":
        gain = np.linalg.solve(self.covariance[np.ix_(at, at)], self.covariance[at]).T
        means = self.means - gain @ self.means[at]
        return _LinearCoefficients(means, self.covariance - gain @ self.covariance[at])
