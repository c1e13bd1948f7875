"""Part of a run's input as it was supplied, small enough to train on in a minute."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from numpy import ndarray

from mendata_ray.classifiers.training import Labelled
from mendata_ray.config import Config
from mendata_ray.errors import InputError
from mendata_ray.manifest import Manifest
from mendata_ray.output.state import State
from mendata_ray.proof.exhibits import stacked
from mendata_ray.sets.containers import Containers
from mendata_ray.sets.inputs import stored_layout
from mendata_ray.sets.inputs.placing import placed
from mendata_ray.sets.inputs.staging import LAYOUT
from mendata_ray.sets.samples.pieces import Piece, make_pieces, piece_bytes
from mendata_ray.sets.samples.sample import digest
from mendata_ray.sets.samples.sources import Role, Source

CLASSES = 10  # that a small model is taught, or more if more have findings
MEMBERS = 600  # of one finding


class Supplied(NamedTuple):
    data: Labelled
    names: list[str]  # of its classes
    findings: ndarray  # the id of each image's finding, or ""


def supplied(
    state: State, manifest: Manifest, config: Config, samples: pa.Table, side: int, most: int
) -> Supplied:
    """About `most` images of `side` pixels, with the findings' members among them."""
    rows = _chosen(samples.drop_columns(["tags", "caption", "note"]), most)
    names = sorted({row["label"] for row in rows})
    wanted: dict[int, dict[int, int]] = defaultdict(dict)  # digests, by piece and position
    for row in rows:
        wanted[row["piece"]][row["position"]] = row["digest"]
    with Containers(state.storage, config.data) as containers:
        images = [
            stacked(_files(containers, x, wanted[x.index]), (side, side), config.data.max_pixels)
            for x in _pieces(state, manifest, config)
            if x.index in wanted
        ]
    labels = torch.tensor([names.index(row["label"]) for row in rows])
    findings = np.array([row["finding"] or "" for row in rows])
    return Supplied(Labelled(torch.cat(images), labels, len(names)), names, findings)


def _chosen(samples: pa.Table, most: int) -> list[dict[str, Any]]:
    """In the order of the input. The draw is by the images' digests."""
    samples = samples.filter(pc.is_valid(samples["digest"]))
    samples = samples.filter(pc.is_valid(samples["label"])).sort_by("digest")
    labels, findings = (
        samples[name].fill_null("").to_numpy(zero_copy_only=False) for name in ("label", "finding")
    )
    is_wanted = np.zeros(len(samples), bool)
    for id in set(findings) - {""}:
        is_wanted[np.flatnonzero(findings == id)[:MEMBERS]] = True
    names, sizes = np.unique(labels, return_counts=True)
    classes = dict.fromkeys([*labels[is_wanted], *names[np.argsort(-sizes, kind="stable")]])
    taught = list(classes)[: max(CLASSES, len(set(labels[is_wanted])) + 2)]
    honest = np.flatnonzero((findings == "") & np.isin(labels, taught))
    is_wanted[honest[: max(most - is_wanted.sum(), most // 2)]] = True
    order = [("piece", "ascending"), ("position", "ascending")]
    return list(samples.filter(is_wanted).sort_by(order).to_pylist())


def _pieces(state: State, manifest: Manifest, config: Config) -> Sequence[Piece]:
    inputs = stored_layout.read(None, (), state.storage, state.output)
    sources = list(
        placed(inputs.sources, (), "edits", []).sources if inputs and inputs.sources else []
    )
    for own in manifest["inputs"]:
        if own["name"].startswith("<"):  # it came from memory
            url = state.url(f"inputs/{own['fingerprint']}.tar")
            role: Role = "reference" if own["role"] == "reference" else "untrusted"
            facts = (url, own["name"], own["bytes"], own["fingerprint"])
            sources.append(Source(role, *facts, layout=LAYOUT))
    sources.sort(key=lambda source: source.role)
    starts = defaultdict(list)
    for piece in (piece for piece in manifest["pieces"] if piece["start"]):
        starts[piece["source"]].append(piece["start"])
    cuts = {place: starts[source.name] for place, source in enumerate(sources)}
    return make_pieces(sources, cuts, piece_bytes(sources, config.engine.piece_mb))


def _files(containers: Containers, piece: Piece, digests: dict[int, int]) -> list[bytes]:
    def attempt() -> list[bytes]:
        samples = enumerate(containers.samples(piece))
        return [x.fields.get(x.image or "", b"") for position, x in samples if position in digests]

    files = containers["shards"].storage.retrying(piece.name, attempt)
    if list(map(digest, files)) != list(digests.values()):
        raise InputError(
            f"{piece.name} is no longer what was scanned, and the small models must learn from it. "
            "Put the original back, or test a model of your own with `--model`."
        )
    return files
