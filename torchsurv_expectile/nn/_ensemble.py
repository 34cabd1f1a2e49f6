"""The network that ``fit_network`` trains: several members side by side, and a linear model."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from .._tensors import CPU, generator
from ..curves._distribution import ErrorDistribution
from ..options._fits import TabularOptions
from ._aft_network import Network
from ._columns import ColumnEncoder, Layout
from ._hazard_grid import WAVES, HazardGrid, mixed
from ._network import Form

_MOST_LOG_RATIO = 20.0
_ERROR_KNOTS = 4
_GAIN_PACE, _START = 5.0, 0.7


class EnsembleShape(NamedTuple):
    """What an ensemble has to know of its cohort before it can be built."""

    layout: Sequence[Sequence[int]]
    linear_columns: Sequence[int]
    """Those of the encoder's linear inputs that the linear model uses."""
    intervals: int
    pieces: int
    has_competing: bool
    form: Form = "tensor"


class Draws:
    """Noise and dropout masks, as random slices of two pools.

    That takes a fraction of the time of new draws, is the same on every device, and leaves the
    global generator alone.
    """

    def __init__(self, size: int, dropout: float, seed: int, device: torch.device) -> None:
        draws, self._size, self._place = generator(seed), size, 0
        self._normal = torch.randn(2 * size, generator=draws, device=CPU).float().to(device)
        limit = torch.special.ndtri(torch.tensor(dropout, device=CPU)).item()
        self._kept = (self._normal > limit).float() / (1 - dropout)

    def restart(self, step: int) -> None:
        self._place = step

    def _slice(self, pool: Tensor, like: Tensor) -> Tensor:
        self._place = (self._place * 6364136223846793005 + 1442695040888963407) % 2**64
        first = (self._place >> 24) % self._size
        return pool[first : first + like.numel()].view(like.shape)

    def normal(self, like: Tensor) -> Tensor:
        return self._slice(self._normal, like)

    def dropped(self, values: Tensor) -> Tensor:
        return values * self._slice(self._kept, values)


class Members(nn.Module):
    """Networks of two hidden layers, whose products are batched. Each input has a learnt gain."""

    parents: Tensor

    def __init__(self, encoder: ColumnEncoder, count: int, width: int, grid: HazardGrid) -> None:
        super().__init__()
        causes, (inputs, embedded) = len(grid.widths), encoder.widths

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(count, *shape, dtype=torch.float32))

        self.register_buffer("parents", torch.tensor(encoder.parents, dtype=torch.int64))
        self.gain = zeros(len(encoder.sources), 1)
        self.first, self.first_bias = zeros(inputs, width), zeros(1, width)
        self.from_embeddings = zeros(embedded, width)
        self.from_embeddings.requires_grad_(embedded > 0)  # DDP waits for every gradient
        self.second, self.second_bias = zeros(width, width), zeros(1, width)
        self.last, self.last_bias = zeros(width, causes * WAVES), zeros(1, causes, grid.followed)

    @torch.no_grad()
    def start(self, seed: int) -> None:
        """The last layer is 0, so every member starts as Kaplan-Meier's curve."""
        draws = generator(seed)
        inputs, width = self.first.shape[1:]
        for fan_in, *weights in (
            (inputs, self.first, self.first_bias),
            (width, self.second, self.second_bias),
            (self.from_embeddings.shape[1], self.from_embeddings),
        ):
            for weight in weights:
                uniform = torch.rand(weight.shape, generator=draws, device=CPU)
                weight.copy_((2 * uniform - 1) * _START / max(fan_in, 4) ** 0.5)

    def gains(self) -> Tensor:
        """They start at 1, and move faster than the other weights."""
        return 1 + _GAIN_PACE * self.gain

    def forward(self, inputs: Tensor, embeddings: Tensor | None, draws: Draws | None) -> Tensor:
        """Shape (members, n, C, waves), from inputs that they share or each one's own."""
        hidden = inputs @ (self.first * self.gains()[:, self.parents]) + self.first_bias
        if embeddings is not None:
            hidden = torch.baddbmm(hidden, embeddings, self.from_embeddings)
        hidden = silu(hidden) if draws is None else draws.dropped(silu(hidden))
        hidden = silu(torch.baddbmm(self.second_bias, hidden, self.second))
        hidden = hidden if draws is None else draws.dropped(hidden)
        return (hidden @ self.last).float().unflatten(-1, (-1, WAVES))


class LinearMember(nn.Module):
    """One cause's parametric AFT model, with a factor on its hazard in each interval."""

    slopes: Tensor
    intercept: Tensor
    scale: Tensor
    knots: Tensor
    log_slopes: Tensor
    factors: Tensor

    def __init__(self, width: int, intervals: int) -> None:
        super().__init__()
        shapes = {"slopes": (width,), "intercept": (), "scale": (), "factors": (intervals,)}
        for name, shape in (
            shapes | dict.fromkeys(("knots", "log_slopes"), (_ERROR_KNOTS,))
        ).items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float32))

    def location(self, inputs: Tensor) -> Tensor:
        return (inputs * self.slopes).sum(1) + self.intercept

    def forward(self, location: Tensor, log_ends: Tensor) -> Tensor:
        """Shape (n, K): the hazard in each interval."""
        errors = ErrorDistribution(self.knots, self.log_slopes)
        reached = pad(errors.cumulative_hazard((log_ends - location[:, None]) / self.scale), (1, 0))
        return (reached[:, 1:] - reached[:, :-1]).clamp_min(1e-20) * self.factors


class Ensemble(Network):
    """A row's survival curve is a weighted mean of the members' and the linear model's."""

    shape: EnsembleShape  # type: ignore[assignment]
    encoder: ColumnEncoder
    share: Tensor
    """The members' weight together."""
    linear_columns: Tensor

    def __init__(self, shape: EnsembleShape, options: TabularOptions) -> None:
        nn.Module.__init__(self)  # it has none of the other networks' parts
        self.levels, self.several, self.seeds = options.levels, options.several, options.folds
        self.shape, self.further_columns = shape, 2 + shape.pieces
        causes = 1 + shape.has_competing
        self.encoder = ColumnEncoder(Layout(*shape.layout), options.folds)
        self.grid = HazardGrid(causes, shape.intervals, shape.pieces)
        self.members = Members(self.encoder, options.folds, options.width, self.grid)
        self.linear = nn.ModuleList(
            LinearMember(len(shape.linear_columns), shape.intervals) for _ in range(causes)
        )
        self.register_buffer("share", torch.full((), 0.5, dtype=torch.float32))
        self.register_buffer("linear_columns", torch.tensor(shape.linear_columns).long())

    @property
    def last_weight(self) -> Tensor:
        return self.members.last

    def with_share(self, share: Tensor) -> Self:
        """A view with the same weights, in which the members have another share."""
        view = copy.copy(self)
        view._buffers = self._buffers | {"share": share}  # noqa: SLF001
        return view

    def hazards(self, prepared: Tensor, draws: Draws | None = None) -> Tensor:
        """The members', of shape (members, n, C, K). With ``draws``, only within follow-up."""
        encoder, grid = self.encoder, self.grid
        noise = None if draws is None else draws.normal
        embeddings = encoder.embeddings(prepared, noise) if len(encoder.embedded) else None
        amounts = self.members(encoder.inputs(prepared, noise), embeddings, draws)
        bias: Tensor = self.members.last_bias
        count = grid.followed
        if draws is None:
            count = grid.widths.shape[1]
            tail = bias.mean(3, keepdim=True).expand(-1, -1, -1, count - grid.followed)
            bias = torch.cat([bias, tail], dim=3)
        log_ratios = (amounts @ grid.waves[:, :count]).float() + bias
        return log_ratios.clamp_max(_MOST_LOG_RATIO).exp() * grid.widths[:, :count]

    def blended(self, members: Tensor, linear: Tensor, share: Tensor) -> Tensor:
        """The ``columns``, from the hazards of m members, (m, n, K), and of the linear model."""
        weights = torch.cat([(share / len(members)).expand(len(members)), 1 - share[None]])
        hazards = mixed(torch.cat([members, linear[None]]), weights)
        return self.grid.columns(hazards, self.cause, self.levels)

    def columns(self, x: Tensor) -> Tensor:
        linear: LinearMember = self.linear[self.cause]  # type: ignore[assignment]
        location = linear.location(self.encoder.linear_inputs(x)[:, self.linear_columns])
        members = self.hazards(self.encoder.prepared(x))[:, :, self.cause]
        return self.blended(members, linear(location, self.grid.log_ends), self.share)

    def forward(self, x: Tensor) -> Tensor:
        log_times = self.columns(x)[:, : len(self.levels)]
        return log_times if self.several else log_times[:, 0]
