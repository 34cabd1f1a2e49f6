"""How much of a fit rests on the part of the law that follow-up does not reach."""

import torch

from ...censoring._curves import Curves
from ...censoring._outcome import Outcome
from .._censoring import FollowUp


def share_beyond_follow_up(follow_up: FollowUp, curves: Curves, outcome: Outcome) -> float:
    """The share of some rows whose time the law puts after the cohort's last.

    It is the mean of (1 − δᵢ) Sᵢ(last) / Sᵢ(Yᵢ), over the rows of ``curves`` and ``outcome``.
    """
    observed = follow_up.observed
    last = observed.time[observed.mass > 0].max()
    if last >= (follow_up.horizon or torch.inf):
        return 0.0
    chance = curves.given(outcome.time).at(last[None])[:, 0]
    chance = chance.nan_to_num_(0).masked_fill_(outcome.event, 0)
    return float(outcome.weighted(chance).sum() / outcome.mass.sum())


def tail_fact(share: float) -> str:
    return f"{share:.0%} of the completed times lie beyond follow-up"


def tail_notes(share: float) -> list[str]:
    note = (
        f"{tail_fact(share)}, where the data cannot check the law. Directions of effects and "
        "curves within follow-up hold, but long predicted times and differences between levels "
        "rest on its tail. Effects up to a horizon do not."
    )
    return [note] if share >= 0.5 else []
