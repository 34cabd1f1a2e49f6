"""Groups with few events: a category's levels, and the sides of a two-valued feature."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import Caution, counted, listing
from ..censoring._outcome import Outcome
from ..design._design import blocks_of
from ..design._rows import Rows
from ..design._sample import Sample
from ..design._terms import Effect, Terms
from ._method import LEAST_EVENTS


class Group(NamedTuple):
    """The rows in which ``columns`` hold ``values``: one for all of them, or one for each."""

    label: str
    columns: Sequence[int]
    values: float | Sequence[float]
    is_reference: bool
    events: float = 0.0
    rows: float = 0.0

    def members(self, x: Tensor) -> Tensor:
        return (x[:, list(self.columns)] == x.new_tensor(self.values)).all(1)


def two_valued(x: Tensor, step: float | None = None) -> Tensor:
    """The columns that hold at most two values, perhaps a given ``step`` apart."""
    maybe = (x[:64].sort(dim=0).values.diff(dim=0).count_nonzero(0) < 2).nonzero()[:, 0]
    low, high = (chosen := x[:, maybe]).amin(0), chosen.amax(0)
    found = ((chosen == low) | (chosen == high)).all(0)
    return maybe[found if step is None else found & (high - low == step)]


def _cells(terms: Terms, effect: Effect, x: Tensor, flags: set[int]) -> list[Group]:
    """The cells of an interaction of categories that have no column of their own."""
    columns = [j for k in effect.margins for j in terms.effects[k].columns] + list(effect.columns)
    if not flags.issuperset(columns):
        return []
    cells = []
    for values in x[:, columns].unique(dim=0).tolist():
        if not any(values[-len(effect.columns) :]):
            named = [terms.names[j] for j, value in zip(columns, values, strict=True) if value]
            label = f"the cell of {effect.name} with {listing(named) or 'every reference'}"
            cells.append(Group(label, columns, values, not named))
    return cells


def _groups(terms: Terms, sample: Sample) -> list[Group]:
    """Those that may have few events, for all that the sample shows."""
    x, event = sample.x, sample.outcome.weighted(sample.outcome.event) > 0
    flags = two_valued(x)
    at_top = (x[:, flags] == x[:, flags].amax(0))[event].sum(0)
    sparse = set(flags[torch.minimum(at_top, event.sum() - at_top) < LEAST_EVENTS].tolist())
    groups = []
    for name, columns, levels, *_ in terms.effects:
        if levels is not None:
            groups.append(Group(f"{name}={levels[0]}", columns, 0.0, True))
        for j in sorted(sparse.intersection(columns)):
            own, ends = range(j, j + 1), x[:, j].unique().tolist()
            if levels is not None:
                groups.append(Group(terms.names[j], own, 1.0, False))
            else:  # a rare 1 may have escaped a sample
                ends = [0.0, 1.0] if ends == [0.0] else ends
                groups += [
                    Group(f"{terms.names[j]}={v:g}", own, v, v == 0) for v in ends * (len(ends) - 1)
                ]
    for effect in terms.effects:
        groups += _cells(terms, effect, x, set(flags.tolist())) if effect.margins else []
    return [g for g in groups if g.members(x)[event].sum() < LEAST_EVENTS]


def few_events(
    terms: Terms, rows: Rows, outcome: Outcome, sample: Sample, horizon: float | None
) -> list[Group]:
    """The groups with too few events for the usual standard errors, counted in the whole cohort."""
    if not (groups := _groups(terms, sample._replace(outcome=sample.outcome.restricted(horizon)))):
        return []

    def counted_in(x: Tensor, own: Outcome) -> Tensor:
        subjects = own.mass if outcome.has_counts else torch.ones_like(own.time)
        members = torch.stack([group.members(x) for group in groups], dim=1).double()
        return torch.stack([subjects * own.restricted(horizon).event, subjects]) @ members

    if sample.is_whole:
        totals = counted_in(sample.x, outcome)
    else:
        totals = sample.x.new_zeros(2, len(groups))
        for where, x in blocks_of(rows):
            totals += counted_in(x, rows.outcome_at(where, outcome))
        totals = rows.shard.sum(totals)
    found = (
        g._replace(events=e, rows=n) for g, (e, n) in zip(groups, totals.T.tolist(), strict=True)
    )
    return [group for group in found if group.events < LEAST_EVENTS and group.rows > 0]


def no_events_notes(groups: list[Group]) -> list[str]:
    named = [f"{g.label} ({counted(int(g.rows), 'row')})" for g in groups if not g.events]
    note = Caution(
        f"There are no events in {listing(named)}. The data can only suggest that survival is "
        "longer there, not by how much, so that effect's size means nothing and it has no interval."
    )
    return [note] if named else []
