"""Sets in the layouts that people download, and the product's reading and writing without Ray."""

import io
import tarfile
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
from helpers import encoded, picture

from mendata_ray.config import load_config
from mendata_ray.engine.phases.audit import check_whole
from mendata_ray.sets import writers
from mendata_ray.sets.annotations.relabelling import with_label
from mendata_ray.sets.annotations.spellings import Survey
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.formats.indexes import Recount
from mendata_ray.sets.inputs.intake import Intake
from mendata_ray.sets.samples.labels import match_classes
from mendata_ray.sets.samples.pieces import make_pieces
from mendata_ray.sets.writers import carrying, joining, parts
from mendata_ray.sets.writers.base import Destination
from mendata_ray.storage.doorway import Storage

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
    storage = storage or Storage()
    run = load_config(
        {"data": settings, "output.format": format, "storage": storage.config.model_dump()}
    )
    sets = {} if reference is None else {"reference": reference}
    nowhere = str(scratch or "/nowhere") + "-output"
    intake = Intake.of(
        sets | {"untrusted": untrusted}, nowhere, run, True, Path(scratch or nowhere)
    )
    config, listed = run.data, intake.listed

    def unstaged(source):
        return replace(source, url=str(intake.staged.get(source.url, source.url)))

    sources = list(map(unstaged, intake.sources))
    intake.carried[:] = [one._replace(source=unstaged(one.source)) for one in intake.carried]
    with Containers(storage, config) as containers:
        whole = ((i, s) for i, s in enumerate(sources) if not s.files and not s.inner)
        cuts = {i: containers[s.container].cuts(s, target) for i, s in whole if s.size > target}
        pieces = [(p, list(containers.everything(p))) for p in make_pieces(sources, cuts, target)]
        for piece, own in pieces:
            usable = [s for s in own if s.image and not s.problem]
            usable.sort(key=lambda sample: sample.offset)
            places = [s.offset for s in usable], [len(s.data) for s in usable]
            again = containers[piece.source.container].images(piece, *places) if usable else ()
            assert list(again) == [sample.data for sample in usable]
    samples = [sample for _, own in pieces for sample in own if sample.standing == "kept"]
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
        tags={s.data: {classes.name(tag) for tag in s.tags} for s in usable},
        warnings=" ".join(intake.warnings),
        intake=intake,
        config=config,
    )


def rewrite(source, output, format, moves=(), reference=None, **options):
    """Write the samples again. `moves` gives some images a new class, or None to leave them out."""
    found, moves = read(source, reference, format=format, **options), dict(moves)
    destination, survey = Destination(Storage(), str(output), found.classes), Survey()
    for piece, samples in found.pieces:
        for sample in samples:
            survey.note(sample, piece.source.layout)
    spellings, receipts, kept = survey.spellings(found.classes), [], 0
    for piece, samples in found.pieces:
        own = [sample for sample in samples if sample.standing == "kept"]
        for position, sample in enumerate(own):
            sample.position = position
            if sample.problem or (sample.image and moves.get(sample.data, "") is None):
                sample.standing = "left out"
            elif not sample.image:
                sample.standing = "stray"
        everything = [
            with_label(s, moves[s.data], found.classes, piece, spellings)
            if s.standing == "kept" and s.data in moves
            else s
            for s in samples
        ]
        kept += sum(sample.standing == "kept" for sample in own)
        gone = [file for file, s in zip(piece.files, own, strict=False) if s.standing != "kept"]
        left_out = sum(not f.is_shared for file in gone for f in (file, *file.sides))
        written = writers.write(format, destination, piece, iter(everything))
        receipts.append((piece, {"files": written, "left_out": left_out}))
    carried = carrying.carry(destination, found.intake.carried, 0, found.config, Recount("", 0, 0))
    records = [record for _, receipt in receipts for record in receipt["files"]] + carried
    shared = parts.by_file(record for record in records if "route" in record)
    joined = [joining.join(destination, own) for own in shared]
    check_whole(found.intake, format, receipts, carried, joined, Counter(unchanged=kept))
    return [output / record["path"] for record in records + joined if "route" not in record]
