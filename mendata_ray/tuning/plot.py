"""A search's trials: accuracy against attack success."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from mendata_ray.evaluation.tables import png

Trial = Mapping[str, Any]


def plot(trials: Sequence[Trial], best: Trial, starting: Trial, undefended: Trial) -> bytes:
    figure = Figure((6, 4), layout="constrained")
    axes = figure.add_subplot()
    series: dict[str, tuple[list[Trial], dict[str, Any]]] = {
        "undefended": ([undefended], {"marker": "s", "color": "black"}),
        "stopped early": ([t for t in trials if t["epoch"] < best["epoch"]], {"color": "0.7"}),
        "finished": ([t for t in trials if t["epoch"] == best["epoch"]], {"color": "C0"}),
        "starting settings": ([starting], {"marker": "D", "color": "C2", "s": 80}),
        "recommended": ([best], {"marker": "*", "color": "C3", "s": 120}),
    }
    for label, (points, style) in series.items():
        if points:
            x, y = ([point[name] for point in points] for name in ("accuracy", "attack_success"))
            axes.scatter(x, y, label=label, **style)
    axes.set(xlabel="held-out accuracy, %", ylabel="canary success, %", ylim=(-4, 104))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return png(figure)
