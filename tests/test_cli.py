import os
import pty
import re
import subprocess
import sys

import pytest
from helpers import MENDATA, mendata, write_tar

from mendata_ray import cli
from mendata_ray.catalogue import ATTACKS, DEFENCES


def test_help_lists_everything_without_importing_torch():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", *MENDATA[1:], "evaluate", "--help"],
        capture_output=True,
        text=True,
    )
    assert all(name in run.stdout for name in (*ATTACKS, *DEFENCES))
    assert not re.search(r"\| +(torch|ray|numpy)\b", run.stderr)


def test_settings_may_stand_anywhere_and_paths_may_hold_equals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "split=train").mkdir()
    parsed = cli._parse(
        [
            "purify",
            "seed=1",
            "--output",
            "o",
            "step.lr=2",
            "--untrusted",
            "a",
            "split=train/b",
            "strength=1",
        ]
    )
    assert parsed.untrusted == ["a", "split=train/b"]
    assert sorted(parsed.settings) == ["seed=1", "step.lr=2", "strength=1"]


def test_bad_input_is_status_2_with_no_traceback_and_no_manifest(address, poisoned, tmp_path):
    shard = write_tar(tmp_path / "cut.tar", [("a.png", bytes(2000))])
    shard.write_bytes(shard.read_bytes()[:2560])
    run = mendata(
        "purify", "--untrusted", shard, "--output", tmp_path / "out", "--address", address
    )
    assert (run.returncode, run.stdout) == (2, "")
    assert "cut.tar is damaged" in run.stderr
    assert "Traceback" not in run.stderr
    assert not (tmp_path / "out/manifest.json").exists()


def test_verify_statuses(purified, tmp_path, capsys):
    assert cli.main(["verify", purified.output]) == 0
    assert cli.main(["verify", str(tmp_path)]) == 2
    subprocess.run(["cp", f"{purified.output}/manifest.json", tmp_path], check=True)
    assert cli.main(["verify", str(tmp_path)]) == 1
    assert "samples.parquet is missing" in capsys.readouterr().out


def test_the_demo_starts_its_own_ray_shows_bars_and_removes_both_backdoors(tmp_path):
    terminal, stderr = pty.openpty()
    size = {"TQDM_NCOLS": "100", "TQDM_NROWS": "40"}
    usual = {name: value for name, value in os.environ.items() if name != "RAY_TMPDIR"}
    (deep := tmp_path / ("too-long-for-a-socket" * 5)).mkdir()
    with subprocess.Popen(
        [*MENDATA, "demo"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        env=usual | size | {"TMPDIR": str(deep)},
    ) as demo:
        said = demo.communicate()[0]
    assert demo.returncode == 0
    assert re.search(r"scan: 100%\|.*B/s", os.read(terminal, 2**16).decode(errors="replace"))
    floor, before, after = (
        [float(x) for x in row] for row in re.findall(r"\d% +([\d.]+)% +([\d.]+)%", said)
    )
    for attack in (0, 1):
        assert after[attack] < floor[attack] + 10 < before[attack] - 25
    assert "came from west" in said
    assert (tmp_path / "mendata-demo/report.html").read_text().count("has learnt this back") == 2


@pytest.mark.parametrize("name", ["purify", "scan", "evaluate", "tune", "Result", "InputError"])
def test_public_names_are_documented(name):
    import mendata_ray

    assert getattr(mendata_ray, name).__doc__


def test_a_refused_input_does_not_wait_for_torch_or_ray(tmp_path):
    program = "import sys, mendata_ray.cli as c; print(c.main(), {'torch', 'ray'} & {*sys.modules})"
    arguments = ["purify", "--untrusted", tmp_path / "absent", "--output", tmp_path / "out"]
    run = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True
    )
    assert run.stdout == "2 set()\n"
