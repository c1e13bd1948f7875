"""Annotated sets of many shapes, written without the product.

A `Shape` writes any list of items. So what a run should leave of a set is the same shape, written
with the changed items.
"""

import csv
import io
import json
import random
import tarfile
import zipfile
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from helpers import encoded, picture
from layouts import tarred, zipped

CLASSES = ["bird", "cat", "sea lion"]
ODD_NAMES = [
    "a{}",
    "IMG_{:04d}",
    "v1.{}x",
    "my pic {}",
    "é語{}",
    "[{}]*?",
    "a::b{}",
    "it's,{}&",
    "{}",
]
LAYOUTS = {
    "classes": "{name}/{key}",
    "wrapped": "set/images/{name}/{key}",
    "splits": "{split}/{name}/{key}",
    "parts of classes": "part_{part}/{name}/{key}",
    "flat": "{key}",
    "images": "images/{key}",
    "images by split": "images/{split}/{key}",
    "parts": "part_{part}/{key}",
}
TABLES = ("csv", "boxes", "jsonl", "list", "coco", "mapping", "one-hot", "parquet", "by class")
SIDES = ("caption", "json", "voc", "yolo", "mask", "masks")


class Item(NamedTuple):
    number: int
    key: str
    name: str  # its class
    split: str = "train"

    @property
    def image(self):
        return encoded(picture(self.number), "JPEG")

    @property
    def label(self):
        return CLASSES.index(self.name)

    @property
    def boxes(self):
        return [[n, self.number, 9 + n, 12] for n in range(1 + self.number % 3)]


def mask_of(number):
    mask = np.zeros((14, 20), np.uint8)
    mask[3:9, number % 10 : 12] = 255
    return encoded(mask)


def delimited(rows, delimiter=",", newline="\n", encoding="utf-8"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=newline).writerows(rows)
    return text.getvalue().encode(encoding)


def voc(file_name, names):
    objects = "".join(f"\n\t<object><name>{n}</name><xmin>1</xmin></object>" for n in names)
    name = escape(file_name, quote=False)
    return f"<annotation>\n\t<filename>{name}</filename>{objects}\n</annotation>".encode()


@dataclass
class Shape:
    layout: str
    tables: tuple
    sides: tuple
    container: str = "folder"
    style: tuple = (",", "\n", "utf-8")  # of a CSV file

    @classmethod
    def drawn(cls, seed):
        """A shape, and items for it."""
        draw = random.Random(seed)
        layout = draw.choice(list(LAYOUTS))
        has_classes = "{name}" in LAYOUTS[layout]
        tables = draw.sample(TABLES[: None if has_classes else -1], draw.randint(0, 3))
        sides = draw.sample(SIDES, draw.randint(0, 4))
        if not has_classes and "json" not in sides and "csv" not in tables:
            tables.append("csv")
        sides = [side for side in sides if side != "masks" or "mask" not in sides]
        style = (
            draw.choice(",;\t|"),
            draw.choice(["\n", "\r\n"]),
            draw.choice(["utf-8", "utf-8-sig", "utf-16"]),
        )
        container = draw.choice(["folder", "folder", "zip", "tar", "tar.gz"])
        if container.startswith("tar") and {"caption", "json"} & {*sides}:
            container = "zip"  # such a tar is a shard
        names = draw.sample(ODD_NAMES, draw.randint(1, 3))
        held_out = 4 * ("{split}" in LAYOUTS[layout])
        items = [
            Item(
                n, draw.choice(names).format(100 + n), CLASSES[n % 3], "train" if n < 18 else "val"
            )
            for n in range(18 + held_out)
        ]
        return cls(layout, tuple(tables), tuple(sides), container, style), draw.sample(
            items, len(items)
        )

    def stem(self, item):
        return LAYOUTS[self.layout].format(**item._asdict(), part=1 + item.number % 2)

    def path(self, item):
        return f"{self.stem(item)}.jpg"

    def files(self, items):
        found = {"README.md": b"# A set\n", "docs/notes.bin": b"\0\xff"}
        for item in items:
            found[self.path(item)] = item.image
            found |= dict(self._side(kind, item) for kind in self.sides)
        for kind in self.tables:
            found |= getattr(self, "_" + kind.replace(" ", "_").replace("-", "_"))(items)
        return found

    def packed(self, items):
        """What to lay in a folder."""
        files = self.files(items)
        if self.container == "folder":
            return files
        compression = self.container.partition(".")[2]
        data = zipped(files) if self.container == "zip" else tarred(files, compression)
        return {f"set.{self.container}": data}

    def _side(self, kind, item):
        stem = self.stem(item)
        record = {"label": item.label, "about": {"species": item.name, "seen": item.number}}
        lines = "".join(f"{item.label} 0.5 0.5 0.{n + 1} 0.25\n" for n in range(len(item.boxes)))
        return {
            "caption": (f"{stem}.txt", f"picture {item.number}, by a stranger".encode()),
            "json": (f"{stem}.json", json.dumps(record).encode()),
            "voc": (
                f"Annotations/{stem}.xml",
                voc(f"{item.key}.jpg", [item.name] * len(item.boxes)),
            ),
            "yolo": (f"yolo/{stem}.txt", lines.encode()),
            "mask": (f"{stem}_mask.png", mask_of(item.number)),
            "masks": (f"masks/{stem}.png", mask_of(item.number)),
        }[kind]

    def _csv(self, items):
        head = ["file", "label", "common", "caption", "", "weight"]
        rows = [
            [self.path(x), x.label, x.name, f'"No. {x.number}",\nor so', x.number, 1.50]
            for x in items
        ]
        return {
            "labels.csv": delimited([head, *rows, ["gone.jpg", 0, "bird", "", "", ""]], *self.style)
        }

    def _boxes(self, items):
        rows = [[f"{x.key}.jpg", x.name, *box] for x in items for box in x.boxes]
        return {
            "meta/boxes.csv": delimited([["name", "kind", "xmin", "ymin", "xmax", "ymax"], *rows])
        }

    def _jsonl(self, items):
        rows = ({"file_name": self.path(x), "y": x.name, "n": [x.number]} for x in items)
        return {"metadata.jsonl": "".join(f"{json.dumps(row)}\n" for row in rows).encode()}

    def _list(self, items):
        return {"all.txt": "".join(f"{self.path(x)} {x.label}\n" for x in items).encode()}

    def _coco(self, items):
        coco = {
            "info": {"year": 2020},
            "images": [{"id": x.number, "file_name": self.path(x)} for x in items],
            "annotations": [
                {"id": 9 * x.number + n, "image_id": x.number, "category_id": x.label, "bbox": box}
                for x in items
                for n, box in enumerate(x.boxes)
            ],
            "categories": [{"id": n, "name": name} for n, name in enumerate(CLASSES)],
        }
        return {"meta/instances.json": json.dumps(coco, indent=1).encode()}

    def _mapping(self, items):
        return {"meta/classes_of.json": json.dumps({self.path(x): x.name for x in items}).encode()}

    def _one_hot(self, items):
        rows = [[x.key, *(float(x.name == name) for name in CLASSES)] for x in items]
        return {"truth.csv": delimited([["image", *CLASSES], *rows])}

    def _parquet(self, items):
        buffer = io.BytesIO()
        rows = [{"file_name": self.path(x), "y": x.label, "n": x.number} for x in items]
        pq.write_table(pa.Table.from_pylist(rows), buffer)
        return {"metadata.parquet": buffer.getvalue()}

    def _by_class(self, items):
        return {
            f"lists/of {name}.csv": delimited(
                [["Filename", "ClassId"]]
                + [[self.path(x), x.label] for x in items if (x.name, x.split) == (name, "train")],
                ";",
            )
            for name in CLASSES
        }


def contents(folder):
    """Every file, with those of an archive called set.* in its place."""
    paths = [path for path in folder.rglob("*") if path.is_file()]
    if [path.name for path in paths] == ["set.zip"]:
        with zipfile.ZipFile(paths[0]) as archive:
            assert len(set(archive.namelist())) == len(archive.namelist())
            return {name: archive.read(name) for name in archive.namelist()}
    if len(paths) == 1 and paths[0].name.startswith("set.tar"):
        with tarfile.open(paths[0]) as archive:
            assert len(set(archive.getnames())) == len(archive.getnames())
            return {member.name: archive.extractfile(member).read() for member in archive}
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def comparable(files):
    """Byte for byte, but that Parquet may be cut otherwise, and a row that moves comes last."""

    def form(path, data):
        if path.endswith(".parquet"):
            return pq.read_table(io.BytesIO(data)).to_pylist()
        return sorted(data.splitlines()) if path.startswith("lists/") else data

    return {path: form(path, data) for path, data in files.items()}


def changed(items, seed):
    """The items after a run, and by image the new class of each that changed, or None."""
    draw = random.Random(seed)
    chosen = draw.sample([item for item in items if item.split == "train"], 5)
    fates = {x: draw.choice([None, *(name for name in CLASSES if name != x.name)]) for x in chosen}
    fates |= {chosen[0]: None, chosen[1]: CLASSES[chosen[1].label - 1]}
    after = [x._replace(name=fates.get(x, x.name)) for x in items]
    return [x for x in after if x.name], {x.image: name for x, name in fates.items()}
