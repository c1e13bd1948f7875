"""Tables as people have them: every row is read rightly, and goes back as it came."""

import json
import re

import pytest
from annotated import contents, delimited
from helpers import read_members
from layouts import NAMES, SAMPLES, TRUTH, files, lay, read, rewrite, shard_files, table, tarred

from mendata_ray import InputError

FLAT, FOLDERS = files("{key}.jpg"), files("{name}/{key}.jpg")
BIRD, CAT = SAMPLES[0][1], SAMPLES[1][1]
MOVES = {BIRD: "dog", CAT: None}
AFTER = [(key, x, MOVES.get(x, name)) for key, x, name in SAMPLES if MOVES.get(x, name)]


def rows(make, samples=SAMPLES):
    return [make(key, name, NAMES.index(name)) for key, _, name in samples]


def lines(make, samples=SAMPLES):
    return "".join(f"{line}\n" for line in rows(make, samples)).encode()


def as_json(value):
    return json.dumps(value).encode()


def with_head(head, make, *style):
    return lambda own: delimited([head, *rows(make, own)], *style)


def hot(number):
    return [int(n == number) for n in range(3)]


CAPTIONS = {"img03": '"Evening" by the sea', "img05": '"Unfinished', "img09": 'a 5" disc"'}
TABLES = {
    "a row for each box": (
        "boxes.csv",
        lambda own: (
            b"file,class,xmin,ymin\n"
            + lines(lambda k, c, _: "\n".join(f"{k}.jpg,{c},{n},7" for n in range(3)), own)
        ),
    ),
    "a number, a name and a group": (
        "a.csv",
        with_head(
            ["file", "label", "species", "superclass"],
            lambda k, c, n: [f"{k}.jpg", n, c, c == "bird"],
        ),
    ),
    "one-hot": ("a.csv", with_head(["image", *NAMES], lambda k, _, n: [k, *hot(n)])),
    "one-hot beside other columns": (
        "a.csv",
        with_head(["id", "age", *NAMES], lambda k, _, n: [k, int(k[-1]) % 5 + 2, *hot(n)]),
    ),
    "a one-hot cell": ("a.csv", with_head(["id", "label"], lambda k, _, n: [k, hot(n)])),
    "a list of one": ("a.csv", with_head(["id", "labels"], lambda k, c, _: [k, [c]])),
    "path and number": ("train.txt", lambda own: lines(lambda k, _, n: f"./{k}.jpg {n}", own)),
    "path and name": ("list.txt", lambda own: lines(lambda k, c, _: f"{k}.jpg\t{c}", own)),
    "number and path": ("a.lst", lambda own: lines(lambda k, _, n: f"{n}  /mnt/x/{k}.jpg", own)),
    "a very long cell": (
        "a.csv",
        with_head(
            ["file", "label", "runs"], lambda k, c, _: [k, c, "12 " * 50_000 * (k == "img00")]
        ),
    ),
    "quotes in a TSV that has no quoting": (
        "a.tsv",
        lambda own: (
            b"file\tcaption\tlabel\n"
            + lines(lambda k, c, _: f"{k}.jpg\t{CAPTIONS.get(k, 'a pet')}\t{c}", own)
        ),
    ),
    "quotes that happen to pair up": (
        "a.tsv",
        lambda own: (
            b"file\tcaption\tlabel\n"
            + lines(
                lambda k, c, _: f"{k}\t" + {"img05": '"a', "img09": 'b"'}.get(k, "") + f"\t{c}", own
            )
        ),
    ),
    "a spreadsheet": (
        "a.csv",
        lambda own: (
            "\ufeffsep=;\r\nPets;2024;\r\n;;\r\nFile ;Label;\r\n".encode()
            + lines(lambda k, c, _: f'"{k}.JPG" ; {c};\r'.replace('" ;', '";'), own)
        ),
    ),
    "a code page outside the labels": (
        "a.csv",
        with_head(["file", "label", "by"], lambda k, c, _: [k, c, "Zoë"], ";", "\r\n", "cp1252"),
    ),
    "big-endian UTF-16": (
        "a.tsv",
        lambda own: (
            b"\xfe\xff"
            + with_head(["file", "label"], lambda k, c, _: [k, c], "\t", "\r\n", "utf-16-be")(own)
        ),
    ),
    "an array of records": (
        "a.json",
        lambda own: as_json(rows(lambda k, c, _: {"image": f"{k}.jpg", "label": c}, own)),
    ),
    "a mapping": ("a.json", lambda own: as_json(dict(rows(lambda k, c, _: (k, c), own)))),
    "pairs": (
        "dataset.json",
        lambda own: as_json({"v": 1, "labels": rows(lambda k, _, n: [f"{k}.jpg", n], own)}),
    ),
    "COCO with one class to an image": (
        "a.json",
        lambda own: as_json(
            {
                "images": rows(lambda k, *_: {"id": int(k[3:]), "file_name": f"{k}.jpg"}, own),
                "annotations": rows(
                    lambda k, _, n: {"image_id": int(k[3:]), "category_id": n + 5}, own
                ),
                "categories": [{"id": n, "name": name} for n, name in enumerate(NAMES, 5)],
            }
        ),
    ),
}


@pytest.mark.parametrize("kind", TABLES)
def test_each_image_gets_its_label_and_only_edited_rows_change(tmp_path, kind):
    name, make = TABLES[kind]
    source = lay(tmp_path / "in", FLAT | {name: make(SAMPLES)})
    assert read(source, classes=NAMES).labels == TRUTH
    rewrite(source, tmp_path, "same", MOVES, classes=NAMES)
    assert contents(tmp_path / "data") == files("{key}.jpg", AFTER) | {name: make(AFTER)}


def test_other_formats_carry_every_row_as_a_field(tmp_path):
    made = {
        name: make(SAMPLES)
        for name, make in (TABLES["a row for each box"], TABLES["a very long cell"])
    }
    (shard,) = rewrite(lay(tmp_path / "in", FLAT | made), tmp_path, "shards", MOVES)
    carried = json.loads(dict(read_members(shard))["img00.rows.json"])
    assert carried == {
        "a.csv": [{"file": "img00", "label": "dog", "runs": ("12 " * 50_000).strip()}],
        "boxes.csv": [
            {"file": "img00.jpg", "class": "dog", "xmin": str(n), "ymin": "7"} for n in range(3)
        ],
    }


def test_a_column_that_only_happens_to_agree_is_left_alone(tmp_path):
    def make(own):
        head = ["file", "label", "score", "width", "text"]
        return with_head(
            head, lambda k, _, n: [k, n, int(k[-1]) % 4, 100 + int(k[3:]) % 3, "a bird"]
        )(own)

    rewrite(
        lay(tmp_path / "in", FLAT | {"a.csv": make(SAMPLES)}),
        tmp_path,
        "same",
        MOVES,
        classes=NAMES,
    )
    assert (tmp_path / "data/a.csv").read_bytes() == make(AFTER)


def by_class(own, path, row):
    return {
        path.format(name=name): b"Filename;ClassId\n" + lines(row, [s for s in own if s[2] == name])
        for name in NAMES
    }


@pytest.mark.parametrize(
    "make",
    [
        lambda own: by_class(own, "{name}/GT-{name}.csv", lambda k, _, n: f"{k}.jpg;{n + 40}"),
        lambda own: {
            "meta.json": as_json({c: [f"{c}/{k}" for k, _, x in own if x == c] for c in NAMES})
        },
        lambda own: {
            "images.txt": lines(lambda k, c, _: f"{int(k[3:]) + 1} {c}/{k}.jpg", own),
            "image_class_labels.txt": lines(lambda k, _, n: f"{int(k[3:]) + 1} {n + 1}", own),
            "parts.txt": b"1 beak\n2 tail\n3 wing\n",
        },
        lambda own: {"captions.txt": lines(lambda k, c, _: f"{c}/{k}.jpg#0\tA pet, or so .", own)},
    ],
    ids=["a table in each folder", "a list for each class", "lists joined by ids", "captions"],
)
def test_rows_follow_an_image_into_its_new_folder(tmp_path, make):
    def in_any_order(found):
        return {
            p: sorted(
                data.replace(b"]", b",").replace(b"[", b",").replace(b" ", b"").split(b",")
                if p.endswith("json")
                else data.splitlines()
            )
            for p, data in found.items()
        }

    rewrite(lay(tmp_path / "in", FOLDERS | make(SAMPLES)), tmp_path, "same", MOVES)
    found, wanted = contents(tmp_path / "data"), files("{name}/{key}.jpg", AFTER) | make(AFTER)
    assert in_any_order(found) == in_any_order(wanted)


def test_a_name_that_another_class_has_too_is_changed_in_every_record(tmp_path):
    alike = [(f"{i // 3}", image, name) for i, (_, image, name) in enumerate(SAMPLES)]
    made = files("{name}/{key}.jpg", alike) | {
        "a.csv": table("{key}.jpg,{name}", "file,label", alike)
    }
    made |= {
        f"{c}/{k}.xml": f"<annotation><filename>{k}.jpg</filename></annotation>".encode()
        for k, _, c in alike
    }
    rewrite(lay(tmp_path / "in", made), tmp_path, "same", {BIRD: "dog"})
    found = contents(tmp_path / "data")
    assert (found["dog/0~0-0.jpg"], found["dog/0.jpg"]) == (BIRD, SAMPLES[2][1])
    assert b"<filename>0~0-0.jpg<" in found["dog/0~0-0.xml"]
    assert found["a.csv"].splitlines()[1] == b"0~0-0.jpg,dog"


def test_a_list_of_classes_by_number_is_not_taken_for_one_of_images(tmp_path):
    numbered = [(str(i), image, name) for i, (_, image, name) in enumerate(SAMPLES)]
    legend = b"id,name\n0,bird\n1,cat\n2,dog\n"
    made = files("{key}.jpg", numbered) | {"legend.csv": legend}
    made["train.csv"] = table("{key},{name}", "id,label", numbered)
    rewrite(lay(tmp_path / "in", made), tmp_path, "same", MOVES)
    assert (tmp_path / "data/legend.csv").read_bytes() == legend


def test_cvat_loses_only_the_image_that_is_left_out(tmp_path):
    def make(own):
        images = lines(
            lambda k, c, _: f'<image name="{k}.jpg"><box label="{c}" xtl="1" /></image>', own
        )
        return (
            b"<?xml version='1.0' encoding='utf-8'?>\n<annotations><!--kept-->"
            + images
            + b"</annotations>"
        )

    source = lay(tmp_path / "in", FLAT | {"annotations.xml": make(SAMPLES)})
    assert read(source).labels == TRUTH
    rewrite(source, tmp_path, "same", MOVES)
    assert (tmp_path / "data/annotations.xml").read_bytes() == make(AFTER)


def test_a_shards_own_table_follows_its_samples(tmp_path):
    def make(own):
        return table("{key},{name},ok", "key,label,status", own) + b"failed,cat,404\n"

    made = {
        "00000.tar": tarred(shard_files()),
        "00000.csv": make(SAMPLES),
        "00000_stats.json": b"{}",
    }
    rewrite(lay(tmp_path / "in", made), tmp_path, "same", MOVES, classes=NAMES)
    found = contents(tmp_path / "data")
    assert (found.keys(), found["00000.csv"]) == (made.keys(), make(AFTER))


EXTRAS = ([], ["blurred"], ["outdoors"], ["blurred", "outdoors"])
TAGS = {x: {name, *EXTRAS[i % 4]} for i, (_, x, name) in enumerate(SAMPLES)}
ALL_TAGS = [*NAMES, "blurred", "outdoors"]


def tagged(head, make):
    return delimited([head, *(row for k, x, _ in SAMPLES for row in make(k, sorted(TAGS[x])))])


@pytest.mark.parametrize(
    "made",
    [
        *(
            tagged(["id", "labels"], lambda k, tags, s=s: [[k, s.join(tags)]])
            for s in (" ", "|", ", ")
        ),
        tagged(["id", "tags"], lambda k, tags: [[k, tags]]),
        tagged(["id", "label"], lambda k, tags: [[k, tag] for tag in tags]),
        tagged(["id", *ALL_TAGS], lambda k, tags: [[k, *(int(t in tags) for t in ALL_TAGS)]]),
        tagged(["id", "y"], lambda k, tags: [[k, " ".join(str(ALL_TAGS.index(t)) for t in tags)]]),
    ],
    ids=["spaces", "bars", "commas", "lists", "rows", "columns", "numbers"],
)
def test_several_labels_stay_several(tmp_path, made):
    found = read(lay(tmp_path / "in", FLAT | {"a.csv": made}), classes=ALL_TAGS)
    assert (found.tags, set(found.labels.values())) == (TAGS, {""})
    rewrite(tmp_path / "in", tmp_path, "same", classes=ALL_TAGS)
    assert (tmp_path / "data/a.csv").read_bytes() == made


@pytest.mark.parametrize(
    "names",
    [
        ["small bird", "small cat", "large cat"],
        ["terrier", "fox terrier", "bull terrier"],
        ["tench, Tinca tinca", "crane", "kite, hawk"],
    ],
)
def test_names_of_several_words_are_no_tags(tmp_path, names):
    made = with_head(["file", "label"], lambda k, _, n: [k, names[n]])(SAMPLES)
    found = read(lay(tmp_path, FLAT | {"a.csv": made}))
    assert found.labels == {x: names[NAMES.index(name)] for x, name in TRUTH.items()}


def split_by(column, values):
    return with_head(["file", "label", column], lambda k, c, _: [k, c, values[k >= "img12"]])(
        SAMPLES
    )


@pytest.mark.parametrize(
    ("made", "settings"),
    [
        ({"a.csv": split_by("split", [0, 1])}, {"split": 0}),
        ({"a.csv": split_by("Usage", ["Training", "Test"])}, {}),
        ({"a.csv": split_by("is_valid", [False, True])}, {}),
        ({"a.csv": split_by("is_training_image", [1, 0])}, {}),
        (
            {
                "a.csv": table("{key},{name}", "file,label"),
                "list_eval_partition.txt": lines(lambda k, *_: f"{k}.jpg {int(k >= 'img12')}"),
            },
            {"split": 0},
        ),
        (
            {
                "train.txt": table("{key}.jpg {name}", "", SAMPLES[:12]),
                "val.txt": table("{key}.jpg {name}", "", SAMPLES[12:]),
            },
            {},
        ),
    ],
)
def test_held_out_rows_are_not_read_and_are_kept(tmp_path, made, settings):
    source = lay(tmp_path / "in", FLAT | made)
    if settings:
        with pytest.raises(InputError, match=r"into splits.*`data.split=0`, `data.split=1`"):
            read(source)
    found = read(source, **settings)
    assert found.labels == {image: name for _, image, name in SAMPLES[:12]}
    assert found.warnings.count("has splits") == 1
    rewrite(source, tmp_path, "same", **settings)
    assert contents(tmp_path / "data") == FLAT | made


@pytest.mark.parametrize(
    "listing", ["1 bird\n2 cat\n3 dog", "1: bird\r\n2: cat\r\n3: dog\r\n", "bird,1\ncat,2\ndog,3"]
)
def test_a_numbered_list_of_classes_keeps_its_numbers(tmp_path, listing):
    made = {"a.csv": with_head(["file", "label"], lambda k, _, n: [k, n + 1])(SAMPLES)}
    assert read(lay(tmp_path, FLAT | made | {"classes.txt": listing.encode()})).labels == TRUTH


@pytest.mark.parametrize(
    ("made", "message"),
    [
        (table("{key},{name}é", "file,label").decode().encode("cp1252"), "Save it as UTF-8"),
        (TABLES["one-hot"][1](SAMPLES).replace(b"1,0,0", b"1?,0,0", 1), "one-hot.*`bird` holds"),
        (table("{key},{name},a, b", "file,label,text"), "line 2 has more cells"),
        (table('{key},"{name}"s,x', "file,label,text") + b"img00,cat,a,b,c", "quotation mark"),
    ],
)
def test_a_table_that_cannot_be_read_names_the_cause(tmp_path, made, message):
    with pytest.raises(InputError, match=rf"a\.csv.*{message}"):
        read(lay(tmp_path, FLAT | {"a.csv": made}))


def test_ids_and_flags_may_be_written_as_floats_and_labels_that_nearly_agree_are_named(tmp_path):
    name, make = TABLES["COCO with one class to an image"]
    floats = re.sub(rb'(_id": \d+)', rb"\1.0", make(SAMPLES))
    assert read(lay(tmp_path / "a", FLAT | {name: floats})).labels == TRUTH
    made = with_head(["id", *NAMES], lambda k, _, n: [k, *(f"{x:e}" for x in hot(n))])(SAMPLES)
    assert read(lay(tmp_path / "b", FLAT | {"a.csv": made})).labels == TRUTH
    made = table("{key},{name}", "id,label").replace(b"bird", b"Bird.", 1)
    assert (
        "count apart: `Bird.`, `bird`" in read(lay(tmp_path / "c", FLAT | {"a.csv": made})).warnings
    )


def test_same_refuses_to_leave_a_table_stale(tmp_path):
    source = lay(tmp_path, FOLDERS | {"a.csv": table("{key},{name},a, b", "file,label,text")})
    assert "A table was not read" in read(source).warnings
    with pytest.raises(InputError, match=r"more cells.*in step with the images"):
        read(source, format="same")
