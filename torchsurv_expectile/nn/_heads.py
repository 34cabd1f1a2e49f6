"""Output layers that turn features into log times."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from .._errors import InputError, check_count
from .._tensors import full_product, without_autocast
from ..censoring._expectile import central_level
from ..censoring._horizon import horizon_for
from ..censoring._outcome import Outcome
from ..censoring._settings import Horizon, check_levels
from ._head_state import marginal_expectiles

# softplus(0.5) is nearly 1, so an output of 0 leaves a gap at about its usual size.
_SOFTPLUS_SHIFT = 0.5
# No gap starts below this share of its usual size, since softplus never reaches 0.
_LEAST_STRETCH = 1e-3
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-36, 1e12


def _cohort_expectiles(
    event: Any, time: Any, tau: Any, min_time: float | None, horizon: Horizon
) -> Tensor:
    outcome = Outcome.checked(event, time, min_time=min_time)
    outcome.require_event()
    levels, _ = check_levels(tau)
    return marginal_expectiles(outcome.restricted(horizon_for(horizon, outcome)), levels).cpu()


def _inverse_softplus(values: Tensor) -> Tensor:
    """log(exp(values) − 1), in a form that cannot overflow."""
    return values + (1 - (-values).exp()).log()


class LinearAFTHead(nn.Module):
    """log time = bias + x · weight, starting from zero.

    Under autocast it still computes in its own precision: in bfloat16 a log time near 8 would move
    in steps of 6% of the time.

    Args:
        in_features: The width p of the input.
        tau: The level, or a sequence of k levels. ``weight`` has shape (p,), or (k, p) for a
            sequence, and the output has shape (n,) or (n, k).
        fit_intercept: Whether there is a ``bias``.

    Examples:
        >>> LinearAFTHead(3, tau=[0.2, 0.8])(torch.ones(5, 3)).shape
        torch.Size([5, 2])
    """

    _start: float | list[float] = 0.0
    """The bias's first value, as plain numbers, so that the meta device does not lose it."""
    _levels: tuple[float, ...] = (0.5,)
    _is_unchecked = False
    """Whether it was built on the meta device, and has not been looked at since."""

    def __init__(
        self, in_features: int, *, tau: float | Sequence[float] = 0.5, fit_intercept: bool = True
    ) -> None:
        super().__init__()
        levels, several = check_levels(tau)
        self._levels, axis = levels, (len(levels),) if several else ()
        in_features = check_count("in_features", in_features, 0)
        self.weight = nn.Parameter(torch.zeros(*axis, in_features))
        self.bias = nn.Parameter(torch.zeros(axis)) if fit_intercept else None
        self._is_unchecked = self.weight.is_meta

    def reset_parameters(self) -> None:
        """Go back to zero, with the bias at the cohort's expectile if a cohort was given."""
        self._is_unchecked = self.weight.is_meta
        if self._is_unchecked:
            return
        self.weight.data.zero_()
        if self.bias is not None:
            self.bias.data.copy_(self.bias.new_tensor(self._start))

    def train(self, mode: bool = True) -> Self:
        """A loader that built it on the meta device calls this last, and may have left it empty."""
        if self._is_unchecked and not self.weight.is_meta:
            self._is_unchecked = False
            if _looks_unwritten(self):
                self.reset_parameters()
        return super().train(mode)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        was_meta = self.weight.is_meta
        super()._apply(fn, recurse)
        if was_meta:  # to_empty
            self.reset_parameters()
        return self

    @classmethod
    def from_cohort(
        cls,
        in_features: int,
        event: Any,
        time: Any,
        *,
        tau: float | Sequence[float] = 0.5,
        min_time: float | None = None,
        horizon: Horizon = None,
    ) -> Self:
        """A head whose bias starts at the training cohort's expectile, in any unit of time.

        Give it the loss's ``horizon``, to start at the expectile of min(T, horizon).
        """
        return cls(in_features, tau=tau).start_from(event, time, min_time=min_time, horizon=horizon)

    def start_from(
        self, event: Any, time: Any, *, min_time: float | None = None, horizon: Horizon = None
    ) -> Self:
        """Start in place, as ``from_cohort`` does. A trained or loaded head keeps its weights."""
        if self.bias is None:
            raise InputError("start_from sets the bias, so it needs fit_intercept=True.")
        if not _has_learnt(self):
            _start_at(self, _cohort_expectiles(event, time, self._levels, min_time, horizon))
        return self

    def forward(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            out = full_product(x.to(self.weight.dtype), self.weight.t())
        return out if self.bias is None else out + self.bias


def _start_at(head: LinearAFTHead, bias: Tensor) -> None:
    assert head.bias is not None
    head._start = bias.expand(head.bias.numel()).view(head.bias.shape).tolist()  # noqa: SLF001
    head.reset_parameters()


def _has_learnt(head: LinearAFTHead) -> bool:
    """Whether its bias has left its start. A model's own initialiser may fill the weight alone."""
    if head.bias is None or head.bias.is_meta:
        return False
    return bool((head.bias != head.bias.new_tensor(head._start)).any())  # noqa: SLF001


def _looks_unwritten(head: LinearAFTHead) -> bool:
    """Empty memory is all 0, or holds numbers of a size that no trained weight has."""
    sizes = torch.cat([part.detach().flatten() for part in head.parameters()]).abs().float()
    is_usual = (sizes == 0) | ((sizes > _LEAST_WEIGHT) & (sizes < _MOST_WEIGHT))
    return not (sizes.any() and is_usual.all())


class NonCrossingHead(nn.Module):
    """Log times for several levels, where a higher level never gets a shorter time.

    The level nearest 0.5 is linear in x. Each other level lies a positive, learnt gap beyond its
    inner neighbour.

    Args:
        in_features: The width of the input.
        tau: The levels, in any order. The output has shape (n, k), in that order.

    Examples:
        >>> out = NonCrossingHead(3, tau=[0.1, 0.5, 0.9])(torch.randn(5, 3))
        >>> bool((out.diff(dim=1) >= 0).all())
        True
    """

    def __init__(self, in_features: int, *, tau: Sequence[float]) -> None:
        super().__init__()
        levels, _ = check_levels(tau)
        ascending = sorted(levels)
        self.linear = LinearAFTHead(in_features, tau=ascending)
        self._centre = central_level(ascending)
        self._ranks = [ascending.index(level) for level in levels]
        # Near the gaps of a standard normal's expectiles, so that a scaled target starts close.
        self._gaps = [2.0 * (high - low) for low, high in pairwise(ascending)]

    @classmethod
    def from_cohort(
        cls,
        in_features: int,
        event: Any,
        time: Any,
        *,
        tau: Sequence[float],
        min_time: float | None = None,
        horizon: Horizon = None,
    ) -> Self:
        """A head whose levels start at the training cohort's expectiles, in any unit of time."""
        return cls(in_features, tau=tau).start_from(event, time, min_time=min_time, horizon=horizon)

    def start_from(
        self, event: Any, time: Any, *, min_time: float | None = None, horizon: Horizon = None
    ) -> Self:
        """Start in place, as ``from_cohort`` does. A trained or loaded head keeps its weights."""
        if _has_learnt(self.linear):
            return self
        levels = self.linear._levels  # noqa: SLF001
        expectiles = _cohort_expectiles(event, time, levels, min_time, horizon).sort().values
        expectiles = expectiles.expand(len(self._ranks))  # an earlier pickle lacks its levels
        stretches = (expectiles.diff() / expectiles.new_tensor(self._gaps)).clamp_min(
            _LEAST_STRETCH
        )
        gap_biases, centre = _inverse_softplus(stretches) - _SOFTPLUS_SHIFT, self._centre
        bias = torch.cat([gap_biases[:centre], expectiles[centre, None], gap_biases[centre:]])
        _start_at(self.linear, bias)
        return self

    def reset_parameters(self) -> None:
        """Go back to the start: the cohort's expectiles for every row, if a cohort was given."""
        self.linear.reset_parameters()

    def forward(self, x: Tensor) -> Tensor:
        """Log times of shape (n, k), from features of shape (n, in_features).

        Going outwards from the central level, each level is its inner neighbour plus or minus
        gap · softplus(u + 0.5), where u is its own linear output.
        """
        outputs = self.linear(x).unbind(-1)
        log_times = list(outputs)
        for k in range(self._centre + 1, len(outputs)):
            stretch = functional.softplus(outputs[k] + _SOFTPLUS_SHIFT)
            log_times[k] = log_times[k - 1] + self._gaps[k - 1] * stretch
        for k in reversed(range(self._centre)):
            stretch = functional.softplus(outputs[k] + _SOFTPLUS_SHIFT)
            log_times[k] = log_times[k + 1] - self._gaps[k] * stretch
        return torch.stack([log_times[rank] for rank in self._ranks], dim=-1)
