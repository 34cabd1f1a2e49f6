"""A ridge on more features than events, worked in the space that the rows span."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._progress import progress
from ...censoring._curves import LawModel
from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES, joined
from ..law._likelihood import Block, row_terms
from ..law._posterior import definite_factor

_BLOCK_VALUES = 2**21
# Each prior is this many times wider in variance than the last, until two in a row do worse.
_PRIOR_STEP, _MOST_PRIORS = 1.8, 24
_MOST_STEPS = 50


class RowSpace:
    """``basis`` has the unpenalised columns, the others' principal components, and then ones.

    A ridge on the components is the same ridge on the features, so no p × p matrix is needed.
    """

    def __init__(self, design: Design, x: Tensor, penalised: Tensor) -> None:
        self.design, self.x, usable = design, x, ~design.constant.to(x.device)
        self._free = (usable & ~penalised.to(x.device)).nonzero()[:, 0]
        self._shrunk = (usable & penalised.to(x.device)).nonzero()[:, 0]
        self._dual = None
        if len(self._shrunk) <= len(x):
            components = self.columns(self._shrunk)
        else:
            kernel = x.new_zeros(len(x), len(x))
            for index in self._shrunk.split(max(256, _BLOCK_VALUES // len(x))):
                kernel.addmm_(z := self.columns(index), z.T)
            squares, vectors = torch.linalg.eigh(kernel)
            spanned = squares > 1e-10 * squares[-1]
            sizes, vectors = squares[spanned].sqrt(), vectors[:, spanned]
            components, self._dual = vectors * sizes, vectors / sizes
        self.basis = joined(torch.cat([self.columns(self._free), components], dim=1), 1.0)
        self.is_shrunk = torch.zeros_like(self.basis[0])
        self.is_shrunk[len(self._free) : INTERCEPT] = 1

    @property
    def count(self) -> int:
        return max(len(self._shrunk), 1)

    def columns(self, index: Tensor) -> Tensor:
        shift, scale = self.design.shift[index], self.design.scale[index]
        return self.x.gather(1, index.expand(len(self.x), -1)).sub_(shift).div_(scale)

    def sums(self, values: Tensor) -> Tensor:
        """Σ vᵢ zᵢ for every feature."""
        return (values @ self.x - values.sum() * self.design.shift) / self.design.scale

    def expanded(self, coef: Tensor) -> Tensor:
        """θ, from coefficients of the basis."""
        slopes, shrunk = torch.zeros_like(self.design.scale), coef[len(self._free) : INTERCEPT]
        slopes[self._free] = coef[: len(self._free)]
        slopes[self._shrunk] = (
            shrunk if self._dual is None else self.sums(self._dual @ shrunk)[self._shrunk]
        )
        return joined(slopes, coef[INTERCEPT])


class RidgeLaw(NamedTuple):
    precision: float
    coef: Tensor
    """Of the basis."""
    left_out: Tensor
    """Each row's location as the other rows predict it."""
    score: float


def ridge_law(
    space: RowSpace, outcome: Outcome, null: LawModel, precision: float | None
) -> RidgeLaw:
    """The location under the cohort's overall law, with the prior that predicts left-out rows best.

    The scale is held: fitted beside so many slopes, it would shrink towards 0.
    """
    coef = joined(torch.zeros_like(space.basis[0, SLOPES]), float(null.intercept))
    if precision is not None:
        return _Likelihood(space, outcome, null).fit(precision, coef)
    low, high = null.errors.quantile(null.intercept.new_tensor([0.16, 0.84])).tolist()
    # The first prior lets the features explain a thousandth of the variance.
    strongest = 1e3 * space.count / ((high - low) / 2 * float(null.spread_intercept.exp())) ** 2
    likelihood, fits = _Likelihood(space, outcome, null), list[RidgeLaw]()
    for k in progress(range(_MOST_PRIORS), "Ridge"):
        fits.append(likelihood.fit(strongest / _PRIOR_STEP**k, fits[-1].coef if fits else coef))
        best = max(fits, key=lambda fit: fit.score)
        if k > 8 and all(fit.score < best.score for fit in fits[-2:]):
            break
    return best


class _Likelihood:
    def __init__(self, space: RowSpace, outcome: Outcome, null: LawModel) -> None:
        self._space, self._outcome, self._mass = space, outcome, outcome.worth * outcome.mass
        self._errors = null.errors.to(space.x.device)
        self._scale = torch.full_like(outcome.time, float(null.spread_intercept.exp()))

    def _at(self, location: Tensor) -> tuple[float, Tensor, Tensor]:
        """The log likelihood, with each row's slope and curvature."""
        block = Block(slice(None), location, self._outcome, location, self._scale, location)
        value, score, second, *_ = row_terms(self._errors, block, curvature=True)
        assert second is not None
        return float(self._mass.dot(value)), score[:, 0], second[:, 0].neg().clamp_min(0)

    def fit(self, precision: float, coef: Tensor) -> RidgeLaw:
        basis, mass = self._space.basis, self._mass
        # The unpenalised terms get a weak prior, which keeps a group with no events finite.
        prior = joined(
            (precision * self._space.is_shrunk[SLOPES]).clamp_min(0.25 / self._scale[0] ** 2), 0.0
        )
        value, score, curvature = self._at(basis @ coef)
        for _ in range(_MOST_STEPS):
            factor, _ = definite_factor((basis.T * (mass * curvature)) @ basis + prior.diag())
            gradient = (mass * score) @ basis - prior * coef
            step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
            gain, before = float(step.dot(gradient)), value - float(prior.dot(coef.square())) / 2
            for halvings in range(20):
                trial = coef + 0.5**halvings * step
                value, score, curvature = self._at(basis @ trial)
                if value - float(prior.dot(trial.square())) / 2 >= before - 1e-9:
                    break
            coef = trial
            if gain < 1e-2:
                break
        left_out = basis @ coef - self._own_pull(factor, score, curvature)
        return RidgeLaw(precision, coef, left_out, self._at(left_out)[0])

    def _own_pull(self, factor: Tensor, score: Tensor, curvature: Tensor) -> Tensor:
        """How far each subject, or its cluster, moved its own location, by one Newton step back."""
        outcome = self._outcome
        half = torch.linalg.solve_triangular(factor, self._space.basis.T, upper=False)
        if outcome.cluster is None:
            unit = self._mass.clamp_max(1) if outcome.has_counts else self._mass
            reach = half.square().sum(0) * unit
            return reach * score / (1 - reach * curvature).clamp_min(1e-3)
        _, cluster, sizes = outcome.cluster.unique(return_inverse=True, return_counts=True)
        order, pull = cluster.argsort(), torch.empty_like(score)
        for size in sizes.unique().tolist():  # clusters of one size are solved together
            rows = order[sizes[cluster[order]] == size].view(-1, size)
            own = half.T[rows]
            reach = own @ own.mT * self._mass[rows][:, None]
            system = torch.ones_like(score[rows]).diag_embed() - reach * curvature[rows][:, None]
            pull[rows] = torch.linalg.solve(system, reach @ score[rows][..., None])[..., 0]
        return pull
