"""Bringing the values of an earlier format up to the current one."""

from typing import Any

from torch import Tensor

from ...censoring._expectile import central_level
from ...censoring._follow_up import censoring_facts
from ...censoring._methods import method_named
from ...censoring._settings import check_levels
from ...censoring._weights import Diagnostics
from .._record import GroupCurves
from ..analysis._observed import THIRDS, plain

_VOUCHING = "Directions of effects and curves within follow-up hold, but long"
_NOT_VOUCHING = "Time ratios, long"
_UNCORRECTED = (
    "This fit was stored in format 2, so its treatment's curves and means are from the parametric "
    "model alone, which can hide or reverse an effect. Fit it again, or give "
    "adjusted_restricted_mean the table."
)


def upgraded(values: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A fit in a checkpoint has no version of its own, so a format is known by what it holds."""
    if "facts" not in values:
        values = _from_format_1(values, tensors)
    if "follow_up_end" not in values:
        values = _from_format_2(values)
    return _from_format_3(values)


def _from_format_3(values: dict[str, Any]) -> dict[str, Any]:
    """Migrate format 3, whose effects within follow-up were the central level's alone."""
    values = dict(values)
    if "competing" in values:
        values["competing"] = _from_format_3(values["competing"])
    if "imputations" in values:
        values["imputations"] = [_from_format_3(member) for member in values["imputations"]]
    within = values.get("within")
    if within is not None and not isinstance(within["refit"][0], list):
        levels, _ = check_levels(values["options"]["tau"])
        values["within"] = dict(within)
        for name in ("refit", "stderr"):
            rows = [[None] * len(within[name])] * len(levels)
            rows[central_level(levels)] = within[name]
            values["within"][name] = rows
    return values


def _from_format_2(values: dict[str, Any]) -> dict[str, Any]:
    """Its numbers stay. One of its notes promised too much, and its treatment needs a caution."""
    notes = [note.replace(_VOUCHING, _NOT_VOUCHING) for note in values["notes"]]
    cautions = list(values.get("cautions", ()))
    if values.get("treatment") is not None:
        notes.append(_UNCORRECTED)
        cautions.append(_UNCORRECTED)
    return values | {"notes": notes, "cautions": cautions, "follow_up_end": None}


def _from_format_1(values: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """Migrate format 1, which had no facts, and kept its risk groups as tensors."""
    method = method_named(values["options"]["censoring"])
    facts = censoring_facts(method, Diagnostics(**values["diagnostics"]))
    notes = list(values["notes"])
    if values["options"]["horizon"] is not None:
        notes.append(
            "This fit has a horizon and was stored in format 1. Its curves are as they were: too "
            "alike within the horizon, and meaningless beyond it. Fit it again for useful ones."
        )
    times, observed, predicted, sizes = (
        tensors[f"groups.{n}"] for n in ("times", "observed", "predicted", "sizes")
    )
    groups = [
        GroupCurves(
            label=label,
            size=size,
            observed=plain(seen),
            predicted=plain(own),
            lower=None,
            upper=None,
            at_risk=None,
        )
        for label, size, seen, own in zip(
            THIRDS[len(sizes)], sizes.tolist(), observed, predicted, strict=True
        )
    ]
    panel = {"times": times.tolist(), "groups": groups}
    return values | {
        "facts": facts,
        "notes": notes,
        "concordance": None,
        "law": None,
        "risk_groups": panel,
    }
