"""Cox's negative log partial likelihood, with Efron's rule for ties.

Give row i the risk eᵢ = wᵢ·exp(sᵢ). For a tie of d events with mean weight c, let D be their risk, and R that of the
other rows at risk. The tie's loss is

    c·Σₐ log((R + a·D) ÷ c) − Σᵢ wᵢ·sᵢ,    for a = 1, 1 − 1/d, …, 1/d

which is at least c·log(d!), and so never negative. Each logarithm deals its weight c out to the rows at risk, in
proportion to their risks. What a row receives is its expected number of events.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import xlog1py, xlogy

from torchadmm.linalg.recurrence import following, preceding, running
from torchadmm.terms.losses import Curvature, Loss
from torchadmm.terms.risk_sets import FollowUp, RiskSets

_FAINTEST = -170.0  # the logarithm of a relative risk; products of a few smaller ones would be subnormal, which is slow
_TINY = 1e-100
_ROUNDING = 1e-13  # of a slope
_DRIFT = 2e-16  # of a running sum, for each term: equal terms all round the same way
_NEWTON_STEPS = 3  # on a function whose slope is between about 0.7 and 1; what they leave costs the bound its square


@dataclass(frozen=True)
class Cox(Loss):
    """Of one rank's rows. Its targets are their events, which it knows itself."""

    seen: FollowUp
    risk_sets: RiskSets | None = None  # once it is `weighted`
    typical: float = 1.0  # weight of a row. Margins are in this unit, as heavy rows' rounding would hide a light row's

    attained = False
    separable = False

    def weighted(self, weights: np.ndarray, device: torch.device, rows: slice | np.ndarray = slice(None)) -> "Cox":
        """The loss of some rows, which have these weights."""
        seen = self.seen.take(rows)
        return Cox(seen, RiskSets.of(seen, weights, device), self.typical)

    @property
    def sets(self) -> RiskSets:
        assert self.risk_sets is not None
        return self.risk_sets

    def evaluate(self, scores: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        sets, risks = self.sets, _Risks.at(self.sets, scores)
        logarithms = sets.sums(risks.at_risk.log()) / sets.sizes
        values = sets.spread(logarithms) - risks.log + (sets.weights / sets.count.clamp(min=_TINY)).log()
        slope = risks.own * sets.spread(risks.exposure) / sets.weights - sets.event
        return sets.restored(values * sets.event), sets.restored(slope)[None]

    def curvature(self, scores: Tensor, targets: Tensor, slope: Tensor) -> "RiskCurvature":
        sets, risks = self.sets, _Risks.at(self.sets, scores)
        whole, within = risks.rest + risks.tie, risks.tie * risks.exposure
        mixing = risks.earlier / whole + sets.sums(sets.count * sets.present / risks.at_risk.square())
        share, between = risks.own / sets.spread(risks.tie), risks.rest * risks.tie * mixing
        expected = sets.restored(share * sets.spread(within) / sets.weights)[None]
        squares = {"share": share, "kept": risks.rest / whole, "within": within, "between": between}
        return RiskCurvature(expected, sets=sets, risks=risks, unit=sets.weights, typical=self.typical, **squares)

    def conjugate(self, dual: Tensor, targets: Tensor) -> Tensor:
        """The negative entropy of dealing the events out so that each row receives w·(dual + event).

        Weight flows from early ties to late ones, and the duals fix how much each tie keeps and passes on. Only how
        Efron's logarithms share that is open. Any shares give an upper bound, and these are as good as the best.
        """
        sets, slope = self.sets, self.sets.ordered(dual[0])
        received = sets.weights * (slope + sets.event)
        inflow, rounding = sets.totals(sets.weights * slope), _ROUNDING + _DRIFT * len(slope)
        slack = rounding * sets.totals(sets.weights)
        inner = following(sets.linked)  # nothing flows into a stratum's earliest tie
        unbalanced = (inflow < -slack) | (inflow * (1 - inner) > slack)
        outside = (received < -rounding * sets.weights) | sets.spread(unbalanced)
        received, inflow = received.clamp_(min=0), inflow.clamp_(min=0).mul_(inner)
        kept = sets.sums(received)
        first, rest = _shares(sets, inflow, kept, preceding(inflow))
        of_ties = inflow * _negentropy(first) - xlogy(kept, kept)
        of_rows = sets.count * (_negentropy(rest) - rest * sets.present.log()) + xlogy(sets.count, sets.count)
        values = (of_rows + xlogy(received, received / sets.weights)) / sets.weights
        values += sets.spread(of_ties / sets.sums(sets.weights))
        stray = dual[0].index_fill(0, sets.order, 0.0) != 0
        return sets.restored(values.masked_fill_(outside, inf)).masked_fill_(stray, inf)

    def mean_curvature(self, mean: Tensor) -> float:
        return float(mean)

    def inward(self, targets: Tensor) -> Tensor:
        """Slopes that sum to zero in each stratum, and whose `margins` are all 1."""
        sets = self.sets
        earliest = (1 - following(sets.linked)) * running(sets.linked, sets.sizes) / sets.sizes
        return sets.restored((1 - sets.spread(earliest)) * self.typical / sets.weights)[None]

    def margins(self, slope: Tensor, targets: Tensor) -> Tensor:
        """A censored row's slope; and at an event, the mean slope of the rows at risk, unless it is the earliest.

        Along a direction in which the loss never rises, no row at risk gains on an event. Its product with the slopes
        is then a sum of these margins, each times such a lead.
        """
        sets, slope = self.sets, self.sets.ordered(slope) * (self.sets.weights / self.typical)
        means = sets.totals(slope) / running(sets.linked, sets.sizes) * following(sets.linked)
        return sets.restored(torch.where(sets.event > 0, sets.spread(means), slope))

    def unseparated(self, slope: Tensor, targets: Tensor) -> Tensor:
        """A lone event outscores all others at risk if they receive less than half of the least weight."""
        sets = self.sets
        passed = sets.spread(preceding(sets.totals(sets.weights * sets.ordered(slope))))
        least = sets.weights.min() if len(sets.weights) else 0.0
        return sets.restored(sets.event * (sets.tied + (passed >= least / 2))) > 0


class _Risks(NamedTuple):
    """Each tie counts risks in units of the largest among its rows at risk, so no sum overflows or vanishes."""

    log: Tensor  # of each row's risk
    own: Tensor  # that risk
    at_risk: Tensor  # R + a·D, for each row
    tie: Tensor  # D
    rest: Tensor  # R
    decay: Tensor  # the unit of the tie before, in this one's; 0 at the start of a stratum
    earlier: Tensor  # the cumulative hazard before the tie's time
    exposure: Tensor  # and that which its rows bear

    @classmethod
    def at(cls, sets: RiskSets, scores: Tensor) -> "_Risks":
        log = sets.ordered(scores[0]) + (log_weights := sets.weights.log())
        height = 2 * log.abs().max() + 1 if len(log) else 0.0  # it lifts each stratum above those before
        top = log[sets.lasts((log + height * sets.stratum).cummax(0).indices)]
        log = log - sets.spread(top)
        own = log.maximum(log_weights.clamp_(max=0) + _FAINTEST).exp()
        decay = (preceding(top) - top).mul_(sets.linked).exp_().mul_(sets.linked)
        tie = sets.sums(own)
        rest = decay * preceding(running(decay, tie))
        at_risk = sets.spread(rest) + sets.present * sets.spread(tie)
        hazard = sets.count / at_risk
        earlier = _earlier(decay, sets.sums(hazard))
        return cls(log, own, at_risk, tie, rest, decay, earlier, earlier + sets.sums(hazard * sets.present))


@dataclass(frozen=True, kw_only=True)
class RiskCurvature(Curvature):
    """The sum of the risk sets' variances, split as in Welford's update, so that it is a sum of squares:

        vᵀCv = Σ over the ties of within·Σᵢ shareᵢ·(vᵢ − u)² + between·(u − m)²

    u is the tie's mean of v, and m that of the other rows at risk. `diagonal`, the expected events, bounds C above.
    """

    sets: RiskSets
    risks: _Risks
    share: Tensor  # each row's, of its tie's risk
    kept: Tensor  # R ÷ (R + D)
    within: Tensor
    between: Tensor
    typical: float
    unit: Tensor | float  # the rows' weights, until it is `weighted`

    def apply(self, scores: Tensor) -> Tensor:
        sets = self.sets
        deviations, _, contrasts = self._contrasts(sets.ordered(scores), 0.0)
        pulls = running(preceding(self.kept), self.between * contrasts, backwards=True)
        image = deviations * sets.spread(self.within) + sets.spread(pulls - following(pulls))
        return sets.restored(image * (self.share / self.unit))

    def weighted(self, weights: Tensor) -> "RiskCurvature":
        """By the weights that the loss was given."""
        return replace(self, diagonal=self.diagonal * weights, unit=1.0)

    def raised(self, floor: float) -> "RiskCurvature":
        more = floor * self.typical * self.sets.sizes
        diagonal = self.diagonal + self.sets.restored(floor * self.typical / self.sets.weights)
        within, between = self.within + more, self.between + more * self.sets.linked
        return replace(self, diagonal=diagonal, within=within, between=between)

    def take(self, samples: Tensor | slice) -> "RiskCurvature":
        assert samples == slice(0, self.sets.size)
        return self

    def residuals(self, columns: Tensor) -> Tensor:
        """Each row's score residual: the derivative of the gradient in its weight. `columns` is features × rows."""
        sets, risks, x = self.sets, self.risks, self.sets.ordered(columns)
        own = sets.sums(risks.own * x)
        rest = risks.decay * preceding(running(risks.decay, own))
        means = (sets.spread(rest) + sets.present * sets.spread(own)) / risks.at_risk
        hazards = means * (sets.count / risks.at_risk)
        centres = _earlier(risks.decay, sets.sums(hazards)) + sets.sums(hazards * sets.present)
        expected = (x * sets.spread(risks.exposure) - sets.spread(centres)) * (risks.own / sets.weights)
        observed = x - sets.spread(sets.sums(means) / sets.sizes)
        return sets.restored(expected - observed * sets.event)

    def part(self, ties: slice) -> "RiskCurvature":
        """Some consecutive ties, for `root`."""
        share = self.share[self.sets.edges[ties.start] : self.sets.edges[ties.stop]]
        kept, within, between = self.kept[ties], self.within[ties], self.between[ties]
        return replace(self, sets=self.sets.part(ties), share=share, kept=kept, within=within, between=between)

    def root(self, ordered: Tensor, mean: Tensor | float) -> tuple[Tensor, Tensor]:
        """L·v, where C = LᵀL. It takes the m of its first tie, and also returns that of the tie after its last."""
        sets, (deviations, means, contrasts) = self.sets, self._contrasts(ordered, mean)
        root = deviations * sets.spread(self.within.sqrt()) + sets.spread(contrasts * self.between.sqrt())
        return root.mul_(self.share.sqrt()), means[..., -1:] - self.kept[-1:] * contrasts[..., -1:]

    def _contrasts(self, v: Tensor, mean: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        """v − u, u and u − m. They come from differences, so what is constant in a stratum leaves exactly zero."""
        sets, means, deviations = self.sets, self.sets.lasts(v), v.new_zeros(())
        if sets.has_ties:
            deviations = v - sets.spread(means)
            drift = sets.sums(deviations * self.share)
            means, deviations = means + drift, deviations.sub_(sets.spread(drift))
        steps = means - preceding(means)
        steps[..., :1] -= mean
        return deviations, means, running(preceding(self.kept), steps)


def _earlier(decay: Tensor, hazards: Tensor) -> Tensor:
    """For each tie, the sum over the earlier times of its stratum, in its own unit."""
    return following(decay * running(decay, hazards, backwards=True))


def _negentropy(p: Tensor) -> Tensor:
    return xlogy(p, p) + xlog1py(1 - p, -p)


def _shares(sets: RiskSets, inflow: Tensor, kept: Tensor, passed: Tensor) -> tuple[Tensor, Tensor]:
    """The shares that a tie keeps of its inflow, and of each logarithm's weight, which add up to `kept`.

    At best their odds are r and a·r. Newton's method finds log r, and what it leaves over is shared out in proportion.
    """

    def summed(of_inflow: Tensor, of_rows: Tensor) -> Tensor:
        return (inflow * of_inflow + sets.sums(sets.count * of_rows)).clamp_(min=_TINY**2)

    odds = wanted = ((kept + _TINY) / (passed + _TINY)).clamp_(_TINY, 1 / _TINY)
    for left in range(_NEWTON_STEPS * sets.has_ties, -1, -1):
        row_odds = sets.spread(odds) * sets.present
        q, row_q = 1 / (1 + odds), 1 / (1 + row_odds)
        p, row_p = odds * q, row_odds * row_q
        keeps, passes = summed(p, row_p), summed(q, row_q)
        if left:
            slope = summed(p * q, row_p * row_q) * (1 / keeps + 1 / passes)
            odds = (odds * (wanted * passes / keeps).pow(1 / slope)).clamp_(_TINY, 1 / _TINY)
    down, up = ((kept - keeps) / keeps).clamp_(-1, 0), ((kept - keeps) / passes).clamp_(0, 1)
    row_p = row_p + sets.spread(down) * row_p + sets.spread(up) * row_q
    return (p + down * p + up * q).clamp_(0, 1), row_p.clamp_(0, 1)
