"""Reading tars as people make them, and noticing when they are not whole."""

import gzip
import io
import json
import pickle
import tarfile
from collections import Counter

import layouts
import pytest
from helpers import encoded, picture, read_members, write_tar
from hypothesis import given
from hypothesis import strategies as st

from mendata_ray import InputError
from mendata_ray.config import DataConfig
from mendata_ray.sets.inputs.discovery import Discovery
from mendata_ray.sets.inputs.matches import matches
from mendata_ray.sets.samples.labels import match_classes
from mendata_ray.sets.samples.pieces import assign
from mendata_ray.sets.samples.sample import with_image
from mendata_ray.sets.samples.sources import Inputs, check_distinct
from mendata_ray.storage.doorway import Storage

PNG, JPG = encoded(picture()), encoded(picture(), "JPEG")


def sources(*patterns, **settings):
    inputs = Inputs()
    found = [(str(pattern), matches(str(pattern), Storage())) for pattern in patterns]
    Discovery("untrusted", Storage(), DataConfig(**settings), inputs).resolve(found)
    return inputs.sources


def pieces_of(path, target=None):
    return [piece for piece, _ in layouts.read(path, target=target or 2**30).pieces]


def read(path, **settings):
    return layouts.read(path, **settings).samples


def outline(tmp_path, members, **settings):
    return [
        (s.key, s.image, s.label) for s in read(write_tar(tmp_path / "a.tar", members), **settings)
    ]


part = st.text("abcXYZ019 é語-_'<&$", min_size=1, max_size=60)
keys = st.lists(part, min_size=1, max_size=4).map("/".join)
extras = st.dictionaries(
    st.sampled_from(["txt", "npy", "pkl", "meta.bin"]), st.binary(max_size=1100)
)
shards = st.dictionaries(keys, st.tuples(st.integers(0, 999), extras), min_size=1, max_size=8)
formats = st.sampled_from([tarfile.PAX_FORMAT, tarfile.GNU_FORMAT])


def members_of(samples):
    return [
        (f"{key}.{field}", data)
        for key, (label, extra) in samples.items()
        for field, data in {"png": PNG, "cls": b"%d" % label, **extra}.items()
    ]


@given(
    shards,
    formats,
    st.sampled_from(["a.tar", "a.tgz"]),
    st.sampled_from([None, 1, 5000]),
    st.randoms(),
)
def test_any_valid_shard_round_trips(tmp_path_factory, samples, format, name, target, random):
    folder, members = tmp_path_factory.mktemp("trip"), members_of(samples)
    given = random.sample(members, len(members)) if random.random() < 0.5 else members
    shard = write_tar(folder / name, given, format)
    written = read_members(*layouts.rewrite(shard, folder, "shards", target=target or 2**30))
    assert sorted(written) == sorted(members)
    assert given is not members or written == members


@given(shards, formats, st.booleans(), st.data())
def test_any_truncation_is_noticed(tmp_path_factory, samples, format, zipped, data):
    path = write_tar(tmp_path_factory.mktemp("cut") / "a.tar", members_of(samples), format)
    with tarfile.open(path) as tar:
        tar.getmembers()
        whole = path.read_bytes()[: tar.offset + 1024]  # what follows the end marker is padding
    whole = gzip.compress(whole) if zipped else whole
    anywhere = st.integers(0, len(whole) - 1)
    path.write_bytes(whole[: data.draw(anywhere | anywhere.map(lambda n: n // 512 * 512))])
    with pytest.raises(InputError, match=r"a\.tar is damaged"):
        read(path)


def test_a_corrupt_later_header_is_noticed_and_joined_tars_are_read_whole(tmp_path):
    raw = write_tar(tmp_path / "a.tar", [("a.png", PNG), ("a.cls", b"1")]).read_bytes()
    (tmp_path / "a.tar").write_bytes(raw + raw)
    assert [sample.key for sample in read(tmp_path / "a.tar")] == ["a", "a"]
    (tmp_path / "a.tar").write_bytes(raw.replace(b"a.cls", b"b.cls"))
    with pytest.raises(InputError, match="no valid header"):
        read(tmp_path / "a.tar")


def test_hand_made_tars(tmp_path):
    long = "d" * 120 + "/x"
    members = [
        ("./b.cls", b"\xef\xbb\xbf2\r\n"),
        ("./._b.JPG", b"apple"),
        ("./v1.0/a.png", PNG),
        ("./b.JPG", JPG),
    ]
    members += [
        ("v1.0/._a.png", b"apple"),
        ("__MACOSX/a.png", b""),
        ("v1.0/a.cls", b"1\n"),
        (f"{long}.png", PNG),
    ]
    members += [
        ("cat.1.jpg", JPG),
        ("cat.2.jpg", JPG),
        ("cat.1.cls", b"3"),
        ("cat.2.cls", b"4"),
        ("README", b"hi"),
    ]
    assert outline(tmp_path, members) == [
        ("b", "JPG", 2),
        ("v1.0/a", "png", 1),
        (long, "png", None),
        ("cat.1", "jpg", 3),
        ("cat.2", "jpg", 4),
        ("README", None, None),
    ]
    ustar = write_tar(tmp_path / "u.tar", [(f"{long}.png", PNG)], tarfile.USTAR_FORMAT)
    assert read(ustar)[0].key == long


@pytest.mark.parametrize(
    ("field", "data", "setting", "label"),
    [
        ("json", json.dumps({"label": 3, "caption": "x"}), None, 3),
        ("json", json.dumps({"label": "cafe\u0301"}), None, "café"),
        ("json", json.dumps({"label": 3.0}), None, 3),
        ("json", json.dumps({"label": -1}), None, None),
        ("json", json.dumps({"caption": "a cat"}), None, None),
        ("json", json.dumps({"a": {"b": "7"}}), "json.a.b", 7),
        ("cls", "tabby\n", None, "tabby"),
        ("output.cls", "5", None, 5),
        ("txt", "dog", "txt", "dog"),
        ("cls", "5", "none", None),
        ("txt", "", "folder", "d"),
    ],
)
def test_labels(tmp_path, field, data, setting, label):
    members = [("d/a.jpg", JPG), (f"d/a.{field}", data.encode())]
    assert outline(tmp_path, members, label=setting) == [("d/a", "jpg", label)]


def test_several_images_need_a_choice_and_odd_fields_do_not(tmp_path):
    members = [("a.jpg", JPG), ("a.mask.png", PNG), ("a.cls", b"1")]
    with pytest.raises(InputError, match=r"sample `a` has several images.*data\.image=jpg"):
        outline(tmp_path, members)
    assert outline(tmp_path, members, image="jpg") == [("a", "jpg", 1)]
    assert outline(tmp_path, [("a.photo", JPG), ("a.cls", b"1")]) == [("a", "photo", 1)]


@pytest.mark.parametrize(
    ("members", "image", "fields"),
    [
        ([("a.input.jpg", JPG), ("a.cls", b"1")], None, ["input.png", "cls"]),
        ([("a.photo", JPG)], None, ["photo"]),
        ([("a.jpg", JPG), ("a.png", PNG)], "jpg", ["jpg.png", "png"]),
    ],
)
def test_a_touched_image_gets_a_true_name_and_displaces_nothing(tmp_path, members, image, fields):
    (sample,) = read(write_tar(tmp_path / "a.tar", members), image=image)
    assert list(with_image(sample, b"new", as_png=True).fields) == fields


@pytest.mark.parametrize(
    ("members", "problem"),
    [
        ([("../up.png", PNG)], "leads out"),
        ([("a.cls", b"1")], "no image"),
        ([("a.png", PNG), ("a.json", b"{")], "JSON is not valid"),
        ([("a.png", PNG), ("a.json", b'{"label": {"a": 2}}')], "not a class or a list"),
        ([("a.png", PNG), ("a.bin", bytes(2**20 + 1))], "data.max_member_mb"),
    ],
)
def test_unusable_samples_say_why(tmp_path, members, problem):
    (sample,) = read(write_tar(tmp_path / "a.tar", members), max_member_mb=1, on_error="skip")
    assert problem in sample.problem


def test_an_oversized_member_is_refused_at_its_header(tmp_path):
    info = tarfile.TarInfo("a.png")
    info.size = 2**40
    (tmp_path / "a.tgz").write_bytes(gzip.compress(info.tobuf() + bytes(2**22))[:-20])
    with pytest.raises(InputError, match=r"a\.tgz: sample `a\.png`.*max_member_mb"):
        read(tmp_path / "a.tgz")


def test_a_link_is_reported_and_never_followed(tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as tar:
        link = tarfile.TarInfo("a.png")
        link.type, link.linkname = tarfile.SYMTYPE, "elsewhere.png"
        tar.addfile(link, io.BytesIO())
    assert "--dereference" in read(tmp_path / "a.tar")[0].problem


def test_pickles_stay_bytes(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    (sample,) = read(
        write_tar(tmp_path / "a.tar", [("a.png", PNG), ("a.pkl", pickle.dumps(Trap()))])
    )
    assert sample.fields["pkl"].startswith(b"\x80")
    assert not (tmp_path / "sprung").exists()


def test_labels_and_keys_cannot_steer_a_folder_output(tmp_path):
    members = [
        ("/etc/a.png", PNG),
        ("/etc/a.cls", b"../../x"),
        ("b" * 400 + ".png", PNG),
        ("b" * 400 + ".cls", b".."),
    ]
    path = write_tar(tmp_path / "a.tar", members)
    layouts.rewrite(path, tmp_path / "o/ut", "folder")
    written = [file for file in tmp_path.rglob("*") if file.is_file() and file != path]
    assert [file.parent.parent for file in written] == [tmp_path / "o/ut/data"] * 4


def test_source_forms_agree(tmp_path):
    folder = tmp_path / "set [1]"
    paths = [write_tar(folder / f"s-{i}.tar", [("a.png", PNG)]) for i in (8, 9, 10)]
    (folder / "._s-8.tar").write_bytes(b"apple")
    (folder / "s-8_stats.json").write_text("{}")
    for pattern in (folder, folder / "s-{8..10}.tar", tmp_path / "*/s-*", f"file://{folder}/"):
        assert [source.url for source in sources(pattern)] == list(map(str, paths))


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("{}/none.tar", "no such file"),
        ("{}/*.tar", "matches no shards"),
        ("{}", "holds no shards"),
        ("pipe:touch {}/ran", "would run a command"),
        ("nosuch://bucket/a.tar", "cannot be opened"),
        ("", "empty string"),
    ],
)
def test_bad_sources(tmp_path, pattern, message):
    with pytest.raises(InputError, match=message):
        sources(pattern.format(tmp_path))
    assert not list(tmp_path.iterdir())


def test_a_file_given_twice_or_an_output_among_inputs_is_refused(tmp_path):
    path = write_tar(tmp_path / "in/a.tar", [("a.png", PNG)])
    (tmp_path / "link.tar").symlink_to(path)
    with pytest.raises(InputError, match="given twice"):
        check_distinct(sources(path, tmp_path / "link.tar"), "/elsewhere")
    with pytest.raises(InputError, match="one inside the other"):
        check_distinct(sources(path), str(tmp_path))


def test_one_huge_shard_or_many_tiny_ones_are_assigned_evenly(tmp_path):
    huge = write_tar(tmp_path / "huge.tar", [(f"{i}.png", PNG) for i in range(600)])
    for i in range(300):
        write_tar(tmp_path / f"tiny/{i}.tar", [("a.png", PNG)])
    for pieces in (pieces_of(huge, 20_000), pieces_of(tmp_path / "tiny")):
        loads = [len(load) for load in assign(pieces, 7)]
        assert min(loads) >= max(1, max(loads) - 1)


def test_classes_match_by_name():
    classes, warnings = match_classes(Counter(["dog"]), Counter([0, 1]), ["cat", "dog"])
    assert classes.names == ["cat", "dog"]
    assert "no samples of 1 class(es), such as `cat`" in warnings[0]
    with pytest.raises(InputError, match=r"data\.classes"):
        match_classes(Counter(["dog"]), Counter([0, 1]), [])
