"""The figures of docs/scale.md:  run.py 'cifar10/train-*' WORK [SECTION ...]

Needs two otherwise idle cores and 15 GB of disk. Each ratio's two sides run back to back.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import sets

HERE = Path(__file__).parent
WORK = Path(sys.argv[2]).resolve()
OUT = WORK / "out"
# The large images are eight copies of each, which would make chance groups look significant.
REPEATED = "critic.significance=1e-300"


def timed(*command, **options):
    """Wall seconds of the whole process, and the peak private memory of all that it starts."""
    shutil.rmtree(OUT, ignore_errors=True)
    os.sync()
    start, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([sys.executable, *map(str, command)], **quiet, **options) as process:
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [
                    part.memory_info() for part in (process, *process.children(recursive=True))
                ]
                peak = max(peak, sum(memory.rss - memory.shared for memory in family))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.5)
    return SimpleNamespace(seconds=time.perf_counter() - start, peak=peak)


def purify(name, *settings, **options):
    sources = [
        "--untrusted",
        WORK / "sets" / name / "untrusted",
        "--reference",
        WORK / "sets" / name / "reference",
    ]
    run = timed(
        "-m",
        "mendata_ray",
        "purify",
        *sources,
        "--output",
        OUT,
        "--workers",
        2,
        *settings,
        **options,
    )
    run.manifest = json.loads((OUT / "manifest.json").read_text())
    run.phases = run.manifest["seconds"]
    run.work = sum(
        seconds for phase, seconds in run.phases.items() if phase not in ("start", "total")
    )
    print(f"  [{name}: {run.seconds:.1f} s, {run.phases}]", file=sys.stderr)
    return run


def pillow(task, name, processes=2):
    return timed(HERE / "pillow_loop.py", task, processes, WORK / "sets" / name, OUT).seconds


def against_pillow(name, *settings):
    ours, loop, floor = purify(name, *settings), pillow("jpeg", name), pillow("floor", name)
    print(
        f"{name}: {ours.seconds:.1f} s, Pillow loop {loop:.1f} s, ratio {ours.seconds / loop:.2f}; floor {floor:.1f} s"
    )
    return ours


def speed():
    small, big = against_pillow("50k"), against_pillow("500k")
    memory = f"{small.peak / 2**20:.0f} to {big.peak / 2**20:.0f} MiB"
    print(
        f"growth: time × {big.seconds / small.seconds:.1f}; {memory}, {(big.peak - small.peak) / 450_000:.0f} B per added image"
    )


def large():
    against_pillow("large", REPEATED)


def workers():
    one, two = (purify("200k", "--workers", n, "engine.cpus_per_worker=1").work for n in (1, 2))
    machine = pillow("floor", "50k", 1) / pillow("floor", "50k", 2)
    print(
        f"workers: {one:.1f} s with one, {two:.1f} s with two, × {one / two:.2f}; the floor gains × {machine:.2f}"
    )


def layouts():
    usual = purify("50k").work
    for name in ("huge", "tiny", "classes"):
        work = purify(name).work
        print(f"{name}: {work:.1f} s after start-up, × {work / usual:.2f} of the usual layout")


def cap():
    limit, size = 3 * 2**29, (WORK / "sets/large-huge/untrusted/all.tar").stat().st_size
    run = purify(
        "large-huge",
        REPEATED,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (limit, limit)),
    )
    print(
        f"cap: one shard of {size / 2**30:.1f} GiB, 1.5 GiB a process; all together peaked at {run.peak / 2**30:.1f} GiB"
    )


def paper():
    import torch_loop

    folder, log = WORK / "sets/paper", WORK / "kernels.log"
    samples = [(s.key, s.fields) for s in sets.read(WORK / "sets/50k/untrusted/0-01.tar")]
    for role, start, stop in (("reference", 0, 160), ("untrusted", 160, 1760)):
        for half in (0, 1):
            sets.write(folder / f"{role}/{half}.tar", samples[start + half : stop : 2])
    log.write_text("")
    settings = [
        "--config",
        "paper",
        "extractor.name=torch_loop:Timed",
        "extractor.size=224",
        "rounds.patience=null",
    ]
    ours = purify(
        "paper", *settings, env=os.environ | {"PYTHONPATH": str(HERE), "KERNEL_LOG": str(log)}
    )
    plain = 30 * torch_loop.seconds_per_round(folder, rounds=2)
    kernels = sum(map(float, log.read_text().split())) / 2 / ours.seconds
    print(
        f"paper: {ours.seconds:.0f} s, {kernels:.0%} in the extractor; plain loop {plain:.0f} s, × {plain / ours.seconds:.1f}"
    )


def crowd():
    import ray

    from mendata_ray import scan
    from mendata_ray.engine.cluster import connected

    sources = [WORK / "sets/50k" / role for role in ("untrusted", "reference")]
    with connected("local"):
        for count in (2, 64):
            shutil.rmtree(OUT, ignore_errors=True)
            engine = {
                "workers": count,
                "cpus_per_worker": ray.cluster_resources()["CPU"] / 66,
                "piece_mb": 1,
                "startup_seconds": 900,
            }
            run = scan(
                *sources, output=OUT, config={"engine": engine, "strength": 0.01}, progress=False
            ).manifest
            critic, select = (
                run["seconds"][phase] / len(run["rounds"]) for phase in ("critic", "select")
            )
            print(
                f"crowd: {count} workers: a round takes the critic {critic:.2f} s, the driver's selection {select:.2f} s"
            )


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    pattern = Path(sys.argv[1])
    sets.build(sorted(pattern.parent.glob(pattern.name)), WORK / "sets")
    sections = [speed, large, workers, layouts, cap, paper, crowd]
    for section in sections:
        if section.__name__ in sys.argv[3:] or not sys.argv[3:]:
            section()
