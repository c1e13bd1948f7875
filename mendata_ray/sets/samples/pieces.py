"""Pieces: the units of work. Each is a file, a stretch of a large one, or part of a folder.

They depend on the inputs alone, never on the number of workers, so any team can resume a run.
"""

import heapq
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from mendata_ray.sets.samples.sources import File, Role, Source

SMALLEST_SPLIT = 2**24  # bytes
TARGET_PIECES = 128
FILES_PER_PIECE = 2000


@dataclass(frozen=True)
class Piece:
    index: int
    source: Source  # with only this piece's files
    size: int  # stored bytes, roughly: only used to balance the workers
    start: int = 0  # a byte of the uncompressed tar, or a row group of Parquet
    stop: int | None = None

    @property
    def role(self) -> Role:
        return self.source.role

    @property
    def name(self) -> str:
        return self.source.name

    @property
    def files(self) -> Sequence[File]:
        return self.source.files


def piece_bytes(sources: Sequence[Source], piece_mb: float | None) -> int:
    if piece_mb is not None:
        return max(1, int(piece_mb * 2**20))
    return max(SMALLEST_SPLIT, sum(source.size for source in sources) // TARGET_PIECES)


def needs_cutting(source: Source, target: int) -> bool:
    """Finding the cuts costs a pass over the headers, so it is kept for shards that dominate."""
    return not source.files and source.inner is None and source.size > 2 * target


def make_pieces(
    sources: Sequence[Source], cuts: Mapping[int, list[int]], target: int
) -> list[Piece]:
    """`cuts` holds, by position in `sources`, the offsets at which a shard is divided."""
    pieces: list[Piece] = []
    for position, source in enumerate(sources):
        for files in _runs(source.files, target):
            size = sum(file.size for file in files)
            pieces.append(Piece(len(pieces), replace(source, files=files), size))
        if not source.files:
            offsets = cuts.get(position, [])
            size = source.size // (len(offsets) + 1)
            for start, stop in pairwise([0, *offsets, None]):
                pieces.append(Piece(len(pieces), source, size, start or 0, stop))
    return pieces


def _runs(files: Sequence[File], target: int) -> Iterator[Sequence[File]]:
    start = size = 0
    for stop, file in enumerate(files, 1):
        size += file.size
        if size >= target or stop - start == FILES_PER_PIECE or stop == len(files):
            yield files[start:stop]
            start, size = stop, 0


def assign(pieces: Sequence[Piece], workers: int) -> list[list[Piece]]:
    """Largest first, each to the least loaded worker. Loads come back in input order."""
    totals = [(0, worker) for worker in range(workers)]
    loads: list[list[Piece]] = [[] for _ in range(workers)]
    for piece in sorted(pieces, key=lambda piece: -piece.size):
        total, worker = totals[0]
        loads[worker].append(piece)
        heapq.heapreplace(totals, (total + max(piece.size, 1), worker))
    return [sorted(load, key=lambda piece: piece.index) for load in loads]


def batches_of_pieces(load: Sequence[Piece], workers: int = 1) -> Iterator[list[Piece]]:
    """A call costs more than a tiny piece does, but progress should stay visible."""
    most, run, size = min(len(load) // (16 * workers), 64), [], 0
    for piece in load:
        run.append(piece)
        size += piece.size
        if len(run) >= most or size >= SMALLEST_SPLIT or piece is load[-1]:
            yield run
            run, size = [], 0
