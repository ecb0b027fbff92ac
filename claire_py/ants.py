"""ANTsPy's `registration` and `apply_transforms`, with its arguments and its returns.

What only tunes ANTs' own optimisers is ignored, with a warning. What would change the meaning of
the result, and cannot be honoured, raises `InputError`, which is a `ValueError`.
"""

import inspect
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from claire_py.errors import InputError
from claire_py.io.inputs import Inputs
from claire_py.io.reading import open_image
from claire_py.io.staging import PARTIAL, exchange, explaining, make_folder
from claire_py.io.toolkits import ToolkitImage, toolkit_of
from claire_py.options import AXES
from claire_py.results.outputs import ANTS_AFFINE, ANTS_INVERSE, ANTS_WARP, COMPOSITES
from claire_py.results.result import Map, Result
from claire_py.runtime.run import Progress
from claire_py.runtime.world import ALONE
from claire_py.stored import rebuilt
from claire_py.workflows.apply import apply
from claire_py.workflows.compose import compose as compose_maps
from claire_py.workflows.register import register

__all__ = ["apply_transforms", "registration"]

_TYPES = {
    "rigid": r"(Quick|Dense|BOLD)?Rigid|SCRIPT\[r\]",
    "similarity": r"Similarity",
    "affine": r"(BOLD)?Affine|AffineFast|TRSAA|SCRIPT\[a\]",
    "rigid,diffeo": r"SyNBold|SCRIPT\[[sb]r\]",
    "affine,diffeo": r"SyN(RA|CC|abp|BoldAff|(Less)?Aggro)?|Elastic(SyN)?|SCRIPT\[[sb]\]|",
    "diffeo": r"SyNOnly|TVMSQC?|TV\[\d\]|SCRIPT\[[sb]o\]",
}
_SCRIPT = "antsRegistrationSyN(Quick)?(Repro)?"
_METRICS = {"aff_metric": {"meansquares": "ssd", "GC": "ncc"}, "syn_metric": {"CC": "lncc"}}
_TUNING = re.compile(r"grad_step|.*_sigmas?|(aff|syn|reg)_.*|smoothing_in_mm|use_legacy_.*")
_INTERPOLATORS = {
    "linear": "linear",
    "nearestNeighbor": "nearest",
    "genericLabel": "vote",
    "multiLabel": "vote",
    "bSpline": "cubic",
    **{f"{window}WindowedSinc": "sinc" for window in ("cosine", "welch", "hamming", "lanczos")},
}
_SCALARS, _SERIES, _CHANNELS, _PHYSICAL_VECTORS = 0, 3, 4, 6
_WHOLE_TYPES = {"unsigned char": 2**8, "unsigned int": 2**32}


def registration(
    fixed: ToolkitImage,
    moving: ToolkitImage,
    type_of_transform: str | Sequence[str] = "SyN",
    initial_transform: object = None,
    outprefix: str | os.PathLike[str] = "",
    mask: ToolkitImage = None,
    moving_mask: ToolkitImage = None,
    mask_all_stages: bool = False,
    grad_step: float = 0.2,
    flow_sigma: float = 3,
    total_sigma: float = 0,
    aff_metric: str = "mattes",
    aff_sampling: int = 32,
    aff_random_sampling_rate: float = 0.2,
    syn_metric: str = "mattes",
    syn_sampling: int = 32,
    reg_iterations: Sequence[int] = (40, 20, 0),
    aff_iterations: int | Sequence[int] = (2100, 1200, 1200, 10),
    aff_shrink_factors: int | Sequence[int] = (6, 4, 2, 1),
    aff_smoothing_sigmas: int | Sequence[int] = (3, 2, 1, 0),
    write_composite_transform: bool = False,
    verbose: bool = False,
    multivariate_extras: Sequence[Sequence[ToolkitImage]] | None = None,
    restrict_transformation: Sequence[float] | None = None,
    smoothing_in_mm: bool = False,
    singleprecision: bool = True,
    use_legacy_histogram_matching: bool = False,
    **kwargs: object,
) -> dict[str, ToolkitImage]:
    """Return warpedmovout, warpedfixout, fwdtransforms and invtransforms.

    Masks hold in all stages. Any doubt about the result comes as a warning.
    """
    given, stages = dict(locals()), _stages(type_of_transform)
    deforms, options = stages[-1] == "diffeo", dict[str, object]()
    last = "syn_metric" if deforms else "aff_metric"
    if metric := _METRICS[last].get(given[last]):
        options["metric"] = metric
        del given[last]
    _warn_of_ignored(given, kwargs)
    if multivariate_extras:
        if not deforms or any(len(extra) < 4 for extra in multivariate_extras):
            raise InputError(
                "multivariate_extras needs a type_of_transform that deforms, and entries of "
                "(metric, fixed, moving, weight, sampling); mend that, or drop it"
            )
        options["also"] = [(extra[1], extra[2]) for extra in multivariate_extras]
        options["weights"] = [1.0, *(extra[3] for extra in multivariate_extras)]
    if restrict_transformation is not None and set(restrict_transformation) != {1}:
        options["along"] = _along(restrict_transformation, stages, moving)
    if initial_transform is None and stages[0] != "diffeo":
        stages.insert(0, "global")

    def listen(news: Progress) -> None:
        if verbose and news.stage != "warning":
            print(f"{news.stage:<10} {news.text}")

    prefix = os.fspath(outprefix)
    names = [*COMPOSITES] if write_composite_transform else [ANTS_AFFINE]
    names += [ANTS_WARP, ANTS_INVERSE] * (deforms and not write_composite_transform)
    Inputs([fixed, moving, mask, moving_mask], [initial_transform]).spare(
        Path(prefix + name) for name in names if prefix
    )
    with tempfile.TemporaryDirectory() as scratch:
        options |= {"stages": stages, "fixed_mask": mask, "moving_mask": moving_mask, "fill": 0}
        options |= {"initial": _start(initial_transform, fixed, Path(scratch)), "progress": listen}
        options["precision"] = "single" if singleprecision else "double"
        result = rebuilt(register, options, fixed=fixed, moving=moving, comm=ALONE)
    for note in result.report["warnings"]:
        warnings.warn(note, stacklevel=2)
    files = _saved(result, prefix or tempfile.mkdtemp() + os.sep, names)
    return {
        "warpedmovout": _typed_like(fixed, result.warped),
        "warpedfixout": _typed_like(fixed, result.apply(fixed, inverse=True, fill=0)),
        "fwdtransforms": files[0] if write_composite_transform else files[1::-1],
        "invtransforms": files[1] if write_composite_transform else files[::2],
    }


def _stages(type_of_transform: str | Sequence[str]) -> list[str]:
    name = type_of_transform if isinstance(type_of_transform, str) else ",".join(type_of_transform)
    for stages, pattern in _TYPES.items():
        if re.fullmatch(pattern.replace("SCRIPT", _SCRIPT), name):
            return stages.split(",")
    raise InputError(
        f"claire-py has no type_of_transform like {name!r}; "
        "choose Rigid, Similarity, Affine, SyN or SyNOnly, or one of their variants"
    )


def _warn_of_ignored(given: Mapping[str, object], unknown: Mapping[str, object]) -> None:
    """A seed is honoured by there being nothing random."""
    changed = [
        name
        for name, usual in inspect.signature(registration).parameters.items()
        if _TUNING.fullmatch(name)
        and np.ravel(np.array(given.get(name, usual.default))).tolist()
        != np.ravel(usual.default).tolist()
    ]
    if ignored := changed + [name for name in unknown if name != "random_seed"]:
        news = "claire-py chooses its own metric, steps and smoothness, and ignores "
        warnings.warn(news + ", ".join(ignored), stacklevel=3)


def _along(weights: Sequence[float], stages: Sequence[str], moving: ToolkitImage) -> str:
    """ANTs names axes of the world, and we one of the moving image."""
    free = np.flatnonzero(weights)
    if list(stages) == ["diffeo"] and len(free) == 1 and free[0] < 3:
        cosines = np.abs(open_image(moving, ALONE, "moving image").file_grid.cosines[free[0]])
        if cosines.max() > 1 - 1e-4:
            return AXES[cosines.argmax()]
    raise InputError(
        f"restrict_transformation cannot be {weights!r} here; give it with SyNOnly and for one "
        "axis of the moving image, or use `claire_py.register` with along"
    )


def _maps(transforms: Sequence[object], inverted: Sequence[object], scratch: Path) -> list[Map]:
    """ANTs lists them in the order in which a point passes, and we as an image does."""
    maps = list[Map]()
    for number, (one, backwards) in enumerate(zip(transforms, inverted, strict=True)):
        if type(one).__name__ == "ANTsTransform":
            ending = (
                ".h5" if re.match("Displacement|Composite", getattr(one, "type", "")) else ".mat"
            )
            sys.modules["ants"].write_transform(one, str(path := scratch / f"{number}{ending}"))
            one = path
        if not isinstance(one, str | os.PathLike):
            raise InputError(f"transform {number} of the list is no file's name; give those")
        maps.insert(0, "inverse:" * bool(backwards) + os.path.abspath(one))
    return maps or [np.eye(4)]


def _start(initial: object, fixed: ToolkitImage, scratch: Path) -> Map | None:
    listed = list(initial) if isinstance(initial, list | tuple) else [initial]
    listed = [one for one in listed if one is not None and str(one).lower() != "identity"]
    first, *later = _maps(listed, [False] * len(listed), scratch)
    if not later:
        return first if listed else None
    return compose_maps(first, then=later, like=fixed, comm=ALONE)


def _saved(result: Result, prefix: str, names: Sequence[str]) -> list[str]:
    """As in ANTs, they replace those of an earlier run with this prefix."""
    files = [prefix + name for name in names]
    make_folder(folder := Path(files[0]).parent, ALONE)
    with explaining(folder), tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as draft:
        result.save(draft, save="composite" if names[0] in COMPOSITES else "ants")
        exchange([(Path(draft, name), Path(file)) for name, file in zip(names, files, strict=True)])
    return files


def _typed_like(fixed: ToolkitImage, image: ToolkitImage) -> ToolkitImage:
    """ANTsPy gives the fixed image's type, even if the values then wrap around."""
    if not toolkit_of(fixed) == toolkit_of(image) == "ants" or fixed.pixeltype == image.pixeltype:
        return image
    limit, values = _WHOLE_TYPES.get(fixed.pixeltype), image.numpy()
    if limit is None or 0 <= values.min() <= values.max() < limit:
        return image.clone(fixed.pixeltype)
    news = f"the values do not fit the fixed image's {fixed.pixeltype}, and stay {image.pixeltype}"
    warnings.warn(news, stacklevel=3)
    return image


def apply_transforms(
    fixed: ToolkitImage,
    moving: ToolkitImage,
    transformlist: object,
    interpolator: str = "linear",
    imagetype: int = 0,
    whichtoinvert: Sequence[bool | None] | None = None,
    compose: str | None = None,
    defaultvalue: float = 0,
    singleprecision: bool = False,
    verbose: bool = False,
    **kwargs: object,
) -> ToolkitImage:
    """Return the moving image on the fixed grid; or, with `compose`, the name of one transform."""
    if kwargs:
        warnings.warn(f"claire-py ignores {', '.join(kwargs)}", stacklevel=2)
    if interpolator not in _INTERPOLATORS:
        raise InputError(
            f"interpolator cannot be {interpolator!r}; choose from {', '.join(_INTERPOLATORS)}"
        )
    if imagetype not in (_SCALARS, _SERIES, _CHANNELS, _PHYSICAL_VECTORS):
        raise InputError(
            f"imagetype cannot be {imagetype!r}; for tensors, or vectors along voxel axes, "
            "give their NIfTI file to `claire_py.apply`"
        )
    listed = list(transformlist) if isinstance(transformlist, list | tuple) else [transformlist]
    if whichtoinvert is None or all(one is None for one in whichtoinvert):
        # As in ANTsPy, a matrix before a field is taken for `invtransforms`.
        backwards = [".mat" in str(one) for one in listed] == [True, False]
        whichtoinvert = [backwards, *[False] * len(listed)][: len(listed)]
    if len(whichtoinvert) != len(listed):
        raise InputError("whichtoinvert and transformlist differ in length; give one for each")
    with tempfile.TemporaryDirectory() as scratch:
        first, *later = _maps(listed, whichtoinvert, Path(scratch))
        chain = {"map": first, "then": later, "like": fixed, "comm": ALONE}
        if compose is not None:
            name = compose if compose.endswith(".h5") else f"{compose}comptx.nii.gz"
            rebuilt(compose_maps, chain, output=name, overwrite=True)
            return name
        chain |= {"interpolation": _INTERPOLATORS[interpolator], "fill": defaultvalue}
        if toolkit_of(moving) != "ants":
            return rebuilt(apply, chain, input=moving)
        ants, directed = sys.modules["ants"], imagetype == _PHYSICAL_VECTORS
        moving = moving.clone("float") if moving.pixeltype == "unsigned char" else moving
        parts = ants.split_channels(moving) if moving.has_components and not directed else [moving]
        carried = [rebuilt(apply, chain, input=part) for part in parts]
    return _typed_like(fixed, ants.merge_channels(carried) if len(parts) > 1 else carried[0])
