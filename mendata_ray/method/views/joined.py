"""Several views as one. Each finds what the others miss."""

from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor, nn

from mendata_ray.method.views.base import Layout, View

PARTS = 2  # the most that a view's `condense` gives
Stretch = tuple[int, slice]  # a view's position in the list, and some of its columns


class Joined(View):
    def __init__(self, views: Sequence[View]) -> None:
        super().__init__()
        self.views = nn.ModuleList(views)
        self.layout, self.order = self.arranged([view.layout for view in views])

    @staticmethod
    def arranged(layouts: Sequence[Layout]) -> tuple[Layout, list[Stretch]]:
        """The looks, the content, one sketch, and any aligned vector. Also where each is from."""
        order: list[Stretch] = []
        looks: dict[str, slice] = {}
        coarse: list[slice] = []

        def append(view: int, columns: slice, is_coarse: bool) -> slice:
            start = sum(own.stop - own.start for _, own in order)
            order.append((view, columns))
            placed = slice(start, start + columns.stop - columns.start)
            coarse.extend([placed] * (is_coarse and placed.stop > start))
            return placed

        for view, layout in enumerate(layouts):
            for name, columns in layout.looks.items():
                names = (f"{name} {n}" if n > 1 else name for n in count(1))
                placed = append(view, columns, columns in layout.coarse)
                looks[next(x for x in names if x not in looks)] = placed
        white = tuple(name for layout in layouts for name in layout.white)
        networks = [(view, x.content, x.sketch) for view, x in enumerate(layouts) if x.content]

        def ended(content: slice | None, sketch: slice | None) -> tuple[Layout, list[Stretch]]:
            aligned = [append(i, x.aligned, True) for i, x in enumerate(layouts) if x.aligned]
            return Layout(looks, content, sketch, tuple(coarse), white, *aligned[:1]), order

        if not networks:
            return ended(None, None)

        # A network's content begins within its look. If that look is the last, they share columns.
        view, content, sketch = networks.pop()
        shared = max(0, order[-1][1].stop - content.start) if order[-1][0] == view else 0
        parts = [append(view, slice(content.start + shared, content.stop), True)]
        parts += [append(other, columns, True) for other, columns, _ in networks]
        assert sketch is not None
        return ended(slice(parts[0].start - shared, parts[-1].stop), append(view, sketch, True))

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
