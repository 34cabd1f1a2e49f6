"""The time ratio between two profiles of features."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..._errors import InputError, listing, nearest
from ..._tensors import CPU, exact
from ...data._frames import encode_named
from ...data._schema import Schema
from ...design._layout import SLOPES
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
        table[["selective_lower", "selective_upper"]] = full[["lower", "upper"]]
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
            f"{argument} must map features to values, as in {{'age': 70}}, or be one row of a "
            f"table; got {profile!r:.60}."
        )
    spellings = {name.casefold(): name for name in schema.columns}
    values: dict[str, Any] = {}
    for label, value in profile.items():
        key = str(label)
        name = key if key in schema.columns else spellings.get(key.casefold())
        if name is None and isinstance(profile, Mapping):
            raise InputError(f"The fit has no feature {key!r}. {nearest(key, schema.columns)}")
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
            f"The profiles name no feature. There are: {listing(schema.columns, most=20)}."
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
