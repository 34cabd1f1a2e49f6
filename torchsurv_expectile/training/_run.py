"""One call of ``Trainer.fit`` on a ``NeuralAFT``, and the history that outlives it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from .._errors import InputError, Note
from ..censoring._follow_up import FollowUp
from ..censoring._methods import load_class
from ..censoring._outcome import Outcome
from ..censoring._weights import Weighting
from ..data._split import fingerprint
from ..design._sample import SAMPLE_ROWS
from ..models._neural_fit import NeuralFit
from ..nn._aft_network import Network
from ..nn._head_state import set_horizon
from ..nn._loss import CensoredLoss
from ..options._fits import NetworkOptions
from ..results._record import InputSelection
from ._callbacks import FINISH_WEIGHTS
from ._cohorts import DataModuleCohort, TrainingCohort
from ._objectives import Objective
from ._selection import select_inputs, with_unused
from ._server import DataNeeds
from ._stopping import EarlyStopper, Monitor, Stopping
from ._trainer import callbacks_named, progress_of

# Two scalings are the same if they differ by at most this many standard deviations.
_SAME_SCALE = 1e-4


@dataclass
class History:
    """How a network came by its weights. A checkpoint holds it, and a further fit reads it."""

    stopping: Stopping
    is_trained: bool = False
    """Whether the network has a cohort's scaling, so that a further fit goes on from it."""
    trained_on: str | None = None
    """That cohort's fingerprint."""
    selection: InputSelection | None = None
    path_state: dict[str, Any] | None = None
    """While inputs are being selected, what a checkpoint needs to go on with that."""

    def state(self) -> dict[str, Any]:
        return {
            "stopping": vars(self.stopping),
            "is_trained": self.is_trained,
            "trained_on": self.trained_on,
            "selection": self.selection,
            "path": self.path_state,
        }

    @classmethod
    def restored(cls, state: dict[str, Any], patience: int | None) -> "History":
        return cls(
            Stopping(**state["stopping"] | {"patience": patience}),
            # Lightning's tuner tries some steps, and then restores a network that had not started.
            state.get("is_trained", True),
            state.get("trained_on"),
            state.get("selection"),
            state.get("path"),
        )


class Run:
    """The cohort, the objective and the sums of one fit. It keeps the ``history`` up to date."""

    def __init__(
        self,
        trainer: Trainer,
        cohort: TrainingCohort,
        options: NetworkOptions,
        needs: DataNeeds,
        history: History,
        resumed: dict[str, Any] | None = None,
    ) -> None:
        self.trainer, self.cohort, self.needs, self.history = trainer, cohort, needs, history
        self._options = options
        self._is_new = not history.is_trained
        self.resumed = resumed
        """The state of the checkpoint that the run goes on from."""
        keeps_last = bool(callbacks_named(trainer, *FINISH_WEIGHTS))
        self.stopper = EarlyStopper(trainer, Monitor.of(options), history.stopping, keeps_last)
        self.objective: Objective | None = None
        """It is set when training starts: a user's loader cannot be read before."""
        self.mean_size: float | None = None
        """The mean number of rows in a batch, where the loader knows it."""
        self.loss: Tensor | float = 0.0
        """Summed over this process's ``rows`` so far in the epoch."""
        self.rows = 0
        self.saved_at: tuple[int, int] | None = None
        """The step and the number of finished epochs at the latest checkpoint."""
        self.saved_fit: NeuralFit | None = None
        """That checkpoint's fit, which several callbacks may ask for."""
        self.notes: list[str] = []

    @property
    def options(self) -> NetworkOptions:
        """The module's options, with the horizon that the cohort has settled."""
        return self._options.up_to(self.needs.horizon)

    def start(self, network: Network, criterion: CensoredLoss | None) -> Objective:
        """Read the cohort, scale a new network to it, and select its inputs if that is asked."""
        history = self.history
        objective = self.read(network, criterion, scales=self._is_new)
        if self._options.lam:
            self._select(network)
        if self._options.censoring_method.is_augmented:
            self.notes += self.cohort.horizon_cautions(objective.follow_up)
        current = fingerprint(objective.follow_up.observed, in_any_order=True)
        is_second_fit = not self._is_new and self.resumed is None
        has_other_outcomes = history.trained_on not in (None, current)
        if is_second_fit and (has_other_outcomes or _has_other_scale(network, self.cohort)):
            note = Note(
                "This model had been trained on other rows, and went on from those weights and "
                "that scaling. Unless you are fine-tuning, make a new NeuralAFT for each fit.",
                "other_rows",
            )
            self.notes.append(note)
        history.is_trained, history.trained_on = True, current
        self.objective = objective
        return objective

    def read(self, network: Network, criterion: CensoredLoss | None, *, scales: bool) -> Objective:
        """The cohort's objective. With ``scales``, the network takes its x's and times' scale."""
        cohort, method = self.cohort, self._options.censoring_method
        with progress_of(self.trainer):
            outcome = cohort.outcome(network)
            follow_up = FollowUp(method, self._weighting(outcome), outcome)
            for head in getattr(network, "heads", ()):
                set_horizon(head, follow_up.horizon)
            if scales and network.standardize is not None:
                design = cohort.scaling(network.shape.scaled or 0)
                network.standardize.set(design.shift, design.scale)
                if (unskew := getattr(network, "unskew", None)) is not None:  # as in Network
                    x, sampled = cohort.features(SAMPLE_ROWS)
                    x = (x - design.shift.cpu()) / design.scale.cpu()
                    unskew.learn(x, sampled.row_weight)
        objective = load_class(method.objective)(follow_up, self._options, criterion)
        if scales:
            objective.start(network)
        return objective

    def _weighting(self, outcome: Outcome) -> Weighting:
        """A data module has settled the horizon already, but a user's loader is read only now."""
        needs = self.needs
        if isinstance(self.cohort, DataModuleCohort):
            return self.cohort.weighting
        if needs.origin is None:  # a validation before any fit
            return needs.weighting.for_cohort(outcome)
        horizon, is_augmented = needs.weighting.horizon, needs.weighting.is_augmented
        needs.origin = needs.origin.with_horizon(outcome, horizon, is_augmented=is_augmented)
        return needs.weighting_for(needs.origin)

    def _select(self, network: Network) -> None:
        """Select a new network's inputs. One that has been trained keeps those that it has."""
        origin, history = self.needs.origin, self.history
        assert origin is not None
        if self._is_new:
            with progress_of(self.trainer):
                history.selection = select_inputs(
                    self.trainer,
                    network,
                    self.cohort,
                    origin.schema,
                    self.options,
                    history.path_state,
                    partial(setattr, history, "path_state"),
                )
        elif network.is_selected is not None:
            kept = origin.schema.layout.kept(self._options.keep or [])
            if not network.is_selected[kept].all():
                raise InputError("This network has already left out some of keep. Make a new one.")
        history.path_state = None
        self.needs.origin = with_unused(origin, network)

    def add_batch(self, summed_loss: Tensor, rows: int) -> None:
        self.loss = self.loss + summed_loss.detach()
        self.rows += rows

    def take_epoch_loss(self, device: torch.device) -> float:
        """The mean loss over the rows of all processes. The sums start again from 0."""
        sums = torch.tensor([float(self.loss), self.rows], device=device)
        loss, rows = self.trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        self.loss = 0.0
        self.rows = 0
        return loss / max(rows, 1)


def _has_other_scale(network: Network, cohort: TrainingCohort) -> bool:
    """Whether the cohort's means and deviations are not those that the network scales by."""
    standardize = network.standardize
    if standardize is None:
        return False
    design = cohort.scaling(len(standardize.scale))
    shift = standardize.shift.cpu().double().sum(0)
    scale = standardize.scale.cpu().double()
    gaps = torch.stack([design.shift, design.scale]).cpu() - torch.stack([shift, scale])
    return bool((gaps.abs() > _SAME_SCALE * scale).any())
