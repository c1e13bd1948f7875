"""From captions to records of claims. Which of them even try to describe a picture?

File names, listings and text that the model cannot read fit no image, and are no attack. So only
descriptions are ever held against their images. Prices, addresses, codes and the like are struck
out first, so that adding one to a false caption does not excuse it.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch.nn import functional as F

from mendata_ray.method.claims.words import records, tokens_of, word_id, words_of

PIECES = 1.75  # tokens to a word. English has about 1.1, and codes and unknown scripts far more
LONGEST, SHORTEST = 5, 3  # tokens of a word that is no code, and words of a description by itself
_TELLTALE = re.compile(
    r"\.(jpe?g|png|gif|webp|tiff?|bmp|heic|com|net|org)\b|https?:|www\.|[$€£¥%#@©®™]|\d{3}"
)
_BREAK = re.compile(r"\s[-–—|/]\s|[;|()\[\]]|[.!?]\s")
# The two kinds have many subjects in common, so that what tells them apart is their manner.
_DESCRIPTIONS = """
a photo of a cat; a picture of my bicycle; a close-up of the lemon; an old bridge in the rain; our
new kitchen; my old phone; a large clock; the sofa at night; a bad photo of a truck; a drawing of a
horse; two women walk along a beach; a man wearing a blue jacket and boots; a child holds a toy; a
plate of pasta on a wooden table; a lamp beside the bed; a watch on his wrist; sunset over the
mountains; a crowd watches a football match; a laptop and a mug on a desk; a girl in a summer
dress; fresh strawberries in a bowl; an airliner takes off; a dog asleep under a chair; this is a
backpack; a black and white image of a tower; the president speaks at a conference; roses in the
garden; a tiny frog; people buy fruit at a market; i took this shot of a heron; a pair of muddy
sneakers
"""
_OTHERS = """
buy a bicycle online; large wall clock, fast delivery; sofa for sale, great condition; mens winter
jacket, all sizes and colours; toy set for kids, best gift; led desk lamp with warranty; luxury
quartz watch, lowest prices; laptop stand - add to cart; ceramic mug, pack of six; summer dress,
shop the collection; office chair, limited offer; waterproof backpack by acme, item number;
sneakers on clearance, ships worldwide; dog bed discount coupon; used truck listing, contact the
seller; product image; default placeholder; untitled document; click here to view full size; read
more; download high resolution wallpaper; image not found; screen shot; scan copy final; photo by
admin; page two of the gallery; logo; all rights reserved; ten tips to grow your business; sign up;
deluxe hiking boots, brown; heavy duty tool box, two trays; professional chef knife, black handle;
soft wool blanket, grey, double; glass storage jars, set of four
"""

# One sentence, in English and then otherwise. It is a description only to a model that can read it.
_TRANSLATIONS = """
a man and a dog are standing on the street; ein mann und ein hund stehen auf der straße; un homme
et un chien se tiennent dans la rue; un hombre y un perro están en la calle; un uomo e un cane sono
in piedi sulla strada; um homem e um cachorro estão na rua; een man en een hond staan op de straat;
en man och en hund står på gatan; mężczyzna i pies stoją na ulicy; bir adam ve bir köpek sokakta
duruyor; seorang pria dan seekor anjing berdiri di jalan
"""


class Reader(Protocol):
    is_aligned: bool  # it gives images vectors in the same space

    def __call__(self, texts: Sequence[str]) -> Tensor:
        """A unit vector for each."""

    def pieces(self, words: Sequence[str]) -> list[int]:
        """How many tokens each takes."""


class Descriptions:
    def __init__(self, reader: Reader | None) -> None:
        self.reader = reader

    def records(self, captions: Sequence[Sequence[str]]) -> ndarray:
        """`captions` are each sample's. Several count as the mean of those that describe."""
        words = [words_of(own) for own in captions]
        if self.reader is None:
            return records([[word_id(word, ()) for word in own] for own in words])
        texts = list(dict.fromkeys(text for own in captions for text in own))
        distinct = list({token for text in texts for token in tokens_of(text) if token})
        pieces = dict(zip(distinct, self.reader.pieces(distinct), strict=True))
        common = {word for word, count in pieces.items() if count == 1}
        ids = [[word_id(word, common) for word in own] for own in words]
        found = records(ids, len(self._probe), self.reader.is_aligned)
        legible = {text: part for text in texts if (part := _legible_part(text, pieces))}
        vectors = self.reader([*legible.values()]) if legible else torch.zeros(0, len(self._probe))
        describing = (vectors @ self._probe > 0).tolist()
        places = {text: place for place, text in enumerate(legible) if describing[place]}
        for row, own in enumerate(captions):
            if at := [places[text] for text in own if text in places]:
                found["vector"][row] = in_bytes(vectors[at].mean(0))
                found["describes"][row] = True
        return found

    @cached_property
    def _probe(self) -> Tensor:
        """The direction in which descriptions lie, by ridge regression on the examples."""
        assert self.reader is not None
        kinds = (_DESCRIPTIONS, _OTHERS, _TRANSLATIONS)
        yes, no, translated = (self.reader(" ".join(kind.split()).split("; ")) for kind in kinds)
        examples, unrelated = torch.cat([yes, no, translated]), (yes @ translated[0]).mean()
        is_read = translated @ translated[0] > (1 + unrelated) / 2
        wanted = torch.cat([torch.ones(len(yes)), -torch.ones(len(no)), 2.0 * is_read - 1])
        gram = examples @ examples.T
        spread = (examples - examples.mean(0)).square().sum(1).mean()  # CLIP's lie close together
        return examples.T @ torch.linalg.solve(gram + spread * torch.eye(len(gram)) / 2, wanted)


def _legible_part(text: str, pieces: Mapping[str, int]) -> str | None:
    """The caption, or its longest clause, without what no picture can show."""

    def costs(part: str) -> list[int]:
        return [pieces.get(token, LONGEST) for token in tokens_of(part) if token]

    def is_plain(word: str) -> bool:
        return not _TELLTALE.search(word.casefold()) and max(costs(word), default=0) <= LONGEST

    plain = " ".join(filter(is_plain, text.split())).replace("_", " ")
    clause = max(_BREAK.split(plain), key=lambda part: len(costs(part)))
    kept = clause if len(costs(clause)) >= SHORTEST else plain
    own = costs(kept)
    is_enough = len(own) >= min(SHORTEST, max(len(costs(text)), 1))
    return kept if is_enough and sum(own) <= PIECES * len(own) + 1 else None


def in_bytes(vectors: Tensor) -> ndarray:
    """Only their directions are kept."""
    return (127 * vectors / vectors.abs().amax(-1, keepdim=True)).round().char().numpy()


def vectors_of(claims: ndarray, side: str = "vector") -> Tensor:
    return F.normalize(torch.from_numpy(claims[side].astype(np.float32)), dim=1)
