"""Each way of handling censoring on a nonlinear design whose expectiles are known."""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from . import runner
from .networks import CENSORING, fit_network
from .runner import Rows, markdown, with_error

LEVELS, NOISE = [0.2, 0.5, 0.8], 0.5
SPREADS = {"constant": 0.0, "depends on x": 0.5}


def normal_expectile(tau: float) -> float:
    def balance(e: float) -> float:
        above = norm.pdf(e) - e * norm.sf(e)
        return tau * above - (1 - tau) * (above + e)

    return brentq(balance, -5, 5)


def draw(draws: np.random.Generator, n: int, spread: str) -> tuple[np.ndarray, ...]:
    x = draws.uniform(-2, 2, (n, 5))
    centre = np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] * x[:, 2] + 0.3 * x[:, 3] ** 2
    scale = NOISE * np.exp(SPREADS[spread] * x[:, 4])
    return x, centre, scale, np.exp(centre + scale * draws.standard_normal(n))


def nonlinear(
    n: int, rate: float, spread: str, method: str, seed: int, device: str, epochs: int
) -> Rows:
    draws = np.random.default_rng(seed)
    (x, *_, true), (x_new, centre, scale, _) = draw(draws, n, spread), draw(draws, 20_000, spread)
    end = brentq(lambda c: np.minimum(true / c, 1).mean() - rate, 1e-3, 1e4)
    censoring = draws.uniform(0, end, n)
    data = x, true <= censoring, np.minimum(true, censoring)
    training, validation = ([part[rows] for part in data] for rows in np.s_[n // 5 :, : n // 5])
    fit = fit_network(
        training, validation, seed, device, epochs, tau=LEVELS, censoring=CENSORING[method]
    )
    truth = centre[:, None] + np.outer(scale, [normal_expectile(tau) for tau in LEVELS])
    errors = ((fit.predict_log_time(x_new).numpy() - truth) ** 2).mean(0) ** 0.5
    return [{f"tau = {tau}": error for tau, error in zip(LEVELS, errors.tolist(), strict=True)}]


def main() -> None:
    parser = runner.parser(__doc__, "nonlinear")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    size = {"n": 200, "epochs": 2} if args.quick else {"n": 5_000, "epochs": 500}
    jobs = [
        size
        | {"device": args.device, "rate": 0.5, "spread": spread, "method": method, "seed": seed}
        for spread in SPREADS
        for method in CENSORING
        for seed in range(3)
    ]
    table = runner.run(nonlinear, jobs, args).groupby(["spread", "method"], sort=False)
    errors = table[[f"tau = {tau}" for tau in LEVELS]].agg(with_error)
    print(markdown("RMSE of the log-time expectile (SE over 3 seeds)", errors))


if __name__ == "__main__":
    main()
