"""One fit from those of several imputations, by Rubin's rules."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._errors import InputError
from .._progress import progress
from .._support import require_supported
from ..data._split import Cohort, Split
from ..fits._record import Treatment, WithinFollowUp
from ..fits._result import LinearResult
from ..fits.analysis._panels import plain
from ..fits.analysis._rubin import Pooled, pooled_columns
from ..linear._choice import method_for, two_stage_method
from ..linear._estimate import Estimate
from ..linear._method import Method
from ..linear._options import Options
from ..linear._problem import Problem
from ..linear._selection import SharedSelection, shared_choice, stability
from ._treatment import CONFIDENCE


def check_poolable(split: Split, options: Options) -> None:
    require_supported(options.traits | split.training.outcome.traits)


def each_imputation(split: Split) -> Iterator[Split]:
    """All have the stack's schema, so their terms mean the same."""
    rows, outcome = split.training
    assert outcome.imputation is not None
    numbers, sizes = outcome.imputation[outcome.imputation > 0].unique(return_counts=True)
    if len(numbers) < 2 or (outcome.subject is None and sizes.max() > 1.1 * sizes.min()):
        raise InputError(
            f"The imputations must be two or more of one cohort, but they have {sizes.min():,} to "
            f"{sizes.max():,} complete rows."
        )
    origin = replace(split.origin, dropped=split.origin.dropped // len(numbers))
    for index in progress(outcome.rows_by_imputation(), "Imputations"):
        cohort = Cohort(rows.select(index), replace(outcome[index], imputation=None))
        features = None if split.features is None else split.features.select(index)
        yield Split(cohort, None, origin, features)


def fit_pooled(
    split: Split, options: Options, fit: Callable[[Method, Split], LinearResult]
) -> LinearResult:
    """The notes, checks and plots are the first imputation's. Any selection is one for all."""
    check_poolable(split, options)
    terms, later = split.origin.schema.layout, replace(options, stability=False)
    chosen, shares, notes = None, None, list[str]()
    if options.lam:
        problems = [Problem(*one.training, terms, options) for one in each_imputation(split)]
        chosen = shared_choice(problems, two_stage_method)
        if options.stability:
            shares, notes = stability(problems, two_stage_method)
    members: list[LinearResult] = []
    for one in each_imputation(split):
        if chosen is None:
            method = method_for(*one.training, terms, later)
        else:
            method = SharedSelection(Problem(*one.training, terms, later), two_stage_method, chosen)
        members.append(fit(method, one))
        if (treatment := members[0].record.treatment) is not None:
            later = replace(later, treatment_horizon=treatment["horizon"])
    record = copy.copy(members[0].record)
    fact = f"{len(members)} imputations, by Rubin's rules; checks and plots are of the first"
    record.facts = record.facts | {"Pooled": fact}
    record.options, record.notes = options.given(), record.notes + notes
    record.within = _pooled_within([one.record.within for one in members])
    if record.treatment is not None:
        record.treatment = _pooled_treatment([one.record.treatment for one in members])
    estimate = _pooled_estimate([one.estimate for one in members])
    return LinearResult(record, replace(estimate, stability=shares), members)


def _pooled_estimate(estimates: Sequence[Estimate]) -> Estimate:
    def stacked(name: str) -> torch.Tensor | None:
        parts = [getattr(estimate, name) for estimate in estimates]
        return None if any(part is None for part in parts) else torch.stack(parts)

    refits, stderrs = torch.stack([estimate.refit for estimate in estimates]), stacked("stderr")
    is_used = refits[0].isfinite()
    if (refits.isfinite() != is_used).any():
        raise InputError("A term is constant in only some imputations. Join its rare level.")
    means = {
        name: torch.stack([getattr(estimate, name) for estimate in estimates]).mean(0)
        for name in ("pilot", "coef", "refit", "scale")
    }
    converged = all(estimate.converged for estimate in estimates)
    first = replace(estimates[0], **means, converged=converged, frequency=None, paths=[])  # type: ignore[arg-type]
    if first.full is not None:
        first.full = _pooled_estimate([one.full for one in estimates if one.full is not None])
    if stderrs is None:
        return replace(first, stderr=None, covariance=None)
    degrees, covariance = stacked("degrees"), stacked("covariance")
    pooled = Pooled.of(refits, stderrs, None if degrees is None else degrees.mean(0))
    if covariance is not None:
        covariance = covariance.mean(0) + (1 + 1 / len(refits)) * refits[:, is_used].T.cov()
    return replace(
        first,
        stderr=pooled.stderr,
        covariance=covariance,
        degrees=pooled.degrees,
        missing_information=pooled.missing_information,
    )


def _pooled_within(parts: Sequence[Any]) -> WithinFollowUp | None:
    if any(part is None or part["horizon"] != parts[0]["horizon"] for part in parts):
        return None
    refits, stderrs = (
        torch.from_numpy(np.array([part[name] for part in parts], dtype=float))
        for name in ("refit", "stderr")
    )
    complete = np.array([part.get("degrees", np.nan) for part in parts], dtype=float).mean(0)
    pooled = Pooled.of(refits, stderrs, torch.from_numpy(complete) if complete.ndim else None)
    found = {"refit": pooled.estimate, "stderr": pooled.stderr, "degrees": pooled.degrees}
    return parts[0] | {name: plain(values, 15) for name, values in found.items()}


def _pooled_treatment(parts: Sequence[Any]) -> Treatment:
    """The groups as observed are the first imputation's."""

    def pooled(tables: list[Any], name: str) -> dict[str, Any]:
        columns = pooled_columns(tables, name, CONFIDENCE)
        return tables[0] | {column: plain(values, 15) for column, values in columns.items()}

    treatment = dict(parts[0])
    if any(part["values"] != treatment["values"] for part in parts):
        raise InputError("The treatment's values differ between the imputations.")
    names = {"means": "restricted_mean", "survival": "survival", "medians": "quantile"}
    if all(part["times"] == treatment["times"] for part in parts):
        names["curves"] = "survival"
    for key, name in names.items():
        treatment[key] = pooled([part[key] for part in parts], name)
    earlier = [part.get("earlier", {"horizon": None}) for part in parts]
    if treatment.pop("earlier", None) and len({one["horizon"] for one in earlier}) == 1:
        means = pooled([one["means"] for one in earlier], "restricted_mean")
        treatment["earlier"] = earlier[0] | {"means": means}
    return treatment  # type: ignore[return-value]
