"""Buckley-James imputation as a loss module."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._errors import InputError, Note, warn
from .._tensors import CPU, as_tensor, bad_rows, exact, exact_device
from ..censoring._buckley_james import error_distribution, expected, tail_means
from ..censoring._expectile import expectile
from ..censoring._outcome import Outcome
from ._loss import CensoredLoss, Reduction, as_columns

# A larger cohort's table is thinned to this many, so that the module's state stays small.
_MOST_ATOMS = 4096


class ImputedExpectileLoss(CensoredLoss):
    """The expectile loss, with each censored row's loss replaced by its expectation.

    A row censored at residual r adds E[ρ(ε) | ε > r], where ε follows the Kaplan-Meier distribution
    of the cohort's residuals at the last ``refresh``. The gradient holds that expectation's
    condition fixed, as Buckley and James do. It assumes one error distribution for all x, allows
    censoring that depends on x, and needs a model with a bias term.

    The value moves with each refresh, so it cannot compare epochs: use ``metrics.gehan_score``.

    Args:
        tau: The expectile level in (0, 1), or a sequence of k levels for estimates of shape (n, k).
        reduction: As in ``IPCWExpectileLoss``.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        validate: As in ``IPCWExpectileLoss``.

    Examples:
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

    def start_from(self, event: Any, time: Any) -> Self:
        """Start at a training cohort's own distribution, which suits a head that starts there too.

        A loss that has been refreshed or loaded keeps its distribution.
        """
        if not len(self.errors):
            self.refresh(torch.zeros(len(time), len(self._levels), device=CPU), event, time)
        return self

    def refresh(self, estimate: Tensor, event: Any, time: Any) -> None:
        """Re-estimate the error distribution from all training rows' predictions in eval mode."""
        outcome = Outcome.checked(event, time, min_time=self.min_time)
        outcome.require_event()
        self._store("errors", self._tables(estimate, outcome))
        if isinstance(estimate, Tensor) and not estimate.is_cpu:  # or each step would upload it
            self.errors = self.errors.to(exact_device(estimate.device))

    def _tables(self, estimate: Tensor, outcome: Outcome) -> Tensor:
        """Shape (k, 4, atoms): the ``_error_table`` of each level's residuals."""
        estimate = exact(as_tensor("estimate", estimate), outcome.time.device)
        columns = as_columns(estimate, len(outcome), len(self._levels)).T
        tables = []
        for tau, column in zip(self._levels, columns, strict=True):
            finite = column.isfinite()
            if not finite.all():
                raise InputError(
                    f"estimate is not finite: {bad_rows(~finite, column)}. Training has diverged; "
                    "lower the learning rate or scale the features."
                )
            tables.append(_error_table(outcome, column, tau))
        # Ties differ between levels. Repeating the last atom evens the lengths and changes nothing.
        width = max(table.shape[1] for table in tables)
        return torch.stack([_padded(table, width) for table in tables])

    def forward(self, estimate: Tensor, event: Any, time: Any) -> Tensor:
        """The loss of log times ``estimate``, of shape (n,) or (n, k).

        Each row adds E[a · (ε − move)²], where ε is its residual or what that may turn out to be,
        a = |τ − 1{ε < 0}|, and move is the change in its estimate.
        """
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
            note = Note(
                "The loss has not been refreshed, so this value uses the batch's own residuals.",
                "loss_not_refreshed",
            )
            warn(note)
            tables = self._tables(estimate, Outcome.checked(event, time))
        tables = tables.to(estimate.dtype).to(estimate.device)
        log_time = self._log(time, estimate)
        losses = []
        for k, tau in enumerate(self._levels):
            current = estimate[:, k].detach()
            residual = log_time - current
            atoms, tails = tables[k, 0], tables[k, 1:]
            passed = torch.searchsorted(atoms, residual, right=True)
            terms = expected(event, residual, tau, tails, passed)
            move = estimate[:, k] - current  # 0 in value; it carries the gradient
            losses.append(terms.loss - 2 * terms.score * move + terms.curvature * move.square())
        return self._reduce(torch.stack(losses, dim=1))


def _error_table(outcome: Outcome, estimate: Tensor, tau: float) -> Tensor:
    """Shape (4, atoms): the residuals' atoms, and then their three ``tail_means``."""
    atoms, weight = error_distribution(outcome.event, outcome.time.log() - estimate)
    # At a fixed point the distribution's expectile is 0. Left off-centre, it would push every
    # censored row one way for a whole epoch, and heavy censoring would overshoot.
    atoms = atoms - expectile(atoms, weight, tau)
    table = torch.cat([atoms[None], tail_means(atoms, weight, tau)])
    if len(atoms) <= _MOST_ATOMS:
        return table
    kept = torch.arange(_MOST_ATOMS, device=atoms.device) * (len(atoms) - 1) // (_MOST_ATOMS - 1)
    return table[:, kept]


def _padded(table: Tensor, width: int) -> Tensor:
    repeats = table[:, -1:].expand(len(table), width - table.shape[1])
    return torch.cat([table, repeats], dim=1)
