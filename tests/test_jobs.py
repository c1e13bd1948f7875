"""`ray job submit` against a real head on loopback, with token auth on."""

import json
import os
import subprocess
import sys
import urllib.error
import urllib.request
import zipfile
from pathlib import Path

import pytest
import yaml
from helpers import FILTER_WORDS, ROOT, assert_same_data, free_port, wait_for
from layouts import lay

from mendata_ray import cli
from mendata_ray.config import load_config
from mendata_ray.settings import parse_overrides


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    home, url = tmp_path_factory.mktemp("home"), f"http://127.0.0.1:{free_port()}"
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # or the head probes cloud metadata
    environment = os.environ | {
        "HOME": str(home),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "RAY_AUTH_MODE": "token",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
    }

    def ray(*arguments):
        return subprocess.run(
            ["ray", *map(str, arguments)], env=environment, cwd=ROOT, capture_output=True, text=True
        )

    def refuses_strangers():
        try:
            urllib.request.urlopen(f"{url}/api/jobs/", timeout=5)
        except OSError as error:
            return isinstance(error, urllib.error.HTTPError) and error.code == 401

    ray("get-auth-token", "--generate")
    ports = [
        f"--port={free_port()}",
        f"--dashboard-port={url.rpartition(':')[2]}",
        f"--dashboard-agent-listen-port={free_port()}",
    ]
    start = [
        "ray",
        "start",
        "--head",
        "--block",
        "--node-ip-address=127.0.0.1",
        "--num-cpus=2",
        *ports,
    ]
    with subprocess.Popen(start, env=environment, stdout=subprocess.DEVNULL) as head:
        try:
            wait_for(refuses_strangers)
            yield lambda verb, *arguments: ray("job", verb, "--address", url, *arguments)
        finally:
            head.terminate()


def submission(*arguments):
    return ["--runtime-env", "jobs/runtime-env.yaml", "--", "python", "-m", *arguments]


def test_a_stopped_job_resumes_when_submitted_again(job, poisoned, purified, tmp_path):
    purify = submission(
        "jobs.purify",
        "--untrusted",
        poisoned.untrusted,
        "--reference",
        poisoned.reference,
        "--output",
        tmp_path,
        *FILTER_WORDS,
    )
    started = job("submit", "--submission-id", "first", "--no-wait", *purify)
    assert started.returncode == 0, started.stderr
    wait_for((tmp_path / "state/plan.json").exists)
    assert job("stop", "first").returncode == 0
    assert not (tmp_path / "manifest.json").exists()
    again = job("submit", *purify)
    assert again.returncode == 0, again.stdout
    assert "round 1 of at most 8" in again.stdout
    assert "Evidence of tampering found" in again.stdout
    assert json.loads((tmp_path / "manifest.json").read_text())["resumed"]
    assert_same_data(tmp_path, purified.output)


@pytest.mark.parametrize(
    ("entry", "flag"), [("purify", "--untrusted"), ("tune", "--untrusted"), ("evaluate", "--train")]
)
def test_a_failing_job_says_why(job, tmp_path, entry, flag):
    failed = job(
        "submit",
        *submission(f"jobs.{entry}", flag, tmp_path / "absent.tar", "--output", tmp_path / "out"),
    )
    assert failed.returncode == 1
    assert "absent.tar: no such file" in failed.stdout


def test_a_job_may_not_write_where_ray_would_delete_it(job, poisoned):
    scan = submission("jobs.scan", "--untrusted", poisoned.untrusted, "--output", "scanned")
    refused = job("submit", *scan)
    assert refused.returncode == 1
    assert "which Ray deletes" in refused.stdout


def test_the_rayjob_runs_a_valid_command():
    words = yaml.safe_load((ROOT / "jobs/rayjob.yaml").read_text())["spec"]["entrypoint"].split()
    arguments = cli._parse([words[2].removeprefix("jobs."), *words[3:]])
    assert load_config(None, parse_overrides(arguments.settings)).engine.autoscale


def test_the_rayjob_asks_for_a_token_and_the_image_matches_it():
    cluster = yaml.safe_load((ROOT / "jobs/rayjob.yaml").read_text())["spec"]["rayClusterSpec"]
    image = (ROOT / "jobs/Dockerfile").read_text()
    assert cluster["authOptions"] == {"mode": "token"}
    assert f'"ray=={cluster["rayVersion"].removesuffix("0")}*"' in image
    assert '"torch==' in image
    assert "LD_LIBRARY_PATH=/usr/local/nvidia/lib" in image


def test_a_job_uploads_the_code_and_no_data(tmp_path):
    from ray._private.runtime_env.packaging import create_package

    code = ["mendata_ray/data/tar.py", "jobs/purify.py", "configs/tune/a.yaml", "mine.yaml"]
    lay(
        tmp_path / "checkout",
        dict.fromkeys([*code, "data/0.jpg", "purified/state/a", "x/0.tar"], b"x"),
    )
    excludes = yaml.safe_load((ROOT / "jobs/runtime-env.yaml").read_text())["excludes"]
    create_package(
        str(tmp_path / "checkout"), tmp_path / "a.zip", include_gitignore=True, excludes=excludes
    )
    assert sorted(zipfile.ZipFile(tmp_path / "a.zip").namelist()) == sorted(code)
