"""Labels from a level of folders, checked against any table that gives them too."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from mendata_ray.errors import InputError
from mendata_ray.sets.inputs.columns import usual_label
from mendata_ray.sets.inputs.listing import Tree
from mendata_ray.sets.inputs.trees.levels import ClassLevel
from mendata_ray.sets.inputs.trees.linking import Linked
from mendata_ray.sets.inputs.trees.tabled import Tabled, candidates
from mendata_ray.sets.samples.labels import as_label
from mendata_ray.sets.samples.sources import File, Inputs, Label, SourceLayout, listed

# When or where images were taken. Such folders are classes only if no table offers better ones.
_OCCASION = re.compile(
    r"(.*[_ .-])?(day|week|month|year|cam|camera|session|run|site|scene|seq|sequence|video|clip"
    r"|plate|group|pack|drop)[_ .-]*[0-9]+|(19|20)[0-9]{2}([_.-]?[01][0-9]([_.-]?[0-3][0-9])?)?",
    re.IGNORECASE,
)


def check_no_rival(
    level: ClassLevel, paths: Sequence[str], found: Sequence[Linked], where: str, inputs: Inputs
) -> None:
    """Folders that differ only in a number may be parts, whose classes a table has."""
    folders = {path: own[1] for path in paths if found and (own := level.split(path))}
    names = set(folders.values())
    if len({re.sub("[0-9]+", "", name) for name in names}) != 1:
        return
    rivals = []
    for one in (one for one in found if 2 * len(one.images) > len(paths)):
        if usual_label(one.table.columns):  # that must agree with the folders anyway
            return
        for column in candidates(one):
            pairs = {(folders.get(path), str(row.get(column))) for path, _, row in one.rows}
            values = {value for _, value in pairs}
            if len(pairs) == len(values) == len({folder for folder, _ in pairs}):
                return
            if len(values) > 1:
                rivals.append(f"data.label={one.table.path}.{column}")
    if not rivals:
        return
    doubt = f"{where}: the folders {listed(sorted(names), 3)} may be parts, and not classes."
    if all(map(_OCCASION.fullmatch, names)):
        raise InputError(f"{doubt} Choose `data.label=folder`, or {listed(rivals, 12)}.")
    inputs.warnings.append(f"{doubt} They are taken for classes. You may choose {listed(rivals)}.")


def by_folders(
    level: ClassLevel,
    images: Sequence[File],
    tabled: Tabled,
    must_agree: bool,
    tree: Tree,
    inputs: Inputs,
) -> tuple[list[File], SourceLayout]:
    homes: dict[Label, str] = {}
    all_homes, labelled = set[str](), list[File]()
    inner: dict[str, set[Label]] = defaultdict(set)  # folders inside classes, and whose they are
    tabled_as: dict[Label, File] = {}  # an image of each folder, with its table's label
    for image in tabled.described(images):
        home, name = level.split(image.path) or ("", None)
        if (label := as_label(name)) is not None:
            homes.setdefault(label, home)
            all_homes.add(home)
            inner[image.path[len(home) + 1 :].rpartition("/")[0]].add(label)
            is_tabled = must_agree and image.label is not None
            if is_tabled and tabled_as.setdefault(label, image).label != image.label:
                raise _disagreement(tabled, image, tree)
        depth = home.count("/") + bool(home)
        labelled.append(image._replace(label=label, tags=(), depth=depth))
    if len({image.label for image in tabled_as.values()}) < len(tabled_as):
        raise _disagreement(tabled, next(iter(tabled_as.values())), tree)
    inputs.warnings += filter(None, [level.doubt])
    has_many_homes = len(all_homes) > len(homes) and not level.to_the_end
    above = next(iter(homes.values()), "").split("/")[: level.start]
    if not level.to_the_end:
        homes |= _empty_classes(above, tree, inputs)
    under = "".join(f"{name}/" for name in above[: len(above) - level.to_the_end])
    return labelled, SourceLayout(
        "folders",
        "the names of the folders" + (f" under {under}" if under else ""),
        homes=homes,
        has_many_homes=has_many_homes,
        common_folders=frozenset(f for f, own in inner.items() if 2 * len(own) > len(homes)),
        tables=tuple(tabled.tables),
        spellings={label: _cell(tabled, image) for label, image in tabled_as.items()},
    )


def _cell(tabled: Tabled, image: File) -> Any:
    """Its label, as its table spells it."""
    rows = ((tabled.tables[entry.table].labels, entry.row) for entry in image.entries)
    return next(row.get(labels.columns[0]) for labels, row in rows if labels)


def _disagreement(tabled: Tabled, image: File, tree: Tree) -> InputError:
    tables = (tabled.tables[entry.table] for entry in image.entries)
    table = next(table.path for table in tables if table.labels)
    return InputError(
        f"{tree.name}: the folders and {table} divide the images differently, as at "
        f"`{image.path}`. Choose `data.label=folder` or `data.label={table}`."
    )


def _empty_classes(above: list[str], tree: Tree, inputs: Inputs) -> dict[Label, str]:
    """They keep their numbers, so that later classes keep theirs."""
    full = {"/".join(file.path.split("/")[: len(above) + 1]) for file in tree.files}
    siblings = (path for path in tree.folders if path.split("/")[:-1] == above)
    if empty := [path for path in siblings if path not in full]:
        inputs.warnings.append(
            f"{len(empty):,} class folder(s) of {tree.name} are empty: {listed(empty)}. "
            "They keep their numbers, as with `ImageFolder(allow_empty=True)`."
        )
    return {as_label(path.rpartition("/")[2]): path for path in empty}
