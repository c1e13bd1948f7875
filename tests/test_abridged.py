"""Large class folders are understood from a part of them, exactly as they would be whole."""

import pickle

import pytest
from helpers import encoded, picture
from hypothesis import given
from hypothesis import strategies as st
from layouts import NAMES, files, lay, read, rewrite, table

from mendata_ray import InputError
from mendata_ray.config import load_config
from mendata_ray.sets.inputs import abridged
from mendata_ray.sets.inputs.intake import Intake
from mendata_ray.sets.samples import compact
from mendata_ray.sets.samples.compact import Compact

SAMPLES = [(f"img{i}", encoded(picture(i), "JPEG"), NAMES[i % 3]) for i in range(150)]
HELD_OUT = [(f"held{key}", image + b"held out", name) for key, image, name in SAMPLES]
FOLDERS = files("{name}/{key}.jpg", SAMPLES)
MASK = encoded(picture().convert("1"))
PLAIN = {
    "class folders": FOLDERS | {"README.md": b"Pets", ".hidden/a.jpg": SAMPLES[0][1]},
    "splits": files("train/{name}/{key}.jpg", SAMPLES) | files("val/{name}/{key}.jpg", HELD_OUT),
    "named after their class": files("{name}/{name}_{key}.jpg", SAMPLES),
    "letters": files("{name[0]}/{name}/{key}.jpg", SAMPLES),
    "namesakes": {f"{name}/{i // 3}.jpg": image for i, (_, image, name) in enumerate(SAMPLES)},
    "one stem twice": FOLDERS | {"dog/img98.png": encoded(picture()), "dog/img98~2.jpg": b"x"},
}
OTHERS = {
    "one caption": FOLDERS | {"dog/img98.txt": b"A dog"},
    "a table": FOLDERS | {"a.csv": table("{name}/{key}.jpg,{name}", "file_name,label", SAMPLES)},
    "masks": FOLDERS | {path.replace(".jpg", "_mask.png"): MASK for path in FOLDERS},
    "masks apart": files("image/{name}/image_{key}.jpg", SAMPLES)
    | {f"mask/{name}/mask_{key}.png": MASK for key, _, name in SAMPLES},
    "no classes": files("{key}.jpg", SAMPLES),
}


def shrink(patch):
    patch.setattr(abridged, "MOST", 40)
    patch.setattr(abridged, "FIRST", 4)
    patch.setattr(compact, "BLOCK", 7)


@pytest.mark.parametrize("format", ["shards", "folder", "same"])
@pytest.mark.parametrize("layout", PLAIN | OTHERS)
def test_the_part_gives_what_the_whole_does(tmp_path, monkeypatch, layout, format):
    source = lay(tmp_path / "in", (PLAIN | OTHERS)[layout])

    def understood():
        config = load_config({"output.format": format})
        intake = Intake.of({"untrusted": source}, "/none", config, True, tmp_path / "scratch")
        (own,) = intake.sources
        facts = vars(own) | {"files": list(own.files), "warnings": intake.warnings}
        return type(own.files), facts, sorted(one.route for one in intake.carried)

    whole = understood()
    shrink(monkeypatch)
    assert understood() == (Compact if layout in PLAIN else tuple, *whole[1:])


def test_every_image_is_read_and_goes_back(tmp_path, monkeypatch):
    shrink(monkeypatch)
    rewrite(lay(tmp_path / "in", PLAIN["splits"]), tmp_path, "same", {SAMPLES[99][1]: "cat"})
    expected = {image: name for _, image, name in SAMPLES} | {SAMPLES[99][1]: "cat"}
    assert read(tmp_path / "data", target=9000).labels == expected
    assert len(list(tmp_path.glob("data/val/*/*.jpg"))) == len(HELD_OUT)


def test_a_copy_inside_itself_is_still_refused(tmp_path, monkeypatch):
    shrink(monkeypatch)
    with pytest.raises(InputError, match="second copy"):
        read(lay(tmp_path, FOLDERS | files("again/{name}/{key}.jpg", SAMPLES)))


@given(st.integers(0, 3000), st.slices(3000))
def test_a_compact_sequence_is_its_list(count, part):
    own, plain = pickle.loads(pickle.dumps(Compact(range(count)))), list(range(count))
    assert (len(own), list(own), list(own[part])) == (count, plain, plain[part])
