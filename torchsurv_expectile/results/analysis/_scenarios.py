"""Covariates that a user makes up: the time ratio of two profiles, and survival along a path."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._errors import InputError, listing, nearest
from ..._tensors import CPU, exact
from ...censoring._outcome import check_times
from ...curves._survival import Curves
from ...data._frames import encode_named, named_table
from ...data._schema import Schema
from ...data.columns._cells import Cells
from ...data.columns._ids import id_codes
from ...design._terms import SLOPES
from .._predict import is_table
from .._result import LinearResult
from ._coefficients import basis_of, caveats, confidence_for, is_selective
from ._inference import Inference


def contrast_table(
    result: LinearResult, profile: Any, reference: Any, confidence: float
) -> pd.DataFrame:
    """At each level, d·β with variance dᵀ V d, where d is the difference of the profiles' terms."""
    gap = _gap(result.schema, profile, reference)
    table = _table(result, gap, confidence)
    if is_selective(result) and (basis := basis_of(result)) is not None:
        full = _table(basis, gap, confidence_for(result, gap != 0, confidence))
        table["full_estimate"] = full.estimate
        ratios = ["time_ratio", "time_ratio_lower", "time_ratio_upper"]
        table[["selective_lower", "selective_upper"]] = full[["lower", "upper"]]
        table[ratios] = table[[f"selective_{name}" for name in ratios]] = full[ratios]
    table.attrs["notes"] = result.notes + caveats(result)
    return table


def _table(result: LinearResult, gap: np.ndarray, confidence: Any) -> pd.DataFrame:
    refits = result.estimate.refit[:, SLOPES].cpu().numpy()
    estimates, stderrs = np.zeros(len(refits)), np.full(len(refits), np.nan)
    for k, refit in enumerate(refits):
        columns = np.flatnonzero((gap != 0) & np.isfinite(refit))
        estimates[k] = gap[columns] @ refit[columns]
        # A term that was not selected is 0 by choice, and not known to be.
        if result.estimate.covariance is not None and (len(columns) or not gap.any()):
            covariance = Inference(result).between(k, k, columns)
            stderrs[k] = np.sqrt((gap[columns] @ covariance @ gap[columns]).clip(0))
    margins = p_values = stderrs
    if result.estimate.covariance is not None:
        margins, p_values = Inference(result).margins(
            lambda refit: np.nan_to_num(refit[:, SLOPES]) @ gap, stderrs, confidence
        )
    return pd.DataFrame(
        {
            "tau": result.levels,
            "estimate": estimates,
            "stderr": stderrs,
            "lower": estimates - margins,
            "upper": estimates + margins,
            "p_value": p_values,
            "time_ratio": np.exp(estimates),
            "time_ratio_lower": np.exp(estimates - margins),
            "time_ratio_upper": np.exp(estimates + margins),
        }
    )


def _values(schema: Schema, argument: str, profile: Any) -> dict[str, Any]:
    """By the fit's own names. A table's row may hold other columns too, but a mapping may not."""
    if isinstance(profile, pd.DataFrame) and len(profile) == 1:
        profile = profile.iloc[0]
    if not isinstance(profile, Mapping | pd.Series):
        raise InputError(
            f"{argument} must map covariates to values, as in {{'age': 70}}, or be one row of a "
            f"table; got {profile!r:.60}."
        )
    spellings = {name.casefold(): name for name in schema.columns}
    values: dict[str, Any] = {}
    for label, value in profile.items():
        key = str(label)
        name = key if key in schema.columns else spellings.get(key.casefold())
        if name is None and isinstance(profile, Mapping):
            raise InputError(f"The fit has no covariate {key!r}. {nearest(key, schema.columns)}")
        if name is not None:
            if np.ndim(value) or pd.isna(value):
                raise InputError(f"{argument} must have one value for {name!r}; got {value!r:.40}.")
            values[name] = value
    return values


def _gap(schema: Schema, profile: Any, reference: Any) -> np.ndarray:
    """Shape (p,): the profile's terms less the reference's."""
    first, second = _values(schema, "profile", profile), _values(schema, "reference", reference)
    if one_sided := first.keys() ^ second.keys():
        raise InputError(
            f"Give {listing(map(repr, sorted(one_sided)))} in both profiles, or in neither."
        )
    if not first:
        raise InputError(
            f"The profiles name no covariate. There are: {listing(schema.columns, most=20)}."
        )
    # What is left out has one value in both, which the check below makes sure cannot matter.
    stand_ins = {f.name: 1.0 if f.levels is None else f.levels[0] for f in schema.features}
    plain = replace(schema, formula=None)
    rows = [encode_named(pd.DataFrame([stand_ins | values]), plain) for values in (first, second)]
    features = torch.cat([exact(row, CPU) for row in rows])
    differs = features[0] != features[1]
    changed = {e.name for e in schema.feature_effects if differs[list(e.columns)].any()}

    terms = schema.from_features(features).numpy()
    gap = np.zeros(len(schema.terms))
    for effect in schema.layout.effects:
        reads = effect.features or [effect.name]
        if changed.isdisjoint(reads):
            continue
        if missing := [name for name in reads if name not in first]:
            raise InputError(
                f"Through the term {effect.name}, this ratio depends on {missing[0]!r}. Give its "
                "value in both profiles."
            )
        if not np.isfinite(terms[:, effect.columns]).all():
            raise InputError(f"The formula's {effect.name} has no finite value for these profiles.")
        gap[effect.columns] = terms[0, effect.columns] - terms[1, effect.columns]
    return gap


def survival_along(
    schema: Schema, curves: Curves, x: Any, times: Tensor, entry: Any, ids: Any
) -> Tensor:
    """Shape (subjects, T): the product over a subject's rows of S(min(t, next entry)) / S(entry).

    ``curves`` are those of the rows of ``x``.
    """
    starts, subjects = _starts_and_subjects(schema, x, len(curves.location), entry, ids)
    order = np.lexsort([starts, subjects])
    is_same = np.diff(subjects[order]) == 0
    if (is_same & (np.diff(starts[order]) == 0)).any():
        raise InputError("Two rows of one subject have the same entry. Give id, or other entries.")
    ends = np.full_like(starts, np.inf)
    ends[order[:-1][is_same]] = starts[order[1:][is_same]]

    start, end = (curves.location.new_tensor(values) for values in (starts, ends))
    times = times.to(start.device)
    logs = curves.given(start).at(times.minimum(end[:, None])).log()
    logs.masked_fill_(times <= start[:, None], 0)  # a later row may lie beyond the horizon
    totals = logs.new_zeros(int(subjects.max()) + 1, len(times))
    return totals.index_add_(0, torch.from_numpy(subjects).to(start.device), logs).exp()


def _starts_and_subjects(
    schema: Schema, x: Any, rows: int, entry: Any, ids: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Subjects are numbered as they first come."""
    table = named_table(x, schema) if is_table(x) else None
    entry = schema.design_columns.get("entry") if entry is None else entry
    if ids is None and table is not None and table.has(schema.id or ""):
        ids = schema.id
    if entry is None or (table is None and (isinstance(entry, str) or isinstance(ids, str))):
        raise InputError("Give entry, the time from which each row holds, and any id, as arrays.")
    if table is not None and isinstance(entry, str):
        entry = Cells(table).numbers(table.find(entry, "entry column"))
    if table is not None and isinstance(ids, str):
        ids = id_codes(Cells(table), table.find(ids, "id column"))
    starts = check_times(entry, "entry").cpu().numpy()
    ids = ids.cpu() if isinstance(ids, Tensor) else ids
    subjects = np.zeros(rows, dtype=np.int64) if ids is None else pd.factorize(np.asarray(ids))[0]
    if len(starts) != rows or len(subjects) != rows or (subjects < 0).any():
        raise InputError(f"entry and id must have a value for each of the {rows:,} rows of x.")
    return starts, subjects.astype(np.int64)
