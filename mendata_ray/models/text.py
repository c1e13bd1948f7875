"""A text model of transformers, from its published files. Its own code is never run."""

import hashlib
import json
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.method.views.extraction import check_is_steady
from mendata_ray.models import hub, pretrained

TOKENS = 64  # of a caption. CLIP itself reads 77
BATCH = 64
_CURE = "Name a sentence model or a CLIP of transformers, with safetensors and a tokenizer.json."
# How a sentence model may make one vector of its tokens', by the flag that its files have for each.
_POOLINGS = {
    "mean_tokens": "mean",
    "cls_token": "cls",
    "max_tokens": "max",
    "lasttoken": "lasttoken",
}


class TextModel(nn.Module):
    """Gives each text a unit vector. If it `is_aligned`, its `tower` gives images theirs there."""

    def __init__(
        self, body: Any, tokenizer: Any, pooling: str, tower: pretrained.Pretrained | None
    ) -> None:
        super().__init__()
        self.pooling = pooling
        self.body, self.tokenizer = body.float().eval().requires_grad_(False), tokenizer
        self.tower, self.is_aligned = tower, tower is not None

    @cached_property
    def id(self) -> str:
        checksum = hashlib.sha256(self.pooling.encode())
        for weight in self.body.state_dict().values():
            checksum.update(weight.numpy().tobytes())
        return checksum.hexdigest()[:16]

    @cached_property
    def width(self) -> int:
        return int(self(["a trial"]).shape[1])

    def pieces(self, words: Sequence[str]) -> list[int]:
        """How many tokens each takes: one for a common word, and many for a code."""
        if not words:
            return []
        found = self.tokenizer(list(words), add_special_tokens=False)["input_ids"]
        unknown = self.tokenizer.unk_token_id
        return [len(own) + TOKENS * (unknown in own) for own in found]

    @torch.no_grad()
    def forward(self, texts: Sequence[str]) -> Tensor:
        distinct = sorted(dict.fromkeys(texts), key=len)  # for less padding
        parts = [self._vectors(distinct[i : i + BATCH]) for i in range(0, len(distinct), BATCH)]
        places = {text: place for place, text in enumerate(distinct)}
        return F.normalize(torch.cat(parts)[[places[text] for text in texts]], dim=1)

    def _vectors(self, texts: list[str]) -> Tensor:
        # SigLIP reads its last token, and so was trained at one length.
        padding = "max_length" if self.is_aligned else True
        inputs = self.tokenizer(
            texts, padding=padding, truncation=True, max_length=TOKENS, return_tensors="pt"
        ).to(self.body.device)
        if self.is_aligned:
            return pretrained.pooled(self.body.get_text_features(**inputs)).cpu()
        mask = inputs["attention_mask"]
        tokens = self.body(input_ids=inputs["input_ids"], attention_mask=mask).last_hidden_state
        if self.pooling == "mean":
            return (
                (tokens * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp(min=1)
            ).cpu()
        if self.pooling == "max":
            return tokens.masked_fill(mask[..., None] == 0, -torch.inf).amax(1).cpu()
        places = mask.argmax(1) if self.pooling == "cls" else mask.cumsum(1).argmax(1)
        return tokens[range(len(tokens)), places].cpu()


def load(source: str) -> TextModel:
    """`source` is hf://OWNER/NAME[@REVISION], or a folder."""
    folder = hub.folder_of(source, inputs=hub.TOKENIZER)
    with pretrained.reading(source, folder, _CURE) as description:
        from transformers import PreTrainedTokenizerFast

        if not (folder / hub.TOKENIZER).exists():
            raise ValueError(f"it has no {hub.TOKENIZER}")
        # A model's own class of tokenizer may need further packages, and this file says it all.
        with pretrained.quiet():
            tokenizer = PreTrainedTokenizerFast.from_pretrained(folder, local_files_only=True)
        body = pretrained.whole_model(folder, description)
        tower = pretrained.image_tower(folder, body) if hasattr(body, "get_text_features") else None
        model = TextModel(body, tokenizer, _pooling(folder), tower)
        check_is_steady(model, ["a trial"])
        return model


def _pooling(folder: Path) -> str:
    """What a sentence model declares. A plain encoder declares nothing, and gets the mean."""
    if not (folder / hub.MODULES).exists():
        return "mean"
    modules = json.loads((folder / hub.MODULES).read_bytes())
    paths = {own["type"].rpartition(".")[2]: own["path"] for own in modules}
    if others := sorted(paths.keys() - {"Transformer", "Pooling", "Normalize"}):
        raise ValueError(f"it has a `{others[0]}` module, and only pooling is supported")
    declared = json.loads((folder / paths["Pooling"] / hub.DESCRIPTION).read_bytes())
    flags = (key.removeprefix("pooling_mode_") for key, is_on in declared.items() if is_on is True)
    modes = [_POOLINGS.get(flag, flag) for flag in flags if flag != "include_prompt"]
    mode = declared.get("pooling_mode") or "+".join(modes)
    if mode not in _POOLINGS.values():
        raise ValueError(f"it pools by `{mode}`, and not by {', '.join(_POOLINGS.values())}")
    return str(mode)
