"""One arm's weighted departures from the law, which are the correction."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ....censoring._at_risk import AtRisk
from ....censoring._curves import LawModel
from ....censoring._outcome import Outcome
from ._arms import Arms
from ._clock import Clock, Exposure
from ._dropout import Dropout

# The table's survival runs between these logits, in steps that leave an error of about 1e-4.
_TABLE_LOGIT, _TABLE_POINTS = 12.0, 2**13
# A row may always count for this many of its arm's others, and in a large arm for √n of them.
_LEAST_BOUND = 10.0
# A late entrant stands for at most this many who did not live to enter.
_MOST_UNSEEN = 20.0


class GridLaw:
    """The law's curves on a grid, from a table. The correction makes up for the table's error."""

    def __init__(self, model: LawModel, grid: Tensor) -> None:
        self._model = model
        self._log_times = grid.clamp_min(1e-300).log()
        self._starts_late = bool(grid[0] > 0)
        errors = model.errors.to(grid.device)
        low, high = errors.inverse(grid.new_tensor([-_TABLE_LOGIT, _TABLE_LOGIT])).tolist()
        points = torch.linspace(low, high, _TABLE_POINTS, dtype=grid.dtype, device=grid.device)
        self._table = errors.at(points)
        self._low = low
        self._step = (high - low) / (_TABLE_POINTS - 1)

    def survival(self, terms: Tensor) -> Tensor:
        """Shape (n, K + 1): S(tₖ | x) / S(t₀ | x)."""
        curves = self._model.curves(terms, terms[:, :1].sum(1))
        rate = 1 / (curves.scale * self._step)
        offset = 0.5 - self._low / self._step - curves.location * rate
        places = torch.addcmul(offset[:, None], rate[:, None], self._log_times)
        survival = self._table.take(places.clamp_(0, _TABLE_POINTS - 1).long())
        if self._starts_late:
            return survival / survival[:, :1]
        survival[:, 0] = 1
        return survival


class GridLaws:
    """The law of the own cause, and of any competing one."""

    def __init__(self, arms: Arms, grid: Tensor) -> None:
        self._own = GridLaw(arms.model, grid)
        self._rival = GridLaw(arms.rival, grid) if isinstance(arms.rival, LawModel) else None

    def survival(self, terms: Tensor) -> Tensor:
        """Shape (n, K + 1), the chance of no event of any kind."""
        own = self._own.survival(terms)
        return own if self._rival is None else own.mul_(self._rival.survival(terms))

    def with_incidence(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        """That, and the own cause's incidence. Each fall is shared as the hazards' rises are."""
        assert self._rival is not None
        own, rival = self._own.survival(terms), self._rival.survival(terms)
        survival = own * rival
        share = (own.log().diff() / survival.log().diff()).nan_to_num_(0, 0, 0)
        return survival, pad((-survival.diff() * share).cumsum(1), (1, 0))


class Residuals:
    """For a row of the arm, R(t) = Σ over u ≤ t of [dN(u) − Y(u) dΛ(u)] / (π · S(u) · G(u−)).

    dΛ(u) / S(u) is the rise of 1 / S, which within a stretch follows the arm's clock.
    """

    def __init__(
        self, at_risk: AtRisk, grid: Tensor, end: float, dropout: Dropout, mass: float, share: float
    ) -> None:
        """``mass`` is the arm's, and ``share`` its share of the cohort's."""
        self.clock = Clock.of(at_risk.curve, grid, end)
        self._exposure = Exposure(self.clock, at_risk, grid, mass)
        self._grid = grid
        self._dropout = dropout
        self._bound = max(_LEAST_BOUND, at_risk.size**0.5) / share
        self._entries: Tensor | None = None

    def learn_entries(self, survival: Tensor, outcome: Outcome) -> None:
        """With delayed entry, those who live longer are likelier to be in the cohort at all.

        That chance is p(x) = Σₖ fₖ S(tₖ | x), where f is the law of entry times among all who might
        have entered. Each row's weight is multiplied by p(x) over the mean of p among those.
        """
        assert outcome.entry is not None
        place = torch.searchsorted(self._grid, outcome.entry, right=True).sub_(1).clamp_min_(0)
        stands_for = (1 / survival.gather(1, place[:, None])[:, 0]).clamp_max(_MOST_UNSEEN)
        entries = torch.zeros_like(self._grid).index_add_(0, place, outcome.mass * stands_for)
        chance = survival @ entries
        self._entries = entries * (outcome.mass / chance).sum() / outcome.mass.sum()

    def bounded(self, weight: Tensor) -> Tensor:
        return weight.clamp_max(self._bound)

    def of(
        self,
        survival: Tensor,
        z: Tensor,
        inverse_chance: Tensor,
        outcome: Outcome,
        incidence: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The correction on the grid, (n, K), and the weight that the bound took from each row.

        ``survival`` has shape (n, K + 1), and ``inverse_chance`` is 1 / π. The correction is S · R.
        Given a cause's ``incidence`` F, it is Q − F · R, where

            Q(t) = Σ over u ≤ t of [dN₁(u) + (F / S)(u) dN(u) − Y(u) d(F / S)(u)] / (π · G(u−)).
        """
        stretch, through, event_weight = self._exposure.events(outcome)
        at_risk = self._exposure.at_risk(outcome)
        if self._entries is not None:
            inverse_chance = inverse_chance * (survival @ self._entries)
        weight = self._dropout.excess(z, outcome.entry, self._grid).mul_(inverse_chance[:, None])
        lost = (weight.gather(1, stretch)[:, 0] - self._bound).clamp_min(0)
        weight.clamp_max_(self._bound)

        def summed(values: Tensor, jump: Tensor | float = 0.0) -> Tensor:
            """Σ [(V(u) + jump) dN(u) − Y(u) dV(u)] · weight, for V on the grid."""
            rise = values.diff(dim=1)
            at_event = values.gather(1, stretch) + through * rise.gather(1, stretch) + jump
            steps = rise.mul_(at_risk).neg_().scatter_add_(1, stretch, event_weight * at_event)
            return steps.mul_(weight).cumsum_(1)

        residual = summed(survival.reciprocal())
        if incidence is None:
            return residual.mul_(survival[:, 1:]), lost
        assert outcome.competing is not None
        is_own = (~outcome.competing).double()[:, None]
        return summed(incidence / survival, is_own) - incidence[:, 1:] * residual, lost


def from_start(outcome: Outcome, start: float) -> Outcome:
    """The rows that are followed beyond ``start``, as if none had entered before it."""
    if outcome.entry is None or start == 0:
        return outcome
    outcome = outcome[outcome.time > start]
    assert outcome.entry is not None
    return replace(outcome, entry=outcome.entry.clamp_min(start))
