"""The estimator of Ciuperca's "Right-censored models by the expectile method", in plain torch.

It is slow and has no checks, but it gives what ``fit_linear(lam="paper")`` does.
"""

import torch

import torchsurv_expectile as tse


def censoring_weights(event, time):
    """w = δ / Ĝ(Y−), where Ĝ is the Kaplan-Meier curve of the censoring time."""
    times, place = time.unique(return_inverse=True)
    censored = torch.zeros_like(times).index_add(0, place, (~event).to(time.dtype))
    at_risk = (time > times[:, None]).sum(1) + censored  # at a tie, the events have already left
    curve = (1 - censored / at_risk.clamp_min(1)).cumprod(0)
    return event / torch.cat([curve.new_ones(1), curve])[place]


def minimise(z, y, weights, tau, strength):
    """Σ w |τ − 1{r < 0}| r² + Σ strength |θ|, for r = y − z·θ, by proximal gradient steps."""
    step = 0.5 / torch.linalg.eigvalsh((z.T * weights) @ z).max()
    theta = z.new_zeros(z.shape[1])
    for _ in range(3_000):
        residual = y - z @ theta
        theta = theta + step * 2 * z.T @ (
            weights * (tau - (residual < 0).double()).abs() * residual
        )
        theta = theta.sign() * (theta.abs() - step * strength).clamp_min(0)  # exact zeros
    return theta


def fit(x, event, time, tau, gamma=2):
    """The slopes of the accelerated failure time model log T = b + x·β + ε."""
    z = torch.column_stack([(x - x.mean(0)) / x.std(0), torch.ones_like(time)])
    weights = censoring_weights(event, time)
    pilot = minimise(z, time.log(), weights, tau, strength=0)
    strength = len(x) ** 0.4 * pilot.abs() ** -gamma
    strength[-1] = 0  # the intercept has no penalty
    return minimise(z, time.log(), weights, tau, strength)[:-1] / x.std(0)


cohort = tse.simulate(500, 8)
slopes = fit(cohort.x, cohort.event, cohort.time, tau=0.3)
print("Slopes:", slopes.round(decimals=3).tolist())
print(f"C = {tse.metrics.concordance_index(cohort.x @ slopes, cohort.event, cohort.time):.3f}")
