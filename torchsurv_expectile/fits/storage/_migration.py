"""Bringing the values of an earlier format up to the current one."""

from typing import Any

from torch import Tensor

from ...censoring._weights import Diagnostics
from ...linear._censoring import handling_named
from .._record import GroupCurves
from ..analysis._panels import THIRDS, plain


def upgraded(values: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, Any]:
    """A fit in a checkpoint has no version of its own, so a format is known by what it holds."""
    if "facts" in values:
        return values
    handling = handling_named(values["options"]["censoring"])
    facts = handling.facts(Diagnostics(**values["diagnostics"]))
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
