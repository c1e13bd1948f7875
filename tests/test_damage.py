"""Cut, corrupt, oversized and hostile containers."""

import bz2
import io
import lzma
import subprocess
import sys
import zipfile
from contextlib import suppress

import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from layouts import (
    NAMES,
    SAMPLES,
    TRUTH,
    class_tars,
    files,
    lay,
    parquet,
    read,
    rewrite,
    shard_files,
    table,
    tarred,
    zipped,
)

from mendata_ray import InputError
from mendata_ray.sets.formats.compression import zstd

IMAGE = SAMPLES[0][1]
CONTAINERS = {
    "a.zip": zipped(files("{name}/{key}.jpg")),
    "a.parquet": parquet(),
    "a.tar.xz": tarred(shard_files(), "xz"),
    "a.tar.bz2": tarred(shard_files(), "bz2"),
    "a.tar.zst": zstd.compress(
        tarred(shard_files()), options={zstd.CompressionParameter.checksum_flag: 1}
    ),
    "packed.tgz": tarred(files("{name}/{key}.jpg"), "gz"),
    "nested.tar": tarred(class_tars("gz")),
}


@pytest.mark.parametrize("name", CONTAINERS)
@given(share=st.floats(0, 1, exclude_max=True))
def test_a_cut_file_is_refused_by_name(tmp_path_factory, name, share):
    whole = CONTAINERS[name]
    cut = whole[: int(share * len(whole.rstrip(b"\0") if name.endswith(".tar") else whole))]
    folder = lay(tmp_path_factory.mktemp("cut"), {name: cut})
    with pytest.raises(InputError, match=rf"{name} is damaged"):
        read(folder / name, on_error="skip")


def damaged(data, whole):
    """A few bytes changed, most often near the ends, where the directories are."""
    size = len(whole)
    places = (
        st.integers(0, size - 1)
        | st.integers(max(0, size - 1500), size - 1)
        | st.integers(0, min(600, size - 1))
    )
    changed = bytearray(whole)
    for place, byte in data.draw(
        st.lists(st.tuples(places, st.integers(0, 255)), min_size=1, max_size=4)
    ):
        changed[place] = byte
    return bytes(changed)


@pytest.mark.parametrize("name", CONTAINERS)
@settings(max_examples=100)
@given(data=st.data())
def test_a_corrupt_file_is_refused_or_gives_only_true_images(tmp_path_factory, name, data):
    folder = lay(tmp_path_factory.mktemp("corrupt"), {name: damaged(data, CONTAINERS[name])})
    with suppress(InputError):
        found = read(folder / name, classes=NAMES)
        # Parquet as most tools write it has no checksums: there, only a crash would be a fault.
        assert name == "a.parquet" or found.labels.keys() <= TRUTH.keys()


@pytest.mark.parametrize(
    ("name", "whole"),
    [
        ("a.csv", table('{key}.jpg,{name},"a, b"', "file_name,label,text")),
        ("a.jsonl", table('{{"file_name": "{key}.jpg", "label": "{name}"}}')),
    ],
    ids=["csv", "jsonl"],
)
@settings(max_examples=150)
@given(data=st.data())
def test_a_corrupt_table_is_refused_or_loses_no_image(tmp_path_factory, name, whole, data):
    folder = lay(
        tmp_path_factory.mktemp("table"), files("{key}.jpg") | {name: damaged(data, whole)}
    )
    with suppress(InputError):
        assert [sample.key for sample in read(folder).samples] == [key for key, *_ in SAMPLES]
        rewrite(folder, tmp_path_factory.mktemp("out"), "same")


def test_archives_past_a_limit_are_refused_under_a_memory_cap(tmp_path):
    """Each would inflate to 4 GiB."""
    header, zeros = tarred({"a.jpg": b""})[:512], bytes(2**24)
    member = tarred({"cat/a.jpg": zeros})[: 512 + len(zeros)]
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("cat/0.jpg", zeros)
        archive.filelist *= 256  # every entry points at the same bytes
    bombs = {
        "bomb.zip": buffer.getvalue(),
        "bomb.tar.xz": lzma.compress(member, preset=0) * 256,
        "padding.tar.bz2": bz2.compress(header) + bz2.compress(zeros) * 256,
        "nested.tar": tarred({"cat.tar.zst": zstd.compress(member) * 256}),
        "deep.tar": tarred({"a.tar": tarred(class_tars())}),
        "deep.zip": zipped({"a.zip": CONTAINERS["a.zip"]}),
    }
    program = """
import resource, sys
from layouts import read
from mendata_ray import InputError
used = int(open("/proc/self/statm").read().split()[5]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**28,) * 2)
for path in sys.argv[1:]:
    try:
        read(path)
    except InputError as error:
        print(error)
"""
    paths = [lay(tmp_path, bombs) / name for name in bombs]
    run = subprocess.run(
        [sys.executable, "-c", program, *paths],
        cwd=ROOT / "tests",
        capture_output=True,
        text=True,
        check=True,
    )
    for path, line in zip(paths, run.stdout.splitlines(), strict=True):
        assert line.startswith(str(path))
        assert ("nested more deeply" if path.stem == "deep" else "data.max_inflation") in line


def test_a_zip_member_that_lies_about_its_size_is_not_inflated(tmp_path):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("cat/0.jpg", bytes(2**20))
        archive.filelist[0].file_size = 2000
    with pytest.raises(InputError, match=r"a\.zip is damaged.*cat/0\.jpg"):
        read(lay(tmp_path, {"a.zip": buffer.getvalue()}))


HOSTILE = ["../../../up", "/abs/x", "a/../../../../up", "..\\..\\..\\up", "C:/x", "cat/.."]


@pytest.mark.parametrize("format", ["shards", "folder", "parquet", "same"])
def test_no_name_or_label_escapes_the_output(tmp_path, format):
    members = files("{name}/{key}.jpg") | {f"{name}.jpg": IMAGE + name.encode() for name in HOSTILE}
    rows = [(name, IMAGE + name.encode(), name) for name in HOSTILE]
    inputs = {
        "a.zip": zipped(members),
        "a.tar": tarred(members),
        "a.parquet": parquet(rows, [name.replace("\\", "/") for name in HOSTILE] + HOSTILE[3:4]),
        "csv.zip": zipped(
            files("{key}.jpg") | {"a.csv": table("{key}.jpg,../../{name}", "file,label")}
        ),
    }
    for name in inputs:
        output = tmp_path / "1/2/3" / name
        written = rewrite(
            lay(tmp_path, inputs) / name,
            output,
            format,
            label="folder.1" if name in ("a.zip", "a.tar") else None,
        )
        assert written
        assert all(path.resolve().is_relative_to(output / "data") for path in written)
        assert not [s.key for s in read(output / "data", label="none").samples if s.problem]
    with pytest.raises(InputError, match="leads out"):
        read(lay(tmp_path, {"n.tar": tarred({"../cat.tar": class_tars()["cat.tar"]})}) / "n.tar")


@pytest.mark.parametrize("format", ["gnu", "posix"])
def test_a_sparse_member_is_named_and_its_neighbours_are_read(tmp_path, format):
    lay(tmp_path, {"b.jpg": IMAGE, "b.cls": b"1"})
    with (tmp_path / "a.jpg").open("wb") as sparse:
        for block in range(40):  # so many that the map needs blocks of its own
            sparse.seek(block * 2**16)
            sparse.write(b"x")
    command = ["tar", "-cSf", "s.tar", f"--format={format}", "a.jpg", "b.jpg", "b.cls"]
    subprocess.run(command, cwd=tmp_path, check=True)
    a, b = read(tmp_path / "s.tar").samples
    assert (a.key, b.key, b.data, b.label) == ("a", "b", IMAGE, 1)
    assert "sparse" in a.problem
