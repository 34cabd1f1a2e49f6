"""The words and tables of a fit with competing events."""

from functools import partial

from ..._errors import listing
from .._result import Result
from ..analysis.adjusted._arms import value_label
from ._numbers import TextTable, p_phrase, time_text
from ._treatment import estimate_rows, interval_text, percent_text

CAUSE_SPECIFIC = (
    "A cause-specific time ratio tells how much later this event comes among those who are still "
    "free of both (below 1 is sooner), and not how many will have it: for that, use the incidence."
)


def cause_name(result: Result) -> str:
    schema = result.schema
    values = schema.competing_values if result.is_rival else schema.event_values
    if schema.competing_values is None or values is None:
        return "the competing event" if result.is_rival else "the event"
    return f"{schema.event} = {listing(values)}"


def incidence_tables(result: Result) -> list[TextTable]:
    """A treatment's adjusted incidences of the own cause and then of the other, with time lost."""
    tables = []
    for cause in (result, result.competing):
        found = None if cause is None else cause.record.incidences
        if cause is None or found is None:
            continue
        labels = [value_label(found["feature"], value) for value in found["values"]]
        name, horizon = cause_name(cause), found["horizon"]
        shown = partial(time_text, typical=horizon, digits=4)
        risks = estimate_rows(labels, found["incidence"], "incidence", "%", percent_text)
        lost = estimate_rows(labels, found["time_lost"], "time_lost", "mean", shown)
        tables.append(TextTable(f"Adjusted incidence of {name} by {horizon:g}", risks))
        tables.append(TextTable(f"Time lost to {name} by {horizon:g}", lost))
    return tables


def incidence_findings(result: Result) -> list[str]:
    """Each arm against the first, for the own cause and then for the other."""
    sentences = []
    for cause in (result, result.competing):
        found = None if cause is None else cause.record.incidences
        if cause is None or found is None:
            continue
        columns = found["incidence"]
        labels = [value_label(found["feature"], value) for value in found["values"]]
        for arm in range(1, len(labels)):
            if columns["difference"][arm] is None:
                continue
            risks = [percent_text(columns["incidence"][k]) for k in (arm, 0)]
            p = columns["p_value"][arm]
            sentences.append(
                f"By time {found['horizon']:g}, the adjusted chance of {cause_name(cause)} is "
                f"{risks[0]}% with {labels[arm]} and {risks[1]}% with {labels[0]}, a difference of "
                f"{interval_text(columns, arm, 'difference', percent_text)} points"
                f"{'' if p is None else f'; {p_phrase(p)}'}."
            )
    return [" ".join(sentences)] if sentences else []
