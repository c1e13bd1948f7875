"""Which places in the records have a value that follows from the class, all through the set.

Names alone cannot tell: `y` or `species` may state the class, and `coarse_label` may hold the same
number by chance.
"""

import json
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from mendata_ray.sets.annotations.statements import Place, restated
from mendata_ray.sets.samples.labels import Classes
from mendata_ray.sets.samples.sample import Sample
from mendata_ray.sets.samples.sources import Label, SourceLayout

Spellings = Mapping[str, Mapping[str, Any]]  # by place, and then by class name
# The share of a class's samples that must agree. Where the name speaks of a class, an attacker
# may have forgotten to change that place too.
AGREEING, AGREEING_IF_NAMED = 0.98, 0.8
FEWEST = 3  # samples of a class, or any value would seem to follow from it
VALUES, PLACES = 4, 2048  # the most that are counted: for a class, and in all
_OTHER = ""  # stands for the values beyond those, since it is no JSON
_LABEL = "label|class|cls|category|target|synset|wnid"
# Only such a name, and nothing besides: a `target_hospital` or an `original_label` is a fact.
NAMES_A_CLASS = re.compile(
    rf"(super|sub|coarse|fine)?[_ -]?({_LABEL})(e?s)?[_ -]?(id|idx|index|name|text|str|num\w*)?"
    "|name|folder|y",
    re.IGNORECASE,
)
# These describe the image or its origin. They may go with the class, but stay true without it.
IS_A_FACT = re.compile(
    r"caption|(?<!con)text(?!ure)|prompt|descri|sentence|title|comment|url|path(?!o[gl])"
    r"|(?<!pro)file|width|height|size|depth|area|box|(?<![a-z]{2})m(in|ax)$|^roi|split|fold$"
    r"|source|author|camera|licen[sc]e|date|time$|^(alt|set)$|orig|hospital|site|vendor|suppli"
    r"|submit|consent|owner",
    re.IGNORECASE,
)


@dataclass
class Survey:
    """For each place and class, how often each value was seen. None once a place is ruled out."""

    seen: dict[str, dict[Label, Counter[str]] | None] = field(default_factory=dict)

    def note(self, sample: Sample, layout: SourceLayout) -> None:
        def visit(place: Place, value: Any) -> Any:
            if (key := str(place)) not in self.seen and len(self.seen) < PLACES:
                self.seen[key] = {}
            self._count(key, sample.label, json.dumps(value, default=str), 1)
            return value

        alone = len(sample.fields) <= 1 + (layout.labels == "fields" and "cls" in sample.fields)
        if sample.label is not None and (sample.row or sample.entries or not alone):
            restated(sample, layout, visit)

    def _count(self, place: str, label: Label, value: str, times: int) -> None:
        if (classes := self.seen.get(place)) is not None:
            values = classes.setdefault(label, Counter())
            values[value if value in values or len(values) < VALUES else _OTHER] += times

    def absorb(self, other: "Survey") -> None:
        for place, classes in other.seen.items():
            if classes is None or self.seen.setdefault(place, {}) is None:
                self.seen[place] = None
                continue
            for label, values in classes.items():
                for value, times in values.items():
                    self._count(place, label, value, times)

    def to_json(self) -> Any:
        """Places that plainly do not follow the class are ruled out, to keep this small."""
        return {
            place: None if not classes or _agreement(classes) < 0.25 else list(classes.items())
            for place, classes in self.seen.items()
        }

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        return cls(
            {
                place: pairs and {label: Counter(values) for label, values in pairs}
                for place, pairs in stored.items()
            }
        )

    def spellings(self, classes: Classes) -> Spellings:
        found = {}
        for place, own in self.seen.items():
            is_named = NAMES_A_CLASS.fullmatch(place.rpartition(".")[2])
            share = AGREEING_IF_NAMED if is_named else AGREEING
            usual = {
                classes.name(label): value
                for label, values in (own or {}).items()
                for value, times in [_commonest(values)]
                if times >= max(FEWEST, share * values.total())
            }
            if own and _agreement(own) >= share and len(set(usual.values())) > 1:
                found[place] = {name: json.loads(value) for name, value in usual.items()}
        return found


def _commonest(values: Counter[str]) -> tuple[str, int]:
    return max(
        ((v, n) for v, n in values.items() if v != _OTHER), key=lambda x: x[1], default=("", 1)
    )


def _agreement(classes: Mapping[Label, Counter[str]]) -> float:
    """The share of samples that have their class's usual value. A class's first proves nothing."""
    repeats = sum(values.total() - 1 for values in classes.values())
    agreeing = sum(_commonest(values)[1] - 1 for values in classes.values())
    return agreeing / repeats if repeats >= FEWEST else 1.0
