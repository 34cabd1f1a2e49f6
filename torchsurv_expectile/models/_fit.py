"""What linear and neural fits share: predictions, survival curves and saving."""

import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._errors import InputError, check_number, counted, warn
from .._tensors import CPU, as_tensor, back_to, exact
from ..censoring._outcome import central_level, check_levels, check_times
from ..censoring._weights import Diagnostics
from ._folder import check_folder, write_folder
from ._record import Record, Stored


def is_frame(x: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, pandas.DataFrame)


def missing_features_note(count: int) -> str:
    return f"{counted(count, 'row')} with a missing feature got no prediction."


class Fit(ABC):
    """A fitted model.

    Each ``predict_`` method takes a DataFrame, whose columns are matched by name, or a tensor or
    array in the order of ``terms``. Results are float64, on the input's device. A row with a
    missing feature gets NaN, and a warning.
    """

    _kind: ClassVar[str]

    def __init__(self, record: Record) -> None:
        self._record, self._schema = record, record.origin.schema
        self._levels, self._several = check_levels(record.options["tau"])

    @property
    def tau(self) -> float | tuple[float, ...]:
        """The level, or the levels if a sequence was given."""
        return self._levels if self._several else self._levels[0]

    @property
    def terms(self) -> list[str]:
        """The names of the encoded features. A category's level is ``column=level``."""
        return self._schema.terms

    @property
    def diagnostics(self) -> Diagnostics:
        """How far the fitted cohort's follow-up reaches."""
        return self._record.diagnostics

    @property
    def notes(self) -> list[str]:
        """Everything that the fit warned of."""
        return [*self._record.origin.notes, *self._record.notes]

    def predict_log_time(self, x: Any) -> Tensor:
        """The expectile of log time: shape (n,), or (n, k) for a sequence of levels."""
        log_time, device = self._predict(x)
        return back_to(log_time if self._several else log_time[:, 0], device)

    def predict_time(self, x: Any) -> Tensor:
        """exp of ``predict_log_time``. At τ = 0.5 it is the geometric mean of the time."""
        return self.predict_log_time(x).exp()

    def predict_survival(self, x: Any, times: Any) -> Tensor:
        """The probability of surviving beyond each of ``times``: shape (n, T).

        It shifts the residuals' Kaplan-Meier curve by the prediction at the level nearest 0.5, so
        it assumes one error law for all x. Past the largest residual the curve stays flat.
        """
        log_time, device = self._predict(x)
        return back_to(self._survival(log_time, check_times(times)), device)

    def predict_median(self, x: Any) -> Tensor:
        """The median time, shape (n,); NaN if the residuals' curve never falls to a half."""
        log_time, device = self._predict(x)
        return back_to(self._quantiles(log_time, [0.5])[:, 0], device)

    def predict_interval(self, x: Any, *, level: float = 0.9) -> Tensor:
        """An equal-tailed interval for the time itself, shape (n, 2); NaN at an end not reached."""
        log_time, device = self._predict(x)
        return back_to(self._interval(log_time, level), device)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the fitted folder, whole or not at all.

        An earlier fitted folder there is replaced only with ``overwrite``.
        """
        path = Path(path).expanduser()
        check_folder(path, overwrite=overwrite)
        write_folder(path, self._stored(), self._tables(), overwrite=overwrite)

    @abstractmethod
    def _forward(self, x: Any) -> Tensor:
        """Log times of shape (n, k), from encoded features."""

    def _stored(self) -> Stored:
        values, tensors = self._record.stored()
        return {"kind": self._kind, **values}, tensors

    def _tables(self) -> dict[str, str]:
        """Files for people to read, by name."""
        return {}

    def _predict(self, x: Any) -> tuple[Tensor, torch.device]:
        x = self._features(x)
        log_time = self._log_time(x)
        if lost := int(log_time.isnan().any(1).sum()):
            warn(missing_features_note(lost))
        return log_time, x.device if isinstance(x, Tensor) else log_time.device

    def _log_time(self, x: Any) -> Tensor:
        log_time = exact(self._forward(x))
        return log_time.masked_fill_(~log_time.isfinite().all(1, keepdim=True), torch.nan)

    def _features(self, x: Any) -> Any:
        schema = self._schema
        if is_frame(x) and (schema.named or set(schema.columns) <= set(x.columns)):
            from ..data._frames import encode_frame

            return encode_frame(x, schema)
        x = as_tensor("x", x)
        if schema.features and (x.ndim != 2 or x.shape[1] != len(self.terms)):
            raise InputError(
                f"x must have shape (rows, {len(self.terms)}), with one column for each of the "
                f"fit's terms; got {tuple(x.shape)}."
            )
        return x

    def _central(self, log_time: Tensor) -> Tensor:
        return log_time[:, central_level(self._levels), None]

    def _survival(self, log_time: Tensor, times: Tensor) -> Tensor:
        central = self._central(log_time)
        curve = self._record.residuals.to(central.device)
        survival = curve.at(times.to(central.device).log() - central)
        return survival.masked_fill_(central.isnan(), torch.nan)

    def _quantiles(self, log_time: Tensor, shares: Sequence[float]) -> Tensor:
        wanted = torch.tensor(shares, dtype=torch.float64, device=CPU)
        errors = self._record.residuals.quantile(wanted).to(log_time.device)
        return (self._central(log_time) + errors).exp()

    def _interval(self, log_time: Tensor, level: float) -> Tensor:
        tail = (1 - check_number("level", level, below=1)) / 2
        return self._quantiles(log_time, [tail, 1 - tail])
