"""The networks that ``NeuralAFT`` trains and stores."""

import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from .._errors import InputError
from ..options._fits import NetworkOptions
from ._censored_head import CensoredExpectileHead
from ._competing_head import CompetingRisksHead
from ._head_output import HeadOutput, distributions_of
from ._head_state import keep_settings
from ._heads import NonCrossingHead
from ._network import Form, Members, Standardize, Unskew, in_dtype, mlp


class Shape(NamedTuple):
    """What a network has to know of its input before it can be built."""

    scaled: int | None
    """The number of features that are standardised, or None if the input is left as it is."""
    encoded: int
    """The width of one encoder's output."""
    form: Form | None = None
    has_competing: bool = False


class Network(nn.Module):
    """Features in their original units to log times of shape (n,), or (n, k) for several levels."""

    further_columns = 0
    cause = 0

    def __init__(self, encoder: nn.Module | None, shape: Shape, options: NetworkOptions) -> None:
        super().__init__()
        self.levels, self.several = options.levels, options.several
        self.shape = shape
        self.seeds = options.n_seeds
        self.standardize = None if shape.scaled is None else Standardize(shape.scaled)
        self.unskew = None
        if options.transform is not None:
            if shape.scaled is None:
                raise InputError("transform needs x as a table of numbers, (rows, features).")
            self.unskew = Unskew(shape.scaled, options.transform)
        if options.lam:
            if shape.scaled is None:
                raise InputError(
                    "lam selects the columns of a table, so it needs x as floating-point numbers "
                    "of shape (rows, features). For other inputs, use AdaptiveGroupL1 in your own "
                    "loop."
                )
            self.register_buffer("gates", torch.ones(shape.scaled))
        self._is_built_in = encoder is None
        encoders: list[nn.Module]
        if encoder is None:
            width = shape.scaled or 0
            encoders = [mlp(width, options.hidden, options.dropout) for _ in range(self.seeds)]
        else:
            copies = [copy.deepcopy(encoder) for _ in range(self.seeds - 1)]
            encoders = [encoder, *copies]
        self.encoder = encoders[0] if self.seeds == 1 else Members(encoders)

    @property
    def last_weight(self) -> Tensor:
        raise NotImplementedError

    def for_cause(self, cause: int) -> Self:
        """With competing events, a view with the same weights that predicts cause 0 or 1."""
        view = copy.copy(self)
        view.cause = cause
        return view

    @property
    def is_selected(self) -> Tensor | None:
        """For a network that selects its inputs, which of them it uses."""
        gates = getattr(self, "gates", None)
        return None if gates is None else gates > 0

    @torch.no_grad()
    def select(self, is_in: list[bool]) -> None:
        """Use only these inputs. The built-in MLP starts as if it had never had the others."""
        gates = self.get_buffer("gates")
        gates.copy_(torch.tensor(is_in))
        growth = (len(is_in) / max(sum(is_in), 1)) ** 0.5
        members = self.encoder.members if isinstance(self.encoder, Members) else [self.encoder]
        for member in members if self._is_built_in else ():
            for first in list(member.children())[:1]:
                first.get_parameter("weight").mul_(growth * gates)
                first.get_parameter("bias").mul_(growth)

    def scaled(self, x: Any) -> Any:
        """What the encoder gets. An input that has left is 0, even where it is missing."""
        if self.standardize is not None:
            x = self.standardize(x)
        if (unskew := getattr(self, "unskew", None)) is not None:  # an earlier pickle has none
            x = unskew(x)
        return x if self.is_selected is None else x.where(self.is_selected, 0)

    def _encoded(self, x: Any, apart: bool) -> Tensor:
        """The head's input. With ``apart``, the rows come once for each seed's encoder."""
        x = in_dtype(self.scaled(x), self.last_weight.dtype)
        if apart and isinstance(self.encoder, Members):
            return self.encoder.apart(x)
        return self.encoder(x)

    def columns(self, x: Any) -> Tensor:
        """The log time at each level, and then whatever else the curves need."""
        return self(x).view(-1, len(self.levels))


class AFTNetwork(Network):
    """A network of log times alone, which the weighted or the imputed loss trains."""

    location: Tensor
    scale: Tensor

    def __init__(self, encoder: nn.Module | None, shape: Shape, options: NetworkOptions) -> None:
        super().__init__(encoder, shape, options)
        self.head = NonCrossingHead(shape.encoded * self.seeds, tau=self.levels)
        self.register_buffer("location", torch.zeros(()))
        self.register_buffer("scale", torch.ones(()))

    @property
    def last_weight(self) -> Tensor:
        return self.head.linear.weight

    def forward(self, x: Any, apart: bool = False) -> Tensor:
        out = self.location + self.scale * self.head(self._encoded(x, apart))
        return out if self.several else out[:, 0]


class ParametricNetwork(Network):
    """A network whose head gives each row a whole distribution, for ``censoring="model"``."""

    further_columns = 2
    """The location and the scale. Each cut adds its log multiplier."""

    def __init__(self, encoder: nn.Module | None, shape: Shape, options: NetworkOptions) -> None:
        super().__init__(encoder, shape, options)
        kind = CompetingRisksHead if shape.has_competing else CensoredExpectileHead
        self.head = kind(
            shape.encoded * self.seeds,
            tau=options.tau,
            horizon=options.horizon,
            min_time=options.min_time,
            validate=False,
            cuts=options.cuts,
        )
        self.further_columns += options.cuts
        for head in self.heads:
            keep_settings(head)

    @property
    def heads(self) -> list[CensoredExpectileHead]:
        """One for each cause."""
        return [head for head in self.head.modules() if isinstance(head, CensoredExpectileHead)]

    @property
    def last_weight(self) -> Tensor:
        return self.heads[0].weight

    def outputs(self, x: Any, apart: bool = False) -> tuple[HeadOutput, ...]:
        """One for each cause."""
        out = self.head(self._encoded(x, apart))
        return (out,) if isinstance(out, HeadOutput) else out.causes

    def output(self, x: Any, apart: bool = False) -> HeadOutput:
        return self.outputs(x, apart)[self.cause]

    def forward(self, x: Any) -> Tensor:
        return self.output(x).log_time

    def columns(self, x: Any) -> Tensor:
        return columns_of(self.output(x))


def columns_of(out: HeadOutput) -> Tensor:
    multipliers = distributions_of(out)[0].multipliers
    further = [] if multipliers is None else [multipliers.log_multipliers]
    parts = out.log_time, out.location, out.scale, *further
    return torch.cat([part if part.ndim > 1 else part[:, None] for part in parts], dim=1)


LawNetwork = ParametricNetwork  # as pickles of earlier releases name it


def network_for(encoder: nn.Module | None, shape: Shape, options: NetworkOptions) -> Network:
    """The network that ``NeuralAFT``'s options ask for."""
    kind = ParametricNetwork if options.censoring_method.is_parametric else AFTNetwork
    return kind(encoder, shape, options)
