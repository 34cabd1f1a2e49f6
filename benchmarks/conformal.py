"""How often 90% lower bounds hold, for right, wrong and overfitted models.

Each sample has 1,000 rows to fit and 500 to calibrate. The share that a bound holds for is computed
from the true distribution of 2,000 new subjects.
"""

from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, logit

import torchsurv_expectile as tse

from . import runner
from .networks import trainer
from .paper.designs import seed_of
from .runner import Rows, markdown, with_error

MODELS = ("right", "wrong", "overfitted network")
CENSORING = ("independent", "depends on x", "depends on x, with strata")
_LEVEL, _CALIBRATIONS, _END = 0.9, 10, 6


def location_and_scale(model: str, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of log T, whose errors are logistic. Only the first model's are linear and constant."""
    if model == "right":
        return 1 + x[:, :3] @ [0.6, -0.4, 0.3], np.full(len(x), 0.4)
    location = 1 + 0.6 * x[:, 0] + 0.7 * np.sin(2 * x[:, 1]) + 0.5 * x[:, 2] * x[:, 3]
    return location, 0.35 * np.exp(0.4 * x[:, 4])


def cohort(model: str, censoring: str, n: int, draws: np.random.Generator) -> tuple[Any, ...]:
    """Dropout has a mean of 8, or of 1.5 and 16 in two groups, and the study ends at 6."""
    x = draws.normal(size=(n, 10))
    location, scale = location_and_scale(model, x)
    true = np.exp(location + scale * draws.logistic(size=n))
    dropout = 8.0 if censoring == "independent" else np.where(x[:, 0] > 0, 1.5, 16)
    left = np.minimum(dropout * draws.exponential(size=n), _END)
    return x, true <= left, np.minimum(true, left)


def fitted(model: str, training: tuple[Any, ...], seed: int) -> tse.LinearFit | tse.NeuralFit:
    if model != "overfitted network":
        return tse.fit_linear(*training, censoring="model", lam=0, stderr=None)
    torch.manual_seed(seed)
    network = tse.NeuralAFT(horizon="auto", dropout=0.0, lr=0.01)
    data = tse.SurvivalDataModule.from_tensors(*training, val_fraction=0, batch_size=250)
    trainer(max_epochs=150, accelerator="cpu").fit(network, datamodule=data)
    return network.fitted


def samples(model: str, censoring: str, replication: int) -> Rows:
    """One fit, calibrated on several samples in turn."""
    seed = seed_of("conformal", model, replication)
    draws = np.random.default_rng(seed)
    fit = fitted(model, cohort(model, censoring, 1_000, draws), replication)
    new = draws.normal(size=(2_000, 10))
    location, scale = location_and_scale(model, new)

    def held(bounds: np.ndarray) -> float:
        return expit((location - np.log(bounds)) / scale).mean()

    plain = fit.predict_quantile(new, 1 - _LEVEL).numpy().ravel()
    common = {
        "truth's length": np.exp(location + scale * logit(1 - _LEVEL)).mean(),
        "plain quantile holds": held(np.nan_to_num(plain, nan=_END)),
    }
    rows = []
    for _ in range(_CALIBRATIONS):
        x, event, time = cohort(model, censoring, 500, draws)
        strata = x[:, 0] > 0 if "strata" in censoring else None
        calibrated = fit.conformalize(x, event, time, strata=strata)
        bounds = calibrated.predict_lower_bound(new, level=_LEVEL).numpy()
        is_cautioned = any("calibration rows" in note for note in calibrated.notes)
        rows.append(
            common | {"holds": held(bounds), "length": bounds.mean(), "cautioned": is_cautioned}
        )
    return rows


def main() -> None:
    args = runner.parser(__doc__, "conformal").parse_args()
    designs = [(model, CENSORING[0]) for model in MODELS] + [("wrong", c) for c in CENSORING[1:]]
    jobs = [
        {"model": model, "censoring": censoring, "replication": r}
        for model, censoring in designs
        for r in range(2 if args.quick else 40)
    ]
    found = runner.run(samples, jobs, args)
    by_design = found.groupby(["model", "censoring"], sort=False)
    table = pd.DataFrame(
        {
            "holds": by_design.holds.agg(with_error),
            "5th to 95th percentile": by_design.holds.agg(
                lambda held: "{:.3f} to {:.3f}".format(*held.quantile([0.05, 0.95]))
            ),
        }
    )
    means = ["plain quantile holds", "length", "truth's length", "cautioned"]
    print(markdown("90% lower bounds", table.join(by_design[means].mean().map("{:.3f}".format))))


if __name__ == "__main__":
    main()
