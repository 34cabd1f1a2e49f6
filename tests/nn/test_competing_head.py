"""The head for competing risks, and the scores for one cause."""

import itertools

import numpy as np
import pandas as pd
import pytest
import safetensors.torch
import torch
from hypothesis import given

import torchsurv_expectile as tse
from tests.support import OUTCOMES, close, tied_outcomes, weights_by_definition

ROWS, TIMES = pd.DataFrame(OUTCOMES["cohort"]), OUTCOMES["times"]
X, TIME = torch.tensor(ROWS[["age", "arm"]].to_numpy()), torch.tensor(ROWS.exact.to_numpy())
CAUSE = torch.tensor(ROWS.cause.to_numpy())
THREE = CAUSE + ((CAUSE == 2) & (X[:, 1] > 0))
RISK = np.array(OUTCOMES["risk"])


@pytest.fixture
def head():
    torch.manual_seed(0)
    made = tse.CompetingRisksHead.from_cohort(2, THREE, TIME).double()
    for one in made.heads:
        one.weight.data.normal_(0, 0.5)
        one.weight.data[3:] *= 6
    return made


def test_it_starts_near_aalen_and_johansens_curves():
    arm = torch.tensor(ROWS.arm.to_numpy() == 0)
    head = tse.CompetingRisksHead.from_cohort(2, CAUSE[arm], TIME[arm])
    close(head(X[:1]).incidence(TIMES)[0], OUTCOMES["incidence"]["estimate"][::2], 0.05)


def test_incidences_integrate_the_likelihood_and_add_up(head):
    out = head(X[:4]).detach()
    edges = torch.linspace(np.log(1.0), np.log(8.0), 4_001).double()
    middles = ((edges[1:] + edges[:-1]) / 2).exp().expand(4, -1)
    at_each = head(X[:4, None].expand(-1, 4_000, -1)).detach()
    found = out.incidence([0.5, 8.0], given=1.0)
    for code in (1, 2, 3):
        losses = at_each.negative_log_likelihood(code, middles, entry=1.0, reduction="none")
        close(found[:, code - 1, 1], (-losses).exp() @ edges.diff(), 3e-4)
    close(found[..., 0], 0)
    close(out.incidence(TIMES).sum(1) + out.survival(TIMES), 1, 1e-9)
    close(out.survival(out.quantile([0.2, 0.7])), [[0.8, 0.3]] * 4, 1e-9)
    grid = torch.linspace(0, 8, 4_001).double()
    close(out.restricted_mean(8), torch.trapezoid(out.survival(grid), grid), 1e-4)


def test_it_has_the_conveniences_of_the_other_head(head):
    out, mask = head(X.view(50, 4, 2)), TIME.view(50, 4) > 1
    padded = THREE.view(50, 4).masked_fill(~mask, -100)
    kept = head(X[mask.flatten()])
    close(
        out.loss(padded, TIME.view(50, 4), mask=mask), kept.loss(padded[mask], TIME[mask.flatten()])
    )
    close(out.take(mask).incidence(TIMES), kept.incidence(TIMES))
    joined = tse.CompetingOutput.join(head(batch).detach().cpu() for batch in X.split(70))
    close(joined.incidence(TIMES), out.incidence(TIMES).flatten(0, 1))
    assert joined.log_time.shape == (200, 3) and type(joined)(iter(joined)).causes is joined.causes
    kept.incidence(TIMES).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in head.parameters())

    with torch.device("meta"):
        back = tse.CompetingRisksHead(2, 3)
    back.load_state_dict(
        safetensors.torch.load(safetensors.torch.save(head.state_dict())), assign=True
    )
    close(back(X).incidence(TIMES), joined.incidence(TIMES))
    loss = torch.compile(lambda x: head(x).loss(THREE, TIME), backend="eager", fullgraph=True)
    close(loss(X), joined.loss(THREE, TIME))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda head: head(X).loss(THREE + 1, TIME), "from 1 to 3"),
        (lambda head: head(X).loss(TIME, THREE), r"\(cause, time\)"),
        (lambda head: head.start_from(2 * CAUSE.clamp_max(1), TIME), "No row has cause 1"),
        (lambda head: tse.metrics.cause_auc(5 * RISK, CAUSE, TIME, TIMES), "probabilities"),
    ],
)
def test_bad_causes_are_refused(head, call, message):
    with pytest.raises(ValueError, match=message):
        call(head)


def test_the_brier_score_and_the_auc_are_those_of_rs_score():
    brier, auc = (pd.DataFrame(OUTCOMES["competing"][name]) for name in ("brier", "auc"))
    both = np.stack([0 * RISK, RISK], axis=1)
    swapped = torch.where(CAUSE > 0, 3 - CAUSE, 0)
    pairs = (
        (
            tse.metrics.cause_brier_score,
            tse.metrics.CauseBrierScore,
            brier.query("model == 'model'").Brier,
        ),
        (tse.metrics.cause_auc, tse.metrics.CauseAUC, auc.query("model == 'model'").AUC),
    )
    for function, kind, expected in pairs:
        close(function(RISK, CAUSE, TIME, TIMES), expected, 1e-9)
        metric = kind(TIMES, which=2)
        for rows in np.array_split(np.arange(200), 3):
            metric.update(both[rows], swapped[rows], TIME[rows])
        close(metric.compute(), expected, 1e-9)


@given(tied_outcomes())
def test_the_concordance_counts_the_weighted_pairs(outcome):
    ended, time = outcome
    cause, risk = ended * (1 + np.arange(len(time)) % 2), np.arange(len(time)) % 3 / 3
    cause, time, risk = np.r_[cause, 1], np.r_[time, 7], np.r_[risk, 0.5]
    before = weights_by_definition(cause > 0, time)
    agree = total = 0
    for i, j in itertools.product(np.flatnonzero(cause == 1), range(len(time))):
        weight = 0
        if time[j] > time[i]:
            dropouts = np.unique(time[(cause == 0) & (time <= time[i])])
            weight = np.prod(
                [1 + ((cause == 0) & (time == u)).sum() / (time > u).sum() for u in dropouts]
            )
        elif cause[j] == 2:
            weight = before[j]
        total += before[i] * weight
        agree += before[i] * weight * (np.sign(risk[i] - risk[j]) + 1) / 2
    metric = tse.metrics.CauseConcordanceIndex()
    close(metric(risk, cause, time), agree / total)
