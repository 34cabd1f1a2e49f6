"""What linear and neural fits share: predictions, survival curves and saving."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import Caution, InputError, Note, check_count, check_number, counted, warn
from .._pickles import reduced
from .._tensors import back_to, check_aligned, exact, is_pandas
from ..censoring._outcome import check_row_times, check_times
from ..censoring._weights import Diagnostics
from ..curves._survival import Curves, quantiles_at
from ..data._schema import Schema, Unseen
from ..results._further_risk import checked_starts, late_risk_notes, risks_within
from ..results._predict import (
    features_of,
    named_column,
    outcome_arguments,
    plain_features,
    predict,
    predict_observed,
    unusual_values_for,
)
from ..results._result import Result, beyond_follow_up_notes, beyond_horizon_notes, within_horizon
from ..results.analysis._checks import cumulative_hazards
from ..results.analysis._conformal import capped_notes, lower_bounds
from ..results.analysis._explanation import BASE, ORDERS, Explainer, explained_columns, typical_row
from ..results.storage._folder import check_folder, pickled, unpickled, write_folder
from ..text._summary import as_html, as_text
from ._export import Predictor, export
from ._raw_export import export_raw

if TYPE_CHECKING:
    import pandas as pd

_R = TypeVar("_R", bound=Result, covariant=True)


class Fit(Generic[_R]):
    """A fitted model.

    Each ``predict_`` method takes a data frame or a file, whose columns are matched by name; a pair
    of them, to be joined by id; a tensor or array in the order of ``terms``; or a DataLoader.
    Results are float64, on the input's device. A row with a missing feature gets NaN, and a
    warning. A level that the fit has not seen is refused, or with ``unseen="empty"`` gets NaN too.
    A fit of ``fit_network`` predicts both: it has learnt what a gap means, and an unseen level gets
    the fallback of the rare ones, whatever ``unseen`` says.
    """

    def __init__(self, result: _R) -> None:
        self._result = result

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the stored format, so it opens wherever a fitted folder would."""
        return reduced(self, vars(self) | {"_result": pickled(self._result)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(state["_result"], dict):
            self._result = cast(_R, unpickled(state["_result"]))
        else:  # the second release pickled the result itself, with a second name for its estimate
            vars(self).pop("_estimate", None)

    @property
    def tau(self) -> float | tuple[float, ...]:
        """The level, or the levels if a sequence was given."""
        return self._result.levels if self._result.several else self._result.levels[0]

    @property
    def terms(self) -> list[str]:
        """The names of the encoded features. A category's level is ``column=level``."""
        return self._result.schema.terms

    @property
    def horizon(self) -> float | None:
        """The time up to which the fit models survival, as given or as "auto" chose it."""
        return self._result.record.options["horizon"]

    @property
    def diagnostics(self) -> Diagnostics:
        """How far the fitted cohort's follow-up reaches."""
        return self._result.record.diagnostics

    @property
    def notes(self) -> list[str]:
        """Everything that the fit warned of."""
        return self._result.notes

    @property
    def competing(self) -> Self | None:
        """With competing events, the other cause's fit, which has the same members."""
        return None if self._result.competing is None else self._with(self._result.competing)

    def _with(self, result: Result) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _result=result)
        return other

    def transform(self, x: Any, *, unseen: Unseen = "refuse") -> Tensor:
        """The matrix that the model reads for a table: shape (n, terms), in float64.

        It has the fit's own fills, levels and formula, in the columns' original units.
        """
        result = self._result
        if not result.schema.is_tabular:
            raise InputError("This network has its own encoder, which takes x as it is.")
        terms = features_of(result.schema, x, unusual_values_for(result, unseen))
        return back_to(exact(terms), terms.device)

    def predict_log_time(self, x: Any, *, unseen: Unseen = "refuse") -> Tensor:
        """The expectile of log time: shape (n,), or (n, k) for a sequence of levels."""
        found, device = predict(self._result, x, unseen)
        return back_to(found.log_time if self._result.several else found.central, device)

    def predict_time(self, x: Any, *, unseen: Unseen = "refuse") -> Tensor:
        """exp of ``predict_log_time``: at τ = 0.5, the geometric mean of the time.

        With ``target="time"`` it is the restricted mean, and is the fit's own estimate of that.
        ``predict_restricted_mean`` comes from its curves, and so differs a little.
        """
        return self.predict_log_time(x, unseen=unseen).exp()

    def predict_survival(
        self, x: Any, times: Any, *, given: Any = None, unseen: Unseen = "refuse"
    ) -> Tensor:
        """The probability of surviving beyond each of ``times``: shape (n, T).

        ``times`` has shape (T,), or (n, T) for each row's own. A single column counts as each row's
        own only with ``given``, which may be 0.

        With ``censoring="model"`` it comes from the parametric model. Otherwise it shifts the
        residuals' Kaplan-Meier curve by the prediction at the level nearest 0.5, and stays flat
        past the largest residual. Beyond a horizon it is NaN, with a warning. With competing
        events, this and the quantiles and means below are for the first event of any kind.

        Here and below, ``given`` is a time that the subjects are known to have outlived: one for
        all, one for each, or the name of a column. All times still count from 0.
        """
        curves, device = self._curves(x, given, unseen)
        times = _checked_times(times, curves, self._result)
        return back_to(curves.at(times), device)

    def predict_incidence(
        self, x: Any, times: Any, *, given: Any = None, unseen: Unseen = "refuse"
    ) -> Tensor:
        """The chance of this fit's event by each of ``times``: shape (n, T).

        With the competing cause's, and ``predict_survival``, it adds up to 1.
        """
        curves, device = self._curves(x, given, unseen)
        times = _checked_times(times, curves, self._result)
        return back_to(1 - curves.free_of_event(times), device)

    def predict_risk(
        self, x: Any, within: Any, *, given: Any = 0, unseen: Unseen = "refuse"
    ) -> Tensor:
        """The chance of this fit's event within each further time ``within``: shape (n, T).

        They count from ``given``, the time that each row has lasted already. So this is
        ``predict_incidence`` at ``given + within``. A note counts the rows for which that passes
        the end of follow-up.
        """
        curves, device = self._curves(x, given, unseen)
        risks, late = risks_within(self._result.record, curves, check_times(within, "within"))
        warn(*late_risk_notes(self._result.record, late))
        return back_to(risks, device)

    def predict_survival_along(
        self, x: Any, times: Any, *, entry: Any = None, id: Any = None
    ) -> Tensor:
        """Survival for features that follow a given path: shape (subjects, T).

        Each row of ``x`` holds from its ``entry`` until the next row of its ``id``, and the last
        holds on. Both are arrays or names of columns, by default the fit's own; with no id, all the
        rows are one subject's. Subjects are in the order of their first rows, and are taken to be
        alive at their first entry. The path is a scenario: it says nothing of how likely it is.
        """
        from ..results.analysis._scenarios import survival_along

        prediction, device = predict(self._result, x)
        times = _checked_times(check_times(times), prediction.curves, self._result)
        return back_to(
            survival_along(self._result.schema, prediction.curves, x, times, entry, id), device
        )

    def predict_quantile(
        self, x: Any, q: Any, *, given: Any = None, unseen: Unseen = "refuse"
    ) -> Tensor:
        """The time by which a share ``q`` has had the event: shape (n,), or (n, m) for several.

        It is NaN where the curve ends first, as at a horizon. Here and in the next two methods, a
        note counts the times that pass the end of follow-up.
        """
        curves, device = self._curves(x, given, unseen)
        return back_to(self._noted(quantiles_at(curves, q)), device)

    def predict_median(self, x: Any, *, given: Any = None, unseen: Unseen = "refuse") -> Tensor:
        """The median time, shape (n,); NaN if the curve ends before it falls to a half."""
        return self.predict_quantile(x, 0.5, given=given, unseen=unseen)

    def predict_interval(
        self, x: Any, *, level: float = 0.9, given: Any = None, unseen: Unseen = "refuse"
    ) -> Tensor:
        """An equal-tailed interval for the time itself, shape (n, 2); NaN at an end not reached."""
        curves, device = self._curves(x, given, unseen)
        return back_to(self._noted(curves.interval(check_number("level", level, below=1))), device)

    def _noted(self, times: Tensor) -> Tensor:
        record = self._result.record
        warn(*beyond_follow_up_notes(record, int((times > record.end_of_follow_up()).sum())))
        return times

    def conformalize(
        self,
        x: Any,
        event: Any = None,
        time: Any = None,
        *,
        strata: Any = None,
        case_weights: Any = None,
        cluster: Any = None,
        entry: Any = None,
        competing: Any = None,
    ) -> Self:
        """A new fit that also has ``predict_lower_bound``, from rows that are new to this one.

        The bounds hold for their share of subjects like these, whether or not the model is right.
        They assume what the censoring weights do: that censoring depends neither on the event time
        nor on the covariates. A caution says if a log-rank test finds that it does on the latter.

        Args:
            x: A table or a DataLoader that has the outcome, or rows as for ``predict_survival``.
                Some hundreds are enough.
            event: With ``time``, the outcome, if ``x`` does not hold it. These and the last four
                arguments are as for ``validate``, but nobody may enter late.
            strata: A column's name or a label for each row: groups that each get their own
                censoring curve, so that censoring may differ between them. By default, a table's
                column that the fit had as strata.
        """
        from ._validate import calibration_rows, conformalized

        given = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        result = conformalized(
            self._result, calibration_rows(self._result, x, given, strata=strata)
        )
        for note in result.record.conformal["cautions"] if result.record.conformal else ():
            warn(Caution(note))
        return self._with(result)

    def predict_lower_bound(
        self, x: Any, *, level: float = 0.9, unseen: Unseen = "refuse"
    ) -> Tensor:
        """A time that a share ``level`` of new subjects reach, shape (n,). See ``conformalize``.

        That share is over all subjects, and not for each kind. No bound passes the last time that
        enough calibration rows were followed to.
        """
        level, conformal = check_number("level", level, below=1), self._result.record.conformal
        warn(*capped_notes(conformal, level))
        found, device = predict(self._result, x, unseen)
        return back_to(lower_bounds(conformal, found.curves, level), device)

    def predict_restricted_mean(
        self, x: Any, horizon: float, *, given: Any = None, unseen: Unseen = "refuse"
    ) -> Tensor:
        """The restricted mean survival time (RMST), or area under the curve: shape (n,)."""
        curves, device = self._curves(x, given, unseen)
        return back_to(curves.restricted_mean(within_horizon(horizon, curves.horizon)), device)

    def residuals(self, x: Any, event: Any, time: Any, *, entry: Any = None) -> "pd.DataFrame":
        """One row for each subject.

        ``log_time`` is log(time) less the prediction at the level nearest 0.5, and so a lower bound
        if the row is censored. ``cox_snell`` is the predicted cumulative hazard while the subject
        was observed. ``martingale`` is the event less that, and ``deviance`` a more symmetric form.
        """
        import pandas as pd

        if self._result.record.has_bounds:
            raise InputError(
                "Residuals need exact times, but this fit's events are interval-censored."
            )
        prediction, outcome = predict_observed(self._result, x, event, time, entry=entry)
        followed = outcome.censored_at(self._result.record.options["horizon"])
        start, end = cumulative_hazards(prediction.curves.causes[0], followed)
        hazard, seen = end - start, followed.event.double()
        deviance = (2 * (hazard - seen - torch.xlogy(seen, hazard))).clamp_min(0).sqrt()
        columns = {
            "log_time": followed.time.log() - prediction.central,
            "cox_snell": hazard,
            "martingale": seen - hazard,
            "deviance": (seen - hazard).sign() * deviance,
        }
        index = x.index if is_pandas(x, "DataFrame") else None
        return pd.DataFrame({name: values.cpu().numpy() for name, values in columns.items()}, index)

    def validate(
        self,
        x: Any,
        event: Any = None,
        time: Any = None,
        *,
        times: Any = None,
        against: "Fit[Any] | None" = None,
        level: float = 0.95,
        case_weights: Any = None,
        cluster: Any = None,
        entry: Any = None,
        competing: Any = None,
    ) -> "pd.DataFrame":
        """How well the fit predicts a new cohort, with an interval for each score.

        Args:
            x: A table or a DataLoader that has the outcome, or rows as for ``predict_survival``.
            event: With ``time``, the outcome, if ``x`` does not hold it. These and the last four
                arguments are as for ``adjusted_survival``.
            times: When to score the predicted risks; by default at the median observed time.
            against: Another fit of the same outcome. Only the rows that both predict are used.
            level: The confidence of the intervals.

        Returns:
            A row for each ``metric`` and ``time``, with ``estimate``, ``stderr``, ``lower`` and
            ``upper``. The metrics are ``concordance``, which has no time, ``auc``, ``brier``,
            ``brier_without_features``, ``observed_expected`` and ``calibration_slope``. ``against``
            adds its ``reference``, and the ``difference`` with its interval and ``p_value``.
        """
        from ._validate import validate

        given = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        if not isinstance(against, Fit | None):
            raise InputError(f"against must be another fit; got {type(against).__name__}.")
        other = None if against is None else result_of(against)
        return validate(self._result, other, x, given, times, check_number("level", level, below=1))

    def importance(
        self,
        x: Any,
        event: Any = None,
        time: Any = None,
        *,
        features: Sequence[str] | None = None,
        repeats: int = 10,
        seed: int = 0,
        level: float = 0.95,
        case_weights: Any = None,
        cluster: Any = None,
        entry: Any = None,
        competing: Any = None,
    ) -> "pd.DataFrame":
        """How much the integrated Brier score rises when a feature is shuffled among the rows.

        Give held-out rows: a table with the outcome's columns, or ``x`` with ``event`` and
        ``time``. The result has a row for each feature, the most important first, with
        ``importance``, ``stderr``, ``lower`` and ``upper``. The interval is for this fitted model
        on new rows. Features that tell the same share their importance.
        """
        from ..results.analysis._importance import importance_table
        from ..results.analysis._request import observed_subjects

        given = outcome_arguments(event, time, entry, case_weights, cluster, competing)
        schema = self._result.schema
        if schema.is_tabular and not schema.terms:
            raise InputError("This fit has no covariates, so none has an importance.")
        if not schema.is_tabular:
            if np.ndim(x) != 2:
                raise InputError("Importance needs x of shape (rows, features).")
            schema = Schema.unnamed(np.shape(x)[1], schema.min_time)
        return importance_table(
            self._result,
            schema,
            observed_subjects(self._result, schema, x, given, "importance"),
            [features] if isinstance(features, str) else features,
            check_count("repeats", repeats),
            check_count("seed", seed, 0),
            check_number("level", level, below=1),
        )

    def _curves(self, x: Any, given: Any, unseen: Unseen) -> tuple[Curves, torch.device]:
        found, device = predict(self._result, x, unseen)
        if given is None:
            return found.curves, device
        if isinstance(given, str):
            start, notes = checked_starts(named_column(self._result.schema, x, given), given)
            warn(*notes)
        else:
            check_aligned(x=x, given=given)
            start = check_times(given, "given")
        if len(start) not in (1, len(found.central)):
            raise InputError(f"given must be one time, or one for each row; got {len(start):,}.")
        warn(*beyond_horizon_notes(found.curves, start.unique()))
        return found.curves.given(start), device

    def explain(
        self,
        x: Any,
        *,
        reference: Any = None,
        tau: float | None = None,
        orders: int = ORDERS,
        seed: int = 0,
        unseen: Unseen = "refuse",
    ) -> "pd.DataFrame":
        """Each column's share of each row's log time, and ``(base)``. They add up to it.

        The shares are Shapley values against a typical subject, whose log time is the base. So
        exp(share) is a time ratio. They describe the model, not what changing a column would do.

        Args:
            x: A table, or for a fit without a formula also an array.
            reference: A row to compare with, or a table whose typical subject is taken: each
                number's median and each category's commonest level. By default, the fitted rows'.
            tau: The level to explain; by default the one nearest 0.5.
            orders: For a network, the number of random orders of the columns. A row takes that
                many predictions for each column. A linear fit's shares are exact.
            seed: For those orders.

        Returns:
            A frame with the rows of ``x``. Its ``attrs["stderr"]`` has each column's standard error
            from the sampling of orders, as a root mean square over the rows.
        """
        import pandas as pd

        result = self._result
        explained_columns(result.schema)
        if reference is not None:
            reference = typical_row(result.schema, plain_features(result, reference, "refuse"))
        counts = check_count("orders", orders), check_count("seed", seed, 0)
        explainer = Explainer(result, reference, tau, *counts)
        values, stderr = explainer(plain_features(result, x, unseen))
        index = x.index if is_pandas(x, "DataFrame") else None
        frame = pd.DataFrame(values.numpy(), index, [*explainer.names, BASE])
        typical = stderr.square().nanmean(0).sqrt().tolist()
        frame.attrs["stderr"] = dict(zip(explainer.names, typical, strict=True))
        if lost := int(values[:, -1].isnan().sum()):
            warn(Note(f"{counted(lost, 'row')} with no prediction got no shares.", "no_prediction"))
        return frame

    def as_module(self, times: Any = None) -> nn.Module:
        """A plain module, a copy, from a tensor in the order of ``terms`` to float32 log times.

        With ``times`` it returns a pair: the log times, and the survival at those times.
        """
        return Predictor(self._result, times)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        times: Any = None,
        example: Any = None,
        overwrite: bool = False,
        raw: bool = False,
        level: float | None = 0.9,
    ) -> None:
        """Write ``as_module`` for any batch size, as torch.export's ``.pt2`` or as ``.onnx``.

        The input is ``x``, and the outputs are ``log_time`` and ``survival``. ``example`` is a
        batch that gives the input's type and shape: by default float32 rows of the terms. Its
        further axes, such as a bag's length, may vary too, as far as the encoder allows.

        With ``raw``, an ONNX file takes the table's own columns by name, each of shape (rows,):
        float64 for a number, and text for a category. It fills gaps and applies any formula as the
        fit does. A conformalized fit adds the output ``lower_bound`` at this ``level``, unless that
        is None.
        """
        path = Path(path).expanduser()
        if not raw:
            export(self._result, path, times, example, overwrite=overwrite)
        elif example is None:
            export_raw(self._result, path, times, level, overwrite=overwrite)
        else:
            raise InputError("raw=True takes the table's columns, so leave example out.")

    def __str__(self) -> str:
        return as_text(self._result)

    def _repr_html_(self) -> str:
        return as_html(self._result)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fitted folder, whole or not at all.

        An earlier fitted folder there is replaced only with ``overwrite``.
        """
        path = Path(path).expanduser()
        check_folder(path, overwrite=overwrite)
        write_folder(path, self._result, {}, overwrite=overwrite)


def result_of(fit: Fit[_R]) -> _R:
    """The plain value behind a fit, which the rest of the package reads."""
    return fit._result  # noqa: SLF001 - users see only the fit


def _checked_times(times: Any, curves: Curves, result: Result) -> Tensor:
    """The times to predict at, checked, with a warning for any that the fit cannot speak of."""
    times = check_row_times(times, len(curves.location), has_start=curves.start is not None)
    warn(*beyond_horizon_notes(curves, times.unique() if times.ndim > 1 else times))
    end = result.record.end_of_follow_up()
    if result.schema.keeps_gaps and ((times > end) & (times <= curves.horizon)).any():
        late = f"Follow-up ended at {end:g}. No data can check the curves at later times."
        warn(Note(late, "beyond_follow_up"))
    return times
