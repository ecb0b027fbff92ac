import numpy as np
import pytest

from claire_py.pose.ranking import Pose, mirror_leads

FLIP = np.diag([-1.0, 1, 1, 1])


@pytest.mark.parametrize(
    "mirrored, plain, clear", [(20, 0, False), (70, 48, False), (570, 530, False), (785, 572, True)]
)
def test_a_reflection_needs_more_of_a_lead_than_chance_gives(mirrored, plain, clear):
    assert mirror_leads(Pose("", FLIP, mirrored, 310), Pose("", np.eye(4), plain, 310)) == clear
