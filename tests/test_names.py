"""Names that fsspec or a store would take for a pattern, a chain, a query or a version."""

import functools
import http.server
import pickle
import threading
from contextlib import contextmanager

import boto3
import pytest
import torch
from helpers import FILTER, encoded
from layouts import NAMES, SAMPLES, TRUTH, files, lay, read, shard_files, tarred, zipped
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.servers import FTPServer
from test_stores import azure, google

import mendata_ray
from mendata_ray import InputError, Result
from mendata_ray.config import StorageConfig
from mendata_ray.sets.inputs.listing import expand
from mendata_ray.storage.doorway import Storage
from mendata_ray.storage.urls import is_chain, join, links
from mendata_ray.synthetic import CLASSES, shapes

ODD = [
    "a[b]",
    "a*",
    "a?",
    "a::b",
    "a#1",
    "a%62",
    "a?b#c",
    "a?versionId=1",
    "b?versionid=1",
    "{a,b}",
]
BYSTANDERS = ["a", "ab", "b"]  # what those would be taken for
SHARD = tarred(shard_files())


@pytest.fixture(scope="module")
def storage(s3):
    return Storage(StorageConfig(options={"s3": s3}))


@pytest.fixture(scope="module")
def client(s3):
    """The store as it is, without fsspec."""
    keys = {"aws_access_key_id": s3["key"], "aws_secret_access_key": s3["secret"]}
    return boto3.client("s3", "us-east-1", endpoint_url=s3["endpoint_url"], **keys)


def upload(client, folder, contents):
    for path, data in contents.items():
        client.put_object(Bucket="bucket", Key=f"{folder}/{path}", Body=data)


def etags(client, folder):
    pages = client.get_paginator("list_objects_v2").paginate(Bucket="bucket", Prefix=f"{folder}/")
    return {x["Key"][len(folder) + 1 :]: x["ETag"] for x in pages.search("Contents") if x}


@pytest.mark.parametrize(
    "parts",
    [
        ["/data/zip::a"],
        ["s3://bucket/a::b.png"],
        ["s3://bucket/a::http://host/b.png"],
        ["http://[::1]:80/a.tar?from=x::s3://y"],
        ["zip://", "file:///x/a.zip"],
        ["zip://a::b/0.tar", "s3://bucket/c::d.zip"],
        ["zip://a::b", "/x/c::d.zip"],
        ["zip://a", "set.zip"],
        ["simplecache", "s3://bucket/a::b.png"],
        ["tar://a::b", "zip://c.tar", "simplecache", "https://host/a.zip"],
        ["plugin://a", "s3://bucket/set.7z"],
    ],
)
def test_a_chain_is_told_from_a_name(parts):
    url = "::".join(parts)
    assert (links(url), is_chain(url)) == (parts, len(parts) > 1)


@pytest.mark.parametrize(
    ("folder", "expected"),
    [
        ("/x", "/x/a#%.png"),
        ("simplecache::s3://b/x", "simplecache::s3://b/x/a#%.png"),
        ("tar://x::s3://b/set.tar", "tar://x/a#%.png::s3://b/set.tar"),
        ("zip::s3://b/set.zip", "zip://a#%.png::s3://b/set.zip"),
        ("https://host/x?sig=1", "https://host/x/a%23%25.png?sig=1"),
    ],
)
def test_a_file_is_joined_to_the_link_that_names_its_folder(folder, expected):
    assert join(folder, "a#%.png") == expected


@contextmanager
def ftp(folder):
    authorizer = DummyAuthorizer()
    authorizer.add_user("me", "se*cret", str(folder), perm="elradfmw")
    server = FTPServer(("127.0.0.1", 0), type("Handler", (FTPHandler,), {"authorizer": authorizer}))
    thread = threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True)
    thread.start()
    try:
        yield f"ftp://me:se*cret@127.0.0.1:{server.address[1]}", {}
    finally:
        server.close_all()


@pytest.fixture(params=["path", "local", "s3", "cached", google, azure, ftp])
def place(request, storage, tmp_path):
    if callable(request.param):
        with request.param(tmp_path) as (root, options):
            yield Storage(StorageConfig(options=options, retries=0)), root
    else:
        bucket = f"s3://bucket/{tmp_path.name}"
        roots = {"path": str(tmp_path), "local": f"local://{tmp_path}", "s3": bucket}
        yield storage, roots.get(request.param, f"simplecache::{bucket}")


def test_every_operation_takes_a_name_literally(place, tmp_path):
    storage, root = place
    names = sorted(BYSTANDERS + ODD)
    for name in names:
        for path in (f"files/{name}", f"folders/{name}/in/x"):
            if root.startswith("ftp"):  # whose client makes no folders
                (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            storage.write(f"{root}/{path}", name.encode())
    for name in ODD:
        url = f"{root}/files/{name}"
        with storage.open(url) as file:
            assert file.read() == storage.read(url) == name.encode()
        assert storage.call("size", url) == len(name)
        assert storage.names(f"{root}/folders/{name}") == ["in"]
        assert len(storage.call("find", f"{root}/folders/{name}")) == 1
        names.remove(name)
        for kind in ("files", "folders"):
            storage.remove(f"{root}/{kind}/{name}")
            storage.remove(f"{root}/{kind}/{name}")
            assert not storage.exists(f"{root}/{kind}/{name}")
            assert storage.names(f"{root}/{kind}") == names
    assert [storage.read(f"{root}/files/{name}").decode() for name in names] == BYSTANDERS


def test_a_plain_folder_of_odd_names_is_removed_whole(storage, client):
    upload(client, "whole", {f"{folder}/{name}": b"x" for folder in "xy" for name in [*ODD, "z"]})
    storage.remove("s3://bucket/whole/x")
    assert set(etags(client, "whole")) == {f"y/{name}" for name in [*ODD, "z"]}


def test_a_store_with_an_odd_path_can_be_sent_to_a_trial(storage, client):
    upload(client, "sent", {"a?versionId=1": b"odd", "a": b"plain"})
    fs, path = pickle.loads(pickle.dumps(storage.locate("s3://bucket/sent/a?versionId=1")))
    assert fs.cat_file(path) == b"odd"


def test_a_version_that_was_typed_is_still_read(storage, client):
    client.create_bucket(Bucket="versions")
    client.put_bucket_versioning(Bucket="versions", VersioningConfiguration={"Status": "Enabled"})
    first = client.put_object(Bucket="versions", Key="0.tar", Body=SHARD)["VersionId"]
    client.put_object(Bucket="versions", Key="0.tar", Body=b"later")
    url = f"s3://versions/0.tar?versionId={first}"
    found = read(url, storage=storage, classes=NAMES)
    assert (found.labels, found.sources[0].name) == (TRUTH, url)
    storage.remove(url)
    assert storage.read("s3://versions/0.tar") == b"later"


@pytest.mark.parametrize(
    "source",
    [
        "{here}/images",
        "local://{here}/images",
        "{there}/images",
        "simplecache::{there}/images",
        "zip://images::{there}/set.zip",
        "zip://shards/*.tar::simplecache::{there}/set.zip",
        "zip://shards/a::b.tar::{there}/set.zip",
        "tar://images::{there}/set.tar",
        "tar://shards::file://{here}/set.tar",
        "tar://shards/a::b.tar::file://{here}/set.tar",
        "simplecache::{there}/shards/a::b.tar",
    ],
)
def test_odd_names_are_read_from_an_odd_folder(storage, client, tmp_path, source):
    odd = zip(ODD, SAMPLES, strict=False)
    contents = files("images/{name}/{key}.jpg", SAMPLES[len(ODD) :])
    contents |= {f"images/{name}/{key}.jpg": image for key, (_, image, name) in odd}
    contents["shards/a::b.tar"] = SHARD
    contents |= {"set.zip": zipped(contents), "set.tar": tarred(contents)}
    folder = "set [1] #2 100% a::b"
    upload(client, folder, contents)
    url = source.format(here=lay(tmp_path / folder, contents), there=f"s3://bucket/{folder}")
    if "*" in url:
        assert [found for found, _ in expand(url, storage)] == [url.replace("*", "a::b")]
    else:
        assert read(url, storage=storage, classes=NAMES).labels == TRUTH


@pytest.mark.parametrize("folder", ["set[1]", "set?", "set*", "{set1,x}", "set::1"])
@pytest.mark.parametrize("root", ["s3://bucket/globs", "simplecache::s3://bucket/globs"])
def test_a_pattern_starts_after_the_folders_that_exist(storage, client, root, folder):
    upload(client, "globs", {f"{f}/{n}.tar": b"x" for f in (folder, "set1") for n in (0, 1)})
    for pattern in ("*.tar", "{0,1}.tar", "{0,1}.t?r"):
        found = [url for url, _ in expand(f"{root}/{folder}/{pattern}", storage)]
        assert found == [f"{root}/{folder}/{n}.tar" for n in (0, 1)]


@pytest.mark.parametrize(
    ("archive", "message"), [("missing.zip", "no such file"), ("0.tar", "not a zip file")]
)
def test_a_chain_whose_archive_cannot_be_opened_names_it(tmp_path, archive, message):
    with pytest.raises(InputError, match=f"{archive}.*{message}"):
        read(f"zip://b/0.tar::file://{lay(tmp_path, {'0.tar': SHARD})}/{archive}")


def test_a_review_on_a_store_touches_only_its_own_files(team, s3, client):
    data, patched = shapes(320, seed=1), {}
    rows = (data.labels != 2).nonzero()[:50, 0]
    data.images[rows, :, 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2).byte()
    data.labels[rows] = 2
    for n, row in enumerate(rows.tolist()):
        patched[row] = f"{n:02d}{['[b]', '*', '?', '::b', '?versionId=1'][n % 5]}"
    paths = [
        f"{CLASSES[label]}/{patched.get(row, f'x{row}')}.png"
        for row, label in enumerate(data.labels.tolist())
    ]
    rings = [row for row in (data.labels == 2).nonzero()[:, 0].tolist() if row not in patched]
    bystanders = {row: f"ring/{n:02d}b.png" for n, row in enumerate(rings[:30])}
    for row, image in enumerate(data.images):  # a review does not rewrite a source that is clean
        source = "clean" if row in bystanders else "mixed"
        upload(client, f"review/{source}", {bystanders.get(row, paths[row]): encoded(image)})

    def run(**review):
        settings = {"output.format": "folder", "storage.options.s3": s3, "review": review}
        result = mendata_ray.purify(
            ["s3://bucket/review/clean", "s3://bucket/review/mixed"],
            output="s3://bucket/review/out",
            config=settings,
            workers=1,
            progress=False,
        )
        return result, etags(client, "review/out/data")

    odd = {paths[row] for row in patched}
    run()
    _, before = run(reject="F1")
    assert set(before) >= odd | set(bystanders.values())
    result, after = run(accept="F1")
    assert {path: tag for path, tag in before.items() if path not in odd}.items() <= after.items()
    assert odd.isdisjoint(after)
    assert result.verify() == []


def test_an_odd_output_is_written_and_then_verified_over_http(team, tmp_path):
    contents = files("{name}/{key}.jpg") | {f"cat/{key}.jpg": SAMPLES[1][1] for key in ODD}
    source, config = lay(tmp_path / "in", contents), FILTER | {"output.format": "same"}
    output = tmp_path / "out [1] *? #2 100% a::b"
    result = mendata_ray.purify(
        f"local://{source}", output=f"local://{output}", config=config, workers=1, progress=False
    )
    assert {str(p.relative_to(output / "data")) for p in output.rglob("*.jpg")} == set(contents)
    assert result.verify() == Result.load(output).verify() == []

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=output)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        (output / "data/cat/a#1.jpg").unlink()
        problems = Result.load(f"http://127.0.0.1:{server.server_port}").verify()
        server.shutdown()
    assert problems == ["data/cat/a#1.jpg is missing"]
