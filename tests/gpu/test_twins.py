"""Each operation gives on a GPU what it gives on the CPU."""

import importlib
import inspect
import pkgutil

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from claire_py import kernels
from claire_py.fields.filters import resampling
from claire_py.fields.halo import Halo
from claire_py.fields.layout import Layout
from claire_py.fields.pyramid import PyramidLevel
from claire_py.fields.smoothing import gaussian
from claire_py.fields.space import Space
from claire_py.fields.volume import Volume
from claire_py.geometry import Grid, homogeneous
from claire_py.kernels import (
    arrays,
    backend,
    blocks,
    bounds,
    cells,
    conjugate,
    correlation,
    filters,
    ghosts,
    histogram,
    interpolation,
    linear_sums,
    points,
    stencils,
    strain,
    structure,
    symbols,
    tabulated,
    tallies,
    threads,
    vectors,
)
from claire_py.kernels.backend import CPU, to_host
from claire_py.linear.measures import Measure
from claire_py.runtime.world import ALONE
from tests.support import rigid, smooth_noise

SHAPES = [(7, 9, 37), (1, 19, 13), (12, 8, 32)]
CASES = {}


def checks(*operations):
    def listed(case):
        CASES[case] = operations
        return case

    return listed


class Inputs:
    """The same random arrays on any back end."""

    def __init__(self, where, shape):
        self.where, self.put, self.shape = where, where.put, shape
        self.random, self.grid = np.random.default_rng(0), Grid(shape, np.eye(4))
        self.halo = Halo(Layout.pencils(ALONE, shape), periodic=True)

    def noise(self, *shape, low=-1, high=1):
        return self.random.uniform(low, high, shape).astype("f4")

    def field(self, *leading, **ends):
        return self.put(self.noise(*leading, *self.shape, **ends))

    def padded(self, components, **ends):
        return self.halo.pad(self.field(components, **ends))

    def indices(self):
        return self.put(
            self.noise(3, *self.shape, low=-0.2, high=1.2)
            * np.float32(self.shape)[:, None, None, None]
        )


@checks(
    threads.copy,
    threads.piecewise,
    arrays.multiply,
    arrays.rescaled,
    arrays.negated,
    arrays.limited,
)
def elementwise(x):
    yield threads.copy(x.field(3), x.halo.inner(x.padded(3)))
    yield threads.copy(-2.5, x.field(2)[:, :, ::2, 1::3])
    yield threads.copy(x.field()[::-1, :, ::-1], x.field())
    yield threads.copy(x.put(x.noise(*x.shape) > 0), x.field(2))
    yield sum(threads.piecewise(lambda a, b: float((a * b).sum(dtype=float)), x.field(), x.field()))
    yield arrays.multiply(x.halo.inner(x.padded(3)), x.field())
    yield arrays.multiply(x.field(), 1.7)
    yield arrays.rescaled(x.halo.inner(x.padded(1))[0], 0.7, 0.05)
    yield arrays.negated(x.field())
    yield arrays.limited(x.field(), -0.3, 0.4)


@checks(arrays.keep_finite, arrays.total, arrays.extremes, arrays.picked, arrays.add_at)
def summaries(x):
    values = x.noise(4, *x.shape)
    values[:, 0, 1, :3] = np.nan
    values[1, 0, 2, 0] = -np.inf
    yield arrays.extremes(field := x.put(values))
    yield arrays.extremes(field[:1, :, ::2, ::3])
    arrays.keep_finite(field)
    yield from (field, arrays.total(field), arrays.total(field[0, :, 1:-1, 2:]))
    yield arrays.picked(field, [np.arange(n)[::-2] for n in x.shape])
    nodes = tuple(x.random.integers(0, min(n, 3), 50) for n in x.shape)
    arrays.add_at(field[1], nodes, x.noise(50))
    yield field


@checks(vectors.dot, vectors.dot_into, vectors.combine)
def vector_arithmetic(x):
    a, b, out = x.field(3), x.field(3), x.where.zeros((2,), float)
    vectors.dot_into(a, a, out[1:])
    yield from (float(vectors.dot(a, b)), out, vectors.combine(0.3, a, -2, b, b))
    yield float(vectors.dot(a[:0], b[:0]))


@checks(conjugate.begin, conjugate.advance, conjugate.conclude, conjugate.turn)
def recurrences(x):
    for curvatures, limit in (([2, 3, 1, 5], 3), ([-1, 2], 4), ([2, -1, 2], 4), ([2] * 6, 9)):
        tally = x.where.zeros((conjugate.LOG + 3 * limit,), float)
        direction, product, solution, residual = (x.field(3) for _ in range(4))
        threads.copy(4.0, tally[conjugate.SIZE :][:1])
        conjugate.begin(tally, 0.3, limit, False)
        for step, curvature in enumerate(curvatures):
            threads.copy(curvature, tally[conjugate.CURVATURE :][:1])
            conjugate.advance(tally, direction, product, solution, residual)
            threads.copy(2.0**-step, tally[conjugate.NEXT :][:1])
            conjugate.conclude(tally)
            conjugate.turn(tally, product, direction)
        yield from (tally, direction, solution, residual)


@checks(threads.recorded)
def replaying(x):
    a, b = x.field(3), x.field(3)
    step = threads.recorded(lambda: vectors.combine(0.5, a, 1, b, a), a)
    for _ in range(3):
        step()
    yield a


@checks(ghosts.pad, ghosts.fill)
def ghost_layers(x):
    for edge, width, dtype in (
        ("wrap", 3, "f4"),
        ("mirror", 9, "u1"),
        ("clamp", 1, "i8"),
        ("wrap", 8, "i2"),
    ):
        rim = ghosts.Rim((width * (x.shape[0] > 1), width, width), edge)
        padded = x.where.zeros((2, *np.add(x.shape, 2 * np.array(rim.margins)).tolist()), dtype)
        ghosts.pad(x.put(x.noise(2, *x.shape, low=0, high=99).astype(dtype)), rim, padded)
        yield padded.copy()
        threads.copy(x.put(x.noise(2, *x.shape, low=0, high=99).astype(dtype)), rim.inner(padded))
        ghosts.fill(padded, rim)
        yield padded


@checks(
    points.map_points,
    points.counted_from,
    points.inside,
    points.blank_outside,
    points.nearest_nodes,
    points.values_at,
)
def places(x):
    linear, nodes = x.noise(2, 4, 4)
    yield points.map_points(linear, x.padded(3), nodes, x.field(3), add=True)
    yield points.map_points(linear, field := x.field(3), nodes, field)
    yield points.counted_from((slice(1, 2), slice(3, 4), slice(5, 9)), x.field(3)[..., 1:])
    yield points.inside(indices := x.indices(), x.grid)
    points.blank_outside(indices, x.grid, field[1], np.nan)
    yield field
    yield (nearest := points.nearest_nodes(indices, x.shape))
    labels = x.put(x.random.integers(0, 999, x.shape, "u2"))
    yield points.values_at(labels, nearest.reshape(3, -1), (0, 0, 0))


@checks(interpolation.interpolate, interpolation.find_strays)
def interpolations(x):
    for order in (1, 3):
        for periodic in (True, False):
            halo = Halo(x.halo.layout, periodic)
            field, window = halo.pad(x.field(2)), halo.window("f4")
            near = interpolation.Points(x.field(3), -2.5, (0, 0, 0))
            far = interpolation.Points(x.field(3, low=-90, high=90))
            for these, out in ((near, x.padded(2)), (far, x.field(2))):
                interpolation.interpolate(field, window, these, out, order=order)
                yield out
    window[1, interpolation.CELLS] -= 6
    yield interpolation.find_strays(window, near)
    out = x.field(2)
    interpolation.interpolate(field, window, near, out, planes=range(x.shape[0])[-3:])
    yield out


@checks(tabulated.interpolate_by, tabulated.vote)
def tables_and_votes(x):
    inner = x.random.uniform(0, 1, (3, 300)) * np.c_[np.subtract(x.shape, 1)]
    positions = x.put(inner + np.c_[list(x.halo.margins)])
    yield tabulated.interpolate_by(x.random.uniform(-1, 1, (9, 4)), x.padded(1)[0], positions)
    for dtype in ("u1", "i2", "f4", "i8"):
        labels = x.put(x.random.integers(0, 4, x.shape).astype(dtype))
        yield tabulated.vote(x.halo.pad(labels)[0], positions)


@checks(filters.filter_along)
def filtering(x):
    for axis in x.grid.axes:
        taps = resampling(n := x.shape[axis], np.arange(-2, n, 0.7), 1.2, "mirror")
        yield filters.filter_along(x.field(2), axis - 3, taps)
        yield filters.filter_along(x.halo.inner(x.padded(1))[0], axis, taps)


@checks(symbols.apply_symbol)
def transforms(x):
    space = Space(x.grid, ALONE, np.array([0.3, 0.2, 0.25]), np.dtype("f4"), x.where)
    yield (scalar := space.analyse(x.field()))
    yield (vector := space.from_force(x.field(3)))
    yield from (space.synthesise(scalar), space.velocity(vector), space.gradient(x.field()))
    yield from (space.divergence(vector), space.smooth(x.field(), 1.5))
    terms = np.array([[0, 1, 0.1, 0.01], [0, 3, 0.2, 0]])
    for options in ({}, {"invert": True}, {"solenoidal": True, "add": True}):
        yield symbols.apply_symbol(vector, space.waves, terms, vector.copy(), **options)


@checks(
    stencils.advect,
    stencils.body_force,
    stencils.squared_gradient,
    stencils.grow,
    stencils.divergence,
    stencils.determinant,
)
def differences(x):
    for image, add in ((x.padded(1), False), (x.field(3), True)):
        stencils.advect(0.7, x.field(3), image, density := x.padded(1), add=add)
        stencils.body_force(
            -0.4, density, image, force := x.field(3), add=add, growth=x.field(1) if add else None
        )
        yield from (density, force, stencils.squared_gradient(image, x.shape, (1.0, 2.0, 0.5)))
    stencils.divergence(x.padded(3), x.shape, spread := x.padded(1))
    yield from (spread, stencils.grow(0.25, spread, x.field(1)))
    edged = Halo(x.halo.layout, periodic=False)
    stencils.determinant(edged.pad(x.field(3)), x.noise(3, 3), edged.ends, out := x.field())
    yield out


@checks(stencils.outer_gradient, stencils.tensor_force)
def tensors(x):
    for image, add in ((x.padded(1), False), (x.field(3), True)):
        factors, tensor = x.field() if add else None, x.field(6)
        stencils.outer_gradient((1.0, 2.0, 0.5), factors, image, tensor, add=add)
        stencils.tensor_force(tensor, x.field(3) if add else x.padded(3), force := x.field(3))
        yield from (tensor, force)


@checks(strain.measure, strain.soften, strain.sums_of, strain.strain_force)
def strains(x):
    terms, field = strain.terms_of(np.array([0.3, 0.2, 0.25]), 1.5, 0.4, "f4"), x.padded(3)
    yield (squares := strain.measure(field, terms, x.field()))
    yield strain.sums_of(squares)
    for earlier in (None, x.field(low=0)):
        law, stiffness = np.float32([0.1, 0.02, 0.15, 0.04]), x.padded(1)
        yield from np.asarray(strain.soften(squares, earlier, law, stiffness))
        strain.strain_force(field, x.halo.fill(stiffness), terms, force := x.field(3))
        yield from (stiffness, force)


@checks(correlation.moments_of, correlation.derivatives_of, correlation.mismatch)
def local_correlation(x):
    images, weights = x.padded(2), x.padded(1, low=0.5)
    for weighing, robustness in ((None, 0.0), ((weights, x.field(low=1, high=1.2)), 0.2)):
        moments = x.halo.fill(correlation.moments_of(images, x.shape, weighing, 0.01, robustness))
        yield from moments
        yield from correlation.derivatives_of(images, x.shape, weighing and weights, moments)
        rho = moments[correlation.RHO]
        yield correlation.mismatch(rho, x.shape, weighing and x.halo.inner(weights)[0], robustness)


@checks(histogram.joint_histogram, histogram.slope_along_first, histogram.by_level)
def histograms(x):
    a, b = x.field(low=-0.1, high=1.1), x.field(low=0)
    for weights in (None, arrays.limited(x.field(), 0)):
        yield histogram.joint_histogram(a, b, weights, 11)
        yield histogram.slope_along_first(a, b, weights, x.random.normal(size=(11, 11)))
    yield histogram.by_level(a, x.random.normal(size=11))


@checks(linear_sums.gauss_newton_sums, linear_sums.histogram, linear_sums.resample)
def linear_measures(x):
    def level(shape, seed, masked):
        image = Volume(
            Grid(shape, np.eye(4)), ALONE, np.float32(0.5 + 0.2 * smooth_noise(shape, 1.5, seed))
        )
        mask = image.holding(x.noise(*shape).clip(0)).on(x.where)
        return PyramidLevel(image.on(x.where), mask if masked else None)

    planar = x.shape[0] == 1
    matrix = rigid((0.1, 0.03 * (not planar), 0), (0.3 * (not planar), 0.6, -0.45))
    for metric, masked in (
        ("ssd", False),
        ("ncc", True),
        ("ngf", True),
        ("mi", False),
        ("mi", True),
    ):
        fixed, moving = level(x.shape, 1, masked), level((1 if planar else 9, 11, 30), 2, masked)
        measure = Measure(metric, fixed, moving, ALONE, bins=9)
        yield from measure(matrix, matrix @ homogeneous(shift=0.1 * (not planar)))
        yield measure.resampled(matrix)


@checks(bounds.atom_distance, bounds.bounding_sums)
def atoms(x):
    table, samples = x.noise(6, 13), x.put(x.noise(4, x.grid.size))
    yield bounds.atom_distance(table, x.noise(2, 3, 4), samples)
    yield bounds.bounding_sums(
        table, np.c_[x.noise(5, 12), x.noise(5, 3, low=0, high=0.03)], samples
    )


@checks(structure.unweighted, structure.channels_of)
def descriptors(x):
    image, trusted = structure.unweighted(x.field(2, low=0.2), x.put(x.noise(*x.shape) > -0.9))
    yield from (image, trusted)
    for axes in (x.grid.axes, [x.grid.axes[0], 2]):
        steps = np.array([1.3, 1, 1.1])
        yield from structure.channels_of(image, trusted, steps, axes, lambda a: gaussian(a, 2.0))


@checks(blocks.cross_correlations, blocks.correlations)
def sliding_blocks(x):
    sides = (min(3, x.shape[0]), 3, 4)
    window = (min(3, x.shape[0]), 4, 7)
    origins = x.random.integers(0, np.subtract(x.shape, sides) - window + 2, (6, 3))
    image = tuple(x.field(n) for n in (5, 1, 1))
    parts = [x.noise(6, n, *sides, low=low) for n, low in ((5, -1), (1, -1), (1, 0))]
    yield blocks.cross_correlations(parts[0], image[0], origins, window)
    yield from blocks.correlations(tuple(map(x.put, parts)), image, origins, window)


@checks(
    tallies.energies,
    tallies.district_odds,
    tallies.cast_votes,
    tallies.shifted_sums,
    tallies.leaders,
)
def voting(x):
    yield (boxes := tallies.energies(x.field(5), x.field(1, low=1, high=2), x.field(1, low=0)))
    steps = np.where(np.array(x.shape) > 1, 2, 1)
    sides = np.where(steps > 1, (2, 3, 3), 1)
    image = tuple(x.put(x.noise(n, *(x.shape + sides - 1))) for n in (5, 1))
    voters = tuple(x.noise(4, n, *sides) / 9 for n in (5, 1))
    odds, covered = tallies.district_odds(image, voters, boxes, 0.7, steps, 2.0)
    yield from (odds.copy(), covered, votes := tallies.cast_votes(odds, covered))
    shifts = x.random.integers(-2, 3, (3, 4, 3)) * (steps > 1)
    yield (sums := tallies.shifted_sums(votes, shifts, (votes.shape[1], 7, 9)))
    best, layout_at = tallies.leaders(sums)
    yield from (best, [layout_at((0, 2, k)) for k in range(5)])


@checks(cells.cell_sums)
def sums_over_cells(x):
    for cell in ((1, 3, 3), (min(2, x.shape[0]), 2, 5)):
        yield cells.cell_sums(x.field(), x.field(), x.field(low=0), cell)


def assert_alike(case, gpu, shape):
    found, expected = (
        [np.array(to_host(one)) for one in case(Inputs(b, shape))] for b in (gpu, CPU)
    )
    assert expected
    for number, (ours, theirs) in enumerate(zip(found, expected, strict=True)):
        assert ours.shape == theirs.shape, number
        largest = np.abs(theirs[np.isfinite(theirs)].astype(float)).max(initial=0)
        np.testing.assert_allclose(ours, theirs, 0, 1e-4 * largest, err_msg=f"result {number}")


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_it_equals_its_cpu_twin(gpu, case, shape, monkeypatch):
    used, twin_of = set(), backend.twin_of
    monkeypatch.setattr(backend, "twin_of", lambda one: used.add(one) or twin_of(one))
    assert_alike(case, gpu, shape)
    assert {operation.__wrapped__ for operation in CASES[case]} <= used


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(shape=st.tuples(st.integers(1, 9), st.integers(2, 9), st.integers(2, 40)))
def test_any_shape_will_do(gpu, shape):
    for case in (transforms, ghost_layers, local_correlation, differences):
        assert_alike(case, gpu, shape)


def test_large_fields_go_by_runs_copies_and_components(gpu, where):
    shape = (20, 30, 41) if where == "emulated" else (131, 129, 135)
    for case in (transforms, local_correlation, histograms, vector_arithmetic):
        assert_alike(case, gpu, shape)


def test_every_operation_has_a_twin_with_its_signature_and_a_case():
    for module in pkgutil.iter_modules(kernels.__path__):
        importlib.import_module(f"claire_py.kernels.{module.name}")
    assert set(backend.OPERATIONS) == {one for some in CASES.values() for one in some}
    for operation in backend.OPERATIONS:
        twin = backend.twin_of(operation.__wrapped__)
        ours, theirs = (inspect.signature(one).parameters for one in (operation, twin))
        assert [(p.name, p.kind, p.default) for p in ours.values()] == [
            (p.name, p.kind, p.default) for p in theirs.values()
        ]
