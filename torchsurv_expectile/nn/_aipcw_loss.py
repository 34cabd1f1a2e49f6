"""The augmented objective as a loss module. ``censoring/_augmented.py`` has its formulas."""

import math
from collections.abc import Sequence
from typing import Any, Self, get_args

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, check_choice, warn
from .._tensors import CPU, as_vector, bad_rows, exact_device
from ..censoring._augmented import (
    MarginalWeights,
    ServedWeights,
    augmented_loss,
    marginal_curves,
    marginal_table,
)
from ..censoring._outcome import Outcome, check_length, reaches
from ..censoring._settings import Curve, Horizon, Target, check_horizon
from ..censoring._weights import Weighting
from ._loss import HorizonLoss, Reduction
from ._network import is_augmented

_LOG_IMPLAUSIBLE = math.log(1e-9)


class AIPCWExpectileLoss(HorizonLoss):
    """The paper's loss for min(T, horizon), augmented so that censored rows count too.

    A row's loss is Σₖ wₖ · |τ − 1{rₖ < 0}| · rₖ², where rₖ = log(tₖ) − estimate, over its own time
    and the times that it might have had. The signed weights wₖ add up to 1. With nothing censored
    before the horizon, it is ``IPCWExpectileLoss``. One row's loss may be negative.

    The weights belong to the whole training cohort, so the loss adds up exactly over batches.
    ``from_cohort`` takes them from two Kaplan-Meier curves, which assumes what the paper does:
    that censoring is independent of x. If it is not, let ``SurvivalDataModule(censoring="aipcw")``
    serve them. They are then doubly robust, and the loss needs no cohort.

    Args:
        tau: The expectile level in (0, 1), or a sequence of k levels for estimates of shape (n, k).
        reduction: ``"sum"`` adds over rows and levels; ``"mean"`` divides that by the batch's
            rows; ``"none"`` gives shape (n,), or (n, k) for a sequence.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        validate: Check the values in each batch. That waits for the device, so turn it off once
            the cohort has been checked. Compiled code checks shapes only.
        horizon: The loss is for min(T, horizon). None and "auto" leave it to the cohort, where it
            is the last time to which a fifth are still followed.
        target: With ``"time"``, the expectiles are of min(T, horizon) itself, by Poisson's deviance
            in place of r². Estimates are still log times: at τ = 0.5, of the restricted mean.

    Attributes:
        horizon: As given or chosen. It is part of ``state_dict``, like the curves and the next.
        diagnostics: With ``from_cohort``, those of the paper's weights up to the horizon.

    Examples:
        >>> event, time = [1, 0, 1, 1], [1.0, 2.0, 3.0, 4.0]
        >>> criterion = AIPCWExpectileLoss.from_cohort(event, time, horizon=4.0, target="time")
        >>> estimate = torch.full((4,), 2.875).log().requires_grad_()  # Kaplan-Meier's mean
        >>> criterion(estimate, event, time).backward()
        >>> bool(estimate.grad.sum().abs() < 1e-6)
        True
    """

    curves: Tensor

    def __init__(
        self,
        *,
        tau: float | Sequence[float] = 0.5,
        reduction: Reduction = "mean",
        min_time: float | None = None,
        validate: bool = True,
        horizon: Horizon = None,
        target: Target = "log_time",
    ) -> None:
        super().__init__(tau=tau, reduction=reduction, min_time=min_time, validate=validate)
        check_choice("target", target, get_args(Target))
        horizon = check_horizon(horizon)
        self.horizon = None if horizon == "auto" else horizon
        self._target = target
        self._add_buffers("curves")
        self.register_buffer("_table", torch.zeros(0, dtype=torch.int64), persistent=False)

    @property
    def target(self) -> Target:
        return self._target

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, target={self.target!r}"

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
        horizon: Horizon = "auto",
        target: Target = "log_time",
    ) -> Self:
        """A loss that holds the training cohort's curves of survival and of censoring in buffers.

        It warns if follow-up cannot support the horizon.
        """
        loss = cls(
            tau=tau, reduction=reduction, min_time=min_time, validate=validate, target=target
        )
        loss._take_cohort(event, time, horizon, curve)
        return loss

    def start_from(self, event: Any, time: Any, *, curve: Curve = "kaplan-meier") -> Self:
        """Take a training cohort's curves in place, as ``from_cohort`` does.

        A horizon that has been given, chosen or loaded stays.
        """
        self._take_cohort(event, time, self.horizon, curve)
        return self

    def _take_cohort(self, event: Any, time: Any, horizon: Horizon, curve: Curve) -> None:
        outcome = Outcome.checked(event, time, min_time=self.min_time)
        outcome.require_event()
        weighting = Weighting(horizon, curve, is_augmented=True).for_cohort(outcome)
        self.diagnostics = weighting.weigh(outcome).diagnostics
        warn(*store_curves(self, outcome, weighting))

    def forward(self, estimate: Tensor, event: Any, time: Any, weight: Any = None) -> Tensor:
        """The loss of log times ``estimate``.

        ``weight`` is what a data module serves. With ``censoring="aipcw"`` it has shape (n, 2, m),
        and takes the place of the curves. Otherwise it is the paper's, and is not used.
        """
        estimate, event, time = self._batch(estimate, event, time)
        rows: ServedWeights | MarginalWeights
        if isinstance(weight, np.ndarray):
            weight = torch.from_numpy(weight)
        if is_augmented(weight):
            rows = self._served(weight, estimate)
        else:
            rows = self._marginal(event, time, weight)
            if weight is not None and self._checks and estimate.requires_grad:
                self._check_not_cut_earlier(event, time)

        def like_estimate(values: Tensor) -> Tensor:
            return values.to(estimate.dtype).to(estimate.device)

        earliest, losses = like_estimate(rows.earliest), []
        for column, tau in zip(estimate.unbind(1), self._levels, strict=True):
            relative = column - rows.log_horizon
            moments = like_estimate(rows.moments(relative.detach(), tau))
            losses.append(augmented_loss(relative, moments, earliest, self._target))
        return self._reduce(torch.stack(losses, dim=1))

    def _served(self, weight: Tensor, estimate: Tensor) -> ServedWeights:
        if weight.shape[:2] != (len(estimate), 2):
            raise InputError(
                f"weight must have shape ({len(estimate)}, 2, m), as the data module serves it; "
                f"got {tuple(weight.shape)}."
            )
        if self._checks and self.horizon is not None and len(weight):
            horizon = float(weight[0, 0, -1])
            if abs(horizon / self.horizon - 1) > 1e-6:
                raise InputError(
                    f"The loss has horizon={self.horizon:g}, but these weights are for "
                    f"{horizon:g}. Leave the loss's out, or give it the data module's horizon."
                )
        if self._checks and self.min_time and (weight[:, 0, 0] < self.min_time * 0.999).any():
            raise InputError("With served weights, give min_time to the data module.")
        return ServedWeights.of(weight.to(estimate.dtype).to(estimate.device), self._target)

    def _marginal(self, event: Tensor, time: Tensor, weight: Any) -> MarginalWeights:
        if self.horizon is None or not len(self.curves):
            raise InputError(
                "The loss needs the whole cohort's curves: build it with "
                "AIPCWExpectileLoss.from_cohort(event, time), or pass the weight that "
                "SurvivalDataModule(censoring='aipcw') serves."
            )
        device = exact_device(event.device)
        time = time.to(device)
        has_reached = reaches(time, self.horizon)
        event = event.to(device) | has_reached
        if weight is not None:
            self._check_unused(as_vector("weight", weight), event)
        tables = self._stored("curves", device), self._stored("_table", device)
        time = time.masked_fill(has_reached, self.horizon)
        return MarginalWeights(tables, event, time, self.horizon, self._target)

    def _check_unused(self, weight: Tensor, event: Tensor) -> None:
        """Weights of another kind must not be passed over in silence."""
        check_length("weight", weight, len(event))
        if self._checks and (is_other := ~event.cpu() & (weight != 0).cpu()).any():
            raise InputError(
                f"weight is not 0 for censored rows: {bad_rows(is_other, weight.cpu())}. This loss "
                "makes its own censoring weights. For case weights, multiply the losses of "
                "reduction='none', with the data module's censoring='aipcw'."
            )

    def _check_not_cut_earlier(self, event: Tensor, time: Tensor) -> None:
        """A data module with an earlier horizon serves all who reach it as events at that time.

        In a shuffled batch of n rows, k events at a time with the chance p have a chance of at most
        (e n p / k)ᵏ.
        """
        assert self.horizon is not None
        if not len(time) or reaches(last := time.max().cpu(), self.horizon):
            return
        tied = int((event.cpu() & (time.cpu() == last)).sum())
        knots, survival, _ = self._stored("curves", CPU)
        falls = -survival.diff(prepend=survival.new_ones(1))
        chance = float(falls[knots.to(last.dtype) >= last][0]) + 1 / len(knots)
        if tied and tied * math.log(math.e * len(time) * chance / tied) < _LOG_IMPLAUSIBLE:
            raise InputError(
                f"The loss has horizon={self.horizon:g}, but this batch seems to be restricted to "
                f"{float(last):g}, where {tied} of its rows end. Give from_cohort the data "
                "module's horizon."
            )

    def _tabulate(self) -> None:
        curves = self.curves.cpu().view(torch.float64)
        table = marginal_table(curves, self._target) if len(curves) else curves
        self._store("_table", table)
        self._table: Tensor = self._table.to(self.curves.device)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._tabulate()


def store_curves(loss: AIPCWExpectileLoss, outcome: Outcome, weighting: Weighting) -> list[str]:
    """Give the loss a cohort's curves up to the weighting's horizon, and return any cautions."""
    curves, cautions = marginal_curves(outcome, weighting)
    loss.horizon = weighting.horizon
    loss._store("curves", curves)  # noqa: SLF001
    loss._tabulate()  # noqa: SLF001
    return cautions
