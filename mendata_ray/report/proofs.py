"""The report's sentences on whether a mark works. `mendata prove` adds them to a finished page."""

import re
from collections.abc import Iterable
from html import escape

from mendata_ray.manifest import ProofEntry

_SLOT = re.compile(r'<div class="proof" data-of="(\w+)">.*?</div>', re.DOTALL)


def with_proofs(page: str, proofs: Iterable[ProofEntry]) -> str:
    sentences = [(own["id"], f"<p>{escape(own['sentence'])}</p>") for own in proofs]

    def filled(slot: re.Match[str]) -> str:
        said = "".join(sentence for id, sentence in sentences if id == slot[1])
        return f'<div class="proof" data-of="{slot[1]}">{said}</div>'

    return _SLOT.sub(filled, page)
