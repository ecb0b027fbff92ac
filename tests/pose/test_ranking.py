import numpy as np
import pytest

from claire_py.pose.ranking import Pose, mirror_leads

FLIP = np.diag([-1.0, 1, 1, 1])


@pytest.mark.parametrize(
    "mirrored, plain, clear", [(20, 0, False), (70, 48, False), (570, 530, False), (785, 572, True)]
)
def test_a_reflection_needs_more_of_a_lead_than_chance_gives(mirrored, plain, clear):
    assert mirror_leads(Pose("", FLIP, mirrored, 310), Pose("", np.eye(4), plain, 310)) == clear


@pytest.mark.parametrize(
    "mirrored, plain, clear",
    [
        ((560, 0.3), (570, 0.4), True),
        ((560, 0.39), (570, 0.4), False),
        ((560, 0.005), (570, 0.02), False),  # Both are copies, of a symmetric body.
        ((90, 0.3), (570, 0.4), False),  # A few blocks may be alike by chance.
    ],
)
def test_with_like_support_a_reflection_needs_more_alike_blocks(mirrored, plain, clear):
    poses = (Pose("", np.eye(4), support, 310, unlike) for support, unlike in (mirrored, plain))
    assert mirror_leads(*poses) == clear
