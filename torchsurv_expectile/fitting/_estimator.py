"""The linear model as a scikit-learn estimator, and the base that it shares with the network."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, cast

import numpy as np
from torch import Tensor

from .._devices import Device
from .._errors import InputError, Note, check_number, warn
from .._pickles import reduced
from .._tensors import densified, is_frame
from ..censoring._methods import Censoring, method_named
from ..censoring._outcome import OPTIONAL_COLUMNS, ZERO_TIME, Outcome, check_times
from ..censoring._settings import Curve, Horizon, Target
from ..metrics._inputs import checked
from ..metrics._ranking import count_pairs
from ..models._fit import predict, result_of
from ..options._fits import LamRule, Ridge, Spread, Stderr
from ..options._option import Names
from ..results._predict import is_table
from ..results._result import Prediction
from ._linear import fit_linear, structured_outcome

try:
    from sklearn.base import BaseEstimator
    from sklearn.utils.validation import check_array, check_is_fitted
except ImportError:
    raise ImportError(
        "This estimator needs scikit-learn: pip install 'torchsurv-expectile[sklearn]'"
    ) from None

# scikit-learn 1.6 renamed the option. A row with a gap gets no prediction, and a note.
_GAPS_ALLOWED = dict.fromkeys(
    {"ensure_all_finite", "force_all_finite"}.intersection(
        inspect.signature(check_array).parameters
    ),
    "allow-nan",
)
# unique_times_ is thinned to at most this many.
_MOST_TIMES = 1_000


@dataclass(frozen=True)
class _Curve:
    """One subject's curve: call it at any times, or plot ``y`` against ``x``."""

    x: np.ndarray
    _at: Callable[[np.ndarray], np.ndarray]

    @property
    def y(self) -> np.ndarray:
        return self(self.x)

    def __call__(self, times: Any) -> np.ndarray:
        values = self._at(np.ravel(times).astype(float))
        return values.reshape(np.shape(times))[()]  # one time gives a scalar


def _defaults() -> dict[str, Any]:
    parameters = inspect.signature(ExpectileSurvival).parameters
    return {name: parameter.default for name, parameter in parameters.items()}


class SurvivalEstimator(BaseEstimator):
    """What the linear estimator and the neural one share: all that follows the fit."""

    fit_: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return reduced(self, cast(dict[str, Any], self.__getstate__()))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, *, has_gaps: bool) -> Any:
        if isinstance(X, Tensor):
            return X
        gaps = _GAPS_ALLOWED if has_gaps else {}
        return check_array(densified("X", X), ensure_min_samples=2, **gaps)

    def _remember(self, X: Any, time: np.ndarray) -> None:
        times = np.unique(time[time <= (self.fit_.horizon or np.inf)])
        step = math.ceil(len(times) / _MOST_TIMES)
        self.unique_times_ = times[::step]
        self.n_features_in_ = np.shape(X)[1]
        self._columns = list(getattr(X, "column_names", X.columns)) if is_frame(X) else None
        with suppress(AttributeError):  # those of an earlier fit
            delattr(self, "feature_names_in_")
        if self._columns and all(isinstance(name, str) for name in self._columns):
            self.feature_names_in_ = np.array(self._columns, dtype=object)

    def _predicted(self, X: Any) -> Prediction:
        """An array has the fitted frame's columns, in their order, as scikit-learn has it."""
        check_is_fitted(self)
        result = result_of(self.fit_)
        if is_table(X):
            return predict(result, X)[0]
        if not isinstance(X, Tensor):
            X = check_array(densified("X", X), dtype=None, **_GAPS_ALLOWED)
        # An estimator that an earlier release pickled has only the names.
        columns = getattr(self, "_columns", getattr(self, "feature_names_in_", None))
        width, terms = X.shape[-1], result.schema.terms
        if width not in (self.n_features_in_, len(terms)):
            raise InputError(
                f"X has {width} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input."
            )
        if hasattr(self, "feature_names_in_"):
            note = Note(
                f"X does not have valid feature names, but {type(self).__name__} was fitted with "
                "feature names.",
                "no_feature_names",
            )
            warn(note)
        is_coded = any(feature.is_coded or feature.is_date for feature in result.schema.features)
        is_plain = terms == list(map(str, columns if columns is not None else ())) and not is_coded
        if columns is None or (width != self.n_features_in_ and not is_coded) or is_plain:
            return predict(result, X)[0]  # it holds the model's terms
        import pandas as pd

        values = X.cpu().numpy() if isinstance(X, Tensor) else X
        try:
            return predict(result, pd.DataFrame(values, columns=list(columns)).infer_objects())[0]
        except InputError:
            if is_coded or result.schema.formula is not None or values.dtype.kind in "OU":
                raise
            return predict(result, X)[0]  # categories of two levels, given as 0 and 1

    def predict(self, X: Any) -> np.ndarray:
        """Risks: higher means shorter survival."""
        return -self._predicted(X).central.cpu().numpy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Harrell's C."""
        log_time = -self.predict(X)
        event, time = structured_outcome(y)
        estimate, _ = checked(log_time, event, time)
        outcome = Outcome.checked(event, time, min_time=ZERO_TIME, case_weights=sample_weight)
        return count_pairs(estimate[:, 0], outcome).concordance().item()

    def predict_survival_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """A function of time for each row, or their values at ``unique_times_``."""
        return self._functions(X, return_array, lambda survival: survival)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False) -> np.ndarray:
        """Minus the logarithm of ``predict_survival_function``."""
        return self._functions(X, return_array, lambda survival: -survival.log())

    def _functions(
        self, X: Any, return_array: bool, change: Callable[[Tensor], Tensor]
    ) -> np.ndarray:
        """Each row's survival curve after ``change``: n callables, or an array (n, T)."""
        curves = self._predicted(X).curves

        def at(rows: slice, times: np.ndarray) -> np.ndarray:
            survival = curves[rows].at(check_times(times))
            return change(survival).cpu().numpy()

        if return_array:
            return at(slice(None), self.unique_times_)
        functions = [
            _Curve(self.unique_times_, partial(at, slice(row, row + 1)))
            for row in range(len(curves.location))
        ]
        return np.array(functions, dtype=object)


class ExpectileSurvival(SurvivalEstimator):
    """``fit_linear`` for scikit-learn and scikit-survival, with defaults that suit prediction.

    As scikit-survival's scorers expect, ``predict`` gives a risk: minus the log time. The options
    are those of ``fit_linear``, with one level.

    Attributes:
        fit_: The ``LinearFit``, with its summary and all other predictions.
        coef_: Its coefficients of log time, one for each term: positive means longer survival.
        intercept_: Its intercept.
        unique_times_: The times at which curves are given as arrays.

    Examples:
        >>> from torchsurv_expectile import simulate
        >>> cohort = simulate(300, 5)
        >>> y = np.rec.fromarrays([cohort.event.numpy(), cohort.time.numpy()])
        >>> ExpectileSurvival().fit(cohort.x.numpy(), y).score(cohort.x.numpy(), y) > 0.8
        True
    """

    tau: float
    ridge: Ridge
    censoring: Censoring

    def __init__(
        self,
        tau: float = 0.5,
        *,
        lam: float | LamRule = 0.0,
        ridge: Ridge = "auto",
        censoring: Censoring = "model",
        spread: Spread = "auto",
        horizon: Horizon = None,
        formula: str | None = None,
        keep: Names | None = None,
        gamma: float = 2.0,
        min_time: float | None = None,
        stderr: Stderr | None = None,
        seed: int = 0,
        device: Device = None,
        fit_intercept: bool = True,
        standardize: bool = True,
        curve: Curve = "kaplan-meier",
        max_weight: float | None = None,
        n_resamples: int = 200,
        cv_folds: int = 5,
        path: bool = False,
        treatment: str | None = None,
        treatment_horizon: float | None = None,
        cross_validate: bool = False,
        share_selection: bool = False,
        stability: bool = False,
        resolution: float | None = None,
        progress: bool = False,
        target: Target = "log_time",
    ) -> None:
        given = locals()  # scikit-learn wants them kept as they are, and checked only by fit
        for name, default in _defaults().items():
            if given[name] is not default or name not in vars(self):  # a subclass may have set it
                setattr(self, name, given[name])

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle lacks the options that were added since."""
        super().__setstate__(_defaults() | state)

    @property
    def coef_(self) -> np.ndarray:
        """scikit-learn's selectors take this for one number to a column, so they get that."""
        if "coef_" not in vars(self):
            raise AttributeError("coef_ is there once the estimator has been fitted.")
        frame = inspect.currentframe()
        caller = frame.f_back.f_globals.get("__name__", "") if frame and frame.f_back else ""
        if caller.startswith("sklearn.feature_selection") and getattr(self, "_columns", None):
            return self._largest_by_column()
        return vars(self)["coef_"]

    @coef_.setter
    def coef_(self, coef: np.ndarray) -> None:
        self.__dict__["coef_"] = coef

    def _largest_by_column(self) -> np.ndarray:
        """For each column of the fitted frame, the largest coefficient among its terms, or 0."""
        from ..data._table import tidy

        layout = result_of(self.fit_).schema.layout
        columns = layout.of_features or {e.name: list(e.columns) for e in layout.effects}
        terms = (columns.get(tidy(str(name)), []) for name in self._columns or ())
        return np.array([max(self.coef_[own], key=abs, default=0.0) for own in terms])

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        cluster: Any = None,
        entry: Any = None,
        strata: Any = None,
        weights: Any = None,
        competing: Any = None,
        upper: Any = None,
        id: Any = None,
        imputation: Any = None,
    ) -> Self:
        """Fit to covariates ``X`` and a structured array ``y`` of events and times.

        The values for each row are ``fit_linear``'s, with ``sample_weight`` for ``case_weights``.
        """
        given = locals() | {"case_weights": sample_weight}
        options = self.get_params() | {"tau": check_number("tau", self.tau, below=1)}
        options |= {k: given[k] for k in (*OPTIONAL_COLUMNS, "id") if given[k] is not None}
        if self.ridge == "auto" and not method_named(self.censoring).is_parametric:
            options["ridge"] = 0.0
        event, time = structured_outcome(y)
        X = X if is_frame(X) else self._checked(X, has_gaps=False)
        self.fit_ = fit_linear(X, event, time, **options)
        self.coef_ = self.fit_.coef.cpu().numpy()
        self.intercept_ = self.fit_.intercept.item()
        self._remember(X, time)
        return self
