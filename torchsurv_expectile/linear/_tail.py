"""How much of a fit without a horizon lies beyond follow-up, where the data cannot check it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._errors import Caution, Note, listing
from ..censoring._follow_up import FollowUp
from ..censoring._outcome import Outcome, reaches
from ..curves._survival import Curves

# From this share of the event times on, much of a fit rests on the tail.
MUCH_TAIL = 0.25
# A wrong tail moves a level in proportion to its share, and the errors fall as 1 / √n. So a level
# rests on the tail from this share times 1 / √n on, but never below the least.
_SHARE_TIMES_ROOT, _LEAST_SHARE = 1.25, 0.02


def _last_time(follow_up: FollowUp) -> Tensor:
    observed = follow_up.observed
    return observed.time[observed.row_weight > 0].max()


def _chance_beyond(times: Tensor, curves: Curves, outcome: Outcome) -> Tensor:
    """Shape (n,): each row's chance of outliving its own of ``times``, given what was seen."""
    chance = curves.given(outcome.time).at(times[:, None])[:, 0].nan_to_num_(0)
    return torch.where(outcome.event, outcome.time > times, chance)


def share_beyond_follow_up(follow_up: FollowUp, curves: Curves, outcome: Outcome) -> float:
    """The share of some rows whose time the model puts after the cohort's last.

    It is the mean of (1 − δᵢ) Sᵢ(last) / Sᵢ(Yᵢ), over the rows of ``curves`` and ``outcome``.
    """
    last = _last_time(follow_up)
    if reaches(last, follow_up.horizon or torch.inf):
        return 0.0
    chance = curves.given(outcome.time).at(last[None])[:, 0]
    chance = chance.nan_to_num_(0).masked_fill_(outcome.event, 0)
    return float(outcome.weighted(chance).sum() / outcome.row_weight.sum())


def modelled_share(
    follow_up: FollowUp, curves: Curves, outcome: Outcome, prediction: Tensor, tau: float
) -> float:
    """The share of Σ E|τ − 1{log T < prediction}| that lies after the cohort's last time."""
    predicted, weight = prediction.exp(), outcome.row_weight
    last = _last_time(follow_up).expand_as(predicted)

    def mean_chance(times: Tensor) -> Tensor:
        return weight.dot(_chance_beyond(times, curves, outcome)) / weight.sum()

    beyond = (1 - tau) * mean_chance(last) + (2 * tau - 1) * mean_chance(last.maximum(predicted))
    return float(beyond / (1 - tau + (2 * tau - 1) * mean_chance(predicted)))


def unobserved_share(
    follow_up: FollowUp, outcome: Outcome, prediction: Tensor, tau: float
) -> float:
    """The same from the censoring weights. What they do not reach lies above the prediction."""
    weights = outcome.weighted(follow_up.weighting.weigh(outcome).weights)
    above = float(weights.dot((outcome.time.log() >= prediction).double()) / weights.sum())
    seen = follow_up.diagnostics.coverage
    beyond = tau * max(1 - seen, 0)
    return beyond / (beyond + seen * (1 - tau + (2 * tau - 1) * above))


def least_share_on_tail(follow_up: FollowUp) -> float:
    """The share of its weight from which a level rests on the tail."""
    size = follow_up.observed.effective_size
    return min(max(_SHARE_TIMES_ROOT / size**0.5, _LEAST_SHARE), MUCH_TAIL)


def tail_fact(share: float) -> str:
    return f"{share:.0%} of the event times are expected to lie beyond follow-up"


def tail_notes(share: float) -> list[str]:
    note = Note(
        f"{tail_fact(share)}, where the data cannot check the parametric model. Time ratios, long "
        "predicted times and differences between levels all rest on its tail, and their intervals "
        "do not allow for that. A fit with a horizon inside follow-up does not rest on it.",
        "rests_on_tail",
    )
    return [note] if share >= MUCH_TAIL else []


def level_cautions(
    levels: Sequence[float], shares: Sequence[float], is_on_tail: Sequence[bool], remedy: str
) -> list[str]:
    rows = zip(levels, shares, is_on_tail, strict=True)
    resting = sorted((tau, share) for tau, share, is_resting in rows if is_resting)
    if not resting:
        return []
    which = listing((f"{tau:g} ({share:.0%})" for tau, share in resting), most=11)
    caution = Caution(
        f"A part of the weight lies beyond follow-up at tau = {which}. There the ratios rest on a "
        "tail that the data cannot check, and may show an effect that does not exist. For levels "
        f"that the data support, {remedy}.",
        "level_rests_on_tail",
    )
    return [caution]
