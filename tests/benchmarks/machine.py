"""How a run uses the machine:  machine.py PHOTOS SMALL WORK [SECTION ...]

PHOTOS and SMALL are folders of shards, as sets.py makes. Needs two otherwise idle cores.
Each figure is the median of three, and the two sides of a ratio take turns.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from measuring import TURNS, spread, timed

HERE = Path(__file__).parent
PHOTOS, SMALL, WORK = (Path(word).resolve() for word in sys.argv[1:4])
OUT = WORK / "out"


def run(program, source, *words, **options):
    shutil.rmtree(OUT, ignore_errors=True)
    return timed(*program, "scan", f"--untrusted={source}", f"--output={OUT}", *words, **options)


def device():
    """A stand-in that takes 3 s for a batch is the slower part, and one that takes 10 ms is not."""
    for seconds in (3.0, 0.01):
        environment = os.environ | {"BATCH_SECONDS": str(seconds), "CUDA_VISIBLE_DEVICES": "7"}
        runs = [run([HERE / "stand_in.py"], PHOTOS, env=environment) for _ in range(TURNS)]
        shares = [json.loads(own.output.splitlines()[-1]) for own in runs]
        found = (f"{name} {spread([own[name] for own in shares], '.0%')}" for name in shares[0])
        print(f"A batch in {seconds} s. Busy during the scan: {', '.join(found)}")


def busy():
    """The neighbours are in the run's own session, so Linux gives it no share of its own."""
    for workers in (1, 2):
        ratios = []
        for _ in range(TURNS):
            alone = run(["-m", "mendata_ray"], SMALL, f"--workers={workers}", "seed=0").seconds
            with ExitStack() as neighbours:
                for _ in range(2):
                    spinning = subprocess.Popen([sys.executable, "-c", "while True: pass"])
                    neighbours.enter_context(spinning)
                    neighbours.callback(spinning.kill)
                beside = run(["-m", "mendata_ray"], SMALL, f"--workers={workers}", "seed=0").seconds
            ratios.append(beside / alone)
        print(f"{workers} worker(s): {alone:.0f} s alone, × {spread(ratios, '.2f')} beside two")


def peer():
    """Each side counts from the start of its actors."""
    for source in (SMALL, PHOTOS):
        turns = []
        for _ in range(TURNS):
            run(["-m", "mendata_ray"], source, "--workers=2")
            seconds = json.loads((OUT / "manifest.json").read_text())["seconds"]
            ours = seconds["start"] + seconds["cut"] + seconds["scan"]
            theirs = float(timed(HERE / "ray_data.py", source).output.splitlines()[-1])
            floor = timed(HERE / "pillow_loop.py", "floor", 2, source, OUT / "none").seconds
            turns.append((ours, ours / theirs, ours / floor))
        ours, by_peer, by_floor = (spread(own, ".2f") for own in zip(*turns, strict=True))
        print(f"{source.name}: scan {ours} s, × {by_peer} Ray Data's, × {by_floor} decoding's")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for section in (device, busy, peer):
        if section.__name__ in sys.argv[4:] or not sys.argv[4:]:
            section()
