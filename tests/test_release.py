"""What each release computed and stored is still what users get."""

import json
import pickle
import shutil

import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from tests import released_calls, released_calls_2
from tests.released_calls_2 import PICKLES, head_outputs, network_with_head
from tests.support import FIXTURES, close

RELEASES = {"release1": released_calls, "release2": released_calls_2}
NUMBERS = {name: json.loads((FIXTURES / name / "numbers.json").read_text()) for name in RELEASES}
CALLS = [(release, name) for release, calls in RELEASES.items() for name in calls.CALLS]
COMMANDS = [(release, name) for release, calls in RELEASES.items() for name in calls.COMMANDS]
RESUMED = [case for case in COMMANDS if case[1] in ("proximal", "neural")]
SECOND = FIXTURES / "release2"
# Calls that docs/upgrading.md lists as corrected, with the options that give their old numbers.
CORRECTED = {"analyze: levels": {"spread": ["a"]}}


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
            close(found[key], expected, tolerance(name.removeprefix("command: ")))


def assert_commands_fit(fit, release, name):
    rows = pd.read_csv(FIXTURES / release / "rows.csv")
    assert_released({"log_time": fit.predict_log_time(rows)}, release, f"command: {name}")


@pytest.mark.parametrize(("release", "name"), CALLS)
def test_a_call_gives_its_released_numbers(release, name, monkeypatch):
    if name in CORRECTED:
        cohort, options = released_calls_2.ANALYSES[short := name.removeprefix("analyze: ")]
        monkeypatch.setitem(released_calls_2.ANALYSES, short, (cohort, options | CORRECTED[name]))
    assert_released(RELEASES[release].CALLS[name](), release, name)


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


@pytest.mark.parametrize("name", PICKLES)
def test_a_released_pickle_opens_and_can_be_pickled_again(name):
    opened = pickle.loads((SECOND / f"{name}.pickle").read_bytes())
    for one in (pickle.loads(pickle.dumps(opened)), opened):
        assert_released(PICKLES[name][1](one), "release2", f"pickle: {name}")


def test_a_released_network_opens_whole_or_from_its_state_dict():
    whole = torch.load(SECOND / "network.pt", weights_only=False)
    rebuilt = network_with_head(tau=[0.2, 0.8])
    for tensor in rebuilt.state_dict().values():
        if tensor.is_floating_point():
            tensor.zero_()
    rebuilt.load_state_dict(torch.load(SECOND / "state_dict.pt"), strict=True)
    for network in (whole, rebuilt):
        assert_released(head_outputs(network), "release2", "head: stored")
