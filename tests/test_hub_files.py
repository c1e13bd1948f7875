"""`hf://` sources, against a small hub on loopback that counts what it is asked."""

import hashlib
import json
import time
from types import SimpleNamespace
from urllib.parse import parse_qs, unquote, urlsplit

import pytest
from helpers import FILTER, encoded, picture
from huggingface_hub import constants
from layouts import NAMES, SAMPLES, TRUTH, files, parquet, read, shard_files, tarred, zipped
from test_stores import serving

import mendata_ray
from mendata_ray import InputError, MendataError
from mendata_ray.config import StorageConfig
from mendata_ray.sets.samples.sources import fingerprint_of
from mendata_ray.storage import credentials
from mendata_ray.storage import doorway as storage_module
from mendata_ray.storage.doorway import Storage

SET = "hf://datasets/me/set"
SPENT = {"RateLimit": '"api";r=0;t=7'}


def blob_id(data):
    return hashlib.sha1(data).hexdigest()


def tree(hub, folder, query):
    start, entries = f"{folder}/" * bool(folder), {}
    for path, data in hub.files.items():
        if path.startswith(start):
            names = path[len(start) :].split("/")
            for depth in range(len(names) if query["recursive"][0].lower() == "true" else 1):
                own = start + "/".join(names[: depth + 1])
                facts = {"type": "file", "size": len(data)} if own == path else {}
                entries[own] = {"type": "directory", "path": own, "oid": blob_id(data)} | facts
    if not entries:
        return 404, {"X-Error-Code": "EntryNotFound"}, b""
    return 200, {}, json.dumps(list(entries.values())).encode()


def download(data, span):
    if not span:
        return 200, {}, data
    first, last = map(int, span.removeprefix("bytes=").split("-"))
    if not (part := data[first : last + 1]):
        return 416, {"Content-Range": f"bytes */{len(data)}"}, b""
    return 206, {"Content-Range": f"bytes {first}-{first + len(part) - 1}/{len(data)}"}, part


@pytest.fixture
def hub(monkeypatch):
    hub = SimpleNamespace(files={}, calls=[], refusals=[], revisions=set(), tokens=set())

    def answer(request):
        url = urlsplit(request.path)
        names = [unquote(name) for name in url.path.split("/")[1:]]
        if names[0] == "cdn":
            return download(hub.files["/".join(names[1:])], request.headers["Range"])
        if names[1:2] == ["agent-harnesses"]:  # each process of the library may ask this once
            return 404, {}, b""
        hub.tokens.add(request.headers["Authorization"])
        if hub.refusals:
            return *hub.refusals.pop(), b""
        if names[:4] == ["datasets", "me", "set", "resolve"]:
            hub.revisions.add(names[4])
            if "/".join(names[5:]) not in hub.files:
                return 404, {"X-Error-Code": "EntryNotFound"}, b""
            return 302, {"Location": f"/cdn/{url.path.split('/', 6)[6]}"}, b""
        if names[:4] != ["api", "datasets", "me", "set"]:
            return 404, {"X-Error-Code": "RepoNotFound"}, b""
        hub.calls.append(request.path)
        if names[4:5] == ["tree"]:
            return tree(hub, "/".join(names[6:]), parse_qs(url.query))
        return 200, {}, b'{"id": "me/set"}'

    with serving(answer) as hub.endpoint:
        # The library reads its variables when it is imported.
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "ENDPOINT", hub.endpoint)
        template = hub.endpoint + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setenv("HF_ENDPOINT", hub.endpoint)
        yield hub


def images(count):
    return {f"train/c{n % (count // 8)}/{n}.png": encoded(picture(n)) for n in range(count)}


@pytest.mark.parametrize(
    ("contents", "source"),
    [
        (images, "train"),
        (lambda n: {f"data/{i}.tar": tarred(shard_files()) for i in range(n // 2)}, "data/*.tar"),
        (lambda n: {f"{i}/0.tar": tarred(shard_files()) for i in range(n // 2)}, "{{0..{}}}/0.tar"),
    ],
    ids=["folders", "glob", "range"],
)
def test_more_files_take_no_more_calls(hub, contents, source):
    counts = []
    for size in (24, 48):
        hub.files, hub.calls = contents(size), []
        found = read(f"{SET}/{source.format(size // 2 - 1)}")
        assert len(found.samples) == (size if contents is images else size // 2 * len(SAMPLES))
        counts.append(len(hub.calls))
    assert counts[0] == counts[1] <= 12


def test_the_workers_of_a_run_make_no_calls(ray, hub, tmp_path, monkeypatch):
    hub.files = images(48)
    read(f"{SET}/train")
    listing, hub.calls = hub.calls, []
    # Ray is already running, and its workers inherited the tests' offline mode.
    monkeypatch.setattr(credentials, "PREFIXES", ("HF_",))
    monkeypatch.setenv("HF_HUB_OFFLINE", "0")
    monkeypatch.setenv("HF_TOKEN", "hf_secret")
    hub.tokens.clear()
    result = mendata_ray.purify(
        f"{SET}/train", output=tmp_path, config=FILTER, workers=2, progress=False
    )
    assert len(list(result.dataset())) == 48
    assert (hub.calls, hub.tokens) == (listing, {"Bearer hf_secret"})


@pytest.mark.parametrize(
    ("name", "contents"),
    [
        ("a #1 100%?.tar.gz", tarred(shard_files(), "gz")),
        ("a::b.zip", zipped(files("{name}/{key}.jpg"))),
        ("a[1].parquet", parquet()),
    ],
    ids=["shard", "zip", "parquet"],
)
def test_each_container_is_read_at_its_revision(hub, name, contents):
    hub.files = {f"data/{name}": contents, "data/classes.txt": "\n".join(NAMES).encode()}
    folder = f"{SET}@refs/convert/parquet/data"
    found = read(folder, target=1500)
    assert (found.labels, hub.revisions) == (TRUTH, {"refs/convert/parquet"})
    known_by = fingerprint_of(f"{folder}/{name}", len(contents), blob_id(contents))
    assert found.sources[0].fingerprint in (known_by, fingerprint_of(known_by, b""))


def test_the_next_run_sees_a_changed_file(hub):
    hub.files = {"0.tar": tarred(shard_files())}
    before = read(SET).sources[0].fingerprint
    hub.files = {"0.tar": tarred(shard_files(SAMPLES[::-1]))}
    assert read(SET).sources[0].fingerprint != before


def test_an_empty_file_and_a_file_in_an_archive_need_no_listing(hub):
    hub.files = {"empty": b"", "a.zip": zipped({"x": b"data"})}
    with Storage().open(f"{SET}/empty") as file:
        assert file.read() == b""
    assert (Storage().read(f"zip://x::{SET}/a.zip"), hub.calls) == (b"data", [])


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (f"{SET}/nothing", "set/nothing: no such file"),
        ("hf://datasets/me/other", "me/other: no such file"),
        ("hf://datasets/mnist", "Write hf://datasets/OWNER/NAME"),
    ],
)
def test_a_wrong_name_is_explained(hub, source, message):
    hub.files = {"0.tar": b""}
    with pytest.raises(InputError, match=message):
        read(source)


@pytest.mark.parametrize(
    ("headers", "pause"),
    [
        (SPENT, 7),
        ({"ratelimit": '"api";r=40;t=200, "resolvers";r=0;t=9'}, 9),
        ({"RateLimit": '"api";r=40;t=200'}, 0.25),
        (SPENT | {"Retry-After": "11"}, 11),
    ],
)
def test_a_spent_quota_is_waited_for(hub, monkeypatch, headers, pause):
    hub.files, hub.refusals, pauses = {"classes.txt": b"cat"}, [(429, headers)], []
    monkeypatch.setattr(storage_module, "time", SimpleNamespace(sleep=pauses.append))
    assert Storage().exists(f"{SET}/classes.txt")
    assert pauses == [pause]


def test_a_busy_hub_is_not_taken_for_a_missing_file(hub):
    hub.files, hub.refusals = {"classes.txt": b"cat"}, [(429, SPENT)]
    with pytest.raises(MendataError, match=r"classes\.txt.*rate limit"):
        Storage(StorageConfig(retries=0)).exists(f"{SET}/classes.txt")


def test_a_download_waits_for_its_quota(hub):
    hub.files, hub.refusals = {"a": b"data"}, [(429, {"RateLimit": '"resolvers";r=0;t=1'})]
    start = time.monotonic()
    assert Storage().read(f"{SET}/a") == b"data"
    assert time.monotonic() - start >= 1


@pytest.mark.parametrize("command", ["purify", "scan", "evaluate", "tune"])
@pytest.mark.parametrize("output", [f"{SET}/out", f"simplecache::{SET}/out"])
def test_the_hub_is_refused_as_an_output_before_anything_is_read(hub, command, output):
    with pytest.raises(InputError, match=r"set/out is on the Hugging Face hub.*`hf upload`"):
        getattr(mendata_ray, command)(f"{SET}/train", output=output)
    assert hub.tokens == set()


@pytest.mark.parametrize("command", ["purify", "scan", "tune"])
def test_the_hub_is_refused_as_a_feature_cache(tmp_path, command):
    config = {"engine.feature_cache": f"{SET}/cache"}
    with pytest.raises(InputError, match=r"engine\.feature_cache.*is on the Hugging Face hub"):
        getattr(mendata_ray, command)("missing", output=tmp_path / "out", config=config)
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match=r"cache/a\.npz is on the Hugging Face hub"):
        Storage().write(f"{SET}/cache/a.npz", b"")
