"""Turnbull's estimate: the likeliest survival curve, with no model, for events between bounds."""

import numpy as np
import torch
from torch import Tensor

from ._outcome import Outcome

# With more distinct bounds than this, each is moved outwards to one of so many quantiles.
_MOST_BOUNDS = 100
_MOST_ROUNDS = 300
# The search ends once no mass could grow by more than this share in a step.
_SETTLED = 1e-3


def turnbull(outcome: Outcome, times: Tensor, settled: float = _SETTLED) -> Tensor:
    """S at ``times``. It is NaN after the last bound, unless it has reached 0.

    The mass lies on the gaps from a lower bound to the next upper one. The data cannot tell where
    in a gap, so the curve is straight across it.
    """
    low, high, weights = _bounds(outcome)
    starts, ends = _gaps(low, high)
    holds = ((low[:, None] <= starts) & (ends <= high[:, None])).astype(np.float64)
    masses = _likeliest_masses(holds, weights / weights.sum(), settled)
    at = times.cpu().numpy()
    passed = ((at[:, None] - starts) / (ends - starts)).clip(0, 1)
    survival = (1 - passed @ masses).clip(0, 1)
    if np.isinf(ends[-1]):
        survival[at > starts[-1]] = np.nan
    return times.new_tensor(survival)


def _bounds(outcome: Outcome) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs for which the time lies in (low, high], and the mass of each."""
    assert outcome.lower is not None and outcome.upper is not None
    is_exact = outcome.event & (outcome.lower == outcome.upper)
    low = torch.where(is_exact, outcome.lower * (1 - 1e-12), outcome.lower).cpu().numpy()
    high = torch.where(outcome.event, outcome.upper, torch.inf).cpu().numpy()
    edges = np.unique(np.concatenate([low, high, [np.inf]]))
    if len(edges) > _MOST_BOUNDS:
        places = np.linspace(0, len(edges) - 2, _MOST_BOUNDS).round().astype(int)
        edges = np.append(edges[places], np.inf)
    codes = (edges.searchsorted(low, "right") - 1) * len(edges) + edges.searchsorted(high)
    weights = np.bincount(codes, outcome.mass.cpu().numpy())
    pairs = np.flatnonzero(weights)
    return edges[pairs // len(edges)], edges[pairs % len(edges)], weights[pairs]


def _gaps(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each runs from a lower bound to an upper one, with no other bound between them."""
    lows, highs = np.unique(low), np.unique(high)
    ends = highs[highs.searchsorted(lows, "right")]
    is_innermost = np.append(lows[1:] >= ends[:-1], True)
    return lows[is_innermost], ends[is_innermost]


def _likeliest_masses(holds: np.ndarray, shares: np.ndarray, settled: float) -> np.ndarray:
    """The p that maximises Σ shareᵢ log (holds p)ᵢ, by EM with Varadhan and Roland's long steps."""

    def growth(masses: np.ndarray) -> np.ndarray:
        return (shares / (holds @ masses)) @ holds

    masses = np.full(holds.shape[1], 1 / holds.shape[1])
    for _ in range(_MOST_ROUNDS):
        factors = growth(masses)
        if factors.max() < 1 + settled:
            break
        once = masses * factors
        twice = once * growth(once)
        step, bend = once - masses, twice - 2 * once + masses
        length = max(np.sqrt(step.dot(step) / max(bend.dot(bend), 1e-300)), 1.0)
        further = np.maximum(masses + 2 * length * step + length**2 * bend, twice / 10)
        further *= growth(further)
        is_better = shares.dot(np.log((holds @ further) / (holds @ twice))) > 0
        masses = further if is_better else twice
    return masses
