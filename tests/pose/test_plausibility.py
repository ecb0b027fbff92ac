import pytest

from claire_py.pose.plausibility import Strains, doubt_of, shortfall

PLACE = [12.0, -3.5, 0.0]


@pytest.mark.parametrize(
    "gain, usual, mismatched, unmatched, doubt",
    [
        (0.3, 0.3, 0.03, 0.0, ""),  # Two brains.
        (0.14, 0.6, 0.17, 0.0, ""),  # Two abdomens.
        (-0.1, 0.02, 0.01, 0.0, ""),  # It is nearly linear.
        (0.0, 0.06, 0.001, 0.0, ""),  # Copies.
        (0.05, 0.3, 0.1, 0.0, "hardly better than none"),
        (0.3, 0.2, 0.04, 0.05, "one image lacks"),
    ],
)
def test_when_a_deformation_is_doubted_and_that_the_place_is_named(
    gain, usual, mismatched, unmatched, doubt
):
    found = doubt_of(gain, Strains(usual, mismatched, unmatched, PLACE))
    assert doubt in found and bool(found) == bool(doubt) == ("(12, -3.5, 0) mm" in found)


def test_a_trial_falls_short_only_if_it_strains_without_a_gain():
    assert shortfall(0.0, 0.5) == 1 and shortfall(0.2, 0.5) == 0 and shortfall(0.0, 0.01) < 0.02


@pytest.mark.parametrize(
    "sign, doubt", [({"striped": 0.16}, "stripes"), ({"rough": 0.06}, "than the images bear out")]
)
def test_a_map_that_follows_stripes_or_noise_is_doubted_whatever_it_gains(sign, doubt):
    assert doubt in doubt_of(0.3, Strains(0.4, 0.09, 0.0, PLACE, **sign))
