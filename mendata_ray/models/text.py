"""A text model of transformers, from its published files. Its own code is never run."""

import hashlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from mendata_ray.models import hub, pretrained

TOKENS = 64  # of a caption. CLIP itself reads 77
BATCH = 64
_CURE = "Name a sentence model or a CLIP of transformers, with safetensors and a tokenizer.json."


class TextModel(nn.Module):
    """Gives each text a unit vector. One that `is_aligned` gives images theirs in that space."""

    def __init__(self, body: Any, tokenizer: Any) -> None:
        super().__init__()
        self.body, self.tokenizer = body.float().eval().requires_grad_(False), tokenizer
        self.is_aligned = hasattr(body, "get_text_features")

    @cached_property
    def id(self) -> str:
        checksum = hashlib.sha256()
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
        tokens, mask = self.body(**inputs).last_hidden_state, inputs["attention_mask"][..., None]
        return ((tokens * mask).sum(1) / mask.sum(1).clamp(min=1)).cpu()


def load(source: str) -> TextModel:
    """`source` is hf://OWNER/NAME[@REVISION], or a folder."""
    folder = hub.folder_of(source, inputs=hub.TOKENIZER)
    with pretrained.reading(source, folder, _CURE) as description:
        import transformers

        if not (folder / hub.TOKENIZER).exists():
            raise ValueError(f"it has no {hub.TOKENIZER}")
        body = pretrained.whole_model(folder, description)
        tokenizer = transformers.AutoTokenizer.from_pretrained(
            folder, trust_remote_code=False, local_files_only=True
        )
        model = TextModel(body, tokenizer)
        if not model.width:
            raise ValueError("it gives no vectors")
        return model
