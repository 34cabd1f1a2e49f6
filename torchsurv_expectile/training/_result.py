"""From a trained network and its cohort to a fitted model."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor, nn

from .._errors import Caution, InputError
from .._tensors import exact
from ..censoring._outcome import Predicted
from ..censoring._split import spread_out
from ..data._schema import Origin
from ..design._rows import TensorRows
from ..design._sample import SAMPLE_ROWS, sample_of
from ..fits._neural_fit import NeuralFit
from ..fits._record import InputSelection, Record
from ..fits._result import NeuralResult, Prediction, Training
from ..fitting._competing import join_causes
from ..fitting._record import limits_of, record_of
from ..linear._censoring import FollowUp
from ..nn._aft_network import Network
from ..nn._network import plain_copy
from ._objectives import LawObjective
from ._run import Run
from ._self_check import add_self_check
from ._stopping import Stopping
from ._trainer import progress_of


def _join(results: list[NeuralResult], seen: list[Predicted]) -> None:
    """Two causes' results, with each one's ``columns`` for the same rows."""
    rows = spread_out(len(seen[0].outcome), SAMPLE_ROWS).to(seen[0].outcome.time.device)
    own, rival = (
        result.from_columns(exact(columns, rows.device)[rows])
        for result, (columns, _) in zip(results, seen, strict=True)
    )
    join_causes(results[0], results[1], (own, rival), seen[0].outcome[rows])


@dataclass
class FitMaker:
    """Makes fits from a run that has started. Each gets its own copy of ``network``."""

    trainer: Trainer
    run: Run
    stopping: Stopping
    network: Network
    encoder: nn.Module | None
    options: dict[str, Any]
    origin: Origin
    selection: InputSelection | None

    def best(self) -> NeuralFit:
        """The fit of the kept epoch."""
        stopping = self.stopping
        training = self._training(stopping.history, stopping.kept_epoch)
        return self._fit(stopping.best_weights, training, quick=False)

    def for_checkpoint(self, weights: dict[str, Tensor]) -> NeuralFit | None:
        """A quick fit of these weights in mid-run, or None if they have diverged."""
        run = self.run
        stopping = self.stopping
        now = (self.trainer.global_step, len(stopping.history))
        if run.saved_at == now:
            return run.saved_fit
        history = list(stopping.history)
        if run.rows or not history:  # an epoch is under way
            history.append(stopping.entry(float(run.loss) / max(run.rows, 1)))
        training = self._training(history, len(history) - 1)
        run.saved_at = now
        run.saved_fit = None
        # Saving must neither change the run's random numbers, nor fail if it has diverged.
        with torch.random.fork_rng(devices=[]), suppress(InputError):
            run.saved_fit = self._fit(weights, training, quick=True)
        return run.saved_fit

    def _training(self, history: list[Any], epoch: int) -> Training:
        encoder_name = None if self.encoder is None else type(self.encoder).__qualname__
        return Training(list(history), epoch, encoder_name)

    def _fit(
        self, weights: dict[str, Tensor] | None, training: Training, *, quick: bool
    ) -> NeuralFit:
        """With no ``weights``, the current ones. A ``quick`` fit samples a large cohort."""
        run = self.run
        network = plain_copy(self.network)
        if weights is not None:
            network.load_state_dict(weights, strict=False)
        with progress_of(self.trainer):
            notes = run.cohort.notes + run.notes + self._selection_notes()
            if not quick:
                notes += self.stopping.notes
            views = [network]
            if network.shape.has_competing:
                views.append(network.for_cause(1))
            seen = [run.cohort.predict(view, quick=quick) for view in views]
            results = [
                NeuralResult(self._record(view, own, notes), view, training)
                for view, own in zip(views, seen, strict=True)
            ]
            for result in results:
                result.record.selection = self.selection
            if network.shape.has_competing:
                _join(results, seen)
            if not quick:
                with torch.random.fork_rng(devices=[]):  # later draws must be as without it
                    add_self_check(results[0], run.cohort)
                    self._add_limits(results)
        for view in views:
            view.cpu().eval()
        return NeuralFit(results[0])

    def _selection_notes(self) -> list[str]:
        selection = self.selection
        if not selection or not selection["candidates"] or selection["inputs"][selection["chosen"]]:
            return []
        cause = "none improves the held-out score beyond chance"
        if self.options["lam"] != "auto":
            cause = f"lam={self.options['lam']:g} is too large for any. Try lam='auto'"
        result = (
            "only keep's features are used" if self.options["keep"] else "all rows get one curve"
        )
        return [Caution(f"No input was selected, so {result}: {cause}.", "nothing_selected")]

    def _add_limits(self, results: list[NeuralResult]) -> None:
        schema, cohort = self.origin.schema, self.run.cohort
        if cohort.is_table and schema.features and schema.formula is None:
            x, _ = cohort.features(SAMPLE_ROWS)
            for result in results:
                result.record.limits = limits_of(schema, x, is_whole=len(x) < SAMPLE_ROWS)

    def _record(self, network: Network, seen: Predicted, notes: list[str]) -> Record:
        """The curves and the account of a network, from its ``columns`` for the training rows."""
        if not seen.log_time.isfinite().all():
            raise InputError("Training diverged. Check that x is finite, or lower lr.")
        objective = self.run.objective
        assert objective is not None
        if network.cause:
            own = objective.follow_up
            rival = FollowUp(own.handling, own.weighting, own.observed.swapped())
            objective = LawObjective(rival, network.levels, None)
            seen = seen._replace(outcome=seen.outcome.swapped())
        central, curve_model, account = objective.conclude(network, seen)
        account = account._replace(notes=account.notes + notes)

        curve_columns = exact(seen.log_time[:, len(network.levels) :], central.device)
        rows = TensorRows(torch.column_stack([central, curve_columns]))
        sample = sample_of(rows, seen.outcome, SAMPLE_ROWS)
        sample_central = sample.x[:, 0]
        curves = curve_model.curves(sample.x[:, 1:], sample_central)
        prediction = Prediction(sample_central[:, None], sample_central, curves)
        return record_of(
            self.options,
            self.origin,
            objective.follow_up,
            account,
            curve_model,
            prediction,
            sample.outcome,
        )
