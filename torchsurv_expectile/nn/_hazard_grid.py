"""Hazards on intervals of time: their likelihood, their mixture, and the curves that they give.

A model gives each row the cumulative hazard that it gains in each of K intervals. Within one, that
is spread as the cohort's Kaplan-Meier curve spreads its own. So ties are exact, and a model that
gives every row the ``widths`` is Kaplan-Meier's. Beyond follow-up, the intervals double in length.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._tensors import weighted_quantiles
from ..censoring._kaplan_meier import risk_sets
from ..censoring._outcome import Outcome
from ..curves._distribution import ShiftedDistribution
from ..curves._survival import STEP_WIDTH, NetworkModel

_INTERVALS, _TAIL_INTERVALS = 24, 10
# Curves have a cut within each interval too, and at these shares of the events.
_OUTER_SHARES = (0.0, 0.002, 0.006, 0.99, 0.997, 1.0)
# A time with this share of the events is a step of the curves.
_STEP_SHARE, _LEAST_TIED = 0.01, 3
# The curves start this far before the first event, in log time.
_EARLIEST = 14.0
_LEAST_HAZARD, _MOST_CHANCE = 1e-12, 1 - 1e-6
# A row's hazard ratio is a sum of this many cosines of the share of events so far.
WAVES, _WAVE_SIZE = 4, 0.6


class Exposure(NamedTuple):
    """What a likelihood needs of some rows, for each of C causes."""

    survived: Tensor
    """Shape (..., C, K): the part of each interval that the row lived through."""
    failed: Tensor
    """The same shape: the part that its event took, which is 0 in all other intervals."""


def _clock(outcome: Outcome) -> tuple[Tensor, Tensor]:
    """The event times, and 0 and then −log of Kaplan-Meier's curve at each. It stays finite."""
    sets = risk_sets(outcome)
    jumps = -torch.log1p(-sets.leaving / (sets.at_risk + 0.5 / outcome.size_per_weight))
    return sets.knots, pad(jumps.cumsum(0), (1, 0))


def each_cause(outcome: Outcome) -> list[Outcome]:
    return [outcome] if outcome.competing is None else [outcome, outcome.swapped()]


class Times:
    """A cohort's cuts and clocks, in float64. Its outcome is censored at any horizon."""

    def __init__(self, outcome: Outcome) -> None:
        self._clocks = [_clock(one) for one in each_cause(outcome)]
        sets = risk_sets(outcome.of_any_cause())
        times, events = sets.knots[sets.leaving > 0], sets.leaving[sets.leaving > 0]
        shares = [k / (2 * _INTERVALS) for k in range(1, 2 * _INTERVALS)]
        inner = weighted_quantiles(times, events, [*shares, *_OUTER_SHARES])
        end = outcome.time.max()
        tail = end * 2 ** torch.arange(_TAIL_INTERVALS + 1, device=end.device)
        self.ends = torch.cat([inner[1 : len(shares) : 2], tail]).unique()
        """Those of the intervals."""
        least = max(_STEP_SHARE * float(events.sum()), _LEAST_TIED / outcome.size_per_weight)
        steps = times[events >= least]
        before = torch.cat([times[:1], steps]) * (1 - STEP_WIDTH)
        cuts = torch.cat([inner, steps, before, tail]).unique()
        is_apart = pad(cuts.log().diff() > STEP_WIDTH / 2, (0, 1), value=True)
        self.cuts = torch.cat([cuts[is_apart], self.ends]).unique()
        """Those of the curves."""
        self.middle = float(inner[_INTERVALS - 1])
        self._end = float(end)

    def clock(self, times: Tensor, *, right: bool = True) -> Tensor:
        """Shape (n, C). Beyond follow-up, each goes on at the pace of its second half."""
        found = []
        for knots, values in self._clocks:
            halfway = values[torch.searchsorted(knots, knots.new_tensor(self._end / 2), right=True)]
            pace = (2 * (values[-1] - halfway)).maximum(0.05 * values[-1])
            passed = values[torch.searchsorted(knots, times.contiguous(), right=right)]
            found.append(passed + pace * (times / self._end - 1).clamp_min(0))
        return torch.stack(found, dim=1)

    def readings(self, outcome: Outcome) -> Tensor:
        """Shape (n, 1 + 3 C) in float32: each row's interval, and three numbers for each cause.

        They are its clock at entry, that before the row's event or at its censoring, and the jump.
        """
        is_event = torch.stack([one.event for one in each_cause(outcome)], dim=1)
        after = self.clock(outcome.time)
        before = self.clock(outcome.time, right=False).where(is_event, after)
        entry = torch.zeros_like(after) if outcome.entry is None else self.clock(outcome.entry)
        interval = torch.searchsorted(self.ends, outcome.time.contiguous())
        return torch.column_stack([interval, entry, before, after - before]).float()


class HazardGrid(nn.Module):
    """For C causes, K intervals and J cuts. The curves' own distribution is log-logistic."""

    widths: Tensor
    """Shape (C, K): Kaplan-Meier's hazard in each interval."""
    log_ends: Tensor
    waves: Tensor
    """Shape (waves, K)."""
    log_cuts: Tensor
    parent: Tensor
    """Shape (J,): the interval that each piece between two cuts lies in."""
    shares: Tensor
    """Shape (C, J): each piece's share of that interval's hazard."""
    own: Tensor
    """Shape (J,): the log of the distribution's own hazard in each piece."""
    points: Tensor
    """Shape (2 J + 1,): a log time in each half of each piece, less the location."""
    location: Tensor

    def __init__(self, causes: int, intervals: int, pieces: int) -> None:
        super().__init__()
        shapes = {
            "widths": (causes, intervals),
            "log_ends": (intervals,),
            "waves": (WAVES, intervals),
            "log_cuts": (pieces + 1,),
            "shares": (causes, pieces),
            "own": (pieces,),
            "points": (2 * pieces + 1,),
            "location": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, dtype=torch.float32))
        self.register_buffer("parent", torch.zeros(pieces, dtype=torch.int64))
        self.followed = intervals - _TAIL_INTERVALS
        """The number of intervals within follow-up."""

    def learn(self, times: Times, horizon: float | None) -> None:
        widths, pieces = (pad(times.clock(t).T, (1, 0)).diff() for t in (times.ends, times.cuts))
        self.widths.copy_(widths)
        self.log_ends.copy_(times.ends.log())
        self.parent.copy_(torch.searchsorted(times.ends, times.cuts))
        pieces = pieces + _LEAST_HAZARD
        totals = torch.zeros_like(widths).index_add_(1, self.parent, pieces)
        self.shares.copy_(pieces / totals[:, self.parent])

        through = (torch.arange(self.followed, device=widths.device) + 0.5) / self.followed
        self.waves[0] = 1
        for k in range(1, WAVES):
            self.waves[k, : self.followed] = _WAVE_SIZE / k**0.5 * (math.pi * k * through).cos()

        self.location.fill_(math.log(times.middle))
        log_cuts = times.cuts.log()
        self.log_cuts.copy_(torch.cat([log_cuts[:1] - _EARLIEST, log_cuts]))
        own = torch.logaddexp(self.log_cuts.double() - self.location, log_cuts.new_zeros(()))
        self.own.copy_(own.diff().clamp_min(1e-30).log())
        halves = own[:-1, None] + own.diff()[:, None] * own.new_tensor([0.25, 0.75])
        points = torch.cat([halves.flatten(), own[-1:] + 1]).expm1().log()
        self.points.copy_(points.clamp_max(math.log((horizon or math.inf) / times.middle)))

    def curve_model(self, horizon: float | None) -> NetworkModel:
        knots = torch.tensor([-1.0, 1.0], dtype=torch.float64, device="cpu")
        errors = ShiftedDistribution(knots, torch.zeros_like(knots), knots.new_zeros(()))
        return NetworkModel(errors, horizon, self.log_cuts.cpu().double())

    def exposure(self, readings: Tensor) -> Exposure:
        """From ``Times.readings``, for the intervals within follow-up."""
        widths = self.widths[:, : self.followed]
        starts, per_width = widths.cumsum(1) - widths, widths.clamp_min(1e-30).reciprocal()
        entry, before, jump = readings[..., 1:, None].chunk(3, dim=-2)
        survived = ((before - starts) * per_width).clamp(0, 1)
        survived = survived - ((entry - starts) * per_width).clamp(0, 1)
        is_own = readings[..., :1, None] == torch.arange(self.followed, device=widths.device)
        return Exposure(survived, jump * per_width * is_own)

    def columns(self, hazards: Tensor, cause: int, levels: Sequence[float]) -> Tensor:
        """The expectiles of log T, and what ``NetworkModel`` reads, from ``hazards`` of (n, K)."""
        pieces = (hazards[:, self.parent] * self.shares[cause]).clamp_min(_LEAST_HAZARD)
        reached = pieces.cumsum(1)
        alive = torch.stack([reached - pieces / 2, reached], dim=2).flatten(1).neg().exp()
        mass = pad(alive, (1, 0), value=1) - pad(alive, (0, 1))
        log_times = self.location + _expectiles(self.points, mass, levels)
        ones = torch.ones_like(log_times[:, :1])
        return torch.cat([log_times, self.location * ones, ones, pieces.log() - self.own], dim=1)


def _expectiles(values: Tensor, mass: Tensor, levels: Sequence[float]) -> Tensor:
    """Shape (n, k), for ascending ``values``, (G,), and each row's ``mass`` on them, (n, G).

    Weigh the values up to some point by 1 − τ and the others by τ. Of all such means, the
    expectile is the largest if τ > 0.5, and else the least.
    """
    below, sums = mass.cumsum(1), (mass * values).cumsum(1)
    found = []
    for tau in levels:
        means = (tau * sums[:, -1:] + (1 - 2 * tau) * sums) / (tau + (1 - 2 * tau) * below)
        found.append(sums[:, -1] if tau == 0.5 else means.amax(1) if tau > 0.5 else means.amin(1))
    return torch.stack(found, dim=1)


def negative_log_likelihood(hazards: Tensor, exposure: Exposure) -> Tensor:
    """Shape (..., C): H − δ log(1 − exp(−h)), for the hazard H survived and h at the event."""
    hazards = hazards[..., : exposure.survived.shape[-1]]
    at_event = (hazards * exposure.failed).sum(-1)
    chance = -torch.expm1(-at_event.clamp_min(1e-30))
    is_event = exposure.failed.sum(-1) > 0
    return (hazards * exposure.survived).sum(-1) - is_event * chance.log()


def mixed(hazards: Tensor, weights: Tensor) -> Tensor:
    """The hazards, (n, K), of the weighted mean of m curves with ``hazards`` of shape (m, n, K).

    In each interval, the curves' chances of failing are weighted by who is still alive.
    """
    before = pad(hazards[..., :-1].cumsum(2), (1, 0))
    alive = (weights.clamp_min(1e-30).log()[:, None, None] - before).softmax(0)
    half = (hazards / 2).tanh()  # unlike 1 − exp(−h), this keeps its digits in ONNX too
    chance = (alive * 2 * half / (1 + half)).sum(0).clamp_max(_MOST_CHANCE)
    odds = chance / (1 - chance)
    return torch.where(odds < 1e-3, odds * (1 - odds / 2), (1 + odds).log())
