"""The keys of report.json. docs/files.md says what they mean."""

import platform
import shlex
import sys
from typing import NotRequired, TypedDict

from claire_py.pose.verdict import VerdictEvidence
from claire_py.results.likeness import Likeness
from claire_py.stored import Json
from claire_py.version import VERSION

FORMAT_VERSION = 9
PAPERS = (
    "Mang, Gholami, Davatzikos and Biros (2019). CLAIRE: a distributed-memory solver for "
    "constrained large deformation diffeomorphic image registration.",
    "Rühaak, König, Tramnitzke, Köstler and Modersitzki (2016). A matrix-free approach to "
    "efficient affine-linear image registration on CPU and GPU.",
    "Thévenaz and Unser (2000). Optimization of mutual information for multiresolution image "
    "registration.",
    "Kokiopoulou, Kressner, Zervos and Paragios (2011). Optimal similarity registration of "
    "volumetric images.",
    "Klein, Staring, Andersson and Pluim (2011). Preconditioned stochastic gradient descent "
    "optimisation for monomodal image registration.",
)
"""Those whose methods the package is built on, as in CITATION.cff."""

_LIBRARIES = (
    "numpy",
    "numba",
    "nibabel",
    "h5py",
    "scipy",
    "mpi4py",
    "mpi4py_fft",
    "petsc4py",
    "cupy",
)


class Provenance(TypedDict):
    format_version: int
    command: str
    versions: dict[str, str]
    references: NotRequired[list[str]]


class GpuUse(TypedDict):
    """peak_memory_bytes: on the rank that used most. cuda_aware_mpi: only on several ranks."""

    model: str
    peak_memory_bytes: int
    cuda_aware_mpi: NotRequired[bool]


class Resources(TypedDict):
    seconds: float
    peak_memory_bytes: int
    largest_rank_memory_bytes: int
    ranks: int
    threads: int
    kernel_seconds: dict[str, float]
    traffic: dict[str, float]
    fft: NotRequired[dict[str, str]]
    hosts: NotRequired[int]
    gpu: NotRequired[GpuUse]


class CommonReport(Provenance, Resources):
    verdict: str
    warnings: list[str]
    files: NotRequired[dict[str, str]]


class MemberFigures(TypedDict):
    """Of a section or a frame. verdict: in one word. reason: for any doubt.

    correlation: the local one, with what the others predict. deformation_mm: beyond a rigid map.
    """

    name: str
    verdict: str
    reason: str
    correlation: float
    deformation_mm: float


class SectionFigures(MemberFigures):
    """plane: of the volume. shown: it is in that plane. mirrored: it was mounted face down."""

    image: str
    plane: int
    shown: bool
    mirrored: bool


class StackReport(CommonReport):
    """sections: in their order. gaps: the planes that have none. volume: that holds the shape."""

    sections: list[SectionFigures]
    gaps: list[int]
    thickness_mm: float
    volume: NotRequired[str]
    volume_verdict: NotRequired[str]
    device: str
    identity: Json


class MotionReport(CommonReport):
    """With --deform it has frames, and a reference of None stands for their mean."""

    series: str
    reference: int | None
    frames: NotRequired[list[MemberFigures]]
    device: NotRequired[str]
    identity: NotRequired[Json]
    mean_framewise_displacement: float
    matrices: list[list[list[float]]]
    blank_volumes: list[int]
    failed_volumes: list[int]
    other_contrast: list[int]


class SubjectFigures(TypedDict):
    """outlier: why it is one, or empty."""

    name: str
    image: str
    verdict: str
    looks_aligned: bool
    correlation: float
    extent: NotRequired[float]
    deformation_mm: float
    volume_ratio: float
    outlier: str


class SummaryRow(TypedDict):
    """verdict: in one word. reason: for any doubt, or the error. flags: how it is an outlier.

    status: with which `register` would have exited. page: its result has one.
    """

    name: str
    verdict: str
    flags: str
    reason: str
    fixed: str
    moving: str
    likeness: NotRequired[Likeness]
    det_min: NotRequired[float]
    det_max: NotRequired[float]
    folded_voxels: NotRequired[int]
    seconds: NotRequired[float]
    warnings: NotRequired[list[str]]
    status: NotRequired[int]
    page: NotRequired[bool]


class BatchReport(CommonReport):
    """pairs: the worst first. share: the names of those that fell to the task that wrote it."""

    pairs: list[SummaryRow]
    share: list[str]


class LabellingReport(CommonReport):
    """atlases: the worst first. volumes: of each label, in mm³, or in mm² in a plane."""

    target: str
    atlases: list[SummaryRow]
    volumes: dict[str, float]


class TemplateReport(CommonReport):
    """left_out: the reason for each. changes: of the average, in each round."""

    subjects: list[SubjectFigures]
    left_out: dict[str, str]
    groups: int
    optimizer: NotRequired[str]
    device: NotRequired[str]
    changes: list[float]
    mean_deformation_voxels: float
    identity: Json


class Report(CommonReport):
    """Of a registration. stages: each one's entry, whose keys are the fields of its record.

    member: of a section or a frame, which has no evidence, mismatch or edge agreement.
    """

    looks_aligned: bool
    evidence: NotRequired[VerdictEvidence]
    converged: NotRequired[bool]
    newton_iterations: NotRequired[int]
    hessian_matvecs: NotRequired[int]
    relative_mismatch: NotRequired[float]
    det_min: float
    det_max: float
    folded_voxels: int
    edge_agreement: NotRequired[dict[str, float]]
    likeness: NotRequired[Likeness]
    member: NotRequired[MemberFigures]
    fixed: str
    moving: str
    metric: str
    same_contrast: NotRequired[bool]
    landmark_error_mm: NotRequired[float]
    fill: NotRequired[str]
    dtype: NotRequired[str]
    zarr_version: NotRequired[str]
    device: NotRequired[str]
    coarse_shape: NotRequired[list[int]]
    options: Json
    identity: Json
    stages: list[Json]


def provenance() -> Provenance:
    used = {name: sys.modules[name].__version__ for name in _LIBRARIES if sys.modules.get(name)}
    versions = {"claire-py": VERSION, "python": platform.python_version(), **used}
    return {
        "format_version": FORMAT_VERSION,
        "command": shlex.join(sys.argv),
        "versions": versions,
        "references": list(PAPERS),
    }
