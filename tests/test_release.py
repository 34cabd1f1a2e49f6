"""What each release computed and stored is still what users get."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from tests import released_calls, released_calls_2, released_calls_3, released_calls_4
from tests.released_calls_2 import head_outputs, network_with_head
from tests.support import FIXTURES, close
from torchsurv_expectile.linear.parametric import _method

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
# Calls that the upgrade page lists as corrected, with the options that give their old numbers.
CORRECTED = {"analyze: levels": {"spread": ["a"]}}
WITH_ERRORS = [
    (release, name)
    for release, name in CALLS
    if name.startswith(("linear", "analyze")) and name not in (*CORRECTED, "analyze: start-stop")
    if release != "release4"
]

# These came from a sample of the cohort that was taken by position, and so from the rows' order.
OF_THE_SAMPLE = {"analyze: large": ["checks"]}


def tolerance(name):
    """Networks compute in float32, whose rounding differs between processors."""
    if name == "analyze: large":  # its released numbers moved this much with the order of the rows
        return 1e-4
    return 1e-4 if name.startswith(("neural", "loaders", "head", "pickle")) else 1e-7


def assert_released(found, release, name):
    assert found.keys() == NUMBERS[release][name].keys()
    for key, expected in NUMBERS[release][name].items():
        if key not in OF_THE_SAMPLE.get(name, []):
            close(found[key], expected, tolerance(name.removeprefix("command: ")), with_nan=True)


def assert_commands_fit(fit, release, name):
    rows = pd.read_csv(FIXTURES / release / "rows.csv")
    assert_released({"log_time": fit.predict_log_time(rows)}, release, f"command: {name}")


@pytest.mark.parametrize(("release", "name"), CALLS)
def test_a_call_gives_its_released_numbers(release, name, monkeypatch, request):
    """Without the allowance for small samples, or the corrected baseline of start-stop rows."""
    if release != "release4":
        request.getfixturevalue("plain_sandwich")
        monkeypatch.setattr(_method, "tied_to_time", lambda x, outcome: [])
    if release == "release2" and name in CORRECTED:
        cohort, options = released_calls_2.ANALYSES[short := name.removeprefix("analyze: ")]
        monkeypatch.setitem(released_calls_2.ANALYSES, short, (cohort, options | CORRECTED[name]))
    assert_released(RELEASES[release].CALLS[name](), release, name)


@pytest.mark.parametrize(("release", "name"), WITH_ERRORS)
def test_the_allowance_for_small_samples_moves_only_errors_and_only_so_far(release, name):
    found, most = RELEASES[release].CALLS[name](), 0.02
    if name.startswith("linear") and name != "linear: large":  # under 50 events for each term
        most = 0.15
    for key, expected in NUMBERS[release][name].items():
        if key in ("summary", "tests", "curves", "means"):
            np.testing.assert_allclose(
                np.array(found[key], float), np.array(expected, float), most, 1e-7
            )
        elif key not in OF_THE_SAMPLE.get(name, []):
            close(found[key], expected, tolerance(name))


@pytest.mark.parametrize(("release", "name"), COMMANDS)
def test_a_released_checkpoint_opens(release, name):
    kind = tse.NeuralAFT if name == "neural" else tse.LinearAFT
    model = kind.load_from_checkpoint(FIXTURES / release / f"{name}-end.ckpt", weights_only=True)
    assert_commands_fit(model.fitted, release, name)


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
