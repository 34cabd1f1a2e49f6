"""The imputation of a small cohort, in NumPy."""

import numpy as np

from ...censoring._imputation import TIE_MARGIN


class ImputerOfFew:
    """``impute`` in NumPy and in few calls, for one cohort with no time of 0.

    This second Kaplan-Meier is here for speed. With ``impute`` in its place, a fit on one core
    takes 3 to 4 times as long at 300 rows, about 2.2 times at 2,000 and 1.8 times at 15,000.
    """

    def __init__(self, event: np.ndarray, tau: float) -> None:
        self._event, self._tau = event, tau
        self._margin = np.where(event, 0.0, TIE_MARGIN)
        self._halves = np.full(len(event), 0.5)

    def __call__(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Each row's curvature and score, of shape (n,), and the summed loss.

        The atoms are the events and the largest residual. Tied events are taken one at a time,
        which gives the same law. At τ = 0.5 the curvature is always the same array.
        """
        shifted = residual + self._margin
        order = shifted.argsort()
        is_atom = self._event[order]
        is_atom[-1] = True
        places = is_atom.nonzero()[0]
        atom_rows = order[places]
        atoms = shifted[atom_rows]
        # An atom's mass is its hazard, 1 / (rows at risk), times the survival before it.
        mass = 1 / (len(order) - places)
        mass[1:] *= (1 - mass[:-1]).cumprod()
        # A run is an atom and the censored rows just before it, whose tail it starts.
        runs = places + 1
        runs[1:] -= places[:-1] + 1

        terms = np.empty((4, len(atoms)))
        ones, curvature, score, loss = terms
        ones[:] = 1
        curvature[:] = np.where(atoms < 0, 1 - self._tau, self._tau)
        np.multiply(curvature, atoms, out=score)
        np.multiply(score, atoms, out=loss)
        tail_sums = (terms * mass)[:, ::-1].cumsum(1)[:, ::-1]
        tail_curvature, tail_score, tail_loss = tail_sums[1:] / tail_sums[0]

        def by_row(of_atoms: np.ndarray, of_tails: np.ndarray) -> np.ndarray:
            values = np.empty(len(order))
            values[order] = of_tails.repeat(runs)
            values[atom_rows] = of_atoms
            return values

        total_loss = float(tail_loss @ (runs - 1) + loss.sum())
        row_curvature = self._halves if self._tau == 0.5 else by_row(curvature, tail_curvature)
        return row_curvature, by_row(score, tail_score), total_loss
