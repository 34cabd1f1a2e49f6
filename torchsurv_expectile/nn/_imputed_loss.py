"""Buckley-James imputation as a loss module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, warn
from .._tensors import as_tensor, bad_rows, exact
from ..censoring._expectile import expectile
from ..censoring._imputation import error_distribution, expected, tail_means
from ..censoring._outcome import Outcome
from ._loss import CensoredLoss, Reduction, as_columns

_MOST_ATOMS = 4096


class ImputedExpectileLoss(CensoredLoss):
    """The expectile loss, with each censored row's loss replaced by its expectation.

    A row censored at residual r adds E[ρ(ε) | ε > r], where ε follows the Kaplan-Meier law of the
    cohort's residuals at the last ``refresh``. The gradient holds that expectation's condition
    fixed, as Buckley and James do. It assumes one error law for all x, allows censoring that
    depends on x, and needs a model with a bias term.

    The value moves with each refresh, so it cannot compare epochs: use ``metrics.gehan_score``.

    Args:
        tau: The expectile level in (0, 1), or a sequence of k levels for estimates of shape (n, k).
        reduction: As in ``IPCWExpectileLoss``.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        validate: As in ``IPCWExpectileLoss``.

    Example:
        >>> event, time = torch.tensor([1, 0, 1]), torch.tensor([-1.0, 0.0, 0.5]).exp()
        >>> criterion = ImputedExpectileLoss(reduction="none")
        >>> criterion.refresh(torch.zeros(3), event, time)
        >>> criterion(torch.zeros(3), event, time)  # the second row can only end like the third
        tensor([0.5000, 0.1250, 0.1250])
    """

    errors: Tensor

    def __init__(
        self,
        *,
        tau: float | Sequence[float] = 0.5,
        reduction: Reduction = "mean",
        min_time: float | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__(tau=tau, reduction=reduction, min_time=min_time, validate=validate)
        self._add_changing("errors")

    def refresh(self, estimate: Tensor, event: Any, time: Any) -> None:
        """Re-estimate the error law from the whole training cohort's predictions in eval mode."""
        outcome = Outcome.checked(event, time, min_time=self.min_time)
        outcome.require_event()
        self._store("errors", self._tables(estimate, outcome))

    def _tables(self, estimate: Tensor, outcome: Outcome) -> Tensor:
        estimate = exact(as_tensor("estimate", estimate), outcome.time.device)
        tables = []
        for tau, column in zip(
            self._levels, as_columns(estimate, len(outcome), len(self._levels)).T, strict=True
        ):
            if not (finite := column.isfinite()).all():
                raise InputError(
                    f"estimate is not finite: {bad_rows(~finite, column)}. Training has diverged; "
                    "lower the learning rate or scale the features."
                )
            atoms, mass = error_distribution(outcome.event, outcome.time.log() - column)
            # At a fixed point the law's expectile is 0. Left off-centre, it would push every
            # censored row one way for a whole epoch, and heavy censoring would overshoot.
            atoms = atoms - expectile(atoms, mass, tau)
            table = torch.cat([atoms[None], tail_means(atoms, mass, tau)])
            if len(atoms) > _MOST_ATOMS:
                spread = torch.arange(_MOST_ATOMS, device=atoms.device) * (len(atoms) - 1)
                table = table[:, spread // (_MOST_ATOMS - 1)]
            tables.append(table)
        # Ties differ between levels. Repeating the last atom evens the lengths and changes nothing.
        width = max(table.shape[1] for table in tables)
        padded = [torch.cat([t, t[:, -1:].expand(4, width - t.shape[1])], dim=1) for t in tables]
        return torch.stack(padded)

    def forward(self, estimate: Tensor, event: Any, time: Any) -> Tensor:
        """The loss of log times ``estimate``."""
        if self.training and not len(self.errors):
            raise InputError(
                "Call refresh(estimate, event, time) on the whole training cohort before the "
                "first batch, and again once an epoch. Under Lightning, RefreshImputedLoss does "
                "that."
            )
        estimate, event, time = self._batch(estimate, event, time)
        if len(self.errors):
            tables = self._stored("errors", estimate.device)
        else:  # as in Lightning's sanity check, which comes before the first epoch
            warn("The loss has not been refreshed, so this value uses the batch's own residuals.")
            tables = self._tables(estimate, Outcome.checked(event, time))
        tables = tables.to(estimate.dtype).to(estimate.device)
        log_time, losses = self._log(time, estimate), []
        for k, tau in enumerate(self._levels):
            current = estimate[:, k].detach()
            residual = log_time - current
            passed = torch.searchsorted(tables[k, 0], residual, right=True)
            terms = expected(event, residual, tau, tables[k, 1:], passed)
            move = estimate[:, k] - current  # 0 in value; it carries the gradient
            losses.append(terms.loss - 2 * terms.score * move + terms.curvature * move.square())
        return self._reduce(torch.stack(losses, dim=1))
