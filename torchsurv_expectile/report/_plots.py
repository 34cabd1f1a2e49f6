"""Plots of a fit's coefficients, and of a network's training."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._errors import InputError, listing
from ..censoring._levels import central_level
from ..data._schema import INTERCEPT_TERM
from ..data.formulas._formula import Factor
from ..fits._fit import Fit, result_of
from ..fits._linear_fit import LinearFit
from ..fits._neural_fit import NeuralFit
from ..fits.analysis._inference import Inference
from ..fits.text._summary import ratio_text
from ._axes import GREY, legend, plain_axes, ratio_ticks, shortened

MOST_FOREST_TERMS = 30
_MOST_LINES = 10
_Z = 1.959963984540054


def _level(fit: Fit, tau: float | None) -> int:
    levels = result_of(fit).levels
    if tau is not None and tau not in levels:
        raise InputError(f"tau must be one of the fit's levels, {levels}; got {tau!r}.")
    return central_level(levels) if tau is None else levels.index(tau)


def _units(fit: LinearFit) -> np.ndarray:
    """One standard deviation of a measurement, and one unit of a level or a 0/1 feature."""
    result = result_of(fit)
    is_step = np.isin(np.arange(len(fit.terms)), result.record.two_valued)
    is_step[[j for e in result.schema.layout.effects if e.levels for j in e.columns]] = True
    return np.where(is_step, 1.0, result.estimate.scale.cpu().numpy())


def _is_plain(fit: LinearFit) -> np.ndarray:
    """False for a spline's columns, which mean nothing alone."""
    formula, is_plain = result_of(fit).schema.formula, np.ones(len(fit.terms), dtype=bool)
    if formula is not None:
        for term, effect in zip(formula.terms, result_of(fit).schema.layout.effects, strict=True):
            is_plain[effect.columns] = not any(formula.factors[k].basis for k in term)
    return is_plain


def largest_terms(fit: LinearFit, most: int) -> list[str]:
    sizes = abs(np.nan_to_num(_per_unit(fit, "refit"))).max(0) * _is_plain(fit)
    return [fit.terms[j] for j in _largest(sizes, most)]


def _label(fit: LinearFit, j: int) -> str:
    unit = _units(fit)[j]
    return shortened(fit.terms[j]) + (f" (per {unit:.3g})" * int(unit != 1))


def _largest(sizes: np.ndarray, most: int) -> np.ndarray:
    order = np.argsort(-sizes, kind="stable")[:most]
    return order[sizes[order] > 0]


def _per_unit(fit: LinearFit, column: str) -> np.ndarray:
    """A column of the summary, with shape (levels, terms)."""
    summary = fit.summary()
    values = summary[column][summary.term != INTERCEPT_TERM].to_numpy()
    return values.reshape(len(result_of(fit).levels), -1) * _units(fit)


def plot_forest(fit: LinearFit, *, tau: float | None = None, ax: Axes | None = None) -> Axes:
    """Time ratios of the refit with 95% intervals, for up to 30 of the largest selected terms.

    A measurement's ratio is for one standard deviation, which its label gives; a 0/1 feature's is
    for one unit. ``tau`` is one of the fit's levels, by default that nearest 0.5.
    """
    k, ax = _level(fit, tau), plain_axes(ax)
    refit, lower, upper = (_per_unit(fit, name)[k] for name in ("refit", "lower", "upper"))
    shown = _largest(np.nan_to_num(abs(refit)) * _is_plain(fit), MOST_FOREST_TERMS)[::-1]
    places = np.arange(len(shown))
    ax.axvline(1, color=GREY, linewidth=1)
    ax.hlines(places, *np.exp(np.clip([lower[shown], upper[shown]], -30, 30)), color="C0")
    ax.plot(np.exp(refit[shown].clip(-30, 30)), places, "s", color="C0")
    ax.set_yticks(places, [_label(fit, j) for j in shown], parse_math=False)
    numbers = [ratio_text(refit[j], (upper[j] - refit[j]) / _Z) for j in shown]
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(places, numbers)
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
    ax.set(xscale="log", xlabel="Time ratio (below 1: shorter survival)")
    ax.set_ylim(-0.6, max(len(shown), 1) - 0.4)
    if not len(shown):
        ax.set_xlim(0.5, 2)
        ax.text(1, 0, "No feature was selected", ha="center", backgroundcolor="white")
    ratio_ticks(ax.xaxis)
    return ax


def plot_path(fit: LinearFit, *, tau: float | None = None, ax: Axes | None = None) -> Axes:
    """Coefficients along the λ path, with the chosen λ marked and the selected terms named.

    Lines are dashed when a large cohort's path is approximate.
    """
    if not fit.paths:
        raise InputError("This fit has no λ path. Fit with lam='bic', lam='cv' or path=True.")
    k, units, terms, ax = _level(fit, tau), _units(fit), fit.terms, plain_axes(ax)
    path = fit.paths[k]
    lam, coef = path.lam.cpu().numpy(), path.coef.cpu().numpy() * units
    named = _largest(abs(_per_unit(fit, "estimate")[k]), _MOST_LINES)
    others = np.setdiff1d(_largest(abs(coef).max(0), 200), named)
    style = "-" if path.exact.all() else "--"
    if len(others):
        ax.plot(lam, coef[:, others], style, color="0.8", linewidth=0.8)
    lines = [ax.plot(lam, coef[:, j], style)[0] for j in named]
    chosen = ax.axvline(float(result_of(fit).estimate.lam[k]), color="black", linestyle=":")
    ax.set(xscale="log", xlabel="Penalty λ", ylabel="Coefficient, per SD or level")
    ax.invert_xaxis()
    legend(ax, [chosen, *lines], ["chosen λ", *(terms[j] for j in named)])
    return ax


def plot_levels(
    fit: LinearFit, *, terms: Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Coefficients against the level, with 95% bands. A slope means a change in spread.

    By default it shows the ten largest.
    """
    order, names, ax = np.argsort(result_of(fit).levels), fit.terms, plain_axes(ax)
    levels = np.array(result_of(fit).levels)[order]
    refit, lower, upper = (_per_unit(fit, name)[order] for name in ("refit", "lower", "upper"))
    coef = np.nan_to_num(refit)
    named = _largest(abs(coef).max(0) * _is_plain(fit), _MOST_LINES).tolist()
    if terms is not None:
        named = result_of(fit).schema.layout.find("terms", terms)
    ax.axhline(0, color=GREY, linewidth=1)
    lines = [ax.plot(levels, coef[:, j], "o-")[0] for j in named]
    for line, j in zip(lines, named, strict=True):
        ax.fill_between(
            levels, lower[:, j], upper[:, j], color=line.get_color(), alpha=0.15, linewidth=0
        )
    ax.set(xlim=(0, 1), xlabel="Level τ (low: short survivors)", ylabel="Log time ratio")
    if len(named) == 1 and terms is not None:
        ax.set_title(_label(fit, named[0]), parse_math=False, fontsize="medium")
    else:
        legend(ax, lines, [names[j] for j in named])
    return ax


def plot_spline(
    fit: LinearFit, feature: str, *, tau: float | None = None, ax: Axes | None = None
) -> Axes:
    """The time ratio along a feature's spline, against its median, with a 95% band.

    If the spline is part of an interaction, this is its curve where the other factors are 0.
    """
    result, k = result_of(fit), _level(fit, tau)
    if (found := splines(fit).get(feature)) is None:
        raise InputError(
            f"The fit has no spline of {feature!r}; it has {listing(splines(fit)) or 'none'}."
        )
    (factor, columns), (low, middle, high), ax = found, result.record.spans[feature], plain_axes(ax)
    grid = np.linspace(low, high, 100)
    basis = np.stack(factor.columns({feature: np.append(grid, middle)}, False), axis=1)
    coef = result.estimate.refit[k, columns.start : columns.stop].cpu().numpy()
    fitted = np.isfinite(coef)
    contrast = (basis[:-1] - basis[-1])[:, fitted]
    curve = contrast @ coef[fitted]
    ax.axhline(1, color=GREY, linewidth=1)
    ax.plot(grid, np.exp(curve), color="C0")
    if result.estimate.covariance is not None:
        covariance = Inference(result).between(k, k, np.array(columns)[fitted])
        margin = 1.96 * np.sqrt(((contrast @ covariance) * contrast).sum(1).clip(0))
        ax.fill_between(
            grid, np.exp(curve - margin), np.exp(curve + margin), alpha=0.2, linewidth=0
        )
    ax.set(yscale="log", ylabel=f"Time ratio against {middle:.3g}")
    ax.set_xlabel(shortened(feature), parse_math=False)
    ratio_ticks(ax.yaxis)
    return ax


def splines(fit: LinearFit) -> dict[str, tuple[Factor, range]]:
    """For each feature that has one, its spline and that spline's own columns."""
    result = result_of(fit)
    columns = {effect.name: effect.columns for effect in result.schema.layout.effects}
    return {
        factor.reads[0]: (factor, columns[factor.name])
        for factor in (result.schema.formula.factors if result.schema.formula else ())
        if factor.basis
        and factor.name in columns
        and set(factor.reads) <= {factor.reads[0]} & result.record.spans.keys()
    }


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
