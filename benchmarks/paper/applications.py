"""The paper's three cohorts, in the set-up inferred for it and in the recommended one."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from ..runner import markdown
from .quantile import CensoredQuantile

PBC = Path(__file__).parents[2] / "examples/data/pbc.csv"


class Application(NamedTuple):
    event: str
    death: int
    features: str
    paper: dict[str, str]


APPLICATIONS = {
    "pbc": Application(
        "status",
        2,
        "age albumin alk.phos ast bili chol copper platelet protime",
        {
            "expectile": "albumin 2.314, protime 2.084",
            "least squares": "albumin, protime",
            "quantile": "albumin, protime",
        },
    ),
    "emplik": Application(
        "vstatus",
        1,
        "age logBUN HGB logWBC logPBM protein SCALC",
        {
            "expectile": "age 2.5, HGB −1.3, logWBC 16.9, protein 0.7, SCALC 2.9",
            "least squares": "age, HGB, logWBC, protein, SCALC",
            "quantile": "logWBC, protein, SCALC",
        },
    ),
    "survminer": Application(
        "event",
        1,
        "CCND1 CRIM1 DEPDC1 IRF4 TP53 WHSC1",
        {"expectile": "IRF4 0.49", "least squares": "IRF4", "quantile": "none"},
    ),
}


def _listed(names: list[str], coef: np.ndarray) -> str:
    pairs = zip(names, coef, strict=True)
    return ", ".join(f"{name} {value:.2f}" for name, value in pairs if abs(value) > 0) or "none"


def _quantile_by_bic(model: CensoredQuantile, x: Any, time: Any, weight: Any) -> np.ndarray:
    """The package's BIC with the absolute loss, whose logarithm counts twice."""
    size = weight.sum() ** 2 / (weight**2).sum()

    def bic(coef: np.ndarray) -> float:
        loss = weight @ abs(np.log(time) - x @ coef[:-1] - coef[-1])
        return 2 * size * np.log(loss) + np.log(size) * np.count_nonzero(coef[:-1])

    return min(map(model.fit, np.geomspace(1e2, 1e-4, 60)), key=bic)


def table(name: str, path: Path) -> str:
    """Selections, with unpenalised refits for features divided by their standard deviations."""
    case, frame = APPLICATIONS[name], pd.read_csv(path).dropna().rename(columns=str.lower)
    names = case.features.split()
    x = frame[[feature.lower() for feature in names]].to_numpy(float)
    x = x / x.std(0, ddof=1)
    event = (frame[case.event] == case.death).to_numpy()
    time = frame.time.to_numpy()
    weight = tse.ipcw_weights(event, time).numpy()

    def expectile(**options: Any) -> str:
        summary = tse.fit_linear(x, event, time, stderr=None, **options).summary()
        return _listed(names, summary.refit.to_numpy()[-len(names) :])

    def quantile(intercept: bool) -> str:
        model = CensoredQuantile(x, time, weight, 0.5, intercept)
        coef = _quantile_by_bic(model, x, time, weight) if intercept else model.fit(len(x) ** 0.4)
        if not (used := coef[:-1] != 0).any():
            return "none"
        refit = CensoredQuantile(x[:, used], time, weight, 0.5, intercept).fit(0)
        return _listed(list(np.array(names)[used]), refit[:-1])

    rows = []
    # The paper does not state its level for these cohorts; this is that of its simulations.
    for method, tau in (("expectile", 0.216), ("least squares", 0.5), ("quantile", None)):
        inferred = expectile(tau=tau, lam="paper", fit_intercept=False) if tau else quantile(False)
        advised = expectile(tau=tau, censoring="impute") if tau else quantile(True)
        rows.append(
            {
                "method": method,
                "paper": case.paper[method],
                "inferred": inferred,
                "recommended": advised,
            }
        )
    centred = expectile(lam="paper")
    title = (
        f"{name}: {len(x)} rows, {event.sum()} events; with an intercept, n^0.4 selects {centred}"
    )
    return markdown(title, rows)


def application(name: str, path: str) -> list[dict[str, Any]]:
    """``table`` as a job, so that a resumed run does not repeat it."""
    return [{"text": table(name, Path(path))}]
