"""What a row is expected to add to the expectile loss, under a law for what was not seen of it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._expectile import asymmetry
from ...censoring._imputation import Expected
from ...censoring._law import ErrorLaw, log_survival
from ...censoring._outcome import Outcome

# The table is even in the logit of the probability, and reaches probabilities of 1e-13.
_REACH, _STEP = 30.0, 0.05


class Tail(NamedTuple):
    """The law beyond each of some points z."""

    z: Tensor
    log_survival: Tensor
    first: Tensor
    """E[ε − z], given ε > z."""
    second: Tensor
    """E[(ε − z)²], given ε > z."""

    def capped(self, cap: "Tail | None") -> "Tail":
        """The same for min(ε, cap), where no z is beyond its cap."""
        if cap is None:
            return self
        reach = (cap.log_survival - self.log_survival).exp()
        second = self.second - reach * (cap.second + 2 * (cap.z - self.z) * cap.first)
        return self._replace(first=self.first - reach * cap.first, second=second)

    def about(self, point: Tensor) -> Tensor:
        """Shape (3, n): E[(ε − point)ᵏ] for k = 0, 1 and 2."""
        gap = self.z - point
        mean = gap + self.first
        return torch.stack([torch.ones_like(gap), mean, gap * (mean + self.first) + self.second])


class TailTable:
    """The tail integrals of one law, tabulated once and read by cubic interpolation."""

    def __init__(self, law: ErrorLaw) -> None:
        self.law, count = law, round(2 * _REACH / _STEP) + 1
        logit = torch.linspace(-_REACH, _REACH, count, dtype=torch.float64, device=law.knots.device)
        z = law.inverse(logit)
        slope, survival, gap = law.logit_and_slope(z)[1], logit.neg().sigmoid(), z.diff()
        hazard = (1 - survival) * slope

        def integral(values: Tensor, derivative: Tensor, beyond: Tensor) -> Tensor:
            """From each z on, by the trapezoid rule with its end correction."""
            pieces = gap * (values[1:] + values[:-1]) / 2 - gap**2 * derivative.diff() / 12
            return torch.cat([pieces, beyond[None]]).flip(0).cumsum(0).flip(0)

        first = integral(survival, -hazard * survival, survival[-1] / slope[-1])
        second = 2 * integral(first, -survival, first[-1] / slope[-1])
        values = torch.stack([first, second], dim=1) / survival[:, None]
        lower = torch.stack([torch.ones_like(z), 2 * values[:, 0]], dim=1)
        rates = (hazard[:, None] * values - lower) * (_STEP / slope[:, None])
        rise, left, right = values.diff(dim=0), rates[:-1], rates[1:]
        cubic = [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        self._cubics = torch.cat(cubic, dim=1)
        self.start = z[0]
        self.variance = float(values[0, 1] - values[0, 0] ** 2)
        self.mean = float(z[0] + values[0, 0])

    def expectile(self, tau: float) -> float:
        point = self.start.new_tensor([self.mean])
        for _ in range(0 if tau == 0.5 else 4):
            tail = self.at(point)
            above = (2 * tau - 1) * tail.log_survival.exp()
            point = point + ((1 - tau) * (self.mean - point) + above * tail.first) / (
                1 - tau + above
            )
        return float(point)

    def at(self, z: Tensor) -> Tail:
        logit = self.law.logit(z)
        place = (logit.clamp(-_REACH, _REACH - 1e-9) + _REACH) / _STEP
        cubic = self._cubics.index_select(0, place.nan_to_num().long()).view(-1, 4, 2)
        within, value = place.frac()[:, None], cubic[:, 3]
        for power in (2, 1, 0):
            value = torch.addcmul(cubic[:, power], value, within)
        first, second = value.T
        before = (self.start - z).clamp_min(0)  # no mass lies before the table
        return Tail(z, log_survival(logit), first + before, second + before * (2 * first + before))


class _Unseen:
    """Subjects whose time is only known to lie beyond a start, and is cut at the horizon."""

    def __init__(
        self, table: TailTable, z: Tensor, location: Tensor, scale: Tensor, horizon: float | None
    ) -> None:
        self._table, self._location, self._scale, self._cap = table, location, scale, None
        if horizon is not None:
            self._cap = table.at((location.new_tensor(horizon).log() - location) / scale)
            z = z.minimum(self._cap.z)
        self.tail = table.at(z).capped(self._cap)
        self._units = torch.stack([torch.ones_like(scale), scale, scale.square()])

    def expected(self, prediction: Tensor, tau: float) -> Tensor:
        """Shape (3, n), the fields of ``Expected``."""
        point, tail, cap = (prediction - self._location) / self._scale, self.tail, self._cap
        terms = (1 - tau) * tail.about(point)
        if tau != 0.5:  # the part of the tail that lies above the prediction weighs τ instead
            start = point.maximum(tail.z)
            upper = self._table.at(start if cap is None else start.minimum(cap.z)).capped(cap)
            share = (upper.log_survival - tail.log_survival).exp()
            share = share if cap is None else share * (point <= cap.z)
            terms += (2 * tau - 1) * share * upper.about(point)
        return terms * self._units


class Completion:
    """Rows whose log times have the law location + scale · ε.

    An event adds its own loss, and a censored row its expected loss beyond its time. A row that
    entered late was seen only because it lived that long, so it shares its weight with the
    expected loss before its entry. With a horizon, ``outcome`` is censored there.
    """

    def __init__(
        self,
        table: TailTable,
        outcome: Outcome,
        location: Tensor,
        scale: Tensor,
        horizon: float | None,
    ) -> None:
        def beyond(time: Tensor, rows: Tensor | slice) -> _Unseen:
            z = ((time.log() - location[rows]) / scale[rows]).maximum(table.start)
            return _Unseen(table, z, location[rows], scale[rows], horizon)

        self._log_time, self._unseen_rows = outcome.time.log(), (~outcome.event).nonzero()[:, 0]
        self._censored = beyond(outcome.time[self._unseen_rows], self._unseen_rows)
        self._empty = (outcome.time == 0).nonzero()[:, 0]
        self._entered = self._whole = None
        if outcome.entry is not None:
            self._entered = beyond(outcome.entry, slice(None))
            self._whole = beyond(torch.zeros_like(outcome.entry), slice(None))

    def expected(self, prediction: Tensor, tau: float) -> Expected:
        residual, rows = self._log_time - prediction, self._unseen_rows
        side = asymmetry(residual < 0, tau, residual.dtype)
        terms = torch.stack([side, side * residual, side * residual.square()])
        if len(rows):
            terms.index_copy_(1, rows, self._censored.expected(prediction[rows], tau))
        if self._entered is not None and self._whole is not None:
            terms -= self._entered.expected(prediction, tau)
            terms *= self._entered.tail.log_survival.exp()
            terms += self._whole.expected(prediction, tau)
        return Expected(*terms.index_fill_(1, self._empty, 0))  # censored at 0: nothing is known
