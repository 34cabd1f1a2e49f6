"""Adjusted treatment effects: on real trials beside Kaplan-Meier, and by simulation."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import torchsurv_expectile as tse

from . import runner
from .paper.designs import seed_of
from .runner import Rows, markdown

FAMILIES = ("a cured share", "crossing curves", "a curved effect")
DESIGNS = ("clusters", "delayed entry", "sampling weights", "three arms", "subgroups", "given")
FEATURES = ["arm", "a", "b", "c"]
TIME, HORIZON, END = 2.0, 4.0, 5.0


@cache
def read_trials(folder: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows = pd.read_csv(Path(folder, "trials.csv.gz"), dtype={"arm": str}, keep_default_na=False)
    reference = pd.read_csv(
        Path(folder, "trials_reference.csv"), dtype={"arm": str}, keep_default_na=False
    )
    return rows.set_index("trial"), reference.set_index("trial")


def trials(folder: str, name: str) -> Rows:
    """The difference in restricted means, less that of R's ``survfit``, in its standard errors."""
    rows, reference = (table.loc[name].reset_index(drop=True) for table in read_trials(folder))
    horizon = reference.horizon[0]
    options: dict[str, Any] = {"categorical": ["arm"], "min_time": 1e-3}
    fit = tse.analyze(rows, treatment="arm", treatment_horizon=horizon, **options)
    difference, stderr = reference.restricted_mean.diff()[1], np.hypot(*reference.stderr)
    found = []
    for corrected in (True, False):
        mean = fit.adjusted_restricted_mean(
            rows, "arm", horizon, values=list(reference.arm), corrected=corrected
        ).iloc[1]
        found.append(
            {
                "estimate": "AIPW" if corrected else "the model alone",
                "distance": abs(mean.difference - difference) / stderr,
                "stderr": mean.difference_stderr / stderr,
                "plateau": any("cured share" in note for note in fit.notes),
            }
        )
    return found


def trials_table(found: pd.DataFrame) -> pd.DataFrame:
    table = {}
    for estimate, part in found.groupby("estimate"):
        table[estimate] = {
            "trials": len(part),
            "largest distance": f"{part.distance.max():.2g}",
            "over 1": int((part.distance > 1).sum()),
            "standard error over R's": f"{part.stderr.min():.3f} to {part.stderr.max():.3f}",
            "plateau cautions": int(part.plateau.sum()),
        }
    return pd.DataFrame(table).T


def draw_features(draws: np.random.Generator, n: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"a": draws.normal(size=n), "b": draws.normal(size=n), "c": draws.integers(0, 2, n)}
    )


def draw_times(draws: np.random.Generator, x: pd.DataFrame, arm: Any, family: str) -> np.ndarray:
    """None of these is a distribution that the fit can take."""
    n, a, b, c = len(x), x.a.to_numpy(), x.b.to_numpy(), x.c.to_numpy()
    prognosis = -0.5 * a + 0.3 * b - 0.3 * c
    if family == "a cured share":
        is_cured = draws.random(n) < expit(-1.7 + 0.7 * arm - 0.6 * a)
        return np.where(is_cured, np.inf, 1.3 * np.exp(prognosis) * draws.weibull(1.5, n))
    if family == "crossing curves":
        is_harmed = draws.random(n) < 0.35
        treated = np.where(is_harmed, 0.5 * draws.weibull(2, n), 4 * draws.weibull(1.5, n))
        return np.exp(prognosis) * np.where(arm, treated, 2.2 * draws.weibull(2, n))
    location = 0.9 + 0.4 * arm * (1 + 0.5 * b) + prognosis - 0.4 * a**2
    return np.exp(location + 0.6 * draws.normal(size=n))


def draw_cohort(draws: np.random.Generator, n: int, family: str, confounded: bool) -> pd.DataFrame:
    """Dropout depends on a prognostic feature and on the arm, and the study ends."""
    x = draw_features(draws, n)
    x["arm"] = 1 * (draws.random(n) < expit(confounded * (0.7 * x.a - 0.4 * x.b)))
    return censored(draws, x, draw_times(draws, x, x.arm.to_numpy(), family))


def censored(draws: np.random.Generator, x: pd.DataFrame, true: np.ndarray) -> pd.DataFrame:
    dropout = draws.exponential(7 * np.exp(-0.5 * x.a - 0.3 * (x.arm == 1)))
    censoring = np.minimum(dropout, END)
    return x.assign(event=true <= censoring, time=np.minimum(true, censoring))


@cache
def truth(family: str) -> dict[str, list[float]]:
    """For each arm and for their difference, from four million uncensored times."""
    draws = np.random.default_rng(0)
    x = draw_features(draws, 4_000_000)
    times = [draw_times(draws, x, arm, family) for arm in (0, 1)]
    arms = {
        "survival": [np.mean(time > TIME) for time in times],
        "restricted_mean": [np.minimum(time, HORIZON).mean() for time in times],
        "quantile": [np.median(time) for time in times],
    }
    return {name: [first, second, second - first] for name, (first, second) in arms.items()}


def _estimates(fit: tse.LinearFit, rows: pd.DataFrame, family: str, **options: Any) -> Rows:
    tables = {
        "survival": fit.adjusted_survival(rows, "arm", [TIME], **options),
        "restricted_mean": fit.adjusted_restricted_mean(rows, "arm", HORIZON, **options),
        "quantile": fit.adjusted_quantile(rows, "arm", 0.5, **options),
    }
    found = []
    for name, table in tables.items():
        arms = table[[name, "lower", "upper"]].to_numpy()
        difference = table[["difference", "difference_lower", "difference_upper"]].to_numpy()[1]
        parts = zip(
            ("first", "second", "difference"), (*arms, difference), truth(family)[name], strict=True
        )
        for part, (estimate, lower, upper), true in parts:
            scores = {"error": estimate - true, "holds": bool(lower <= true <= upper)}
            found.append({"statistic": name, "part": part, "width": upper - lower, **scores})
    return found


def wrong_models(family: str, confounded: bool, n: int, replication: int, peers: bool) -> Rows:
    draws = np.random.default_rng(seed_of("effects", family, confounded, n, replication))
    rows = draw_cohort(draws, n, family, confounded)
    fit = tse.analyze(rows, treatment="arm")
    overlap = any("overlap" in note or "bounded" in note for note in fit.notes)
    found = [
        {"estimate": "corrected", "cautioned": overlap, **row}
        for row in _estimates(fit, rows, family)
    ]
    if peers:
        alone = _estimates(fit, rows, family, corrected=False)
        unadjusted = _estimates(tse.analyze(rows, features=["arm"]), rows, family)
        found += [{"estimate": "the model alone", **row} for row in alone]
        found += [{"estimate": "Kaplan-Meier", **row} for row in unadjusted]
    return found


def _scores(part: pd.DataFrame) -> dict[str, str]:
    """Over each arm and their difference: the largest bias, and the range of coverage."""
    groups = part.groupby("part")
    bias, holds = (groups.error.mean() / groups.error.std()).abs(), 100 * groups.holds.mean()
    return {"bias": f"{bias.max():.2f}", "coverage": f"{holds.min():.1f} to {holds.max():.1f}"}


def wrong_models_table(found: pd.DataFrame) -> list[dict[str, str]]:
    table = []
    for (family, confounded), design in found.groupby(["family", "confounded"], sort=False):
        row = {"family": family, "arm": "confounded" if confounded else "randomised"}
        for statistic, part in design[design.estimate == "corrected"].groupby(
            "statistic", sort=False
        ):
            row[statistic] = "; ".join(_scores(part).values())
        means = design[(design.statistic == "restricted_mean") & (design.part == "difference")]
        for peer in ("the model alone", "Kaplan-Meier"):
            part = means[means.estimate == peer]
            row[peer] = (
                f"{abs(part.error.mean()) / part.error.std():.2f}; {100 * part.holds.mean():.0f}"
            )
        widths = (
            design[design.part == "difference"].groupby(["estimate", "statistic"]).width.median()
        )
        ratios = widths["corrected"] / widths["Kaplan-Meier"]
        row["width over Kaplan-Meier's"] = f"{ratios.min():.2f} to {ratios.max():.2f}"
        row["cautioned"] = f"{design.cautioned.dropna().astype(float).mean():.1%}"
        table.append(row)
    return table


def _gain(x: pd.DataFrame, family: str, given: float = 0.0) -> float:
    """The true difference in restricted means, for subjects like ``x``."""
    many = x.loc[x.index.repeat(-(-200_000 // len(x)))]
    times = (draw_times(np.random.default_rng(0), many, arm, family) for arm in (0, 1))
    first, second = (np.minimum(time[time > given], HORIZON).mean() for time in times)
    return second - first


@cache
def _population_gain(family: str, given: float = 0.0) -> float:
    return _gain(draw_features(np.random.default_rng(1), 4_000_000), family, given)


def designs(design: str, replication: int) -> Rows:
    """A cured share and a confounded arm, in about 800 rows."""
    draws, family = np.random.default_rng(seed_of("effects", design, replication)), FAMILIES[0]
    rows = draw_cohort(draws, 1_200 if design in DESIGNS[1:3] else 800, family, confounded=True)
    fitted: dict[str, Any] = {}
    asked: dict[str, Any] = {}
    true = _population_gain(family)
    if design == "clusters":  # 100 of 8, which share their arm and most of their prognosis
        rows["site"] = np.arange(800) // 8
        shared = draws.normal(size=(100, 2))[rows.site]
        rows[["a", "b"]] = 0.8 * shared + 0.6 * rows[["a", "b"]]
        rows["arm"] = draws.integers(0, 2, 100)[rows.site]
        rows = censored(draws, rows, draw_times(draws, rows, rows.arm.to_numpy(), family))
        fitted = {"cluster": "site", "features": ["arm", "a", "c"]}
    if design == "delayed entry":
        rows["entry"] = draws.uniform(0, 1.5, len(rows)) * (draws.random(len(rows)) < 0.7)
        rows, fitted = rows[rows.entry < rows.time], {"entry": "entry"}
        true = _entrants_gain()
    if design == "sampling weights":  # the censored are sampled less often
        rows["weight"] = 1 / np.where(rows.event, 0.9, 0.45)
        rows, fitted = rows[draws.random(len(rows)) < 1 / rows.weight], {"case_weights": "weight"}
    if design == "three arms":  # the third is like the first
        logits = np.c_[0 * rows.a, 0.6 * rows.a, -0.5 * rows.b]
        rows["arm"] = (logits + draws.gumbel(size=logits.shape)).argmax(1)
        rows = censored(draws, rows, draw_times(draws, rows, rows.arm.to_numpy() == 1, family))
        fitted = {"categorical": ["arm"]}
    if design == "subgroups":  # they have the same effect
        asked = {"by": draws.integers(0, 3, len(rows))}
    if design == "given":
        asked, true = {"given": 0.5}, _population_gain(family, 0.5)
    fit = tse.analyze(rows, **{"features": FEATURES, "treatment": "arm"} | fitted)
    mean = fit.adjusted_restricted_mean(rows, "arm", HORIZON, **asked).iloc[1]
    holds = bool(mean.difference_lower <= true <= mean.difference_upper)
    differs = float(mean.interaction_p_value < 0.05) if "by" in asked else None
    return [{"error": mean.difference - true, "holds": holds, "differs": differs}]


@cache
def _entrants_gain() -> float:
    """Late entrants are a chosen few, so the truth is that for subjects like those who entered."""
    draws = np.random.default_rng(2)
    rows = draw_cohort(draws, 4_000_000, FAMILIES[0], confounded=True)
    entry = draws.uniform(0, 1.5, len(rows)) * (draws.random(len(rows)) < 0.7)
    return _gain(rows[entry < rows.time], FAMILIES[0])


def designs_table(found: pd.DataFrame) -> pd.DataFrame:
    groups = found.astype({"differs": float}).groupby("design", sort=False)
    table = {
        "bias": (groups.error.mean() / groups.error.std()).abs().map("{:.2f}".format),
        "coverage": groups.holds.mean().map("{:.1%}".format),
        "false differences": groups.differs.mean().map("{:.1%}".format).replace("nan%", ""),
    }
    return pd.DataFrame(table)


def main() -> None:
    parser = runner.parser(__doc__, "effects")
    parser.add_argument("--data", help="a folder with trials.csv.gz and trials_reference.csv")
    parser.add_argument("--samples", type=int, default=1_000, help="for each design")
    parser.add_argument("--rows", type=int, default=800, help="in each sample with a wrong model")
    parser.add_argument("--only", nargs="+", default=["trials", "families", "designs"])
    args = parser.parse_args()
    samples = 3 if args.quick else args.samples
    if args.data and "trials" in args.only:
        names = read_trials(args.data)[1].index.unique()
        found = runner.run(trials, [{"folder": args.data, "name": name} for name in names], args)
        print(markdown("Real trials", trials_table(found)), flush=True)
    if "families" in args.only:
        jobs = [
            {
                "family": family,
                "confounded": confounded,
                "n": args.rows,
                "replication": r,
                "peers": r < 100,
            }
            for family in FAMILIES
            for confounded in (False, True)
            for r in range(samples)
        ]
        title = f"Wrong models, n = {args.rows:,}: bias in standard deviations; coverage in %"
        print(markdown(title, wrong_models_table(runner.run(wrong_models, jobs, args))), flush=True)
    if "designs" in args.only:
        jobs = [{"design": design, "replication": r} for design in DESIGNS for r in range(samples)]
        print(markdown("Study designs", designs_table(runner.run(designs, jobs, args))))


if __name__ == "__main__":
    main()
