"""A sample's claims, where it makes several: the words of its captions, or its tags.

Each is held as a hash, so that no vocabulary is needed and a sample's record has a fixed size.
"""

import re
import unicodedata
import zlib
from collections.abc import Collection, Iterable, Sequence
from itertools import pairwise

import numpy as np
from numpy import ndarray

SLOTS = 48  # claims that are kept of a sample. CLIP reads about as many words
NOTHING = 0  # in the slots that are left over
# The lowest bits of an id. A common word is one token of the text model; a site's name is not.
COMMON, PHRASE = 1, 2

_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"  # Thai, Japanese and Chinese
_ACCENTS = "\u0300-\u036f\u0900-\u0dff"  # re takes these marks, and Indic vowels, for no letters
_TOKEN = re.compile(rf"([{_UNSPACED}]+)|((?:[^\W_{_UNSPACED}]|[{_ACCENTS}])+)|[^\w\s'’-]")
# These say nothing of what a picture shows.
_FILLERS = """
about above across after against along also among and another are around before behind being below
beside between both but can down during each for from front has have her here him his how inside
into its near next not off one onto other our out outside over she some than that the their them
then there these they this three through towards two under very was were what when where which
while who will with you your
com copyright credit dsc file free gif image images img jpeg jpg photo photograph photography
photos pic picture pictures png royalty stock vector www
alamy bigstock canva depositphotos dreamstime flickr fotolia freepik getty gettyimages istock
istockphoto pexels pinterest pixabay shutterstock unsplash
"""
_EMPTY = frozenset(_FILLERS.split())


def tokens_of(caption: str) -> list[str]:
    """Words and numbers, with an empty string where punctuation parts them."""
    found: list[str] = []
    for unspaced, word in _TOKEN.findall(unicodedata.normalize("NFKC", caption).casefold()):
        found += [a + b for a, b in pairwise(unspaced)] or [unspaced or word]
    return found


def words_of(captions: Iterable[str]) -> list[str]:
    """Each once, and then the phrases: two words in a row."""
    rows = [[word * _says_something(word) for word in tokens_of(caption)] for caption in captions]
    phrases = (f"{a} {b}" for row in rows for a, b in pairwise(row) if a and b)
    return list(dict.fromkeys([*(word for row in rows for word in row if word), *phrases]))[:SLOTS]


def _says_something(word: str) -> bool:
    is_long_enough = len(word) > 2 or not word.isascii()
    return is_long_enough and word not in _EMPTY and not any(map(str.isdigit, word))


def hash_of(claim: str) -> int:
    """Its id, but for the lowest bits."""
    return max(zlib.crc32(claim.encode(errors="surrogatepass")) >> 2, 1) << 2


def word_id(word: str, common: Collection[str]) -> int:
    return hash_of(word) | PHRASE * (" " in word) | COMMON * (word in common)


def tag_id(tag: str) -> int:
    return hash_of(tag) | COMMON


def records(ids: Sequence[Sequence[int]], width: int = 0, sees: bool = False) -> ndarray:
    """One for each sample. `vector` is what its captions say, if a text model has read them.

    `seen` is what its image shows, if that model `sees` images too.
    """
    kind = [("ids", np.uint32, (SLOTS,)), ("describes", bool), ("vector", np.int8, (width,))]
    kind.append(("seen", np.int8, (width * sees,)))
    found = np.zeros(len(ids), kind)
    for row, own in zip(found["ids"], ids, strict=True):
        row[: len(own)] = own[:SLOTS]
    return found
