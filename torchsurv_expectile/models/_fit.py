"""What linear and neural fits share: predictions, survival curves and saving."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from .._errors import InputError, check_number, warn
from .._tensors import as_tensor, back_to, is_frame
from ..censoring._outcome import check_times
from ..censoring._weights import Diagnostics
from ..data._schema import Schema
from ..results._result import Prediction, Result, missing_features_note
from ..storage._folder import check_folder, write_folder

_R = TypeVar("_R", bound=Result, covariant=True)


class Fit(Generic[_R]):
    """A fitted model.

    Each ``predict_`` method takes a DataFrame, whose columns are matched by name, or a tensor or
    array in the order of ``terms``. Results are float64, on the input's device. A row with a
    missing feature gets NaN, and a warning.
    """

    def __init__(self, result: _R) -> None:
        self._result = result

    @property
    def tau(self) -> float | tuple[float, ...]:
        """The level, or the levels if a sequence was given."""
        return self._result.levels if self._result.several else self._result.levels[0]

    @property
    def terms(self) -> list[str]:
        """The names of the encoded features. A category's level is ``column=level``."""
        return self._result.schema.terms

    @property
    def diagnostics(self) -> Diagnostics:
        """How far the fitted cohort's follow-up reaches."""
        return self._result.record.diagnostics

    @property
    def notes(self) -> list[str]:
        """Everything that the fit warned of."""
        return self._result.notes

    def predict_log_time(self, x: Any) -> Tensor:
        """The expectile of log time: shape (n,), or (n, k) for a sequence of levels."""
        found, device = predict(self._result, x)
        return back_to(found.log_time if self._result.several else found.central, device)

    def predict_time(self, x: Any) -> Tensor:
        """exp of ``predict_log_time``. At τ = 0.5 it is the geometric mean of the time."""
        return self.predict_log_time(x).exp()

    def predict_survival(self, x: Any, times: Any) -> Tensor:
        """The probability of surviving beyond each of ``times``: shape (n, T).

        It shifts the residuals' Kaplan-Meier curve by the prediction at the level nearest 0.5, so
        it assumes one error law for all x. Past the largest residual the curve stays flat.
        """
        found, device = predict(self._result, x)
        return back_to(found.curves.at(check_times(times)), device)

    def predict_median(self, x: Any) -> Tensor:
        """The median time, shape (n,); NaN if the residuals' curve never falls to a half."""
        found, device = predict(self._result, x)
        return back_to(found.curves.quantile([0.5])[:, 0], device)

    def predict_interval(self, x: Any, *, level: float = 0.9) -> Tensor:
        """An equal-tailed interval for the time itself, shape (n, 2); NaN at an end not reached."""
        found, device = predict(self._result, x)
        return back_to(found.curves.interval(check_number("level", level, below=1)), device)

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


def predict(result: Result, x: Any) -> tuple[Prediction, torch.device]:
    """From a user's rows, with the device that they are on."""
    x = _features(result.schema, x)
    prediction = result.predict(x)
    if lost := int(prediction.central.isnan().sum()):
        warn(missing_features_note(lost))
    return prediction, x.device if isinstance(x, Tensor) else prediction.central.device


def _features(schema: Schema, x: Any) -> Any:
    if isinstance(x, Mapping | tuple) and not schema.features:
        return x  # for a network's own encoder
    if is_frame(x) and (schema.named or set(schema.columns) <= set(x.columns)):
        from ..data._frames import encode_frame

        return encode_frame(x, schema)
    x, width = as_tensor("x", x), len(schema.terms)
    if schema.features and (x.ndim != 2 or x.shape[1] != width):
        raise InputError(
            f"x must have shape (rows, {width}), with one column for each of the fit's terms; got "
            f"{tuple(x.shape)}."
        )
    return x
