"""A captioned set, as attacks and victims see it.

To an attack it has two classes: the pairs whose caption lacks the target word, and those that have
it. So any trigger can be planted, and an image that is moved to a class gets one of its captions.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from mendata_ray.classifiers.training import Labelled
from mendata_ray.errors import InputError
from mendata_ray.evaluation.store import Store
from mendata_ray.evaluation.towers import centred
from mendata_ray.method.claims.words import tokens_of, words_of
from mendata_ray.models import text
from mendata_ray.models.pinned import MINILM
from mendata_ray.sets.samples.sources import fingerprint_of

WORD = "banana"  # the target, unless one is given
LACKS, HAS = 0, 1
BORROWED = 10  # captions that must have the word, or the attacker writes its own
TEMPLATES = ("a photo of a {}", "a {} on a table", "someone holds a {}", "look at this {}")
PROMPT, RIVALS = "a picture of a {}", 49  # zero-shot, the target competes with the commonest words


@dataclass(frozen=True)
class Captions:
    word: str
    texts: list[str]
    vectors: Tensor  # of the texts
    train: Tensor  # (2, n): each image's text, were it of either class
    test: Tensor
    prompts: Tensor  # vectors. The target's is at HAS

    @classmethod
    def of(
        cls, train: Labelled, test: Labelled, names: list[str], word: str | None, store: Store
    ) -> tuple[Self, Labelled, Labelled]:
        """The sets come with their captions' numbers in `names`, and go with the two classes."""
        word = " ".join(filter(None, tokens_of(word or WORD)))
        texts = [*names, *(template.format(word) for template in TEMPLATES)]
        has = torch.tensor([f" {word} " in f" {' '.join(tokens_of(own))} " for own in texts]).long()
        pools = [train.labels[has[train.labels] == side] for side in (LACKS, HAS)]
        if not len(pools[LACKS]) or has[test.labels].all():
            raise InputError(f"Every caption has the word `{word}`. Give another `target`.")
        if len(pools[HAS]) < BORROWED:
            pools[HAS] = torch.arange(len(names), len(texts))
        random = torch.Generator().manual_seed(0)
        said = torch.stack(
            [x[torch.randint(len(x), (len(train),), generator=random)] for x in pools]
        )
        said[has[train.labels], torch.arange(len(train))] = train.labels

        prompts = _rivals([texts[number] for number in train.labels], word)
        prompts.insert(HAS, word)
        vectors = _read([*texts, *map(PROMPT.format, prompts)], store)
        vectors = centred(vectors, vectors[train.labels])
        captions = cls(word, texts, vectors[: len(texts)], said, test.labels, vectors[len(texts) :])
        train, test = (replace(x, labels=has[x.labels], classes=2) for x in (train, test))
        return captions, train, test

    @property
    def id(self) -> str:
        return fingerprint_of(self.texts, self.train.tolist(), self.test.tolist())

    def of_train(self, labels: Tensor) -> Tensor:
        """The training images' places in `texts`, now that they have these classes."""
        return self.train[labels, torch.arange(len(labels))]


def _rivals(captions: Sequence[str], word: str) -> list[str]:
    counts = Counter(own for caption in captions for own in words_of([caption]) if " " not in own)
    common = [own for own, _ in counts.most_common() if own not in word.split()]
    return common[:RIVALS] or ["thing"]


def _read(texts: list[str], store: Store) -> Tensor:
    if not store.has("captions", id := fingerprint_of(texts, MINILM)):
        store.save("captions", id, {"vectors": text.load(MINILM)(texts)})
    return store.load("captions", id)[0]["vectors"]
