"""A head and two workers that share nothing but a network, and an object store on it."""

import json
import subprocess

import pytest
from helpers import assert_same_data, wait_for
from hosts import Hosts, obstacle
from huggingface_hub import constants

SUBMIT = ["ray", "job", "submit", "--address=http://127.0.0.1:8265"]
SUBMIT += ["--runtime-env=jobs/runtime-env.yaml", "--", "python", "-m"]
SETS = ["--untrusted=s3://bucket/untrusted", "--reference=s3://bucket/reference"]


@pytest.fixture(scope="module")
def hosts(attacked, tmp_path_factory):
    if reason := obstacle():
        pytest.skip(f"namespaces cannot be made here: {reason}")
    with Hosts(tmp_path_factory.mktemp("hosts"), constants.HF_HUB_CACHE) as hosts:
        hosts.boot()
        hosts.add_worker()
        hosts.add_worker()
        sets = (f"{attacked.options[role]}" for role in ("untrusted", "reference"))
        uploads = (f"store.put({folder!r}, 'bucket/', recursive=True)" for folder in sets)
        hosts.with_store("; ".join(["store.mkdir('bucket')", *uploads]))
        yield hosts


def test_a_job_outlives_a_dead_host_and_a_cut_link(hosts, treated, tmp_path):
    purify = [*SUBMIT, "jobs.purify", *SETS, "--output=s3://bucket/out", "seed=0"]
    with (tmp_path / "log").open("w") as log:
        hosts.trap("GET /bucket/untrusted/part")
        job = hosts.head.start(*purify, stdout=log, stderr=subprocess.STDOUT)

        def caught():
            wait_for(lambda: hosts.caught() or job.poll() is not None)
            assert job.poll() is None, (tmp_path / "log").read_text()
            return hosts.caught()

        caught().kill()
        hosts.trap("PUT /bucket/out/data/")
        hosts.add_worker()
        hosts.cut_off(caught())
        hosts.add_worker()
        assert job.wait() == 0, (tmp_path / "log").read_text()
    hosts.with_store(f"store.get('bucket/out', '{tmp_path}/out', recursive=True)")
    assert_same_data(tmp_path / "out", treated.output)


def test_a_search_runs_where_only_the_head_has_the_models(hosts, tmp_path):
    space = {"space": {"strength": [0.01]}, "trials": 1, "subset": 400}
    space |= {"victim": {"epochs": 6, "batch": 32}}
    space |= {"canaries": {"stripe": {"use": "plugins:Stripe", "budget": 0.1}}}
    (tmp_path / "space.yaml").write_text(json.dumps(space))
    search = ["jobs.tune", *SETS, "--output=s3://bucket/search", f"--space={tmp_path}/space.yaml"]
    hosts.head.run(*SUBMIT, *search)
    hosts.with_store(f"store.get('bucket/search/search.json', '{tmp_path}/search.json')")
    starting, tried = json.loads((tmp_path / "search.json").read_text())["trials"]
    assert (starting["params"], tried["params"]) == ({"strength": 0}, {"strength": 0.01})
    assert tried["pieces_reused"] == 2
