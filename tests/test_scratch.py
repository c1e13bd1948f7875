"""Features that lie on a disk, and not in memory."""

import errno
import os

import numpy as np
import pytest
from helpers import assert_same_data

import mendata_ray
from mendata_ray.method.samples import table
from mendata_ray.storage import scratch


def test_mapped_features_read_in_blocks_give_the_same_run(
    team, attacked, treated, tmp_path, monkeypatch
):
    monkeypatch.setattr(scratch, "IN_MEMORY", 0)
    monkeypatch.setattr(table, "BLOCK", 100)
    assert isinstance(scratch.empty((1,), np.int8).base, np.memmap)
    mendata_ray.purify(**attacked.options, output=tmp_path, workers=1)
    assert_same_data(tmp_path, treated.output)


def test_a_full_disk_is_an_error_with_a_cure(monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(mendata_ray.MendataError, match=r"needs 8 MiB.*No space left.*Set TMPDIR"):
        scratch.empty((2**20,), np.int64)
