"""The last pass over a piece: edits are swapped in, and every sample is accounted for."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch

from mendata_ray.data import sample_table, writers
from mendata_ray.data.annotations.relabelling import with_label
from mendata_ray.data.captions import captions_of
from mendata_ray.data.encoding import encode_like, loss_of
from mendata_ray.data.pieces import Piece
from mendata_ray.data.sample import Sample, changed_since_scan, digest, loadable, with_image
from mendata_ray.data.state import unpack
from mendata_ray.data.writers.base import Destination
from mendata_ray.engine.actors.scan import noted, pixels_of
from mendata_ray.engine.actors.worker_state import PERTURBED, WorkerState
from mendata_ray.manifest import Record
from mendata_ray.method.paper.step import finish
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import FATES
from mendata_ray.method.samples.table import UNTOUCHED

KEPT = ("unchanged", "perturbed", "relabelled")  # fates
_RECALLED = (
    "keys",
    "labels",
    "problems",
    "flaws",
    "tags",
    "captions",
    "position",
    "digest",
)  # of a piece's scan


class Receipt(TypedDict):
    files: list[Record]  # that the piece became
    images_hash: str  # of its input
    edits: NotRequired[str]  # the fingerprint of what was done to it; format 1 has none
    renamed: NotRequired[list[str]]  # an example, if any sample got another key
    left_out: NotRequired[int]  # files of a folder or an archive that went with their samples
    lessened: NotRequired[int]  # retouched images that lost something


def write_piece(piece: Piece, samples: Iterable[Sample], holding: WorkerState) -> Receipt:
    job, storage, span = holding.job, holding.state.storage, holding.spans[piece.index]
    scan = storage.read_arrays(holding.scans[piece.index], _RECALLED)
    columns, files, renamed = _columns(holding, piece, scan), [], list[str]()
    lessened: list[int] = []
    if job.mode == "purify":
        format, layout = job.config.output.format, piece.source.layout
        kept = _purified(holding, samples, piece, scan, columns, lessened)
        is_shards = format in ("shards", "edits")
        if (
            is_shards or (format, piece.source.kind) == ("same", "shard")
        ) and not layout.is_format_1:
            kept = _with_loadable_keys(kept, is_shards, columns["note"], renamed)
        files = writers.write(
            format, Destination(storage, job.output, holding.classes), piece, kept
        )
    sample_table.write_rows(storage, holding.state.rows(piece.index), columns)
    images = hashlib.sha256(holding.stored["digest"][span].astype(">u8").tobytes()).hexdigest()
    edits = holding.fingerprint(piece.index)
    gone = (
        file for file, fate in zip(piece.files, columns["fate"], strict=False) if fate not in KEPT
    )
    return {
        "files": files,
        "images_hash": images,
        "edits": edits,
        "renamed": renamed,
        "left_out": sum(1 + sum(not side.is_shared for side in file.sides) for file in gone),
        "lessened": len(lessened),
    }


def _with_loadable_keys(
    samples: Iterator[Sample], escaped: bool, notes: list[str | None], examples: list[str]
) -> Iterator[Sample]:
    """A loader takes neighbours that have one key for one sample."""
    last = None
    for sample in samples:
        if sample.standing != "kept":
            yield sample
            continue
        key = loadable(sample.key) if escaped else sample.key
        last = key = f"{key}~{sample.position}" if key == last else key
        if key != sample.key:
            notes[sample.position] = sample_table.printable(f"it is stored as `{key}`")
            examples[:] = examples or [f"`{sample.key}` as `{key}`"]
        yield replace(sample, key=key) if key != sample.key else sample


def _columns(holding: WorkerState, piece: Piece, scan: dict[str, np.ndarray]) -> dict[str, Any]:
    keys, labels, problems = (unpack(scan[name]) for name in ("keys", "labels", "problems"))
    span, examined, count = holding.spans[piece.index], scan["position"], len(keys)

    def spread(values: Any, elsewhere: Any = None) -> np.ndarray:
        column = np.full(count, elsewhere, object)
        column[examined] = values
        return column

    first = holding.first_selected[span]
    # A sample counts as perturbed only once its stored pixels turn out to differ.
    fate = spread(
        np.array(FATES)[np.where(holding.fates[span] == PERTURBED, 0, holding.fates[span])].tolist()
    )
    note: list[str | None] = [None] * count
    for position, problem in problems:
        fate[position] = "skipped" if problem else "ignored"
        note[position] = sample_table.printable(problem or "it has no image")
    for position, flaw in noted(scan, "flaws"):
        note[position] = flaw
    names = {
        label: sample_table.printable(holding.classes.name(label)) or None for label in set(labels)
    }
    tags: list[list[str] | None] = [None] * count
    for position, own in noted(scan, "tags"):
        tags[position] = [sample_table.printable(holding.classes.name(tag)) for tag in own]
    captions: list[str | None] = [None] * count
    for position, own in noted(scan, "captions"):
        captions[position] = sample_table.printable("\n".join(own))
    ids = np.array([None, *(holding.ids or ())], object)
    trusted = "reference" if holding.job.trusted else "picked"
    return {
        "source": [sample_table.printable(piece.name)] * count,
        "key": [sample_table.printable(key) for key in keys],
        "label": [names[label] for label in labels],
        "role": spread(np.where(holding.table.reference[span], trusted, "untrusted"), piece.role),
        "score": spread(holding.scores[span]),
        "change_rms": np.zeros(count, np.float32),
        "change_max": np.zeros(count, np.float32),
        "fate": fate,
        "round": spread(np.where(first == UNTOUCHED, None, first + 1)),
        "note": note,
        "piece": np.full(count, piece.index, np.int32),
        "position": np.arange(count, dtype=np.int32),
        "new_label": spread(
            [
                None if n == NO_LABEL else sample_table.printable(holding.classes.names[n])
                for n in holding.new_labels[span]
            ]
        ),
        "finding": spread(ids[holding.findings[span]]),
        "suspected": spread(ids[holding.suspected[span]]),
        "tags": tags,
        "caption": captions,
    }


def _purified(
    holding: WorkerState,
    samples: Iterable[Sample],
    piece: Piece,
    scan: dict[str, np.ndarray],
    columns: dict[str, Any],
    lessened: list[int],
) -> Iterator[Sample]:
    """Each sample, with its standing. What changes is entered in `columns` on the way."""
    config, span = holding.job.config, holding.spans[piece.index]
    expected = dict(zip(scan["position"].tolist(), scan["digest"].tolist(), strict=True))
    labels = unpack(scan["labels"])
    captions = dict(noted(scan, "captions"))
    deltas = holding.deltas(piece.index, range(span.start, span.stop))
    relabelled = np.flatnonzero(holding.new_labels[span] != NO_LABEL)
    new_labels = dict(
        zip(
            scan["position"][relabelled].tolist(), holding.new_labels[span][relabelled], strict=True
        )
    )
    position = -1
    for sample in samples:
        if sample.standing == "held out":
            yield sample
            continue
        sample.position = position = position + 1
        if config.output.format == "edits":
            sample.supplied = replace(sample)
        if position not in expected:
            is_stray = position < len(labels) and columns["fate"][position] == "ignored"
            yield replace(sample, standing="stray" if is_stray else "left out")
            continue
        if sample.problem or not sample.image or sample.label != labels[position]:
            raise changed_since_scan(piece)
        if digest(sample.data) != expected[position]:
            raise changed_since_scan(piece)
        if holding.claims == "captions" and captions.get(position, []) != list(
            captions_of(sample, config.data.caption)
        ):
            raise changed_since_scan(piece)
        if (delta := next(deltas)) is not None:
            before = pixels_of(sample.data, config.data)
            after = finish(before, delta, config.step.beta).permute(1, 2, 0).contiguous()
            data = encode_like(
                sample.data, after.numpy(), config.data.max_pixels, config.output.lossless
            )
            change = (pixels_of(data, config.data) - before.to(torch.float32)).abs()
            if change.any():
                columns["fate"][position] = "perturbed"
                columns["change_rms"][position] = change.square().mean().sqrt()
                columns["change_max"][position] = change.max()
                if loss := loss_of(sample.data, config.data.max_pixels, config.output.lossless):
                    columns["note"][position] = "; ".join(
                        filter(None, [columns["note"][position], loss])
                    )
                    lessened.append(position)
                sample = with_image(sample, data, config.output.lossless)
        if position in new_labels:
            name = holding.classes.names[new_labels[position]]
            sample = with_label(sample, name, holding.classes, piece, holding.spellings[piece.role])
        yield sample if columns["fate"][position] in KEPT else replace(sample, standing="left out")
    if position + 1 != len(labels):
        raise changed_since_scan(piece)
