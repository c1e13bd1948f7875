"""A user's trained classifier, from the files of timm or transformers. Its code is never run."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.nn import functional as F

from mendata_ray.models import hub, pretrained

_CURE = "Name a classifier of timm or transformers, with weights in safetensors."


def load_classifier(source: str) -> tuple[Callable[[Tensor], Any], list[str]]:
    """A function from floats in [0, 1] to scores, and the classes' names if its files have them."""
    folder = hub.folder_of(hub.located(source, "--model"))
    with pretrained.reading(source, folder, _CURE) as description:
        if "pretrained_cfg" in description:
            inputs = description["pretrained_cfg"]
            body, size = pretrained.timm_model(folder, description), inputs["input_size"][1:]
            mean, std, names = inputs["mean"], inputs["std"], description.get("label_names", [])
        else:
            body = pretrained.whole_model(folder, description, "AutoModelForImageClassification")
            inputs, (mean, std) = pretrained.preprocessing(folder), pretrained.normalisation(folder)
            size = _size(
                inputs.get("crop_size") if inputs.get("do_center_crop") else inputs.get("size")
            )
            size = size if inputs.get("do_resize", True) else None
            names = [body.config.id2label[n] for n in sorted(body.config.id2label)]
    body.eval()

    def scores(images: Tensor) -> Any:
        if size:
            images = F.interpolate(images, tuple(size), mode="bilinear", antialias=True)
        low, scale = (images.new_tensor(x)[:, None, None] for x in (mean, std))
        return body((images - low) / scale)

    return scores, list(map(str, names))


def _size(given: Any) -> list[int] | None:
    if isinstance(given, dict):
        given = [given["height"], given["width"]] if "height" in given else given["shortest_edge"]
    return [given, given] if isinstance(given, int) else given
