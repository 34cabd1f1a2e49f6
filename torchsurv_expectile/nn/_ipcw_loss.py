"""The paper's objective as a loss module."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._errors import InputError, warn
from .._tensors import as_vector, bad_rows, exact_device
from ..censoring._expectile import ipcw_expectile_loss
from ..censoring._kaplan_meier import StepCurve
from ..censoring._outcome import Outcome, check_length, check_weights, reaches
from ..censoring._settings import Curve, Horizon, check_horizon
from ..censoring._weights import OWN_LOOP_REMEDY, Weighting, invert, warn_beyond_curve
from ._loss import HorizonLoss, Reduction
from ._network import is_augmented


class IPCWExpectileLoss(HorizonLoss):
    """Σ w · |τ − 1{r < 0}| · r², where r = log(time) − estimate and w is a censoring weight.

    The weights belong to the whole training cohort, so the loss adds up exactly over batches.
    Pass them with each batch, as ``SurvivalDataModule`` serves them, or build the loss with
    ``from_cohort``. It is computed in float32, or in float64 for float64 estimates.

    On most real cohorts, give either of those ``horizon="auto"``. Without a horizon, the weights
    see only the subjects who fail within follow-up. ``AIPCWExpectileLoss`` learns from every row.

    Args:
        tau: The expectile level in (0, 1), or a sequence of k levels for estimates of shape (n, k).
        reduction: ``"sum"`` adds over rows and levels; ``"mean"`` divides that by the batch's
            rows, censored ones too; ``"none"`` gives shape (n,), or (n, k) for a sequence.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        validate: Check the values in each batch. That waits for the device, so turn it off once
            the cohort has been checked. Compiled code checks shapes only.
        horizon: Train for min(T, horizon). The loss takes each outcome as it is, and restricts it.
            "auto" needs ``from_cohort`` or ``start_from``.

    Attributes:
        horizon: As given or chosen. It is part of ``state_dict``, like the next.
        diagnostics: With ``from_cohort``, how far the cohort's follow-up supports the weights.

    Examples:
        >>> criterion = IPCWExpectileLoss.from_cohort([1, 0, 1], [1.0, 2.0, 3.0], tau=0.25)
        >>> criterion(torch.tensor([2.0, 0.0]), [1, 0], [1.0, 2.0])  # 0.75 · 2² over 2 rows
        tensor(1.5000)
    """

    curve_time: Tensor
    _chooses_horizon = False
    """Whether its horizon is "auto", and no cohort or loaded state has settled it yet."""

    def __init__(
        self,
        *,
        tau: float | Sequence[float] = 0.5,
        reduction: Reduction = "mean",
        min_time: float | None = None,
        validate: bool = True,
        horizon: Horizon = None,
    ) -> None:
        super().__init__(tau=tau, reduction=reduction, min_time=min_time, validate=validate)
        horizon = check_horizon(horizon)
        self._chooses_horizon = horizon == "auto"
        self.horizon = None if horizon == "auto" else horizon
        self._add_buffers("curve_time", "curve_survival")

    @classmethod
    def from_cohort(
        cls,
        event: Any,
        time: Any,
        *,
        tau: float | Sequence[float] = 0.5,
        reduction: Reduction = "mean",
        curve: Curve = "kaplan-meier",
        min_time: float | None = None,
        validate: bool = True,
        horizon: Horizon = None,
    ) -> Self:
        """A loss that holds the training cohort's censoring curve in buffers, so needs no weights.

        An event later than the curve reaches gets weight 0, with a warning. It also warns if
        follow-up is too short for the weights.
        """
        loss = cls(tau=tau, reduction=reduction, min_time=min_time, validate=validate)
        loss._take_cohort(event, time, Weighting(horizon, curve))
        return loss

    def start_from(self, event: Any, time: Any, *, curve: Curve = "kaplan-meier") -> Self:
        """Take a training cohort's curve in place, as ``from_cohort`` does.

        A horizon that has been given, chosen or loaded stays.
        """
        horizon: Horizon = "auto" if self._chooses_horizon else self.horizon
        self._take_cohort(event, time, Weighting(horizon, curve))
        return self

    def _take_cohort(self, event: Any, time: Any, weighting: Weighting) -> None:
        outcome = Outcome.checked(event, time, min_time=self.min_time)
        outcome.require_event()
        weighting = weighting.for_cohort(outcome)
        weighted = weighting.weigh(outcome)
        self.horizon, self.diagnostics = weighting.horizon, weighted.diagnostics
        self._chooses_horizon = False
        warn(*weighted.follow_up_cautions(self.horizon, OWN_LOOP_REMEDY))
        knots, values = weighting.censoring_curve(outcome)
        # A first knot before all times tells a cohort without censoring from no cohort.
        self._store("curve_time", torch.cat([knots.new_full((1,), -1), knots]))
        self._store("curve_survival", torch.cat([values.new_ones(1), values]))

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        self._chooses_horizon &= prefix + "cohort" not in state_dict
        super()._load_from_state_dict(state_dict, prefix, *args)

    def forward(self, estimate: Tensor, event: Any, time: Any, weight: Any = None) -> Tensor:
        """The loss of log times ``estimate``. Censored rows add 0 whatever their ``weight``."""
        estimate, event, time = self._batch(estimate, event, time)
        if self._chooses_horizon:
            raise InputError(
                "horizon='auto' needs the training cohort. Call start_from(event, time), or build "
                "the loss with from_cohort; or give the horizon to SurvivalDataModule, whose "
                "batches a loss without a horizon then takes."
            )
        if is_augmented(weight):
            raise InputError("These weights are for censoring='aipcw', so use AIPCWExpectileLoss.")
        if weight is not None:
            weight = as_vector("weight", weight)
            check_length("weight", weight, len(time))
            if self._checks:
                self._check_weights(weight, event, time)
        if self.horizon is not None:
            event = event | reaches(time, self.horizon).to(event.device)
            time = time.clamp_max(self.horizon)
        if weight is None:
            weight = self._weights(event, time)
        weight = weight.to(estimate.dtype).to(estimate.device)
        log_time = self._log(time, estimate)
        return self._reduce(ipcw_expectile_loss(estimate, log_time, event, weight, self._levels))

    def _check_weights(self, weight: Tensor, event: Tensor, time: Tensor) -> None:
        check_weights("weight", weight)
        if self.horizon is None:
            return
        is_lost = reaches(time, self.horizon).cpu() & ~event.cpu() & (weight == 0).cpu()
        if is_lost.any():
            raise InputError(
                f"weight is 0 for rows that reach the horizon of {self.horizon:g}, so it belongs "
                f"to the whole follow-up: {bad_rows(is_lost, time.cpu())}. Give the data module "
                "the horizon, or compute the weights from restrict(event, time, horizon=...)."
            )

    def _weights(self, event: Tensor, time: Tensor) -> Tensor:
        """δ / Ĝ(Y−) for a batch, from the stored censoring curve."""
        if not len(self.curve_time):
            raise InputError(
                "The loss needs the whole cohort's censoring weights: pass weight (from "
                "ipcw_weights), or build it with IPCWExpectileLoss.from_cohort(event, time)."
            )
        device = exact_device(event.device)
        # The knots take the batch's precision, so that times tied in the cohort stay tied.
        knots = self._stored("curve_time", device).to(time.dtype)
        curve = StepCurve(knots, self._stored("curve_survival", device))
        event = event.to(device)
        weight = invert(event, curve.before(time.to(device)))
        if self._checks:
            warn_beyond_curve(event, weight)
        return weight
