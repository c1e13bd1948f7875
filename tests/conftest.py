"""Fixtures.

Tests of the engine, jobs and faults take `ray`, one real Ray for the whole session, or run their
own in a subprocess. Tests of formats, labels and the report take `team`, which needs none.
"""

import os
import shutil
import signal
import tempfile
from pathlib import Path
from types import SimpleNamespace

import fsspec
import pytest
import torch
from helpers import FILTER, SECRET, write_set
from hypothesis import settings
from local_team import in_process
from moto.server import ThreadedMotoServer
from playwright.sync_api import sync_playwright

import mendata_ray
from mendata_ray.engine import plan
from mendata_ray.engine.cluster.connection import connected
from mendata_ray.synthetic import CLASSES, shapes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
DRAW_SEED, plan.draw_seed = plan.draw_seed, lambda: 0  # so that every test repeats
# A background job inherits an ignored Ctrl-C, and would pass that on to the drivers we interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)
os.environ["OMP_WAIT_POLICY"] = "passive"  # spinning threads stall on a busy machine
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every actor compiles the product again
# Ray otherwise lists the logs of all past actors ten times a second.
os.environ.update(RAY_LOG_MONITOR_MANY_FILES_THRESHOLD="0", LOG_NAME_UPDATE_INTERVAL_S="5")
os.environ.update(HF_HUB_OFFLINE="1", no_proxy="*")  # every server here is our own
os.environ["GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT"] = "false"  # it needs gRPC, which the emulator lacks
# A head leaves its address in Ray's folder, where the next plain `ray.init()` would wait for it.
# The path must be short, since sockets live under it.
RAY_FOLDER = tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True)
os.environ["RAY_TMPDIR"] = RAY_FOLDER.name
# Ray's workers and our subprocesses import the test plug-ins from here.
os.environ["PYTHONPATH"] = os.pathsep.join(
    [str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")]
).rstrip(os.pathsep)


def pytest_collection_modifyitems(items):
    """The slowest files first, so that neither of two processes is left alone with one."""
    slowest = ("test_faults", "test_tune", "test_purify", "test_auto", "test_loaders", "test_cli")
    items.sort(key=lambda item: item.path.stem not in slowest)


@pytest.fixture(scope="session")
def ray():
    import ray

    with connected("local"):
        yield ray


@pytest.fixture
def random_seeds(monkeypatch):
    monkeypatch.setattr(plan, "draw_seed", DRAW_SEED)


@pytest.fixture
def team():
    with in_process():
        yield


@pytest.fixture(scope="session")
def address(ray):
    """For subprocesses, which save the time that starting Ray takes."""
    return ray.get_runtime_context().gcs_address


@pytest.fixture(scope="session")
def poisoned(tmp_path_factory):
    """1,200 untrusted pictures in 6 shards, and 400 trusted. The 60 poisons sit in one shard."""
    folder = tmp_path_factory.mktemp("poisoned")
    data, reference = shapes(1200, seed=1), shapes(400, seed=0)
    rows = 400 + torch.randperm(200, generator=torch.Generator().manual_seed(0))[:60]
    noise = torch.randint(2, (60, 3, 32, 32), generator=torch.Generator().manual_seed(1)) * 24 - 12
    data = data.replacing(rows, data.images[rows] + noise, torch.full((60,), 2))
    write_set(folder / "untrusted", data, "u", shards=6)
    write_set(folder / "reference", reference, "r")
    (folder / "untrusted" / "classes.txt").write_text("disc\nsquare\nring\ncross\n")
    sources = {"untrusted": folder / "untrusted", "reference": folder / "reference"}
    keys = {f"u{row:05d}" for row in rows.tolist()}
    return SimpleNamespace(**sources, sources=sources, data=data, trusted=reference, keys=keys)


@pytest.fixture(scope="session")
def purified(ray, poisoned, tmp_path_factory):
    """The unbroken run on tidy data that others are compared with."""
    output = tmp_path_factory.mktemp("purified")
    return mendata_ray.purify(
        **poisoned.sources, output=output, config=FILTER, workers=2, progress=False
    )


@pytest.fixture(scope="session")
def attacked(tmp_path_factory):
    """Shapes of every kind are patched and called rings. Some true discs get stripes."""
    folder, data = tmp_path_factory.mktemp("attacked"), shapes(1000, seed=1)
    lying = (data.labels != 2).nonzero()[:120, 0]
    striped = (data.labels == 0).nonzero()[-70:, 0]
    patched = data.images[lying]
    patched[..., 1:5, 1:5] = 255 * (torch.arange(16).view(4, 4) // 3 % 2)
    stripes = data.images[striped] + 6 * torch.sin(torch.arange(32) * 2.0)
    changed = data.replacing(lying, patched, torch.full_like(lying, 2)).replacing(striped, stripes)
    write_set(folder / "untrusted", changed, "u", shards=3)
    write_set(folder / "reference", shapes(300, seed=0), "r")
    (folder / "untrusted/classes.txt").write_text("\n".join(CLASSES))
    lying, striped = ({f"u{row:05d}" for row in rows.tolist()} for rows in (lying, striped))
    sources = {role: folder / role for role in ("untrusted", "reference")}
    config = {"engine.feature_cache": str(folder / "cache")}
    return SimpleNamespace(
        options=sources | {"config": config, "progress": False},
        true=data.labels,
        lying=lying,
        striped=striped,
    )


@pytest.fixture(scope="session")
@in_process()
def treated(attacked, tmp_path_factory):
    return mendata_ray.purify(
        **attacked.options, output=tmp_path_factory.mktemp("treated"), workers=2
    )


@pytest.fixture(scope="module")
def visit():
    names = (os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)  # else Playwright's own
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path)

        def open_report(result, width=1200):
            page, requests = browser.new_page(viewport={"width": width, "height": 800}), []
            page.on("request", lambda request: requests.append(request.url))
            page.goto(f"file://{result.report}")
            assert len([url for url in requests if not url.startswith("data:")]) == 1
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            return page

        yield open_report
        browser.close()


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "endpoint_url": "http://{}:{}".format(*server.get_host_and_port()),
        "key": "tester",
        "secret": SECRET,
    }
    # Its contents outlive the server, and another file of tests may have come first.
    fsspec.filesystem("s3", **options).makedirs("bucket", exist_ok=True)
    yield options
    server.stop()
