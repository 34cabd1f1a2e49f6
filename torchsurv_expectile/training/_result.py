"""From a trained network to a fitted model, with its checks on the validation rows."""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import Caution, InputError
from .._tensors import evenly_drawn, exact
from ..censoring._at_risk import score_times
from ..censoring._follow_up import FollowUp
from ..censoring._outcome import Outcome, Predicted
from ..data._schema import Origin
from ..design._rows import TensorRows
from ..design._sample import SAMPLE_ROWS, parametric_sample_size, sample_of
from ..design._terms import Terms
from ..fitting._joining import join_causes
from ..fitting._performance import predictor
from ..fitting._record import limits_of, record_of
from ..linear._choice import method_for
from ..linear._comparison import concordance
from ..linear.augmented._weights import worth_using
from ..models._neural_fit import NeuralFit
from ..nn._aft_network import Network
from ..nn._network import plain_copy
from ..options._fits import LinearOptions
from ..results._record import InputSelection, Record
from ..results._result import NeuralResult, Prediction, Training
from ..results._scores import integrated_brier, left_out_notes
from ..results.analysis._checks import MOST_FEATURES, check_predictions, misfit_notes
from ..results.analysis._explanation import typical_row
from ._cohorts import TrainingCohort
from ._objectives import ParametricObjective
from ._run import Run
from ._trainer import progress_of

# The linear fit is left out if rows × width × min(rows, width) is more than this.
_MOST_LINEAR_WORK = 2e10
# It does better if it gains this share of the Brier score, or this much in C.
_BRIER_GAIN, _CONCORDANCE_GAIN = 0.01, 0.02


def _join(results: list[NeuralResult], seen: list[Predicted]) -> None:
    """Two causes' results, with each one's ``columns`` for the same rows."""
    rows = evenly_drawn(len(seen[0].outcome), SAMPLE_ROWS).to(seen[0].outcome.time.device)
    own, competitor = (
        result.from_columns(exact(columns, rows.device)[rows])
        for result, (columns, _) in zip(results, seen, strict=True)
    )
    join_causes(results[0], results[1], (own, competitor), seen[0].outcome[rows])


@dataclass
class FitMaker:
    """Makes fits from a run that has started. Each gets its own copy of ``network``."""

    run: Run
    network: Network
    encoder: nn.Module | None

    @property
    def _origin(self) -> Origin:
        assert self.run.needs.origin is not None
        return self.run.needs.origin

    def best(self) -> NeuralFit:
        """The fit of the kept epoch."""
        stopping = self.run.history.stopping
        training = self._training(stopping.history, stopping.kept_epoch)
        return self._fit(stopping.best_weights, training, quick=False)

    def for_checkpoint(self, weights: dict[str, Tensor]) -> NeuralFit | None:
        """A quick fit of these weights in mid-run, or None if they have diverged."""
        run = self.run
        stopping = self.run.history.stopping
        now = (self.run.trainer.global_step, len(stopping.history))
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
        """The fit of these ``weights``, or the current ones. If ``quick``, it samples the rows."""
        run = self.run
        network = plain_copy(self.network)
        if weights is not None:
            network.load_state_dict(weights, strict=False)
        with progress_of(self.run.trainer):
            notes = (
                run.cohort.notes
                + run.notes
                + nothing_selected_notes(run.history.selection, run.options.lam, run.options.keep)
            )
            if not quick:
                notes += self.run.history.stopping.notes
            views = [network]
            if network.shape.has_competing:
                views.append(network.for_cause(1))
            seen = [run.cohort.predict(view, quick=quick) for view in views]
            results = [
                NeuralResult(self._record(view, own, notes), view, training)
                for view, own in zip(views, seen, strict=True)
            ]
            for result in results:
                result.record.selection = self.run.history.selection
            if network.shape.has_competing:
                _join(results, seen)
            if not quick:
                with torch.random.fork_rng(devices=[]):  # later draws must be as without it
                    _add_self_check(results[0], run.cohort)
                    self._add_limits(results)
        for view in views:
            view.cpu().eval()
        return NeuralFit(results[0])

    def _add_limits(self, results: list[NeuralResult]) -> None:
        schema, cohort = self._origin.schema, self.run.cohort
        if not (cohort.is_table and schema.features):
            return
        x, outcome = cohort.features(SAMPLE_ROWS, before_formula=True)
        for result in results:
            result.record.typical = typical_row(schema, x, outcome.case_weights)
            if schema.formula is None:
                result.record.limits = limits_of(schema, x, is_whole=len(x) < SAMPLE_ROWS)

    def _record(self, network: Network, seen: Predicted, notes: list[str]) -> Record:
        """The curves and the remarks of a network, from its ``columns`` for the training rows."""
        if not seen.log_time.isfinite().all():
            raise InputError("Training diverged. Check that x is finite, or lower lr.")
        objective = self.run.objective
        assert objective is not None
        if network.cause:
            own = objective.follow_up
            competitor = FollowUp(own.method, own.weighting, own.observed.swapped())
            objective = ParametricObjective(competitor, self.run.options, None)
            seen = seen._replace(outcome=seen.outcome.swapped())
        central, curve_model, remarks = objective.conclude(network, seen)
        remarks = remarks._replace(notes=remarks.notes + notes)

        curve_columns = exact(seen.log_time[:, len(network.levels) :], central.device)
        rows = TensorRows(torch.column_stack([central, curve_columns]))
        sample = sample_of(rows, seen.outcome, SAMPLE_ROWS)
        sample_central = sample.x[:, 0]
        curves = curve_model.curves(sample.x[:, 1:], sample_central)
        prediction = Prediction(sample_central[:, None], sample_central, curves)
        return record_of(
            self.run.options.given(),
            self._origin,
            objective.follow_up,
            remarks,
            curve_model,
            prediction,
            sample.outcome,
        )


def nothing_selected_notes(selection: InputSelection | None, lam: Any, keep: Any) -> list[str]:
    if not selection or not selection["candidates"] or selection["inputs"][selection["chosen"]]:
        return []
    cause = "none improves the held-out score beyond chance"
    if lam != "auto":
        cause = f"lam={lam:g} is too large for any. Try lam='auto'"
    result = "only keep's features are used" if keep else "all rows get one curve"
    return [Caution(f"No input was selected, so {result}: {cause}.", "nothing_selected")]


def _add_self_check(result: NeuralResult, cohort: TrainingCohort) -> None:
    """Give its record ``checks`` and ``validation``, and any notes that they call for."""
    held_out = cohort.held_out(result.network)
    if held_out is None:
        return
    x, (columns, outcome) = held_out
    record, prediction = result.record, result.from_columns(columns)
    horizon = record.options["horizon"]
    followed = outcome.censored_at(horizon)
    if not followed.weighted(followed.event).any() or prediction.central.isnan().any():
        return
    effects = [] if x is None else [e for e in record.origin.schema.layout.effects if e.columns]
    record.checks = check_predictions(x, effects[:MOST_FEATURES], prediction, followed)
    record.notes += misfit_notes(record.checks, _advice(record), " on the validation rows")
    if result.competing is not None and (other := cohort.held_out(result.competing.network)):
        prediction = prediction.against(result.competing.from_columns(other.seen.log_time))
    record.validation = held_out_scores(prediction, outcome, horizon)
    competitor = None if x is None else _linear_prediction(cohort, x, horizon)
    if competitor is not None:
        linear = held_out_scores(competitor, outcome, horizon)
        record.notes += _comparison_notes(record, linear, len(outcome))
        record.validation |= {f"linear_{name}": score for name, score in linear.items()}


def _advice(record: Record) -> str:
    if record.options["censoring"] != "model":
        return "Try censoring='model'."
    if not record.options.get("cuts"):
        return "Try cuts=8, which lets curves differ in shape."
    return "Try more epochs, a larger network, or a transform of skewed features."


def held_out_scores(
    prediction: Prediction, outcome: Outcome, horizon: float | None
) -> dict[str, float | None]:
    times = score_times(outcome, horizon or torch.inf)
    brier = None
    if times and times[0] < times[-1] and not left_out_notes(outcome):
        brier = integrated_brier(
            prediction.curves.given(outcome.entry), outcome, times[0], times[-1]
        )
    return {
        "concordance": concordance(prediction.central, outcome),
        "integrated_brier_score": None if brier is None or math.isnan(brier) else brier,
    }


def _linear_prediction(
    cohort: TrainingCohort, x: Tensor, horizon: float | None
) -> Prediction | None:
    """What a parametric ridge fit to the training rows, or to a sample, predicts for x.

    Of very many columns it takes those that clearly matter, as ``fit_network``'s does.
    """
    training, outcome = cohort.features(parametric_sample_size(x.shape[1]))
    columns = worth_using(training, outcome.censored_at(horizon).of_any_cause())
    training, x, width = training[:, columns], x[:, columns], len(columns)
    if not width or training.numel() * min(training.shape) > _MOST_LINEAR_WORK:
        return None
    options = LinearOptions(censoring="model", lam=0, ridge="auto", stderr=None, horizon=horizon)
    terms = Terms.each_alone([f"x{j}" for j in range(width)])
    try:
        method = method_for(TensorRows(training), outcome.for_batches(None), terms, options)
        return predictor(method)(x)
    except InputError:  # a check must never cost the user the fit
        return None


def _comparison_notes(record: Record, linear: dict[str, float | None], rows: int) -> list[str]:
    """A caution if the linear fit is clearly better by one score, and no worse by the other."""
    ours = record.validation or {}
    brier, their_brier = ours["integrated_brier_score"], linear["integrated_brier_score"]
    c, their_c = ours["concordance"], linear["concordance"]
    if c is None or their_c is None:
        return []
    gains = {f"its C is {their_c:.3f} against {c:.3f}": (their_c - c) / _CONCORDANCE_GAIN}
    if brier and their_brier is not None:
        figures = f"its Brier score is {their_brier:#.3g} against {brier:#.3g}"
        gains[figures] = (1 - their_brier / brier) / _BRIER_GAIN
    deciding = [figures for figures, gain in gains.items() if gain >= 1]
    if not deciding or min(gains.values()) < -1:
        return []
    remedies = []
    if record.options["censoring"] == "ipcw":
        remedies += ["horizon='auto'"] * (record.options["horizon"] is None) + ["censoring='aipcw'"]
    if record.options["censoring"] != "model":
        remedies.append("censoring='model'")
    first = f"{' or '.join(remedies)} for the network; or " if remedies else ""
    caution = Caution(
        f"A linear fit does better on the {rows:,} validation rows: {', and '.join(deciding)}. "
        f"Try {first}analyze with ridge='auto', which needs fewer rows than a network.",
        "linear_fit_better",
    )
    return [caution]
