"""`register`: opens the pair, runs the stages, and reviews and saves the map."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from claire_py.errors import AlignmentError, InputError
from claire_py.geometry import Shape, require_one_dimension
from claire_py.images.casting import type_name
from claire_py.images.fingerprints import checksum_of, digest_of
from claire_py.images.sampling import Sampling
from claire_py.io.inputs import Inputs
from claire_py.io.landmarks import PointsLike
from claire_py.io.reading import (
    ChannelChoice,
    ImageLike,
    as_pictures,
    open_image,
    open_single,
    require_choice,
    to_register,
)
from claire_py.io.source import Source
from claire_py.io.stated import Spacing, Stated
from claire_py.large.coarse import LargePair
from claire_py.large.scratch import Scratch
from claire_py.large.sizing import coarse_shapes, require_some_grid, whole_on_gpu
from claire_py.options import AXES, Options
from claire_py.pipeline import checkpoint
from claire_py.pipeline.checkpoint import Checkpoints
from claire_py.pipeline.driver import run_stages
from claire_py.pipeline.guides import Guides, count_pairs, label_planes, open_guides
from claire_py.pipeline.initial import InitialMap
from claire_py.pipeline.libraries import keeps_to_cpu, require_libraries
from claire_py.pipeline.pair import Pair, SharedImage
from claire_py.pipeline.warming import mention_compiling
from claire_py.pose.landmarks import fitted, settles_pose
from claire_py.results import container
from claire_py.results.finished import Registration
from claire_py.results.folders import WORK
from claire_py.results.outputs import Outputs
from claire_py.results.result import Map, Result, kind_of
from claire_py.results.review import InputImage, as_reported, conclude
from claire_py.results.saving import is_drafted, save_result
from claire_py.runtime import devices, gpu_memory
from claire_py.runtime.allowance import capped, memory_per_rank
from claire_py.runtime.heap import keep_freed_memory
from claire_py.runtime.memory import FILES, INTERPRETER, TooLargeError, fits, require_bytes
from claire_py.runtime.run import Listener, Run, called
from claire_py.runtime.world import Communicator, World
from claire_py.solver.landmarks import BYTES_OF_A_SPRING
from claire_py.stored import Json
from claire_py.workflows.destination import (
    TILED_METRICS,
    Destination,
    claimed_folder,
    require_disk,
    warn_of_losses,
    with_velocity_if_any,
)
from claire_py.workflows.initial import read_initial

_SIDES = "fixed", "moving"
_COARSE = "coarse grid"
_ROOM_TO_SPARE = 4 * FILES
_INPUTS = (
    "fixed",
    "moving",
    "fixed_mask",
    "moving_mask",
    "initial",
    "also",
    "guide_labels",
    "landmarks",
)


def register(
    fixed: ImageLike,
    moving: ImageLike,
    *,
    stages: str | Sequence[str] | None = None,
    metric: str = "auto",
    preset: str = "default",
    beta: float | None = None,
    det_bound: float | None = None,
    fixed_mask: ImageLike | None = None,
    moving_mask: ImageLike | None = None,
    channel: ChannelChoice = None,
    fixed_channel: ChannelChoice = None,
    moving_channel: ChannelChoice = None,
    fixed_spacing: Spacing | None = None,
    moving_spacing: Spacing | None = None,
    fixed_orientation: str | None = None,
    moving_orientation: str | None = None,
    fixed_axes: str | None = None,
    moving_axes: str | None = None,
    initial: Map | None = None,
    initial_format: str | None = None,
    also: Sequence[tuple[ImageLike, ImageLike]] = (),
    guide_labels: tuple[ImageLike, ImageLike] | None = None,
    landmarks: tuple[PointsLike, PointsLike] | None = None,
    points_in: str | None = None,
    weights: str | Sequence[float] | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    output: str | os.PathLike[str] | None = None,
    format: str = "nii.gz",
    save: str | Sequence[str] | None = None,
    fill: float | None = None,
    dtype: DTypeLike | None = None,
    zarr_version: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    strict: bool = False,
    progress: Listener | None = None,
    comm: Communicator = None,
    **options: object,
) -> Result:
    """Find the map from `fixed` to `moving`.

    Each is a path, an array, or an image of nibabel, ANTsPy or SimpleITK.

    The arguments are those of `claire-py register`; `options` takes device, optimizer, fft,
    precision, model, beta_div, solver, preconditioner, continuation, shrink, lean, mirror, certify,
    certify_method, spline_preconditioner and along.

    channel: by which to register, as a name or from 0, in each image that has several.
    fixed_spacing, …: what a file does not say, as in "50,40,40um", "PIL" and "zcyx".
    initial: a matrix file, an ITK field, a result or its folder, or a 4×4 from fixed to moving RAS.
    also, guide_labels, landmarks: pairs of the fixed one and the moving one; `also` lists several.
    memory: the most that each rank may use, as in "4G". Larger images are worked on in chunks.
    output: a folder for checkpoints and the result's files. Without it nothing is written.
    fill: the value of `warped` beyond the moving image. By default, that image's own background.
    dtype: of `warped`: "float32", "input", or a type's name.
    strict: raise `AlignmentError` unless the result looks aligned. Its files are written first.
    progress: called with a `Progress` for each line of news, on the first rank.
    comm: an mpi4py communicator, whose ranks all make this call. By default, all launched ranks.

    Raises `InputError` for files or options that cannot be used, and `ClaireError` otherwise.
    """
    with called(register, locals(), _INPUTS) as run:
        world = run.world
        chosen = Options.of(
            stages=stages, metric=metric, preset=preset, beta=beta, det_bound=det_bound, **options
        )
        sampling, stored = Sampling.of(None, False, fill), type_name(dtype)
        stated = [
            Stated.of(fixed_spacing, fixed_orientation, fixed_axes, "fixed_"),
            Stated.of(moving_spacing, moving_orientation, moving_axes, "moving_"),
        ]
        given = (fixed, moving, fixed_mask, moving_mask, also, guide_labels, landmarks)
        inputs, outputs = Inputs(given, [initial]), Outputs.of(format, save, zarr_version)
        outputs = with_velocity_if_any(outputs, chosen, run)
        folder = claimed_folder(output, outputs, inputs, overwrite, resume, run)
        shared = fixed if isinstance(fixed, SharedImage) else None
        opened = [
            open_image(image, world, f"{role} image", in_chunks=True, stated=told)
            for role, image, told in zip(_SIDES, (fixed, moving), stated, strict=True)
        ]
        named = [bool(told.axes) for told in stated]
        whole = as_pictures((fixed, moving), opened, named)
        sources = _by_channel(whole, channel, (fixed_channel, moving_channel))
        sampling = sampling.storing(stored, sources[1], world, run.warn)
        masks = [
            None if mask is None else open_single(mask, world, "mask", source.file_grid, True)
            for mask, source in zip((fixed_mask, moving_mask), sources, strict=True)
        ]
        _require_feasible(sources, chosen, world)
        channels = 1 + len(also or ()) + label_planes(guide_labels, sources, run)
        if landmarks is not None and "diffeo" in chosen.stages:
            _leave_room_for(count_pairs(landmarks, sources, points_in, run), run)
        largest = max(source.file_grid.grid.size for source in (*sources, *filter(None, masks)))
        earlier = folder.stored_identity() if folder and resume else {}
        plain = channels == 1 and landmarks is None and not chosen.along
        tiled = plain and chosen.metric in TILED_METRICS and (not earlier or _COARSE in earlier)
        uncut = whole_on_gpu(sources, chosen, channels, world)
        devices.choose(
            run,
            chosen.device,
            largest,
            lambda: keeps_to_cpu(chosen, world),
            whole=(0.0, 1) if tiled else uncut,
            apart=bool(uncut[0]) and _COARSE not in earlier and chosen.precision == "single",
        )
        world, backend = run.world, run.backend
        if memory is not None:
            require_some_grid(sources, chosen, channels, world, backend)
        mention_compiling(run, "diffeo" in chosen.stages)
        guided = functools.partial(
            open_guides, sources, run, also or (), guide_labels, landmarks, weights, points_in
        )
        started = functools.partial(read_initial, initial, initial_format, sources)
        files = Destination(folder, outputs, sampling)
        parts = sources, masks, shared, guided, started, chosen, files
        attempt = functools.partial(_attempt, *parts, run)
        finished, held = None, gpu_memory.fits(backend, world, largest, gpu_memory.FILES)
        if _COARSE not in earlier and (earlier or (fits(world, largest, FILES) and held)):
            try:
                finished = attempt(None)
            except TooLargeError as error:  # Only the pose tells how much room the solve needs.
                if earlier:
                    raise
                held = not isinstance(error, gpu_memory.TooLargeForGpuError)
        if finished is None:
            if not held:
                news = "too little for the whole pair; it gets a coarse copy, and then tiles"
                run.tell("input", f"{gpu_memory.room_text(backend)}, {news}")
            shapes = cast(list[Shape] | None, earlier.get(_COARSE))
            finished = attempt(shapes or coarse_shapes(sources, chosen, channels, world, backend))
        finished.inputs, colours = inputs, None
        if isinstance(moving, np.ndarray) and sources[1].colour:
            colours = as_pictures((fixed, moving.copy()), opened, named)[1]
        kinds = kind_of(fixed, moving), kind_of(moving, fixed)
        return _accepted(Result(finished, kinds, colours), strict)


def _by_channel(
    images: Sequence[Source], common: ChannelChoice, own: Sequence[ChannelChoice]
) -> list[Source]:
    """--channel serves each image that has no option of its own."""
    sources = [
        to_register(image, common)
        if channel is None
        else to_register(image, channel, f"{side}_channel")
        for side, image, channel in zip(_SIDES, images, own, strict=True)
    ]
    require_choice(common, [one for one, mine in zip(images, own, strict=True) if mine is None])
    return sources


def _leave_room_for(springs: int, run: Run) -> None:
    """Every rank may hold all of them, so the images get what remains."""
    need = BYTES_OF_A_SPRING * springs
    require_bytes(
        run.world, INTERPRETER + need, f"pulling on {springs} landmarks", ", or give fewer"
    )
    run.at_end.enter_context(capped(memory_per_rank(run.world) - need))


def _attempt(
    sources: Sequence[Source],
    masks: Sequence[Source | None],
    shared: SharedImage | None,
    guided: Callable[[LargePair | None], Guides],
    started: Callable[[Pair, Options, Run], InitialMap],
    options: Options,
    files: Destination,
    run: Run,
    shapes: Sequence[Shape] | None,
) -> Registration:
    """shapes: of coarse copies to work on, if not on the images themselves."""
    world, (folder, outputs, sampling), large = run.world, files, None
    resumed = folder if folder and folder.resume else None
    scratch = Scratch(
        folder.path / WORK if folder else None, world, functools.partial(run.tell, "chunks")
    )
    if not (resumed and resumed.has_ended()):
        require_disk(sources, options, files, scratch, shapes is not None)
    if shapes is not None:
        if not (resumed and checkpoint.identity_in(resumed.path, world)):
            scratch.clear()
        large = LargePair.of(sources, [tuple(shape) for shape in shapes], scratch)
        sources = [large.coarse(side, run) for side in (0, 1)]
        masks = [mask and large.mask(mask, side) for side, mask in enumerate(masks)]
    keep_freed_memory(fits(world, max(s.file_grid.grid.size for s in sources), _ROOM_TO_SPARE))
    pair = Pair(sources, masks, run, shared if large is None else None)
    guides = guided(large)
    options, given = _start(options, sources, started(pair, options, run), guides, run)
    identity = _identity(pair, options, given, guides, large)
    registered = functools.partial(
        _registered, pair, options, given, guides, large, sampling, identity, run
    )
    if folder is None:
        return registered(None).at_home()
    stated = as_reported(sampling)
    if folder.is_complete(identity, outputs.names, **stated, zarr_version=outputs.older_zarr):
        run.tell("output", "the result is complete already")
        scratch.clear()
        return container.read_result(folder.path, world.plain)
    if resumed and large and is_drafted(folder, {"identity": identity, **stated}, outputs):
        run.tell("input", f"going on from the map in {folder.draft.folder}")
        finished = container.read_result(folder.draft.folder, world.plain)
        finished.inverse_warped, finished.warped = large.originals
    else:
        if resumed and (earlier := folder.stored_identity()):
            checkpoint.require_same(earlier, identity, folder.path)
        folder.draft.clear()
        finished = registered(Checkpoints(folder.path, world, identity, resumed is not None))
    warn_of_losses(finished, folder.path, outputs, run)
    run.tell("output", f"writing to {folder.path}")
    del registered, pair, sources, masks, guides, given, large
    save_result(finished, folder, outputs, scratch.tell)
    return finished.at_home()


def _start(
    options: Options, sources: Sequence[Source], given: InitialMap, guides: Guides, run: Run
) -> tuple[Options, InitialMap]:
    """Return the stages to run and the map to start from, in view of a field or landmarks."""
    if guides.images and "diffeo" not in options.stages:
        raise InputError(
            "--also and --guide-labels belong to the diffeo stage; add it to --stages, or drop them"
        )
    if given.field is not None:
        run.tell("input", "the initial field takes the place of the linear stages")
        options = options.for_stages(("diffeo",))
    if guides.landmarks and given.matrix is None and options.models:
        fixed, moving = (source.file_grid.grid for source in sources)
        matrix = run.world.broadcast(fitted(guides.landmarks, fixed, moving, options))
        settled = settles_pose(guides.landmarks, fixed) and not options.certify
        given = InitialMap(matrix, option="--landmarks", settles_pose=settled)
    return options, given


def _registered(
    pair: Pair,
    options: Options,
    given: InitialMap,
    guides: Guides,
    large: LargePair | None,
    sampling: Sampling,
    identity: Json,
    run: Run,
    checkpoints: Checkpoints | None,
) -> Registration:
    if checkpoints is not None and checkpoints.stopped is not None:
        run.tell("input", f"going on from {checkpoints.path}")
    mapping, records, seen = run_stages(pair, options, run, given, guides, large, checkpoints)
    # Reading the images again is cheaper than holding them through the solve.
    originals = run.each(lambda i: InputImage.of(pair.sources[i], pair.raw(i), run.backend), (0, 1))
    return conclude(
        mapping,
        records,
        originals,
        seen,
        options,
        identity,
        run,
        given=given,
        landmarks=guides.landmarks,
        large=large,
        sampling=sampling,
    )


def _accepted(result: Result, strict: bool) -> Result:
    if strict and not result.report["looks_aligned"]:
        raise AlignmentError(f"--strict stops here, as {result.report['verdict']}; see the report")
    return result


def _require_feasible(sources: Sequence[Source], options: Options, world: World) -> None:
    """Refuse what the headers and the options already rule out."""
    solid, flat = sorted(sources, key=lambda source: source.file_grid.grid.planar)
    remedy = "give a slice of the volume, or two volumes"
    require_one_dimension(flat.name, flat.file_grid.grid, solid.name, solid.file_grid.grid, remedy)
    if options.along and sources[1].file_grid.shape[AXES.index(options.along)] == 1:
        raise InputError(f"{sources[1].name} is flat along {options.along}; choose another --along")
    require_libraries(options, world)


def _identity(
    pair: Pair, options: Options, given: InitialMap, guides: Guides, large: LargePair | None
) -> Json:
    """Return what a resumed run must share with this one."""
    images = large.checksums() if large else ("", "")
    checksums = {
        "fixed image or mask": pair.fixed.checksum + images[0],
        "moving image or mask": pair.moving.checksum + images[1],
        "guide or weight": guides.checksum,
        "initial field": given.field and checksum_of(given.field),
    }
    return (
        options.decisive()
        | {
            "fixed image or mask": pair.fixed.fingerprint,
            "moving image or mask": pair.moving.fingerprint,
            "guide or weight": guides.fingerprint,
            "initial": None if given.matrix is None else given.matrix.round(9).tolist(),
            "initial field": given.field and digest_of(given.field),
            checkpoint.CHECKSUMS: checksums,
        }
        | ({} if large is None else {_COARSE: [list(shape) for shape in large.shapes]})
    )
