"""The same two stages in other libraries. A peer that is not installed is skipped, by name."""

import shutil
import subprocess
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from .timing import best_of, show


def reweighted(x: np.ndarray, time: np.ndarray, weight: np.ndarray, tau: float) -> np.ndarray:
    """Plain reweighted least squares, with coordinate descent on each Gram matrix for the lasso."""
    used, scale = weight > 0, x.std(0, ddof=1)
    z = np.c_[(x - x.mean(0)) / scale, np.ones(len(x))][used]
    y, weight, coef = np.log(time[used]), weight[used], np.zeros(z.shape[1])
    for penalised in (False, True):
        half = np.r_[len(x) ** 0.4 / 2 / coef[:-1] ** 2, 0] if penalised else None
        negative = None
        while not np.array_equal(negative, negative := y < z @ coef):  # type: ignore[arg-type]
            weighted = z * (weight * abs(tau - negative))[:, None]
            gram, cross = weighted.T @ z, weighted.T @ y
            coef = np.linalg.solve(gram, cross)
            for _ in range(0 if half is None else 30):
                for j, threshold in enumerate(half):  # type: ignore[arg-type]
                    pull = cross[j] - gram[j] @ coef + gram[j, j] * coef[j]
                    coef[j] = np.sign(pull) * max(abs(pull) - threshold, 0) / gram[j, j]
    return coef[:-1] / scale


def _skglm(x: np.ndarray, time: np.ndarray, weight: np.ndarray) -> np.ndarray:
    from skglm import WeightedLasso

    used, scale = weight > 0, x.std(0, ddof=1)
    weight, z, y = weight[used], x[used], np.log(time[used])
    # Centring and scaling rows by √w leaves a plain lasso, which is skglm's fastest case.
    root = np.sqrt(weight)
    z = np.asfortranarray((z - weight @ z / weight.sum()) / scale * root[:, None])
    y = (y - weight @ y / weight.sum()) * root
    pilot = np.linalg.solve(z.T @ z, z.T @ y)
    model = WeightedLasso(len(x) ** 0.4 / len(y), pilot**-2, fit_intercept=False, tol=1e-9)
    return model.fit(z, y).coef_ / scale


def glmnet(arrays: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            array.astype(float).tofile(Path(folder, name))
        script = Path(__file__).with_name("glmnet.R")
        command = ["Rscript", str(script), folder, *map(str, arrays["x"].shape)]
        numbers = np.array(subprocess.check_output(command).split(), dtype=float)
    return numbers[0], numbers[1:]


def compare(n: int, p: int, device: str) -> None:
    cohort = tse.simulate(n, p)
    x, event, time = cohort.x.numpy(), cohort.event.numpy(), cohort.time.numpy()
    weight, features = tse.ipcw_weights(event, time).numpy(), cohort.x.to(device)

    def ours(tau: float) -> np.ndarray:
        fit = tse.fit_linear(features, event, time, tau=tau, lam="paper", stderr=None)
        return fit.coef.cpu().numpy()

    def against(name: str, tau: float, peer: Any, rounds: int = 4, same: bool = True) -> None:
        seconds, results = best_of(rounds, ours=lambda: ours(tau), peer=peer)
        taken, coef = results["peer"] if name == "glmnet" else (seconds["peer"], results["peer"])
        gap = f"largest gap {abs(coef - results['ours']).max():.0e}" if same else "another model"
        show(f"{name}, τ = {tau}, {n:,} × {p}; {gap}", taken, "ours", seconds["ours"])

    against("NumPy reweighting", 0.2, lambda: reweighted(x, time, weight, 0.2), 3)
    if shutil.which("Rscript"):
        arrays = {"x": x, "time": time, "weight": weight}
        result: list[Any] = []  # R times its own three runs, without its start and its reading
        against("glmnet", 0.5, lambda: result or result.extend(glmnet(arrays)) or result)
    if find_spec("skglm"):  # its first round compiles, and is never the best
        against("skglm", 0.5, lambda: _skglm(x, time, weight))
    if find_spec("sksurv"):
        from sksurv.linear_model import IPCRidge
        from sksurv.util import Surv

        outcome = Surv.from_arrays(event, time)
        against("IPCRidge", 0.5, lambda: IPCRidge().fit(x, outcome), 2, same=False)
    if find_spec("lifelines"):
        from lifelines import WeibullAFTFitter

        frame = pd.DataFrame(x).add_prefix("x").assign(time=time, event=event)
        against(
            "WeibullAFTFitter",
            0.5,
            lambda: WeibullAFTFitter().fit(frame, "time", "event"),
            1,
            False,
        )
    absent = [name for name in ("skglm", "sksurv", "lifelines") if not find_spec(name)]
    for name in absent + ["R"] * (not shutil.which("Rscript")):
        print(f"| {name} | not installed | |")
