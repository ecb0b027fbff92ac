import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_py.pipeline import rules
from claire_py.pipeline.rules import Contrast


@pytest.mark.parametrize(
    "before, after, stands",
    [
        (400, 380, True),
        (400, 200, False),
        (10, 90, True),
        (60, 5, False),
        (30, 5, None),  # Neither is more than luck.
    ],
)
def test_a_linear_fit_must_keep_its_starts_support(before, after, stands):
    assert rules.fit_by_support(before, after) is stands


@pytest.mark.parametrize(
    "before, after, doubt",
    [(1300, 1040, True), (130, 104, False), (1300, 1200, False), (0, 0, False)],
)
def test_the_loss_that_chance_explains_grows_as_the_root_of_the_support(before, after, doubt):
    assert rules.fit_in_doubt(before, after) is doubt


@pytest.mark.parametrize(
    "stretches, strays, stands",
    [
        ((1.3, 1.0, 0.8), False, True),
        ((1.0, 1.0, 1.0), True, False),
        ((2.2, 2.2, 2.2), False, False),
        ((0.4, 0.4, 0.4), False, False),
        ((1.6, 1.0, 0.7), False, False),
    ],
)
def test_a_fit_without_support_must_neither_crush_nor_stray(stretches, strays, stands):
    assert rules.fit_without_support(stretches, strays) is stands


@pytest.mark.parametrize(
    "found, metric",
    [
        (Contrast(0.3, 0.5, 0.98), "lncc"),
        (Contrast(0.8, 0.7, 0.9, misled=True), "lncc"),
        (Contrast(0.8, 0.9, 0.6), "ngf"),  # The blocks know better than the edges.
        (Contrast(0.8, -0.9, -0.9), "ngf"),
        (Contrast(0.2, 0.1, 0.1), "mi"),
        (Contrast(0.2, 0.1, 0.1, misled=True), "ngf"),
        (Contrast(0.1, 0.7), "lncc"),  # So far apart, many edges meet by chance.
        (Contrast(0.9, 0.7), "ngf"),
    ],
)
def test_the_first_guess_at_the_metric(found, metric):
    assert rules.guess_metric(found) == metric


@pytest.mark.parametrize(
    "guess, polarity, metrics",
    [
        ("lncc", 0.9, ["lncc", "ngf", "mi"]),
        ("mi", 0.7, ["lncc", "mi", "ngf"]),
        ("ngf", -0.9, ["ngf", "mi"]),
    ],
)
def test_which_metrics_are_tried(guess, polarity, metrics):
    assert rules.candidate_metrics(guess, polarity) == metrics


@pytest.mark.parametrize(
    "gains, best",
    [
        ([0.2, 0.1], 0),
        ([0.1, 0.2], 1),
        ([0.19, 0.2, 0.1], 0),  # A tie.
        ([-0.1, 0.01], 0),  # None gains.
    ],
)
def test_which_metric_wins(gains, best):
    assert rules.best_metric(gains) == best


@pytest.mark.parametrize(
    "detail, shortfall, gain, free, linear",
    [
        (0.35, 0.0, 0.3, True, False),  # Two brains.
        (0.35, 1.0, 0.0, False, False),  # It follows stripes, which the blocks don't.
        (0.08, 0.0, 0.1, False, False),  # Two stains.
        (0.0, 0.0, 0.9, False, False),  # Noisy frames.
        (-0.1, 1.0, 0.0, False, True),  # T1 and FLAIR.
    ],
)
def test_what_a_free_trials_evidence_leads_to(detail, shortfall, gain, free, linear):
    length = rules.smoothing_length(rules.evidence_of_free(detail, shortfall, gain))
    assert (length == 0, length == 1) == (free, linear)


@given(st.floats(-1, 1), st.floats(0, 1e-4))
def test_the_length_is_a_dial_and_no_switch(evidence, more):
    less_sure, surer = (rules.smoothing_length(q) for q in (evidence, evidence + more))
    assert 0 <= surer <= less_sure <= min(1, surer + 0.01)


@given(st.floats(-1, 1), st.floats(-1, 1))
def test_a_smooth_trial_never_frees_a_map_beyond_what_the_free_one_showed(gain, free):
    assert rules.evidence_of_smooth(gain, free) <= free
