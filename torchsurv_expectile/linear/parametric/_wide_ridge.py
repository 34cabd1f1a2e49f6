"""Solvers for a wide cohort that form no p × p matrix: in the rows' span, or on a few columns."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._progress import progress
from ...censoring._outcome import Outcome
from ...curves._survival import ParametricModel
from ...design._design import Design
from ...design._sums import Quadratic
from ...design._terms import INTERCEPT, SLOPES, joined
from ..solver._damped_newton import halvings, maximise
from ..solver._penalty import SolverPenalty
from ._expected_loss import ExpectedLoss
from ._likelihood import Block, row_terms
from ._posterior import definite_factor

_BLOCK_VALUES = 2**21
# Each prior is this many times wider in variance than the last, until two in a row do worse.
_PRIOR_STEP, _LEAST_PRIORS, _MOST_PRIORS = 1.8, 10, 24
# The step that ends the search, in squared standard errors.
_LAST_GAIN = 1e-2
MAX_STEPS = 100
_SPARE_COLUMNS = 50
# The expected loss and its score agree to about this share.
_TOLERANCE = 1e-7


class RowSpace:
    """``basis`` has the unpenalised columns, the others' principal components, and then ones.

    A ridge on the components is the same ridge on the covariates, so no p × p matrix is needed.
    """

    def __init__(self, design: Design, x: Tensor, penalised: Tensor) -> None:
        self.design, self.x = design, x
        usable = ~design.constant.to(x.device)
        penalised = penalised.to(x.device)
        self._free = (usable & ~penalised).nonzero()[:, 0]
        self._shrunk = (usable & penalised).nonzero()[:, 0]
        self._dual = None
        if len(self._shrunk) <= len(x):
            components = self.columns(self._shrunk)
        else:
            components, self._dual = self._principal_components()
        self.basis = joined(torch.cat([self.columns(self._free), components], dim=1), 1.0)
        self.is_shrunk = torch.zeros_like(self.basis[0])
        self.is_shrunk[len(self._free) : INTERCEPT] = 1

    def _principal_components(self) -> tuple[Tensor, Tensor]:
        """U S and U S⁻¹, of shape (n, rank), where Z Zᵀ = U S² Uᵀ for the penalised columns Z.

        Coefficients c of the components U S are the slopes Zᵀ U S⁻¹ c.
        """
        rows = len(self.x)
        kernel = self.x.new_zeros(rows, rows)
        for index in self._shrunk.split(max(256, _BLOCK_VALUES // rows)):
            z = self.columns(index)
            kernel.addmm_(z, z.T)
        squares, vectors = torch.linalg.eigh(kernel)
        spanned = squares > 1e-10 * squares[-1]
        sizes = squares[spanned].sqrt()
        vectors = vectors[:, spanned]
        return vectors * sizes, vectors / sizes

    @property
    def count(self) -> int:
        """The number of penalised covariates, but at least 1."""
        return max(len(self._shrunk), 1)

    def columns(self, index: Tensor) -> Tensor:
        """A standardised copy of these covariates."""
        shift, scale = self.design.shift[index], self.design.scale[index]
        return self.x.gather(1, index.expand(len(self.x), -1)).sub_(shift).div_(scale)

    def sums(self, values: Tensor) -> Tensor:
        """Σ vᵢ zᵢ for every covariate."""
        return (values @ self.x - values.sum() * self.design.shift) / self.design.scale

    def expanded(self, coef: Tensor) -> Tensor:
        """θ, from coefficients of the basis."""
        shrunk = coef[len(self._free) : INTERCEPT]
        if self._dual is not None:
            shrunk = self.sums(self._dual @ shrunk)[self._shrunk]
        slopes = torch.zeros_like(self.design.scale)
        slopes[self._free] = coef[: len(self._free)]
        slopes[self._shrunk] = shrunk
        return joined(slopes, coef[INTERCEPT])


class RidgeFit(NamedTuple):
    precision: float
    coef: Tensor
    """Of the basis."""
    left_out: Tensor
    """Each row's location as the other rows predict it."""
    score: float
    """The log likelihood at ``left_out``."""


def ridge_fit(
    space: RowSpace, outcome: Outcome, null: ParametricModel, precision: float | None
) -> RidgeFit:
    """The location under the ``null`` model, with the prior that predicts left-out rows best.

    The scale is held: fitted beside so many slopes, it would shrink towards 0.
    """
    coef = joined(torch.zeros_like(space.basis[0, SLOPES]), float(null.intercept))
    likelihood = _Likelihood(space, outcome, null)
    if precision is not None:
        return likelihood.fit(precision, coef)
    # These quantiles of a normal distribution are one standard deviation from its middle.
    low, high = null.errors.quantile(null.intercept.new_tensor([0.16, 0.84])).tolist()
    deviation = (high - low) / 2 * float(null.spread_intercept.exp())
    # The first prior lets the covariates explain a thousandth of the variance.
    strongest = 1e3 * space.count / deviation**2
    fits: list[RidgeFit] = []
    for k in progress(range(_MOST_PRIORS), "Ridge"):
        fits.append(likelihood.fit(strongest / _PRIOR_STEP**k, coef))
        coef = fits[-1].coef
        best = max(fits, key=lambda fit: fit.score)
        if len(fits) >= _LEAST_PRIORS and all(fit.score < best.score for fit in fits[-2:]):
            break
    return best


class _Likelihood:
    """The likelihood of the rows' locations, under the errors and the scale of a ``null`` model."""

    def __init__(self, space: RowSpace, outcome: Outcome, null: ParametricModel) -> None:
        self._space, self._outcome = space, outcome
        self._row_weight = outcome.size_per_weight * outcome.row_weight
        self._errors = null.errors.to(space.x.device)
        self._scale = torch.full_like(outcome.time, float(null.spread_intercept.exp()))

    def _at(self, location: Tensor) -> tuple[float, Tensor, Tensor]:
        """The log likelihood, with each row's slope and curvature."""
        unused = location  # ``row_terms`` reads no covariates
        block = Block(slice(None), unused, self._outcome, location, self._scale, unused)
        terms = row_terms(self._errors, block, curvature=True)
        assert terms.location_row is not None
        curvature = terms.location_row[:, 0].neg().clamp_min(0)
        return float(self._row_weight.dot(terms.value)), terms.score[:, 0], curvature

    def fit(self, precision: float, coef: Tensor) -> RidgeFit:
        """Maximise Σ cᵢ ℓᵢ(basisᵢ·b) − ½ Σ priorⱼ bⱼ², by Newton's method from ``coef``."""
        basis, weight = self._space.basis, self._row_weight
        # The unpenalised terms get a weak prior, which keeps a group with no events finite.
        weak = 0.25 / self._scale[0] ** 2
        prior = joined((precision * self._space.is_shrunk[SLOPES]).clamp_min(weak), 0.0)

        def likelihood(at: Tensor) -> tuple[float, Tensor, Tensor]:
            value, score, curvature = self._at(basis @ at)
            return value, (weight * score) @ basis, (basis.T * (weight * curvature)) @ basis

        coef, information = maximise(likelihood, coef, prior.diag(), _LAST_GAIN)
        factor, _ = definite_factor(information + prior.diag())
        _, score, curvature = self._at(basis @ coef)
        left_out = basis @ coef - self._own_influence(factor, score, curvature)
        left_out_value, _, _ = self._at(left_out)
        return RidgeFit(precision, coef, left_out, left_out_value)

    def _own_influence(self, factor: Tensor, score: Tensor, curvature: Tensor) -> Tensor:
        """How far each subject, or its cluster, moved its own location, by one Newton step back.

        With H = factor·factorᵀ, and a cluster's rows B of the basis, case weights M, curvatures C
        and scores s, it is (I − R C)⁻¹ R s for the reach R = B H⁻¹ Bᵀ M. The shape is (n,).
        """
        outcome = self._outcome
        whitened = torch.linalg.solve_triangular(factor, self._space.basis.T, upper=False)
        if outcome.cluster is None:
            subject_weight = (
                self._row_weight.clamp_max(1) if outcome.has_counts else self._row_weight
            )
            reach = whitened.square().sum(0) * subject_weight
            return reach * score / (1 - reach * curvature).clamp_min(1e-3)
        _, cluster, sizes = outcome.cluster.unique(return_inverse=True, return_counts=True)
        order = cluster.argsort()
        influence = torch.empty_like(score)
        for size in sizes.unique().tolist():  # clusters of one size are solved together
            rows = order[sizes[cluster[order]] == size].view(-1, size)
            members = whitened.T[rows]
            reach = members @ members.mT * self._row_weight[rows][:, None]
            system = torch.ones_like(score[rows]).diag_embed() - reach * curvature[rows][:, None]
            influence[rows] = torch.linalg.solve(system, reach @ score[rows][..., None])[..., 0]
        return influence


class WideSolver:
    """Minimises Σ cᵢ E[ρ(log Tᵢ − zᵢ·θ)] plus a penalty, and forms no p × p matrix."""

    def __init__(
        self, space: RowSpace, expected_loss: ExpectedLoss, weight: Tensor, tau: float
    ) -> None:
        self.space, self._expected_loss, self._row_weight, self._tau = (
            space,
            expected_loss,
            weight,
            tau,
        )
        self.converged = True

    def loss(self, prediction: Tensor) -> float:
        return float(self._row_weight.dot(self._expected_loss.at(prediction, self._tau).loss))

    def on(self, z: Tensor, penalty: SolverPenalty, coef: Tensor) -> Tensor:
        """The minimiser on the columns of ``z``, the last of which is ones.

        It takes proximal Newton steps from ``coef``, each halved until the objective does not rise.
        """
        for _ in range(MAX_STEPS):
            terms = self._expected_loss.at(z @ coef, self._tau)
            gram = (z.T * (self._row_weight * terms.curvature)) @ z
            score = (self._row_weight * terms.score) @ z
            loss = float(self._row_weight.dot(terms.loss))
            quadratic = Quadratic.through(gram, coef, score, loss)
            proposal = penalty.minimise(quadratic, coef)
            step = proposal - coef
            if self._tau == 0.5 or quadratic.norm(step) <= _TOLERANCE * loss**0.5:
                return proposal
            before = (1 + _TOLERANCE) * loss + penalty.value(coef)
            for _, trial in halvings(coef, proposal):
                if self.loss(z @ trial) + penalty.value(trial) <= before:
                    break
            coef = trial
        self.converged = False
        return coef

    def ridge(self, ridge: float) -> Tensor:
        """The minimiser under a ridge alone. A trace of it steadies the unpenalised slopes."""
        basis = self.space.basis
        penalty = SolverPenalty(
            torch.zeros_like(basis[0]), ridge * self.space.is_shrunk.clamp_min(1e-9)
        )
        penalty.ridge[INTERCEPT] = 0
        return self.space.expanded(self.on(basis, penalty, torch.zeros_like(basis[0])))

    def predict(self, coef: Tensor) -> Tensor:
        used = coef[SLOPES].nonzero()[:, 0]
        return self.space.columns(used) @ coef[used] + coef[INTERCEPT]

    def gradients(self, coef: Tensor) -> Tensor:
        """The strength that each slope needs to stay at 0. It reads every column."""
        score = self._expected_loss.at(self.predict(coef), self._tau).score
        return 2 * self.space.sums(self._row_weight * score).abs()

    def lasso(
        self, strength: Tensor, ridge: Tensor, coef: Tensor, gradients: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The exact minimiser and its ``gradients``, from those of a point nearby.

        The working set starts as the slopes that are in use or unpenalised. Each round adds those
        most likely to enter and solves on the set, until no gradient outside it exceeds its
        strength. ``coef`` has shape (p + 1,), and the other arguments (p,).
        """
        working = (coef[SLOPES] != 0) | (strength == 0)
        while True:
            relative_gradients = (gradients / strength).nan_to_num_(0).masked_fill_(working, 0)
            room = _SPARE_COLUMNS + int(working.sum()) // 2
            likely = relative_gradients.topk(min(len(relative_gradients), room))
            working[likely.indices[likely.values > 0]] = True

            index = working.nonzero()[:, 0]
            penalty = SolverPenalty(joined(strength[index], 0.0), joined(ridge[index], 0.0))
            z = joined(self.space.columns(index), 1.0)
            solution = self.on(z, penalty, joined(coef[index], coef[INTERCEPT]))
            coef = torch.zeros_like(coef)
            coef[index] = solution[SLOPES]
            coef[INTERCEPT] = solution[INTERCEPT]

            gradients = self.gradients(coef)
            would_enter = gradients > (1 + 1e-9) * strength
            if not would_enter[~working].any():
                return coef, gradients
