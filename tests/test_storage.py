"""Real servers on loopback, and stores that fail."""

import errno
import functools
import http.server
import resource
import threading
import time
from collections import Counter
from pathlib import Path

import fsspec
import pytest
from helpers import FILTER, SECRET, assert_same_data
from layouts import TRUTH, class_tars, files, parquet, read, tarred, zipped

import mendata_ray
from mendata_ray import InputError, MendataError
from mendata_ray.config import StorageConfig
from mendata_ray.engine import ray_team
from mendata_ray.storage import lock
from mendata_ray.storage.doorway import Storage


def test_s3_in_and_out_with_credentials_that_only_the_driver_has(
    ray, s3, poisoned, purified, tmp_path, monkeypatch, capfd
):
    store = fsspec.filesystem("s3", **s3, use_listings_cache=False)
    store.put(str(poisoned.untrusted.parent), "bucket/in", recursive=True)
    # Ray is already running, so its workers cannot have inherited these.
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "tester")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    config = FILTER | {
        "storage.options.s3.endpoint_url": s3["endpoint_url"],
        "storage.options.s3.token": f"{SECRET}-token",
    }
    result = mendata_ray.purify(
        "s3://bucket/in/untrusted/*",
        "s3://bucket/in/reference",
        output="s3://bucket/out",
        config=config,
        workers=2,
    )
    assert result.verify() == []
    assert len(list(result.dataset())) == 1600
    store.get("bucket/out", str(tmp_path / "out"), recursive=True)
    assert_same_data(tmp_path / "out", purified.output)
    logs = Path(ray._private.worker._global_node.get_logs_dir_path())
    kept = [path for folder in (tmp_path, logs) for path in folder.rglob("*") if path.is_file()]
    assert [path for path in kept if SECRET.encode() in path.read_bytes()] == []
    assert SECRET not in f"{capfd.readouterr()} {result} {result!r}"


def test_a_lease_keeps_out_a_second_run_but_not_a_successor(s3, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.4)
    storage = Storage(StorageConfig(options={"s3": s3}))
    with (
        lock.exclusive(storage, "s3://bucket/locked"),
        pytest.raises(InputError, match="Another run"),
    ):
        lock.exclusive(storage, "s3://bucket/locked").__enter__()
    storage.write("s3://bucket/locked/state/lock", b"left by a killed run")
    with lock.exclusive(storage, "s3://bucket/locked") as check:
        check()


@pytest.mark.parametrize("remote", [False, True])
def test_a_failed_write_publishes_nothing(s3, tmp_path, remote):
    storage, folder = (
        Storage(StorageConfig(options={"s3": s3})),
        "s3://bucket/w" if remote else str(tmp_path),
    )
    with pytest.raises(OSError, match="full"), storage.publish(f"{folder}/a.tar") as file:
        file.write(bytes(10_000_000))
        raise OSError(errno.ENOSPC, "full")
    assert storage.names(folder) == []


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("a.zip", zipped(files("{name}/{key}.jpg"))),
        ("a.parquet", parquet()),
        ("nested.tar", tarred(class_tars())),
        ("packed.tar.xz", tarred(files("{name}/{key}.jpg"), "xz")),
    ],
    ids=["zip", "parquet", "nested", "packed"],
)
def test_each_container_is_read_from_a_store_and_over_http(s3, name, contents):
    store, storage = fsspec.filesystem("s3", **s3), Storage(StorageConfig(options={"s3": s3}))
    store.pipe(f"bucket/{name}/{name}", contents)
    for url in (f"s3://bucket/{name}", store.url(f"bucket/{name}/{name}")):
        assert read(url, storage=storage, target=1500).labels == TRUTH


def test_a_failed_upload_names_the_output_and_not_the_input(s3):
    storage = Storage(StorageConfig(options={"s3": s3}, retries=0))

    def copy():
        with storage.publish("s3://no-such-bucket/out/0.tar") as file:
            file.write(b"data")

    with pytest.raises(MendataError, match=r"^s3://no-such-bucket/out/0\.tar"):
        storage.retrying("input.tar", copy)


class Unreliable(http.server.SimpleHTTPRequestHandler):
    """No range requests. Each shard's first download is cut off, refused or stalled."""

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        self.server.visits[self.path] += 1
        fault = (
            self.server.visits[self.path] <= self.server.failures and self.path.split("part-")[1][0]
        )
        if fault == "1":
            self.send_error(503)
        elif fault == "2":
            time.sleep(3)
        elif fault:
            with self.send_head() as file:
                self.wfile.write(file.read(50_000))
        else:
            super().do_GET()


@pytest.fixture
def web(poisoned):
    handler = functools.partial(Unreliable, directory=poisoned.untrusted)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.visits, server.failures = Counter(), 1
        threading.Thread(target=server.serve_forever, daemon=True).start()
        base = f"http://user:{SECRET}@127.0.0.1:{server.server_port}"
        server.shards = [
            f"{base}/part-{i}.tar{'.gz' * (i % 2)}?signature={SECRET}" for i in range(6)
        ]
        yield server
        server.shutdown()


def test_http_that_drops_refuses_and_stalls(team, web, poisoned, purified, tmp_path):
    options = {
        "output": tmp_path,
        "workers": 1,
        "config": FILTER | {"storage.timeout_seconds": 2, "storage.retries": 1},
    }
    web.failures = 1000
    with pytest.raises(MendataError, match=r"part-0\.tar.*tried 2 times") as stop:
        mendata_ray.purify(web.shards, poisoned.reference, **options)
    assert SECRET not in str(stop.value)
    web.visits, web.failures = Counter(), 1
    mendata_ray.purify(web.shards, poisoned.reference, **options)
    assert_same_data(tmp_path, purified.output)
    assert not any(SECRET.encode() in path.read_bytes() for path in tmp_path.rglob("*.*"))


def test_a_full_disk_stops_cleanly_and_the_run_resumes(
    ray, poisoned, purified, tmp_path, monkeypatch
):
    class Cramped(ray_team.Worker):
        def write(self, piece, rounds):
            # The kernel refuses the write part-way through the shard, as on a full disk.
            resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, resource.RLIM_INFINITY))
            return super().write(piece, rounds)

    with monkeypatch.context() as patch, pytest.raises(MendataError, match="Free some space"):
        patch.setattr(ray_team, "Worker", Cramped)
        mendata_ray.purify(**poisoned.sources, output=tmp_path, config=FILTER, workers=1)
    assert not [*tmp_path.glob("data/*.tar"), *tmp_path.glob("manifest.json")]
    assert (
        mendata_ray.purify(**poisoned.sources, output=tmp_path, config=FILTER, workers=1).verify()
        == []
    )
    assert not list(tmp_path.rglob("*.partial"))
    assert_same_data(tmp_path, purified.output)
