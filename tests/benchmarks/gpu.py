"""Does a GPU give the CPU's results, and how fast?  gpu.py UNTRUSTED REFERENCE WORK [SECTION ...]

Both are folders of shards of 32 px PNGs, best with some poison among the untrusted ones. With no
GPU, both sides run on the CPU. IMAGES sets how many are timed, and PRESETS which are compared.
"""

import json
import os
import shutil
import sys
from multiprocessing import Pool
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import sets
from measuring import timed

HERE = Path(__file__).parent
UNTRUSTED, REFERENCE, WORK = (Path(word).resolve() for word in sys.argv[1:4])
IMAGES = int(os.environ.get("IMAGES", 48_000))
PRESETS = os.environ.get("PRESETS", "default quick thorough paper-plus paper").split()
SHARDS = 48


def mendata(command, name, *words):
    shutil.rmtree(output := WORK / name, ignore_errors=True)
    timed("-m", "mendata_ray", command, f"--output={output}", "seed=0", *words)
    return json.loads((output / "manifest.json").read_text())


def doctor():
    print(timed("-m", "mendata_ray", "doctor", "data.caption=none").output.strip())


def outcome(preset, side, *settings):
    """The groups that were acted on, the samples that were treated, and what it took."""
    name, given = f"{preset}-{side}", [f"--untrusted={UNTRUSTED}", f"--reference={REFERENCE}"]
    settings += ("rounds.limit=3",) * (preset == "paper")  # it would go on for minutes
    manifest = mendata("purify", name, f"--config={preset}", *given, *settings)
    samples = pq.read_table(WORK / name / "samples.parquet").to_pylist()
    treated = {(s["key"], s["fate"]) for s in samples if s["fate"] != "unchanged"}
    classes = sorted({finding["label"] for finding in manifest["findings"] if finding["acted"]})
    cost = f"{manifest['seconds']['total']:.0f} s on {manifest['workers']['devices'][0]}"
    return (manifest["evidence"], classes), treated, cost


def presets():
    for preset in PRESETS:
        verdict, treated, cost = outcome(preset, "gpu")
        expected, wanted, cpu_cost = outcome(preset, "cpu", "engine.gpus_per_worker=0")
        print(
            f"{preset}: evidence and classes {verdict} against the CPU's {expected}; treated "
            f"{len(treated)} against {len(wanted)}, {len(treated & wanted)} of them alike; "
            f"{cost} against {cpu_cost}"
        )


def write_shard(index):
    samples = sets.read(min(UNTRUSTED.iterdir()))[: IMAGES // SHARDS]
    images = sets.pixels(samples)
    small = sets.shifted(samples, images, index % len(sets.SHIFTS))
    photos = sets.mosaics(samples, images, np.random.default_rng(index))
    for name, own in (("small", small), ("photos", photos)):
        sets.write(WORK / name / f"{index}.tar", ((f"{key}-{index}", x) for key, x in own))


def speed():
    """Each side counts from when its processes have started, with the device still cold."""
    with Pool() as pool:
        pool.map(write_shard, range(SHARDS))
    for name in ("small", "photos"):
        count, seconds = json.loads(
            timed(HERE / "torch_loop.py", WORK / name).output.splitlines()[-1]
        )
        phases = mendata("scan", "timed", f"--untrusted={WORK / name}")["seconds"]
        print(
            f"{name}: {count / phases['scan']:,.0f} images a second, against the plain loop's "
            f"{count / seconds:,.0f}, or {seconds / phases['scan']:.2f}. Seconds: {phases}"
        )


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for section in (doctor, presets, speed):
        if section.__name__ in sys.argv[4:] or not sys.argv[4:]:
            section()
