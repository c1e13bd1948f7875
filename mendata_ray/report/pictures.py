"""The page's pictures, embedded so that it needs no other file."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from PIL import Image
from torch import Tensor

from mendata_ray.images.encoding import encode
from mendata_ray.report.previews import Preview

AMPLIFY = 4
EXACT = 64  # pixels a side; a larger picture in a gallery is compressed
THUMBNAIL = 96  # pixels a side
FULL_SCALE = 24  # grey levels: a pattern that is weaker is not stretched to full contrast


def embed(pixels: ndarray, exact: bool = True) -> str:
    image, kind = Image.fromarray(pixels), "png"
    if exact or max(pixels.shape) <= EXACT:
        data = encode(image)
    else:
        image.save(buffer := io.BytesIO(), kind := "jpeg", quality=90, subsampling=0)
        data = buffer.getvalue()
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"


def thumbnail(image: Tensor) -> str:
    """For the gallery, which may hold thousands."""
    picture = Image.fromarray(image.permute(1, 2, 0).numpy())
    if max(picture.size) <= THUMBNAIL // 2:
        return embed(np.asarray(picture))
    picture.thumbnail((THUMBNAIL, THUMBNAIL))
    picture.save(buffer := io.BytesIO(), "jpeg", quality=75, optimize=True)
    return f"data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def before_and_after(preview: Preview) -> dict[str, str]:
    before, after, _ = preview
    if (before == after).all():
        return {"before": embed(before), "after": ""}
    difference = (128 + AMPLIFY * (after.astype(int) - before)).clip(0, 255).astype(np.uint8)
    return {"before": embed(before), "after": embed(after), "difference": embed(difference)}


def pattern(members: Sequence[Preview], classmates: Sequence[Preview]) -> str:
    """The members' mean less their classmates', with grey for no difference."""
    own, usual = (np.mean([p.square for p in side], 0) for side in (members, classmates))
    difference = own - usual
    scale = max(FULL_SCALE, float(np.abs(difference).max()))
    return embed((128 + 127 * difference / scale).round().astype(np.uint8))
