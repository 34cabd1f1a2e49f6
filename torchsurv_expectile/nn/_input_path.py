"""The adaptive lasso's two stages on a network's inputs, walked from dense to empty.

A small network stands in for the user's. The first stage is a group lasso on the columns of its
first layer, and its best point on held-out rows is the pilot. The second stage weighs each input
by (largest pilot norm / its pilot norm)², as Ciuperca's linear estimator does.

Both minimise the likelihood of a log-logistic accelerated failure time (AFT) model. Unlike the
weighted loss, that learns from censored rows too, has a form for every kind of outcome, and gives
held-out scores that can be compared along the path. The augmented loss does the same for
right-censored times, so a network that is trained on that also selects by it.
"""

import copy
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, TypedDict

import torch
from torch import Tensor, nn

from .._tensors import CPU, evenly_drawn
from ..censoring._outcome import Outcome
from ..censoring._weights import design_effects, martingale_residuals
from ._path_losses import Likelihood, PathLoss
from ._penalty import AdaptiveGroupL1, group_sums
from ._proximal_adam import ProximalAdam

_HIDDEN, _RATE, _LEAST_BATCH, _MOST_BATCHES = 32, 0.02, 1_024, 8
_FIRST_STEPS, _STEPS = 60, 20
# The last layer is held at this norm. Free, it grows to escape the penalty; decayed, it collapses.
_OUTPUT_NORM = 2.0
# λ over √events, which is the size of an input's gradient by chance.
_PILOT_LAMS = [0.23 * 1.3**k for k in range(7)]
_SECOND_START, _SECOND_RATIO = 1e-3, 1.8
# An input that acts only through a square or a product has no gradient while its weights are 0, so
# a group lasso would lose it for good. If a score test finds it, its penalty is divided by this.
_RELIEF = 3.0
_MOST_PAIRS, _MOST_COMPARED = 2**22, 200
# In units of log likelihood: an input's cost over log(candidates / 2), on held-out rows and on all
# rows; and the gap between held-out scores that may be chance.
_HELD_OUT_COST, _COST, _NOISE = 0.35, 1.45, 6.0
# Nothing is selected unless a score test at this level, or this held-out gain, shows signal.
_FALSE_ALARM, _LEAST_GAIN = 0.025, 3.0


class Point(TypedDict):
    stage: int
    lam: float
    is_in: Tensor
    """Shape (p,), for each column."""
    inputs: int
    """The number of groups that are in, without those that are always kept."""
    held_out: float
    """The summed negative log likelihood."""
    training: float


def _design_effect(x: Tensor, outcome: Outcome) -> float:
    """How many times less the rows tell of a typical input, for being in clusters."""
    if outcome.cluster is None:
        return 1.0
    some = x[:, evenly_drawn(x.shape[1], _MOST_COMPARED).to(x.device)].cpu()
    return float(design_effects(outcome, some * martingale_residuals(outcome)[:, None]).mean())


def _score_tests(x: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's largest |z|, of shape (p,): alone, and in a square or a product with another.

    With g for a row's gradient and u for its column or product, z = Σ g u / √Σ (g u)².
    """
    alone = paired = x.new_zeros(x.shape[1])
    for gradient in gradients.T:
        weighted = x * (gradient - gradient.mean())[:, None]
        linear, squared = ((u.sum(0) / u.norm(dim=0)).abs() for u in (weighted, weighted * x))
        order = torch.maximum(linear, squared).nan_to_num().argsort(descending=True)
        partners = x[:, order[: _MOST_PAIRS // x.shape[1]]]
        z = weighted.T @ partners / (weighted.square().T @ partners.square()).sqrt()
        alone, paired = alone.fmax(linear), paired.fmax(z.abs().nan_to_num().amax(1)).fmax(squared)
    return alone.cpu(), paired.cpu()


class InputPath:
    """Call ``advance`` until ``is_over``. Then ``chosen`` gives the point to keep.

    Args:
        training: Standardised inputs on the device to work on, and their outcome on the CPU.
        held_out: The same for the rows that judge each point.
        labels: Each column's group, or None where it is always kept.
        lam: The second stage's λ, on the scale of the summed loss, or None to choose it.
        has_scale: Whether an input may act on the scale of log times too.
        state: That of a path which was interrupted.
        losses: From the clusters' design effect to the losses of both. By default they are
            likelihoods.
    """

    def __init__(
        self,
        training: tuple[Tensor, Outcome],
        held_out: tuple[Tensor, Outcome],
        labels: Sequence[int | None],
        *,
        lam: float | None,
        has_scale: bool,
        state: dict[str, Any] | None = None,
        losses: Callable[[float], Sequence[PathLoss]] | None = None,
    ) -> None:
        x, outcome = training
        order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0), device=CPU)
        self._design_effect = _design_effect(x, outcome)
        both: Sequence[PathLoss]
        if losses is None:
            both = [Likelihood.of(own, self._design_effect) for own in (outcome, held_out[1])]
        else:
            both = losses(self._design_effect)
        times = both[0].take(order)
        self._training, self._held_out = (x[order.to(x.device)], times), (held_out[0], both[1])
        self.held_out_weight = float(both[1].weight.sum())
        self._labels, self._given_lam, self._has_scale = labels, lam, has_scale
        self._candidates = len(set(labels) - {None})
        self._chance = times.information**0.5
        self._start = times.start()
        self._on_device = times.on(x.device)
        self._start_on_device = self._start.float().to(x.device)

        with torch.random.fork_rng(devices=[]):  # later draws must be the same after a resume
            self._network = self._new_network(self._start.shape[1])
        self._optimizer = self._new_optimizer()
        self.points: list[Point] = []
        self._pilot: dict[str, Tensor] = {}
        """The weights of the first stage's best point so far."""
        if state is not None:
            self._network.load_state_dict(state["network"])
            self._optimizer.load_state_dict(state["optimizer"])
            self.points, self._pilot = list(state["points"]), state["pilot"]
        self._keep_state()

    def _new_network(self, causes: int) -> nn.Sequential:
        x = self._training[0]
        first = nn.Linear(x.shape[1], _HIDDEN, device=CPU, dtype=torch.float32)
        last = nn.Linear(_HIDDEN, causes * (1 + self._has_scale), device=CPU, dtype=torch.float32)
        at_start = x.new_zeros(len(x), last.out_features, requires_grad=True)
        loss = self._on_device.loss(*self._predicted(at_start).unbind(1))
        tested = _score_tests(x, *torch.autograd.grad(loss, at_start))
        alone, paired = (z / self._design_effect**0.5 for z in tested)
        self._is_paired = paired.square() > 4 * math.log(len(paired)) + 2  # beyond p² by chance
        clear = -NormalDist().inv_cdf(_FALSE_ALARM / 2 / alone.numel() / last.out_features)
        tests = zip(alone.tolist(), self._labels, strict=True)
        self._has_clear_input = any(z > clear and label is not None for z, label in tests)
        with torch.no_grad():
            first.weight.normal_().mul_(0.3 * torch.where(self._is_paired, 1, x.shape[1] ** -0.5))
        return nn.Sequential(first, nn.SiLU(), last).to(x.device)

    def _new_optimizer(self) -> ProximalAdam:
        return ProximalAdam(self._network.parameters(), lr=_RATE, amsgrad=False)

    def _keep_state(self) -> None:
        """A copy from between two points, since a run may be interrupted within one."""
        parts = {"network": self._network.state_dict(), "optimizer": self._optimizer.state_dict()}
        self.state = copy.deepcopy(parts) | {"points": list(self.points), "pilot": self._pilot}

    @property
    def _weight(self) -> Tensor:
        return self._network.get_parameter("0.weight")

    def _moves(self, outputs: Tensor) -> Tensor:
        """Shape (n, 2, causes): how far each row's location and log scale are from the cohort's."""
        scale = self._start_on_device[1].exp()
        location = outputs[:, : len(scale)] * scale
        log_scale = outputs[:, len(scale) :].tanh() if self._has_scale else 0 * location
        return torch.stack([location, log_scale], 1)

    def _predicted(self, outputs: Tensor) -> Tensor:
        return self._start_on_device + self._moves(outputs)

    @property
    def is_over(self) -> bool:
        return bool(self.points) and self.points[-1]["stage"] == 2 and not self.points[-1]["inputs"]

    def status(self) -> str:
        """How far it has come. It ends in the second stage, when no input is left."""
        last, total = self.points[-1], len(set(self._labels) - {None})
        return f"stage {last['stage']} of 2, with {last['inputs']:,} of {total:,} left"

    def advance(self) -> None:
        """Train at the next λ from the last point's weights, and score the result."""
        is_first_stage = len(self.points) < len(_PILOT_LAMS)
        lam, penalty = self._first_penalty() if is_first_stage else self._second_penalty()
        self._optimizer.penalize(self._weight, penalty)
        self._train(_STEPS if self.points else _FIRST_STEPS)

        is_in = (self._weight != 0).any(0).cpu()
        inputs = {label for label, kept in zip(self._labels, is_in.tolist(), strict=True) if kept}
        point = Point(
            stage=2 - is_first_stage,
            lam=lam,
            is_in=is_in | (penalty.strength.cpu() == 0),
            inputs=len(inputs - {None}),
            held_out=self._score(*self._held_out),
            training=self._score(*self._training),
        )
        self.points.append(point)
        if is_first_stage and self._pilot_point() is point:
            self._pilot = copy.deepcopy(self._network.state_dict())
        self._keep_state()

    def _penalty(self, pilot: Tensor, lam: float, gamma: float) -> AdaptiveGroupL1:
        return AdaptiveGroupL1(pilot, lam=lam, n_rows=1, gamma=gamma, groups=self._labels)

    def _first_penalty(self) -> tuple[float, AdaptiveGroupL1]:
        """λ √m ‖W_g‖ for a group of m columns."""
        lam = self._chance * _PILOT_LAMS[len(self.points)]
        ones = torch.ones(len(self._labels), device=CPU)
        penalty = self._penalty(ones, lam, gamma=0)
        is_relieved = group_sums(self._is_paired.float(), penalty.groups) > 0
        penalty.strength *= group_sums(ones, penalty.groups).sqrt()
        penalty.strength /= torch.where(is_relieved, _RELIEF, 1)
        return lam, penalty

    def _second_penalty(self) -> tuple[float, AdaptiveGroupL1]:
        """An input that has left stays out, so the sets along this stage are nested."""
        last = self.points[-1]
        below, lam = last["lam"], last["lam"] * _SECOND_RATIO
        if last["stage"] == 1:
            last = self._pilot_point()
            below, lam = 0.0, last["lam"] * _SECOND_START
            self._network.load_state_dict(self._pilot)
            self._optimizer = self._new_optimizer()
        if self._given_lam is not None and below < self._given_lam < lam:
            lam = self._given_lam
        pilot = self._pilot["0.weight"].cpu()
        largest = pilot.norm(dim=0).max().clamp_min(1e-30)
        return lam, self._penalty(pilot / largest * last["is_in"].cpu(), lam, gamma=2)

    def _train(self, steps: int) -> None:
        x, times = self._training[0], self._on_device
        batches = min(math.ceil(len(x) / _LEAST_BATCH), _MOST_BATCHES)
        for step in range(steps):
            batch = (len(self.points) * _STEPS + step) % batches
            rows = slice(batch * len(x) // batches, (batch + 1) * len(x) // batches)
            with torch.no_grad():
                last = self._network.get_parameter("2.weight")
                last.mul_(_OUTPUT_NORM / last.norm(dim=1, keepdim=True))
            self._optimizer.zero_grad()
            predicted = self._predicted(self._network(x[rows]))
            (batches * times.take(rows).loss(*predicted.unbind(1))).backward()
            self._optimizer.step()

    def _score(self, x: Tensor, times: PathLoss) -> float:
        with torch.no_grad():
            moves = self._moves(self._network(x)).cpu().double()
        return times.score(self._start, moves - moves.mean(0))

    def _pilot_point(self) -> Point:
        first_stage = self.points[: len(_PILOT_LAMS)]
        return min(first_stage, key=lambda point: (not point["inputs"], point["held_out"]))

    def walked(self) -> list[Point]:
        """The first stage as far as the pilot, and then the second."""
        pilot = self._pilot_point()["lam"]
        return [point for point in self.points if point["stage"] == 2 or point["lam"] <= pilot]

    def chosen(self) -> Point:
        points = [point for point in self.points if point["stage"] == 2]
        if self._given_lam is not None:
            return next((point for point in points if point["lam"] >= self._given_lam), points[-1])
        best, empty = best_point(points, self._candidates), points[-1]
        has_signal = self._has_clear_input or best["held_out"] < empty["held_out"] - _LEAST_GAIN
        return best if has_signal else empty


def best_point(points: Sequence[Point], candidates: int) -> Point:
    """Of the points that the held-out rows cannot tell from their best, the best on all rows.

    Each input costs a multiple of log(candidates / 2), much as in the risk inflation criterion.
    """
    unit = math.log(max(candidates, 3) / 2)
    scores = [point["held_out"] + _HELD_OUT_COST * unit * point["inputs"] for point in points]
    good = [p for p, score in zip(points, scores, strict=True) if score <= min(scores) + _NOISE]
    return min(good, key=lambda p: p["held_out"] + p["training"] + _COST * unit * p["inputs"])
