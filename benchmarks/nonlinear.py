"""Each way of handling censoring on a nonlinear design whose expectiles are known."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

from . import runner
from .networks import fit_network
from .runner import Rows, markdown, with_error

LEVELS, NOISE = [0.2, 0.5, 0.8], 0.5


def normal_expectile(tau: float) -> float:
    def balance(e: float) -> float:
        above = norm.pdf(e) - e * norm.sf(e)
        return tau * above - (1 - tau) * (above + e)

    return brentq(balance, -5, 5)


def draw(draws: np.random.Generator, n: int) -> tuple[np.ndarray, ...]:
    x = draws.uniform(-2, 2, (n, 5))
    centre = np.sin(2 * x[:, 0]) + 0.5 * x[:, 1] * x[:, 2] + 0.3 * x[:, 3] ** 2
    return x, centre, np.exp(centre + NOISE * draws.standard_normal(n))


def nonlinear(n: int, rate: float, method: str, seed: int, device: str, epochs: int) -> Rows:
    draws = np.random.default_rng(seed)
    (x, _, true), (x_new, centre, _) = draw(draws, n), draw(draws, 20_000)
    end = brentq(lambda c: np.minimum(true / c, 1).mean() - rate, 1e-3, 1e4)
    censoring = np.inf if method == "uncensored" else draws.uniform(0, end, n)
    data = x, true <= censoring, np.minimum(true, censoring)
    training, validation = ([part[rows] for part in data] for rows in np.s_[n // 5 :, : n // 5])
    options: dict[str, Any] = {"censoring": "impute" if method == "imputation" else "ipcw"}
    fit = fit_network(training, validation, seed, device, epochs, tau=LEVELS, **options)
    truth = centre[:, None] + NOISE * np.array([normal_expectile(tau) for tau in LEVELS])
    errors = ((fit.predict_log_time(x_new).numpy() - truth) ** 2).mean(0) ** 0.5
    return [{f"tau = {tau}": error for tau, error in zip(LEVELS, errors.tolist(), strict=True)}]


def main() -> None:
    parser = runner.parser(__doc__, "nonlinear")
    parser.add_argument("--device", default="cpu")
    args = parser.parse_args()
    common = {"device": args.device} | (
        {"n": 200, "epochs": 2} if args.quick else {"n": 5_000, "epochs": 500}
    )
    cases = [
        (0.25, "uncensored"),
        *((r, t) for r in (0.25, 0.6) for t in ("weights", "imputation")),
    ]
    jobs = [common | {"rate": r, "method": t, "seed": s} for r, t in cases for s in range(3)]
    found = runner.run(nonlinear, jobs, args)
    found["censored"] = found.rate.where(found.method != "uncensored", 0).map("{:.0%}".format)
    table = found.groupby(["censored", "method"], sort=False)[[f"tau = {t}" for t in LEVELS]]
    print(markdown("RMSE of the log-time expectile (SE over 3 seeds)", table.agg(with_error)))


if __name__ == "__main__":
    main()
