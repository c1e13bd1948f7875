"""The last pass over a piece: edits are swapped in, and every sample is accounted for."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypedDict

import numpy as np
from torch import Tensor

from mendata_ray.engine.actors.changes import Change
from mendata_ray.engine.actors.overruling import DECIDERS
from mendata_ray.engine.actors.scan import noted
from mendata_ray.engine.actors.worker_state import PERTURBED, WorkerState
from mendata_ray.images.encoding import Unfaithful
from mendata_ray.manifest import Record
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import FATES
from mendata_ray.method.samples.table import UNTOUCHED
from mendata_ray.output import sample_table
from mendata_ray.output.state import unpack
from mendata_ray.sets import writers
from mendata_ray.sets.annotations.captions import captions_of
from mendata_ray.sets.annotations.relabelling import CannotRelabel, with_label
from mendata_ray.sets.annotations.unexamined import without_unwanted
from mendata_ray.sets.samples.pieces import Piece
from mendata_ray.sets.samples.sample import Sample, changed_since_scan, digest, loadable
from mendata_ray.sets.samples.sources import printable
from mendata_ray.sets.writers.base import Destination

KEPT = ("unchanged", "perturbed", "relabelled")  # fates
# Of a piece's scan.
_RECALLED = (
    *("keys", "labels", "problems", "flaws", "surplus", "tags", "captions", "position"),
    *("paths", "suppliers", "ids"),
)


class Receipt(TypedDict):
    files: list[Record]  # that the piece became
    images_hash: str  # of its input
    edits: str  # the fingerprint of what was done to it
    renamed: list[str]  # an example, if any sample got another key
    left_out: int  # files of a folder or an archive that were not written
    unmended: int  # samples that were left out since their remedy could not be written
    dropped: list[str]  # the names of fields that were not handed on


@dataclass
class _Losses:
    samples: int = 0
    fields: Counter[str] = field(default_factory=Counter)


def write_piece(piece: Piece, samples: Iterable[Sample], holding: WorkerState) -> Receipt:
    job, storage, span = holding.job, holding.state.storage, holding.spans[piece.index]
    scan = storage.read_arrays(holding.scans[piece.index], _RECALLED)
    columns, files, renamed = _columns(holding, piece, scan), [], list[str]()
    losses = _Losses()
    if job.mode == "purify":
        format = job.config.output.format
        kept = _purified(holding, samples, piece, scan, columns, losses)
        is_shards = format in ("shards", "edits")
        if is_shards or (format, piece.source.kind) == ("same", "shard"):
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
        "left_out": sum(1 + sum(not side.is_shared for side in file.sides) for file in gone)
        + losses.fields.total(),
        "unmended": losses.samples,
        "dropped": sorted(losses.fields),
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
            notes[sample.position] = printable(f"it is stored as `{key}`")
            examples[:] = examples or [f"`{sample.key}` as `{key}`"]
            sample = replace(sample, key=key, supplied=sample.supplied or sample)
        yield sample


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
        note[position] = printable(problem or "it has no image")
    for position, flaw in noted(scan, "flaws"):
        note[position] = flaw
    for position, _ in noted(scan, "surplus"):
        note[position] = "; ".join(filter(None, [note[position], "it holds further pictures"]))
    names = {label: printable(holding.classes.name(label)) or None for label in set(labels)}
    tags: list[list[str] | None] = [None] * count
    for position, own in noted(scan, "tags"):
        tags[position] = [printable(holding.classes.name(tag)) for tag in own]
    captions: list[str | None] = [None] * count
    for position, own in noted(scan, "captions"):
        captions[position] = printable("\n".join(own))
    ids = np.array([None, *(holding.ids or ())], object)
    paths, suppliers, own_ids = (noted(scan, name) or [None] * count for name in _RECALLED[-3:])
    trusted = "reference" if holding.job.trusted else "picked"
    return {
        "source": [printable(piece.name)] * count,
        "key": [printable(id or key) for id, key in zip(own_ids, keys, strict=True)],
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
                None if n == NO_LABEL else printable(holding.classes.names[n])
                for n in holding.new_labels[span]
            ]
        ),
        "finding": spread(ids[holding.findings[span]]),
        "suspected": spread(ids[holding.suspected[span]]),
        "tags": tags,
        "caption": captions,
        "path": paths,
        "supplier": suppliers,
        "decided_by": spread(np.array(DECIDERS, object)[holding.decided_by[span]]),
        "digest": spread(holding.stored["digest"][span].tolist()).tolist(),
        "written_digest": [None] * count,
    }


def _purified(
    holding: WorkerState,
    samples: Iterable[Sample],
    piece: Piece,
    scan: dict[str, np.ndarray],
    columns: dict[str, Any],
    losses: _Losses,
) -> Iterator[Sample]:
    """Each sample, with its standing. What changes is entered in `columns` on the way."""
    config, span = holding.job.config, holding.spans[piece.index]
    rows = dict(zip(scan["position"].tolist(), range(span.start, span.stop), strict=True))
    labels, surplus = unpack(scan["labels"]), dict(noted(scan, "surplus"))
    is_judged = any(aspect.claims == "captions" for aspect in holding.aspects)
    captions = dict(noted(scan, "captions")) if is_judged else {}
    deltas = holding.deltas(piece.index, range(span.start, span.stop))

    def relabel(name: str, sample: Sample) -> Sample:
        if sample.position in captions and not holding.decided_by[rows[sample.position]]:
            raise CannotRelabel("its caption may be as false as its label")
        return with_label(sample, name, holding.classes, piece, holding.spellings[piece.role])

    def changed(sample: Sample, row: int, delta: Tensor | None) -> Sample:
        at, new_label = sample.position, holding.new_labels[row]
        change = Change(
            config,
            piece.source.layout,
            at in surplus,
            delta,
            holding.findings[row] > 0,
            delta is not None and holding.was_found_as_viewed(row),
            None if new_label == NO_LABEL else partial(relabel, holding.classes.names[new_label]),
        )
        try:
            new, moved = change.applied(sample)
        except (Unfaithful, CannotRelabel) as cause:
            why = f"writing it anew would not keep {cause}" if type(cause) is Unfaithful else cause
            columns["fate"][at], columns["new_label"][at] = "quarantined", None
            columns["note"][at], losses.samples = printable(str(why)), losses.samples + 1
            return replace(sample, standing="left out")
        if moved is not None and moved.any():
            columns["fate"][at], columns["change_max"][at] = "perturbed", moved.max()
            columns["change_rms"][at] = moved.square().mean().sqrt()
        is_same = new.data is sample.data
        columns["written_digest"][at] = columns["digest"][at] if is_same else digest(new.data)
        losses.fields.update(sample.fields.keys() - new.fields.keys() - {sample.image or ""})
        return new

    position = -1
    for sample in samples:
        if sample.standing == "held out":
            yield sample
            continue
        sample.position = position = position + 1
        if (row := rows.get(position)) is None:
            is_stray = position < len(labels) and columns["fate"][position] == "ignored"
            stray = without_unwanted(sample, config.data)
            yield (
                replace(stray, standing="stray")
                if is_stray
                else replace(sample, standing="left out")
            )
            continue
        is_same = sample.image and not sample.problem and sample.label == labels[position]
        if not is_same or digest(sample.data) != holding.stored["digest"][row]:
            raise changed_since_scan(piece)
        is_checked = is_judged and not holding.job.is_inherited
        if is_checked and captions.get(position, []) != [*captions_of(sample, config.data.caption)]:
            raise changed_since_scan(piece)
        delta, is_kept = next(deltas), columns["fate"][position] in KEPT
        yield changed(sample, row, delta) if is_kept else replace(sample, standing="left out")
    if position + 1 != len(labels):
        raise changed_since_scan(piece)
