"""A censored row is completed from a fitted law, whose spread may depend on the features."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._errors import Caution, InputError, listing
from ...censoring._curves import CurveModel, Curves
from ...censoring._outcome import Outcome
from ...censoring._tally import Tally
from ...censoring._weights import Diagnostics, Weighting
from ...design._design import Design, check_wide_width
from ...design._rows import Rows
from ...design._sample import Sample, law_sample_size, sample_of
from ...design._terms import Terms
from .._method import LEAST_EVENTS, Method, refuse_weight_options
from ..solver._identify import Identified
from ..solver._penalty import Penalty
from ..solver._solver import Refit, Solver
from ..weights._method import Weights
from ._completed import CompletedNewton, CompletedRows
from ._completion import TailTable
from ._fit import FittedLaw
from ._posterior import definite_factor
from ._sandwich import law_sandwich

if TYPE_CHECKING:
    from .._options import Options

_LEAST_ROWS = 15


def tail_fact(share: float) -> str:
    return f"{share:.0%} of the completed times lie beyond follow-up"


def tail_notes(share: float) -> list[str]:
    note = (
        f"{tail_fact(share)}, where the data cannot check the law. Directions of effects and "
        "curves within follow-up hold, but long predicted times and differences between levels "
        "rest on its tail. Effects up to a horizon do not."
    )
    return [note] if share >= 0.5 else []


class Model(Method):
    score_name = "likelihood"
    title = "completed from a fitted law"
    takes_ridge = True
    check_width = staticmethod(check_wide_width)

    def __init__(self, weighting: Weighting, observed: Outcome) -> None:
        refuse_weight_options("model", weighting, observed)
        super().__init__(weighting, observed)
        self._followed = observed.censored_at(weighting.horizon)
        self._law_covariance: Tensor | None = None
        # With nothing to complete, this is ordinary expectile regression: every weight is 1.
        is_complete = observed.entry is None and bool(self.outcome.event.all())
        is_held = not isinstance(observed, Tally)
        self._ordinary = Weights(weighting, observed) if is_complete and is_held else None

    @classmethod
    def check(cls, options: "Options") -> None:
        pass

    @classmethod
    def needs_only_sums(cls, options: "Options") -> bool:
        resamples = options.stderr in ("bootstrap", "jackknife") or options.lam == "cv"
        return not (resamples or options.cross_validate)

    @classmethod
    def weight_facts(cls, diagnostics: Diagnostics) -> dict[str, str]:
        return {}

    def prepare(self, design: Design, terms: Terms, options: "Options") -> None:
        super().prepare(design, terms, options)
        if self._ordinary is not None:
            self._ordinary.prepare(design, terms, options)
        horizon, ridge = self.weighting.horizon, options.ridge
        # The law counts observations, and the loss sums the case weights as they are.
        ridge = ridge if isinstance(ridge, str) else ridge * self.observed.worth
        self.require_spread_of_times()
        self._is_wide = int((~design.constant).sum()) >= self.diagnostics.events
        spread: Any = [effect.columns for effect in terms.effects if not effect.margins]
        if options.spread != "auto":
            columns = terms.find(
                "spread", options.spread if isinstance(options.spread, list) else []
            )
            spread = torch.tensor(columns, dtype=torch.int64, device=design.solve_device)
            spread = spread[~design.constant[spread]]
        self._law = law = FittedLaw(
            design,
            self._followed,
            self.sample._replace(outcome=self.sample.outcome.censored_at(horizon)),
            spread=spread,
            ridge="auto" if self._is_wide and not ridge else ridge,
            penalised=self.penalised,
            needs_information=options.stderr is not None or options.lam in ("bic", "aic"),
        )
        self._rows = CompletedRows(design, self._followed, law.law, law.table, horizon)
        self.scores_sets = self._ordinary is None and not self._is_wide

    def require_spread_of_times(self) -> None:
        seen = self.sample.outcome.censored_at(self.weighting.horizon)
        times = seen.time[seen.weighted(seen.event) > 0]
        if len(times) and times.min() == times.max():
            raise InputError(
                f"Every event is at time {float(times[0]):g}, so no law can be fitted to them. "
                "Check the time column, or choose a later horizon."
            )

    @cached_property
    def sample(self) -> Sample:
        return sample_of(self.design.rows, self.observed, law_sample_size(self.design.width))

    @cached_property
    def _beyond_follow_up(self) -> float:
        x, outcome, _ = self.sample
        curves = self._law.law.in_original_units(self.design, None).curves(x, x[:, 0])
        return self.share_beyond_follow_up(curves, outcome)

    def share_beyond_follow_up(self, curves: Curves, outcome: Outcome) -> float:
        """The share of some rows whose time the law puts after the cohort's last."""
        last = self.observed.time[self.observed.mass > 0].max()
        if last >= (self.weighting.horizon or torch.inf):
            return 0.0
        chance = curves.given(outcome.time).at(last[None])[:, 0]
        chance = chance.nan_to_num_(0).masked_fill_(outcome.event, 0)
        return float(outcome.weighted(chance).sum() / outcome.mass.sum())

    def facts(self) -> dict[str, str]:
        names = self.terms.naming(self._law.law.columns.tolist())
        spread = f"depends on {listing(names, most=10)}" if names else "the same for everyone"
        if self.options.spread == "auto":
            spread += " (chosen from the data)" if names else " (no strong evidence otherwise)"
        facts = super().facts() | {"Spread": spread}
        facts["Tail"] = tail_fact(self._beyond_follow_up)
        if not self.sample.is_whole:
            binned = "; follow-up from binned times" * isinstance(self.observed, Tally)
            facts["Sample"] = (
                f"the law's form, checks and plots are from {len(self.sample.x):,} rows{binned}"
            )
        if self._law.ridge:
            chosen = not isinstance(self.options.ridge, float) or not self.options.ridge
            facts["Ridge"] = (
                f"{self._law.ridge / self.observed.worth:.3g}"
                + " (by marginal likelihood)" * chosen
            )
        return facts

    def notes(self) -> list[str]:
        notes = super().notes() + tail_notes(self._beyond_follow_up)
        if not self.options.fit_intercept:
            notes.append(
                "The law always has an intercept, so its curves and medians need not agree with "
                "predicted times that have none."
            )
        if not self._law.mode.converged:
            notes.append(Caution("The law's fit did not converge, so the results are approximate."))
        return notes

    def solver(self, tau: float, *, rough: bool) -> Solver:
        if self._ordinary is not None:
            return self._ordinary.solver(tau, rough=rough)
        solver = CompletedNewton(self._rows, tau, self.options.fit_intercept)
        solver.converged = self._law.mode.converged
        return solver

    @property
    def ridge(self) -> Tensor:
        return self._law.ridge / self.observed.worth * self.penalised.to(torch.float64)

    def identify(self, gram: Tensor, used: Tensor) -> Identified:
        if not self._law.ridge:
            return super().identify(gram, used)
        penalty, is_wide = Penalty.only(used, self.ridge), int(used.sum()) > self.diagnostics.events
        note = (
            f"There are more coefficients ({int(used.sum()):,}) than events "
            f"({self.diagnostics.events:,}), so a ridge was added, by marginal likelihood."
        )
        notes = [note] if self._is_wide and not self.options.ridge else []
        return Identified(penalty, used if is_wide else torch.zeros_like(used), is_wide, notes)

    def deviance(self, solver: Solver, pilot: Refit) -> Callable[[Tensor], float]:
        """The Wald statistic of the terms that are left out."""
        if not self.scores_sets:
            return super().deviance(solver, pilot)
        covariance, _ = self.sandwich([pilot])
        covariance.diagonal().mul_(1 + 1e-9)
        estimate = pilot.coef[pilot.used]

        def wald(coef: Tensor) -> float:
            out = (coef[pilot.used] == 0).nonzero()[:, 0]
            factor, _ = definite_factor(covariance[out[:, None], out])
            return float(estimate[out] @ torch.cholesky_solve(estimate[out, None], factor))

        return wald

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Callable[[Tensor], float]:
        """The completed loss of the held-out rows, under the training rows' law."""
        if self._ordinary is not None and held_out.restricted(self.weighting.horizon).event.all():
            return self._ordinary.fold_scorer(rows, held_out, tau)
        law, horizon = self._law, self.weighting.horizon
        design, followed = self.design.on(rows), held_out.censored_at(horizon)
        completed = CompletedRows(design, followed, law.law, law.table, horizon)
        return lambda coef: completed.loss(coef, tau) / len(held_out)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        if self._ordinary is not None:
            return self._ordinary.sandwich(refits)
        size = sum(int(refit.used.sum()) for refit in refits)
        covariance = law_sandwich(self._rows, self._law.mode, refits)
        self._law_covariance = covariance[size:, size:]
        return covariance[:size, :size], []

    def can_measure(self, events: float, rows: float) -> bool:
        """Censored rows inform the law too, so a large group needs few events."""
        return events >= LEAST_EVENTS or (events > 0 and rows >= _LEAST_ROWS)

    def linear_curves(self, central: Tensor, selected: Tensor) -> CurveModel:
        mode, horizon = self._law.on_terms(selected), self.weighting.horizon
        covariance = self._law_covariance if mode is self._law.mode else None
        if covariance is None and self.options.stderr is not None and not self._is_wide:
            table = TailTable(mode.law.errors.to(self.design.rows.device))
            covariance = law_sandwich(
                CompletedRows(self.design, self._followed, mode.law, table, horizon), mode, []
            )
        return mode.law.in_original_units(self.design, horizon, covariance)
