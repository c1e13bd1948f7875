"""Time, memory and reach on large sets:  large.py WORK captions|classes [SIZE ...]

The models are stand-ins: see made_up.py. Needs 15 GB of disk for two million images.
"""

import json
import shutil
import sys
from itertools import product
from pathlib import Path

import made_up
import numpy as np
import pyarrow.parquet as pq
from measuring import TURNS, spread, timed

# For every 500,000 pairs: the poisons, and the honest pairs of their word. The last three are what
# 0.01% of three million would be, under a word that 0.02%, 0.2% or 2% of them have.
SIZES = [(50, 100), (50, 1000), (50, 10_000), (300, 600), (300, 6000), (300, 60_000)]
KINDS = ("a mark and false captions", "a mark and true captions", "false captions alone")


def captions(folder, count):
    """Returns the rows of each attack."""
    random, attacks, marks = np.random.default_rng(0), {}, np.zeros(count, int)
    shown, free = made_up.zipf_words(count, random), iter(random.permutation(count))
    lies = {}
    for word, (kind, sizes) in enumerate(product(KINDS, SIZES), 1):
        poisons, honest = (size * count // 500_000 for size in sizes)
        rows = [next(free) for _ in range(poisons)]
        shown[[next(free) for _ in range(honest)] + rows * ("true" in kind), 0] = word
        marks[rows] = word * ("mark" in kind)
        if "false" in kind:
            lies |= {row: [word, *made_up.zipf_words(1, random)[0, 1:]] for row in rows}
        attacks[f"{kind}: {poisons} among {honest:,}"] = rows
    print(f"{count:,} pairs have {len(np.unique(shown)):,} different words")
    if not folder.exists():
        made_up.write(folder, shown, marks, "txt", lambda i: made_up.spelt(lies.get(i, shown[i])))
    return attacks


def classes(folder, count):
    random, marks = np.random.default_rng(0), np.zeros(count, int)
    shown, labels = np.zeros((count, made_up.WORDS), int), random.integers(10, size=count)
    shown[:, 0] = labels + 1
    rows = random.choice(np.flatnonzero(labels), count // 200, replace=False)
    marks[rows], labels[rows] = 1, 0
    if not folder.exists():
        made_up.write(folder, shown, marks, "cls", lambda row: b"%d" % labels[row])
    return {"a mark and wrong labels, 0.5%": rows}


def run(work, kind, count):
    source, output = work / f"{kind.__name__}-{count}", work / "out"
    attacks = kind(source, count)
    shutil.rmtree(output, ignore_errors=True)
    command = ["purify", f"--untrusted={source}", f"--output={output}", "--workers=1", "seed=0"]
    settings = ["engine.cpus_per_worker=1", "action=quarantine", "output.format=edits"]
    result = timed(made_up.__file__, *command, *settings)
    manifest = json.loads((output / "manifest.json").read_text())
    phases = {name: round(seconds) for name, seconds in manifest["seconds"].items()}
    print(f"{count:,}: {result.seconds:.0f} s {phases}, {len(manifest['rounds'])} round(s)")
    fates = pq.read_table(output / "samples.parquet", columns=["fate"])["fate"].to_numpy()
    treated = fates != "unchanged"
    for name, rows in attacks.items():
        print(f"  {name}: {treated[rows].mean():.0%} treated")
        treated[rows] = False
    print(f"  and {treated.sum():,} others. Peak memory {result.peak / 2**20:,.0f} MiB")
    return result


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    kind = {"captions": captions, "classes": classes}[sys.argv[2]]
    usual = (50_000, 500_000) if kind is captions else (200_000, 2_000_000)
    counts = [*map(int, sys.argv[3:])] or usual
    growths = []
    for _ in range(TURNS if kind is classes else 1):
        runs = [run(Path(sys.argv[1]).resolve(), kind, count) for count in counts]
        each = (runs[-1].peak - runs[0].peak) / max(counts[-1] - counts[0], 1)
        growths.append((runs[-1].seconds / runs[0].seconds, each))
    times, each = zip(*growths, strict=True)
    print(f"Time × {spread(times, '.1f')}; {spread(each, '.0f')} B for each added image")
