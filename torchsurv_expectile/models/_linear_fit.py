"""A fitted linear model."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._errors import InputError, check_number, warn
from .._tensors import CPU, as_tensor, back_to
from ..censoring._outcome import check_row_times, check_times
from ..data._schema import Unseen
from ..design._terms import INTERCEPT, SLOPES
from ..linear._estimate import Estimate
from ..linear._method import LambdaPath
from ..results._predict import features_of, outcome_arguments, unusual_values_for
from ..results._result import LinearResult, within_horizon
from ..results.analysis._checks import check_table
from ..results.analysis._inference import (
    Inference,
    assumed_notes,
    capped_notes,
    joint_tests,
    level_differences,
    uncompared_notes,
)
from ..results.analysis._process import level_test_notes, level_tests, summary_table
from ..treatment._statistics import incidence, quantile, restricted_mean, survival, time_lost
from ._fit import Fit

if TYPE_CHECKING:
    import pandas as pd


class LinearFit(Fit[LinearResult]):
    """What ``fit_linear`` and ``LinearAFT`` give. Print it for a table of the coefficients.

    Coefficients are in the covariates' original units. A sequence of k levels adds a first axis.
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
        """Shape (p,). A covariate that was not selected has exactly 0."""
        return self._shown(self._estimate.coef[:, SLOPES])

    @property
    def intercept(self) -> Tensor:
        """Shape (); 0 for a model without one."""
        return self._shown(self._estimate.coef[:, INTERCEPT])

    @property
    def stderr(self) -> Tensor | None:
        """Shape (p,), of the unpenalised refit on the selected covariates; NaN for the others."""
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
    def selected(self) -> list[str]:
        """The covariates that any level uses, in the model's order."""
        return self._result.schema.features_in(self._estimate.refit.isfinite().any(0).tolist())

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
        for ``refit``, the unpenalised fit on the selected covariates: ``stderr``, the interval
        ``lower`` to ``upper``, ``p_value``, and ``time_ratio`` = exp(refit) with its interval.
        **These ignore any selection.** After one, quote ``full_estimate`` with ``selective_lower``,
        ``selective_upper`` and ``q_value``, which allow for it. docs/how-to/selection.md has the
        method, and docs/method/inference.md every further column.

        With several levels, ``band_lower`` and ``band_upper`` hold at all of them at once. After a
        selection they lie around ``full_estimate``, and allow for it.
        """
        return summary_table(self._result, check_number("level", level, below=1))

    def covariance(self) -> "pd.DataFrame":
        """The covariance of ``summary``'s refits, labelled by term, or by level and term."""
        return Inference(self._result).covariance()

    def test_terms(self) -> "pd.DataFrame":
        """A Wald test of each effect as a whole, such as a category or a spline, at each level.

        After a selection, ``q_value`` allows for it, and ``p_value`` does not.
        """
        return joint_tests(self._result, "term")

    def test_features(self) -> "pd.DataFrame":
        """A Wald test of each covariate with every term that it is part of, at each level.

        In ``drug * age``, it asks whether the drug matters at any age.
        """
        return joint_tests(self._result, "feature")

    def contrast(self, profile: Any, reference: Any, *, level: float = 0.95) -> "pd.DataFrame":
        """The time ratio of one profile of covariates against another, with a row for each level.

        Each profile maps covariates to values, or is one row of a table. A covariate that neither
        names is the same in both; if the ratio depends on its value, it must be given.
        ``estimate`` is the difference in log time by the refit, and the other columns are as in
        ``summary``. But after a selection, ``time_ratio`` and its limits are the full fit's, and
        allow for the selection.
        """
        from ..results.analysis._scenarios import contrast_table

        confidence = check_number("level", level, below=1)
        return contrast_table(self._result, profile, reference, confidence)

    def compare_levels(
        self, low: float | None = None, high: float | None = None, *, level: float = 0.95
    ) -> "pd.DataFrame":
        """Whether each effect differs between a level that leans on early events and one on late.

        ``low`` and ``high`` are two of the fit's levels, by default its lowest and highest. Each
        term's row has its refit at both, their ``difference`` (high less low) with ``stderr``,
        ``lower``, ``upper`` and ``p_value``, and ``effect_p_value`` for its whole ``effect``. A
        positive difference means that the term widens the spread of log times. With a horizon
        it need not, and a warning says to use ``test_levels``. Where the events are too few to give
        a term its own scale, its interval is NaN.

        After a selection, the numbers are the full fit's, for the terms that any level selected.
        The intervals allow for the selection, as do ``q_value`` and ``effect_q_value``.
        """
        result, confidence = self._result, check_number("level", level, below=1)
        table = level_differences(result, low, high, confidence)
        warn(*capped_notes(result), *uncompared_notes(result), *assumed_notes(result))
        return table

    def test_levels(self) -> "pd.DataFrame":
        """Two tests of each effect, which look at all of the fit's levels at once.

        ``p_any_level`` is for no effect at any level. ``p_time_ratio`` is for a pure time ratio,
        which stretches early and late times alike: without a horizon that is equal slopes, and with
        one the test allows for what the horizon does to them. A small value means that the effect
        is more than a time ratio. It is NaN where the fit cannot tell, with a warning.

        After a selection they are the full fit's, and ``q_any_level`` and ``q_time_ratio`` allow
        for the number of candidates.
        """
        result = self._result
        table = level_tests(result)
        warn(*level_test_notes(result))
        if result.record.options["horizon"] is None:
            warn(*uncompared_notes(result), *assumed_notes(result))
        return table

    def check_fit(self) -> "pd.DataFrame":
        """Observed against predicted survival within groups of each covariate, the worst first.

        ``gap`` is the largest difference in a group, and ``p_value`` tests that there is none.
        """
        if not self._result.record.checks:
            raise InputError(
                "This fit has no checks: it used censoring='impute', has doubtful weights on a "
                "large cohort, has no covariates or more than events, or was stored in format 1."
            )
        return check_table(self._result.record.checks)

    @property
    def performance(self) -> dict[str, float] | None:
        """With ``cross_validate=True``: the held-out C, Brier score and calibration error."""
        if (found := self._result.record.performance) is None:
            return None
        return {
            name: math.nan if score is None else score for name, score in found["scores"].items()
        }

    def cross_validation(self) -> "pd.DataFrame":
        """With ``cross_validate=True``: the held-out scores with ``stderr`` and 95% intervals.

        They are for the fits of the folds, which had fewer rows than this one.
        """
        import pandas as pd

        intervals = (self._result.record.performance or {}).get("intervals")
        if intervals is None:
            raise InputError("This fit has no such scores. Fit it with cross_validate=True.")
        return pd.DataFrame.from_dict(intervals, "index", float).reset_index(names="metric")

    def predict_survival_limits(
        self,
        x: Any,
        times: Any,
        *,
        level: float = 0.95,
        given: Any = None,
        unseen: Unseen = "refuse",
    ) -> Tensor:
        """Confidence limits for ``predict_survival``: shape (n, T, 2), the lower one first.

        They are for the probability, where ``predict_interval`` is for the subject's own time. They
        allow for the parametric model's sampling error, but not for a wrong model or for selection.
        """
        from ..results.analysis._coefficients import survival_limits

        x = features_of(self._result.schema, x, unusual_values_for(self._result, unseen))
        start = None if given is None else check_times(given, "given")
        if start is not None and len(start) not in (1, len(x)):
            raise InputError(f"given must be one time, or one for each row; got {len(start):,}.")
        confidence = check_number("level", level, below=1)
        times = check_row_times(times, len(x), has_start=start is not None)
        return back_to(survival_limits(self._result, x, times, start, confidence), x.device)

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
        event: Any = None,
        time: Any = None,
        entry: Any = None,
        corrected: bool | None = None,
        by: Any = None,
        given: float | None = None,
        competing: Any = None,
    ) -> "pd.DataFrame":
        """The mean curve of the subjects in ``x`` if all had each of a covariate's ``values``.

        Where their outcome is at hand, the model's curves are corrected by it, by augmented inverse
        probability weighting (AIPW). The result is then right if the model is, or if the models of
        who got which value and of dropout both are; and with no other covariates it is
        Kaplan-Meier's. It needs ``censoring="model"``.

        Args:
            x: The subjects, as for ``predict_survival``. A table's columns are used for the
                outcome, the case weights, the clusters and the entry times if the fit named them.
            feature: The covariate whose values are compared.
            times: The times at which to give the curves.
            values: By default a category's levels, or a number's few distinct values. Differences
                are from the first.
            level: The confidence of the intervals.
            case_weights: Shape (n,), or the name of a column; and so are the next four.
            cluster: Labels of rows that are not independent.
            event: With ``time``, the outcome, if ``x`` does not hold it.
            time: The observed times.
            entry: When each subject came under observation.
            corrected: False uses the model alone. True refuses to, and None corrects if it can.
            by: A column's name, or a label for each row. Each subgroup is then adjusted by itself.
            given: A time. The results are for those who would live to it; times still count from 0.
            competing: For a fit with competing events, which rows had one, if ``x`` does not say.
                The curves are then for the first event of any kind, and NaN beyond follow-up.

        Returns:
            A row for each ``value`` and ``time``: ``survival`` with ``stderr``, ``lower`` and
            ``upper``; its ``difference`` with the same three and ``p_value``; whether it was
            ``corrected``; and whether it is ``beyond_follow_up``, where it rests on the model's
            tail. ``by`` adds ``group``, and ``interaction_p_value`` for the same difference in
            each.
        """
        from ..treatment._tables import table_for

        times, level = check_times(times).to(CPU), check_number("level", level, below=1)
        within_horizon(float(times.max()) or 1e-300, self._result.record.options["horizon"])
        statistic = partial(survival, times=times, given=self._start(given), confidence=level)
        outcome = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        table = table_for(self._result, x, feature, values, outcome, by, corrected)
        return table.frame("survival", statistic, {"time": times.tolist()}, level)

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
        event: Any = None,
        time: Any = None,
        entry: Any = None,
        corrected: bool | None = None,
        by: Any = None,
        given: float | None = None,
        competing: Any = None,
    ) -> "pd.DataFrame":
        """The restricted mean survival time (RMST) up to ``horizon``, under ``adjusted_survival``.

        The arguments and the columns are as there, with ``restricted_mean`` for ``survival``.
        """
        from ..treatment._tables import table_for

        end = within_horizon(horizon, self._result.record.options["horizon"])
        start, level = self._start(given), check_number("level", level, below=1)
        if start >= end:
            raise InputError(f"given must come before the horizon, {end:g}; got {start:g}.")
        statistic = partial(restricted_mean, end=end, given=start, confidence=level)
        outcome = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        table = table_for(self._result, x, feature, values, outcome, by, corrected)
        return table.frame("restricted_mean", statistic, {}, level)

    def adjusted_quantile(
        self,
        x: Any,
        feature: str,
        q: Any,
        *,
        values: Sequence[Any] | None = None,
        level: float = 0.95,
        case_weights: Any = None,
        cluster: Any = None,
        event: Any = None,
        time: Any = None,
        entry: Any = None,
        corrected: bool | None = None,
        by: Any = None,
        given: float | None = None,
        competing: Any = None,
    ) -> "pd.DataFrame":
        """The time by which a share ``q`` has had the event, on ``adjusted_survival``'s curves.

        The arguments and the columns are as there, with ``q`` and ``quantile`` for ``time`` and
        ``survival``. A limit that follow-up does not reach is infinite, and a quantile beyond the
        fit's horizon is NaN.
        """
        from ..treatment._tables import table_for

        shares = [
            check_number("q", share, below=1) for share in as_tensor("q", q).flatten().tolist()
        ]
        if not shares:
            raise InputError("q must hold at least one share, such as 0.5 for the median.")
        level = check_number("level", level, below=1)
        statistic = partial(
            quantile,
            shares=torch.tensor(shares, dtype=torch.float64, device=CPU),
            given=self._start(given),
            confidence=level,
        )
        outcome = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        table = table_for(self._result, x, feature, values, outcome, by, corrected)
        return table.frame("quantile", statistic, {"q": shares}, level)

    def adjusted_incidence(
        self,
        x: Any,
        feature: str,
        times: Any,
        *,
        values: Sequence[Any] | None = None,
        level: float = 0.95,
        case_weights: Any = None,
        cluster: Any = None,
        event: Any = None,
        time: Any = None,
        entry: Any = None,
        by: Any = None,
        competing: Any = None,
    ) -> "pd.DataFrame":
        """The chance of this fit's event by each time, if all had each of a covariate's ``values``.

        It needs competing events, and the subjects' outcome. It is doubly robust as
        ``adjusted_survival`` is, and with no other covariates it is Aalen and Johansen's estimate.
        The arguments and the columns are as there, with ``incidence`` for ``survival``.
        ``time_lost``, with its own columns, is the mean time lost to this cause by then. Beyond
        follow-up all are NaN.
        """
        from ..treatment._tables import table_for, with_time_lost

        if self._result.competing is None:
            raise InputError("This fit has no competing event, so use 1 − adjusted_survival.")
        times, level = check_times(times).to(CPU), check_number("level", level, below=1)
        within_horizon(float(times.max()) or 1e-300, self._result.record.options["horizon"])
        outcome = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        points = {"time": times.tolist()}
        table = table_for(self._result, x, feature, values, outcome, by, None, of_cause=True)
        frames = [
            table.frame(one.__name__, partial(one, times=times, confidence=level), points, level)
            for one in (incidence, time_lost)
        ]
        return with_time_lost(*frames)

    def propensity(self, x: Any, feature: str | None = None) -> "pd.DataFrame":
        """Each row's chance of each value of ``feature``, by default the treatment.

        It is the logistic model on the other covariates that corrects the adjusted results, fitted
        to these rows. Where the arms overlap poorly, keep the rows whose least chance is not tiny.
        A row with a missing covariate gets NaN.
        """
        from ..treatment._tables import propensities

        return propensities(self._result, x, feature)

    def _start(self, given: float | None) -> float:
        start = 0.0 if given is None else check_number("given", given, or_equal=True)
        within_horizon(start or 1e-300, self._result.record.options["horizon"])
        return start

    def __repr__(self) -> str:
        selected = (self._estimate.coef[:, SLOPES] != 0).sum(1).tolist()
        shown = selected if self._result.several else selected[0]
        return f"LinearFit(tau={self.tau}, terms={len(self.terms)}, selected={shown})"
