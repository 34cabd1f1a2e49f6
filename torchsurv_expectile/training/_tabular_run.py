"""One fit of an ensemble: its batches, its loss, its averaged weights and when it stops."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._tensors import CPU
from ..censoring._outcome import Outcome, Tally
from ..data._split import Cohort
from ..design._design import blocks_of
from ..design._rows import TensorRows
from ..nn._ensemble import Draws, Ensemble
from ..nn._hazard_grid import negative_log_likelihood
from ..nn._network import evaluating, placed
from ..options._fits import TabularOptions
from ._server import Batches, PreparedCohort
from ._tabular_setup import Setup

# A cohort with at most this many values is encoded once, and not in every batch.
_PREPARED_VALUES = 2**26
_LEAST_BATCH, _MOST_BATCH, _BATCHES_PER_PASS = 256, 4_096, 64
_FEWEST_STEPS, _MOST_STEPS, _PASSES = 600, 4_000, 20
_RATE, _AMPLE_EVENTS = 0.007, 2_000
# Training stops after this many epochs without a better score, if that is this share of them too.
_PATIENCE, _PATIENCE_SHARE = 4, 0.2
# A score is better if it gains this much in the log likelihood of the judged rows.
_LEAST_GAIN = 0.1
# The members' share of the curves has a beta prior around a half, which is worth this many events.
_PRIOR_SIZE = 20
# The summed loss gains this times the absolute gains, and this times the squared embeddings.
_GAIN_PENALTY, _EMBEDDING_PENALTY = 1.0, 8.0


class Plan(NamedTuple):
    """An epoch is ``epoch_steps`` batches, whether or not those cover the rows."""

    batch_size: int
    epoch_steps: int
    steps: int
    lr: float

    @classmethod
    def of(cls, cohort: Cohort, options: TabularOptions, batch_size: int | None) -> "Plan":
        rows, outcome = cohort.rows.shard.total, cohort.outcome.of_any_cause()
        events = outcome.events if isinstance(outcome, Tally) else int(outcome.event.sum())
        size = batch_size or min(max(rows // _BATCHES_PER_PASS, _LEAST_BATCH), _MOST_BATCH)
        per_pass = math.ceil(rows / size)
        steps = options.max_steps or min(max(_PASSES * per_pass, _FEWEST_STEPS), _MOST_STEPS)
        epoch_steps = min(max(10, per_pass // 3), 100, steps)
        lr = options.lr or _RATE * min(events / _AMPLE_EVENTS, 1) ** 0.5
        return cls(min(size, rows), epoch_steps, steps, lr)


@dataclass
class Progress:
    """What a checkpoint keeps of a run, beside the averaged weights."""

    history: list[dict[str, float | None]] = field(default_factory=list)
    best_epoch: int = 0
    best_score: float = math.inf
    best_weights: dict[str, Tensor] | None = None
    is_over: bool = False


class TabularRun:
    def __init__(self, served: PreparedCohort, setup: Setup, options: TabularOptions) -> None:
        self.served, self.setup, self.options = served, setup, options
        self.rows = served.split.training.rows.shard.total
        self.plan = Plan.of(served.split.training, options, served.server.batch_size)
        self.averaged = copy.deepcopy(setup.network)
        """A moving average of the network. It is the one that is judged and kept."""
        self.progress = Progress()
        self._loss: Tensor | float = 0.0

    def start(self, step: int) -> None:
        """Call it once the network is on its device."""
        network, seed = self.setup.network, self.served.server.seed
        if size := self.served.server.batch_size:  # Lightning's tuner changes it between runs
            self.plan = self.plan._replace(batch_size=min(size, self.rows))
        self._device = network.last_weight.device
        self.averaged.to(self._device)
        self._pairs = list(self.averaged.parameters()), list(network.parameters())
        size = self.plan.batch_size * max(
            network.seeds * self.options.width, *network.encoder.widths
        )
        rank = self.served.processes.rank
        self._draws = Draws(size + 4_096, self.options.dropout, seed + rank, self._device)
        self._members = torch.arange(network.seeds, device=self._device)[:, None]
        self._stream = self._batches(step)

    def _batches(self, step: int) -> Iterator[tuple[Tensor, Tensor, float] | None]:
        """Without end, from this step on: prepared rows, their targets, and a batch's mean size."""
        (rows, outcome), encoder = self.served.split.training, self.setup.network.encoder
        is_small = len(rows.shard) * len(encoder.sources) <= _PREPARED_VALUES
        is_prepared = is_small and isinstance(rows, TensorRows)
        if is_prepared:
            parts = [encoder.prepared(placed(x, self._device)) for _, x in blocks_of(rows)]
            rows = TensorRows(torch.cat(parts), rows.shard)
        of_block = None
        if (streamed := self.setup.streamed_targets) is None:
            outcome = Outcome(outcome.event, self.setup.targets)  # Batches cuts whatever it gets
        else:

            def of_block(x: Tensor, own: Outcome, places: np.ndarray) -> list[Tensor]:
                return [own.event, streamed(own, places)]

        batches = Batches(
            rows,
            outcome,
            self.plan.batch_size,
            processes=self.served.processes.size,
            seed=self.served.server.seed,
            is_even=True,
            of_block=of_block,
        )
        passes, skipped = divmod(step, len(batches))
        batches.set_epoch(passes)
        while True:
            for k, batch in enumerate(batches):
                if k < skipped:
                    continue
                if not batch:
                    yield None
                    continue
                x, _, targets = batch
                x = x if is_prepared else encoder.prepared(placed(x, self._device))
                yield x, targets.to(self._device), batches.mean_size
            skipped = 0

    def loss(self, step: int) -> Tensor | None:
        """The sum over the members of their mean loss on the next batch; None if it is empty."""
        if (batch := next(self._stream)) is None:
            return None
        network, (prepared, targets, size) = self.setup.network, batch
        self._draws.restart(step)
        hazards = network.hazards(prepared, self._draws)
        losses = negative_log_likelihood(hazards, network.grid.exposure(targets[:, 2:])).sum(2)
        weights = (targets[:, 0] != self._members) * targets[:, 1]
        loss = (losses * weights).sum() / (size * (1 - 1 / network.seeds))
        self._loss = self._loss + loss.detach()
        penalty = _GAIN_PENALTY * network.members.gains().abs().sum()
        if len(network.encoder.embedded):
            penalty = penalty + _EMBEDDING_PENALTY * network.encoder.embedding.square().sum()
        return loss + penalty / self.rows

    @torch.no_grad()
    def average(self, step: int) -> None:
        """Over about an epoch, and at first over fewer steps."""
        rate = max(1 / self.plan.epoch_steps, 3 / (step + 3))
        for averaged, own in zip(*self._pairs, strict=True):
            averaged.lerp_(own, rate)

    @cached_property
    def _by_fold(self) -> tuple[Tensor, Tensor]:
        """The judged rows, prepared, of shape (members, most, width); and their places there."""
        judged, count = self.setup.judged, self.averaged.seeds
        prepared = self.averaged.encoder.prepared(placed(judged.x, self.averaged.share.device))
        parts = [(judged.fold == k).nonzero()[:, 0] for k in range(count)]
        index = pad_sequence(parts, batch_first=True)
        places = torch.empty_like(judged.fold)
        for k, rows in enumerate(parts):
            places[rows] = k * index.shape[1] + torch.arange(len(rows), device=CPU)
        return prepared[index.to(prepared.device)], places

    def held_out_hazards(self, network: Ensemble) -> Tensor:
        """Shape (n, C, K), on the CPU: each judged row's, from the member that held it out."""
        prepared, places = self._by_fold
        with evaluating(network):
            return network.hazards(prepared.to(network.share.device)).flatten(0, 1).cpu()[places]

    def judge(self) -> tuple[float, float, Tensor]:
        """The held-out loss of the mixture for each row, the members' share, and their hazards.

        With the likelihoods a of a row's member and b of the linear model, a share w has the
        likelihood Π (w a + (1 − w) b). The loss averages that over the prior, and the share is the
        posterior's mean.
        """
        judged, hazards = self.setup.judged, self.held_out_hazards(self.averaged)
        gain = (judged.linear_losses - negative_log_likelihood(hazards, judged.exposure)).double()
        shares = torch.linspace(0.01, 0.99, 25, dtype=gain.dtype, device=CPU)
        each = torch.logaddexp(gain[..., None] + shares.log(), (1 - shares).log()).sum(1)
        weight = judged.outcome.row_weight / judged.outcome.row_weight.mean()
        prior = (_PRIOR_SIZE / 2 * (shares * (1 - shares)).log()).log_softmax(0)
        posterior = weight @ each + prior
        loss = weight @ judged.linear_losses.sum(1).double() - posterior.logsumexp(0)
        return float(loss) / len(weight), float(posterior.softmax(0) @ shares), hazards

    def end_epoch(self, score: float, share: float, step: int, steps: int) -> float:
        """Keep the averaged weights if they are the best yet. It returns the mean training loss."""
        loss, self._loss = float(self._loss) / max(steps, 1) / self.averaged.seeds, 0.0
        progress, has_diverged = self.progress, not math.isfinite(score)
        if not has_diverged:
            self.averaged.share.fill_(share)
        if score < progress.best_score - _LEAST_GAIN / len(self.setup.judged.x):
            progress.best_epoch, progress.best_score = len(progress.history), score
            progress.best_weights = weights_of(self.averaged)
        entry = {"train_loss": loss, "val_score": score}
        progress.history.append({k: v if math.isfinite(v) else None for k, v in entry.items()})
        stalled = len(progress.history) - 1 - progress.best_epoch
        is_stalled = stalled >= max(_PATIENCE, _PATIENCE_SHARE * (progress.best_epoch + 1))
        progress.is_over = has_diverged or is_stalled or step >= self.plan.steps
        return loss

    def state(self) -> dict[str, Any]:
        return {"progress": dict(vars(self.progress)), "averaged": weights_of(self.averaged)}

    def resume(self, state: dict[str, Any]) -> None:
        self.progress = Progress(**state["progress"])
        self.averaged.load_state_dict(state["averaged"])


def weights_of(network: Ensemble) -> dict[str, Tensor]:
    return {name: tensor.to(CPU, copy=True) for name, tensor in network.state_dict().items()}
