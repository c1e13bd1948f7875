"""Running a script under an earlier release, whose code is taken from git."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile

import pytest
from helpers import ROOT


def extract(tree, path, folder):
    archive = subprocess.run(["git", "archive", tree, path], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a git clone that holds {tree}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")


def run_release(commit, script, *arguments):
    with tempfile.TemporaryDirectory() as code:
        extract(commit, "mendata_ray", code)
        extract("75e7005:tests", "in_process.py", code)  # it spares old code the start of actors
        command = [sys.executable, ROOT / "tests" / script, *arguments]
        subprocess.run(command, cwd=code, env=os.environ | {"PYTHONPATH": code}, check=True)


def stored(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
