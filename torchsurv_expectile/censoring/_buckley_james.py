"""Buckley-James imputation for expectiles: what a censored residual is expected to contribute."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import argsort
from ._expectile import asymmetry, expectile
from ._kaplan_meier import RiskSets, StepCurve, kaplan_meier, risk_sets
from ._outcome import Outcome

# Identical rows can get predictions that differ in the last bit, depending on where they stand in
# a matrix product. Moving censored residuals up by this keeps ties in their events-first order.
TIE_MARGIN = 1e-10
_CURVE_KNOTS = 512


class Expectations(NamedTuple):
    """For each row, the expectations of a, a·ε and a·ε², where a = |τ − 1{ε < 0}|."""

    curvature: Tensor
    score: Tensor
    loss: Tensor


def _residual_sets(event: Tensor, residual: Tensor) -> RiskSets:
    """The largest residual counts as an event, so that the masses add up to 1."""
    shifted = torch.where(event, residual, residual + TIE_MARGIN)
    return risk_sets(Outcome(event | (shifted == shifted.max()), shifted))


def error_distribution(event: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
    """The atoms and masses of the residuals by Kaplan-Meier, the largest counted as an event."""
    curve = _residual_sets(event, residual).kaplan_meier()
    return curve.knots, _masses(curve)


def error_expectile(event: Tensor, residual: Tensor, tau: float) -> Tensor:
    return expectile(*error_distribution(event, residual), tau)


def residual_curve(residuals: Outcome) -> StepCurve:
    """A summary of bounded size of the residuals' survival curve, which ends where the data do.

    It overwrites them: this is where a large cohort's memory peaks.
    """
    residuals.time.add_(~residuals.event, alpha=TIE_MARGIN)
    return kaplan_meier(residuals).thinned(_CURVE_KNOTS)


def _masses(curve: StepCurve) -> Tensor:
    return -curve.values.diff(prepend=curve.values.new_ones(1))


def tail_means(atoms: Tensor, mass: Tensor, tau: float) -> Tensor:
    """Shape (3, atoms): the fields of ``Expectations``, given that ε is at least each atom.

    For ascending atoms eⱼ with masses mⱼ, entry (k, i) is Σ{j ≥ i} mⱼ aⱼ eⱼᵏ / Σ{j ≥ i} mⱼ.
    """
    atoms, mass = atoms.flip(0), mass.flip(0)
    terms = atoms.new_empty(3, len(atoms))
    torch.mul(asymmetry(atoms < 0, tau, atoms.dtype), mass, out=terms[0])
    torch.mul(terms[0], atoms, out=terms[1])
    torch.mul(terms[1], atoms, out=terms[2])
    return terms.cumsum_(1).div_(mass.cumsum(0)).flip(1)


def expected(
    event: Tensor, residual: Tensor, tau: float, tails: Tensor, passed: Tensor
) -> Expectations:
    """Each row's own terms if it is an event or past the last atom, and else its tail's.

    ``passed`` counts the atoms at or below each residual. A row censored at time 0 has residual
    −∞ and adds nothing.
    """
    is_exact = event | (passed >= tails.shape[1])
    next_atom = passed.clamp_max(tails.shape[1] - 1)
    is_empty = residual == -torch.inf
    term = asymmetry(residual < 0, tau, residual.dtype)
    parts = []
    for tail in tails:
        part = torch.where(is_exact, term, tail.gather(0, next_atom))
        parts.append(part.masked_fill_(is_empty, 0))
        term *= residual
    return Expectations(*parts)


def impute(event: Tensor, residual: Tensor, tau: float) -> Expectations:
    """One Buckley-James refresh of a whole cohort, under its own residuals' Kaplan-Meier curve."""
    sets = _residual_sets(event, residual)
    curve, passed = sets.kaplan_meier(), sets.passed()
    del sets  # several values a row: a large cohort needs the room
    tails = tail_means(curve.knots, _masses(curve), tau)
    return expected(event, residual, tau, tails, passed)


def gehan_loss(event: Tensor, residual: Tensor) -> Tensor:
    """The mean of (rⱼ − rᵢ)₊ over events i and all rows j. Lower is better.

    The imputed loss moves with the residual curve, so it cannot compare two models. This score
    depends on the predictions alone, is convex in them, and in an AFT model is least at the true
    ones (up to a constant) even when censoring depends on the covariates.
    """
    order = argsort(-residual)
    event, descending = event[order], residual[order]
    rank = torch.arange(1, len(order) + 1, device=order.device)
    excess = descending.cumsum(0) - rank * descending
    return excess[event].sum() / (event.sum() * len(event))
