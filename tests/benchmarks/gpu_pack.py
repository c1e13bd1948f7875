"""Pack what gpu.py needs on a machine that has PyTorch and timm, but no Ray and no network.

Copy the checkout and the parts there, and run in the checkout:

    cat FOLDER/part-* | tar -xJ -C /tmp && . /tmp/kit/activate
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from mendata_ray.config import load_config
from mendata_ray.models.download import download

PACKAGES = [
    *("ray", "jsonschema", "jsonschema-specifications", "referencing", "rpds-py"),
    *("pydantic", "pydantic-core", "annotated-types", "typing-inspection"),
    *("webdataset", "braceexpand", "backports.zstd"),
]
UNUSED = ["jars", "rllib", "serve", "llm", "dashboard/client"]  # of Ray, and most of its size
ACTIVATE = """kit=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
export PYTHONPATH=$PWD:$kit/packages HF_HUB_CACHE=$kit/models HF_HUB_OFFLINE=1
"""


def add_packages(folder, python):
    """The versions that are installed here, for that machine's Python."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-compile"]
    pip += ["--only-binary=:all:", f"--python-version={python}", f"--target={folder}"]
    pip += [f"--platform=manylinux{age}_x86_64" for age in ("2014", "_2_28")]
    subprocess.run([*pip, *(f"{name}=={version(name)}" for name in PACKAGES)], check=True)
    for name in UNUSED:
        shutil.rmtree(folder / "ray" / name, ignore_errors=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", default="3.12", help="that machine's version")
    parser.add_argument("--presets", nargs="*", default=["thorough", "paper"], help="for models")
    parser.add_argument("--part", default="60M", help="the size of one file")
    asked = parser.parse_args()
    asked.folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as work:
        add_packages((kit := Path(work, "kit")) / "packages", asked.python)
        for preset in asked.presets:
            download(load_config(preset, {"data.caption": "none"}), str(kit / "models"))
        (kit / "activate").write_text(ACTIVATE)
        packing = ["tar", "--create", "--use-compress-program=xz --threads=0", "-C", work, "kit"]
        subprocess.run([*packing, "--file", archive := Path(work, "kit.tar.xz")], check=True)
        splitting = ["split", "--numeric-suffixes", f"--bytes={asked.part}"]
        subprocess.run([*splitting, archive, asked.folder / "part-"], check=True)
    print(*sorted(asked.folder.iterdir()), sep="\n")
