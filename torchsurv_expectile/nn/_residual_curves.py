"""Survival curves from any model's log times."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import as_vector, back_to, bad_rows, check_aligned, exact, widened
from ..censoring._buckley_james import residual_curve
from ..censoring._kaplan_meier import StepCurve
from ..censoring._outcome import Outcome, check_length, check_row_times
from ..curves._survival import Curves, quantiles_at
from ._loss import ExactState, readable


class ResidualCurves(ExactState):
    """The Kaplan-Meier curve of a trained model's residuals, shifted by each new prediction.

    Build it with ``from_cohort`` once training has ended. It takes one level's log times, assumes
    one error distribution for all x, and is flat past the largest residual. Its state is in
    ``state_dict``.

    Examples:
        >>> curves = ResidualCurves.from_cohort(torch.zeros(4), [1, 1, 0, 1], [1, 2, 3, 4])
        >>> curves.survival(torch.zeros(1), times=[1.5, 2.5]).tolist()
        [[0.75, 0.5]]
    """

    knots: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._add_buffers("knots", "values")

    @classmethod
    def from_cohort(
        cls, log_time: Any, event: Any, time: Any, *, min_time: float | None = None
    ) -> Self:
        """From the model's predictions in eval mode, for the training cohort or a held-out one."""
        check_aligned(log_time=log_time, event=event, time=time)
        outcome = Outcome.checked(event, time, min_time=min_time)
        outcome.require_event()
        log_time = exact(as_vector("log_time", log_time), outcome.time.device)
        check_length("log_time", log_time, len(outcome))
        finite = log_time.isfinite()
        if not finite.all():
            raise InputError(f"log_time must be finite: {bad_rows(~finite, log_time)}.")
        residuals = replace(outcome, time=outcome.time.log() - log_time)
        knots, values = residual_curve(residuals)
        curves = cls()
        curves._store("knots", knots)
        curves._store("values", values)
        return curves

    def survival(self, log_time: Any, times: Any) -> Tensor:
        """The probabilities of surviving beyond ``times``: shape (n, T), in float64.

        ``times`` has shape (T,), or (n, T) for each row's own. The curves move in steps,
        so they have no gradient.
        """
        log_time = as_vector("log_time", log_time)
        times = check_row_times(times, len(log_time))
        return back_to(self._curves(log_time).at(times), log_time.device)

    def quantile(self, log_time: Any, q: Any) -> Tensor:
        """The time by which a share ``q`` has had the event; NaN where the curve ends first."""
        log_time = as_vector("log_time", log_time)
        return readable(back_to(quantiles_at(self._curves(log_time), q), log_time.device))

    def _curves(self, log_time: Tensor) -> Curves:
        if not len(self.knots):
            raise InputError("Build it with ResidualCurves.from_cohort(log_time, event, time).")
        device = log_time.device
        errors = StepCurve(self._stored("knots", device), self._stored("values", device))
        location = widened(log_time)
        return Curves(errors, location, torch.ones_like(location))
