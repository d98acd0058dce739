"""Each option names its stage, and the settings up to a stage follow from that."""

import numpy as np
import pytest
from support import blobs

from entropy_cli import threshold
from entropy_cli.core.options import Stage, get_declared_options
from entropy_cli.core.settings import Settings

OPTIONS = {"ignore": (3,), "blur": 1, "flatten": True, "bins": 64, "factor": 1.1, "fill_holes": True, "split": True}
OPTIONS |= {"min_area": 5, "volume": True, "bilevel": True}
STAGES = [stage for stage in Stage if stage != Stage.READ]


@pytest.mark.parametrize("count", range(1, len(STAGES) + 1))
def test_the_settings_up_to_a_stage_keep_only_the_earlier_options(count):
    settings = Settings(**OPTIONS).reset_after(STAGES[count - 1])
    assert settings == Settings(**dict(list(OPTIONS.items())[:count]))
    assert [stage for stage in Stage if settings.uses(stage)] == STAGES[:count]


def test_an_area_limit_of_zero_is_no_clean_up():
    assert not Settings(min_area=0).cleans_up and Settings(min_area=1).cleans_up and Settings(despeckle=True).cleans_up


def test_no_option_after_the_adjustment_moves_the_threshold():
    late = {
        name: True if declared.kind is bool else 9
        for name, declared in get_declared_options(Settings).items()
        if declared.stage > Stage.ADJUST and declared.in_library and "threshold" in declared.commands
    }
    plain, cleaned = threshold(blobs()), threshold(blobs(), **late)
    assert len(late) >= 5 and plain.thresholds == cleaned.thresholds
    assert not np.array_equal(plain.apply(blobs()), cleaned.apply(blobs()))
