"""The last pass over a piece: edits are swapped in, and every sample is accounted for."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np
import torch

from mendata_ray.data import sample_table
from mendata_ray.data.encoding import encode_like
from mendata_ray.data.pieces import Piece
from mendata_ray.data.relabelling import with_label
from mendata_ray.data.sample import Sample, changed_since_scan, digest, loadable, with_image
from mendata_ray.data.state import unpack
from mendata_ray.data.writers import FORMATS
from mendata_ray.data.writers.base import Destination
from mendata_ray.engine.holding import PERTURBED, Holding
from mendata_ray.engine.scan import flaws_in, pixels_of
from mendata_ray.manifest import Record
from mendata_ray.method.records import NO_LABEL
from mendata_ray.method.remedies.base import FATES
from mendata_ray.method.remedies.gradient import finish
from mendata_ray.method.table import UNTOUCHED

_RECALLED = ("keys", "labels", "problems", "flaws", "position", "digest")  # of a piece's scan


class Receipt(TypedDict):
    files: list[Record]  # that the piece became
    images_hash: str  # of its input
    edits: NotRequired[str]  # the fingerprint of what was done to it; format 1 has none
    renamed: NotRequired[list[str]]  # an example, if any sample got another key


def write_piece(piece: Piece, samples: Iterable[Sample], holding: Holding) -> Receipt:
    job, storage, span = holding.job, holding.state.storage, holding.spans[piece.index]
    scan = storage.read_arrays(holding.scans[piece.index], _RECALLED)
    columns, files, renamed = _columns(holding, piece, scan), [], list[str]()
    if job.mode == "purify":
        format, layout = job.config.output.format, piece.source.layout
        kept = _purified(holding, samples, piece, scan, columns)
        if (
            format == "shards" or (format, piece.source.kind) == ("same", "shard")
        ) and not layout.is_format_1:
            kept = _with_loadable_keys(kept, format == "shards", columns["note"], renamed)
        files = FORMATS[format](Destination(storage, job.output, holding.classes), piece, kept)
    sample_table.write_rows(storage, holding.state.rows(piece.index), columns)
    images = hashlib.sha256(holding.stored["digest"][span].astype(">u8").tobytes()).hexdigest()
    edits = holding.fingerprint(piece.index)
    return {"files": files, "images_hash": images, "edits": edits, "renamed": renamed}


def _with_loadable_keys(
    samples: Iterator[Sample], escaped: bool, notes: list[str | None], examples: list[str]
) -> Iterator[Sample]:
    """A loader takes neighbours that have one key for one sample."""
    last = None
    for sample in samples:
        key = loadable(sample.key) if escaped else sample.key
        last = key = f"{key}~{sample.position}" if key == last else key
        if key != sample.key:
            notes[sample.position] = sample_table.printable(f"it is stored as `{key}`")
            examples[:] = examples or [f"`{sample.key}` as `{key}`"]
        yield replace(sample, key=key) if key != sample.key else sample


def _columns(holding: Holding, piece: Piece, scan: dict[str, np.ndarray]) -> dict[str, Any]:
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
    for position, flaw in flaws_in(scan):
        note[position] = flaw
    names = {
        label: sample_table.printable(holding.classes.name(label)) or None for label in set(labels)
    }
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
    }


def _purified(
    holding: Holding,
    samples: Iterable[Sample],
    piece: Piece,
    scan: dict[str, np.ndarray],
    columns: dict[str, Any],
) -> Iterator[Sample]:
    """The samples to keep. The size of each change is entered in `columns` on the way."""
    config, span = holding.job.config, holding.spans[piece.index]
    expected = dict(zip(scan["position"].tolist(), scan["digest"].tolist(), strict=True))
    labels, deltas = (
        unpack(scan["labels"]),
        holding.deltas(piece.index, range(span.start, span.stop)),
    )
    relabelled = np.flatnonzero(holding.new_labels[span] != NO_LABEL)
    new_labels = dict(
        zip(
            scan["position"][relabelled].tolist(), holding.new_labels[span][relabelled], strict=True
        )
    )
    position = -1
    for position, sample in enumerate(samples):
        if position not in expected:
            continue
        if sample.problem or not sample.image or sample.label != labels[position]:
            raise changed_since_scan(piece)
        if digest(sample.data) != expected[position]:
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
                sample = with_image(sample, data, config.output.lossless)
        if position in new_labels:
            name = holding.classes.names[new_labels[position]]
            sample = with_label(sample, name, holding.classes, piece)
        if columns["fate"][position] != "quarantined":
            sample.position = position
            yield sample
    if position + 1 != len(labels):
        raise changed_since_scan(piece)
