"""Random sets with dictated fates: every format and loader gives just the expected samples."""

import base64
import io
import json
import random
import shutil
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import datasets
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import webdataset
from dictated import BLUER, LEAVE_OUT, RETOUCH, SETTINGS, dictating
from helpers import encoded
from layouts import lay, tarred, zipped
from PIL import Image, ImageSequence
from torchvision.datasets import ImageFolder

import mendata_ray

pytestmark = [pytest.mark.usefixtures("team"), pytest.mark.filterwarnings("ignore:The edits drop")]
LAYOUTS = ("folders", "zip", "table", "shard", "parquet")
NAMES = ("a{}", "my pic {}", "é語{}", "it's,{}&", "[{}]")
SECOND_FRAME = 250  # its red, where an image's own is its number


class Item(NamedTuple):
    number: int
    key: str
    label: int
    file: bytes
    kind: str
    fate: object


def picture(red, kind="plain"):
    image, options = Image.new("RGB", (16, 12), (red, 90, 20)), {}
    if kind == "turned":
        options["exif"] = Image.Exif()
        options["exif"][0x112] = 2 + red % 7
    if kind == "alpha":
        image.putalpha(200)
    if kind == "frames":
        options = {"save_all": True, "append_images": [Image.new("RGB", (16, 12), SECOND_FRAME)]}
    return encoded(image.quantize(2) if kind == "palette" else image, **options)


def drawn(draw):
    kinds, fates = ("plain", "plain", "turned", "alpha", "frames", "palette"), (RETOUCH, LEAVE_OUT)
    for number in range(24):
        kind, label = draw.choice(kinds), number % 3
        fate = draw.choice([None, *fates, (label + 1) % 3]) if number > 5 else None
        key = draw.choice(NAMES).format(number)
        yield Item(number, key, label, picture(number, kind), kind, fate)


def laid_out(layout, items, classes, has_sides):
    def record(item):
        copy = {"imageData": base64.b64encode(item.file).decode(), "seen": item.number}
        return json.dumps(copy).encode()

    if layout == "parquet":
        columns = {
            "image": [{"bytes": item.file, "path": f"{item.key}.png"} for item in items],
            "label": [item.label for item in items],
        }
        pq.write_table(pa.table(columns), buffer := io.BytesIO(), 5)
        return {"a.parquet": buffer.getvalue()}
    files, in_folders = {}, layout in ("folders", "zip")
    for item in items:
        stem = f"{classes[item.label]}/{item.key}" if in_folders else item.key
        files[f"{stem}.png"] = item.file
        files |= {f"{stem}.cls": b"%d" % item.label} if layout == "shard" else {}
        files |= {f"{stem}.json": record(item)} if has_sides else {}
    if layout == "table":
        rows = "".join(f'"{item.key}.png",{item.label}\n' for item in items)
        files["metadata.csv"] = f"file_name,label\n{rows}".encode()
    return {"zip": {"a.zip": zipped(files)}, "shard": {"0.tar": tarred(files)}}.get(layout, files)


def seen(data, label, record=None):
    """An image's number, whether it is retouched, and its class. It hides no other picture."""
    (frame,) = ImageSequence.all_frames(Image.open(io.BytesIO(data)))
    red, _, blue = frame.convert("RGB").getpixel((0, 0))
    assert record is None or base64.b64decode(json.loads(record)["imageData"]) == data
    return red, blue == 20 + BLUER, label


def expected(items):
    """One that viewers show otherwise, or that has a palette, is left out and not retouched."""
    kept = (x for x in items if x.fate != LEAVE_OUT)
    kept = (x for x in kept if x.fate != RETOUCH or x.kind in ("plain", "frames"))
    return Counter(
        (x.number, x.fate == RETOUCH, x.fate if isinstance(x.fate, int) else x.label) for x in kept
    )


def of_stream(samples, number=int):
    return Counter(seen(x["png"], number(x["cls"]), x.get("json")) for x in samples)


def of_folders(folder):
    data = ImageFolder(folder, loader=lambda path: Path(path).read_bytes())
    return Counter(seen(*pair) for pair in data)


def of_datasets(builder, folder, cache, edits=None):
    data = datasets.load_dataset(builder, data_dir=str(folder), split="train", cache_dir=cache)
    data = data.cast_column("image", datasets.Image(decode=False))
    rows = data.filter(edits.keeps).map(edits) if edits else data
    files = (
        (x["image"]["bytes"] or Path(x["image"]["path"]).read_bytes(), x["label"]) for x in rows
    )
    return Counter(seen(*pair) for pair in files)


@pytest.mark.parametrize("seed", range(10))
def test_every_format_and_loader_gives_the_expected_samples(tmp_path, seed):
    draw, layout = random.Random(seed), LAYOUTS[seed % len(LAYOUTS)]
    items, in_folders = list(drawn(draw)), layout in ("folders", "zip")
    classes = ["bird", "cat", "sea lion"]
    source = lay(tmp_path / "in", laid_out(layout, items, classes, draw.random() < 0.6))
    wanted, cache = expected(items), str(tmp_path / "cache")

    def run(format):
        settings = SETTINGS | {"output.format": format, "engine.piece_mb": 0.002 + in_folders}
        with dictating({item.file: item.fate for item in items if item.fate is not None}):
            result = mendata_ray.purify(
                source, output=tmp_path / format, config=settings, workers=1
            )
        assert result.verify() == []
        return result

    assert of_stream(run("shards").dataset()) == wanted
    assert of_folders(f"{run('folder').output}/data") == wanted
    assert of_datasets("parquet", f"{run('parquet').output}/data", cache) == wanted
    same, edits = Path(run("same").output, "data"), run("edits")
    assert of_stream(edits.dataset()) == wanted
    if layout == "shard":
        shards = [webdataset.WebDataset(f"{x}/0.tar", shardshuffle=False) for x in (same, source)]
        assert of_stream(shards[0]) == of_stream(shards[1].map(edits.edits())) == wanted
    elif layout == "zip":
        shutil.unpack_archive(same / "a.zip", same := tmp_path / "unpacked")
    else:
        builder = "parquet" if layout == "parquet" else "imagefolder"
        assert of_datasets(builder, same, cache) == wanted
        assert of_datasets(builder, source, cache, edits.edits()) == wanted
    if in_folders:
        assert of_folders(same) == wanted
