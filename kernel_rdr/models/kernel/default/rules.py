"""The search for rules: products of a few factors, such as `age > 64.5 and income <= 20000`.

A 0/1 table has a few cuts of each column. One matrix product then screens all their pairs, and
others extend a pair, or a relative of a known rule, by a cut or by a column. The leaders are scored
exactly, and each cut is moved to where it fits best.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from kernel_rdr.arrays import Array
from kernel_rdr.devices import empty, running_sums, to_host
from kernel_rdr.kernels.default.kernel import FeatureMap
from kernel_rdr.kernels.default.terms import CAP, Cut, Rule, Term, TermInputs
from kernel_rdr.models.kernel.default.process import LandmarkProcess
from kernel_rdr.models.kernel.default.scorer import Proposal, TermScorer

_ENTRY, _PER_CUT, _PER_SLOPE = 8.0, 6.0, 4.0  # A rule's price, which its score has to exceed.
_CUTS, _FINE = 12, 48
_MOST_CUTS, _MOST_SLOPES = 480, 30
_LEADERS = 16  # Of each kind of rule.
_PARENTS, _LONGEST = 150, 6  # So many rules are extended, up to so many factors.
_STRONG = 40.0  # A single cut with this score enters the Matern too.

Factors = tuple[Cut | Term, ...]


class RuleSearch:
    """Looks for rules in the `covariates`. A rule may also name one of the 0/1 `treatments`."""

    def __init__(
        self,
        inputs: FeatureMap,
        block: TermInputs,
        covariates: Sequence[int],
        treatments: Sequence[int],
        share: float = 1.0,
    ) -> None:
        self._share = share  # Of the usual prices.
        self.block, self.treatments, points = block, set(treatments), block.raw
        self.least = max(10, len(points) // 200)  # The fewest rows on each side of a rule.
        columns = [*covariates, *treatments]
        ordered, order = self.block.columns[columns].sort(dim=1)
        self._sorted = dict(zip(columns, zip(to_host(ordered), order, strict=True), strict=True))
        each = int(np.clip(_MOST_CUTS // max(len(columns), 1), 3, _CUTS))
        own = {j: _cuts(j, self._sorted[j][0], each, self.least) for j in columns}
        self.cuts = [cut for cuts in own.values() for cut in cuts]
        self._columns = np.array([cut.column for cut in self.cuts], dtype=int)
        thresholds = points.new_tensor([cut.threshold for cut in self.cuts])
        self.table = (points[:, self._columns.tolist()] > thresholds).float()
        self._pairs = self.table.T @ self.table
        # Each column's sorted rows in turn, in bands that start at its first row and at each cut.
        fine = [_cuts(j, self._sorted[j][0], _FINE, self.least) for j in covariates]
        #: Each covariate's finest cuts, if it has any.
        self.by_column = {j: cuts for j, cuts in zip(covariates, fine, strict=True) if cuts}
        fine = [[cut for cut in cuts if not cut.level] for cuts in fine]
        self._fine = [cut for cuts in fine for cut in cuts]
        self._order = order[: len(fine)].flatten()
        starts = [
            k * len(points)
            + np.r_[0, self._sorted[j][0].searchsorted([cut.threshold for cut in cuts], "right")]
            for k, (j, cuts) in enumerate(zip(covariates, fine, strict=True))
        ]
        bands, flat = list(map(len, starts)), np.concatenate([np.empty(0, dtype=int), *starts])
        sent = partial(torch.as_tensor, device=points.device)
        self._starts, self._ends = sent(flat), sent(np.cumsum(bands, dtype=int).repeat(bands))
        self._is_cut = sent(np.flatnonzero(flat % len(points)))
        #: How much of each fine cut a process explains. Every screen of that process needs it.
        self._explained = WeakKeyDictionary[LandmarkProcess, Tensor]()
        varied = [j for j in covariates if len(own[j]) > 1]
        self.slopes = [inputs.alone(j) for j in varied]
        places = [inputs.matern_columns[j] for j in varied]
        self._z = inputs.smooth(block)[:, places].clamp(-CAP, CAP).float()
        # The more columns there are to choose from, the higher the best score that chance gives.
        self._choice = 2 * math.log(max(len(columns), 20) / 20)

    def price(self, rule: Rule) -> float:
        cuts = len(rule.cuts) * (_PER_CUT + self._choice)
        factors = cuts + len(rule.slopes) * (_PER_SLOPE + self._choice)
        # A fourth factor is only added to a known rule, so chance has no more to choose from.
        return self._share * (_ENTRY + factors * min(1, 3 / (len(rule.cuts) + len(rule.slopes))))

    def proposals(self, scorer: TermScorer, known: Sequence[Rule]) -> Iterator[Proposal]:
        """Yield the best rules in turn, while they pay their price. The caller takes each in."""
        if not self.cuts or not (rules := self._leaders(scorer, known)):
            return
        c = self._products([(*rule.cuts, *rule.slopes) for rule in rules]).to(scorer.roots[0])
        sizes, seen = scorer.sizes(c), scorer.roots[-1].shape[1]
        prices, failures = np.array(list(map(self.price, rules))), 0
        while failures < 2:
            along = torch.cat([scorer.r.to(c)[None], scorer.roots[-1].T[seen:]]) @ c.T
            sizes -= along[1:].square().sum(dim=0)
            scores = to_host(along[0].square() / sizes.clamp(min=1e-6))
            best, seen = int((scores - prices).argmax()), scorer.roots[-1].shape[1]
            if scores[best] < 0.7 * prices[best]:  # A cut gains a little once it is placed.
                return
            price, prices[best], rule = prices[best], math.inf, self.placed(scorer, rules[best])
            features = rule.product(self.block)[:, None]
            score, rows = float(scorer.scores(features)), int(features.count_nonzero())
            if score > price and self.least <= rows <= len(features) - self.least * bool(rule.cuts):
                strong = len(rule.cuts) == 1 and not rule.slopes and score > _STRONG
                yield Proposal(replace(rule, in_matern=strong), features, score, price)
            else:
                failures += 1

    def placed(self, scorer: TermScorer, rule: Rule, size: Tensor | None = None) -> Rule:
        """Move each cut of a rule to its best threshold nearby.

        `size`, (n,), is any known effect.
        """
        cuts = list(rule.cuts)
        for j, cut in enumerate(cuts):
            if not cut.level:
                gate = replace(rule, cuts=(*cuts[:j], *cuts[j + 1 :])).product(self.block)
                gate = gate if size is None else gate * size
                threshold = self._threshold(scorer, cut, gate, size is not None)
                cuts[j] = cut._replace(threshold=threshold)
        return replace(rule, cuts=tuple(cuts))

    def _leaders(self, scorer: TermScorer, known: Sequence[Rule]) -> list[Rule]:
        """Return the rules that line up best with the residuals, a few for each set of columns."""
        r, table = (scorer.r - scorer.r.mean()).float(), self.table
        sums, rows, n = r @ table, self._pairs.diagonal(), len(r)
        singles = self._singles(scorer) if self._fine else []
        both = table.T @ (table * r[:, None])
        # The first cut may face either way, and then so may the second.
        counts = torch.stack([self._pairs, rows - self._pairs])
        sizes = torch.stack([rows, n - rows])[..., None]
        parent = torch.stack([sums, -sums])[..., None]
        scores = self._sides(torch.stack([both, sums - both]), counts, parent, sizes)
        best = self._best(scores)
        pairs: list[Factors] = [(self._cut(i, a), self._cut(j, b)) for b, a, i, j in best]
        sloped = self._extended(r, [(slope,) for slope in self.slopes], self._z.T)
        relatives = [one for rule in reversed(known) for one in _relatives(rule)]
        parents = list(dict.fromkeys([*pairs[:10], *sloped[:6], *relatives]))[:_PARENTS]
        longer = self._extended(r, parents, self._products(parents))
        leaders = *singles, *pairs, *sloped, *longer, *relatives, *self._triples(r)
        rules = {(one.cuts, one.slopes): one for one in map(_rule, leaders)}.values()
        return [r for r in rules if r.slopes or {c.column for c in r.cuts} - self.treatments]

    def _products(self, rules: Sequence[Factors]) -> Tensor:
        """Return each `Rule.product`, (len(rules), n), in float32. Rules share many factors."""
        factor = cache(lambda one: _rule((one,)).product(self.block).float())
        products = empty((len(rules), len(self.table)), self.table.device, torch.float32).fill_(1)
        for product, factors in zip(products, rules, strict=True):
            reduce(Tensor.mul_, map(factor, factors), product)
        return products

    def _singles(self, scorer: TermScorer) -> list[Factors]:
        """Return the best single cuts. They are scored exactly, since a curve may hide one."""
        thin = pad(scorer.r[:, None], (0, 1), value=1 / scorer.process.diagonal_variance)

        def above(values: Tensor) -> Tensor:
            """For each fine cut, the sum of the rows of `values` that lie above it."""
            # Stored by columns, the same sums would take ten times as long.
            bands = embedding_bag(self._order, values.contiguous(), self._starts, mode="sum")
            sums = running_sums(bands.double().flip(0), 0).flip(0)
            return (sums - torch.cat([sums, 0 * sums[:1]])[self._ends])[self._is_cut]

        (along, sizes), (root, taken) = above(thin).T, scorer.roots
        if scorer.process not in self._explained:
            self._explained[scorer.process] = above(root).square().sum(dim=1)
        sizes = sizes - self._explained[scorer.process]
        sizes = sizes - above(taken).square().sum(dim=1) if taken.shape[1] else sizes
        scores = to_host(along.square() / sizes.clamp(min=1e-3 / scorer.process.diagonal_variance))
        peaks = np.flatnonzero((scores >= np.r_[0, scores[:-1]]) & (scores >= np.r_[scores[1:], 0]))
        return [(self._fine[j],) for j in peaks[np.argsort(-scores[peaks])[:_LEADERS]]]

    def _extended(self, r: Tensor, parents: Sequence[Factors], values: Tensor) -> list[Factors]:
        """Return the leaders among these parents times a cut or a column.

        `values` is (parents, n).
        """
        if not parents:
            return []
        # With a mean square of 1 where it is not zero, a parent's squares count its rows.
        rows = values.sign().abs_().sum(dim=1).clamp(min=1)
        squares = torch.linalg.vector_norm(values, dim=1).square() / rows
        both = empty((2, *values.shape), values.device, values.dtype)
        torch.mul(values, squares.clamp(min=1e-12).rsqrt()[:, None], out=both[0])
        torch.square(both[0], out=both[1])
        both[0] *= r
        by_cut = self._sides(*(both @ self.table), *both.sum(dim=2, keepdim=True))
        by_slope = (both[0] @ self._z).square() / (both[1] @ self._z.square() + self.least)
        scale, found = float(r.square().mean()), []
        best, at = (by_cut / scale).permute(1, 0, 2).flatten(1).max(dim=1)
        for k, (score, place) in enumerate(zip(best.tolist(), at.tolist(), strict=True)):
            side, j = divmod(place, len(self.cuts))
            found.append((score - _PER_CUT, (*parents[k], self._cut(j, side))))
        if self.slopes:
            best, at = (by_slope / scale).max(dim=1)
            for k, (score, j) in enumerate(zip(best.tolist(), at.tolist(), strict=True)):
                found.append((score - _PER_SLOPE, (*parents[k], self.slopes[j])))
        return [factors for _, factors in sorted(found, key=lambda pair: -pair[0])[: _LEADERS + 4]]

    def _triples(self, r: Tensor) -> list[Factors]:
        """Return the best products of three columns, which leave no trace in any two of them."""
        z, found = self._z[:, :_MOST_SLOPES], []
        if z.shape[1] < 3:
            return []
        for i in range(z.shape[1] - 2):
            later = z[:, i + 1 :]
            sums = (later.T * (r * z[:, i])) @ later
            sizes = (later.T * z[:, i]).square() @ later.square()
            own = (sums.square() / (sizes + self.least)).triu(1)
            found.append(pad(own, (i + 1, 0, i + 1, 0)))
        scores = torch.stack(found)
        top = to_host(scores.flatten().topk(3).indices)
        places = np.column_stack(np.unravel_index(top, scores.shape)).tolist()
        return [tuple(self.slopes[j] for j in own) for own in places]

    def _threshold(self, scorer: TermScorer, cut: Cut, gate: Tensor, fixed: bool) -> float:
        """Find a cut's best threshold nearby, by adding one row at a time to those that pass it."""
        ordered, order = self._sorted[cut.column]
        middle, reach = int(ordered.searchsorted(cut.threshold, "right")), max(len(order) // 14, 10)
        start, stop = max(middle - reach, 1), min(middle + reach, len(order) - 1)
        below, above = ordered[start - 1 : stop], ordered[start : stop + 1]
        if np.count_nonzero(below < above) < 2:
            return cut.threshold
        beyond, outer = torch.zeros_like(gate), order[stop:] if cut.above else order[:start]
        beyond[outer] = gate[outer]
        rows = order[start:stop].flip(0) if cut.above else order[start:stop]

        def running(values: Tensor) -> Tensor:
            start = (beyond.to(values) @ values)[None]
            added = torch.cat([start, values[rows] * gate[rows, None].to(values)])
            return running_sums(added, 0)

        along, size = running(torch.stack([scorer.r, gate / scorer.process.diagonal_variance], 1)).T
        for root in scorer.roots:
            size = size - running(root).square().sum(dim=1)
        found = 2 * along - size if fixed else along.square() / size.clamp(min=1e-9)
        gains = np.where(below < above, to_host(found.flip(0) if cut.above else found), -np.inf)
        # Where the other factors are zero, neighbouring thresholds fit alike.
        first = int(gains.argmax())
        last = first + int(np.argmin(np.r_[gains[first:] >= gains[first] - 1e-9, False])) - 1
        return between(below[first], above[last])

    def _cut(self, j: int, side: int) -> Cut:
        return self.cuts[j]._replace(above=not side)

    def _screened(self, sums: Tensor, rows: Tensor, others: Tensor) -> Tensor:
        """Estimate the score of a rule with so many rows, times the residuals' variance."""
        enough = (rows >= self.least) & (others >= self.least)
        variances = (rows * (1 - rows / len(self.table))).clamp(min=1)
        return (sums.square() / variances).where(enough, 0.0)

    def _sides(self, sums: Tensor, rows: Tensor, parent: Tensor, size: Tensor) -> Tensor:
        """Screen some parents' rows above each cut, and those below it, along a new first axis."""
        rest = size - rows
        above, below = self._screened(sums, rows, rest), self._screened(parent - sums, rest, rows)
        return torch.stack([above, below])

    def _best(self, scores: Tensor) -> list[tuple[int, ...]]:
        """Return the places of the highest scores, with one for each set of columns."""
        top = scores.flatten().topk(min(scores.numel(), 3000))
        found = to_host(top.indices[top.values > 0])
        places = np.column_stack(np.unravel_index(found, scores.shape))
        columns = np.sort(self._columns[places[:, -2:]], axis=1) @ np.array([1, 2**20])
        first = np.sort(np.unique(columns, return_index=True)[1])[:_LEADERS]
        return list(map(tuple, places[first].tolist()))


def _cuts(column: int, ordered: Array, most: int, least: int) -> list[Cut]:
    """Up to `most` cuts of a sorted column, at evenly spaced ranks and between distinct values."""
    n, rises = len(ordered), np.flatnonzero(np.diff(ordered) > 0) + 1
    level = len(rises) == 1 and (ordered[0], ordered[-1]) == (0, 1)
    rises = rises[(least <= rises) & (rises <= n - least)]
    if len(rises) > most:
        wanted = n * (np.arange(most) + 0.5) / most
        rises = np.unique(rises[np.abs(rises - wanted[:, None]).argmin(axis=1)])
    return [Cut(column, between(ordered[j - 1], ordered[j]), level=level) for j in rises]


def _relatives(rule: Rule) -> Iterator[Factors]:
    """Yield a rule, its short parts, and the rule with each cut turned or left out."""
    factors: Factors = (*rule.cuts, *rule.slopes)
    for m in (1, 2):
        yield from combinations(factors, m)
    if 1 < len(factors) < _LONGEST and len(rule.slopes) < 3:
        yield factors
        for j, cut in enumerate(rule.cuts):
            yield (*factors[:j], cut._replace(above=not cut.above), *factors[j + 1 :])
            yield (*factors[:j], *factors[j + 1 :])


def _rule(factors: Factors) -> Rule:
    """Build a rule with its factors in order, and without a cut that another one implies."""
    slopes = sorted((f for f in factors if isinstance(f, Term)), key=lambda f: f.matern_columns[0])
    cuts = (f for f in factors if isinstance(f, Cut))
    tightest = sorted(cuts, key=lambda cut: cut.threshold if cut.above else -cut.threshold)
    return Rule(tuple(sorted({(c.column, c.above): c for c in tightest}.values())), tuple(slopes))


def between(low: float, high: float) -> float:
    """Return the middle of an interval, in few digits, so that a threshold reads well."""
    middle, width = float(low + high) / 2, float(high - low)
    places = math.floor(-math.log10(width or 1))
    rounded = (round(middle, places + more) for more in range(3))
    return next((x for x in rounded if abs(x - middle) <= width / 4), middle)
