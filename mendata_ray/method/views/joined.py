"""Several views as one. Each finds what the others miss."""

from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor, nn

from mendata_ray.method.views.base import NETWORK, Layout, View

PARTS = 2  # the most that a view's `condense` gives
Stretch = tuple[int, slice]  # a view's position in the list, and some of its columns


class Joined(View):
    def __init__(self, views: Sequence[View]) -> None:
        super().__init__()
        self.views = nn.ModuleList(views)
        self.layout, self.order = self.arranged([view.layout for view in views])

    @staticmethod
    def arranged(layouts: Sequence[Layout]) -> tuple[Layout, list[Stretch]]:
        """The looks, the contents, and one of each other stretch. Also where each is from."""
        order: list[Stretch] = []
        looks: dict[str, slice] = {}
        contents: dict[str, slice] = {}
        coarse: list[slice] = []

        def append(view: int, columns: slice, is_coarse: bool) -> slice:
            start = sum(own.stop - own.start for _, own in order)
            order.append((view, columns))
            placed = slice(start, start + columns.stop - columns.start)
            if is_coarse and placed.stop > start:
                coarse.append(placed)
            return placed

        def add(named: dict[str, slice], name: str, columns: slice) -> None:
            names = (f"{name} {n}" if n > 1 else name for n in count(1))
            named[next(x for x in names if x not in named)] = columns

        for view, layout in enumerate(layouts):
            for name, columns in layout.looks.items():
                add(looks, name, placed := append(view, columns, columns in layout.coarse))
                if name in layout.contents:
                    add(contents, name, placed)
        networks = [(view, x.networks[0]) for view, x in enumerate(layouts) if x.networks]
        for view, columns in networks[-1:] + networks[:-1]:
            # A network's content begins within its look. If that came last, they share columns.
            shared = max(0, order[-1][1].stop - columns.start) if order[-1][0] == view else 0
            placed = append(view, slice(columns.start + shared, columns.stop), True)
            add(contents, NETWORK, slice(placed.start - shared, placed.stop))

        def last(stretches: list[slice | None], is_coarse: bool) -> slice | None:
            found = [(view, columns) for view, columns in enumerate(stretches) if columns]
            return append(*found[-1], is_coarse) if found else None

        sketch = last([layout.sketch for layout in layouts], True)
        palette = last([layout.palette for layout in layouts], False)
        return Layout(looks, contents, sketch, tuple(coarse), palette), order

    def members(self) -> list[View]:
        return [view for view in self.views if isinstance(view, View)]

    def batch_size(self, image: Tensor) -> int:
        return 128

    def condense(self, images: Tensor) -> tuple[Tensor, ...]:
        filler = (images.new_empty(len(images), 0),) * PARTS
        return tuple(x for view in self.members() for x in (view.condense(images) + filler)[:PARTS])

    def forward(self, *parts: Tensor) -> Tensor:
        features = []
        for index, view in enumerate(self.members()):
            own = [part for part in parts[PARTS * index :][:PARTS] if part.shape[1]]
            size = view.batch_size(own[0][0]) if own[0].is_cpu else len(own[0])
            batches = zip(*(part.split(size) for part in own), strict=True)
            features.append(torch.cat([view(*batch) for batch in batches]))
        return torch.cat([features[view][:, columns] for view, columns in self.order], 1)
