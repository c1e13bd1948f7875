"""Sets in the layouts that people download, and the product's reading and writing without Ray."""

import io
import tarfile
import zipfile
from collections import Counter
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
from helpers import encoded, picture

from mendata_ray.config import DataConfig
from mendata_ray.data.containers import Containers
from mendata_ray.data.inputs.discovery import check_settings
from mendata_ray.data.inputs.gathering import gather
from mendata_ray.data.inputs.placing import placed
from mendata_ray.data.labels import match_classes
from mendata_ray.data.pieces import make_pieces
from mendata_ray.data.relabelling import with_label
from mendata_ray.data.storage import Storage
from mendata_ray.data.writers import FORMATS, parts
from mendata_ray.data.writers.base import Destination

NAMES = ["bird", "cat", "dog"]
# (key, JPEG, class), six to a class
SAMPLES = [(f"img{i:02d}", encoded(picture(i), "JPEG"), NAMES[i % 3]) for i in range(18)]
TRUTH = {image: name for _, image, name in SAMPLES}


def files(pattern, samples=SAMPLES):
    return {pattern.format(key=key, name=name): image for key, image, name in samples}


def shard_files(samples=SAMPLES, names=NAMES):
    return {
        f"{key}.{field}": data
        for key, image, name in samples
        for field, data in (("jpg", image), ("cls", b"%d" % names.index(name)))
    }


def table(row, head="", samples=SAMPLES):
    lines = (row.format(key=key, name=name) for key, _, name in samples)
    return "".join(f"{line}\n" for line in filter(None, [head, *lines])).encode()


def tarred(members, compression=""):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{compression}") as archive:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            archive.addfile(info, io.BytesIO(data))
    return buffer.getvalue()


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def class_tars(compression=""):
    suffix = f".{compression}" * bool(compression)
    return {
        f"{name}.tar{suffix}": tarred(files("{key}.JPEG", SAMPLES[number::3]), compression)
        for number, name in enumerate(NAMES)
    }


def parquet(samples=SAMPLES, names=NAMES, rows_per_group=4, **more):
    """With a schema like the one that Hugging Face writes."""
    features = '{"img": {"_type": "Image"}, "kind": {"_type": "ClassLabel", "names": %s}}'
    features %= str(names).replace("'", '"')
    columns = {
        "img": [{"bytes": image, "path": f"{key}.jpg"} for key, image, _ in samples],
        "kind": [names.index(name) for *_, name in samples],
    }
    metadata = {"huggingface": f'{{"info": {{"features": {features}}}}}'}
    buffer = io.BytesIO()
    pq.write_table(pa.table(columns | more, metadata=metadata), buffer, rows_per_group)
    return buffer.getvalue()


def lay(root, contents):
    for path, data in contents.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data)
    return root


def read(
    untrusted,
    reference=None,
    *,
    format="shards",
    target=2**20,
    scratch=None,
    storage=None,
    **settings,
):
    """As a run would, with every file divided at about `target` bytes."""
    config, storage = DataConfig(**settings), storage or Storage()
    sets = {} if reference is None else {"reference": reference}
    inputs, listed = gather(sets | {"untrusted": untrusted}, config, storage, scratch)
    check_settings(config, inputs)
    sources, warnings = placed(inputs.sources, format, listed)
    with Containers(storage, config) as containers:
        whole = ((i, s) for i, s in enumerate(sources) if not s.files and not s.inner)
        cuts = {i: containers[s.container].cuts(s, target) for i, s in whole if s.size > target}
        pieces = [(p, list(containers.samples(p))) for p in make_pieces(sources, cuts, target)]
        for piece, own in pieces:
            usable = [s for s in own if s.image and not s.problem]
            usable.sort(key=lambda sample: sample.offset)
            places = [s.offset for s in usable], [len(s.data) for s in usable]
            again = containers[piece.source.container].images(piece, *places) if usable else ()
            assert list(again) == [sample.data for sample in usable]
    samples = [sample for _, own in pieces for sample in own]
    usable = [sample for sample in samples if sample.image and not sample.problem]
    classes, _ = match_classes(Counter(), Counter(sample.label for sample in usable), listed)
    homes = (s.layout.homes.values() for s in sources if s.layout.labels == "folders")
    classes = classes.with_folders(home.rpartition("/")[2] for own in homes for home in own)
    return SimpleNamespace(
        sources=sources,
        pieces=pieces,
        samples=samples,
        classes=classes,
        labels={sample.data: classes.name(sample.label) for sample in usable},
        warnings=" ".join(inputs.warnings + warnings),
    )


def rewrite(source, output, format, moves=(), reference=None, **options):
    """Write the samples again. `moves` gives some images a new class, or None to leave them out."""
    found, moves, records = read(source, reference, format=format, **options), dict(moves), []
    destination = Destination(Storage(), str(output), found.classes)
    for piece, samples in found.pieces:
        kept = []
        for position, sample in enumerate(samples):
            sample.position = position
            if (
                sample.image
                and not sample.problem
                and (new := moves.get(sample.data, "")) is not None
            ):
                kept.append(with_label(sample, new, found.classes, piece) if new else sample)
        records += FORMATS[format](destination, piece, iter(kept))
    shared = parts.by_file(record for record in records if "route" in record)
    records = [r for r in records if "route" not in r] + [
        parts.join(destination, x) for x in shared
    ]
    return [output / record["path"] for record in records]
