"""A head's state: its settings, and how it starts after the meta device."""

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torchsurv_expectile as tse
from tests.support import close, pbc

_, EVENT, TIME = pbc()
X = torch.randn(5, 3, generator=torch.Generator().manual_seed(0))
Head = tse.CensoredExpectileHead


def stored(head):
    return safetensors.torch.load(safetensors.torch.save(head.state_dict()))


@pytest.mark.parametrize("cuts", [0, 4])
def test_a_loaded_head_takes_the_settings_that_it_left_at_their_defaults(cuts):
    trained = Head.from_cohort(3, EVENT, TIME, tau=0.2, horizon=500.1, min_time=0.5, cuts=cuts)
    new = Head(3, cuts=cuts)
    with pytest.warns(tse.FitWarning, match="trained with tau=0.2, horizon=500.1, min_time=0.5"):
        new.load_state_dict(stored(trained))
    close(new(X).log_time, trained(X).log_time, 0)
    assert torch.equal(new.settings, trained.settings)


def test_it_keeps_a_setting_that_was_chosen_and_says_so(recwarn):
    state = stored(Head.from_cohort(3, EVENT, TIME, tau=0.2))
    Head(3, tau=0.2).load_state_dict(state)
    assert not recwarn.list
    with pytest.warns(tse.FitWarning, match="keeps tau=0.8"):
        (new := Head(3, tau=0.8)).load_state_dict(state)
    close(new(X).log_time, Head.from_cohort(3, EVENT, TIME, tau=0.8)(X).log_time, 0)


def test_a_state_of_the_same_shape_but_another_kind_is_refused():
    with pytest.raises(RuntimeError, match="built with tau=0.5, cuts=2"):
        Head(3, tau=[0.2, 0.8]).load_state_dict(stored(Head(3, cuts=2)))


def test_settings_survive_half_precision_and_averaging(recwarn):
    options = {"tau": [0.123, 0.9], "horizon": 1234.567}
    head = Head.from_cohort(3, EVENT, TIME, **options)
    averaged = AveragedModel(head, multi_avg_fn=get_ema_multi_avg_fn(0.999), use_buffers=True)
    for _ in range(3):
        averaged.update_parameters(head)
    Head(3, **options).load_state_dict(averaged.module.bfloat16().state_dict())
    assert not recwarn.list


def filled_one_by_one(model, state):
    """As Hugging Face's loader does. What the state lacks gets memory that holds anything."""
    for name, tensor in model.state_dict(keep_vars=True).items():
        value = state.get(name, torch.full(tensor.shape, torch.nan))
        owner, _, leaf = name.rpartition(".")
        is_parameter = isinstance(tensor, nn.Parameter)
        setattr(model.get_submodule(owner), leaf, nn.Parameter(value) if is_parameter else value)
    return model.eval()


def log_time(head):
    out = head(X)
    return out if isinstance(out, torch.Tensor) else out.log_time


KINDS = {
    "plain": lambda: Head.from_cohort(3, EVENT, TIME),
    "cuts": lambda: Head.from_cohort(3, EVENT, TIME, cuts=8),
    "no cohort": lambda: Head(3, cuts=8),
    "linear": lambda: tse.LinearAFTHead.from_cohort(3, EVENT, TIME),
    "levels": lambda: tse.NonCrossingHead.from_cohort(3, EVENT, TIME, tau=[0.2, 0.8]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_head_built_on_the_meta_device_starts_as_any_other(kind):
    usual, trained = KINDS[kind](), KINDS[kind]()
    for parameter in trained.parameters():
        parameter.data.normal_(0, 0.3)
    with torch.device("meta"):
        emptied, missing, loaded, assigned = (KINDS[kind]() for _ in range(4))
    close(log_time(emptied.to_empty(device="cpu")), log_time(usual), 0)
    close(log_time(filled_one_by_one(missing, {})), log_time(usual), 0)
    close(log_time(filled_one_by_one(loaded, stored(trained))), log_time(trained), 0)
    assigned.load_state_dict(stored(trained), assign=True)
    close(log_time(assigned.eval()), log_time(trained), 0)
    trained.reset_parameters()
    close(log_time(trained), log_time(usual), 0)


def test_a_loader_that_sets_tensors_one_by_one_brings_the_settings_or_does_without():
    trained = Head.from_cohort(3, EVENT, TIME, tau=0.2)
    earlier = {name: tensor for name, tensor in stored(trained).items() if name != "settings"}
    with torch.device("meta"):
        default, same = Head(3), Head(3, tau=0.2)
    with pytest.warns(tse.FitWarning, match="tau=0.2"):
        close(log_time(filled_one_by_one(default, stored(trained))), log_time(trained), 0)
    close(log_time(filled_one_by_one(same, earlier)), log_time(trained), 0)


def test_training_cuts_that_no_cohort_placed_gets_a_note(recwarn):
    with pytest.warns(tse.FitWarning, match="start_from"):
        Head(3, cuts=8)(X)
    started, loaded = Head(3, cuts=8).start_from(EVENT, TIME), Head(3, cuts=8)
    loaded.load_state_dict(stored(started))
    close(loaded(X).log_time, started(X).log_time, 0)
    assert not recwarn.list
