"""The theorems, checked by simulation on a design whose follow-up passes every event time."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats

import torchsurv_expectile as tse

from ..runner import Job, Rows, markdown, with_error
from .designs import seed_of

# Errors are U[−1, 2] − 1/6, whose expectile is 0 at TAU; features are U[−1, 1].
LOW, HIGH = -7 / 6, 11 / 6
TAU = LOW**2 / (LOW**2 + HIGH**2)
COEF = np.array([1.0, -0.6, 0, 0, 0, 0])
SIZES = (250, 1_000, 4_000, 16_000)


def _cohort(n: int, seed: int, mean_follow_up: float) -> tuple[np.ndarray, ...]:
    draws = np.random.default_rng(seed)
    x = draws.uniform(-1, 1, (n, len(COEF)))
    true = np.exp(x @ COEF + draws.uniform(LOW, HIGH, n))
    censoring = draws.exponential(mean_follow_up, n)
    return x, true <= censoring, np.minimum(true, censoring)


def theorem_bias() -> np.ndarray:
    """−l₀ E[h]⁻¹ E[XXᵀ]⁻¹ |β|^(−γ) sign β, with l₀ = 1, γ = 2 and h = 2 |τ − 1{ε < 0}|."""
    negative = -LOW / (HIGH - LOW)
    curvature = 2 * (TAU * (1 - negative) + (1 - TAU) * negative)
    return -3 * np.sign(COEF[:2]) / COEF[:2] ** 2 / curvature


@torch.inference_mode()
def limits(n: int, replication: int) -> Rows:
    data, rows = _cohort(n, seed_of("limits", n, replication), 10.0), []
    common: dict[str, Any] = {
        "tau": TAU,
        "fit_intercept": False,
        "standardize": False,
        "stderr": None,
    }
    for power in (0.4, 0.5):
        fit = tse.fit_linear(*data, lam=n**power, **common)
        coef, pilot = fit.coef.numpy(), fit.pilot.numpy()
        first, second = (n**0.5 * (coef - COEF)[:2]).tolist()
        row = {"power": power, "first": first, "second": second}
        row |= {
            "pilot": n**0.5 * np.linalg.norm(pilot - COEF),
            "pilot first": n**0.5 * (pilot - COEF)[0],
        }
        rows.append(row | {"right": bool(((coef == 0) == (COEF == 0)).all())})
    return rows


@torch.inference_mode()
def variances(n: int, replication: int) -> Rows:
    """The intercept's standard error from the paper's S₁ and S₂, and the package's."""
    x, event, time = _cohort(n, seed_of("variances", n, replication), 4.0)
    fit = tse.fit_linear(x[:, :2], event, time, tau=TAU, lam=0)
    order = np.argsort(time)
    residual = (np.log(time) - fit.predict_log_time(x[:, :2]).numpy())[order]
    z, weight = np.c_[x[:, :2], np.ones(n)][order], tse.ipcw_weights(event, time).numpy()[order]
    curvature = 2 * weight * abs(TAU - (residual < 0))
    score = z * (curvature * residual)[:, None]
    later = (score[::-1].cumsum(0) / np.arange(1, n + 1)[:, None])[::-1][~event[order]]
    inverse = np.linalg.inv(z.T @ (z * curvature[:, None]))[-1]
    first, second = ((score @ inverse) ** 2).sum(), ((later @ inverse) ** 2).sum()
    assert fit.intercept_stderr is not None
    errors = {"S₁ + S₂ (paper)": (first + second) ** 0.5, "S₁ alone": first**0.5}
    errors["S₁ − S₂ (package)"] = fit.intercept_stderr.item()
    common = {"estimate": fit.intercept.item(), "censored": 1 - event.mean()}
    return [common | {"variance": name, "stderr": error} for name, error in errors.items()]


def limit_jobs(quick: bool) -> list[Job]:
    sizes, count = (SIZES[:2], 3) if quick else (SIZES, 500)
    return [{"n": n, "replication": r} for n in sizes for r in range(count)]


def variance_jobs(quick: bool) -> list[Job]:
    return [{"n": 2_000, "replication": r} for r in range(3 if quick else 1_500)]


def tables(found: pd.DataFrame, spread: pd.DataFrame) -> str:
    rows = []
    for n, part in found.groupby("n"):
        slow, fast = (part[part.power == power] for power in (0.4, 0.5))
        rows.append(
            {
                "n": n,
                "√n ‖pilot − β‖": with_error(slow.pilot, 2),
                "right selection, λ = n^0.4": with_error(slow.right, 3),
                "right selection, λ = √n": with_error(fast.right, 3),
                "Shapiro-Wilk p, pilot": f"{stats.shapiro(slow['pilot first']).pvalue:.2f}",
                "Shapiro-Wilk p, λ = √n": f"{stats.shapiro(fast['first']).pvalue:.2f}",
                "√n bias of β̂₁, λ = √n": with_error(fast["first"], 2),
                "√n bias of β̂₂, λ = √n": with_error(fast.second, 2),
            }
        )
    bias = " and ".join(f"{value:.2f}" for value in theorem_bias())
    covered = (spread.estimate.abs() <= stats.norm.ppf(0.975) * spread.stderr).groupby(
        spread.variance, sort=False
    )
    table = pd.DataFrame(
        {
            "mean standard error": spread.groupby("variance", sort=False).stderr.mean().round(4),
            "95% intervals cover": covered.agg(with_error),
        }
    )
    title = (
        f"The intercept's variance, n = 2,000, {spread.censored.mean():.0%} censored; the "
        f"estimates' SD is {spread.estimate.std():.4f}"
    )
    return markdown(f"Limits; Theorem 3 gives biases of {bias}", rows) + markdown(title, table)
