"""Running a script under an earlier release, whose code is taken from git."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile

import pytest
from helpers import ROOT


def run_release(commit, script, *arguments):
    archive = subprocess.run(
        ["git", "archive", commit, "mendata_ray"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"needs a git clone that holds commit {commit}")
    with tempfile.TemporaryDirectory() as code:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(code, filter="data")
        command = [sys.executable, ROOT / "tests" / script, *arguments]
        subprocess.run(command, cwd=code, env=os.environ | {"PYTHONPATH": code}, check=True)


def stored(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
