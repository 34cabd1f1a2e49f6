"""Each column's share of a row's log time: its Shapley value against one reference row.

Go from the reference to the row by changing one column at a time. A column's share is the mean,
over all orders, of the change in the prediction at its turn. So they add up to the whole change.
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError, Note, listing, warn
from ..._tensors import CPU, evenly_drawn, exact, generator, running_sum
from ...censoring._expectile import central_level
from ...data._schema import Schema
from ...design._terms import SLOPES
from .._result import LinearResult, Result

BASE = "(base)"
ORDERS = 16
_TYPICAL_ROWS, _COMMON_SHARE = 2_000, 0.1
_BLOCK_VALUES = 2**21
# A term of a formula that reads more columns has too many subsets to go through.
_MOST_EXACT = 12

_Function = Callable[[Tensor], Tensor]


def typical_row(schema: Schema, features: Tensor, weight: Tensor | None = None) -> list[Any]:
    """Each number's median and each category's commonest level, from ``features`` of (n, p).

    A coded category with no common level gets its fallback, and a column of gaps gets None.
    """
    rows = evenly_drawn(len(features), _TYPICAL_ROWS)
    x = exact(features[rows.to(features.device)], CPU)
    weight = x.new_ones(len(x)) if weight is None else exact(weight, CPU)[rows]
    ascending, order = x.sort(dim=0)  # gaps come last
    reached = running_sum(weight[order] * ascending.isfinite())
    typical = ascending.gather(0, (reached < reached[-1] / 2).sum(0, keepdim=True))[0]
    for feature, effect in zip(schema.features, schema.feature_effects, strict=True):
        if feature.levels is None or not effect.columns:
            continue
        columns = slice(effect.columns.start, effect.columns.stop)
        block = x[:, columns]
        codes = block[:, 0] + 1 if feature.is_coded else block @ _positions(block)
        is_known = codes.isfinite()
        sizes = codes[is_known].long().bincount(weight[is_known], minlength=1)
        if not feature.is_coded:
            typical[columns] = _positions(block) == sizes.argmax()
        elif is_known.any():
            typical[columns] = (
                sizes.argmax() - 1 if sizes.max() > _COMMON_SHARE * sizes.sum() else -1
            )
    return [value if math.isfinite(value) else None for value in typical.tolist()]


def _positions(flags: Tensor) -> Tensor:
    """Those of the levels that a category's flags stand for. The reference has 0."""
    return torch.arange(1, flags.shape[1] + 1, dtype=flags.dtype, device=flags.device)


class Shares(NamedTuple):
    values: Tensor
    """Shape (n, columns + 1), with the base last."""
    stderr: Tensor
    """Shape (n, columns): what comes of sampling the orders."""


class Explainer:
    """It takes rows as they are before any formula, and computes on the CPU."""

    def __init__(
        self,
        result: Result,
        reference: list[Any] | None = None,
        tau: float | None = None,
        orders: int = ORDERS,
        seed: int = 0,
    ) -> None:
        self._result, self._schema, self._orders, self._seed = result, result.schema, orders, seed
        self.names = explained_columns(result.schema)
        if tau is not None and tau not in result.levels:
            raise InputError(f"tau must be one of {listing(result.levels)}; got {tau!r}.")
        self._level = central_level(result.levels) if tau is None else result.levels.index(tau)
        if orders < 4 or orders % 2:
            raise InputError(f"orders must be even and at least 4; got {orders}.")
        reference = reference or result.record.typical
        self._reference = None if reference is None else _as_row(reference)
        places = {name: k for k, name in enumerate(self.names)}
        owners = [
            places[feature.marks or feature.name]
            for feature, effect in zip(
                self._schema.features, self._schema.feature_effects, strict=True
            )
            for _ in effect.columns
        ]
        self._owners = torch.tensor(owners, dtype=torch.int64, device=CPU)
        self._places = places | {f.name: places[f.marks] for f in self._schema.features if f.marks}

    def __call__(self, features: Tensor) -> Shares:
        """For ``features`` of shape (n, p). A row with no prediction gets NaN."""
        x = exact(features, CPU)
        if not len(x):
            return Shares(x.new_zeros(0, len(self.names) + 1), x.new_zeros(0, len(self.names)))
        if self._reference is None:
            note = Note(
                "This fit does not know its typical subject, so the shares are against that of "
                "these rows. Give the training table as reference.",
                "no_typical_subject",
            )
            warn(note)
            self._reference = _as_row(typical_row(self._schema, x))
        base = self._log_time(self._reference)
        if base.isnan():
            raise InputError("The reference has no prediction. Give a complete row as reference.")
        is_exact = isinstance(self._result, LinearResult) and all(
            len(set(effect.features)) <= _MOST_EXACT for effect in self._schema.layout.effects
        )
        shares, stderr = (self._linear(x), None) if is_exact else self._sampled(x)
        is_lost = self._log_time(x).isnan()[:, None]
        values = torch.column_stack([shares, base.expand(len(x))]).masked_fill(is_lost, torch.nan)
        stderr = torch.zeros_like(shares) if stderr is None else stderr
        return Shares(values + 0.0, stderr.masked_fill(is_lost, torch.nan))  # no −0

    def _log_time(self, x: Tensor) -> Tensor:
        return self._result.predict_alone(self._schema.from_features(x)).log_time[:, self._level]

    def _mixed(self, function: _Function, x: Tensor, is_own: Tensor) -> Tensor:
        """Shape (n, m), where each of the m rows of ``is_own`` marks the columns taken from x."""
        assert self._reference is not None
        found = []
        for masks in is_own.split(max(1, _BLOCK_VALUES // x.shape[1])):
            masks = masks[:, self._owners]
            blocks = x.split(max(1, _BLOCK_VALUES // masks.numel()))
            rows = (block[:, None].where(masks, self._reference).flatten(0, 1) for block in blocks)
            found.append(torch.cat([function(mixed) for mixed in rows]).view(len(x), -1))
        return torch.cat(found, dim=1)

    def _linear(self, x: Tensor) -> Tensor:
        """Shares add over terms, so each set of columns that terms read together is done apart."""
        assert isinstance(self._result, LinearResult) and self._reference is not None
        coef, terms = (
            exact(self._result.estimate.coef[self._level], CPU),
            self._schema.from_features,
        )
        slopes, shares = coef[SLOPES], x.new_zeros(len(x), len(self.names))
        changes = (terms(x) - terms(self._reference)) * slopes
        together: dict[tuple[int, ...], list[int]] = {}
        for effect in self._schema.layout.effects:
            owners = sorted({self._places[name] for name in effect.features or [effect.name]})
            together.setdefault(tuple(owners), []).extend(effect.columns)
        for members, columns in together.items():
            if len(members) == 1:
                shares[:, members[0]] += changes[:, columns].sum(1)
                continue
            subsets, weights = _subsets(len(members))
            is_own = torch.zeros(len(subsets), len(self.names), dtype=torch.bool, device=CPU)
            is_own[:, members] = subsets
            values = self._mixed(lambda rows, j=columns: terms(rows)[:, j] @ slopes[j], x, is_own)  # type: ignore[misc]
            shares[:, members] += values @ weights
        return self._where_defined(shares, x)

    def _sampled(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each order is taken both ways, which is exact where columns interact only in pairs."""
        used = [k for k, name in enumerate(self.names) if name not in self._schema.unused]
        turns, pairs = torch.arange(len(used) + 1, device=CPU)[:, None], []
        draws = generator(self._seed)
        for _ in range(self._orders // 2):
            ranks = torch.randperm(len(used), generator=draws, device=CPU)
            is_own = torch.zeros(2 * len(turns), len(self.names), dtype=torch.bool, device=CPU)
            is_own[:, used] = torch.cat([ranks < turns, ranks >= turns])
            forwards, backwards = self._mixed(self._log_time, x, is_own).chunk(2, dim=1)
            pair = x.new_zeros(len(x), len(self.names))
            pair[:, used] = (forwards.diff() - backwards.diff())[:, ranks] / 2
            pairs.append(pair)
        found = torch.stack(pairs)
        return self._where_defined(found.mean(0), x), found.std(0) / len(pairs) ** 0.5

    def _where_defined(self, shares: Tensor, x: Tensor) -> Tensor:
        """A term such as log(a − b) may have no value between the reference and a row."""
        is_undefined = ~shares.isfinite().all(1)
        if is_undefined.any() and (count := int(self._log_time(x[is_undefined]).isfinite().sum())):
            note = Note(
                f"For {count:,} of the rows, the formula has no value when some of their columns "
                "are the reference's, so they have no shares. Try another reference.",
                "shares_undefined",
            )
            warn(note)
        return shares.masked_fill(is_undefined[:, None], torch.nan)


def _as_row(values: list[Any]) -> Tensor:
    known = [math.nan if value is None else value for value in values]
    return torch.tensor([known], dtype=torch.float64, device=CPU)


def _subsets(count: int) -> tuple[Tensor, Tensor]:
    """All subsets S of d columns, (2ᵈ, d), and each one's weight in each column's share.

    It is 1 / (d · C(d − 1, |S| − 1)) for a column in S, and else −1 / (d · C(d − 1, |S|)).
    """
    subsets = list(product([False, True], repeat=count))
    weights = [
        [(2 * is_in - 1) / (count * math.comb(count - 1, sum(subset) - is_in)) for is_in in subset]
        for subset in subsets
    ]
    return torch.tensor(subsets, device=CPU), torch.tensor(weights, dtype=torch.float64, device=CPU)


def explained_columns(schema: Schema) -> list[str]:
    """The table's own columns. One's indicator of gaps counts with it."""
    if not schema.is_tabular:
        raise InputError(
            "This network has its own encoder, and no columns to explain. Use a tool such as "
            "Captum on fit.network."
        )
    if not schema.features:
        raise InputError("This fit has no covariates, so there is nothing to explain.")
    return [feature.name for feature in schema.features if feature.marks is None]
