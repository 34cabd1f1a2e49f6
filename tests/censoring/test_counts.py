import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import close, tied_outcomes, uneven
from torchsurv_expectile.censoring import _counts
from torchsurv_expectile.censoring._kaplan_meier import kaplan_meier
from torchsurv_expectile.censoring._outcome import Outcome


@given(tied_outcomes(), st.integers(1, 5), st.booleans())
def test_merged_counts_of_tied_times_give_the_cohorts_curves(outcome, parts, of_censoring):
    whole = Outcome.checked(*outcome)
    tally = _counts.tally_of([whole[k::parts] for k in range(parts)], None)
    found, expected = (kaplan_meier(one, of_censoring=of_censoring) for one in (tally, whole))
    close(found.at(whole.time), expected.at(whole.time))


def test_bins_depend_on_no_order_and_keep_the_counts_at_a_horizon(monkeypatch):
    monkeypatch.setattr(_counts, "MOST_EXACT", 100)
    monkeypatch.setattr(_counts, "_WAITING", 1_000)
    whole = Outcome.checked(*uneven(60_000)[1:])
    one, other = (
        _counts.tally_of([whole[rows] for rows in order.chunk(parts)], np.pi)
        for order, parts in ((torch.arange(60_000), 1), (whole.time.argsort(), 70))
    )
    assert torch.equal(one.time, other.time) and torch.equal(one.row_weight, other.row_weight)
    assert len(one) < 25_000 and one.censored_at(np.pi).events == whole.censored_at(np.pi).events
    close(kaplan_meier(one).at(whole.time), kaplan_meier(whole).at(whole.time), 5e-4)
