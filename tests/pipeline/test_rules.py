import pytest

from claire_py.pipeline import rules
from claire_py.pipeline.rules import STIFFEST, Contrast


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
    "residual, stands", [(0.6, True), (0.95, None), (1.05, None), (1.3, False)]
)
def test_what_the_residual_says_of_a_flexible_trial(residual, stands):
    assert rules.flexible_by_residual(residual) is stands


@pytest.mark.parametrize(
    "before, after, polarity, stands",
    [
        (0.12, 0.1, 1.0, True),  # Copies.
        (0.65, 0.45, 0.95, True),
        (0.5, 0.45, 0.95, False),
        (0.65, 0.45, 0.6, False),  # It may have forced two contrasts to agree.
    ],
)
def test_what_new_matches_say_of_it(before, after, polarity, stands):
    assert rules.flexible_by_likeness(before, after, polarity) is stands


@pytest.mark.parametrize(
    "polarity, residuals, metric, stiff",
    [
        (0.0, [0.8, 0.9], "ngf", False),
        (0.0, [0.9, 0.8], "mi", False),
        (0.0, [1.1, 0.995], "ngf", True),  # None gains.
        (0.7, [0.9, 0.9, 0.8], "lncc", False),
    ],
)
def test_which_cautious_model_wins(polarity, residuals, metric, stiff):
    choices = rules.cautious_candidates(polarity)
    best = rules.best_cautious(choices, residuals)
    assert len(choices) == len(residuals) and best.cautious
    assert (best.metric, best == STIFFEST) == (metric, stiff)
