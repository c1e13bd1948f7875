"""Which image a table's cell names."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from mendata_ray.sets.samples.sources import portable
from mendata_ray.sets.samples.splits import split_of

_FOREIGN = re.compile(r"/|\.\./|\w+:/")  # a path on another machine, or a URL


class Matcher:
    """Finds the image that a cell means: by path or by name, with or without the extension."""

    def __init__(self, paths: Iterable[str], lenient: bool = False) -> None:
        """If `lenient`, a path from the root may start at any folder, or on another machine."""
        self.by_path: dict[str, list[str]] = defaultdict(list)
        self.by_name: dict[str, list[str]] = defaultdict(list)
        for path in paths:
            self.by_path[portable(path)].append(path)
            name = portable(path).rpartition("/")[2]
            stem = name.rpartition(".")[0]
            # A spreadsheet drops a number's leading zeros.
            for form in {name, stem, (stem.lstrip("0") or "0") if stem.isdigit() else stem}:
                self.by_name[form].append(path)
        self.lenient = lenient
        self.is_flat = len({path.rpartition("/")[0] for path in self.by_path}) == 1

    def __len__(self) -> int:
        return len(self.by_path)

    def find(self, cell: Any, folder: str) -> list[str]:
        """Every image that it could mean, in a table that lies in this `folder`."""
        if not isinstance(cell, str | int) or len(text := str(cell).strip()) > 4096:
            return []
        text = re.sub(r"(?<=\.\w\w\w)#\d+$", "", text)  # Flickr numbers an image's captions so
        typed = posixpath.normpath(text.replace("\\", "/"))
        for path in (posixpath.normpath(posixpath.join(folder, typed)), typed):
            if found := self.by_path.get(portable(path)):
                return [path] if path in found else found
        path = portable(typed.lstrip("/") if self.lenient else typed)
        above, _, name = f"/{path}".rpartition("/")

        def agrees(path: str) -> bool:
            own = f"/{portable(path)}".rpartition("/")[0]
            if own.endswith(above) or above.endswith(own):
                return True
            is_foreign = self.lenient and self.is_flat and _FOREIGN.match(typed)
            return bool(is_foreign) and split_of(above) in (None, split_of(own) or "train")

        found = list(filter(agrees, self.by_name.get(name, ())))
        return [path for path in found if path.startswith(f"{folder}/")] or found
