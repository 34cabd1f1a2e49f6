"""The terms that a law's spread depends on."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...censoring._curves import Curves
from ...censoring._split import weighted_quantiles
from ._likelihood import LinearLaw
from ._posterior import Mode, Posterior, definite_factor

_MOST_EFFECTS = 10
_MOST_HARM = 1.005
# A candidate needs this many events on each side of its mean, and the law this many for each slope.
_EVENTS_EACH_SIDE, _EVENTS_EACH_SLOPE = 15, 3


def _standardised(posterior: Posterior, x: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The columns, and their 1st and 99th percentiles."""
    design, columns = posterior.design, columns.to(x.device)
    z = (x[:, columns] - design.shift[columns]) / design.scale[columns]
    return z, weighted_quantiles(z, posterior.outcome.mass, [0.01, 0.99])


def with_named_spread(
    posterior: Posterior, law: LinearLaw, x: Tensor, columns: Tensor
) -> LinearLaw:
    z, limits = _standardised(posterior, x, columns)
    # A rare level that the user names must not be clipped away.
    limits = torch.where(limits[0] < limits[1], limits, torch.stack(z.aminmax(dim=0)))
    return law.with_spread_on(columns, limits.to(columns.device))


def with_chosen_spread(
    posterior: Posterior, mode: Mode, x: Tensor, effects: Sequence[range]
) -> Mode:
    """Add effects one at a time: a score test proposes each, and the deviance must confirm it."""
    events, terms = posterior.outcome.effective_events, int(posterior.used.sum())
    if not 0 < _EVENTS_EACH_SLOPE * terms <= events:
        return mode
    columns, limits, candidates = _candidates(posterior, x, effects)
    # A wrong term is carried into the tail, so it costs more the less of the law the events span.
    factor = 1 / _share_spanned(posterior, mode.law)
    needed = [factor * (len(own) * math.log(events) + 2 * math.log(terms)) for own in candidates]
    chosen = torch.zeros_like(columns, dtype=torch.bool)
    for _ in range(min(len(candidates), _MOST_EFFECTS)):
        scores = _score_tests(
            posterior, mode.law.with_spread_on(columns, limits), chosen, candidates
        )
        best = max(range(len(scores)), key=lambda k: scores[k] / needed[k])
        if not scores[best] > needed[best] / 2:
            break
        chosen[candidates[best]] = True
        trial = posterior.mode(
            mode.law.with_spread_on(columns[chosen], limits[:, chosen]), rough=True
        )
        confirmed = trial.converged and 2 * (trial.value - mode.value) > needed[best]
        if not confirmed or _harms_curves(posterior, mode.law, trial.law):
            break
        mode = trial
    return mode


def _candidates(
    posterior: Posterior, x: Tensor, effects: Sequence[range]
) -> tuple[Tensor, Tensor, list[list[int]]]:
    """The columns that have enough events, their limits, and the places of each effect's."""
    outcome, wanted = posterior.outcome, [j for effect in effects for j in effect]
    columns = torch.tensor(wanted, dtype=torch.int64, device=posterior.used.device)
    z, limits = _standardised(posterior, x, columns)
    mass = outcome.worth * outcome.weighted(outcome.event).to(z.dtype)
    above = mass @ (z.clamp_(*limits) > outcome.mass @ z / outcome.mass.sum()).to(z.dtype)
    able = (above.minimum(mass.sum() - above) >= _EVENTS_EACH_SIDE) & (limits[0] < limits[1])
    able = able.to(columns.device) & posterior.used[columns]
    places = {j: k for k, j in enumerate(columns[able].tolist())}
    owned = ([places[j] for j in effect if j in places] for effect in effects)
    return columns[able], limits.to(able.device)[:, able], [own for own in owned if own]


def _harms_curves(posterior: Posterior, law: LinearLaw, trial: LinearLaw) -> bool:
    """Whether the trial's Brier score is clearly worse, though its likelihood is better.

    On the log scale a few very early deaths can outweigh the rest of follow-up. Censored rows are
    completed from the trial itself, so that a right one is not blamed for how they were censored.
    """
    design, outcome = posterior.design, posterior.outcome
    events, scores = outcome[outcome.event], [0.0, 0.0]
    times = weighted_quantiles(events.time, events.mass, [0.2, 0.4, 0.6, 0.8, 0.95])
    for old, new in zip(*(one.blocks(design, outcome) for one in (law, trial)), strict=True):
        rows = new.outcome
        curves = [Curves(one.errors, b.location, b.scale) for one, b in ((law, old), (trial, new))]
        alive = (
            curves[1]
            .given(rows.time)
            .at(times)
            .masked_fill_(rows.event[:, None] & (rows.time[:, None] <= times), 0)
        )
        for k, own in enumerate(curves):
            predicted = own.given(rows.entry).at(times)
            scores[k] += float(
                rows.mass @ (predicted.square() + alive * (1 - 2 * predicted)).nansum(1)
            )
    return scores[1] > _MOST_HARM * scores[0]


def _share_spanned(posterior: Posterior, law: LinearLaw) -> float:
    """The share of the cohort that the law expects to fail before the last few events."""
    outcome = posterior.outcome
    events, errors = outcome[outcome.event], law.errors.to(outcome.time.device)
    end, total = weighted_quantiles(events.time, events.mass, [0.95]).log(), 0.0
    for block in law.blocks(posterior.design, outcome):
        total += float(block.outcome.mass.dot(errors.at((end - block.location) / block.scale)))
    return max(1 - total / float(outcome.mass.sum()), 0.01)


def _score_tests(
    posterior: Posterior, law: LinearLaw, chosen: Tensor, candidates: Sequence[list[int]]
) -> list[float]:
    """χ² for each candidate. In ``law``, the spread's terms that are not chosen have slope 0."""
    _, gradient, information = posterior.at(law)
    assert information is not None
    new = len(law.location) + torch.arange(len(chosen), device=chosen.device)
    old = posterior.free(law).index_copy_(0, new, chosen).nonzero()[:, 0]
    factor, _ = definite_factor(information[old[:, None], old])
    explained = torch.linalg.solve_triangular(factor, information[old[:, None], new], upper=False)
    left, gradient = information[new[:, None], new] - explained.T @ explained, gradient[new]
    scores = (gradient.square() / left.diagonal().abs()).masked_fill_(chosen, 0).tolist()

    def joint(own: list[int]) -> float:
        factor, _ = definite_factor(left[own][:, own])
        return float(gradient[own] @ torch.cholesky_solve(gradient[own, None], factor))

    return [
        scores[own[0]] if len(own) == 1 or not scores[own[0]] else joint(own) for own in candidates
    ]
