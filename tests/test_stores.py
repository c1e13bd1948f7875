"""Stores as they really behave: their emulators, and small servers on loopback."""

import http.server
import os
import shutil
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from unittest import mock

import fsspec
import pytest
from helpers import FILTER, assert_same_data, free_port, is_listening, wait_for
from layouts import NAMES, TRUTH, lay, read, shard_files, tarred
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer

import mendata_ray
from mendata_ray.config import StorageConfig
from mendata_ray.redaction import redact
from mendata_ray.sets.inputs.listing import version
from mendata_ray.storage import doorway as storage_module
from mendata_ray.storage.credentials import adopt, credentials
from mendata_ray.storage.doorway import Storage

SHARD = tarred(shard_files())


@contextmanager
def serving(answer):
    """`answer(request)` gives the status, the headers and the body."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

        def do_GET(self):
            status, headers, body = answer(self)
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(body)}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_file_is_known_by_its_date_and_query_but_not_its_signature():
    headers = {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}
    with serving(lambda _: (200, headers, SHARD)) as base:

        def identity(query):
            (source,) = read(f"{base}/get?{query}").sources
            return source.name, source.fingerprint

        first = identity("id=1&X-Amz-Signature=secret&Expires=1")
        assert "secret" not in str(first)
        assert identity("id=1&X-Amz-Signature=other&Expires=2") == first
        assert not {*identity("id=2")} & {*first}
        headers["Last-Modified"] = "Tue, 02 Jan 2024 00:00:00 GMT"
        assert identity("id=1")[1] != first[1]
        headers.clear()
        assert "no ETag or date" in read(f"{base}/a.tar").warnings
    assert version({"size": 5, "blob_id": "a", "last_commit": None}) != version(
        {"size": 5, "blob_id": "b"}
    )


def test_a_signed_url_is_sent_as_it_was_given():
    signed = "/a%2Fb%7E.tar?sig=x%2Fy%3D%3A+z/"

    def answer(request):
        if request.path == "/caf%C3%A9%20100%25.tar":
            return 302, {"Location": signed}, b""
        return (200, {"ETag": "1"}, SHARD) if request.path == signed else (403, {}, b"")

    with serving(answer) as base:
        for path in (signed, "/café 100%.tar"):
            assert read(base + path, classes=NAMES).labels == TRUTH


def test_retry_after_is_obeyed(monkeypatch):
    answers, pauses = [(200, {}, b"data"), (429, {"Retry-After": "7"}, b"")], []
    monkeypatch.setattr(storage_module, "time", type("Clock", (), {"sleep": pauses.append}))
    with serving(lambda _: answers.pop()) as base:
        assert Storage().read(f"{base}/a") == b"data"
    assert pauses == [7]


def test_a_busy_server_is_not_taken_to_lack_a_file():
    statuses = {"/busy": 503, "/absent": 404, "/hidden": 403, "/there": 200}
    storage = Storage(StorageConfig(retries=0))
    with serving(lambda request: (statuses[request.path], {}, b"")) as base:
        found = [storage.exists(f"{base}/{name}") for name in ("absent", "hidden", "there")]
        assert found == [False, False, True]
        with pytest.raises(mendata_ray.MendataError, match=r"503.*Repeat the command"):
            storage.exists(f"{base}/busy")


def test_http_goes_through_the_users_proxy(monkeypatch):
    with serving(lambda request: (200, {}, request.path.encode())) as proxy:
        monkeypatch.setenv("http_proxy", proxy)
        monkeypatch.setenv("no_proxy", "")
        unserved = f"http://127.0.0.1:{free_port()}/a.tar"
        assert Storage().read(unserved) == unserved.encode()


def test_a_users_options_join_ours_and_serve_every_name_of_their_store():
    options = {
        "s3": {"anon": True, "config_kwargs": {"read_timeout": 7, "max_pool_connections": 3}},
        "http": {"client_kwargs": {"headers": {"X-Team": "a.b"}}},
    }
    storage = Storage(StorageConfig(options=options, timeout_seconds=5))
    bucket, site = (storage.locate(url)[0] for url in ("s3a://bucket/a", "http://127.0.0.1/a"))
    assert bucket.anon
    assert bucket.config_kwargs == options["s3"]["config_kwargs"] | {"connect_timeout": 5}
    assert site.client_kwargs["timeout"].sock_read == 5
    assert site.client_kwargs["headers"] == {"X-Team": "a.b"}


@pytest.mark.parametrize("status", [401, 403])
def test_a_bucket_of_google_that_refuses_is_not_asked_again(status):
    asked = []

    def refuse(request):
        asked.append(request.path)
        return status, {}, b'{"error": {"message": "Not allowed"}}'

    with serving(refuse) as base:
        options = {"gcs": {"endpoint_url": base, "token": "anon", "project": "test"}}
        with pytest.raises(mendata_ray.InputError, match=r"Not allowed.*your access"):
            Storage(StorageConfig(options=options)).read("gs://bucket/a.tar")
    assert len(asked) == len(set(asked))


def test_a_node_keeps_its_own_keys_if_it_lacks_the_drivers_profile_or_files(tmp_path):
    (config := tmp_path / "config").write_text("[profile shared]\nregion = eu-west-1\n")
    drivers = {"AWS_CONFIG_FILE": str(config), "AWS_SECRET_ACCESS_KEY": "/looks/like/a/path"}
    lacking = {"AWS_PROFILE": "laptop", "GOOGLE_APPLICATION_CREDENTIALS": str(tmp_path / "key")}
    with mock.patch.dict(os.environ, clear=True):
        adopt(drivers | lacking)
        assert dict(os.environ) == drivers
        adopt({"AWS_PROFILE": "shared"})
        assert os.environ["AWS_PROFILE"] == "shared"


def test_a_timeout_of_the_hubs_client_is_retried():
    from huggingface_hub import get_session

    delays = [0, 1]
    with serving(lambda _: (time.sleep(delays.pop()), (200, {}, b"data"))[1]) as base:
        answer = Storage().retrying(base, lambda: type(get_session())().get(base, timeout=0.3))
    assert answer.content == b"data"


def test_a_glob_over_ftp_keeps_its_host(tmp_path):
    authorizer = DummyAuthorizer()
    authorizer.add_user("me", "secret", str(lay(tmp_path, {"set/0.tar": SHARD})))
    server = FTPServer(("127.0.0.1", 0), type("Handler", (FTPHandler,), {"authorizer": authorizer}))
    threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
    try:
        for path in ("set/*.tar", "set"):
            found = read(f"ftp://me:secret@127.0.0.1:{server.address[1]}/{path}", classes=NAMES)
            assert found.labels == TRUTH
            assert found.sources[0].name == f"ftp://127.0.0.1:{server.address[1]}/set/0.tar"
    finally:
        server.close_all()


def test_a_worker_gets_the_drivers_variables_although_fsspec_was_imported(ray, monkeypatch):
    def look(variables):
        from mendata_ray.engine.cluster import process

        process.prepare(1, variables)
        return fsspec.config.conf["webhdfs"], os.environ["HF_TOKEN"]

    monkeypatch.setenv("FSSPEC_WEBHDFS_USER", "me")
    monkeypatch.setenv("HF_TOKEN", "hf_secret")
    task = ray.remote(max_calls=1)(look)
    assert ray.get(task.remote(credentials())) == ({"user": "me"}, "hf_secret")


@contextmanager
def running(command, port, **options):
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    ) as server:
        try:
            wait_for(lambda: is_listening(port))
            yield
        finally:
            server.kill()


@contextmanager
def google(folder):
    port = free_port()
    command = [
        sys.executable,
        "-m",
        "gcp_storage_emulator",
        "start",
        "--host=127.0.0.1",
        f"--port={port}",
        "--in-memory",
        "--default-bucket=bucket",
    ]
    with running(command, port, cwd=folder):
        yield (
            "gs://bucket",
            {
                "gs": {
                    "endpoint_url": f"http://127.0.0.1:{port}",
                    "token": "anon",
                    "project": "test",
                }
            },
        )


@contextmanager
def azure(folder):
    if not (program := shutil.which("azurite-blob")):
        pytest.skip("needs Azurite: npm install --global azurite")
    port, key = free_port(), "c2VjcmV0LWtleQ=="
    command = [
        program,
        f"--blobPort={port}",
        "--inMemoryPersistence",
        "--skipApiVersionCheck",
        "--disableTelemetry",
    ]
    connection = (
        f"AccountName=account;AccountKey={key};BlobEndpoint=http://127.0.0.1:{port}/account"
    )
    with running(
        command, port, cwd=folder, env=os.environ | {"AZURITE_ACCOUNTS": f"account:{key}"}
    ):
        fsspec.filesystem("abfs", connection_string=connection).mkdir("bucket")
        yield (
            "abfs://bucket@account.dfs.core.windows.net",
            {"abfs": {"connection_string": connection}},
        )


@pytest.mark.parametrize("emulator", [google, azure])
def test_from_bucket_to_bucket(team, emulator, poisoned, purified, tmp_path):
    with emulator(tmp_path) as (bucket, options):
        storage = Storage(StorageConfig(options=options))
        for role, folder in poisoned.sources.items():
            for path in folder.iterdir():
                storage.write(f"{bucket}/{role}/{path.name}", path.read_bytes())
        config = FILTER | {"storage.options": options}
        sets = f"{bucket}/untrusted/part-*", f"{bucket}/reference"
        result = mendata_ray.purify(*sets, output=f"{bucket}/out", config=config, workers=1)
        assert result.verify() == []
        assert result.manifest["inputs"][1]["name"] == f"{bucket}/untrusted/part-0.tar"
        lay(tmp_path / "data", {url.rpartition("/")[2]: storage.read(url) for url in result.shards})
    assert_same_data(tmp_path, purified.output)


def test_only_secrets_are_redacted():
    assert redact("abfs://c@a.dfs.core.windows.net/x") == "abfs://c@a.dfs.core.windows.net/x"
    assert redact("ftp://me:pw@host/x https://token@host/y?sig=1") == "ftp://host/x https://host/y"
