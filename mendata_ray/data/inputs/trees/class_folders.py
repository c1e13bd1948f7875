"""Labels from a level of folders, checked against any table that gives them too."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from mendata_ray.data.inputs.listing import Tree
from mendata_ray.data.inputs.trees.levels import ClassLevel
from mendata_ray.data.inputs.trees.tabled import Tabled
from mendata_ray.data.labels import as_label
from mendata_ray.data.sources import File, Inputs, Label, SourceLayout, listed
from mendata_ray.errors import InputError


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
        "the names of the folders" + f" under {under}" * bool(under),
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
