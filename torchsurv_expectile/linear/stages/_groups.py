"""Groups with few events: a category's levels, and the sides of a two-valued covariate."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import Caution, counted, listing
from ...censoring._outcome import Outcome
from ...design._design import blocks_of
from ...design._rows import Rows
from ...design._sample import Sample
from ...design._terms import Effect, Terms

# With four events and no effect, a weighted fit's p is below 0.05 in about a sixth of samples.
LEAST_EVENTS = 5


class Group(NamedTuple):
    """The rows in which ``columns`` hold ``values``: one for all of them, or one for each."""

    label: str
    columns: Sequence[int]
    values: float | Sequence[float]
    is_reference: bool
    events: float = 0.0
    rows: float = 0.0

    @property
    def is_shared_reference(self) -> bool:
        """Whether it is the reference of several levels, whose differences do not rest on it."""
        return self.is_reference and len(self.columns) > 1 and self.values == 0.0

    def members(self, x: Tensor) -> Tensor:
        return (x[:, list(self.columns)] == x.new_tensor(self.values)).all(1)


def two_valued(x: Tensor, step: float | None = None) -> Tensor:
    """The columns that hold at most two values, perhaps a given ``step`` apart."""
    # The first rows rule out most columns at little cost.
    changes = x[:64].sort(dim=0).values.diff(dim=0).count_nonzero(0)
    candidates = (changes < 2).nonzero()[:, 0]
    values = x[:, candidates]
    low, high = values.amin(0), values.amax(0)
    has_two = ((values == low) | (values == high)).all(0)
    if step is not None:
        has_two &= high - low == step
    return candidates[has_two]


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


def _sides(name: str, x: Tensor, column: int) -> list[Group]:
    """The two sides of a two-valued number."""
    values = x[:, column].unique().tolist()
    if values == [0.0]:  # a rare 1 may have escaped a sample
        values = [0.0, 1.0]
    if len(values) < 2:
        return []
    columns = range(column, column + 1)
    return [Group(f"{name}={value:g}", columns, value, value == 0) for value in values]


def all_groups(terms: Terms, x: Tensor, flags: set[int] | None = None) -> list[Group]:
    """Each category's reference, and the groups that the columns in ``flags`` mark.

    By default those are all the columns that have two values.
    """
    flags = set(two_valued(x).tolist()) if flags is None else flags
    groups = []
    for effect in terms.effects:
        if effect.levels is not None:
            groups.append(Group(f"{effect.name}={effect.levels[0]}", effect.columns, 0.0, True))
        for j in sorted(flags.intersection(effect.columns)):
            if effect.levels is None:
                groups += _sides(terms.names[j], x, j)
            else:
                groups.append(Group(terms.names[j], range(j, j + 1), 1.0, False))
    return groups


def _suspects(terms: Terms, x: Tensor, outcome: Outcome) -> list[Group]:
    """The groups that may have few events, for all that a sample shows."""
    event = outcome.weighted(outcome.event) > 0
    flags = two_valued(x)
    events_at_top = (x[:, flags] == x[:, flags].amax(0))[event].sum(0)
    fewer_side = torch.minimum(events_at_top, event.sum() - events_at_top)
    groups = all_groups(terms, x, set(flags[fewer_side < LEAST_EVENTS].tolist()))
    for effect in terms.effects:
        if effect.margins:
            groups += _cells(terms, effect, x, set(flags.tolist()))
    return [group for group in groups if group.members(x)[event].sum() < LEAST_EVENTS]


def few_events(
    terms: Terms, rows: Rows, observed: Outcome, sample: Sample, horizon: float | None
) -> list[Group]:
    """The groups with too few events for the usual standard errors, counted in the whole cohort."""
    groups = _suspects(terms, sample.x, sample.outcome.restricted(horizon))
    if not groups:
        return []

    def events_and_subjects(x: Tensor, outcome: Outcome) -> Tensor:
        """Shape (2, groups)."""
        subjects = outcome.row_weight if observed.has_counts else torch.ones_like(outcome.time)
        members = torch.stack([group.members(x) for group in groups], dim=1).double()
        return torch.stack([subjects * outcome.restricted(horizon).event, subjects]) @ members

    if sample.is_whole:
        totals = events_and_subjects(sample.x, observed)
    else:
        totals = sample.x.new_zeros(2, len(groups))
        for where, x in blocks_of(rows):
            totals += events_and_subjects(x, rows.outcome_at(where, observed))
        totals = rows.shard.sum(totals)
    return [
        group._replace(events=events, rows=subjects)
        for group, (events, subjects) in zip(groups, totals.T.tolist(), strict=True)
        if events < LEAST_EVENTS and subjects > 0
    ]


def no_events_notes(groups: list[Group]) -> list[str]:
    named = [f"{g.label} ({counted(int(g.rows), 'row')})" for g in groups if not g.events]
    note = Caution(
        f"There are no events in {listing(named)}. The data can only suggest that survival is "
        "longer there, not by how much, so that effect's size means nothing and it has no "
        "interval.",
        "group_without_events",
    )
    return [note] if named else []
