"""A raw ONNX export gives the fit's numbers for a table's own columns."""

import json
import runpy
import subprocess
import sys

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import FIXTURES, ROOT, close, network, uneven
from torchsurv_expectile.models._fit import result_of
from torchsurv_expectile.models._onnx_columns import terms_graph

pytestmark = pytest.mark.filterwarnings("ignore::torchsurv_expectile.FitWarning")
TIMES = [0, 0.7, 2.0, 4.0]


def cohort(n=500, seed=0):
    x, event, time = uneven(n, seed)
    draws = np.random.default_rng(seed)
    rows = pd.DataFrame({"a": x[:, 0], "dose mg": np.exp(x[:, 2]), "stamp": 1.7e9 + 99 * x[:, 3]})
    rows["größe"] = np.where(x[:, 1], "Groß", draws.choice(["klein", "mittel"], n))
    rows["stage"], rows["zip"] = draws.integers(1, 4, n), draws.integers(100, 140, n)
    for name in ("a", "größe"):
        rows.loc[draws.random(n) < 0.1, name] = np.nan
    return rows.assign(event=event, time=time)


ROWS, LATER = cohort(), cohort(seed=1)
PLAIN = {"exclude": ["zip"], "categorical": ["stage"]}
FORMULAS = [
    "ns(a, df=3) * größe + bs(`dose mg`, df=5) + poly(stamp, 3) + C(stage)",
    "log(`dose mg`) + sqrt(`dose mg`):C(stage) + I(stage * a) + scale(stamp) + C(a > 0):größe",
    "I((a > 0) & (größe == 'klein') | ~(stage != 2)) + I(-abs(a) ** 2 / exp(a)) + center(a):stamp",
    "log2(`dose mg`) + log1p(`dose mg`) + I(log10(stamp) * (a <= 0.5)) + ns(a, df=1)",
    "bs(a, knots=[0, 0.5], degree=1) + bs(stamp, df=3, degree=2) + cr(`dose mg`, df=4)",
]


@st.composite
def new_rows(draw):
    """With gaps, other spellings, unseen levels, and numbers beyond the fitted range."""

    def numbers(low, high):
        return st.floats(low, high).map(lambda value: round(value, 6)) | st.just(np.nan)

    cells = {
        "a": numbers(-3, 3) | st.sampled_from([0.0, 0.5, -999.0]),
        "dose mg": numbers(-1, 40),
        "stamp": numbers(1.7e9 - 500, 1.7e9 + 500),
        "größe": st.sampled_from(["Groß", "groß", "klein", "KLEIN", "riesig", "NA", "", None]),
        "stage": st.sampled_from([1, 2, 3, 9, np.nan]),
        "zip": st.sampled_from([100, 117, 139, 5, np.nan]),
        "joined": st.none()
        | st.dates(pd.Timestamp(2015, 1, 1).date(), pd.Timestamp(2030, 1, 1).date()),
    }
    rows = pd.DataFrame(draw(st.lists(st.fixed_dictionaries(cells), min_size=1, max_size=6)))
    return rows.assign(joined=pd.to_datetime(rows.joined))


def scored(session, rows):
    if "joined" in rows:
        rows = rows.assign(joined=(rows.joined - pd.Timestamp(0)) / pd.Timedelta(days=1))
    types = {"tensor(string)": object, "tensor(double)": float}
    inputs = {one.name: rows[one.name].to_numpy(types[one.type]) for one in session.get_inputs()}
    return session.run(None, inputs)


@pytest.mark.parametrize("missing", ["drop", "impute"])
@pytest.mark.parametrize("formula", [None, *FORMULAS])
def test_the_graph_of_the_columns_is_the_fits_transform(formula, missing):
    options = PLAIN if formula is None else {"formula": formula}
    fit = tse.analyze(ROWS, **options, missing=missing, na_values=[-999], censoring="ipcw")
    graph, name = terms_graph(result_of(fit).schema)
    output = onnx.helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, None)
    whole = onnx.helper.make_graph(graph.nodes, "terms", graph.inputs, [output], graph.constants)
    opsets = [onnx.helper.make_opsetid(*one) for one in (("", 18), ("ai.onnx.ml", 3))]
    model = onnx.helper.make_model(whole, opset_imports=opsets, ir_version=10)
    session = onnxruntime.InferenceSession(model.SerializeToString())

    @settings(max_examples=20)
    @given(new_rows())
    def agrees(rows):
        rows = pd.concat([rows, ROWS[:5]], ignore_index=True)
        (found,), expected = scored(session, rows), fit.transform(rows, unseen="empty").numpy()
        is_whole = np.isfinite(expected).all(1)
        assert np.array_equal(np.isfinite(found).all(1), is_whole) and is_whole.any()
        np.testing.assert_allclose(found[is_whole], expected[is_whole], rtol=1e-7, atol=1e-7)

    agrees()


def with_dates(rows):
    return rows.assign(joined=pd.Timestamp(2020, 1, 1) + pd.to_timedelta(rows.zip * 7, unit="D"))


def with_causes(rows):
    return rows.assign(event=rows.event * (1 + rows.index % 2))


def neural(**options):
    data = tse.SurvivalDataModule(ROWS, missing="impute", formula=options.pop("formula"))
    return network(data, lr=0.05, **options)


def pooled():
    filled = [ROWS.fillna({"a": k / 2}).assign(m=k + 1) for k in range(2)]
    return tse.analyze(pd.concat(filled), imputation="m", **PLAIN)


FITS = {
    "weights": lambda: tse.analyze(
        ROWS, formula=FORMULAS[0], missing="impute", censoring="ipcw", tau=[0.2, 0.5]
    ).conformalize(LATER),
    "parametric": lambda: tse.analyze(ROWS, **PLAIN, spread=["a"], horizon=5).conformalize(LATER),
    "competing": lambda: tse.analyze(
        with_causes(ROWS), **PLAIN, event_values=1, competing_values=2
    ),
    "pooled": pooled,
    "network": lambda: neural(formula=FORMULAS[1], censoring="model", cuts=3).conformalize(LATER),
    "selecting network": lambda: neural(formula="a + log(`dose mg`) + stamp + größe", lam="auto"),
    "ensemble": lambda: tse.fit_network(
        with_dates(ROWS), categorical=["stage", "zip"], tau=[0.2, 0.8], progress=False
    ).conformalize(with_dates(LATER)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_a_raw_export_equals_the_fit(name, tmp_path):
    fit, path = FITS[name](), tmp_path / "model.onnx"
    fit.export(path, raw=True, times=TIMES, level=0.8)
    onnx.checker.check_model(path)
    assert str(ROOT).encode() not in path.read_bytes()
    session = onnxruntime.InferenceSession(path)
    outputs = [one.name for one in session.get_outputs()]
    has_bound = result_of(fit).record.conformal is not None
    assert outputs == ["log_time", "survival", "lower_bound"][: 2 + has_bound]
    about = session.get_modelmeta().custom_metadata_map
    assert [c["name"] for c in json.loads(about["columns"])] == [
        i.name for i in session.get_inputs()
    ]
    assert json.loads(about["levels"]) == np.ravel(fit.tau).tolist()
    assert json.loads(about["horizon"]) == fit.horizon and about["version"] == tse.__version__

    @settings(max_examples=30)
    @given(new_rows(), st.booleans())
    def agrees(rows, is_alone):
        rows = rows if is_alone else pd.concat([rows, with_dates(LATER[:9])], ignore_index=True)
        found = scored(session, rows)
        close(found[0], fit.predict_log_time(rows, unseen="empty"), 1e-4, with_nan=True)
        close(found[1], fit.predict_survival(rows, TIMES, unseen="empty"), 1e-4, with_nan=True)
        if has_bound:
            bound = fit.predict_lower_bound(rows, level=0.8, unseen="empty")
            close(np.log(found[2]), bound.log(), 1e-3, with_nan=True)
        assert is_alone or np.isfinite(found[0]).any()

    agrees()


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    fit, path = tse.analyze(ROWS, **PLAIN), tmp_path / "model.onnx"
    x, event, time = uneven(60)
    images = tse.SurvivalDataModule.from_tensors(x.reshape(-1, 2, 2).astype("f"), event, time)
    refused = {
        "must end in .onnx": lambda: fit.export(tmp_path / "model.pt2", raw=True),
        "leave example out": lambda: fit.export(path, raw=True, example=x),
        "its own encoder": lambda: network(images, encoder=torch.nn.Flatten()).export(
            path, raw=True
        ),
        "no covariate": lambda: tse.analyze(ROWS, formula="1").export(path, raw=True),
        "'log_time' has the name of an output": lambda: tse.analyze(
            ROWS.rename(columns={"a": "log_time"}), **PLAIN
        ).export(path, raw=True),
        "Give level=None": lambda: (
            FITS["competing"]().conformalize(with_causes(LATER)).export(path, raw=True)
        ),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_plain_export_says_where_it_differs(tmp_path):
    with pytest.warns(tse.FitWarning, match="would fill, as in 'a'.*float32 input rounds 'stamp'"):
        tse.analyze(ROWS, **PLAIN, missing="impute").export(tmp_path / "a.pt2")
    with pytest.warns(tse.FitWarning, match="not pooled"):
        pooled().export(tmp_path / "b.pt2", times=[1])


@pytest.mark.slow
def test_a_fit_of_the_first_format_exports(tmp_path):
    folder = min((FIXTURES / "format1").glob("*/model.json")).parent
    tse.load(folder).export(tmp_path / "old.onnx", raw=True)
    assert onnxruntime.InferenceSession(tmp_path / "old.onnx").get_inputs()


@pytest.mark.slow
def test_the_churn_example_ends_in_a_process_without_torch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(ROOT / "examples/churn/train.py"))
    score = (ROOT / "examples/churn/score.py").read_text()
    check = "import sys; assert 'torch' not in sys.modules; np.savez('out', log_time, **rows)"
    subprocess.run([sys.executable, "-c", f"{score}\n{check}"], check=True, capture_output=True)
    rows = pd.DataFrame(dict(np.load("out.npz")))
    close(rows.arr_0, names["fit"].predict_log_time(rows), 1e-4)
    assert rows.arr_0[0] > rows.arr_0[1] + 0.5 and (tmp_path / "why.png").exists()
