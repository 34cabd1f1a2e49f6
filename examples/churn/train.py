"""From a Parquet file of customers to a fit, one customer's explanation, and an ONNX file."""

import numpy as np
import pandas as pd

import torchsurv_expectile as tse


def customers(rows: int, seed: int) -> pd.DataFrame:
    """Made-up ones. ``tenure`` is the days until one left, or until today."""
    draws = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "customer": np.arange(rows) + seed * rows,
            "plan": draws.choice(["basic", "plus", "premium"], rows, p=[0.5, 0.3, 0.2]),
            "zip": draws.integers(10_000, 10_200, rows),
            "monthly_fee": draws.lognormal(3.4, 0.4, rows).round(2),
            "support_calls": draws.poisson(1.2, rows).astype(float),
            "age": draws.integers(18, 80, rows),
        }
    )
    log_days = 6 + 0.6 * (table.plan == "premium") + 0.5 * np.sin(table.zip * 1.7)
    log_days -= 0.9 * np.log(table.monthly_fee / 30) + 0.4 * table.support_calls.clip(upper=3)
    stays = np.ceil(np.exp(log_days + draws.normal(0, 0.6, rows)))
    known = draws.integers(1, 1_000, rows)
    table.loc[draws.random(rows) < 0.1, "support_calls"] = np.nan
    return table.assign(tenure=np.minimum(stays, known), left=stays <= known)


for seed, name in enumerate(["customers", "later"]):
    customers(8_000, seed).to_parquet(f"{name}.parquet")

fit = tse.fit_network(
    "customers.parquet", time="tenure", event="left", id="customer", categorical=["zip"]
)
fit = fit.conformalize("later.parquet")  # for a time that nine customers in ten will reach
fit.save("runs/churn", overwrite=True)
print(fit)

staying = pd.read_parquet("later.parquet").query("not left and tenure < 900")
staying["risk"] = fit.predict_risk(staying, [30], given="tenure")[:, 0]
worst = staying.nlargest(3, "risk")
print(worst, fit.explain(worst).round(2), sep="\n\n")
tse.report.plot_explanation(fit, worst[:1]).figure.savefig("why.png")

fit.export("churn.onnx", raw=True, times=[90, 365], overwrite=True)
