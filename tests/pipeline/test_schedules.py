import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from claire_py.options import CHOICES, Options
from claire_py.pipeline.presets import YIELDING
from claire_py.pipeline.schedules import ModelChoice, schedule_for, tile_schedule, usual_model
from claire_py.runtime.world import ALONE
from claire_py.solver.synthetic import cube
from tests.support import ROOT

USUAL = ModelChoice("lncc", "yielding")


def levels(side, choice=USUAL, **options):
    return schedule_for(Options(**options), choice, cube((1, side, side), ALONE)).levels


@pytest.mark.parametrize("preset", CHOICES["preset"])
def test_a_large_image_gets_the_table_as_it_is_written_and_as_the_manual_has_it(preset):
    table, manual = YIELDING.tables[preset], (ROOT / "docs/methods.md").read_text("utf-8")
    found = levels(256, preset=preset)[-len(table) :]
    velocities = itertools.accumulate((level.fresh for level in found), initial=1)
    for row, level, velocity in zip(table, found, list(velocities)[1:], strict=True):
        assert row == (velocity, *(getattr(level, name) for name in row._fields[1:]))
        cells = " | ".join(f"{cell:g}" for cell in (*row[:5], 100 * row.least_gain))
        assert f" {cells}% | {row.bulk:g} | {row.yield_strain:g} |" in manual


@pytest.mark.parametrize(
    "side, options, shrinks, fresh",
    [
        (1000, {}, [64, 32, 16, 8, 4, 2, 1], 1),
        (100, {}, [4, 2, 1], 1),
        (100, {"preset": "fast"}, [4, 2, 1], 1),  # Half of it is too coarse to end on.
        (200, {"preset": "fast"}, [8, 4, 2, 2], 1),
        (200, {"preset": "accurate"}, [8, 4, 2, 1, 1], 1),
        (60, {"preset": "accurate"}, [4, 2, 1, 1], 1),  # The first velocity reaches the full grid.
        (10, {}, [1, 1], 1),
        (400, {"shrink": 2}, [16, 8, 4, 2], 1),
        (400, {"continuation": "none"}, [1, 1], 1),
    ],
)
def test_the_grids_follow_the_size(side, options, shrinks, fresh):
    found = levels(side, **options)
    assert [level.shrink for level in found] == shrinks
    assert sum(level.fresh for level in found) == fresh


@given(
    st.integers(4, 700),
    st.sampled_from(CHOICES["metric"][1:]),
    st.sampled_from(CHOICES["preset"]),
    st.sampled_from(["auto", "yielding", "h2"]),
    st.sampled_from([1e-4, 0.02, 3.0]),
)
def test_any_schedule_goes_from_coarse_to_fine_and_ends_with_the_users_beta(
    side, metric, preset, model, beta
):
    choice = ModelChoice(metric, usual_model(metric, Options(model=model)))
    found = levels(side, choice, preset=preset, beta=beta)
    assert all(a.shrink >= b.shrink for a, b in itertools.pairwise(found)) and not found[0].fresh
    assert found[-1].beta == pytest.approx(beta) or (metric == "mi" and found[-1].beta > beta)


@pytest.mark.parametrize("coarseness, shrinks", [(1.1, [1]), (2.1, [1]), (4.5, [2, 1])])
def test_tiles_go_on_from_the_coarse_maps_grid(coarseness, shrinks):
    schedule = tile_schedule(Options(), "lncc", cube((1, 99, 99), ALONE), coarseness)
    assert [level.shrink for level in schedule.levels] == shrinks
    assert schedule.refinement.softened and not any(level.fresh for level in schedule.levels)
