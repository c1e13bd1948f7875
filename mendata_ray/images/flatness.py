"""Telling a mask from a picture."""

import numpy as np


def is_flat(pixels: np.ndarray) -> bool:
    """It has few colours or wide even areas, or is black and white but for a codec's ringing."""
    small = pixels[:: len(pixels) // 256 + 1, :512].astype(np.int32)
    colours = small[..., 0] << 16 | small[..., 1] << 8 | small[..., 2]
    return bool(
        len(np.unique(colours)) <= min(32, colours.size / 8)
        or (colours.shape[1] > 1 and (colours[:, 1:] == colours[:, :-1]).mean() > 0.75)
        or (np.abs(small - 127) > 96).mean() > 0.9
    )
