"""A linear fit's intervals: for its coefficients, and for one subject's predicted survival.

After a selection, the refit's intervals miss far too often. Valid ones come from the full fit, of
all the terms. With k of m candidates selected, each has the level 1 − α k / m, so that on average
at most a share α of the selected terms' intervals miss (Benjamini and Yekutieli's false coverage
rate, which is proved for independent estimates). The q-values are Benjamini and Hochberg's, over
all m candidates.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError, Note
from ..._intervals import Z95, half_widths, p_values
from ..._tensors import exact
from ...curves._survival import ParametricModel
from ...data._schema import INTERCEPT_TERM
from ...design._terms import joined
from ...linear._method import RIDGE
from .._result import LinearResult, Result
from ._rubin import Pooled

if TYPE_CHECKING:
    import pandas as pd

_SELECTIVE = Note(
    "Time ratios, intervals and q-values are from the full fit, of all the candidates, and allow "
    "for the selection: on average, at most 5% of the selected terms' intervals miss. Predictions "
    "use the selected model, whose coefficients are named estimate.",
    "selective_intervals",
)
_NO_FULL_FIT = Note(
    "There are no intervals: to allow for the selection they need a fit of all the candidates, and "
    "the events are too few for one.",
    "no_full_fit",
)
_IGNORING_SELECTION = Note(
    "Intervals and p-values are for an unpenalised refit on the selected terms. They ignore the "
    "selection, and so miss far too often. Fit again for ones that allow for it.",
    "ignores_selection",
)
_REFIT_COLUMNS = Note(
    "refit, stderr, lower, upper, p_value and the time ratios beside them ignore the selection. "
    "Quote the columns that start with full_ and selective_, and q_value.",
    "ignores_selection",
)
_RIDGE_CAVEAT = Note(
    "The ridge shrinks the estimates towards 0, which helps prediction, so their intervals and "
    "p-values are not valid. Fit without it to test an effect.",
    "ridge_intervals",
)
_BLOCK_VALUES = 2**22


def has_ridge(result: LinearResult) -> bool:
    return RIDGE in result.record.facts


def is_selective(result: LinearResult) -> bool:
    """Whether terms were selected, by a release that allows for that."""
    return result.estimate.candidates is not None


def p_name(result: LinearResult) -> str:
    return "q" if is_selective(result) else "p"


def basis_of(result: LinearResult) -> LinearResult | None:
    """The fit that intervals and tests rest on: after a selection the full one, or else itself."""
    found = result.estimate
    if not is_selective(result):
        return None if found.stderr is None else result
    if found.full is None:
        return None
    members = [
        replace(one, estimate=one.estimate.full or one.estimate) for one in result.imputations
    ]
    return LinearResult(result.record, found.full, members)


def within_result(result: LinearResult) -> LinearResult | None:
    """The result as if its tests were those of the fit within follow-up, if it keeps that fit."""
    found, record = result.estimate, result.record
    if found.within is None or record.within is None:
        return None
    options = record.options | {"horizon": record.within["horizon"]}
    estimate = replace(found, full=found.within) if is_selective(result) else found.within
    members = [within_result(one) or one for one in result.imputations]
    return LinearResult(replace(record, options=options, within=None, tail=None), estimate, members)


def caveats(result: LinearResult) -> list[str]:
    found: list[str] = []
    if result.record.options["stderr"] is None:
        return found
    if is_selective(result):
        is_withheld = np.isnan(quoted(result).margin).all()
        found += [_NO_FULL_FIT] if basis_of(result) is None else [_SELECTIVE] * (not is_withheld)
    elif result.estimate.lam.any():
        found.append(_IGNORING_SELECTION)
    return [*found, _RIDGE_CAVEAT] if has_ridge(result) else found


def typical_degrees(result: LinearResult, columns: Any = slice(None)) -> float | None:
    """The median degrees of freedom of these terms, for what rests on all of them."""
    degrees = result.estimate.degrees
    found = math.nan if degrees is None else float(degrees[:, columns].cpu().nanmedian())
    return None if math.isnan(found) else found


def q_values(p: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """For a vector. Any other term was chosen in advance, and keeps its p-value."""
    places = np.flatnonzero(is_candidate & np.isfinite(p))
    places = places[np.argsort(p[places])]
    scaled = p[places] * (is_candidate.sum() / np.arange(1, len(places) + 1))
    q = p.copy()
    q[places] = np.minimum.accumulate(scaled[::-1])[::-1].clip(max=1)
    return q


def candidates_of(result: LinearResult) -> np.ndarray:
    """Shape (p + 1,); all false without a selection."""
    found = result.estimate
    if found.candidates is None:
        return np.zeros(found.coef.shape[1], dtype=bool)
    return found.candidates.cpu().numpy()


def raised(confidence: float, is_selected: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """Each term's confidence level, in the shape of ``is_selected``, which has terms last."""
    selected = (is_selected & is_candidate).sum(-1, keepdims=True).clip(1)
    share = selected / max(is_candidate.sum(), 1)
    return np.where(is_candidate, 1 - (1 - confidence) * share, confidence)


def confidence_for(result: LinearResult, columns: Any, confidence: float) -> np.ndarray:
    """Shape (k,): the level for anything that rests on these slopes."""
    levels = raised(confidence, _is_selected(result), candidates_of(result))
    return levels[:, :-1][:, columns].max(1, initial=confidence)


class QuotedRatios(NamedTuple):
    """Log time ratios with valid intervals. Each has shape (k, p + 1), the intercept last."""

    estimate: np.ndarray
    margin: np.ndarray
    """Half of the interval's width. It is NaN for a term that was not selected."""
    p_value: np.ndarray
    """After a selection, the q-value."""

    def selected(self, result: LinearResult) -> tuple[np.ndarray, np.ndarray]:
        """The selected slopes, and the standard errors that would give their 95% intervals."""
        estimate = np.where(_is_selected(result), self.estimate, np.nan)
        return estimate[:, :-1], self.margin[:, :-1] / Z95


def _array(values: Any) -> Any:
    return None if values is None else values.cpu().numpy()


def _is_selected(result: LinearResult) -> np.ndarray:
    return _array(result.estimate.refit.isfinite())


def quoted(result: LinearResult, confidence: float = 0.95) -> QuotedRatios:
    """What tables, findings and plots show. With no ``basis_of``, it is the estimate alone."""
    basis = basis_of(result)
    if basis is None:
        found = result.estimate
        # A stored selection from before selective intervals shows its refit beside the estimate.
        shown = _array(found.coef + 0 * found.refit if is_selective(result) else found.refit)
        return QuotedRatios(shown, shown * np.nan, shown * np.nan)
    found = basis.estimate
    refit, stderr, degrees = map(_array, (found.refit, found.stderr, found.degrees))
    return _quoted(result, refit, stderr, degrees, confidence)


def quoted_within(result: LinearResult, confidence: float = 0.95) -> QuotedRatios | None:
    """The same for the effects within follow-up, if the fit has them."""
    within: Any = result.record.within
    if within is None:
        return None
    refit, stderr, degrees = (
        np.pad(np.array(within[name], dtype=float), [(0, 0), (0, 1)], constant_values=np.nan)
        if name in within
        else None
        for name in ("refit", "stderr", "degrees")
    )
    basis = basis_of(result)
    if basis is not None:  # what is withheld from the whole fit is withheld here
        stderr = stderr + 0 * _array(basis.estimate.stderr)
    return _quoted(result, refit, stderr, degrees, confidence)


def _quoted(
    result: LinearResult, estimate: Any, stderr: Any, degrees: Any, confidence: float
) -> QuotedRatios:
    is_selected, is_candidate = _is_selected(result), candidates_of(result)
    margin = half_widths(stderr, degrees, raised(confidence, is_selected, is_candidate))
    q = np.stack([q_values(p, is_candidate) for p in p_values(estimate, stderr, degrees)])
    return QuotedRatios(estimate, np.where(is_selected, margin, np.nan), q)


def coefficient_table(result: LinearResult, confidence: float = 0.95) -> "pd.DataFrame":
    """A row for each level and term: the released columns of ``LinearFit.summary``, and more."""
    import pandas as pd

    found = result.estimate
    refit, degrees = _array(found.refit), _array(found.degrees)
    stderr = refit * np.nan if found.stderr is None else _array(found.stderr)
    margin = half_widths(stderr, degrees, confidence)
    columns = {
        "estimate": _array(found.coef),
        "refit": refit,
        "stderr": stderr,
        "lower": refit - margin,
        "upper": refit + margin,
        "p_value": p_values(refit, stderr, degrees),
    }
    columns |= _ratios("time_ratio", refit, margin)
    if found.frequency is not None:
        frequency = _array(found.frequency)
        columns["selection_frequency"] = np.column_stack([frequency, frequency[:, 0] * np.nan])
    if found.missing_information is not None:
        columns["missing_information"] = _array(found.missing_information)
    if is_selective(result):
        estimate, margin, q = quoted(result, confidence)
        estimate = estimate * (np.nan if found.full is None else 1)
        columns |= {"full_estimate": estimate, "selective_lower": estimate - margin}
        columns |= {"selective_upper": estimate + margin, "q_value": q}
        columns |= _ratios("selective_time_ratio", estimate, margin)
    if found.stability is not None:
        columns["stability"] = _array(found.stability)
    if result.record.within is not None and (within := quoted_within(result, confidence)):
        columns["within_horizon"] = np.full_like(refit, result.record.within["horizon"])
        columns |= _ratios("within_time_ratio", within.estimate, within.margin)
        columns[f"within_{p_name(result)}_value"] = within.p_value

    first = 0 if result.record.options["fit_intercept"] else 1
    terms = [INTERCEPT_TERM, *result.schema.terms][first:]
    table = pd.DataFrame(
        {
            "tau": [tau for tau in result.levels for _ in terms],
            "term": terms * len(result.levels),
            **{name: np.roll(values, 1, 1)[:, first:].ravel() for name, values in columns.items()},
        }
    )
    table.attrs["notes"] = result.notes + caveats(result) + [_REFIT_COLUMNS] * is_selective(result)
    return table


def _ratios(name: str, estimate: np.ndarray, margin: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(over="ignore"):
        return {
            name: np.exp(estimate),
            f"{name}_lower": np.exp(estimate - margin),
            f"{name}_upper": np.exp(estimate + margin),
        }


def survival_limits(
    result: Result, x: Tensor, times: Tensor, start: Tensor | None, confidence: float
) -> Tensor:
    """Shape (n, T, 2). The limits are even on the scale of log H, where S = exp(−H)."""
    members = result.imputations if isinstance(result, LinearResult) else []
    if start is not None:
        start = start.to(exact(x[:0]).device).expand(len(x))
    times = times.expand(len(x), -1)
    step = max(1, _BLOCK_VALUES // (times.shape[1] * (x.shape[1] + 1)))
    degrees = typical_degrees(result) if isinstance(result, LinearResult) else None
    blocks = []
    for first in range(0, max(len(x), 1), step):
        rows = slice(first, first + step)
        arguments = exact(x[rows]), times[rows], None if start is None else start[rows]
        if members:
            pooled = Pooled.of(
                *map(torch.stack, zip(*(_log_hazard(m, *arguments) for m in members), strict=True))
            )
            log_hazard, margin = pooled.estimate, pooled.margin(confidence)
        else:
            log_hazard, stderr = _log_hazard(result, *arguments)
            margin = half_widths(stderr, degrees, confidence)
        margin = margin.masked_fill(log_hazard == -torch.inf, 0)  # survival is 1 for certain
        blocks.append(
            torch.stack([log_hazard + margin, log_hazard - margin], dim=2).exp().neg().exp()
        )
    is_late = times > (result.record.options["horizon"] or torch.inf)
    return torch.cat(blocks).masked_fill(is_late.to(blocks[0].device)[..., None], torch.nan)


def _log_hazard(
    result: Result, x: Tensor, times: Tensor, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """log H from the start on, and its standard error. Two causes' models are independent."""
    times = times.to(x.device)
    hazard = variance = torch.zeros_like(times)
    for cause in (result, result.competing):
        if cause is None:
            continue
        model = cause.record.curve_model
        if (
            not isinstance(model, ParametricModel)
            or model.covariance is None
            or model.on_prediction
        ):
            raise InputError(
                "Limits for survival need a linear fit with censoring='model' and standard errors, "
                "with more events than terms."
            )
        own, slopes = _with_slopes(
            model, x, times if start is None else times.maximum(start[:, None])
        )
        if start is not None:
            before, earlier_slopes = _with_slopes(model, x, start[:, None])
            own, slopes = own - before, slopes - earlier_slopes
        hazard = hazard + own
        variance = variance + ((slopes @ model.covariance.to(x.device)) * slopes).sum(2)
    return hazard.log(), variance.clamp_min(0).sqrt() / hazard


def _with_slopes(model: ParametricModel, x: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """H = softplus(h(z)), (n, T), and its derivatives in the model's parameters, (n, T, m).

    ∂H/∂h is F = sigmoid(h). Then ∂h/∂location = −h′ / scale, and ∂h/∂log scale = −h′ z.
    """
    curves, errors = model.curves_at(x), model.errors.to(x.device)
    scale = curves.scale[:, None]
    z = ((times.log() - curves.location[:, None]) / scale).clamp_min(-1e6)
    basis = errors.basis(z.flatten(), with_third=False)
    logit, slope = (terms.sum(0).view_as(z) for terms in (basis.logit, basis.slope))
    parts = [
        -(slope / scale)[..., None] * joined(x, 1.0)[:, None],
        -(slope * z)[..., None] * joined(model.scale_features(x), 1.0)[:, None],
        basis.logit.T.reshape(*z.shape, len(errors.knots)),
    ]
    return errors.cumulative_hazard(z), logit.sigmoid()[..., None] * torch.cat(parts, dim=2)
