"""What a run says that it could and could not have seen."""

import pytest

from mendata_ray.method.records import with_easier
from mendata_ray.wording import limits


@pytest.mark.parametrize(
    ("reach", "ending"),
    [
        (
            {"mark_and_wrong_labels": 9},
            "not see wrong labels alone, or any mark under true labels.",
        ),
        (
            {"wrong_labels": 9, "clear_mark": 40},
            "not see a faint or natural-looking mark under true labels.",
        ),
        (
            {"wrong_labels": 9, "faint_mark": 40},
            "or 40 with a faint or natural-looking mark under true labels.",
        ),
    ],
)
def test_each_kind_that_is_out_of_reach_is_named_once(reach, ending):
    assert limits({"evidence": False, "reach": with_easier(reach)}).endswith(ending)
