"""A last layer for competing risks: one head for each cause, with the others as its censoring."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from .._errors import InputError, check_count
from .._tensors import check_aligned
from ..censoring._outcome import Outcome, check_causes
from ..censoring._settings import Horizon
from ._censored_head import CensoredExpectileHead
from ._competing_output import CompetingOutput
from ._head_state import start_unless_trained


class CompetingRisksHead(nn.Module):
    """A last layer for times that end with one of several causes. Build it with ``from_cohort``.

    Args:
        in_features: The width of the input.
        causes: Their number, K. In an outcome, 0 is censoring and 1 to K are the causes.
        tau: As in ``CensoredExpectileHead``, like the other options. Each cause has its own cuts.

    Examples:
        >>> cause, time = torch.tensor([1, 0, 2, 1, 2]), torch.tensor([90.0, 200, 400, 900, 50])
        >>> head = CompetingRisksHead.from_cohort(3, cause, time)
        >>> out = head(torch.randn(5, 3))
        >>> out.loss(cause, time).backward()
        >>> out.incidence([100, 365, 730]).shape
        torch.Size([5, 2, 3])
    """

    def __init__(
        self,
        in_features: int,
        causes: int = 2,
        *,
        tau: float | Sequence[float] = 0.5,
        horizon: Horizon = None,
        min_time: float | None = None,
        validate: bool = True,
        cuts: int = 8,
    ) -> None:
        super().__init__()
        self._min_time = min_time
        self.heads = nn.ModuleList(
            CensoredExpectileHead(
                in_features,
                tau=tau,
                horizon=horizon,
                min_time=min_time,
                validate=validate,
                cuts=cuts,
            )
            for _ in range(check_count("causes", causes))
        )

    @classmethod
    def from_cohort(
        cls,
        in_features: int,
        cause: Any,
        time: Any,
        *,
        tau: float | Sequence[float] = 0.5,
        horizon: Horizon = None,
        min_time: float | None = None,
        case_weights: Any = None,
        entry: Any = None,
        validate: bool = True,
        cuts: int = 8,
    ) -> Self:
        """A head that starts at the training cohort's incidences, with its number of causes."""
        codes = check_causes(cause)
        causes = max(int(codes.max()), 1) if len(codes) else 1
        head = cls(
            in_features,
            causes,
            tau=tau,
            horizon=horizon,
            min_time=min_time,
            validate=validate,
            cuts=cuts,
        )
        return head.start_from(cause, time, case_weights=case_weights, entry=entry)

    @property
    def horizon(self) -> float | None:
        """The horizon, as given or as "auto" chose it from the cohort."""
        return self._each_head()[0].horizon

    def _each_head(self) -> list[CensoredExpectileHead]:
        return list(self.heads)  # type: ignore[arg-type]

    def start_from(
        self, cause: Any, time: Any, *, case_weights: Any = None, entry: Any = None
    ) -> Self:
        """Start at a training cohort, as ``from_cohort`` does. A trained head keeps its weights."""
        check_aligned(cause=cause, time=time, case_weights=case_weights, entry=entry)
        codes = check_causes(cause, len(self.heads))
        outcomes = []
        for code in range(1, len(self.heads) + 1):
            if not (codes == code).any():
                raise InputError(f"No row has cause {code}. Number the causes 1, 2 and so on.")
            outcome = Outcome.checked(
                codes == code, time, min_time=self._min_time, case_weights=case_weights, entry=entry
            )
            outcomes.append(outcome)
        others = (codes > 1).to(outcomes[0].event.device)
        start_unless_trained(self._each_head(), outcomes, replace(outcomes[0], competing=others))
        return self

    def reset_parameters(self) -> None:
        """Go back to the start."""
        for head in self._each_head():
            head.reset_parameters()

    def forward(self, features: Tensor) -> CompetingOutput:
        """The predictions for features of shape (*rows, in_features)."""
        outputs = tuple(head(features) for head in self.heads)
        log_time = torch.stack([out.log_time for out in outputs], dim=features.ndim - 1)
        return CompetingOutput(log_time, outputs)
