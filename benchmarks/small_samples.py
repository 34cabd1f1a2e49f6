"""Intervals, joint tests and selections on little or awkward data, checked both ways.

An interval should hold, and be no wider than the estimate's real spread needs. A test should have
its size, and about the power of a Cox model's. A selection should find nothing in pure noise.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import torchsurv_expectile as tse

from . import runner
from .cox_model import CoxFit, cox
from .paper.designs import seed_of
from .runner import Rows, markdown
from .small_cohorts import FACTORS, INTERVALS, NOISE, Cohort, Designs

# The cautions that name why an interval may fail. No other caution excuses a miss.
CAUSES = {"few_events_in_arm", "few_events_for_terms", "few_clusters", "stands_in_for_baseline"}
_LIMITS = ["stderr", "lower", "upper"]


def drawn(designs: Designs, design: str, replication: int, with_effect: bool = False) -> Cohort:
    seed = seed_of("effect" if with_effect else "few", design, replication)
    return designs[design](np.random.default_rng(seed), with_effect)


def _is_cautioned(fit: tse.LinearFit) -> bool:
    return any(getattr(note, "code", None) in CAUSES for note in fit.notes)


def _estimates(fit: Any, estimand: str) -> np.ndarray:
    """Shape (m, 4): each estimate with its standard error and its limits."""
    if estimand == "slopes":
        return fit.summary()[["refit", *_LIMITS]].to_numpy()[1:]
    if estimand == "levels":
        return fit.compare_levels()[["difference", *_LIMITS]].to_numpy()
    columns = fit._result.record.treatment[estimand]  # noqa: SLF001 - as the summary prints it
    names = ["difference", *(f"difference_{name}" for name in _LIMITS)]
    return np.array([columns[name][1:] for name in names], float).T


def _cox(cohort: Cohort, x: pd.DataFrame) -> CoxFit:
    """With the same follow-up, clusters and weights. An interval's middle stands for its time."""
    table, options = cohort.table, cohort.options
    if "upper" in options:
        table = table.assign(event=table.hi.notna(), time=table[["lo", "hi"]].mean(axis=1))
    event = table.event & (table.time < options.get("horizon", np.inf))
    entry, cluster, weights = (
        table.get(options.get(name)) for name in ("entry", "cluster", "case_weights")
    )
    return cox(x, event, table.time, entry=entry, cluster=cluster, weights=weights)


def intervals(design: str, replication: int, with_effect: bool = False) -> Rows:
    cohort = drawn(INTERVALS, design, replication, with_effect)
    fit = tse.analyze(cohort.table, **cohort.options)
    has_peer = np.any(cohort.truth) and cohort.estimand != "levels"
    peer = _cox(cohort, cohort.table.filter(regex=r"^x\d")) if has_peer else None
    rows, is_cautioned = [], _is_cautioned(fit)
    for j, (truth, found) in enumerate(
        zip(map(float, cohort.truth), _estimates(fit, cohort.estimand).tolist(), strict=False)
    ):
        estimate, stderr, lower, upper = found
        row = {"term": j, "has_effect": truth != 0, "cautioned": is_cautioned}
        row |= {"error": estimate - truth, "stderr": stderr, "found": lower > 0 or upper < 0}
        row |= {"withheld": bool(np.isnan(lower)), "misses": lower > truth or upper < truth}
        row["cox"] = float(peer.p_value([j]) < 0.05) if peer and truth else np.nan
        rows.append(row)
    return rows


def joint_tests(design: str, replication: int, with_effect: bool) -> Rows:
    cohort = drawn(FACTORS, design, replication, with_effect)
    tests = tse.analyze(cohort.table, **cohort.options).test_terms().set_index("term")
    x = pd.get_dummies(cohort.table[["x0", "site"]], drop_first=True)
    p_value = _cox(cohort, x).p_value(list(range(1, x.shape[1])))
    return [{"p": tests.p_value["site"], "cox": p_value}]


def selections(design: str, replication: int) -> Rows:
    cohort = drawn(NOISE, design, replication)
    fit = tse.analyze(cohort.table, **cohort.options)
    table = fit.summary().query("term != '(intercept)' and tau == 0.5")
    row = {
        "selected": int((table.estimate != 0).sum()),
        "found": bool((table.q_value < 0.05).any()),
    }
    return [row | {"withheld": bool(table.q_value.isna().all()), "cautioned": _is_cautioned(fit)}]


def _percent(values: pd.Series) -> str:
    return f"{values.mean():.1%}" if values.notna().any() else ""


def interval_figures(rows: pd.DataFrame) -> pd.Series:
    """The error over the SD is the mean for the terms with an effect, and then for the others."""
    own = rows[~rows.with_effect]
    given = own[~own.withheld]
    terms = given.groupby(["has_effect", "term"])
    ratios = (terms.stderr.mean() / terms.error.std()).groupby("has_effect").mean()
    effects = rows[rows.has_effect]
    figures = {
        "Cautioned": _percent(own.cautioned),
        "Withheld": _percent(own.withheld),
        "Hold": _percent(~given.misses),
        "Miss without a caution": _percent(own.misses & ~own.cautioned),
        "Error over SD": ", ".join(f"{ratio:.2f}" for ratio in ratios[::-1]),
        "Power": _percent(effects.found),
        "Cox's power": _percent(effects.cox),
    }
    return pd.Series(figures)


def joint_test_figures(rows: pd.DataFrame) -> pd.Series:
    null, effects = rows[~rows.with_effect], rows[rows.with_effect]
    figures = {"No test": _percent(rows.p.isna())}
    figures |= {"Size": _percent(null.p < 0.05), "Cox's size": _percent(null.cox < 0.05)}
    figures |= {"Power": _percent(effects.p < 0.05), "Cox's power": _percent(effects.cox < 0.05)}
    return pd.Series(figures)


def selection_figures(rows: pd.DataFrame) -> pd.Series:
    figures = {"Cautioned": _percent(rows.cautioned), "No q-values": _percent(rows.withheld)}
    figures |= {"Median selected": f"{rows.selected.median():g}", "Most": rows.selected.max()}
    return pd.Series(figures | {"Some q < 0.05": _percent(rows.found)})


def _jobs(part: str, design: str, samples: int) -> list[runner.Job]:
    """Power takes fewer samples than size, and its own only if the design has no effect."""
    jobs = [{"design": design, "replication": k} for k in range(samples)]
    if part == "noise":
        return jobs
    needs_effect = part == "tests" or not np.any(drawn(INTERVALS, design, 0).truth)
    for_power = jobs[: (2 * samples + 4) // 5] if needs_effect else []
    null = [job | {"with_effect": False} for job in jobs]
    return null + [job | {"with_effect": True} for job in for_power]


PARTS: dict[str, tuple[str, Designs, Callable[..., Rows], Callable[[pd.DataFrame], pd.Series]]] = {
    "intervals": ("95% intervals", INTERVALS, intervals, interval_figures),
    "tests": ("Joint tests of a factor", FACTORS, joint_tests, joint_test_figures),
    "noise": ("BIC in pure noise", NOISE, selections, selection_figures),
}


def _report(part: str, args: argparse.Namespace) -> None:
    title, designs, work, figures = PARTS[part]
    names = [name for name in designs if any(word in name for word in args.designs)]
    samples = 1 if args.quick else args.samples
    if jobs := [job for name in names for job in _jobs(part, name, samples)]:
        by_design = runner.run(work, jobs, args).groupby("design", sort=False)
        print(markdown(title, by_design.apply(figures)))


def main() -> None:
    parser = runner.parser(__doc__, "small_samples")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--designs", nargs="+", default=[""], help="words in the designs' names")
    parser.add_argument("--samples", type=int, default=500)
    args = parser.parse_args()
    for part in args.parts:
        _report(part, args)


if __name__ == "__main__":
    main()
