"""Plots of a fit's coefficients, and of a network's training."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._errors import InputError, listing
from .._intervals import Z95
from ..design._terms import SLOPES
from ..models._fit import result_of
from ..models._linear_fit import LinearFit
from ..models._neural_fit import NeuralFit
from ..results._result import LinearResult
from ..results.analysis._coefficients import basis_of, confidence_for
from ..results.analysis._inference import Inference, has_tests
from ..text._terms import is_in_interaction, splines, term_label, term_steps
from ._axes import GREY, legend, legible, plain_axes, ratio_ticks, shortened
from ._forest import largest, level_index, refits, term_sizes

_MOST_LINES, _MOST_GREY_LINES, _MOST_CANDIDATES = 10, 200, 40
LEVEL_LABEL = "Level τ (low: leans on early events)"


@legible
def plot_path(
    fit: LinearFit | NeuralFit, *, tau: float | None = None, ax: Axes | None = None
) -> Axes:
    """Penalised coefficients along the λ path, with the chosen λ marked and its terms named.

    Lines are dashed when a large cohort's path is approximate. For a network, it shows the
    held-out score against the number of inputs.
    """
    if isinstance(fit, NeuralFit):
        return _plot_input_path(fit, plain_axes(ax))
    if not fit.paths:
        raise InputError(
            "This fit has no λ path. It needs lam='bic', lam='cv' or path=True, and a selection "
            "that is not shared by levels or imputations."
        )
    result = result_of(fit)
    level, steps, ax = level_index(result, tau), term_steps(result), plain_axes(ax)
    path = fit.paths[level]
    lam, coef = path.lam.cpu().numpy(), path.coef.cpu().numpy() * steps
    estimate = result.estimate.coef[level, SLOPES].cpu().numpy() * steps
    named = largest(abs(estimate), _MOST_LINES)
    others = np.setdiff1d(largest(abs(coef).max(0), _MOST_GREY_LINES), named)

    style = "-" if path.exact.all() else "--"
    if len(others):
        ax.plot(lam, coef[:, others], style, color="0.8", linewidth=0.8)
    lines = [ax.plot(lam, coef[:, j], style)[0] for j in named]
    labels = [shortened(result.schema.layout.names[j]) for j in named]
    if chosen := float(result.estimate.lam[level]):
        lines.insert(0, ax.axvline(chosen, color="black", linestyle=":"))
        labels.insert(0, "chosen λ")
    ax.set(xscale="log", xlabel="Penalty λ", ylabel="Penalised coefficient, per SD or level")
    ax.invert_xaxis()
    legend(ax, lines, labels)
    return ax


def stability_size(result: LinearResult) -> tuple[float, float]:
    return 5.6, 1.2 + 0.24 * min(len(result.schema.terms), _MOST_CANDIDATES)


@legible
def _plot_input_path(fit: NeuralFit, ax: Axes) -> Axes:
    path = fit.path
    lines = [ax.plot(own.inputs, own.score, ".-")[0] for _, own in path.groupby("stage")]
    chosen = path[path.chosen]
    lines += ax.plot(
        chosen.inputs, chosen.score, "o", color="black", fillstyle="none", markersize=9
    )
    for k in [k for k in path.index[1:] if path.left[k] and path.stage[k - 1] == 2][-_MOST_LINES:]:
        left = path.left[k]
        label = shortened(left[0]) + (f" and {len(left) - 1} more" if left[1:] else "")
        place = path.inputs[k - 1], path.score[k - 1]
        text = ax.annotate(label, place, (3, 5), textcoords="offset points", parse_math=False)
        text.set(rotation=45, fontsize="small")
    ax.set_xscale("symlog", linthresh=8, linscale=2)
    most = path.inputs.max()
    ticks = [count for count in (0, 2, 4, 6, 8, 20, 50, 200, 1_000, 10_000) if count <= most]
    ax.set_xticks(ticks, [f"{count:,}" for count in ticks])
    ax.margins(y=0.2)
    ax.set(xlabel="Inputs", ylabel="Held-out score")
    legend(ax, lines, ["first stage", "second stage", "chosen"])
    return ax


def plot_stability(fit: LinearFit, *, ax: Axes | None = None) -> Axes:
    """Each candidate's share of subsamples in which it is selected, for the 40 most stable.

    A point is filled if the fit itself selected the term. Levels that select apart get a colour.
    """
    result = result_of(fit)
    if result.estimate.stability is None:
        raise InputError("This fit has no stability. Fit it with stability=True.")
    shares = result.estimate.stability[:, SLOPES].cpu().numpy()
    is_selected = np.isfinite(refits(result)[0])
    order = largest(np.nan_to_num(shares.mean(0) + 1), _MOST_CANDIDATES)
    is_shared = all((one[:, order] == one[0, order]).all() for one in (shares, is_selected))
    ax, places, points = plain_axes(ax, stability_size(result)), np.arange(len(order)), []
    for k in range(1 if is_shared else len(shares)):
        fill = np.where(is_selected[k, order], f"C{k}", "white")
        points.append(ax.scatter(100 * shares[k, order], places, c=fill, edgecolors=f"C{k}"))
    labels = [shortened(result.schema.terms[j]) for j in order]
    ax.set_yticks(places, labels, parse_math=False)
    ax.set(xlim=(-3, 103), ylim=(len(order) - 0.4, -0.6), xlabel="Selected in % of subsamples")
    if not is_shared:
        legend(ax, points, [f"τ = {tau:g}" for tau in result.levels])
    return ax


@legible
def plot_levels(
    fit: LinearFit, *, terms: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """The coefficients against the level, with 95% bands. A slope means a change in scale.

    By default it shows the ten largest. A measurement's is for one standard deviation, and a term
    has no point at a level that did not select it.
    """
    result, ax = result_of(fit), plain_axes(ax)
    if terms is None:
        named = largest(term_sizes(result).max(0), _MOST_LINES).tolist()
    else:
        named = result.schema.layout.find("terms", terms)
    steps = term_steps(result)
    ax.axhline(0, color=GREY, linewidth=1)
    lines = []
    for j in named:
        levels, estimates = _by_level(result, j)
        lines.append(_draw_by_level(levels, estimates * steps[j], ax))
    ax.set(xlim=(0, 1), xlabel=LEVEL_LABEL, ylabel="Log time ratio")
    labels = [_label_by_level(result, j, steps[j]) for j in named]
    if len(named) == 1 and terms is not None:
        ax.set_title(labels[0], parse_math=False, fontsize="medium")
    else:
        legend(ax, lines, labels)
    return ax


def _by_level(result: LinearResult, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The ascending levels; and the refit with its lower and upper limits, of shape (3, levels)."""
    order = np.argsort(result.levels)
    refit, stderr = (values[order, column] for values in refits(result))
    return np.array(result.levels)[order], np.stack(
        [refit, refit - Z95 * stderr, refit + Z95 * stderr]
    )


def _draw_by_level(levels: np.ndarray, estimates: np.ndarray, ax: Axes) -> Line2D:
    middle, lower, upper = estimates
    (line,) = ax.plot(levels, middle, "o-")
    ax.fill_between(levels, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
    # A level whose neighbours did not select the term has no band.
    ax.vlines(levels, lower, upper, color=line.get_color(), alpha=0.5, linewidth=1)
    return line


def _label_by_level(result: LinearResult, column: int, step: float) -> str:
    is_marked = any(is_in_interaction(result, k)[column] for k in range(len(result.levels)))
    return term_label(shortened(result.schema.layout.names[column]), step, is_marked)


@legible
def plot_spline(
    fit: LinearFit, feature: str, *, tau: float | None = None, ax: Axes | None = None
) -> Axes:
    """The time ratio along a covariate's spline, against its median, with a 95% band.

    If the spline is part of an interaction, this is its curve where the other factors are 0.
    """
    result = result_of(fit)
    k = level_index(result, tau)
    if feature not in splines(result):
        raise InputError(
            f"The fit has no spline of {feature!r}; it has {listing(splines(result)) or 'none'}."
        )
    factor, columns = splines(result)[feature]
    low, middle, high = result.record.spans[feature]
    ax = plain_axes(ax)
    grid = np.linspace(low, high, 100)
    basis = np.stack(factor.columns({feature: np.append(grid, middle)}, False), axis=1)
    valid = basis_of(result) or result
    coef = refits(result)[0][k, columns.start : columns.stop]
    fitted = np.isfinite(coef)
    contrast = (basis[:-1] - basis[-1])[:, fitted]
    curve = contrast @ coef[fitted]
    ax.axhline(1, color=GREY, linewidth=1)
    ax.plot(grid, np.exp(curve), color="C0", visible=bool(fitted.any()))
    if not fitted.any():
        ax.text(0.5, 0.75, "Not selected", transform=ax.transAxes, ha="center")
        ax.set(xlim=(low, high), ylim=(0.5, 2))
    elif has_tests(result):
        inference, places = Inference(valid), np.array(columns)[fitted]
        stderr = np.sqrt(((contrast @ inference.between(k, k, places)) * contrast).sum(1).clip(0))
        confidence = confidence_for(result, places, 0.95)[k]
        margin, _ = inference.margins(lambda refit: contrast @ refit[k, places], stderr, confidence)
        ax.fill_between(
            grid, np.exp(curve - margin), np.exp(curve + margin), alpha=0.2, linewidth=0
        )
    ax.set(yscale="log", ylabel=f"Time ratio against {middle:.3g}")
    ax.set_xlabel(shortened(feature), parse_math=False)
    ratio_ticks(ax.yaxis)
    return ax


@legible
def plot_history(fit: NeuralFit, *, ax: Axes | None = None) -> Axes:
    """A network's validation score by epoch, or its training loss if it had no validation."""
    history, ax = fit.history, plain_axes(ax)
    validated = any(epoch["val_score"] is not None for epoch in history)
    values = np.array([e["val_score" if validated else "train_loss"] for e in history], dtype=float)
    ax.plot(np.arange(len(values)) + 1, values, ".-")
    legend(ax, [ax.axvline(fit.best_epoch + 1, color="black", linestyle=":")], ["kept"])
    ax.set(xlabel="Epoch", ylabel="Validation score" if validated else "Training loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
