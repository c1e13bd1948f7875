import pytest

from mendata_ray import InputError
from mendata_ray.config import EngineConfig
from mendata_ray.engine.cluster import Shape, choose_shape

LAPTOP, GPUS = [{"CPU": 8}], [{"CPU": 4}, {"CPU": 16, "GPU": 2}, {"CPU": 16, "GPU": 2}]


@pytest.mark.parametrize(
    ("nodes", "settings", "useful", "shape"),
    [
        (LAPTOP, {}, 100, (8, 1, 0)),
        (LAPTOP, {}, 2, (2, 4, 0)),
        (LAPTOP, {"workers": 12}, 100, (12, 0.5, 0)),
        (GPUS, {}, 100, (4, 8, 1)),
        (GPUS, {"workers": 12}, 100, (12, 2, 0.3333)),
        (GPUS, {"gpus_per_worker": 0.25}, 100, (16, 2, 0.25)),
        (GPUS, {"gpus_per_worker": 0}, 100, (36, 1, 0)),
    ],
)
def test_workers_fit_the_nodes(nodes, settings, useful, shape):
    assert choose_shape(EngineConfig(**settings), nodes, useful) == Shape(*shape)


def test_a_worker_must_fit_one_node():
    with pytest.raises(InputError, match="too small"):
        choose_shape(EngineConfig(workers=1, cpus_per_worker=20, gpus_per_worker=0), GPUS, 1)
