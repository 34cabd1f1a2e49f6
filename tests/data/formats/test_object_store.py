"""Tables in S3, against a server on loopback. No test here can reach another address."""

import io
import logging
import threading
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server

import torchsurv_expectile as tse
from tests.support import clinic, registry, same_fit
from torchsurv_expectile import _remote
from torchsurv_expectile.data.formats import _parquet

SECRET = "a-dummy-secret"
FRAME = clinic()


@pytest.fixture(scope="module")
def store():
    """While ``failing`` is positive, reads of part-1 fail, and each counts it down."""
    moto, state = DomainDispatcherApplication(create_backend_app), SimpleNamespace(failing=0)

    def app(request, respond):
        is_hit = request["REQUEST_METHOD"] == "GET" and "part-1" in request["PATH_INFO"]
        if not (is_hit and state.failing > 0):
            return moto(request, respond)
        state.failing -= 1
        respond("503 Service Unavailable", [("Content-Length", "0")])
        return []

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    endpoint = f"http://127.0.0.1:{server.port}"
    settings = {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ENDPOINT_URL_S3": endpoint,
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        state.system = fs.S3FileSystem(
            region="us-east-1", endpoint_override=endpoint, allow_bucket_creation=True
        )
        state.system.create_dir("bucket")
        yield state
    server.shutdown()


def put(store, key, content):
    with store.system.open_output_stream(f"bucket/{key}") as file:
        file.write(content if isinstance(content, bytes) else content.to_parquet(index=False))
    return f"s3://bucket/{key}"


def in_parts(store, folder, frame=FRAME):
    for k in range(3):
        put(store, f"{folder}/year={k}/part-{k}.parquet", frame[k::3])
    put(store, f"{folder}/_SUCCESS", b"")
    put(store, f"{folder}/year=0_$folder$", b"")
    return f"s3://bucket/{folder}/"


def test_a_file_a_folder_and_text_give_the_local_fit(store):
    expected = tse.analyze(FRAME, id="id")
    text = put(store, "a.csv", FRAME.to_csv(index=False).encode())
    for address in (put(store, "a.parquet", FRAME), in_parts(store, "parts"), text):
        same_fit(tse.analyze(address, id="id"), expected, 1e-6)


@pytest.mark.slow
def test_a_large_folder_is_streamed(store, monkeypatch):
    frame, options = registry(), {"id": "id", "event_values": [2], "censoring": "ipcw"}
    frame = frame.assign(time=frame.time.round(2) + 0.01)[frame.site != "west"]
    monkeypatch.setattr(_parquet, "_HELD_CELLS", 0)
    monkeypatch.setattr(_parquet.ParquetTable, "column", None)
    found = tse.analyze(in_parts(store, "large", frame), stream=True, horizon=3, **options)
    same_fit(found, tse.analyze(frame, horizon=3, **options), 1e-6)


def test_a_failed_read_is_tried_again_or_ends_the_fit(store, monkeypatch):
    monkeypatch.setattr(_remote, "_ATTEMPTS", 2)
    address, store.failing = in_parts(store, "shaky"), 1
    assert tse.analyze(address, id="id").diagnostics.rows == len(FRAME) and not store.failing
    store.failing = 99
    with pytest.raises(ValueError, match=r"shaky/year=1/part-1\.parquet cannot be read"):
        tse.analyze(address, id="id")
    store.failing = 0


def test_an_object_that_is_replaced_during_a_fit_ends_it(store):
    (file,) = _remote.Remote.at(put(store, "moving/a.parquet", FRAME)).parent.files().values()
    put(store, "moving/a.parquet", FRAME[:50])
    with pytest.raises(ValueError, match="has changed"), file.opened():
        pass


def test_what_is_no_table_is_refused(store):
    put(store, "lake/_delta_log/0.json", b"{}")
    for address, message in {
        "s3://bucket/nothing": "There is no object or folder s3://bucket/nothing",
        in_parts(store, "lake") + "year=1": "Delta Lake",
        put(store, "torn.parquet", FRAME.to_parquet()[:-9]): "torn.parquet cannot be read",
        Path("s3://bucket/a.parquet"): "as text",
    }.items():
        with pytest.raises(ValueError, match=message):
            tse.analyze(address)


def test_the_commands_read_and_write_there_and_keep_no_secret(store, cli, blank_plots):
    address = in_parts(store, "cohort")
    cli(f"fit --data.path {address} --data.id id")
    line = f"predict --fitted runs/cohort --data.path {address} --output"
    cli(f"{line} local.parquet")
    cli(f"{line} s3://bucket/out.parquet")
    written = io.BytesIO(store.system.open_input_file("bucket/out.parquet").read())
    assert pd.read_parquet(written).equals(pd.read_parquet("local.parquet"))
    assert "exists" in cli(f"{line} s3://bucket/out.parquet", 2).err
    assert "is the input" in cli(f"{line} {address}out.parquet", 2).err
    assert "Only the predict" in cli(f"analyze {address} --output s3://bucket/fit", 2).err
    for bad in (f"s3://dummy:{SECRET}@bucket/cohort", f"s3://bucket/cohort?secret_key={SECRET}"):
        for command in (f"fit --data.path '{bad}'", f"analyze '{bad}'", f"{line} '{bad}'"):
            printed = cli(command, 2)
            assert "credentials" in printed.err and SECRET not in printed.err + printed.out
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert not any(SECRET.encode() in path.read_bytes() + bytes(path) for path in files)
