"""The metrics as ``torchmetrics.Metric`` classes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat
from torchmetrics.utilities.distributed import gather_all_tensors

from .._errors import InputError, Note, check_count, warn
from .._tensors import as_tensor, check_aligned, exact, exact_device
from ..censoring._outcome import check_causes, check_times
from ._causes import cause_auc, cause_brier_score, cause_concordance_index
from ._curves import brier_score, calibration_error, integrated_brier_score
from ._inputs import Training, Unsupported, checked
from ._ranking import concordance_index, time_dependent_auc, uno_concordance_index
from ._residuals import expectile_score, gehan_score


class _CohortMetric(Metric):
    """Keeps every row, since none of these scores is a sum over batches."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    _shape: tuple[int, ...] = ()
    _has_one_column = False
    _forward_cache: Any
    rows: list[Tensor]
    columns: Tensor

    def __init__(self, score: Callable[..., Tensor], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._score = score
        # Rows are flat float64 bit patterns: every device can hold them, no cast can round them,
        # and a process that saw no rows still has a tensor of the right shape and type to send.
        self.add_state("rows", [], dist_reduce_fx="cat")
        self.add_state("columns", torch.ones((), dtype=torch.int64), dist_reduce_fx="max")
        self.reset()

    def reset(self) -> None:
        super().reset()
        self.rows.append(self.columns.new_zeros(0))

    def update(self, estimate: Any, event: Any, time: Any) -> None:
        """Keep a batch's rows: the estimate's columns, then the event, then the time."""
        check_aligned(estimate=estimate, event=event, time=time)
        self._keep(as_tensor("estimate", estimate), event, time)

    def _keep(self, estimate: Tensor, event: Any, time: Any, codes: Tensor | None = None) -> None:
        """``codes`` are kept in place of the event."""
        if not estimate.numel():
            return
        columns = estimate.shape[1] if estimate.ndim == 2 and not self._has_one_column else 1
        if self._has_batches():  # other columns would garble the rows that are kept
            columns = int(self.columns)
        estimate, outcome = checked(estimate, event, time, columns)
        status = outcome.event if codes is None else exact(codes, estimate.device)
        rows = torch.column_stack([estimate, status, outcome.time])
        self.rows.append(rows.flatten().view(torch.int64).to(self.device))
        self.columns = self.columns.clamp_min(columns)

    def _has_batches(self) -> bool:
        """Whether ``rows`` holds more than the empty tensor that ``reset`` puts there."""
        return len(self.rows) > 1

    def compute(self) -> Tensor:
        return self._scored(dim_zero_cat(self.rows))

    def _scored(self, bits: Tensor) -> Tensor:
        rows = bits.to(exact_device(bits.device)).view(torch.float64)
        rows = rows.view(-1, int(self.columns) + 2)
        estimate, event, time = rows[:, :-2], rows[:, -2], rows[:, -1]
        return self._score(estimate, event, time.contiguous())

    def forward(self, estimate: Any, event: Any, time: Any) -> Tensor:
        """Keep the rows, and return their own score, or NaN if they cannot support one.

        torchmetrics' version copies all earlier rows each time, and loses them if a batch fails.
        """
        self.rows = list(self.rows)  # a collection may share the list
        earlier = len(self.rows)
        self.update(estimate, event, time)
        empty = self.rows[0][:0]  # an empty batch adds no tensor of its own
        bits = dim_zero_cat([empty, *self.rows[earlier:]])
        if self.dist_sync_on_step and self.distributed_available_fn():
            gather = self.dist_sync_fn or gather_all_tensors
            bits = dim_zero_cat(gather(bits, group=self.process_group))
        try:
            score = self._scored(bits)
        except Unsupported as reason:
            note = Note(
                f"This batch's score is NaN, but its rows were kept. {reason}", "undefined_score"
            )
            warn(note)
            score = torch.full(
                self._shape, torch.nan, dtype=torch.float64, device=exact_device(self.device)
            )
        except InputError:
            self.rows = self.rows[:earlier]
            if not self._has_batches():
                self.columns = torch.ones_like(self.columns)
            raise
        self._forward_cache = score.squeeze() if score.numel() == 1 else score
        return self._forward_cache

    def set_dtype(self, dst_type: str | torch.dtype) -> Self:
        """The rows are always held in float64."""
        return self

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the score, or a sequence of scores, as other metrics of torchmetrics do."""
        return self._plot(val, ax)


class ConcordanceIndex(_CohortMetric):
    """``concordance_index`` over all batches and processes.

    Examples:
        >>> metric = ConcordanceIndex()
        >>> metric.update([1.0, 3.0], [1, 1], [1, 2])
        >>> metric.update([2.0, 4.0], [0, 1], [3, 4])
        >>> metric.compute().item()
        0.8
    """

    higher_is_better = True
    _has_one_column = True

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(concordance_index, **kwargs)


class UnoConcordanceIndex(_CohortMetric):
    """``uno_concordance_index`` over all batches and processes."""

    higher_is_better = True
    _has_one_column = True

    def __init__(
        self, *, training: Training = None, horizon: float | None = None, **kwargs: Any
    ) -> None:
        score = partial(uno_concordance_index, training=training, horizon=horizon)
        super().__init__(score, **kwargs)


class TimeDependentAUC(_CohortMetric):
    """``time_dependent_auc`` over all batches and processes."""

    higher_is_better = True

    def __init__(self, times: Any, *, training: Training = None, **kwargs: Any) -> None:
        super().__init__(partial(time_dependent_auc, times=times, training=training), **kwargs)
        self._shape = check_times(times).shape


class ExpectileScore(_CohortMetric):
    """``expectile_score`` over all batches and processes."""

    def __init__(
        self,
        *,
        tau: float | Sequence[float] = 0.5,
        training: Training = None,
        horizon: float | None = None,
        **kwargs: Any,
    ) -> None:
        score = partial(expectile_score, tau=tau, training=training, horizon=horizon)
        super().__init__(score, **kwargs)


class GehanScore(_CohortMetric):
    """``gehan_score`` over all batches and processes."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(gehan_score, **kwargs)


class BrierScore(_CohortMetric):
    """``brier_score`` over all batches and processes. It takes survival probabilities."""

    def __init__(self, times: Any, *, training: Training = None, **kwargs: Any) -> None:
        super().__init__(partial(brier_score, times=times, training=training), **kwargs)
        self._shape = check_times(times).shape


class IntegratedBrierScore(_CohortMetric):
    """``integrated_brier_score`` over all batches and processes, from survival probabilities."""

    def __init__(self, times: Any, *, training: Training = None, **kwargs: Any) -> None:
        super().__init__(partial(integrated_brier_score, times=times, training=training), **kwargs)


class CalibrationError(_CohortMetric):
    """``calibration_error`` over all batches and processes. It takes survival probabilities."""

    def __init__(self, times: Any, *, groups: int = 10, **kwargs: Any) -> None:
        super().__init__(partial(calibration_error, times=times, groups=groups), **kwargs)
        self._shape = check_times(times).shape


class _CauseMetric(_CohortMetric):
    """It takes ``(incidence, cause, time)``, and keeps the cause in place of the event."""

    def __init__(self, score: Callable[..., Tensor], which: int, **kwargs: Any) -> None:
        super().__init__(partial(score, which=which), **kwargs)
        self._which = check_count("which", which)

    def update(self, estimate: Any, event: Any, time: Any) -> None:
        """Keep a batch's incidences, of one cause or of all, its causes and its times."""
        incidence, codes = as_tensor("incidence", estimate), check_causes(event)
        check_aligned(estimate=estimate, event=event, time=time)
        if incidence.ndim == 3:
            incidence = incidence[:, self._which - 1]
        self._keep(incidence, codes > 0, time, codes)


class CauseBrierScore(_CauseMetric):
    """``cause_brier_score`` over all batches and processes."""

    def __init__(
        self, times: Any, *, which: int = 1, training: Training = None, **kwargs: Any
    ) -> None:
        super().__init__(
            partial(cause_brier_score, times=times, training=training), which, **kwargs
        )
        self._shape = check_times(times).shape


class CauseAUC(_CauseMetric):
    """``cause_auc`` over all batches and processes."""

    higher_is_better = True

    def __init__(
        self, times: Any, *, which: int = 1, training: Training = None, **kwargs: Any
    ) -> None:
        super().__init__(partial(cause_auc, times=times, training=training), which, **kwargs)
        self._shape = check_times(times).shape


class CauseConcordanceIndex(_CauseMetric):
    """``cause_concordance_index`` over all batches and processes."""

    higher_is_better = True

    def __init__(
        self,
        *,
        which: int = 1,
        horizon: float | None = None,
        training: Training = None,
        **kwargs: Any,
    ) -> None:
        score = partial(cause_concordance_index, horizon=horizon, training=training)
        super().__init__(score, which, **kwargs)
