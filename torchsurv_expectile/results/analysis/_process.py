"""A fit's effects across all its levels: simultaneous bands, and two tests of each effect.

After a selection, all of it is the full fit's.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._errors import InputError, Note, code_of
from ..._intervals import half_widths
from ...censoring._expectile import central_level
from ...design._terms import SLOPES
from .._result import LinearResult
from ._coefficients import (
    basis_of,
    candidates_of,
    coefficient_table,
    is_selective,
    p_name,
    q_values,
    quoted,
    raised,
)
from ._inference import (
    Inference,
    has_tests,
    joint_tests,
    level_differences,
    outside_scale,
    valid_inference,
    valid_p,
)
from ._simultaneous import Largest

if TYPE_CHECKING:
    import pandas as pd


def has_process(result: LinearResult) -> bool:
    return len(result.levels) > 1 and has_tests(result)


def on_tail(result: LinearResult) -> np.ndarray:
    """Shape (k,): true for the levels that rest on what lies beyond follow-up."""
    tail = result.record.tail
    if tail is None:  # an earlier format knows only of the fit as a whole
        return np.full(len(result.levels), result.record.within is not None)
    return np.array(tail["is_on_tail"])


def _confidences(result: LinearResult, confidence: float) -> np.ndarray:
    """Shape (p + 1,). A term counts as selected if any level has it."""
    is_selected = result.estimate.refit.isfinite().any(0).cpu().numpy()
    return raised(confidence, is_selected, candidates_of(result))


def _for_each_level(covariance: np.ndarray, confidence: float) -> float:
    """The confidence of each of k intervals that all hold together, for a covariance (k, k)."""
    known = np.flatnonzero(covariance.diagonal() > 0)
    if len(known) < 2:
        return confidence
    block = covariance[np.ix_(known, known)]
    return 1 - Largest(block[:, None, :, None]).each_alpha(1 - confidence)


def band_margins(result: LinearResult, confidence: float) -> np.ndarray:
    """Shape (k, p + 1): half the widths of the bands, around the ``quoted`` estimates."""
    basis, inference = basis_of(result), valid_inference(result)
    assert basis is not None and basis.estimate.stderr is not None
    each = [
        _for_each_level(inference.across_levels([j])[:, 0, :, 0], own)
        for j, own in enumerate(_confidences(result, confidence))
    ]
    return half_widths(basis.estimate.stderr.cpu().numpy(), basis.estimate.degrees, each)


class Process(NamedTuple):
    """One log time ratio at every level. Each field has shape (k,), and is NaN where unknown."""

    estimate: np.ndarray
    margin: np.ndarray
    """Half the width of the band."""
    pure: np.ndarray
    """What a pure time ratio would give, if it had the central level's estimate."""


def processes(result: LinearResult, contrasts: Sequence[np.ndarray]) -> list[Process]:
    """For each contrast d of the slopes, of shape (p,), the process d·β with its 95% band."""
    slopes, central = quoted(result).estimate[:, SLOPES], central_level(result.levels)
    shrinkage = np.zeros_like(slopes)
    if result.record.options["horizon"] is not None:
        shrinkage += np.nan
        if (levelled := result.estimate.levelled) is not None:
            shrinkage = (levelled.pilot - levelled.refit)[:, SLOPES].cpu().numpy()
    inference = valid_inference(result) if has_tests(result) else None
    confidences, found = _confidences(result, 0.95), []
    for contrast in contrasts:
        columns = np.flatnonzero(contrast)
        estimate = slopes[:, columns] @ contrast[columns]
        margin = np.full_like(estimate, np.nan)
        if inference is not None:
            margin = _margin(inference, columns, contrast[columns], confidences[columns].max())
        pure = estimate[central] + shrinkage[:, columns] @ contrast[columns]
        found.append(Process(estimate, margin, pure))
    return found


def _margin(
    inference: Inference, columns: np.ndarray, d: np.ndarray, confidence: float
) -> np.ndarray:
    covariance = np.einsum("i,aibj,j->ab", d, inference.across_levels(columns), d)
    stderr, each = np.sqrt(covariance.diagonal().clip(0)), _for_each_level(covariance, confidence)
    return inference.margins(lambda refit: refit[:, columns] @ d, stderr, each)[0]


def _levelled(result: LinearResult) -> LinearResult | None:
    """The fit in which a pure time ratio has equal slopes at all levels."""
    if result.record.options["horizon"] is None:
        return basis_of(result) if result.censoring_method.compares_levels else None
    if result.estimate.levelled is None:
        return None
    members = [
        replace(one, estimate=one.estimate.levelled or one.estimate) for one in result.imputations
    ]
    return LinearResult(result.record, result.estimate.levelled, members)


def has_time_ratio_test(result: LinearResult) -> bool:
    return _levelled(result) is not None


def level_tests(result: LinearResult) -> "pd.DataFrame":
    """The table that ``LinearFit.test_levels`` gives."""
    import pandas as pd

    count, effects = len(result.levels), result.schema.layout.effects
    if count == 1:
        raise InputError("Testing levels takes several, such as tau=[0.1, 0.25, 0.5, 0.75].")
    each, inference = np.eye(count), valid_inference(result)
    table = pd.DataFrame({"term": [effect.name for effect in effects]})
    table["p_any_level"] = [inference.any_of(each, effect.columns) for effect in effects]
    table["p_time_ratio"] = np.nan
    if (levelled := _levelled(result)) is not None and levelled.estimate.covariance is not None:
        central, withheld = central_level(result.levels), []
        if result.record.options["horizon"] is None:
            withheld = [*(result.record.uncompared or ()), *outside_scale(result)]
        gaps, inference = np.delete(each - each[central], central, 0), Inference(levelled)
        table["p_time_ratio"] = [inference.any_of(gaps, e.columns, withheld) for e in effects]
    if is_selective(result):
        marks = candidates_of(result)
        is_candidate = np.array([marks[effect.columns].any() for effect in effects], dtype=bool)
        for name in ("any_level", "time_ratio"):
            table[f"q_{name}"] = q_values(table[f"p_{name}"].to_numpy(), is_candidate)
    return table


def valid_level_tests(result: LinearResult) -> "pd.DataFrame":
    """By effect: ``any_level`` and ``time_ratio``, which are q-values after a selection."""
    table, name = level_tests(result).set_index("term"), p_name(result)
    return table.filter(regex=f"^{name}_").rename(columns=lambda column: column[2:])


def level_test_notes(result: LinearResult) -> list[str]:
    """Why the tests may mislead, or why there is none of a pure time ratio."""
    notes = [note for note in result.notes if code_of(note) == "level_rests_on_tail"]
    if has_time_ratio_test(result):
        return notes
    reason = "censoring='impute' assumes that every effect is one"
    if result.record.options["horizon"] is not None:
        reason = (
            "with a horizon it needs a fit that censoring='aipcw' could also make, with an "
            "intercept and no ridge. A fit that was stored in format 4 or earlier must be fitted "
            "again"
        )
    return [*notes, Note(f"There is no test of a pure time ratio: {reason}.", "no_time_ratio_test")]


def summary_table(result: LinearResult, confidence: float = 0.95) -> "pd.DataFrame":
    """The coefficients, with the tests, the bands and the comparison of levels."""
    table = coefficient_table(result, confidence)
    if has_tests(result):
        _add_tests(table, result, confidence)
    if result.record.tail is not None and result.levels != (0.5,):
        shares = dict(zip(result.levels, result.record.tail["shares"], strict=True))
        table["tail_share"] = table.tau.map(shares)
    return table


def _add_tests(table: "pd.DataFrame", result: LinearResult, confidence: float) -> None:
    layout, kind = result.schema.layout, p_name(result)
    effect_of = table.term.map({layout.names[j]: e.name for e in layout.effects for j in e.columns})
    if len(layout.effects) < len(layout.names):
        tests = joint_tests(result, "term")
        found = dict(zip(zip(tests.tau, tests.term, strict=True), valid_p(tests), strict=True))
        rows = zip(table.tau, effect_of, strict=True)
        table[f"joint_{kind}_value"] = [found.get(row, np.nan) for row in rows]
    if len(result.levels) == 1:
        return
    if result.censoring_method.compares_levels:
        gaps = level_differences(result, None, None, confidence).set_index("term")
        with np.errstate(over="ignore"):
            for end, column in (("", "difference"), ("_lower", "lower"), ("_upper", "upper")):
                table[f"level_ratio{end}"] = table.term.map(np.exp(gaps[column]))
        table[f"level_{kind}_value"] = table.term.map(valid_p(gaps))
    estimate, margin = quoted(result).estimate, band_margins(result, confidence)
    first = 0 if result.record.options["fit_intercept"] else 1
    for name, limits in (("band_lower", estimate - margin), ("band_upper", estimate + margin)):
        table[name] = np.roll(limits, 1, 1)[:, first:].ravel()
    for test, values in valid_level_tests(result).items():
        table[f"{kind}_{test}"] = effect_of.map(values)
