"""What every solver offers, which coefficients the events determine, and a sandwich's bread."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import Caution, Note, counted, listing
from ...design._sums import Quadratic
from ...design._terms import INTERCEPT, SLOPES
from ._penalty import SolverPenalty

# A covariate counts as dependent when others explain all but this share of its variance.
_UNEXPLAINED = 1e-11
# Ridges, as shares of the total curvature: just enough to break a tie, or a real prior when the
# events could be fitted perfectly.
_TIE_RIDGE, _WIDE_RIDGE = 1e-6, 0.1


class Identifiability(NamedTuple):
    penalty: SolverPenalty
    """For the unpenalised fit: it holds unused covariates at 0, with a ridge if one is needed."""
    undetermined: Tensor
    """The coefficients that only the ridge determines."""
    wide: bool
    notes: list[str]


def constant_among_events(gram: Tensor) -> Tensor:
    """Shape (p,): the covariates whose variance, by the events' Gram matrix, is only rounding."""
    total = gram[INTERCEPT, INTERCEPT]
    mean = gram[INTERCEPT, SLOPES] / total
    square = gram.diagonal()[SLOPES] / total
    return square - mean**2 <= 1e-13 * square.clamp_min(1e-10)


def identify(gram: Tensor, used: Tensor, events: int, names: Sequence[str]) -> Identifiability:
    """Examine the events' Gram matrix on the coefficients in ``used``.

    Scaled to a unit diagonal, its squared Cholesky pivots are the shares of each column that the
    earlier ones leave unexplained.
    """
    total = float(gram[INTERCEPT, INTERCEPT])
    index = used.nonzero()[:, 0]
    undetermined = torch.zeros_like(used)
    if len(index) > events:
        note = Note(
            f"There are more coefficients ({len(index):,}) than events ({events:,}), so the "
            "unpenalised fit is not identified; a weighted ridge fit stands in for it.",
            "more_terms_than_events",
        )
        return Identifiability(SolverPenalty.only(used, _WIDE_RIDGE * total), used, True, [note])
    block = gram[index[:, None], index]
    size = block.diagonal().sqrt()
    block = block.div_(size).div_(size[:, None])
    factor, failed = torch.linalg.cholesky_ex(block)
    if not failed and (factor.diagonal() ** 2 > _UNEXPLAINED).all():
        return Identifiability(SolverPenalty.only(used), undetermined, False, [])
    # For a small ε, ε·(block + ε)⁻¹ is the projection onto the flat directions.
    block.diagonal().add_(_UNEXPLAINED)
    flat = _UNEXPLAINED * torch.linalg.inv(block).diagonal()
    undetermined[index] = flat > 1e-4 * flat.max()
    involved = [names[j] for j in undetermined[SLOPES].nonzero()[:, 0].tolist()]
    note = Caution(
        f"{counted(len(involved), 'covariate')} are collinear among the events: "
        f"{listing(map(repr, involved))}. The unpenalised fit is not identified; a ridge fit "
        "stands in for it, and their separate coefficients mean little.",
        "collinear",
    )
    return Identifiability(
        SolverPenalty.only(used, _TIE_RIDGE * total), undetermined, False, [note]
    )


def aliased(gram: Tensor, order: Tensor) -> Tensor:
    """Shape (p + 1,): of the coefficients at ``order``, those that earlier ones explain in full.

    With a trace of a ridge, such a column has a tiny Cholesky pivot, and spoils no later one.
    """
    block = gram[order[:, None], order]
    size = block.diagonal().sqrt()
    block = block.div_(size).div_(size[:, None])
    block.diagonal().add_(_UNEXPLAINED)
    factor, failed = torch.linalg.cholesky_ex(block)
    is_aliased = (factor.diagonal() ** 2 < 1e3 * _UNEXPLAINED) & (failed == 0)
    return torch.zeros_like(gram[0], dtype=torch.bool).index_copy_(0, order, is_aliased)


class Solver(ABC):
    """Coefficients have shape (p + 1,): the standardised covariates' slopes, and the intercept."""

    converged = True
    """It turns false when a solution does not meet the optimality conditions."""
    sketch_is_exact = False
    """Whether the loss is its ``quadratic`` everywhere."""
    loss_is_fixed = True
    """If the loss follows the coefficients instead, a solution depends on where it starts."""
    quadratic: Quadratic
    """The loss near the last solution, on the rows that determine the coefficients."""

    @abstractmethod
    def solve(self, penalty: SolverPenalty, start: Tensor | None = None) -> Tensor:
        """The minimiser, from ``start`` or from the last solution."""

    def begin(self, identified: Identifiability) -> None:
        """Called once before any ``solve``, with what the cohort determines."""

    def pilot(self, identified: Identifiability) -> Tensor:
        """The fit without the lasso, from which the adaptive strengths come."""
        return self.solve(identified.penalty)

    def anchor(self, pilot: Tensor) -> None:
        """Called before a path, so that ``loss`` can compare its points."""

    def path_point(self, penalty: SolverPenalty, previous: Tensor) -> Tensor:
        """The solution that follows ``previous`` on a path, where a rougher one may do."""
        return self.solve(penalty)

    def sketch(self, penalty: SolverPenalty, start: Tensor) -> Tensor:
        """The solution if the loss were its quadratic. It reads no rows."""
        return penalty.minimise(self.quadratic, start)

    def loss(self, coef: Tensor) -> float:
        return self.quadratic.value(coef)

    def score(self, coef: Tensor) -> Tensor:
        """−½ the gradient of ``loss``."""
        return self.quadratic.score(coef)

    def distance(self, coef: Tensor, penalty: SolverPenalty) -> float:
        """The largest change that solving from ``coef`` would make to a coefficient."""
        return float((self.solve(penalty, coef) - coef).abs().max())


class Refit(NamedTuple):
    """One level's fit without the lasso, on the coefficients in ``used``."""

    tau: float
    coef: Tensor
    used: Tensor
    ridge: Tensor


def bread_around(meat: Tensor, breads: Sequence[Tensor], refits: Sequence[Refit]) -> Tensor:
    """A⁻¹ meat A⁻¹, where A has each level's summed curvature, and its ridge, on the diagonal.

    Any further rows of the meat are those of parameters that need no bread.
    """
    blocks = [
        bread + refit.ridge[refit.used].diag().to(bread.device)
        for bread, refit in zip(breads, refits, strict=True)
    ]
    rest = torch.eye(len(meat) - sum(map(len, blocks)), dtype=meat.dtype, device=meat.device)
    bread = torch.block_diag(*blocks, rest)
    return torch.linalg.solve(bread, torch.linalg.solve(bread, meat).T)
