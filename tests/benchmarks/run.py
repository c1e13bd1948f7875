"""The figures of docs/scale.md:  run.py 'cifar10/train-*' WORK [SECTION ...]

Needs two otherwise idle cores and 20 GB of disk. Each ratio's two sides run back to back.
"""

import json
import os
import shutil
import sys
from pathlib import Path
from statistics import median

import measuring
import sets

HERE = Path(__file__).parent
WORK = Path(sys.argv[2]).resolve()
SETS, OUT = WORK / "sets", WORK / "out"
BARE_RAY = """
import ray
from mendata_ray.engine.cluster.connection import connected
class Actor:
    def load(self):
        import torch
with connected():
    actor = ray.remote(Actor).remote()
    ray.get(actor.load.remote())
"""


def timed(*command, **options):
    shutil.rmtree(OUT, ignore_errors=True)
    return measuring.timed(*command, **options)


def purify(name, preset):
    command = ["purify", f"--untrusted={SETS / name}", f"--output={OUT}", f"--config={preset}"]
    run = timed("-m", "mendata_ray", *command, "--workers=2")
    manifest = json.loads((OUT / "manifest.json").read_text())
    phases = {phase: manifest["seconds"][phase] for phase in ("scan", "critic", "write")}
    run.work = manifest["seconds"]["total"] - manifest["seconds"]["start"]
    phases |= {"start and stop": run.seconds - run.work, "other": run.work - sum(phases.values())}
    shares = ", ".join(f"{phase} {seconds / run.seconds:.0%}" for phase, seconds in phases.items())
    print(f"  {preset}, {name}: {run.seconds:.1f} s ({shares}); evidence {manifest['evidence']}")
    return run


def pillow(task, name):
    return timed(HERE / "pillow_loop.py", task, 2, SETS / name, OUT).seconds


def against_epoch(name, side):
    def epochs():
        return json.loads(timed(HERE / "epoch.py", side).output.splitlines()[-1])

    before, ours, after = epochs(), purify(name, "default"), epochs()
    for kind in before:
        both = [50_000 * before[kind], 50_000 * after[kind]]
        ratio = 2 * ours.seconds / sum(both)
        print(f"default, {name}: {ratio:.3f} of a {kind} epoch ({both[0]:.0f} s, {both[1]:.0f} s)")
    return ours


def against_pillow(name):
    ours, loop, floor = purify(name, "quick"), pillow("jpeg", name), pillow("floor", name)
    ratio = ours.seconds / loop
    print(f"quick, {name}: {ratio:.2f} of the Pillow loop ({loop:.1f} s); floor {floor:.1f} s")
    return ours


def layouts(preset, usual):
    for name in ("1k-classes", "2500-shards"):
        run = purify(name, preset)
        whole, work = run.seconds / usual.seconds, run.work / usual.work
        print(f"{preset}, {name}: × {whole:.2f} of the usual layout, × {work:.2f} after start-up")


def default():
    usual = against_epoch("50k", 32)
    layouts("default", usual)
    against_epoch("photos", 224)
    purify("500k", "default")


def quick():
    usual = purify("50k", "quick")
    layouts("quick", usual)
    against_pillow("500k")
    against_pillow("photos")


def classes():
    few, many = (purify(name, "quick").work for name in ("2k-classes", "20k-classes"))
    print(f"classes: ten times as many take × {many / few:.1f} after start-up")


def start():
    """With BEFORE set to another checkout, that is timed too, turn about."""
    commands = {
        "a run on 40 images": ["purify", f"--untrusted={SETS / '40'}", f"--output={OUT}"],
        "--help": ["--help"],
        "a refusal": ["purify", f"--untrusted={SETS / 'absent'}", f"--output={OUT}"],
    }
    checkouts = [HERE.parents[1], *filter(None, [os.environ.get("BEFORE")])]
    for name, command in commands.items():
        command = ["-m", "mendata_ray", *command, *["--config=quick"] * (name != "--help")]
        turns = [[timed(*command, cwd=c, check=False).seconds for c in checkouts] for _ in range(3)]
        medians = (f"{median(seconds):.2f} s" for seconds in zip(*turns, strict=True))
        print(f"{name}: {', before '.join(medians)}")
    print(f"Ray alone, with one actor that imports torch: {timed('-c', BARE_RAY).seconds:.1f} s")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    pattern = Path(sys.argv[1])
    sets.build(sorted(pattern.parent.glob(pattern.name)), SETS)
    for section in (default, quick, classes, start):
        if section.__name__ in sys.argv[3:] or not sys.argv[3:]:
            section()
