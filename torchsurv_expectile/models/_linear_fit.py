"""A fitted linear model."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._errors import check_number
from .._tensors import CPU, back_to, exact
from ..censoring._outcome import check_levels
from ..data._schema import INTERCEPT
from ..linear._estimate import Estimate
from ..linear._path import LambdaPath
from ._fit import Fit
from ._record import Record, Stored, prefixed, under
from ._text import coefficient_text, cohort_text

if TYPE_CHECKING:
    import pandas as pd

_SELECTION_CAVEAT = (
    "Intervals and p-values are for an unpenalised refit on the selected features. They hold only "
    "as far as the selection is right, and are too optimistic for a weak effect."
)


class LinearFit(Fit):
    """What ``fit_linear`` and ``LinearAFT`` give. Print it for a table of the coefficients.

    Coefficients are in the features' original units. A sequence of k levels adds a first axis.
    """

    _kind = "linear"

    def __init__(self, record: Record, estimate: Estimate, device: torch.device = CPU) -> None:
        super().__init__(record)
        self._estimate, self._device = estimate, device

    def _shown(self, values: Tensor) -> Tensor:
        return back_to((values if self._several else values[0]).clone(), self._device)

    @property
    def coef(self) -> Tensor:
        """Shape (p,). A feature that was not selected has exactly 0."""
        return self._shown(self._estimate.coef[:, :-1])

    @property
    def intercept(self) -> Tensor:
        """Shape (); 0 for a model without one."""
        return self._shown(self._estimate.coef[:, -1])

    @property
    def stderr(self) -> Tensor | None:
        """Shape (p,), of the unpenalised refit on the selected features; NaN for the others."""
        stderr = self._estimate.stderr
        return None if stderr is None else self._shown(stderr[:, :-1])

    @property
    def intercept_stderr(self) -> Tensor | None:
        """Shape (), of the refit's intercept."""
        stderr = self._estimate.stderr
        return None if stderr is None else self._shown(stderr[:, -1])

    @property
    def pilot(self) -> Tensor:
        """Shape (p,), the unpenalised coefficients that set the penalty's weights."""
        return self._shown(self._estimate.pilot[:, :-1])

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

    @property
    def _caveats(self) -> list[str]:
        return [_SELECTION_CAVEAT] if self._estimate.lam.any() else []

    def summary(self, *, level: float = 0.95) -> "pd.DataFrame":
        """One row for each level and term, the intercept first.

        ``estimate`` is the penalised coefficient, which predictions use. The other columns are
        for ``refit``, the unpenalised fit on the selected features: ``stderr``, the interval
        ``lower`` to ``upper``, ``p_value``, and ``time_ratio`` = exp(refit) with its interval.
        They hold only as far as the selection is right. The bootstrap adds
        ``selection_frequency``.
        """
        import pandas as pd

        found = self._estimate
        z = NormalDist().inv_cdf((1 + check_number("level", level, below=1)) / 2)
        refit = found.refit
        stderr = torch.full_like(refit, torch.nan) if found.stderr is None else found.stderr
        lower, upper = refit - z * stderr, refit + z * stderr
        columns = {
            "estimate": found.coef,
            "refit": refit,
            "stderr": stderr,
            "lower": lower,
            "upper": upper,
            "p_value": torch.special.erfc((refit / stderr).abs() / 2**0.5),
            "time_ratio": refit.exp(),
            "time_ratio_lower": lower.exp(),
            "time_ratio_upper": upper.exp(),
        }
        if found.frequency is not None:
            padded = torch.nn.functional.pad(found.frequency, (0, 1), value=torch.nan)
            columns["selection_frequency"] = padded
        first = 0 if self._record.options["fit_intercept"] else 1
        terms = [INTERCEPT, *self.terms][first:]
        table = pd.DataFrame(
            {
                "tau": [tau for tau in self._levels for _ in terms],
                "term": terms * len(self._levels),
                **{k: v.roll(1, 1)[:, first:].flatten().cpu().numpy() for k, v in columns.items()},
            }
        )
        table.attrs["notes"] = self.notes + self._caveats
        return table

    def __repr__(self) -> str:
        selected = (self._estimate.coef[:, :-1] != 0).sum(1).tolist()
        shown = selected if self._several else selected[0]
        return f"LinearFit(tau={self.tau}, terms={len(self.terms)}, selected={shown})"

    def __str__(self) -> str:
        return f"{cohort_text(self._record)}\n\n{coefficient_text(self)}"

    def _forward(self, x: Tensor) -> Tensor:
        coef = exact(self._estimate.coef, x.device)
        blocks = x.split(max(1, 2**22 // x.shape[1]))  # no float64 copy of the whole
        return torch.cat([exact(block) @ coef[:, :-1].T + coef[:, -1] for block in blocks])

    def _tables(self) -> dict[str, str]:
        from ._spreadsheet import frame_csv

        return {"coefficients.csv": frame_csv(self.summary())}

    def _stored(self) -> Stored:
        values, tensors = super()._stored()
        found = self._estimate
        values["linear"] = {"stderr_method": found.stderr_method, "converged": found.converged}
        tensors |= prefixed("linear", vars(found))
        for k, path in enumerate(found.paths):
            tensors |= prefixed(f"path.{k}", vars(path))
        return values, tensors

    @classmethod
    def _restored(cls, record: Record, stored: Stored) -> "LinearFit":
        values, tensors = stored
        levels, _ = check_levels(record.options["tau"])
        parts: dict[str, Any] = {"stderr": None, "frequency": None} | under("linear", tensors)
        shape = (len(levels), len(record.origin.schema.terms) + 1)
        for name in ("pilot", "coef", "refit", "stderr"):
            if parts[name] is not None and parts[name].shape != shape:
                raise ValueError(f"{name} does not have shape {shape}")
        paths = []
        for k, tau in enumerate(levels):
            if path := under(f"path.{k}", tensors):
                paths.append(LambdaPath(**{"tau": tau, "cv": None, **path}))  # type: ignore[arg-type]
        return cls(record, Estimate(**parts, **values["linear"], paths=paths))
