"""From a table's columns to a network's inputs: normal scores, steps, gaps and categories."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._tensors import CPU, generator
from ._network import Standardize, interpolated

Noise = Callable[[Tensor], Tensor]
"""It gives standard normal numbers in the shape of a tensor."""

# A category with more levels is embedded. One with fewer has a flag for each.
MOST_FLAGGED, _EMBEDDING_WIDTH, _EMBEDDING_START = 24, 4, 0.01
# A category's slots are a gap, the fallback, and then its levels.
_GAP, _FALLBACK, _SLOTS = -2, -1, 2
_KNOTS, _MOST_SCORE = 65, 3.2
_STEPS, _LAST_STEP, _SHARPNESS = 8, 1.75, 4.0
# A number also enters as it is, but levels off at this many standard deviations.
_REACH = 3.0
# In training, scores get noise of this size, and a level is hidden where noise passes this limit.
_JITTER, _HIDING = 0.1, 1.9


class Layout(NamedTuple):
    """What each column of x is. It fixes the sizes of an encoder."""

    levels: Sequence[int]
    """For each column, its number of levels; or −1 for a number."""
    used: Sequence[int]
    curved: Sequence[int]
    """The numbers with more than two values."""
    gaps: Sequence[int]
    """The numbers that are missing in some rows."""

    @classmethod
    def of(cls, x: Tensor, levels: Sequence[int], used: Sequence[int] | None = None) -> "Layout":
        used = list(range(len(levels)) if used is None else used)
        is_missing = x.isnan()
        low = x.masked_fill(is_missing, torch.inf).amin(0)
        high = x.masked_fill(is_missing, -torch.inf).amax(0)
        is_curved, has_gaps = ((x > low) & (x < high)).any(0).tolist(), is_missing.any(0).tolist()
        numbers = [j for j in used if levels[j] < 0]
        curved, gaps = ([j for j in numbers if marks[j]] for marks in (is_curved, has_gaps))
        return cls(list(levels), used, curved, gaps)

    @property
    def numbers(self) -> list[int]:
        """The curved ones come first."""
        curved = set(self.curved)
        return [*self.curved, *(j for j in self.used if self.levels[j] < 0 and j not in curved)]

    @property
    def embedded(self) -> list[int]:
        return [j for j in self.used if self.levels[j] > MOST_FLAGGED]

    @property
    def flags(self) -> list[tuple[int, int]]:
        """Each flag's column, and the code that it marks."""
        few = [j for j in self.used if 0 <= self.levels[j] <= MOST_FLAGGED]
        of_levels = [(j, code) for j in few for code in range(_GAP, self.levels[j])]
        return [(j, _GAP) for j in self.gaps] + of_levels


def _indices(values: Sequence[int]) -> Tensor:
    return torch.tensor(values, dtype=torch.int64)


class ColumnEncoder(nn.Module):
    """The work of ``TabularEncoder``, with embeddings for each of several ``members``.

    ``prepared`` does all that has no weights and no noise, so a loop can do it once.
    """

    numbers: Tensor
    embedded: Tensor
    flagged: Tensor
    flag_codes: Tensor
    flag_shift: Tensor
    flag_gain: Tensor
    has_slot: Tensor
    """Shape (2, flags): whether training rows had a gap in its column, and a rare level."""
    knots: Tensor
    scores: Tensor
    steps: Tensor
    slots: Tensor
    """Shape (2, embedded): where each category's levels start in ``embedding``, and their count."""

    def __init__(self, layout: Layout, members: int = 1) -> None:
        super().__init__()
        self.layout, self._members = layout, members
        numbers, flags = layout.numbers, layout.flags
        self.standardize = Standardize(len(numbers))
        counts = [layout.levels[j] for j in layout.embedded]
        ends = np.cumsum([0, *counts]) + _SLOTS * np.arange(len(counts) + 1)
        buffers = {
            "numbers": _indices(numbers),
            "embedded": _indices(layout.embedded),
            "flagged": _indices([j for j, _ in flags]),
            "flag_codes": _indices([code for _, code in flags]),
            "flag_shift": torch.zeros(len(flags)),
            "flag_gain": torch.zeros(len(flags)),
            "has_slot": torch.ones(2, len(flags)),
            "knots": torch.zeros(len(numbers), _KNOTS),
            "scores": torch.zeros(len(numbers), _KNOTS),
            "steps": torch.linspace(-_LAST_STEP, _LAST_STEP, _STEPS),
            "slots": torch.stack([_indices((ends[:-1] + _SLOTS).tolist()), _indices(counts)]),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer.float() if buffer.is_floating_point() else buffer)
        self._curved, self._gaps, self._rows = len(layout.curved), len(layout.gaps), int(ends[-1])
        self.embedding = nn.Parameter(torch.zeros(members * self._rows, _EMBEDDING_WIDTH).float())
        self.embedding.requires_grad_(bool(counts))
        self.sources = numbers + list(layout.curved) + [j for j, _ in flags]
        """The column of x behind each input that comes before the steps."""

    @property
    def widths(self) -> tuple[int, int]:
        """Of the ``inputs``, and of the ``embeddings``."""
        return len(self.sources) + _STEPS * self._curved, _EMBEDDING_WIDTH * len(self.embedded)

    @property
    def parents(self) -> list[int]:
        """For each of the ``inputs``, itself; or for a step, its score."""
        return [*range(len(self.sources)), *np.arange(self._curved).repeat(_STEPS).tolist()]

    @torch.no_grad()
    def learn(self, x: Tensor, weight: Tensor, seed: int) -> None:
        """From training rows on the CPU, (n, p) in float64, and their case weights."""
        share = weight / weight.sum()
        found = [_ranked(x[:, j].numpy(), share.numpy()) for j in self.layout.numbers]
        if found:
            shift, scale, knots, scores = (
                torch.tensor(np.array(one)) for one in zip(*found, strict=True)
            )
            self.standardize.set(shift, scale)
            self.knots.copy_(self.standardize(knots.T).T)
            self.scores.copy_(scores)
        codes = self._flagged_codes(x)
        is_set = share @ (codes == self.flag_codes).double()
        variance = is_set * (1 - is_set)
        self.flag_shift.copy_(is_set)
        self.flag_gain.copy_(torch.where(variance > 1e-12, variance.rsqrt(), 0))
        self.has_slot.copy_(torch.stack([(codes == code).any(0) for code in (_GAP, _FALLBACK)]))
        start = torch.randn(self.embedding.shape, generator=generator(seed), device=CPU)
        self.embedding.copy_(_EMBEDDING_START * start)

    def _columns(self, x: Tensor, index: Tensor) -> Tensor:
        return x[:, index.to(x.device)]

    def _flagged_codes(self, x: Tensor) -> Tensor:
        """Shape (n, flags): the code in each flag's column. A number that is there has 0."""
        values = self._columns(x, self.flagged).float().to(self.flagged.device)
        is_number = torch.arange(values.shape[1], device=values.device) < self._gaps
        return torch.where(values.isnan(), _GAP, values.masked_fill(is_number, 0))

    def _flags(self, x: Tensor) -> Tensor:
        """Standardised. A gap or a fallback that no training row had is the levels' average."""
        codes = self._flagged_codes(x)
        gain = torch.where(codes == _GAP, self.has_slot[0], self.flag_gain.sign())
        gain = torch.where(codes == _FALLBACK, self.has_slot[1], gain) * self.flag_gain
        return ((codes == self.flag_codes).float() - self.flag_shift) * gain

    def _standard(self, x: Tensor) -> Tensor:
        """The numbers less their medians, over their SDs. A gap is 0."""
        values = self.standardize(self._columns(x, self.numbers)).float()
        return values.masked_fill(values.isnan(), 0)

    def linear_inputs(self, x: Tensor) -> Tensor:
        """The standardised numbers and the flags. Embedded categories are left out."""
        return torch.cat([self._standard(x), self._flags(x)], dim=1)

    def prepared(self, x: Tensor) -> Tensor:
        """A column for each of the ``sources``, and then the codes of the embedded categories."""
        standard = self._standard(x)
        within = standard.maximum(self.knots[:, 0]).minimum(self.knots[:, -1])
        scores = interpolated(within.T, self.knots, self.scores).T
        levelled = _REACH * (standard[:, : self._curved] / _REACH).tanh()
        codes = self._columns(x, self.embedded).float().to(standard.device)
        codes = codes.masked_fill(codes >= self.slots[1], _FALLBACK).clamp_min(_FALLBACK)
        codes = codes.masked_fill(codes.isnan(), _GAP)
        return torch.cat([scores, levelled, self._flags(x), codes], dim=1)

    def inputs(self, prepared: Tensor, noise: Noise | None = None) -> Tensor:
        """The sources, and for each curved score z the steps tanh(4 (z − k))."""
        scores = prepared[..., : self._curved]
        if noise is not None:
            scores = scores.add(noise(scores), alpha=_JITTER)
        steps = (_SHARPNESS * (scores[..., None] - self.steps)).tanh().flatten(-2)
        return torch.cat([scores, prepared[..., self._curved : len(self.sources)], steps], dim=-1)

    def embeddings(self, prepared: Tensor, noise: Noise | None = None) -> Tensor:
        """Shape (members, n, width). Hiding a few levels in training teaches the fallback."""
        codes = prepared[..., len(self.sources) :]
        if noise is not None:
            codes = codes.masked_fill(noise(codes) > _HIDING, _FALLBACK)
        starts = self._rows * torch.arange(self._members, device=codes.device)[:, None, None]
        places = codes.long() + self.slots[0] + starts
        return nn.functional.embedding(places, self.embedding).flatten(-2)


def _ranked(column: np.ndarray, share: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
    """A number's median and SD; and knots, with each one's standardised normal score."""
    from scipy import special

    is_known = ~np.isnan(column) & (share > 0)
    if not is_known.any():
        return 0.0, 1.0, np.zeros(_KNOTS), np.zeros(_KNOTS)
    values, position = np.unique(column[is_known], return_inverse=True)
    mass = np.bincount(position, share[is_known]) / share[is_known].sum()
    reached = mass.cumsum()
    scores = special.ndtri((reached - mass / 2).clip(1e-6, 1 - 1e-6))
    scores = (scores - mass @ scores) / (np.sqrt(mass @ (scores - mass @ scores) ** 2) or 1.0)
    wanted = special.ndtr(np.linspace(-_MOST_SCORE, _MOST_SCORE, _KNOTS - 2))
    places = np.r_[0, np.searchsorted(reached[:-1], wanted), len(values) - 1]
    median = values[places[_KNOTS // 2]]
    spread = np.sqrt(mass @ (values - median - mass @ (values - median)) ** 2)
    return median, spread or 1.0, values[places], scores[places]
