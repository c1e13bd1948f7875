"""The figures of docs/scale.md:  run.py 'cifar10/train-*' WORK [SECTION ...]

Needs two otherwise idle cores and 20 GB of disk. Each ratio's two sides run back to back.
"""

import json
import os
import resource
import shutil
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import sets

HERE = Path(__file__).parent
WORK = Path(sys.argv[2]).resolve()
SETS, OUT = WORK / "sets", WORK / "out"
MIB, GIB = 2**20, 2**30


def timed(*command, **options):
    """Wall seconds of the whole process, and the peak private memory of all that it starts."""
    shutil.rmtree(OUT, ignore_errors=True)
    os.sync()
    start, peak = time.perf_counter(), 0
    with (
        (WORK / "last.log").open("w") as log,
        psutil.Popen(
            [sys.executable, *map(str, command)], stdout=log, stderr=log, **options
        ) as top,
    ):
        while top.poll() is None:
            with suppress(psutil.Error):
                family = [part.memory_info() for part in (top, *top.children(recursive=True))]
                peak = max(peak, sum(memory.rss - memory.shared for memory in family))
            with suppress(psutil.TimeoutExpired):
                top.wait(0.5)
    if top.returncode:
        sys.exit((WORK / "last.log").read_text())
    return SimpleNamespace(seconds=time.perf_counter() - start, peak=peak)


def purify(name, *settings, workers=2, **options):
    sources = [f"--{role}={SETS / name / role}" for role in ("untrusted", "reference")]
    command = ["-m", "mendata_ray", "purify", *sources, f"--output={OUT}", f"--workers={workers}"]
    run = timed(*command, "--config=quick", *settings, **options)
    manifest = json.loads((OUT / "manifest.json").read_text())
    phases, changed = manifest["seconds"], manifest["counts"]["perturbed"]
    run.work = sum(phases[phase] for phase in phases.keys() - {"start", "total"})
    print(f"  [{name}: {run.seconds:.1f} s, {changed} changed, {phases}]", file=sys.stderr)
    return run


def pillow(task, name, processes=2):
    return timed(HERE / "pillow_loop.py", task, processes, SETS / name, OUT).seconds


def against_pillow(name):
    ours, loop, floor = purify(name), pillow("jpeg", name), pillow("floor", name)
    print(
        f"{name}: {ours.seconds:.1f} s, Pillow loop {loop:.1f} s, ratio {ours.seconds / loop:.2f}; "
        f"floor {floor:.1f} s; peak {ours.peak / MIB:.0f} MiB"
    )
    return ours


def speed():
    small, big = against_pillow("50k"), against_pillow("500k")
    added = (big.peak - small.peak) / 450_000
    print(f"growth: time × {big.seconds / small.seconds:.1f}, {added:.0f} B per added image")


def large():
    against_pillow("large")


def workers():
    one, two = (purify("200k", "engine.cpus_per_worker=1", workers=n).work for n in (1, 2))
    machine = pillow("floor", "50k", 1) / pillow("floor", "50k", 2)
    print(
        f"workers: {one:.1f} s with one, {two:.1f} s with two, × {one / two:.2f}; "
        f"the floor gains × {machine:.2f}"
    )


def layouts():
    usual = purify("50k").work
    for name in ("huge", "tiny", "classes"):
        work = purify(name).work
        print(f"{name}: {work:.1f} s after start-up, × {work / usual:.2f} of the usual layout")


def cap():
    limit, size = 3 * GIB // 2, (SETS / "large-huge/untrusted/all.tar").stat().st_size
    capped = partial(resource.setrlimit, resource.RLIMIT_DATA, (limit, limit))
    run = purify("large-huge", "strength=0.005", preexec_fn=capped)
    print(
        f"cap: one shard of {size / GIB:.1f} GiB, {limit / GIB:.1f} GiB a process; "
        f"all together peaked at {run.peak / GIB:.1f} GiB"
    )


def paper():
    """The plain loop's rounds all cost the same, so it runs two and stands for thirty."""
    import torch_loop

    log = WORK / "kernels.log"
    log.write_text("")
    settings = ["extractor.name=torch_loop:Timed", "extractor.size=224", "rounds.patience=null"]
    path = os.pathsep.join([str(HERE), *sys.path])
    environment = os.environ | {"PYTHONPATH": path, "KERNEL_LOG": str(log)}
    ours = purify("paper", "--config=paper", *settings, env=environment)
    plain = 30 * torch_loop.seconds_per_round(SETS / "paper", rounds=2)
    kernels = sum(map(float, log.read_text().split())) / 2 / ours.seconds
    print(
        f"paper: {ours.seconds:.0f} s, {kernels:.0%} in the extractor; "
        f"plain loop {plain:.0f} s, × {plain / ours.seconds:.1f}"
    )


def crowd():
    """What a round costs when the workers have next to nothing to do. Takes some 20 GB."""
    import ray

    from mendata_ray import scan
    from mendata_ray.engine.cluster import connected

    sources = [SETS / "50k" / role for role in ("untrusted", "reference")]
    with connected("local"):
        share = ray.cluster_resources()["CPU"] / 66
        engine = {"cpus_per_worker": share, "piece_mb": 1, "startup_seconds": 900}
        config = {"preset": "quick", "engine": engine, "strength": 0.01}
        for count in (2, 64):
            shutil.rmtree(OUT, ignore_errors=True)
            run = scan(*sources, output=OUT, config=config, workers=count, progress=False).manifest
            critic, select = (run["seconds"][p] / len(run["rounds"]) for p in ("critic", "select"))
            print(f"crowd: {count} workers, a round: critic {critic:.2f} s, driver {select:.2f} s")


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    pattern = Path(sys.argv[1])
    sets.build(sorted(pattern.parent.glob(pattern.name)), SETS)
    for section in (speed, large, workers, layouts, cap, paper, crowd):
        if section.__name__ in sys.argv[3:] or not sys.argv[3:]:
            section()
