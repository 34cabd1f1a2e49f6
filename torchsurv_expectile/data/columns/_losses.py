"""Whether the rows that were dropped had other outcomes than those that were kept."""

import numpy as np

from ..._errors import Caution, Note

# Times are counted in bins of 6%, by their leading bits. The last bin is for a missing time.
_DROPPED_BITS, _BINS = 48, 2**15
_CENSORED, _EVENT, _UNKNOWN = range(3)
# Each of the tests below passes this χ² in 0.2% of cohorts whose gaps are at random.
_CLEAR = 9.5
# A smaller difference is not worth a caution, however large the cohort.
_LEAST_GAP, _LEAST_RATIO = 0.05, 1.25


def loss_counts(event: np.ndarray, time: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Shape (2, 3, bins): the kept rows and then the dropped, by event and time. Parts add up."""
    bins = np.where(
        time >= 0, np.abs(time, dtype=np.float64).view(np.int64) >> _DROPPED_BITS, _BINS - 1
    )
    kind = 3 * ~keep + np.nan_to_num(event, nan=_UNKNOWN).clip(0, _UNKNOWN).astype(np.int64)
    return np.bincount(kind * _BINS + bins, minlength=6 * _BINS).reshape(2, 3, _BINS)


def lacks_times_of_one_outcome(counts: np.ndarray) -> bool:
    """Whether no event has a time, or no censored row."""
    known = counts.sum(0)[:_UNKNOWN]
    return bool(((known[:, -1] > 0) & (known[:, :-1].sum(1) == 0)).any())


def loss_notes(
    counts: np.ndarray, *, design_effect: float = 1.0, has_entry: bool = False
) -> list[str]:
    """A caution for the first difference that is clear. Each row is compared in what it has."""
    kept, dropped = counts
    threshold = _CLEAR * design_effect
    findings = [
        _other_share(dropped[:_UNKNOWN, -1], kept, "that lack a time", threshold),
        _other_share(dropped[:_UNKNOWN, :-1].sum(1), kept, "with a known outcome", threshold),
        None
        if has_entry
        else _other_rate(dropped[:_UNKNOWN, :-1], kept[:_UNKNOWN, :-1], threshold),
        _other_times(dropped[_UNKNOWN, :-1], kept[:, :-1].sum(0), threshold),
    ]
    finding = next(filter(None, findings), None)
    note = Note(
        f"The dropped rows differ from the others: {finding}. Leaving them out may bias the fit, "
        "so try to recover what they lack.",
        "biased_dropping",
    )
    return [Caution(note)] if finding else []


def _deviance(seen: np.ndarray, expected: np.ndarray) -> float:
    """2 Σ O log(O / E), which unlike (O − E)² / E holds for a few rows too."""
    is_seen = seen > 0
    return float(2 * seen[is_seen] @ np.log(seen[is_seen] / expected[is_seen]))


def _other_share(dropped: np.ndarray, kept: np.ndarray, which: str, threshold: float) -> str | None:
    table = np.stack([dropped, kept[:_UNKNOWN].sum(1)]).astype(float)
    if not table.sum(1).all():
        return None
    chi_square = _deviance(table, np.outer(table.sum(1), table.sum(0)) / table.sum())
    theirs, ours = table[:, _EVENT] / table.sum(1)
    matters = abs(theirs - ours) > _LEAST_GAP or max(theirs, ours) > _LEAST_RATIO * min(
        theirs, ours
    )
    if not (chi_square > threshold and matters):
        return None
    return (
        f"of the {dropped.sum():,} {which}, {dropped[_EVENT]:,} had the event and "
        f"{dropped[_CENSORED]:,} were censored, while {ours:.0%} of the kept rows had the event"
    )


def _other_rate(dropped: np.ndarray, kept: np.ndarray, threshold: float) -> str | None:
    """The log-rank test, from counts of shape (2, bins)."""
    both = np.stack([dropped, kept]).astype(float)
    at_risk = both.sum(1)[:, ::-1].cumsum(1)[:, ::-1]
    seen = both[:, _EVENT].sum(1)
    expected = at_risk @ (both[:, _EVENT].sum(0) / at_risk.sum(0).clip(1))
    if not (expected.all() and _deviance(seen, expected) > threshold):
        return None
    rates = seen / expected
    if rates.max() <= _LEAST_RATIO * rates.min():
        return None
    return f"they had {seen[0]:,.0f} events, where their follow-up would give {expected[0]:,.1f}"


def _other_times(dropped: np.ndarray, kept: np.ndarray, threshold: float) -> str | None:
    """Mann and Whitney's test, from counts of shape (bins,)."""
    few, many = float(dropped.sum()), float(kept.sum())
    if not (few and many):
        return None
    gap = dropped @ (kept.cumsum() - kept / 2) / (few * many) - 0.5
    if abs(gap) <= _LEAST_GAP or 12 * gap**2 * few * many / (few + many + 1) <= threshold:
        return None
    return f"the {few:,.0f} that lack an event have {'longer' if gap > 0 else 'shorter'} times"
