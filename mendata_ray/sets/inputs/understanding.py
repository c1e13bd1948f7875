"""How the input was understood, in words, and where its class numbers will not carry over."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from mendata_ray.sets.samples.labels import UNLABELLED, Classes, as_label
from mendata_ray.sets.samples.sources import Label, Source, natural

NAMED = 10  # classes


def layouts(sources: Sequence[Source], listed: list[str]) -> Iterator[str]:
    """A line for each kind of source. It has counts if a listing gave them."""
    alike: dict[tuple[str, str, str], list[Source]] = {}
    for source in sources:
        alike.setdefault((source.role, source.kind, source.layout.origin), []).append(source)
    for (role, kind, origin), own in alike.items():
        kinds = kind if len(own) == 1 else "tars in a tar" if own[0].inner else f"{kind}s"
        what = "data in memory" if own[0].name.startswith("<") else f"{len(own):,} {kinds}"
        if origin in ("`.json`", "any usual field"):  # a set of captions has neither
            origin += ", if any"
        line = f"{role.capitalize()}: {what}, with labels from {origin}."
        if is_counted(own[0]):
            labels = Counter(file.label for source in own for file in source.files)
            tags = Counter(tag for source in own for file in source.files for tag in file.tags)
            line += f" {census(labels, tags, Classes([], listed))}"
        yield line


def is_counted(source: Source) -> bool:
    """Whether its labels are known before the scan."""
    return bool(source.files) and source.layout.labels not in ("fields", "boxes")


def census(labels: Mapping[Label, int], tags: Mapping[Label, int], classes: Classes) -> str:
    """Images that have `tags` are among the `labels` as having none."""
    counts: Counter[str] = Counter()
    for label, count in [*labels.items(), *tags.items()]:
        counts[classes.name(label)] += count
    names = sorted(counts.keys() - {UNLABELLED}, key=natural)
    shown = ", ".join(f"{name} ({counts[name]:,})" for name in names[:NAMED])
    line = f"{sum(labels.values()):,} images"
    if tags:
        line += ", which may each have several labels,"
    if names:
        line += f" in {len(names):,} class(es): {shown}{', …' if names[NAMED:] else ''}"
    if UNLABELLED in counts and not tags:
        line += f"; {counts[UNLABELLED]:,} without a label"
    return f"{line}."


def renumbering(sources: Sequence[Source], classes: Classes, format: str) -> Iterator[str]:
    """ImageFolder numbers classes by the alphabetical order of their folders."""
    own = [source for source in sources if source.role == "untrusted"]
    from_folders = all(source.layout.labels in ("folders", "archive") for source in own)
    names = [name for name in classes.names if name != UNLABELLED]
    labels = {name: name if name in classes.listed else as_label(name) for name in names}
    before = after = {name: classes.number(label) for name, label in labels.items()}
    if from_folders:
        homes = {classes.name(label): home for s in own for label, home in s.layout.homes.items()}
        before = _in_order({name: classes.folders.get(name, name) for name in homes})
    if format == "folder" or (format == "same" and from_folders):
        after = _in_order({name: classes.folder(label) for name, label in labels.items()})
        how = "to ImageFolder, which numbers the output's folders in alphabetical order"
    else:
        how = "in the output"
    if moved := [name for name in before if before[name] != after.get(name, before[name])]:
        was = "to ImageFolder" if from_folders else "in the input"
        yield (
            f"{len(moved):,} class(es) change their number: `{moved[0]}` was {before[moved[0]]} "
            f"{was}, and is {after[moved[0]]} {how}. Match classes by name."
        )


def _in_order(folders: dict[str, str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(sorted(folders, key=folders.__getitem__))}
