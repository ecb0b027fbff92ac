"""The plans of mpi4py-fft: its pencils, its transposes, and FFTW between them."""

import contextlib
import functools
import importlib
import importlib.util
import math
import threading
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from claire_py.geometry import Array, Shape
from claire_py.kernels import threads
from claire_py.runtime.launch import started_mpi
from claire_py.runtime.world import World

_LARGEST_PENCIL = 2**30  # Voxels. FFTW gets their count, and more, as an unchecked C int.
_WORTH_MEASURING = 2**22  # Voxels of a pencil. Only such repay the second that FFTW's trials take.
_ALIGNMENT = 32  # Bytes, as in the arrays that the plans are made for.

_in_use = weakref.WeakValueDictionary[tuple, "PfftPlan"]()


def obstacle(dtype: np.dtype, pencil: float = 0) -> str:
    """Say why it cannot transform pencils of so many voxels, if it cannot."""
    if importlib.util.find_spec("mpi4py_fft") is None:
        return (
            "it is not installed; use conda-forge's, or get FFTW and pip install 'claire-py[mpi]'"
        )
    try:
        started_mpi()
        library = importlib.import_module("mpi4py_fft")
    except (ImportError, RuntimeError) as error:
        return f"it does not load ({str(error).splitlines()[0]}); reinstall it"
    if library.fftlib.get(dtype.char.upper()) is None:
        return f"it was built without FFTW for {dtype}; install that, and build it again"
    if pencil > _LARGEST_PENCIL:
        return f"FFTW cannot count a rank's {pencil:.0f} voxels; start more ranks"
    return ""


@functools.cache
def _subcommunicators(world: World, parts: Shape) -> Any:
    from mpi4py_fft.pencil import Subcomm

    comm = world.comm if world.size > 1 else started_mpi().COMM_SELF
    return Subcomm(comm, parts, reorder=False)  # Its pencils are then ours, rank for rank.


def _free(transfers: Sequence[Any]) -> None:
    if not started_mpi().Is_finalized():
        for transfer in transfers:
            transfer.destroy()


class PfftPlan:
    """A real `PFFT` without normalisation. spectrum: its own buffer, complex, of this rank."""

    def __init__(
        self, world: World, shape: Shape, parts: Shape, axes: Shape, dtype: np.dtype
    ) -> None:
        from mpi4py_fft import PFFT

        large = math.prod(shape) >= _WORTH_MEASURING * world.size
        self._world = world
        self._plan = plan = PFFT(
            _subcommunicators(world, parts),
            shape,
            axes,
            dtype,
            collapse=True,
            planner_effort="FFTW_MEASURE" if large else "FFTW_ESTIMATE",
            overwrite_input="FFTW_PRESERVE_INPUT",
            threads=threads.count(),
        )
        weakref.finalize(self, _free, plan.transfer)
        self.spectrum: Array = plan.forward.output_array
        self._first, self._nodes = plan.xfftn[0], plan.forward.input_array

    @classmethod
    def of(
        cls, world: World, shape: Shape, parts: Shape, axes: Shape, dtype: np.dtype
    ) -> "PfftPlan":
        """Return the one that this thread has already, for as long as anything holds it."""
        key = world, shape, parts, axes, dtype
        if (plan := _in_use.get((threading.get_ident(), *key))) is None:
            plan = _in_use[threading.get_ident(), *key] = cls(*key)
        return plan

    def forward(self, nodes: Array) -> None:
        """Fill the spectrum."""
        with self._on(nodes) as real:
            if real is not nodes:
                threads.copy(nodes, real)
            self._plan.forward(normalize=False)

    def backward(self, nodes: Array) -> None:
        """Use up the spectrum."""
        with self._on(nodes) as real:
            self._plan.backward()
            if real is not nodes:
                threads.copy(real, nodes)

    @contextlib.contextmanager
    def _on(self, nodes: Array) -> Iterator[Array]:
        """Point FFTW at the caller's array if that lies as its own does, which spares a copy."""
        own = self._nodes
        alike = nodes.strides == own.strides and nodes.ctypes.data % _ALIGNMENT == 0
        self._point_at(real := nodes if alike and nodes.dtype == own.dtype else own)
        try:
            yield real
        finally:
            self._point_at(own)
        for transfer in self._plan.transfer:
            peers, size = transfer.comm.size - 1, math.prod(transfer.subshapeA)
            self._world.count_sent(size * transfer.dtype.itemsize * peers // (peers + 1), peers)

    def _point_at(self, real: Array) -> None:
        between = self._first.forward.output_array
        self._first.fwd.update_arrays(real, between)
        self._first.bck.update_arrays(between, real)
