"""From a trained ensemble to a fitted model, with its held-out scores beside the linear model's."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from .._errors import Caution, InputError, counted
from .._tensors import CPU, evenly_drawn
from ..censoring._follow_up import FollowUp
from ..censoring._outcome import Outcome
from ..data._schema import Origin
from ..design._sample import SAMPLE_ROWS, in_memory
from ..fitting._joining import join_causes
from ..fitting._record import limits_of, record_of
from ..linear._comparison import concordance
from ..linear._method import Remarks
from ..models._neural_fit import NeuralFit
from ..nn._ensemble import Ensemble
from ..nn._hazard_grid import each_cause
from ..nn._network import evaluating
from ..results._record import Record
from ..results._result import NeuralResult, Prediction, Training
from ..results.analysis._checks import MOST_FEATURES, check_predictions, misfit_notes
from ..results.analysis._explanation import typical_row
from ._result import held_out_scores, nothing_selected_notes
from ._stopping import DIVERGED
from ._tabular_run import TabularRun

_SHOWN_ROWS = 4_000


@torch.no_grad()
def predictions(
    network: Ensemble, members: Tensor, linear: Tensor, share: Tensor, horizon: float | None
) -> list[Prediction]:
    """For each cause alone, from one member's hazards and the linear model's, each (n, C, K)."""
    model, found = network.grid.curve_model(horizon), []
    for cause in range(members.shape[1]):
        own, other = members[None, :, cause].to(share.device), linear[:, cause].to(share.device)
        columns = network.for_cause(cause).blended(own, other, share).cpu()
        log_time, for_curves = columns.tensor_split([len(network.levels)], dim=1)
        found.append(Prediction.of(for_curves, log_time, network.levels, model))
    return found


def of_first_cause(each: list[Prediction]) -> Prediction:
    return each[0] if len(each) == 1 else each[0].against(each[1])


def fit_of(run: TabularRun, origin: Origin) -> NeuralFit:
    """That of the kept epoch. Every process makes the same one, on the CPU."""
    progress, judged = run.progress, run.setup.judged
    if progress.best_weights is None:
        raise InputError("Training diverged. Lower lr.")
    network = copy.deepcopy(run.averaged).cpu().eval()
    network.load_state_dict(progress.best_weights)
    horizon, options = run.served.weighting.horizon, run.options
    training = Training(list(progress.history), progress.best_epoch, None)

    rows = evenly_drawn(len(judged.x), _SHOWN_ROWS)
    x, shown = judged.x[rows], judged.outcome[rows]
    results, fitted = [], []
    causes = zip(each_cause(run.served.split.training.outcome), each_cause(shown), strict=True)
    for cause, (observed, own) in enumerate(causes):
        view, model = network.for_cause(cause), network.grid.curve_model(horizon)
        with evaluating(view):
            log_time, for_curves = view.columns(x).tensor_split([len(options.levels)], dim=1)
        fitted.append(Prediction.of(for_curves, log_time, options.levels, model))
        follow_up = FollowUp(options.censoring_method, run.served.weighting, observed)
        facts = follow_up.facts() | {"Censoring": "each row counts for as long as it was seen"}
        remarks = Remarks(facts, _notes(run))
        given = options.up_to(horizon).given()
        record = record_of(given, origin, follow_up, remarks, model, fitted[-1], own)
        record.selection, record.limits = run.setup.selection, _limits(run, origin)
        record.typical = typical_row(origin.schema, judged.x, judged.outcome.case_weights)
        results.append(NeuralResult(record, view, training))
    if len(results) == 2:
        join_causes(results[0], results[1], (fitted[0], fitted[1]), shown)
    _add_held_out(results[0], run)
    return NeuralFit(results[0])


def _notes(run: TabularRun) -> list[str]:
    progress, events = run.progress, run.served.split.training.outcome.events
    notes = nothing_selected_notes(run.setup.selection, run.options.lam, run.options.keep)
    if progress.history[-1]["val_score"] is None:
        notes.append(DIVERGED)
    if events < 2 * run.options.folds:
        caution = Caution(
            f"With {counted(events, 'event')}, the held-out folds can judge neither the training "
            "nor the scores. Use analyze with a few covariates.",
            "few_events_for_folds",
        )
        notes.append(caution)
    return notes


def _limits(run: TabularRun, origin: Origin) -> dict[str, list[float]]:
    x, features = run.setup.judged.x, origin.schema.features
    known = x.where(~x.isnan(), x.nanmedian(0).values)
    limits = limits_of(origin.schema, known, is_whole=len(x) == run.rows)
    numbers = {
        f.name
        for f, is_known in zip(features, known[0].isfinite(), strict=True)
        if f.levels is None and is_known
    }
    return {name: ends for name, ends in limits.items() if name in numbers}


def _add_held_out(result: NeuralResult, run: TabularRun) -> None:
    """The scores and the checks: on validation rows if there are any, and else on the folds."""
    network, record = result.network, result.record
    assert isinstance(network, Ensemble)
    horizon, judged, shares = record.options["horizon"], run.setup.judged, {"": network.share}
    shares["linear_"] = torch.zeros_like(network.share)
    if (validation := run.served.split.validation) is None:
        rows = evenly_drawn(len(judged.x), SAMPLE_ROWS)
        x, outcome, fold = judged.x[rows], judged.outcome[rows], judged.fold[rows]
        hazards = run.held_out_hazards(network)[rows], judged.linear[rows]
        found = {k: predictions(network, *hazards, share, horizon) for k, share in shares.items()}
    else:
        rows = evenly_drawn(len(validation.outcome), SAMPLE_ROWS)
        x, outcome = in_memory(validation.rows, rows).cpu(), validation.outcome.to(CPU)[rows]
        fold, found = torch.zeros_like(rows), {}
        for key, share in shares.items():
            views = [network.for_cause(k).with_share(share) for k in range(len(network.linear))]
            found[key] = [replace(result, network=view).predict_alone(x) for view in views]

    followed = outcome.censored_at(horizon)
    if not followed.weighted(followed.event).any():
        return
    record.validation = {}
    for key, each in found.items():
        scores = held_out_scores(of_first_cause(each), outcome, horizon)
        scores["concordance"] = _mean_concordance(each[0].central, outcome, fold)
        record.validation |= {key + name: score for name, score in scores.items()}
    rows = evenly_drawn(len(x), _SHOWN_ROWS)
    _add_checks(record, x[rows], found[""][0].take(rows), followed[rows])


def _add_checks(record: Record, x: Tensor, prediction: Prediction, outcome: Outcome) -> None:
    """Within groups of the predicted time, and of each number that has no gaps."""
    schema, has_gaps = record.origin.schema, x.isnan().any(0).tolist()
    effects = [
        effect
        for j, effect in enumerate(schema.layout.effects)
        if schema.features[j].levels is None and not (has_gaps[j] or effect.name in schema.unused)
    ]
    record.checks = check_predictions(x, effects[:MOST_FEATURES], prediction, outcome)
    advice = "Read its curves for those groups with care."
    record.notes += misfit_notes(record.checks, advice, " on held-out rows")


def _mean_concordance(central: Tensor, outcome: Outcome, fold: Tensor) -> float | None:
    """Each fold has its own member, so rows are compared only within it."""
    each = [concordance(central[fold == k], outcome[fold == k]) for k in fold.unique()]
    known = [score for score in each if score is not None]
    return sum(known) / len(known) if known else None
