"""Deaths of workers, the critic, nodes and the driver. Each run must equal an unbroken one."""

import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from helpers import FILTER, FILTER_WORDS, assert_same_data, wait_for
from plugins import dying, holding

import mendata_ray
from mendata_ray import InputError, MendataError, version
from mendata_ray.engine import ray_team, run

PHASES = {"scan": 2, "step": 1, "write": 2}  # a worker's method, and the call at which it waits
HELD = """
import os, sys
from pathlib import Path
from mendata_ray import cli
from mendata_ray.engine import ray_team
from plugins import holding

class Telling(ray_team.Worker):
    def ready(self):
        Path({folder!r}, "niceness").write_text(str(os.nice(0)))
        return super().ready()

ray_team.Worker = holding(Telling, {folder!r}, {phases!r})
"""


def test_workers_and_the_critic_die_in_every_phase(ray, attacked, treated, tmp_path, monkeypatch):
    class Untidy(ray_team.Worker):
        def write(self, pieces, rounds):
            if not (tmp_path / "half-way").exists():
                with self.storage.publish(f"{self.job.output}/data/cut.tar"):
                    (tmp_path / "half-way").touch()
                    os.kill(os.getpid(), signal.SIGKILL)
            return super().write(pieces, rounds)

    methods = ["scan", "ask", "histogram", "survey", "step", "write"]
    monkeypatch.setattr(ray_team, "Worker", dying(Untidy, tmp_path, methods))
    monkeypatch.setattr(
        ray_team, "CriticActor", dying(ray_team.CriticActor, tmp_path, ["counts", "fit"])
    )
    mendata_ray.purify(**attacked.options, output=tmp_path / "out", workers=2)
    assert all((tmp_path / name).exists() for name in [*methods, "half-way", "counts", "fit"])
    assert not list(tmp_path.rglob("*.partial"))
    assert_same_data(tmp_path / "out", treated.output)


def test_the_neural_critic_resumes_with_its_optimiser(team, poisoned, tmp_path):
    overrides = {
        "extractor.name": "spectrum",
        "rounds.limit": 3,
        "critic.max_steps": 40,
        "step.lr": 0.2,
    }
    options = {**poisoned.sources, "config": "paper", "overrides": overrides}
    mendata_ray.purify(**options, output=tmp_path / "a", workers=1)
    subprocess.run(["cp", "-a", tmp_path / "a", tmp_path / "b"], check=True)
    for path in [*tmp_path.glob("b/state/written/*"), *tmp_path.glob("b/state/rounds/[12].json")]:
        path.unlink()
    (tmp_path / "b/manifest.json").unlink()
    assert mendata_ray.purify(**options, output=tmp_path / "b", workers=2).manifest["resumed"]
    assert_same_data(tmp_path / "a", tmp_path / "b")


def test_a_worker_that_always_dies_ends_in_a_message(ray, poisoned, tmp_path, monkeypatch):
    class Doomed(ray_team.Worker):
        def scan(self, *_):
            os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(ray_team, "Worker", Doomed)
    with pytest.raises(MendataError, match="Actors keep dying"):
        mendata_ray.purify(
            **poisoned.sources, output=tmp_path, workers=1, config=FILTER | {"engine.retries": 0}
        )


def test_a_worker_that_dies_in_every_checkpoint_ends_the_run(ray, poisoned, tmp_path, monkeypatch):
    """Each death leaves a partial file, which must not pass for progress."""

    class Doomed(ray_team.Worker):
        def step(self, piece, round, *_):
            with self.state.archive_writer(self.state.step(round, piece.index)) as store:
                store("members", [0])
                (tmp_path / f"died-{os.getpid()}").touch()
                os.kill(os.getpid(), signal.SIGKILL)

    monkeypatch.setattr(ray_team, "Worker", Doomed)
    config = FILTER | {"engine.retries": 1}
    with pytest.raises(MendataError, match=r"Actors keep dying \(.*(died|unavailable)"):
        mendata_ray.purify(**poisoned.sources, output=tmp_path / "out", workers=1, config=config)
    assert len(list(tmp_path.glob("died-*"))) == 4  # two teams, and one retry in each


def test_the_driver_dies_in_every_phase_and_the_same_command_resumes(
    address, poisoned, purified, tmp_path
):
    output = tmp_path / "out"
    program = HELD.format(folder=str(tmp_path), phases=PHASES) + "sys.exit(cli.main())"
    command = [sys.executable, "-c", program, "purify", "--address", address, "--output", output]
    command += ["--untrusted", poisoned.untrusted, "--reference", poisoned.reference, *FILTER_WORDS]
    blows = [("scan", signal.SIGKILL, 1), ("step", signal.SIGINT, 2), ("write", signal.SIGKILL, 1)]
    for phase, blow, workers in blows:
        with subprocess.Popen(
            [*command, "--workers", str(workers)], stderr=subprocess.PIPE, text=True
        ) as driver:
            try:
                wait_for((tmp_path / f"{phase}.reached").exists)
                with pytest.raises(InputError, match="Another run is using"):
                    mendata_ray.purify(**poisoned.sources, output=output, config=FILTER)
            finally:
                driver.send_signal(blow)
            log = driver.communicate()[1]
        assert "Traceback" not in log
        assert ("Repeat the command to resume" in log) == (blow == signal.SIGINT)
        assert not (output / "manifest.json").exists()
        (tmp_path / f"{phase}.go").touch()

    with pytest.raises(InputError, match="`seed` was 0 and is now 1"):
        mendata_ray.purify(**poisoned.sources, output=output, config=FILTER | {"seed": 1})
    shard = poisoned.untrusted / "part-2.tar"
    stat = shard.stat()
    try:
        shard.touch()
        with pytest.raises(InputError, match=r"part-2\.tar \(untrusted\) has changed"):
            mendata_ray.purify(**poisoned.sources, output=output, config=FILTER)
    finally:
        os.utime(shard, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    result = mendata_ray.purify(**poisoned.sources, output=output, config=FILTER, workers=2)
    assert result.manifest["pieces_reused"] == 7
    assert result.verify() == []
    assert_same_data(output, purified.output)


EMPTY_CLUSTER = """
import threading, ray
from ray.cluster_utils import Cluster
from helpers import wait_for
cluster = Cluster(True, connect=True, head_node_args={{"num_cpus": 0, "include_dashboard": False}})
add = lambda: cluster.add_node(num_cpus=1, num_gpus=1)
"""
NODE_LOSS = """
nodes, status = [add(), add()], []
threading.Thread(target=lambda: status.append(cli.main()), daemon=True).start()
places = lambda: [group["state"] for group in ray.util.placement_group_table().values()]

def reach(phase):
    wait_for(lambda: status or Path({folder!r}, phase + ".reached").exists())
    assert not status, "the run ended before " + phase

def lose_a_node_in(phase):
    reach(phase)
    cluster.remove_node(nodes.pop(0), allow_graceful=False)
    wait_for(lambda: "PENDING" in places())  # this is what an autoscaler would see
    Path({folder!r}, phase + ".go").touch()

try:
    lose_a_node_in("scan")
    nodes.append(add())  # in time
    lose_a_node_in("step")
    reach("write")
    nodes.append(add())  # late, when the run has gone on without it
    wait_for(lambda: "PENDING" not in places() and "CREATED" not in places())
    Path({folder!r}, "write.go").touch()
    sys.exit(wait_for(lambda: status)[0])
finally:
    ray.shutdown()
    cluster.shutdown()
"""


def test_lost_nodes_are_asked_for_and_their_replacements_used(attacked, treated, tmp_path):
    """Its nodes claim GPUs that they do not have."""
    program = (HELD + EMPTY_CLUSTER + NODE_LOSS).format(folder=str(tmp_path), phases=PHASES)
    command = [sys.executable, "-c", program, "purify", "--output", tmp_path / "out"]
    command += [f"--{role}={attacked.options[role]}" for role in ("untrusted", "reference")]
    command += [
        "engine.startup_seconds=45",
        *(f"{k}={v}" for k, v in attacked.options["config"].items()),
    ]
    # Ray otherwise takes half a minute to call a node dead.
    quick = {
        "RAY_health_check_initial_delay_ms": "0",
        "RAY_health_check_period_ms": "500",
        "RAY_health_check_failure_threshold": "4",
        "CUDA_VISIBLE_DEVICES": "7",
    }
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | quick, timeout=500
    )
    assert done.returncode == 0, done.stderr
    assert re.findall(r"Running (\d) worker", done.stderr) == ["2", "2", "1", "2"]
    assert "constructor arguments" not in done.stderr  # Ray could not restart from those
    assert "a GPU that torch cannot use" in done.stdout
    assert (tmp_path / "niceness").read_text() == str(os.nice(0))  # and not Ray's 15
    assert_same_data(tmp_path / "out", treated.output)


FROM_NOTHING = """
status = []
threading.Thread(target=lambda: status.append(cli.main()), daemon=True).start()
groups = lambda: ray.util.placement_group_table().values()
asked = lambda: [own["bundles"][0] for own in groups() if own["state"] == "PENDING"]
try:
    print(wait_for(asked))
    add()
    wait_for(Path({folder!r}, "scan.reached").exists)
    print(len(asked()), sorted(asked()[0]))
    add()
    wait_for(lambda: len(groups()) > 3)  # the larger team has asked for the last place
    Path({folder!r}, "scan.go").touch()
    sys.exit(wait_for(lambda: status)[0])
finally:
    ray.shutdown()
    cluster.shutdown()
"""


def test_a_cluster_that_scales_from_nothing_is_asked_for_its_gpus(poisoned, purified, tmp_path):
    program = (HELD + EMPTY_CLUSTER + FROM_NOTHING).format(folder=str(tmp_path), phases={"scan": 1})
    command = [sys.executable, "-c", program, "purify", "--output", tmp_path / "out", "--workers=3"]
    command += [f"--{role}={folder}" for role, folder in poisoned.sources.items()]
    command += ["engine.autoscale=true", *FILTER_WORDS]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": "7"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    assert re.search(r"\[{'CPU': 1.0}\].*2 \['CPU', 'GPU'\]", done.stdout + done.stderr, re.DOTALL)
    assert re.findall(r"Running (\d) worker.* and 1 GPU", done.stderr) == ["1", "2"]
    assert_same_data(tmp_path / "out", purified.output)


def test_a_lost_lease_stops_the_scan(ray, poisoned, tmp_path, monkeypatch):
    @contextmanager
    def taken_over(storage, output):
        def check():
            if (tmp_path / "scan.reached").exists():
                raise InputError("Another run is using it")

        yield check

    monkeypatch.setattr(run, "exclusive", taken_over)
    monkeypatch.setattr(ray_team, "Worker", holding(ray_team.Worker, tmp_path, {"scan": 2}))
    with pytest.raises(InputError, match="Another run"):
        mendata_ray.purify(**poisoned.sources, output=tmp_path / "out", config=FILTER, workers=1)


def test_everything_is_synced_before_the_manifest_and_no_other_build_is_reused(
    team, poisoned, tmp_path, monkeypatch
):
    synced, fsync, config = {}, os.fsync, FILTER | {"engine.feature_cache": str(tmp_path / "cache")}

    def noting(descriptor):
        synced.setdefault(os.fstat(descriptor).st_ino, (tmp_path / "a/manifest.json").exists())
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", noting)
    first = mendata_ray.purify(**poisoned.sources, output=tmp_path / "a", config=config, workers=1)
    for path in ("manifest.json", "data", *(record["path"] for record in first.manifest["files"])):
        assert synced[(tmp_path / "a" / path).stat().st_ino] is False

    monkeypatch.setattr(version, "__version__", "9.0")
    (tmp_path / "a/manifest.json").unlink()
    for folder, reused in (("a", 7), ("b", 0)):  # a run goes on with the scans that it began with
        again = mendata_ray.purify(
            **poisoned.sources, output=tmp_path / folder, config=config, workers=1
        )
        assert again.manifest["pieces_reused"] == reused
