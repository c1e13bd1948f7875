"""The values of a TIFF's first page, as they are stored.

Pillow keeps only 8 bits of each colour, and no further channels. But TIFF's lossless compressions
know nothing of pixels, so any strip can pass through Pillow as the rows of a grey image.
"""

import io
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy import ndarray
from PIL import Image
from PIL.TiffImagePlugin import COMPRESSION_INFO

from mendata_ray.data.formats.tiff_pages import Page, Tag, joined, pages

_RAW, _DEFLATE, _PACKBITS = 1, 8, 32773
_PREDICTED = (5, _DEFLATE, 32946, 34925, 50000)  # LZW, deflate twice, LZMA and zstd
_WHITE_IS_ZERO, _GREY, _RGB, _CMYK = 0, 1, 2, 5
_COLOURS = {_WHITE_IS_ZERO: 1, _GREY: 1, _RGB: 3, _CMYK: 4}  # how many channels they take
_LAB = 8
_PLANAR = _DIFFERENCES = _SIGNED = _STRAIGHT_ALPHA = 2
_LAYOUT = (Tag.TileWidth, Tag.TileLength, Tag.RowsPerStrip, Tag.FillOrder)
_CODING = (
    *(Tag.Predictor, Tag.PlanarConfiguration, Tag.ExtraSamples, Tag.SampleFormat, Tag.ColorMap),
    *(Tag.MinSampleValue, Tag.MaxSampleValue, Tag.TransferFunction, Tag.T4Options, Tag.T6Options),
    *(Tag.JPEGTables, Tag.YCbCrCoefficients, Tag.YCbCrSubSampling, Tag.YCbCrPositioning),
    *(Tag.ReferenceBlackWhite, Tag.JPEGProc, Tag.JpegIFByteCount),
)


def _first(page: Page, tag: int, default: int) -> int:
    return int(np.ravel(page.tags.get(tag, default))[0])


def bits(page: Page) -> int:
    return _first(page, Tag.BitsPerSample, 1)


def channels(page: Page) -> int:
    return _first(page, Tag.SamplesPerPixel, 1)


def is_plain(page: Page) -> bool:
    """Whether `values` can read it."""
    return (
        bits(page) in (8, 16, 32)
        and page.tags.get(Tag.PhotometricInterpretation, _WHITE_IS_ZERO) in _COLOURS
        and page.tags.get(Tag.Compression, _RAW) in (_RAW, _PACKBITS, *_PREDICTED)
    )


def _type(page: Page) -> np.dtype:
    kind = "i" if _first(page, Tag.SampleFormat, 1) == _SIGNED else "u"
    return np.dtype(f"{page.order}{kind}{bits(page) // 8}")


def _is_predicted(page: Page) -> bool:
    tags = page.tags
    return tags.get(Tag.Predictor) == _DIFFERENCES and tags.get(Tag.Compression) in _PREDICTED


def _planes(page: Page) -> int:
    return channels(page) if page.tags.get(Tag.PlanarConfiguration) == _PLANAR else 1


def values(page: Page) -> ndarray:
    """(height, width, channels), not turned upright."""
    tags, kind, planes = page.tags, _type(page), _planes(page)
    height, width, depth = tags[Tag.ImageLength], tags[Tag.ImageWidth], channels(page) // planes
    # Tiles are decoded as the strips of one narrow image, and laid side by side afterwards.
    wide, tall = tags.get(Tag.TileWidth, width), tags.get(Tag.TileLength, height)
    across, down = -(-width // wide), -(-height // tall)
    if across * wide * down * tall > 4 * (width + 1024) * (height + 1024):
        raise ValueError("its tiles are far larger than it is")
    grey: dict[int, int] = {
        Tag.ImageWidth: wide * depth * kind.itemsize,
        Tag.ImageLength: across * down * tall,
        Tag.RowsPerStrip: tall if Tag.TileWidth in tags else tags.get(Tag.RowsPerStrip, tall),
        Tag.BitsPerSample: 8,
        Tag.PhotometricInterpretation: _GREY,
        **{tag: tags[tag] for tag in (Tag.Compression, Tag.FillOrder) if tag in tags},
    }
    count, found = len(page.segments) // planes, []
    for plane in range(planes):
        file = joined([Page("<", grey, page.segments[plane * count : (plane + 1) * count])])
        stored = np.asarray(Image.open(io.BytesIO(file), formats=["TIFF"])).view(kind)
        tiles = stored.reshape(down, across, tall, wide, depth).astype(kind.newbyteorder("="))
        tiles = tiles.cumsum(3, dtype=tiles.dtype) if _is_predicted(page) else tiles
        found.append(tiles.swapaxes(1, 2).reshape(down * tall, -1, depth)[:height, :width])
    return np.concatenate(found, 2)


def _holding(page: Page, new: ndarray) -> Page:
    kind, compression = _type(page), COMPRESSION_INFO[page.tags.get(Tag.Compression, _RAW)]
    new = np.minimum(new, min(np.iinfo(kind).max, np.iinfo(new.dtype).max)).astype(kind)
    if _is_predicted(page):
        new[:, 1:] = np.diff(new, axis=1)
    tags, segments = {k: v for k, v in page.tags.items() if k not in _LAYOUT}, []
    for plane in np.split(new, _planes(page), 2):
        rows, file = np.ascontiguousarray(plane).reshape(len(new), -1).view(np.uint8), io.BytesIO()
        Image.fromarray(rows).save(file, "TIFF", compression=compression)
        grey = next(pages(file.getvalue()))
        segments += grey.segments
        tags[Tag.RowsPerStrip] = grey.tags[Tag.RowsPerStrip]
    types = {k: v for k, v in page.types.items() if k not in _LAYOUT}
    return replace(page, tags=tags, segments=segments, types=types)


def _made_plain(page: Page, new: ndarray) -> Page:
    """For a page with a palette, a lossy compression or the like."""
    count, is_raw = new.shape[2], page.tags.get(Tag.Compression, _RAW) == _RAW
    is_ink = page.tags.get(Tag.PhotometricInterpretation) == _CMYK
    coding: dict[int, int | tuple[int, ...]] = {
        Tag.BitsPerSample: (8 * new.itemsize,) * count,
        Tag.SamplesPerPixel: count,
        Tag.Compression: _RAW if is_raw else _DEFLATE,
        Tag.PhotometricInterpretation: _CMYK if is_ink else _RGB if count > 2 else _GREY,
        **({Tag.ExtraSamples: _STRAIGHT_ALPHA} if count in (2, 4) and not is_ink else {}),
    }
    tags = {k: v for k, v in page.tags.items() if k not in _CODING} | coding
    if page.tags.get(Tag.PhotometricInterpretation) == _LAB:
        tags.pop(Tag.InterColorProfile, None)
    return replace(page, tags=tags, types={k: v for k, v in page.types.items() if k not in coding})


def later_pages(data: bytes) -> list[Page] | None:
    """None if they cannot be copied."""
    later = []
    for page in islice(pages(data), 1, None):
        if not page.segments:
            return None
        later.append(page)
    return later


def with_pixels(original: bytes, new: ndarray) -> bytes:
    """The file with these (height, width, channels) in its first page, and all else as it was.

    8-bit values are as Pillow would read them, and deeper ones as they are stored.
    """
    page = next(pages(original))
    if not is_plain(page):
        page = _made_plain(page, new)
    elif bits(page) == 8:
        if page.tags.get(Tag.PhotometricInterpretation, _WHITE_IS_ZERO) == _WHITE_IS_ZERO:
            new = 255 - new
        if _first(page, Tag.ExtraSamples, 0) == 1 and new.shape[2] in (2, 4):  # premultiplied
            alpha = new[..., -1:]
            new = np.dstack([(new[..., :-1] * (alpha / 255)).round().astype(np.uint8), alpha])
    if new.shape[2] < channels(page):  # such as infrared
        new = np.dstack([new, values(page)[..., new.shape[2] :]])
    return joined([_holding(page, new), *(later_pages(original) or [])])
