"""A covariate whose values are compared, and each value's subjects.

The values are called arms here, whether or not they were randomised.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, listing, nearest
from .._tensors import weighted_quantiles
from ..censoring._outcome import Outcome, Tally
from ..curves._survival import ParametricModel
from ..data._schema import Schema
from ..design._design import blocks_of
from ..design._rows import Rows
from ..design._sample import Sample
from ..design._terms import Effect
from ..results._record import BaselineRow
from ..results._result import LinearResult
from ..results.analysis._observed import plain
from ._standardised import Units

_MOST_VALUES = 6
# The arithmetic on a block's grid stays in the cache.
_BLOCK_ROWS = 2_048
_MOST_LEVELS = 12


def feature_named(schema: Schema, name: Any) -> Effect | None:
    effects = {effect.name.casefold(): effect for effect in schema.feature_effects}
    return effects.get(str(name).casefold())


def value_label(feature: str, value: Any) -> str:
    return f"{feature}={value:g}" if isinstance(value, float | int) else f"{feature}={value}"


class Arms:
    """``features``, here and in its methods, are encoded rows as they are before any formula."""

    def __init__(
        self, result: LinearResult, features: Tensor, name: str, values: Sequence[Any] | None = None
    ) -> None:
        self.schema = schema = result.schema
        effect = feature_named(schema, name)
        if effect is None:
            raise InputError(f"The fit has no covariate {name!r}. {nearest(name, schema.columns)}")
        model = result.record.curve_model
        if not isinstance(model, ParametricModel) or model.on_prediction:
            raise InputError("Adjusted curves and means need a fit with censoring='model'.")
        if values is not None and (np.ndim(values) != 1 or not len(values)):
            raise InputError(
                f"values must be a list of the covariate's values; got {values!r:.60}."
            )
        self.feature = effect.name
        self.model = model
        self.competitor = None if result.competing is None else result.competing.record.curve_model
        """The competing cause's model."""
        self.terms = schema.layout.involving(effect.name, "feature")
        """The model's columns that the covariate is part of."""
        self._columns = slice(effect.columns.start, effect.columns.stop)
        self.values: list[Any]
        if effect.levels is None:
            distinct = features[:, effect.columns.start].unique()
            self.has_groups = len(distinct) <= _MOST_VALUES
            self.values = self._numbers(distinct, values)
            self._settings = [[value] for value in self.values]
        else:
            self.has_groups = True
            self.values = self._levels(effect.levels, values)
            self._settings = [
                [float(value == level) for level in effect.levels[1:]] for value in self.values
            ]

    def _numbers(self, distinct: Tensor, values: Sequence[Any] | None) -> list[float]:
        if values is not None:
            return [float(value) for value in values]
        if not self.has_groups:
            raise InputError(
                f"{self.feature!r} has {len(distinct):,} different values, so it has no groups. "
                "Give some as values to adjusted_survival or adjusted_restricted_mean."
            )
        return distinct.tolist()

    def _levels(self, levels: Sequence[str], values: Sequence[Any] | None) -> list[str]:
        wanted = list(levels) if values is None else [str(value) for value in values]
        for value in wanted:
            if value not in levels:
                raise InputError(
                    f"{self.feature!r} has no level {value!r}; it has {listing(levels)}."
                )
        return wanted

    def __len__(self) -> int:
        return len(self.values)

    def label(self, arm: int) -> str:
        return value_label(self.feature, self.values[arm])

    def codes(self, features: Tensor) -> Tensor:
        """Shape (n,): each row's arm, or the number of arms if it has some other value."""
        codes = torch.full((len(features),), len(self), device=features.device)
        for arm, setting in enumerate(self._settings):
            # A table may hold 0.1 in single precision.
            matches = features[:, self._columns].float() == features.new_tensor(setting).float()
            codes.masked_fill_(matches.all(1), arm)
        return codes

    def terms_under(self, arm: int, features: Tensor) -> Tensor:
        """The model's terms, (n, p), with everyone given that arm."""
        features = features.clone()
        features[:, self._columns] = features.new_tensor(self._settings[arm])
        return self.schema.from_features(features)

    def others(self, features: Tensor, terms: Tensor) -> Tensor:
        """Shape (n, q), what is adjusted for: the model's terms that the arm has no part in.

        A covariate that appears only together with the arm is added as it is.
        """
        apart = [e for e in self.schema.layout.effects if e.columns.start not in self.terms]
        columns = terms[:, [j for effect in apart for j in effect.columns]]
        if self.schema.formula is None:
            return columns
        present = {self.feature, *(name for effect in apart for name in effect.features)}
        absent = [e for e in self.schema.feature_effects if e.name not in present]
        return torch.cat([columns, features[:, [j for e in absent for j in e.columns]]], dim=1)


class Block(NamedTuple):
    features: Tensor
    """In float64, before any formula."""
    others: Tensor
    """What is adjusted for."""
    codes: Tensor
    """Each row's arm."""
    outcome: Outcome


class ArmedCohort:
    """A cohort's covariates and outcome, with each row's arm."""

    def __init__(
        self, arms: Arms, rows: Rows, outcome: Outcome, sample: Sample, units: Units
    ) -> None:
        """``sample`` holds covariates too. Small models are fitted on it, and checks use it."""
        self.arms = arms
        self.shard = rows.shard
        self.outcome = outcome
        self.units = units
        self.is_whole = sample.is_whole
        self._rows = rows
        self.bins = outcome.time.unique() if isinstance(outcome, Tally) else None
        """If the cohort's outcome is only a tally, the times that rows are rounded up to."""
        self.sample = self._block(sample.x, sample.outcome)

    def _block(self, features: Tensor, outcome: Outcome) -> Block:
        if self.bins is not None:
            place = torch.searchsorted(self.bins, outcome.time.contiguous())
            outcome = replace(outcome, time=self.bins[place])
        features = features.to(torch.float64)
        others = self.arms.others(features, self.arms.schema.from_features(features))
        return Block(features, others, self.arms.codes(features), outcome)

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        """One pass over this process's rows."""
        if self.is_whole and self.shard.is_alone:
            yield slice(0, len(self.outcome)), self.sample
            return
        for where, features in blocks_of(self._rows, 2**20):
            yield where, self._block(features, self._rows.observed_at(where, self.outcome))

    def small_blocks(self) -> Iterator[Block]:
        for _, block in self.blocks():
            step = _BLOCK_ROWS if block.features.is_cpu else len(block.features)
            for first in range(0, len(block.features), step):
                rows = slice(first, first + step)
                features, others, codes, outcome = block
                yield Block(features[rows], others[rows], codes[rows], outcome[rows])


class ArmOutcomes:
    """Collects each arm's outcome during a pass: its rows, or its counts in a tally's bins."""

    def __init__(self, cohort: ArmedCohort) -> None:
        self._cohort = cohort
        outcome = cohort.outcome
        self._bins = cohort.bins
        if self._bins is None:
            self._totals = outcome.time.new_zeros(len(cohort.shard))
        else:
            self._totals = outcome.time.new_zeros(len(cohort.arms) + 1, 2, len(self._bins))

    def add(self, where: slice, block: Block) -> None:
        if self._bins is None:
            self._totals[where] = block.codes.double()
            return
        outcome = block.outcome
        places = block.codes, outcome.event.long(), torch.searchsorted(self._bins, outcome.time)
        self._totals.index_put_(places, outcome.row_weight, accumulate=True)

    def total(self) -> list[Outcome]:
        """Each arm's outcome, joined from every process."""
        cohort = self._cohort
        arms = range(len(cohort.arms))
        if self._bins is None:
            codes = cohort.shard.gather(self._totals)
            return [cohort.outcome[(codes == arm).nonzero()[:, 0]] for arm in arms]
        outcomes = []
        for counts in cohort.shard.sum(self._totals)[: len(arms)]:
            event, place = counts.nonzero().T
            outcomes.append(
                Outcome(event == 1, self._bins[place], case_weights=counts[event, place])
            )
        return outcomes


class Baseline:
    def __init__(self, outcome: Outcome, codes: Tensor, arms: int, *, with_counts: bool) -> None:
        """``codes`` are the rows' arms. Samples and sampling weights give no counts."""
        is_in_arm = codes == torch.arange(arms, device=codes.device)[:, None]
        self._row_weight = outcome.row_weight * is_in_arm
        """Shape (arms, n)."""
        self._shares = self._row_weight / self._row_weight.sum(1, keepdim=True)
        self._rows = [weight.nonzero()[:, 0] for weight in self._row_weight]
        self._with_counts = with_counts

    def rows(self, features: Tensor, effects: Sequence[Effect]) -> list[BaselineRow]:
        """``features`` are as they are before any formula."""
        rows = []
        for effect in effects:
            columns = features[:, effect.columns.start : effect.columns.stop]
            if effect.levels is None:
                rows.append(self._number(effect.name, columns[:, 0].contiguous()))
                continue
            flags = torch.column_stack([1 - columns.sum(1), columns])
            commonest = (self._row_weight.sum(0) @ flags).argsort(descending=True, stable=True)
            for k in sorted(commonest[:_MOST_LEVELS].tolist()):
                rows.append(self._flag(effect.name, effect.levels[k], flags[:, k]))
        return rows

    def _number(self, name: str, values: Tensor) -> BaselineRow:
        low, high = values.aminmax()
        if ((values == low) | (values == high)).all():
            return self._flag(name, f"{float(high):g}", (values == high).double())
        quartiles = values.new_full((len(self._rows), 3), torch.nan)
        for arm, rows in enumerate(self._rows):
            if len(rows):
                weight = self._row_weight[arm, rows]
                quartiles[arm] = weighted_quantiles(values[rows], weight, [0.25, 0.5, 0.75])
        arms = plain(quartiles, digits=12)
        return BaselineRow(feature=name, level=None, arms=arms, imbalance=self._imbalance(values))

    def _flag(self, name: str, level: str, flags: Tensor) -> BaselineRow:
        counts = self._row_weight @ flags
        if not self._with_counts:
            counts.fill_(torch.nan)
        arms = plain(torch.column_stack([self._shares @ flags, counts]))
        return BaselineRow(feature=name, level=level, arms=arms, imbalance=self._imbalance(flags))

    def _imbalance(self, values: Tensor) -> float | None:
        """The largest |meanₐ − mean₀| / √((varₐ + var₀) / 2)."""
        centred = values - values.mean()
        means = self._shares @ centred
        variances = (self._shares @ centred.square() - means.square()).clamp_min(0)
        differences = (means - means[0]).abs() / ((variances + variances[0]) / 2).sqrt()
        return plain(differences.nan_to_num(0, torch.inf).max())
