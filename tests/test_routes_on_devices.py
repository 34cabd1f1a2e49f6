"""The public surface on both simulated devices, by a pairwise cover of the options."""

import inspect
import os
from dataclasses import fields
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from tests.second_device import AMPLE, DEVICE, SecondDevice, SimulatedCuda, on_the_device
from tests.support import close, registry, same_fit, simulated, train, trainer, uneven
from torchsurv_expectile.censoring._outcome import OPTIONAL_COLUMNS
from torchsurv_expectile.design._rows import _WORK_PER_FEATURE, _WORK_PER_ROW
from torchsurv_expectile.linear.parametric import _method as parametric_method
from torchsurv_expectile.linear.parametric import _posterior, _wide
from torchsurv_expectile.linear.stages import _path
from torchsurv_expectile.nn import _input_path
from torchsurv_expectile.options._fits import LinearOptions

ROWS, TIMES = 120, [1.0, 2.0]
X, EVENT, TIME = uneven(ROWS)
PLACE = np.arange(ROWS)
FEW = {"n_resamples": 2, "cv_folds": 2, "seed": 1}
# Each factor's first choice is its default. A column is given as its values.
FACTORS = {
    "censoring": [{"censoring": way} for way in ("model", "ipcw", "impute")],
    "lam": [{"lam": rule} for rule in (0.0, 0.5, "bic", "aic", "cv", "paper")],
    "levels": [{"tau": 0.3}, {"tau": [0.5, 0.8]}],
    "outcome": [
        {},
        {"entry": TIME * (PLACE % 3 == 0) / 2},
        {"competing": ~EVENT & (PLACE % 2 == 0)},
        {"upper": np.where(EVENT, 1.3 * TIME, np.inf)},
        {"resolution": 0.25},
        {"id": PLACE, "entry": TIME / 2},
        {"imputation": 1 + PLACE % 2},
    ],
    "design": [
        {},
        {"cluster": PLACE // 3},
        {"case_weights": 1 + PLACE % 2},
        {"case_weights": 0.5 + PLACE % 3},
    ],
    "stderr": [{"stderr": way} for way in ("auto", None, "bootstrap", "jackknife")],
    "rows": [{"rows": way} for way in ("tensor", "host", "frame", "formula")],
    "more": [
        {},
        {"horizon": "auto", "min_time": 0.2},
        {"treatment": "x1", "treatment_horizon": 2.0},
        {"cross_validate": True, "path": True},
        {"ridge": "auto", "spread": ["x3"], "keep": ["x3"]},
        {"strata": PLACE % 2, "curve": "fleming-harrington", "max_weight": 3.0},
    ],
}
# These are tried alone.
OTHERS = [
    {"censoring": "ipcw", "weights": 1.0 + PLACE % 2},
    {"fit_intercept": False, "standardize": False, "gamma": 1.0, "lam": "bic", "progress": True},
    {"lam": "bic", "tau": [0.2, 0.8], "share_selection": True, "stability": True},
    {"lam": "bic", "censoring": "ipcw", "stability": True, "case_weights": 1 + PLACE % 2},
    {"lam": "aic", "imputation": 1 + PLACE % 2, "stability": True, "cluster": PLACE // 4},
    {
        "censoring": "aipcw",
        "lam": "bic",
        "tau": [0.5, 0.8],
        "cluster": PLACE // 3,
        "rows": "formula",
    },
    {"censoring": "aipcw", "target": "time", "tau": [0.1, 0.5], "case_weights": 1 + PLACE % 2},
    {"censoring": "aipcw", "target": "time", "lam": "cv", "strata": PLACE % 2, "rows": "host"},
    {"censoring": "aipcw", "rows": "flag", "case_weights": 0.5 + PLACE % 3, "stderr": "bootstrap"},
    {"rows": "wide"},
    {"rows": "wide", "lam": "bic"},
    {"rows": "crowded", "lam": "bic", "horizon": 1.5},
    {"rows": "crowded", "lam": "bic", "tau": [0.5, 0.8], "share_selection": True},
    {"rows": "copied", "cluster": PLACE // 7},
    {"rows": "copied", "censoring": "ipcw", "lam": "bic"},
    {"id": PLACE // 2, "entry": np.where(PLACE % 2, TIME[PLACE // 2 * 2], 0), "rows": "changing"},
    {"rows": "wide", "lam": "cv", "keep": ["x0"]},
    {"rows": "wide", "censoring": "ipcw", "lam": "bic"},
]


def is_supported(options):
    def has(*names):
        return any(name in options for name in names)

    way = options.get("censoring", "model")
    needs_model = has(
        "entry", "competing", "upper", "resolution", "imputation", "treatment", "ridge"
    )
    refusals = [
        way != "model" and needs_model,
        way != "ipcw" and has("strata"),
        way == "impute" and has("case_weights"),
        has("strata") and needs_model,
        has("imputation") and (options.get("lam", 0) != 0 or has("cross_validate")),
        has("cross_validate") and has("upper", "resolution", "id"),
        options.get("stderr") == "jackknife" and np.min(options.get("case_weights", 0)) == 1,
    ]
    return not any(refusals)


def is_quick(options):
    """These multiply the work, so a case has at most two."""
    loops = [
        options["censoring"] == "impute",
        options["lam"] in ("cv", "bic", "aic"),
        options["stderr"] in ("bootstrap", "jackknife"),
        "cross_validate" in options,
    ]
    return sum(loops) <= 2 and is_supported(options)


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    """Both devices stop at the same step, so more steps would only repeat the same operators."""
    monkeypatch.setattr(_posterior, "_LAST_STEP", 0.1)
    monkeypatch.setattr(_posterior, "_LAST_ROUGH_STEP", 0.5)
    monkeypatch.setattr(_wide, "_POINTS", 5)
    monkeypatch.setattr(_path, "_POINTS", 4)
    monkeypatch.setattr(_input_path, "_FIRST_STEPS", 10)
    monkeypatch.setattr(_input_path, "_STEPS", 4)
    monkeypatch.setattr(_input_path, "_SECOND_RATIO", 6.0)


def options_of(choices):
    return {k: v for name, j in choices for k, v in FACTORS[name][j].items()}


@cache
def cover():
    """Greedily, cases that hold every pair of choices that any supported case holds."""
    every = product(*([(name, j) for j in range(len(some))] for name, some in FACTORS.items()))
    cases = [case for k, case in enumerate(every) if k % 5 == 0 and is_quick(options_of(case))]
    pairs = [set(combinations(case, 2)) for case in cases]
    left, chosen = set().union(*pairs), []
    while left:
        best = max(range(len(cases)), key=lambda k: len(pairs[k] & left))
        chosen.append(cases[best])
        left -= pairs[best]
    return chosen


def fit_and_use(options, device):
    """Every number that the fit gives, as one list of arrays, and its printout."""
    options = {"censoring": "model", "lam": 0.0} | FEW | options
    way, x = options.pop("rows", "tensor"), X.astype(np.float32)
    if way == "wide":
        x = np.sin(np.tile(x, 25) * np.arange(1, 101, dtype=np.float32))
    if way == "crowded":
        x = np.c_[x, np.sin(np.tile(x, 4) * np.arange(1, 17, dtype=np.float32))]
    if way == "flag":
        x = x[:, 1:2]
    if way == "copied":
        x = x[:, [0, 1, 2, 3, 1]]
    event, time = EVENT, TIME
    if way == "changing":
        event, time = EVENT & (PLACE % 2 == 1), options["entry"] + TIME
    if way in ("frame", "formula"):
        x = pd.DataFrame(x).add_prefix("x").assign(x2=np.where(x[:, 2] > 0, "high", "low"))
        formula = "bs(x0, df=3) + x1 + x2 + x3" if way == "formula" else None
        options |= {"device": device, "formula": formula}
    elif way == "host":
        options["device"] = device
    else:
        x = torch.tensor(x).to(device)
    fit = tse.fit_linear(x, event, time, **options)
    found = [
        fit.coef,
        fit.summary().select_dtypes("number"),
        fit.predict_log_time(x),
        fit.predict_survival(x, TIMES, given=0.5),
        fit.predict_quantile(x, 0.2),
        fit.predict_restricted_mean(x, 1.0),
    ]
    if not {"upper", "resolution", "id"} & set(options):
        scores = fit.validate(x, EVENT, TIME, times=[1.0], competing=options.get("competing"))
        found.append(scores.select_dtypes("number"))
    return fit, x, [np.asarray(part.cpu() if torch.is_tensor(part) else part) for part in found]


def check(options, devices=(SimulatedCuda, SecondDevice)):
    _, _, expected = fit_and_use(options, "cpu")
    for kind in devices:
        with kind() as device:
            _, _, found = fit_and_use(options, DEVICE)
        tolerance = 1e-6 if kind.has_float64 else 1e-5
        for one, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)
        assert device.counts["operators"] > 300 or not kind.has_float64


def name_of(case):
    return "-".join(f"{name}{j}" for name, j in case)


@pytest.mark.slow
@pytest.mark.parametrize("case", cover(), ids=name_of)
def test_a_linear_fit_equals_the_cpus(case):
    """Without float64 the exact solver stays on the CPU, so only some cases try that device."""
    has_both = cover().index(case) % 3 == 0 or os.environ.get("BOTH_DEVICES")
    check(options_of(case), (SimulatedCuda, SecondDevice) if has_both else (SimulatedCuda,))


@pytest.mark.slow
@pytest.mark.parametrize("options", OTHERS, ids=lambda options: "-".join(options))
def test_the_other_options(options):
    check(options)


def test_no_option_is_left_out():
    tried = {
        name for choices in (*FACTORS.values(), OTHERS, [FEW]) for one in choices for name in one
    }
    tried |= {"x", "event", "time", "device", "formula"}
    assert set(inspect.signature(tse.fit_linear).parameters) - tried == set()
    assert {f.name for f in fields(LinearOptions) if f.init} | set(OPTIONAL_COLUMNS) <= tried
    networks = {name for options in NETWORKS for name in options}
    assert set(inspect.signature(tse.NeuralAFT).parameters) - networks == set()


def test_the_cover_holds_every_pair_that_is_supported():
    covered = {pair for case in cover() for pair in combinations(case, 2)}
    for names in combinations(FACTORS, 2):
        for pair in product(*([(name, j) for j in range(len(FACTORS[name]))] for name in names)):
            options = options_of(pair)
            ways = [{"censoring": way} | options for way in ("model", "ipcw")]
            assert pair in covered or not any(map(is_supported, ways)), pair


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        lambda matrix: matrix.cpu() @ matrix,
        lambda matrix: matrix + torch.zeros(len(matrix), dtype=matrix.dtype),
        lambda matrix: matrix.cpu()[torch.arange(len(matrix), device=matrix.device)],
        lambda matrix: matrix.clamp_max(torch.tensor(1e9, dtype=matrix.dtype)),
        lambda matrix: torch.from_numpy(matrix.numpy()),
        lambda matrix: matrix if matrix.is_cpu else matrix.half().double(),
    ],
)
def test_a_planted_fault_is_caught(monkeypatch, fault):
    sandwich = parametric_method.parametric_sandwich
    monkeypatch.setattr(
        parametric_method, "parametric_sandwich", lambda *args: fault(sandwich(*args))
    )
    with pytest.raises((AssertionError, TypeError), match="mixes|numpy|Not equal"):
        check({}, [SimulatedCuda])


def all_members(device, folder):
    x = torch.tensor(X, dtype=torch.float32).to(device)
    outcome = [torch.tensor(part).to(device) for part in (EVENT, TIME.astype(np.float32))]
    fit = tse.fit_linear(
        x, *outcome, tau=[0.2, 0.5], censoring="model", lam=0, cross_validate=True, **FEW
    )
    new = [torch.tensor(part).float().to(device) for part in uneven(100, seed=1)]
    fit.save(folder / "fit")
    fit.export(folder / "fit.pt2", times=TIMES, example=x)
    tse.report.write_report(fit, folder / "report.html")
    known = {"event": outcome[0], "time": outcome[1]}
    causes = tse.fit_linear(x, *outcome, censoring="model", lam=0, **FACTORS["outcome"][2])
    found = [
        *(fit.intercept, fit.stderr, fit.intercept_stderr, fit.pilot, fit.lam, fit.converged),
        *(
            fit.tau,
            fit.horizon or 0,
            len(fit.terms),
            len(fit.notes),
            len(fit.paths),
            len(fit.selected),
        ),
        *(fit.diagnostics.effective_size, fit.performance["concordance"], fit.competing is None),
        *(fit.covariance(), fit.test_terms(), fit.test_features(), fit.compare_levels(0.2, 0.5)),
        *(fit.test_levels(), fit.transform(x), fit.explain(x), fit.predict_risk(x, 1.0, given=0.5)),
        *(fit.check_fit(), fit.cross_validation(), fit.contrast({"x0": 1}, {"x0": 0})),
        *(fit.predict_time(x), fit.predict_median(x), fit.predict_interval(x)),
        fit.predict_survival_limits(x, TIMES),
        fit.conformalize(*new).predict_lower_bound(x),
        fit.residuals(x, *outcome),
        fit.importance(x, *outcome),
        fit.adjusted_survival(x, "x1", TIMES, **known),
        fit.propensity(x, "x1"),
        fit.adjusted_restricted_mean(x, "x1", 2.0, **known),
        fit.adjusted_quantile(x, "x1", 0.3, **known),
        tse.load(folder / "fit").predict_log_time(x),
        fit.as_module()(x.cpu()),
        *torch.export.load(folder / "fit.pt2").module()(x.cpu()),
        *(fit.coef, fit.summary(), fit.predict_log_time(x), fit.predict_survival(x, TIMES)),
        *(fit.predict_quantile(x, 0.2), fit.predict_restricted_mean(x, 1.0)),
        fit.predict_survival(x, outcome[1][:, None], given=outcome[1] / 2),
        fit.validate(*new, times=[1.0]),
    ]
    fit = causes
    found.append(fit.predict_incidence(x, TIMES))
    found.append(fit.adjusted_incidence(x, "x1", TIMES, **known, **FACTORS["outcome"][2]))
    fit = tse.fit_linear(x, *outcome, censoring="model", lam=0, **FACTORS["outcome"][5])
    found.append(fit.predict_survival_along(x[:2], TIMES, entry=[0.0, 1.2]))
    plain = (part.select_dtypes("number") if hasattr(part, "columns") else part for part in found)
    return [np.asarray(part.cpu() if torch.is_tensor(part) else part, float) for part in plain]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SimulatedCuda, SecondDevice])
def test_every_member_of_a_fit(kind, tmp_path, blank_plots, monkeypatch):
    expected, used = all_members("cpu", tmp_path / "cpu"), set()

    def noting(fit, name):
        used.add(name)
        return object.__getattribute__(fit, name)

    monkeypatch.setattr(tse.LinearFit, "__getattribute__", noting)
    with kind():
        found = all_members(DEVICE, tmp_path / "device")
    assert {name for name in dir(tse.LinearFit) if not name.startswith("_")} <= used
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["ipcw", "aipcw", "model"])
def test_a_streamed_file(tmp_path, censoring):
    registry().to_parquet(tmp_path / "a.parquet", row_group_size=40_000)
    options = {"id": "id", "event_values": [2], "stream": True, "lam": "bic", "tau": 0.3}
    expected = tse.analyze(tmp_path / "a.parquet", censoring=censoring, **options)
    with SimulatedCuda():
        found = tse.analyze(tmp_path / "a.parquet", censoring=censoring, device=DEVICE, **options)
    same_fit(found, expected, 1e-6)


@pytest.mark.slow
def test_the_commands_and_the_estimator(cli, blank_plots):
    pd.DataFrame(X).assign(event=EVENT, time=TIME).to_csv("a.csv", index=False)
    pd.DataFrame(np.column_stack(uneven(99, 1)), columns=[*"0123", "event", "time"]).to_csv(
        "b.csv", index=False
    )
    y = np.rec.fromarrays([EVENT, TIME])

    def run(device):
        lines = [
            "analyze a.csv --lam bic --treatment 1 --output fit --overwrite",
            "conformalize --fitted fit --data.path b.csv --output fit --overwrite",
            "test --fitted fit --data.path b.csv --times 2 --overwrite",
            "predict --fitted fit --data.path b.csv --times 2 --median --confidence 0.9 "
            "--lower_bound 0.8 --output out.csv --overwrite",
        ]
        printed = [cli(f"{line} --device {device}").out for line in lines]
        return printed, pd.read_csv("out.csv"), tse.ExpectileSurvival(device=device).fit(X, y).coef_

    expected = run("cpu")
    with SimulatedCuda() as device:
        found = run(DEVICE)
    assert found[0] == expected[0] and device.counts["operators"] > 5_000
    close(found[1], expected[1], 1e-6)
    close(found[2], expected[2], 1e-8)
    assert "cannot be used" in cli("analyze a.csv --device cuda:99", 2).err


@pytest.mark.parametrize("name", ["cuda:99", "gpu", "meta", 1.5])
def test_an_absent_device_is_named(name):
    with pytest.raises(ValueError, match="cannot be used: .* Leave it out"):
        tse.fit_linear(X, EVENT, TIME, device=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"censoring": "ipcw"}, {"censoring": "model", "lam": 0, "spread": None, "tau": 0.5}],
    ids=str,
)
def test_rows_that_are_larger_than_the_device_pass_through_it(options):
    cohort, options = simulated(400_000, 60), {"tau": 0.3} | options
    expected = tse.fit_linear(*cohort, **options)
    with SimulatedCuda(memory=cohort[0].nbytes - 1) as device:
        found = tse.fit_linear(*cohort, device=DEVICE, **options)
    same_fit(found, expected, 1e-6)
    assert device.counts["bytes uploaded"] > 2 * cohort[0].nbytes


def test_rows_that_fit_are_sent_once_and_too_little_memory_is_explained():
    cohort = simulated(3_000, 60)
    with SimulatedCuda() as device:
        tse.fit_linear(*cohort, device=DEVICE, lam=0, censoring="model")
    assert device.counts["bytes uploaded"] < 1.5 * cohort[0].nbytes
    with SimulatedCuda(memory=50_000), pytest.raises(ValueError, match="ran out of memory"):
        tse.fit_linear(*cohort, device=DEVICE)


@pytest.mark.slow
@pytest.mark.parametrize("width", [2, 40])
def test_a_block_takes_no_more_memory_than_is_allowed_for(width):
    """The heaviest fit, in a single block. Whatever else it keeps counts too."""
    x, event, time = simulated(8_000, 40)
    with SimulatedCuda(memory=AMPLE) as device:
        rows = x[:, :width].contiguous().to(DEVICE)
        tse.fit_linear(rows, event, time, censoring="model", lam=0, tau=[0.2, 0.5, 0.8])
    allowed = 8 * len(x) * (_WORK_PER_FEATURE * width + _WORK_PER_ROW)
    assert allowed / 2 < device.peak < allowed


NETWORKS = [
    {"hidden": [6], "dropout": 0.0, "min_time": 0.01},
    {"censoring": "ipcw", "horizon": "auto", "curve": "fleming-harrington", "max_weight": 3.0},
    {"censoring": "impute", "tau": [0.2, 0.5], "lr": 0.01, "weight_decay": 0.1, "patience": 1},
    {"censoring": "model", "tau": [0.8, 0.5], "n_seeds": 2, "monitor": "val_score", "mode": "min"},
    {"censoring": "model", "cuts": 3, "transform": "rank", "competing": True},
    {"censoring": "model", "encoder": torch.nn.Tanh()},
    {"censoring": "model", "lam": "auto", "keep": [1]},
    {"censoring": "aipcw", "target": "time", "tau": [0.2, 0.5], "n_seeds": 2, "lam": "auto"},
]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SimulatedCuda, SecondDevice])
@pytest.mark.parametrize("options", NETWORKS, ids=lambda options: "-".join(options))
def test_a_network_trains_as_on_the_cpu(options, kind, tmp_path):
    options = dict(options)
    causes = FACTORS["outcome"][2] if options.pop("competing", False) else {}

    def run(**device):
        torch.manual_seed(0)
        model = tse.NeuralAFT(**({} if "encoder" in options else NETWORKS[0]) | options)
        data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, batch_size=50, **causes)
        fitting = trainer(max_epochs=2, **device)
        fitting.fit(model, datamodule=data)
        fitting.save_checkpoint(tmp_path / "a.ckpt")
        (scores,) = fitting.test(model, datamodule=data, verbose=False)
        model.fitted.save(tmp_path / "fit", overwrite=True)
        return model.fitted.predict_survival(X, TIMES[:1]), scores["test_concordance"]

    expected = run()
    with kind() as device:
        found = run(**on_the_device())
    assert device.counts["operators"] > 300
    close(found[0], expected[0], 1e-3)
    close(found[1], expected[1], 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SimulatedCuda, SecondDevice])
@pytest.mark.parametrize(
    "options", [{"censoring": "model"}, {"solver": "proximal", "lam": 1.0}], ids=str
)
def test_the_linear_module(options, kind):
    def run(**device):
        data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, val_fraction=0.2)
        return train(tse.LinearAFT(**options), data, max_epochs=2, **device)

    expected = run()
    with kind():
        same_fit(run(**on_the_device()), expected, 1e-6)


def steps():
    """Modules with their loss, all without checks."""
    outcome = torch.tensor(EVENT), torch.tensor(TIME).float()
    options = {"tau": [0.8, 0.2, 0.5], "validate": False}
    imputed = tse.ImputedExpectileLoss(**options)
    imputed.refresh(torch.zeros(ROWS, 3), *outcome)
    weighted = tse.IPCWExpectileLoss.from_cohort(*outcome, horizon="auto", **options)
    augmented = tse.AIPCWExpectileLoss.from_cohort(*outcome, target="time", **options)
    losses = weighted, augmented, imputed
    for kind, loss in product((tse.LinearAFTHead, tse.NonCrossingHead), losses):
        yield kind.from_cohort(4, *outcome, tau=options["tau"]), loss
    for kind, cuts, horizon in product(
        (tse.CensoredExpectileHead, tse.CompetingRisksHead), (0, 3), (None, 4.0)
    ):
        first = outcome[0] if kind is tse.CensoredExpectileHead else outcome[0] * (1 + PLACE % 2)
        yield kind.from_cohort(4, first, outcome[1], cuts=cuts, horizon=horizon, **options), None


def one_step(head, loss, x, event, time):
    out = head(x)
    if loss is not None:
        return out, loss(out, event, time)
    value = out.loss(event, time, entry=time / 2, case_weights=time, mask=time > 0.1)
    if isinstance(out, tse.HeadOutput):
        value = value + out.loss(event, time, resolution=0.01)
    return torch.column_stack([out.log_time.flatten(1), out.survival(time[:3])]), value


@pytest.mark.parametrize("tf32", [False, True])
def test_a_step_never_waits_and_keeps_its_digits(tf32):
    batch = torch.tensor(X).float(), torch.tensor(EVENT), torch.tensor(TIME).float()
    for head, loss in steps():
        torch.manual_seed(0)
        for parameter in head.parameters():
            parameter.data += 0.3 * torch.randn_like(parameter)
        expected = one_step(head, loss, *batch)
        with SimulatedCuda(tf32=tf32) as device:
            there = [part.to(DEVICE) for part in batch]
            modules = torch.nn.ModuleList([head, loss]).to(DEVICE)
            optimizer = tse.ProximalAdam(head.parameters())
            if isinstance(head, tse.LinearAFTHead):
                optimizer.penalize(head.weight, tse.AdaptiveL1(head.weight, lam=1, n_rows=9))
            device.counts.clear()
            found = one_step(*modules, *there)
            found[1].backward()
            optimizer.step()
            assert device.counts["waits"] == device.counts["uploads"] == 0, head
            for one, other in zip(found, expected, strict=True):
                close(one, other, 1e-5)
            modules.cpu()


def test_the_device_counts_waits_and_rounds_products():
    with SimulatedCuda(tf32=True) as device:
        x = torch.tensor(X).float().to(DEVICE)
        for wait in (lambda: x.sum().item(), lambda: x[x > 0], lambda: x.new_tensor([1.0, 2.0])):
            device.counts.clear()
            wait()
            assert device.counts["waits"] == 1
        assert 1e-4 < (x.T @ x - (x.double().T @ x.double())).abs().max() < 0.1


def test_served_augmented_weights_need_no_wait():
    data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, censoring="aipcw")
    x, *outcome = next(iter(data.train_dataloader()))
    loss = tse.AIPCWExpectileLoss(tau=[0.2, 0.5], validate=False)
    expected = loss(x[:, :2], *outcome)
    with SimulatedCuda(tf32=True) as device:
        there = [part.to(DEVICE) for part in (x[:, :2], *outcome)]
        device.counts.clear()
        found = loss(*there)
        assert device.counts["waits"] == device.counts["uploads"] == 0
        close(found, expected, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SimulatedCuda, SecondDevice])
@pytest.mark.parametrize("has_causes", [False, True])
def test_an_ensemble_trains_as_on_the_cpu(has_causes, kind, tmp_path):
    rows = (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(event=EVENT, time=TIME, other=~EVENT & (PLACE % 2 == 0))
    )
    rows = rows.assign(code=PLACE % 30, few=PLACE % 3, x0=rows.x0.mask(PLACE % 7 == 0))
    read = {"categorical": ["code", "few"], "val_fraction": 0.1}
    read |= {"competing": "other"} if has_causes else {"exclude": ["other"]}
    options = {"tau": [0.2, 0.5], "horizon": 4.0, "lam": 1e-3 * has_causes, "keep": ["code"]}
    options |= {"folds": 3, "width": 8, "dropout": 0.1, "lr": 0.01, "max_steps": 20}
    assert set(options) == set(inspect.signature(tse.TabularEnsemble).parameters)

    def run(**device):
        model, data = tse.TabularEnsemble(**options), tse.SurvivalDataModule(rows, **read)
        fitting = trainer(**device)
        fitting.fit(model, datamodule=data)
        fitting.save_checkpoint(tmp_path / "a.ckpt")
        (scores,) = fitting.test(model, datamodule=data, verbose=False)
        x = torch.zeros(2, 6).to(DEVICE if device else "cpu")
        found = model.fitted.predict_survival(rows, TIMES[:1]), model.fitted.predict_time(x).cpu()
        return *found, scores["test_concordance"]

    expected = run()
    with kind() as device:
        found = run(**on_the_device())
    assert device.counts["operators"] > 300
    for one, other in zip(found, expected, strict=True):
        close(one, other, 1e-2)
