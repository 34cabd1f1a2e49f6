"""A head's output: collected over batches, over sequences, and exported."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils._pytree import tree_map

import torchsurv_expectile as tse
from tests.support import close, uneven

X, EVENT, TIME = (torch.as_tensor(part) for part in uneven(60))
TIMES = [0.5, 2.0, 4.0]


@pytest.fixture(params=[0, 4], ids=["plain", "cuts"])
def head(request):
    torch.manual_seed(0)
    made = tse.CensoredExpectileHead.from_cohort(
        4, EVENT, TIME, tau=[0.2, 0.8], cuts=request.param, min_time=0.01
    )
    made.double().weight.data.normal_(0, 0.5)
    return made


def same(one, other, rows=slice(None), tolerance=1e-12):
    close(one.log_time, other.log_time[rows], tolerance)
    close(one.survival(TIMES), other.survival(TIMES)[rows], tolerance)
    close(one.quantile(0.3), other.quantile(0.3)[rows], 10 * tolerance)
    losses = other.loss(EVENT, TIME, reduction="none")[rows]
    close(one.loss(EVENT[rows], TIME[rows], reduction="none"), losses, 10 * tolerance)


def test_it_unpacks_detaches_moves_takes_rows_and_joins(head):
    out = head(X)
    log_time, _, scale, _ = out
    assert log_time is out[0] is out.log_time and scale is out.scale
    assert not out.detach().loss(EVENT, TIME).requires_grad
    assert out.to(torch.float32).survival(1).dtype == torch.float32
    for rows in (slice(3, 9), EVENT, torch.tensor([5, 1, 1])):
        same(out.take(rows), out, rows)
    same(tse.HeadOutput.join(head(batch).detach().cpu() for batch in X.split(7)), out)
    same(tree_map(lambda part: part.detach().numpy(), out), out)


def test_outputs_of_different_weights_join_but_give_no_curves(head):
    first = head(X[:5]).detach()
    head.bends.data += 0.1
    joined = tse.HeadOutput.join([first, head(X[5:])])
    close(joined.log_time[:5], first.log_time)
    with pytest.raises(ValueError, match="different weights"):
        joined.survival(TIMES)
    with pytest.raises(ValueError, match="different settings"):
        tse.HeadOutput.join([first, tse.CensoredExpectileHead(4)(X)])


def test_a_padded_sequence_gives_what_its_visits_would_as_rows(head):
    visits, event, time = X.view(12, 5, 4), EVENT[:12], TIME[:12]
    days = torch.arange(5.0).expand(12, -1).double()
    mask = days < time[:, None]
    padded_days = days.masked_fill(~mask, torch.nan)
    out, flat = head(visits), head(visits[mask])
    outcome = [part[:, None].expand(12, 5)[mask] for part in (event, time)]
    loss = out.loss(event, time, entry=padded_days, mask=mask.long())
    expected = flat.loss(*outcome, entry=days[mask])
    close(loss, expected)
    close(*(torch.autograd.grad(one, head.weight)[0] for one in (loss, expected)))
    assert out.loss(event, time, mask=mask, reduction="none").shape == (12, 5)

    ahead = out.survival(padded_days[..., None] + torch.tensor([1.0, 2.0]), given=padded_days)
    assert ahead[~mask].isnan().all()
    for visit in range(5):
        at = out.take((slice(None), visit)).survival([visit, visit + 1, visit + 2])
        close(ahead[mask[:, visit], visit], (at[:, 1:] / at[:, :1])[mask[:, visit]])
    close(out.quantile([0.2, 0.5], given=days)[mask], flat.quantile([0.2, 0.5], given=days[mask]))
    joined = tse.HeadOutput.join([head(visits[:6, :3]), head(visits[6:])])
    close(joined.survival(TIMES)[:, :3], out.survival(TIMES)[:, :3])
    assert joined.log_time[:6, 3:].isnan().all()


def test_one_column_of_times_is_for_all_rows_unless_they_have_starts(head):
    out = head(X)
    assert out.survival(TIME[:, None]).shape == (60, 60)
    close(out.survival(TIME[:, None], given=0)[:, 0], out.survival(TIME).diag())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda out: out.loss(EVENT[:5], TIME[:5]), r"shape \(12, 5\)"),
        (lambda out: out.loss(EVENT[:12], TIME[:12], mask=torch.full((12, 5), 2)), "mask must"),
        (lambda out: out.survival(torch.ones(5, 3)), "times must have shape"),
        (lambda out: out.survival(TIMES, given=-1), "given must"),
    ],
)
def test_shapes_that_do_not_match_are_refused(head, call, message):
    with pytest.raises(ValueError, match=message):
        call(head(X.view(12, 5, 4)))


class Asking(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.head = head

    def forward(self, x):
        out = self.head(x)
        return out.log_time, out.survival(TIMES), out.quantile(0.5), out.quantile([0.1, 0.3])


@pytest.mark.slow
def test_quantiles_and_curves_export_to_onnx(head, tmp_path):
    model, x = Asking(head.float()).eval(), X.float()
    shapes = ({0: torch.export.Dim("rows")},)
    torch.onnx.export(model, (x[:4],), tmp_path / "a.onnx", dynamic_shapes=shapes, verbose=False)
    found = onnxruntime.InferenceSession(tmp_path / "a.onnx").run(None, {"x": x.numpy()})
    for exported, expected in zip(found, model(x), strict=True):
        np.testing.assert_allclose(exported, expected.detach(), rtol=1e-3, atol=1e-4)


def test_the_check_for_a_loop_is_quiet_for_the_truth_and_warns_of_a_wrong_model(head, recwarn):
    draws = torch.Generator().manual_seed(0)
    x = torch.randn(3_000, 4, dtype=torch.float64, generator=draws)
    out, grid = head(x).detach(), torch.linspace(0, 6, 1_201, dtype=torch.float64)
    level = torch.rand(3_000, 1, generator=draws)
    time = grid[(out.survival(grid) > level).sum(1).clamp_max(1_200)]
    table = tse.check_fit(out, time < 6, time, x=x)
    assert len(table) == 5 and table.p_value.min() > 0.002 and not recwarn.list
    with pytest.warns(tse.FitWarning, match="disagree"):
        assert tse.check_fit(head(-x), time < 6, time).gap[0] > 0.1
