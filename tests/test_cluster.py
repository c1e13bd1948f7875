import os
import re
import subprocess
import sys

import pytest
from helpers import FILTER, wait_for

import mendata_ray
from mendata_ray import InputError
from mendata_ray.config import EngineConfig
from mendata_ray.engine.cluster import connection, shape
from mendata_ray.engine.cluster.shape import Shape, choose_shape, within

LAPTOP, GPUS = [{"CPU": 8}], [{"CPU": 4}, {"CPU": 16, "GPU": 2}, {"CPU": 16, "GPU": 2}]


@pytest.mark.parametrize(
    ("nodes", "settings", "useful", "expected"),
    [
        (LAPTOP, {}, 100, (8, 1, 0)),
        (LAPTOP, {}, 2, (2, 4, 0)),
        (LAPTOP, {"workers": 12}, 100, (12, 0.5, 0)),
        (GPUS, {}, 100, (4, 8, 1)),
        (GPUS, {"workers": 12}, 100, (12, 2, 0.3333)),
        (GPUS, {"gpus_per_worker": 0.25}, 100, (16, 2, 0.25)),
        (GPUS, {"gpus_per_worker": 0}, 100, (36, 1, 0)),
    ],
)
def test_workers_fit_the_nodes(nodes, settings, useful, expected):
    assert choose_shape(EngineConfig(**settings), nodes, useful) == Shape(*expected)


def test_a_worker_must_fit_one_node():
    with pytest.raises(InputError, match="too small"):
        choose_shape(EngineConfig(workers=1, cpus_per_worker=20, gpus_per_worker=0), GPUS, 1)


def test_shares_of_a_gpu_are_not_pooled_across_devices():
    assert Shape(1, 1, 0.4).room([{"CPU": 16, "GPU": 2}]) == 4
    assert Shape(1, 1, 0.6).room([{"CPU": 16, "GPU": 3}]) == 3


@pytest.mark.parametrize(
    ("ideal", "settings", "expected"),
    [
        ((8, 1, 0), {}, (3, 1, 0)),
        ((2, 4, 0), {}, (2, 1, 0)),
        ((6, 1, 0), {"workers": 6}, (6, 0.5, 0)),
    ],
)
def test_workers_shrink_to_what_is_free(ideal, settings, expected):
    assert within(Shape(*ideal), [{"CPU": 3}], EngineConfig(**settings)) == Shape(*expected)


def test_a_run_takes_what_another_job_has_left(ray, poisoned, tmp_path, monkeypatch):
    other = ray.util.placement_group([{"CPU": ray.cluster_resources()["CPU"] - 1}])
    try:
        assert other.wait(60)
        wait_for(lambda: ray.available_resources().get("CPU") == 1)
        config = FILTER | {"engine.startup_seconds": 60}
        result = mendata_ray.scan(**poisoned.sources, output=tmp_path, config=config)
        assert result.manifest["workers"]["count"] == 1
        monkeypatch.setitem(sys.modules, "ray._private.state", None)  # as if it had moved
        wait_for(lambda: Shape(1, 1, 0).room(shape.free_nodes()) == 1)
    finally:
        ray.util.remove_placement_group(other)


def test_the_private_ray_says_so_when_a_name_that_it_sets_has_moved(monkeypatch, recwarn):
    with connection._read_again(connection._READ_AT_IMPORT):
        assert not recwarn
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    with (
        pytest.warns(match="may listen beyond this machine"),
        connection._read_again(connection._READ_AT_IMPORT),
    ):
        pass


FIRST_RUN = """
from ray._raylet import AuthenticationTokenLoader
from mendata_ray.engine.cluster.connection import connected
with connected("local"):
    print(AuthenticationTokenLoader.instance().get_raw_token())
"""


def test_two_first_runs_at_once_share_the_users_token(tmp_path):
    options = {"env": os.environ | {"HOME": str(tmp_path)}, "stdout": subprocess.PIPE, "text": True}
    options["env"].pop("RAY_AUTH_MODE", None)
    runs = [subprocess.Popen([sys.executable, "-c", FIRST_RUN], **options) for _ in range(2)]
    used = [run.communicate()[0].strip() for run in runs]
    assert used == [(tmp_path / ".ray/auth_token").read_text().strip()] * 2


STALLED_START = """
import itertools, os, sys, time, types
import psutil, ray
from ray._private import node, services
from mendata_ray import MendataError
from mendata_ray.engine.cluster.connection import connected

def ours():
    others = (p for p in psutil.process_iter(["environ"]) if p.pid != os.getpid())
    return [p for p in others if (p.info["environ"] or {}).get("STALLED") == os.environ["STALLED"]]

def no_answer(*arguments):
    while not any(p.name() == "raylet" and p.children() for p in ours()):
        time.sleep(0.05)
    raise RuntimeError if sys.argv[1] == "timeout" else KeyboardInterrupt

get_node, services.get_node = services.get_node, no_answer
node.time = types.SimpleNamespace(**vars(time) | {"monotonic": itertools.count(step=60).__next__})
try:
    with connected("local"):
        pass
except (MendataError, KeyboardInterrupt) as error:
    print(repr(error))
print("left:", [p.name() for p in ours()])
if sys.argv[1] == "timeout":
    services.get_node, node.time = get_node, time
    with connected("local"):
        print("again:", ray.is_initialized())
"""


@pytest.mark.parametrize(
    ("cause", "expected"),
    [
        ("timeout", r"MendataError.*timed out.*repeat the command.*\nleft: \[\]\nagain: True\n"),
        ("interrupt", r"KeyboardInterrupt\(\)\nleft: \[\]\n"),
    ],
    ids=["timeout", "interrupt"],
)
def test_a_start_that_stalls_leaves_no_process(tmp_path, cause, expected):
    run = subprocess.run(
        [sys.executable, "-c", STALLED_START, cause],
        env=os.environ | {"STALLED": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert re.fullmatch(expected, run.stdout), run.stdout + run.stderr
    assert "Traceback" not in run.stderr
