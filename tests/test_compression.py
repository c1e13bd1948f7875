"""Tars as parallel and long-range compressors pack them."""

import bz2
import gzip
import io
import lzma
import struct

import numpy as np
import pytest

from mendata_ray.sets.formats.compression import Inflated, TooLarge, codec_of, zstd
from mendata_ray.sets.formats.tar import DamagedTar

PARTS = [np.random.default_rng(seed).bytes(70_000) + bytes(200_000) for seed in range(3)]
PACKERS = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zstd": zstd.compress}


def inflated(data):
    stream = Inflated(io.BytesIO(data), codec_of(data[:512]), 200)
    return b"".join(iter(lambda: stream.read(50_000), b""))


@pytest.mark.parametrize("magic", range(0x184D2A50, 0x184D2A60))
def test_zstds_skippable_frames_are_skipped(magic):
    skippable = struct.pack("<II", magic, 5) + b"notes"
    packed = b"".join(skippable + zstd.compress(part) for part in PARTS) + skippable
    assert inflated(packed) == b"".join(PARTS)


def test_zstds_longest_window_is_read():
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 31})
    packed = packer.compress(PARTS[0]) + packer.flush()
    with pytest.raises(zstd.ZstdError, match="too much memory"):
        zstd.decompress(packed)
    assert inflated(packed) == PARTS[0]


@pytest.mark.parametrize("codec", PACKERS)
@pytest.mark.parametrize("padding", [0, 4, 2**17])
def test_every_stream_is_read(codec, padding):
    packed = b"".join(PACKERS[codec](part) + bytes(padding) for part in [b"", *PARTS, b""])
    assert inflated(packed) == b"".join(PARTS)


@pytest.mark.parametrize("codec", PACKERS)
def test_a_later_stream_that_is_damaged_or_too_large_is_not_passed_over(codec):
    first, second = map(PACKERS[codec], PARTS[:2])
    for damaged in (b"?" + second[1:], second[:-5], second[:3]):
        with pytest.raises(DamagedTar, match="cut short or corrupt"):
            inflated(first + damaged)
    with pytest.raises(TooLarge):
        inflated(PACKERS[codec](bytes(2**20)) * 40)
