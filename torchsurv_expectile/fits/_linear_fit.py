"""A fitted linear model."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._alignment import check_aligned
from .._errors import InputError, check_number, counted, warn
from .._tensors import CPU, back_to, exact
from ..censoring._outcome import Outcome, check_times
from ..design._layout import INTERCEPT, SLOPES
from ..linear._estimate import Estimate
from ..linear._solution import LambdaPath
from ._fit import Fit, design_column, features_of
from ._result import LinearResult, within_horizon
from .analysis._adjusted import Adjusted
from .analysis._coefficients import coefficient_table
from .analysis._inference import Inference, capped_notes

if TYPE_CHECKING:
    import pandas as pd


class LinearFit(Fit[LinearResult]):
    """What ``fit_linear`` and ``LinearAFT`` give. Print it for a table of the coefficients.

    Coefficients are in the features' original units. A sequence of k levels adds a first axis.
    """

    def __init__(self, result: LinearResult, device: torch.device = CPU) -> None:
        super().__init__(result)
        self._device = device

    @property
    def _estimate(self) -> Estimate:
        return self._result.estimate

    def _shown(self, values: Tensor) -> Tensor:
        return back_to((values if self._result.several else values[0]).clone(), self._device)

    @property
    def coef(self) -> Tensor:
        """Shape (p,). A feature that was not selected has exactly 0."""
        return self._shown(self._estimate.coef[:, SLOPES])

    @property
    def intercept(self) -> Tensor:
        """Shape (); 0 for a model without one."""
        return self._shown(self._estimate.coef[:, INTERCEPT])

    @property
    def stderr(self) -> Tensor | None:
        """Shape (p,), of the unpenalised refit on the selected features; NaN for the others."""
        stderr = self._estimate.stderr
        return None if stderr is None else self._shown(stderr[:, SLOPES])

    @property
    def intercept_stderr(self) -> Tensor | None:
        """Shape (), of the refit's intercept."""
        stderr = self._estimate.stderr
        return None if stderr is None else self._shown(stderr[:, INTERCEPT])

    @property
    def pilot(self) -> Tensor:
        """Shape (p,), the unpenalised coefficients that set the penalty's weights."""
        return self._shown(self._estimate.pilot[:, SLOPES])

    @property
    def lam(self) -> Tensor:
        """The λ that was used, on the scale of the summed loss."""
        return self._shown(self._estimate.lam)

    @property
    def paths(self) -> list[LambdaPath]:
        """The λ path of each level, if λ was tuned or ``path=True``; otherwise empty."""
        return list(self._estimate.paths)

    @property
    def converged(self) -> bool:
        """Whether every stage met its optimality conditions."""
        return self._estimate.converged

    def summary(self, *, level: float = 0.95) -> "pd.DataFrame":
        """One row for each level and term, the intercept first.

        ``estimate`` is the penalised coefficient, which predictions use. The other columns are
        for ``refit``, the unpenalised fit on the selected features: ``stderr``, the interval
        ``lower`` to ``upper``, ``p_value``, and ``time_ratio`` = exp(refit) with its interval.
        They hold only as far as the selection is right. The bootstrap adds
        ``selection_frequency``.
        """
        return coefficient_table(self._result, check_number("level", level, below=1))

    def covariance(self) -> "pd.DataFrame":
        """The covariance of ``summary``'s refits, labelled by term, or by level and term."""
        return Inference(self._result).covariance()

    def test_terms(self) -> "pd.DataFrame":
        """A Wald test of each effect as a whole, such as a category or a spline, at each level."""
        return Inference(self._result).term_tests()

    def compare_levels(
        self, low: float | None = None, high: float | None = None, *, level: float = 0.95
    ) -> "pd.DataFrame":
        """Whether each effect differs between short and long survivors.

        ``low`` and ``high`` are two of the fit's levels, by default its lowest and highest. Each
        term's row has its refit at both, their ``difference`` (high less low) with ``stderr``,
        ``lower``, ``upper`` and ``p_value``, and ``effect_p_value`` for its whole ``effect``. A
        positive difference means that the term widens the spread of survival times. With a horizon
        it need not, and a warning says so.
        """
        for note in capped_notes(self._result):
            warn(note)
        return Inference(self._result).level_differences(
            low, high, check_number("level", level, below=1)
        )

    def check_fit(self) -> "pd.DataFrame":
        """Observed against predicted survival within groups of each feature, the worst first.

        ``gap`` is the largest difference in a group, and ``p_value`` tests that there is none.
        """
        import pandas as pd

        if not self._result.record.checks:
            raise InputError(
                "This fit has no checks: it used censoring='impute', has doubtful weights on a "
                "large cohort, has more terms than events, or was stored in format 1."
            )
        return pd.DataFrame(self._result.record.checks)[["feature", "gap", "p_value"]]

    @property
    def performance(self) -> dict[str, float] | None:
        """With ``cross_validate=True``: the held-out C, Brier score and calibration error."""
        if (found := self._result.record.performance) is None:
            return None
        return {
            name: math.nan if score is None else score for name, score in found["scores"].items()
        }

    def adjusted_survival(
        self,
        x: Any,
        feature: str,
        times: Any,
        *,
        values: Sequence[Any] | None = None,
        level: float = 0.95,
        case_weights: Any = None,
        cluster: Any = None,
    ) -> "pd.DataFrame":
        """The mean curve of the subjects in ``x`` if all had each of a feature's ``values``.

        The values are by default a category's levels, or a number's few distinct ones. A data
        frame's columns of case weights and clusters are used if the fit named them. Intervals allow
        for the fit and for sampling ``x``. It needs ``censoring="model"``.
        """
        import pandas as pd

        adjusted = self._adjusted(x, feature, values, case_weights=case_weights, cluster=cluster)
        times = check_times(times)
        within_horizon(float(times.max()) or 1e-300, self._result.record.options["horizon"])
        columns = adjusted.survival(times, check_number("level", level, below=1))
        labels = {
            "value": [v for v in adjusted.values for _ in times],
            "time": times.tolist() * len(adjusted.values),
        }
        return pd.DataFrame(labels | {k: v.flatten().tolist() for k, v in columns.items()})

    def adjusted_restricted_mean(
        self,
        x: Any,
        feature: str,
        horizon: float,
        *,
        values: Sequence[Any] | None = None,
        level: float = 0.95,
        case_weights: Any = None,
        cluster: Any = None,
    ) -> "pd.DataFrame":
        """The mean time lived up to ``horizon``, adjusted as in ``adjusted_survival``.

        Each value after the first has its ``difference`` from the first, with interval and p-value.
        """
        import pandas as pd

        adjusted = self._adjusted(x, feature, values, case_weights=case_weights, cluster=cluster)
        end = within_horizon(horizon, self._result.record.options["horizon"])
        columns = adjusted.restricted_mean(end, check_number("level", level, below=1))
        return pd.DataFrame(
            {"value": adjusted.values} | {k: v.tolist() for k, v in columns.items()}
        )

    def _adjusted(
        self, x: Any, feature: str, values: Sequence[Any] | None, **columns: Any
    ) -> Adjusted:
        schema = self._result.schema
        columns = {role: design_column(schema, x, role, given) for role, given in columns.items()}
        check_aligned(x=x, **columns)
        features = exact(features_of(replace(schema, formula=None), x), CPU)
        ones, known = features.new_ones(len(features)), features.isfinite().all(1)
        if lost := int((~known).sum()):
            warn(f"{counted(lost, 'row')} with a missing feature did not count.")
        if not known.any():
            raise InputError("x has no complete row to average over.")
        return Adjusted(
            self._result,
            features[known],
            Outcome.checked(ones, ones, **columns)[known],
            feature,
            values,
        )

    def __repr__(self) -> str:
        selected = (self._estimate.coef[:, SLOPES] != 0).sum(1).tolist()
        shown = selected if self._result.several else selected[0]
        return f"LinearFit(tau={self.tau}, terms={len(self.terms)}, selected={shown})"
