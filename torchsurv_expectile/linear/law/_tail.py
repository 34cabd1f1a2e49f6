"""How much of a fit rests on the part of the law that follow-up does not reach."""

import torch

from ..._errors import Caution, Note
from ...censoring._curves import Curves
from ...censoring._outcome import Outcome
from ...censoring._plateau import Plateau, open_plateau
from .._censoring import FollowUp

# From this share of the completed times on, much of a fit rests on the tail.
MUCH_TAIL = 0.25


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
    note = Note(
        f"{tail_fact(share)}, where the data cannot check the law. Time ratios, long predicted "
        "times and differences between levels all rest on its tail, and their intervals do not "
        "allow for that. A fit with a horizon inside follow-up does not rest on it.",
        "rests_on_tail",
    )
    return [note] if share >= MUCH_TAIL else []


def plateau_notes(outcome: Outcome, horizon: float | None) -> list[str]:
    """A caution if the cohort's curve levels off, and the fit reaches beyond follow-up."""
    plateau = open_plateau(outcome, horizon)
    return [] if plateau is None else [plateau_caution("The Kaplan-Meier curve", plateau)]


def plateau_caution(curve: str, plateau: Plateau) -> str:
    return Caution(
        f"{curve} {plateau}. The law has none, so time ratios, predicted times and curves "
        "beyond follow-up may be far off. Quote adjusted curves and means within follow-up, or "
        "set a horizon.",
        "cured_share",
    )
