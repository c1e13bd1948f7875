"""Telling splits from classes, and choosing the one to read."""

import re
from collections.abc import Callable, Collection, Iterable

from mendata_ray.errors import InputError
from mendata_ray.sets.samples.labels import as_flag
from mendata_ray.sets.samples.sources import Inputs, listed

_SPLIT = re.compile(
    r"(?<![a-z])(?:(?P<train>train(?:ing|val)?)|(?P<test>test(?:ing)?|eval|holdout)"
    r"|(?P<validation>val(?:id|idation)?|dev))(?:set|data|images)?(?![a-z])"
)
# Such a name is no class's, whatever stands beside it.
_ONLY_HELD_OUT = re.compile(
    r"(test|testing|val|valid|validation)([-_0-9]|of)*(\.(tar.*|tgz|zip|parquet|csv|jsonl))?"
)
_MAY_HOLD_SPLITS = re.compile(r"split|partition|usage|phase|stage|fold|set$|^(mode|type|group)$")
_HOLDS_SPLITS = re.compile(r"split|partition")
_HINTS_AT_SPLITS = re.compile(
    r"(sub|data[_ ]?)?set|usage|phase|train(ing)?|test|val(id|idation)?|hold_?out|held_?out"
)
_FLAGS_A_SPLIT = re.compile(r"^is[_ ]?(?=train|test|val)|^(?=(train|test|val)\w*[_ ](set|split)$)")
MOST_SPLITS = 4  # a column of more codes than this holds folds or parts


def split_of(name: str) -> str | None:
    found = splits_in(name)
    return found[-1] if found else None


def split_of_table(path: str) -> str | None:
    """As in testLabels.csv. A competition's sample submission lists its test images."""
    words = re.sub("(?<=[a-z])(?=[A-Z])", "_", path)
    return "test" if "submission" in path.lower() else split_of(words)


def splits_in(name: str) -> list[str]:
    return [match.lastgroup or "" for match in _SPLIT.finditer(name.lower())]


def are_splits(names: Collection[str]) -> bool:
    """`train` and `test tube` are classes too, but never half of a set's."""
    return 2 * sum(split_of(name) is not None for name in names) >= len(names)


def choose_split(
    names: Collection[str], setting: str | None, where: str, inputs: Inputs, is_sure: bool = True
) -> set[str] | None:
    """Which of these folders, files or values to read. None if they are no splits.

    Unless it `is_sure`, `valid`, or `test` beside one other name, may be a class.
    """
    kinds = {name: split_of(name) for name in names}
    named = [kind for kind in kinds.values() if kind]
    held_out = {
        name for name in names if any(map(_ONLY_HELD_OUT.fullmatch, name.lower().split("/")))
    }
    if not (are_splits(names) or held_out):
        return None
    asked = {
        name
        for name, kind in kinds.items()
        if setting == "all"
        or (setting and kind and kind == split_of(setting))
        or (setting and setting.lower() in re.split("[^a-z0-9]+", name.lower()))
    }
    if asked:
        inputs.applied.add("data.split")
    if are_splits(names) and len(set(named)) > 1:
        kept = asked or {name for name, kind in kinds.items() if kind == "train"}
    elif 0 < len(held_out) < len(kinds):
        could_be_class = len(kinds) - len(held_out) == 1 or "valid" in map(str.lower, held_out)
        if not is_sure and "train" not in named and could_be_class:
            return held_out_as_asked(names, held_out, setting, where, inputs)
        kept = asked or kinds.keys() - held_out
    else:
        return None
    if not kept:
        choices = " or ".join(f"`data.split={kind}`" for kind in [*sorted(set(named)), "all"])
        raise InputError(f"{where} has several splits, and none for training. Choose {choices}.")
    _note(kept, kinds.keys() - kept, where, inputs)
    return kept


def held_out_as_asked(
    names: Collection[str], doubtful: set[str], setting: str | None, where: str, inputs: Inputs
) -> set[str] | None:
    """Only the user can say whether the `doubtful` names are held out. None if all are read."""
    if setting is None:
        raise InputError(
            f"{where} has {listed(sorted(doubtful), 3)}, which may be a held-out split. Set "
            "`data.split=train` to read only the rest, or `data.split=all` to read everything."
        )
    inputs.applied.add("data.split")
    kind = split_of(setting)
    kept = {x for x in names if (split_of(x) if x in doubtful else "train") == kind}
    if setting == "all" or not kept:
        return None
    _note(kept, set(names) - kept, where, inputs)
    return kept


def _note(kept: set[str], others: set[str], where: str, inputs: Inputs) -> None:
    if others:
        inputs.warnings.append(
            f"{where} has splits. Only {listed(sorted(kept), 2)} is read, so that no held-out "
            f"image is trained on. Not read: {len(others):,} part(s), {listed(sorted(others))}. "
            "`data.split` chooses another, or `all`."
        )


def choose_rows(
    columns: Iterable[str],
    values_of: Callable[[str], set[str]],
    setting: str | None,
    where: str,
    inputs: Inputs,
    at_hand: Collection[str] = (),
) -> tuple[str, set[str]] | None:
    """The column that says which split a row is in, and its values in the rows to read.

    Columns that are `at_hand` cost nothing to read, so their values count whatever their names.
    """
    names = sorted(columns, key=lambda column: column.casefold() != "split")
    for column in names:
        name, place = column.casefold(), f"The column `{column}` of {where}"
        if flag := _FLAGS_A_SPLIT.match(name):
            kept = _by_flag(values_of(column), name[flag.end() :], setting, place, inputs)
        elif _MAY_HOLD_SPLITS.search(name):
            values = values_of(column)
            is_meant = name == "split" or (len(values) <= 2 * MOST_SPLITS and are_splits(values))
            kept = choose_split(values, setting, place, inputs) if is_meant and values else None
            if kept is None and _HOLDS_SPLITS.search(name):
                kept = _by_code(values, setting, place, inputs)
        else:
            continue
        if kept is not None:
            return column, kept
    for column in names:
        is_hint = _HINTS_AT_SPLITS.fullmatch(column.casefold())
        if not (is_hint or column in at_hand) or len(values := values_of(column)) > MOST_SPLITS:
            continue
        place, kinds = f"The column `{column}` of {where}", set(map(split_of, values - {""}))
        if "train" in kinds and None not in kinds:
            kept = choose_split(values, setting, place, inputs)
        else:
            kept = _by_code(values, setting, place, inputs) if is_hint else None
        if kept is not None:
            return column, kept
    return None


def _by_flag(
    values: set[str], flagged: str, setting: str | None, where: str, inputs: Inputs
) -> set[str] | None:
    if {as_flag(value) for value in values} != {True, False}:
        return None
    own = split_of(flagged) or "train"
    if setting is not None:
        inputs.applied.add("data.split")
    wants_training = split_of(setting or "train") == "train"
    wanted = wants_training == (own == "train")
    kept = {value for value in values if setting == "all" or as_flag(value) == wanted}
    _note(kept, values - kept, where, inputs)
    return kept


def _by_code(values: set[str], setting: str | None, where: str, inputs: Inputs) -> set[str] | None:
    """CelebA trains on 0 and CUB on 1, so a code cannot be guessed."""
    training = {value for value in values if split_of(value) == "train"}
    codes = values - {"", "None"}
    if not 1 < len(codes) <= MOST_SPLITS or codes == training:
        return None
    if kept := values if setting == "all" else values & {setting}:
        inputs.applied.add("data.split")
    elif not (kept := training):
        choices = ", ".join(f"`data.split={value}`" for value in sorted(codes))
        raise InputError(
            f"{where} may divide the images into splits, and does not say which is for training. "
            f"Choose {choices} or `data.split=all`."
        )
    _note(kept, values - kept, where, inputs)
    return kept
