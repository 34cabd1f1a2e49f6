"""A row's expected loss given its censoring, and the exact solver for the sum of those.

This is the idea of Buckley and James, with the expectation under a parametric model. The model is
fitted first, so the loss is fixed, smooth and convex.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...censoring._buckley_james import Expectations
from ...censoring._expectile import asymmetry
from ...censoring._outcome import Outcome
from ...curves._distribution import ErrorDistribution, log_survival
from ...design._design import Design
from ...design._rows import TensorRows, add_gram
from ...design._sums import VectorSum
from ...design._terms import INTERCEPT, SLOPES
from ..solver._smooth import LARGE, Measured, SmoothNewton
from ._likelihood import BLOCK_ROWS, Block, LocationScale, standardised_runs

# The table is even in the logit of the probability, and reaches probabilities of 1e-13.
_REACH, _STEP = 30.0, 0.05
_EXPECTILE_STEPS = 4
# Bounds that hold less than this share would lose the table's digits, so their middle counts.
_LEAST_SHARE = 1e-6
# The blocks of a cohort with no more values than this have their expected losses set up once, and
# kept.
_MOST_KEPT_VALUES = 2**22
# Beside this many covariates in memory, a larger cohort's are small, and are kept too.
_WIDE = 32


class Tail(NamedTuple):
    """The model beyond each of some points z."""

    z: Tensor
    log_survival: Tensor
    first: Tensor
    """E[ε − z], given ε > z."""
    second: Tensor
    """E[(ε − z)²], given ε > z."""

    def capped(self, cap: "Tail | None") -> "Tail":
        """The same for min(ε, c), where no z is beyond its cap c.

        With r = P(ε > c | ε > z), the first moment loses r · first(c), and the second loses
        r · (second(c) + 2 (c − z) first(c)).
        """
        if cap is None:
            return self
        reach = (cap.log_survival - self.log_survival).exp()
        second = self.second - reach * (cap.second + 2 * (cap.z - self.z) * cap.first)
        return self._replace(first=self.first - reach * cap.first, second=second)

    def about(self, point: Tensor) -> Tensor:
        """Shape (3, n): E[(ε − point)ᵏ] given ε > z, for k = 0, 1 and 2."""
        gap = self.z - point
        mean = gap + self.first
        return torch.stack([torch.ones_like(gap), mean, gap * (mean + self.first) + self.second])


def _integral_beyond(z: Tensor, values: Tensor, derivative: Tensor, remainder: Tensor) -> Tensor:
    """The integral from each z on, by the trapezoid rule with its end correction.

    ``remainder`` is the integral from the last z on.
    """
    gap = z.diff()
    pieces = gap * (values[1:] + values[:-1]) / 2 - gap**2 * derivative.diff() / 12
    return torch.cat([pieces, remainder[None]]).flip(0).cumsum(0).flip(0)


def _hermite_cubics(values: Tensor, rates: Tensor) -> Tensor:
    """The cubics on [0, 1] that join successive rows of ``values`` with the given derivatives.

    Shape (m, k) becomes (m − 1, 4 k): the k coefficients of each power, from the constant up.
    """
    rise = values.diff(dim=0)
    left, right = rates[:-1], rates[1:]
    quadratic = 3 * rise - 2 * left - right
    cubic = left + right - 2 * rise
    return torch.cat([values[:-1], left, quadratic, cubic], dim=1)


class TailTable:
    """The tail integrals of one model, tabulated once and read by cubic interpolation.

    With S(z) = P(ε > z), I₁(z) = ∫ S and I₂(z) = 2 ∫ I₁, both from z on, the moments of a ``Tail``
    are mₖ = Iₖ / S. Their derivatives are mₖ′ = hazard · mₖ − k mₖ₋₁, where m₀ = 1.
    """

    def __init__(self, errors: ErrorDistribution) -> None:
        self.errors = errors
        count = round(2 * _REACH / _STEP) + 1
        logit = torch.linspace(
            -_REACH, _REACH, count, dtype=torch.float64, device=errors.knots.device
        )
        z = errors.inverse(logit)
        _, slope = errors.logit_and_slope(z)
        survival = logit.neg().sigmoid()
        hazard = (1 - survival) * slope

        # Past the table the tail is exponential, with the last slope as its rate.
        first = _integral_beyond(z, survival, -hazard * survival, survival[-1] / slope[-1])
        second = 2 * _integral_beyond(z, first, -survival, first[-1] / slope[-1])
        moments = torch.stack([first, second], dim=1) / survival[:, None]
        lower_moments = torch.stack([torch.ones_like(z), 2 * moments[:, 0]], dim=1)
        derivatives = hazard[:, None] * moments - lower_moments
        z_per_step = _STEP / slope[:, None]
        self._cubics = _hermite_cubics(moments, derivatives * z_per_step)

        self.start = z[0]
        self.variance = float(moments[0, 1] - moments[0, 0] ** 2)
        self.mean = float(z[0] + moments[0, 0])

    def expectile(self, tau: float) -> float:
        """The root e of (1 − τ)(mean − e) + (2τ − 1) S(e) m₁(e), by a few of Newton's steps."""
        if tau == 0.5:
            return self.mean
        point = self.start.new_tensor([self.mean])
        for _ in range(_EXPECTILE_STEPS):
            tail = self.at(point)
            above = (2 * tau - 1) * tail.log_survival.exp()
            score = (1 - tau) * (self.mean - point) + above * tail.first
            point = point + score / (1 - tau + above)
        return float(point)

    def at(self, z: Tensor) -> Tail:
        """The tail beyond each point of a vector."""
        logit = self.errors.logit(z)
        place = (logit.clamp(-_REACH, _REACH - 1e-9) + _REACH) / _STEP
        cubic = self._cubics.index_select(0, place.nan_to_num().long()).view(-1, 4, 2)
        within = place.frac()[:, None]
        moments = cubic[:, 3]
        for power in (2, 1, 0):
            moments = torch.addcmul(cubic[:, power], moments, within)
        first, second = moments.T
        before = (self.start - z).clamp_min(0)  # no mass lies before the table
        return Tail(z, log_survival(logit), first + before, second + before * (2 * first + before))


class _CensoredRows:
    """Subjects whose time is only known to lie beyond a start, and is cut at the horizon."""

    def __init__(
        self, table: TailTable, z: Tensor, location: Tensor, scale: Tensor, horizon: float | None
    ) -> None:
        self._table, self._location, self._scale = table, location, scale
        self._cap = None
        if horizon is not None:
            self._cap = table.at((location.new_tensor(horizon).log() - location) / scale)
        self.tail = self._tail_beyond(z)
        self._units = torch.stack([torch.ones_like(scale), scale, scale.square()])

    def _tail_beyond(self, z: Tensor) -> Tail:
        if self._cap is not None:
            z = z.minimum(self._cap.z)
        return self._table.at(z).capped(self._cap)

    def expected(self, prediction: Tensor, tau: float) -> Tensor:
        """Shape (3, n), the fields of ``Expectations``.

        For the residual r and k = 0, 1 and 2 they are (1 − τ) E[rᵏ] + (2τ − 1) E[rᵏ 1{r ≥ 0}].
        """
        point = (prediction - self._location) / self._scale
        terms = (1 - tau) * self.tail.about(point)
        if tau != 0.5:
            above = self._tail_beyond(point.maximum(self.tail.z))
            chance_above = (above.log_survival - self.tail.log_survival).exp()
            if self._cap is not None:
                chance_above = chance_above * (point <= self._cap.z)
            terms += (2 * tau - 1) * chance_above * above.about(point)
        return terms * self._units


class _IntervalEvents(NamedTuple):
    """Interval-censored events. With the ``share`` s = P(T ≤ upper | T > lower),

    E[f | lower < T ≤ upper] = (E[f | T > lower] − (1 − s) · E[f | T > upper]) / s.
    """

    rows: Tensor
    share: Tensor
    lower: _CensoredRows
    upper: _CensoredRows

    def expected(self, prediction: Tensor, tau: float) -> Tensor:
        later = self.upper.expected(prediction, tau)
        return later + (self.lower.expected(prediction, tau) - later) / self.share


class ExpectedLoss:
    """Rows whose log times have the model location + scale · ε.

    An event adds its own loss, a censored row its expected loss beyond its time, and an
    interval-censored event its expected loss between them. A row that entered late was seen only
    because it lived that long, so it shares its weight with the expected loss before its entry.
    With a horizon, ``outcome`` is censored there.
    """

    def __init__(
        self,
        table: TailTable,
        outcome: Outcome,
        location: Tensor,
        scale: Tensor,
        horizon: float | None,
    ) -> None:
        def beyond(time: Tensor, rows: Tensor | slice) -> _CensoredRows:
            z = ((time.log() - location[rows]) / scale[rows]).maximum(table.start)
            return _CensoredRows(table, z, location[rows], scale[rows], horizon)

        self._log_time = outcome.time.log()
        if outcome.upper is not None and horizon is not None:  # the middle may lie beyond it
            self._log_time.clamp_max_(math.log(horizon))
        self._censored_rows = (~outcome.event).nonzero()[:, 0]
        self._censored = beyond(outcome.time[self._censored_rows], self._censored_rows)
        self._between = None
        if outcome.lower is not None and outcome.upper is not None:
            bounds = torch.stack([outcome.lower, outcome.upper])
            a, b = table.errors.cumulative_hazard((bounds.log() - location) / scale)
            share = -torch.expm1(a - b)
            rows = (share > _LEAST_SHARE).nonzero()[:, 0]
            lower, upper = (beyond(bound[rows], rows) for bound in bounds)
            self._between = _IntervalEvents(rows, share[rows], lower, upper)
        self._empty_rows = (outcome.time == 0).nonzero()[:, 0]
        self._entered = self._whole = None
        if outcome.entry is not None:
            self._entered = beyond(outcome.entry, slice(None))
            self._whole = beyond(torch.zeros_like(outcome.entry), slice(None))

    def at(self, prediction: Tensor, tau: float) -> Expectations:
        """Each row's terms f at its predicted log time, all of shape (n,).

        With delayed entry they become E[f] + P(T > entry) · (f − E[f | T > entry]).
        """
        residual = self._log_time - prediction
        side = asymmetry(residual < 0, tau, residual.dtype)
        terms = torch.stack([side, side * residual, side * residual.square()])
        rows = self._censored_rows
        if len(rows):
            terms.index_copy_(1, rows, self._censored.expected(prediction[rows], tau))
        if self._between is not None:
            rows = self._between.rows
            terms.index_copy_(1, rows, self._between.expected(prediction[rows], tau))
        if self._entered is not None and self._whole is not None:
            terms -= self._entered.expected(prediction, tau)
            terms *= self._entered.tail.log_survival.exp()
            terms += self._whole.expected(prediction, tau)
        terms.index_fill_(1, self._empty_rows, 0)  # of a row censored at 0, nothing is known
        return Expectations(*terms)


class ExpectedLossRows:
    """A cohort's blocks, each with the model's account of what was not seen of it."""

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        model: LocationScale,
        table: TailTable,
        horizon: float | None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        """``dtype`` is that of the products behind curvatures and errors."""
        self.design, self.outcome, self.model, self.table = design, outcome, model, table
        self.horizon, self.dtype = horizon, dtype
        rows = design.shard.total
        is_small = rows <= LARGE and rows * design.width <= _MOST_KEPT_VALUES
        self.even_curvature: Tensor | None = None
        """The loss's Gram matrix at τ = 0.5, which is the same everywhere, once a solver has it."""
        self.first_sums: Any = None
        """What the first sandwich summed, which a later one may reuse."""
        self._keeps_x = is_small
        self._keeps = is_small or (isinstance(design.rows, TensorRows) and design.width >= _WIDE)

    def _read(self) -> Iterator[tuple[Block, ExpectedLoss]]:
        for block in self.model.blocks(self.design, self.outcome):
            expected_loss = ExpectedLoss(
                self.table, block.outcome, block.location, block.scale, self.horizon
            )
            yield block, expected_loss

    @cached_property
    def _kept(self) -> list[tuple[Block, ExpectedLoss]]:
        kept, nothing = [], self.design.scale.new_empty(0)
        for block, expected_loss in self._read():
            x = block.x.clone() if self._keeps_x else nothing
            kept.append((block._replace(x=x, clipped=nothing), expected_loss))
        return kept

    def blocks(self) -> Iterator[tuple[Block, ExpectedLoss]]:
        if not self._keeps:
            yield from self._read()
        elif self._keeps_x:
            yield from self._kept
        else:
            features = self.design.blocks(BLOCK_ROWS)
            for (block, expected_loss), (_, x) in zip(self._kept, features, strict=True):
                yield block._replace(x=x), expected_loss

    def loss(self, coef: Tensor, tau: float) -> float:
        total = self.design.scale.new_zeros(1)
        for block, expected_loss in self.blocks():
            terms = expected_loss.at(self.design.predict_block(block.x, coef), tau)
            total += block.outcome.weighted(terms.loss).sum()
        return float(self.design.shard.sum(total))


class ExpectedLossNewton(SmoothNewton):
    """Minimises Σ cᵢ E[ρ(log Tᵢ − zᵢ·θ)] plus a penalty, by proximal Newton steps.

    The expectation is under the model, given what was seen of the row.
    """

    def __init__(self, rows: ExpectedLossRows, tau: float, fit_intercept: bool) -> None:
        self._rows, self._tau = rows, tau
        self.sketch_is_exact = tau == 0.5
        super().__init__(rows.design.shard.total, self._start(fit_intercept))
        if self.sketch_is_exact:
            rows.even_curvature = self.quadratic.gram.clone()

    def _start(self, fit_intercept: bool) -> Tensor:
        """The model's own expectile, location + scale · expectile(ε), to first order in z."""
        model = self._rows.model
        shift = self._rows.table.expectile(self._tau) * model.log_scale[INTERCEPT].exp()
        start = model.location.clone()
        start[model.columns] += shift * model.log_scale[SLOPES]
        start[INTERCEPT] = start[INTERCEPT] + shift if fit_intercept else 0.0
        return start

    def _measure(self, coef: Tensor, *, with_gram: bool) -> Measured:
        design = self._rows.design
        score, columns = VectorSum(design), torch.arange(len(coef), device=design.rows.device)
        gram = design.scale.new_zeros(len(coef), len(coef)) if with_gram else None
        loss = design.scale.new_zeros(1)
        for block, expected_loss in self._rows.blocks():
            terms = expected_loss.at(design.predict_block(block.x, coef), self._tau)
            row_weight = block.outcome.row_weight
            score.add(block.x, row_weight * terms.score)
            loss += row_weight.dot(terms.loss)
            if gram is not None:
                weight = row_weight * terms.curvature
                for rows, z in standardised_runs(design, block.x, columns, self._rows.dtype):
                    add_gram(gram, z, weight[rows])
        if gram is not None:
            gram = design.shard.sum(gram).to(design.solve_device)
        return Measured(float(design.shard.sum(loss)), score.total(), gram)
