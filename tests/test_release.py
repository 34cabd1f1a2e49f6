"""What each release computed and stored is still what users get."""

import json
import pickle
import shutil
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from tests import released_calls, released_calls_2, released_calls_3, released_calls_4
from tests.released_calls_2 import head_outputs, network_with_head
from tests.support import FIXTURES, close, simulated, train

RELEASES = {
    "release1": released_calls,
    "release2": released_calls_2,
    "release3": released_calls_3,
    "release4": released_calls_4,
}
NUMBERS = {name: json.loads((FIXTURES / name / "numbers.json").read_text()) for name in RELEASES}
CALLS = [(release, name) for release, calls in RELEASES.items() for name in calls.CALLS]
COMMANDS = [(release, name) for release, calls in RELEASES.items() for name in calls.COMMANDS]
RESUMED = [case for case in COMMANDS if case[1] in ("proximal", "neural")]
PICKLES = [(r, name) for r, calls in RELEASES.items() for name in getattr(calls, "PICKLES", ())]
SECOND, THIRD = FIXTURES / "release2", FIXTURES / "release3"


class Corrected(NamedTuple):
    """Released numbers that docs/reference/upgrading.md lists as wrong. All others must stay."""

    keys: tuple[str, ...]
    share: float | None = None
    """By how much of itself a number may have moved, if there is such a limit."""
    columns: tuple[int, ...] | None = None
    """Of a table, if the others stay."""


def small_sample_errors(share):
    return [Corrected(("summary",), share, columns=(1,)), Corrected(("tests",), share)]


FEW_EVENTS = ["default", "levels", "paper", "cv", "unscaled", "horizon", "strata", "capped"]
FEW_EVENTS += ["own weights", "collinear", "wide", "frame"]
ERRORS = ("errors", "selective", "tests", "tests of one term", "tests of several terms")
CORRECTED = {
    # Standard errors on little data were too small.
    **{("release1", f"linear: {name}"): small_sample_errors(0.15) for name in FEW_EVENTS},
    **{
        ("release2", f"analyze: {name}"): small_sample_errors(0.02)
        for name in ("uncensored cv", "clusters", "weights in clusters")
    },
    ("release2", "analyze: treatment"): [Corrected(("curves", "means"), 2e-4, columns=(2, 3))],
    # Its sample was taken by position, and so followed the order of the rows.
    ("release2", "analyze: large"): [Corrected(("checks",))],
    # A covariate that changes with time stood in for the baseline hazard.
    ("release3", "analyze: start-stop"): [Corrected(("coef", "summary", "incidence"))],
    # Standard errors were too large: up to a horizon, and on a bump of a flexible density.
    ("release4", "analyze: bic to a horizon"): [Corrected(ERRORS)],
    ("release4", "analyze: start-stop"): [Corrected(ERRORS)],
    # A joint test took the fewest degrees of freedom among its terms.
    **{
        ("release4", f"analyze: {name}"): [Corrected(("tests of several terms",), 0.02)]
        for name in ("levels", "sampling weights", "counts")
    },
}
# The upgrading page gives these options, with which the call has its released numbers again.
RESTORING = {("release2", "analyze: levels"): {"spread": ["a"]}}


def tolerance(name):
    """Networks compute in float32, whose rounding differs between processors."""
    if name == "analyze: large":  # its released numbers moved this much with the order of the rows
        return 1e-4
    return 1e-4 if name.startswith(("neural", "loaders", "head", "pickle")) else 1e-7


def assert_released(found, release, name):
    assert found.keys() == NUMBERS[release][name].keys()
    for key, released in NUMBERS[release][name].items():
        values = found[key].detach() if torch.is_tensor(found[key]) else found[key]
        values, released = np.asarray(values, float), np.asarray(released, float)
        is_corrected = np.zeros(released.shape, bool)
        for keys, share, columns in CORRECTED.get((release, name), []):
            if key in keys:
                is_corrected[... if columns is None else (..., columns)] = True
                if share is not None:
                    np.testing.assert_allclose(values, released, share, 1e-7)
        assert values.shape == released.shape
        limit = tolerance(name.removeprefix("command: "))
        close(values[~is_corrected], released[~is_corrected], limit, with_nan=True)


def assert_commands_fit(fit, release, name):
    rows = pd.read_csv(FIXTURES / release / "rows.csv")
    assert_released({"log_time": fit.predict_log_time(rows)}, release, f"command: {name}")


@pytest.mark.parametrize(("release", "name"), CALLS)
def test_a_call_gives_its_released_numbers(release, name):
    restoring = RESTORING.get((release, name))
    call = RELEASES[release].CALLS[name]
    assert_released(call() if restoring is None else call(**restoring), release, name)


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), CORRECTED)
def test_a_call_is_listed_as_corrected_only_if_it_was(release, name, monkeypatch):
    found = RELEASES[release].CALLS[name]()
    monkeypatch.delitem(CORRECTED, (release, name))
    with pytest.raises(AssertionError):
        assert_released(found, release, name)


@pytest.mark.parametrize(("release", "name"), COMMANDS)
def test_a_released_checkpoint_opens(release, name):
    kind = tse.NeuralAFT if name == "neural" else tse.LinearAFT
    model = kind.load_from_checkpoint(FIXTURES / release / f"{name}-end.ckpt", weights_only=True)
    assert_commands_fit(model.fitted, release, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name", "resumed"),
    [*((*case, False) for case in COMMANDS), *((*case, True) for case in RESUMED)],
)
def test_a_released_config_repeats_its_fit_from_the_start_or_the_middle(
    release, name, resumed, cli, blank_plots
):
    stem = FIXTURES / release / name
    shutil.copy(stem.with_name("rows.csv"), "rows.csv")
    cli(f"fit --config {stem}.yaml" + f" --ckpt_path {stem}-middle.ckpt" * resumed)
    assert_commands_fit(tse.load("fit"), release, name)


@pytest.mark.parametrize(("release", "name"), PICKLES)
def test_a_released_pickle_opens_and_can_be_pickled_again(release, name):
    opened = pickle.loads((FIXTURES / release / f"{name}.pickle").read_bytes())
    for one in (pickle.loads(pickle.dumps(opened)), opened):
        assert_released(RELEASES[release].PICKLES[name][1](one), release, f"pickle: {name}")


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), [case for case in PICKLES if "module" in case[1]])
def test_a_released_module_keeps_its_options_and_can_be_fitted_again(release, name):
    opened = pickle.loads((FIXTURES / release / f"{name}.pickle").read_bytes())
    if isinstance(opened, tse.SurvivalDataModule):
        assert train(tse.LinearAFT(lam=0), opened).terms == opened.terms
        return
    assert opened._options == type(opened)(**opened.hparams)._options
    data = tse.SurvivalDataModule.from_tensors(*simulated(80, 6))
    assert train(opened, data, max_epochs=1).predict_log_time(simulated(9, 6)[0]).isfinite().all()


def refilled(network, path):
    for tensor in network.state_dict().values():
        if tensor.is_floating_point():
            tensor.zero_()
    network.load_state_dict(torch.load(path), strict=True)
    return network


def test_a_released_network_opens_whole_or_from_its_state_dict():
    whole = torch.load(SECOND / "network.pt", weights_only=False)
    for network in (whole, refilled(network_with_head(tau=[0.2, 0.8]), SECOND / "state_dict.pt")):
        assert_released(head_outputs(network), "release2", "head: stored")


@pytest.mark.parametrize("name", released_calls_3.NETWORKS)
def test_a_released_network_with_cuts_opens_whole_or_from_its_state_dict(name):
    make, ask = released_calls_3.NETWORKS[name]
    whole = torch.load(THIRD / f"{name}_network.pt", weights_only=False)
    for network in (whole, refilled(make(), THIRD / f"{name}_state.pt")):
        assert_released(ask(network), "release3", f"head: stored {name}")


def test_a_released_optimizer_goes_on_from_its_state_dict():
    optimizer = released_calls_3.proximal_adam()
    optimizer.state.clear()
    optimizer.load_state_dict(torch.load(THIRD / "optimizer_state.pt"))
    assert_released(released_calls_3.proximal_steps(optimizer), "release3", "pickle: optimizer")


def test_a_released_optimizer_with_groups_goes_on_from_its_state_dict():
    optimizer = released_calls_4.group_optimizer()
    optimizer.state.clear()
    optimizer.load_state_dict(torch.load(FIXTURES / "release4" / "optimizer_state.pt"))
    assert_released(released_calls_4.group_steps(optimizer), "release4", "pickle: optimizer")


def test_a_released_checkpoint_of_a_users_own_module_resumes():
    found = released_calls_3.own_module(resumed=THIRD / "own-middle.ckpt")
    assert_released(found, "release3", "neural: own module")
