"""Pairs of any size with a known map, made slab by slab so that none is ever whole in memory."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import h5py
import nibabel
import numpy as np
from common import WORK
from scipy import ndimage

from claire_py.runtime.allowance import default_threads
from claire_py.runtime.world import ALONE

VOXEL = 0.01  # mm
AFFINE = np.diag([-VOXEL, -VOXEL, VOXEL, 1])
FORMATS = ("nii", "h5", "tif", "ome.zarr")
_PERIOD, _SLAB = 160, 16


def _noise(side, sigma, seed):
    field = np.random.default_rng(seed).normal(size=(side,) * 3)
    field = ndimage.gaussian_filter(field, sigma, mode="wrap")
    return (field / field.std()).astype("f4")


@dataclass(frozen=True)
class Specimen:
    """An ellipsoid with texture on every scale. wave: the length, in voxels, of the finest warp."""

    size: int
    wave: int = 24

    def moved(self, z, y, x):
        """Return the moving voxels of fixed ones: a turn, a long wave, and a short one."""
        n, k, long = self.size, 2 * np.pi / self.wave, 3 * np.pi / self.size
        short = 0.05 * self.wave if self.wave < 40 else 2.0
        return (
            z + n / 90 * np.sin(long * x + 1) + short * np.sin(k * y) + n / 200,
            y + n / 80 * np.sin(long * z) + short * np.sin(k * x + 2) + 0.04 * (x - n / 2),
            x + n / 100 * np.sin(long * y + 2) + short * np.sin(k * z + 1) - 0.04 * (y - n / 2),
        )

    def path(self, role, format="nii"):
        """Return the file, which is made unless it exists."""
        path = WORK / f"specimen{self.size}-{self.wave}" / f"{role}.{format}"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            made = path.with_name(f"new-{path.name}")
            if format == "nii":
                self._write(made, self._moving() if role == "moving" else self._fixed())
            else:
                _convert(self.voxels(role), made)
            made.rename(path)
        return path

    def voxels(self, role):
        return np.memmap(self.path(role), "u2", "r", 352, (self.size,) * 3)

    def _write(self, path, slab):
        header = nibabel.Nifti1Header()
        header.set_data_shape((self.size,) * 3)
        header.set_data_dtype("u2")
        header.set_qform(AFFINE, 1), header.set_sform(AFFINE, 1)
        header["vox_offset"] = 352
        with open(path, "wb") as file, ThreadPoolExecutor(default_threads(ALONE)) as pool:
            file.write(header.binaryblock + bytes(4))
            starts = range(0, self.size, _SLAB)
            for block in pool.map(lambda z: slab(np.arange(z, min(z + _SLAB, self.size))), starts):
                file.write(np.rint(block).astype("u2").tobytes())

    def _moving(self):
        n, every = self.size, np.arange(self.size)
        grain = _noise(_PERIOD, 1.3, 0) + 0.7 * _noise(_PERIOD, 4, 1)
        organs = _noise(64, 1.2, 2) + _noise(64, 3, 3)
        stretch = np.array([np.interp(every * 63 / n, range(64), row) for row in np.eye(64)], "f4")

        def slab(z):
            coarse = stretch.T @ (np.tensordot(stretch[:, z].T, organs, 1) @ stretch)
            texture = coarse + grain[np.ix_(z % _PERIOD, every % _PERIOD, every % _PERIOD)]
            sides = zip(np.ix_(z, every, every), (0.36, 0.44, 0.40), strict=True)
            radius = np.sqrt(sum(((i / n - 0.5) / side).astype("f4") ** 2 for i, side in sides))
            return (2000 + 1500 * np.tanh(texture / 2.5)) * ((1 - radius) * n / 8).clip(0, 1)

        return slab

    def _fixed(self):
        every, moving = np.arange(self.size, dtype="f4"), self.voxels("moving")

        def slab(z):
            places = np.array(
                np.broadcast_arrays(*self.moved(*np.ix_(z.astype("f4"), every, every)))
            )
            first = max(0, int(places[0].min()))
            near = np.array(moving[first : int(places[0].max()) + 2])
            places[0] -= first
            return ndimage.map_coordinates(near, places, "f4", order=1)

        return slab

    def error(self, result):
        """Return a result's mean error within the specimen, in voxels."""
        ways = np.random.default_rng(0).normal(size=(5000, 3))
        ways *= (
            np.random.default_rng(1).random((5000, 1)) ** (1 / 3)
            / np.hypot.reduce(ways, 1)[:, None]
        )
        fixed = self.size * (0.5 + 0.3 * ways)
        moving, steps = np.transpose(self.moved(*fixed.T)), AFFINE.diagonal()[:3]
        found = result.apply_to_points(fixed[:, ::-1] * steps, inverse=True)
        return float(np.linalg.norm(found / steps - moving[:, ::-1], axis=1).mean())


def _convert(voxels, path):
    """Each format is written by its own library."""
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            data = file.create_dataset("data", voxels.shape, "u2", chunks=(64,) * 3)
            data.attrs["element_size_um"] = [1e3 * VOXEL] * 3
            for z in range(0, len(voxels), 64):
                data[z : z + 64] = voxels[z : z + 64]
    elif path.suffix == ".tif":
        import tifffile

        sizes = {f"PhysicalSize{axis}": 1e3 * VOXEL for axis in "XYZ"}
        tifffile.imwrite(path, voxels, bigtiff=True, ome=True, metadata={"axes": "ZYX", **sizes})
    else:
        _to_zarr(voxels, path)


def _to_zarr(voxels, path, levels=4):
    import zarr

    group, datasets = zarr.open_group(path, mode="w"), []
    for level in range(levels):
        factor, shape = 2**level, tuple(n >> level for n in voxels.shape)
        array = group.create_array(str(level), shape=shape, chunks=(128,) * 3, dtype="u2")
        for z in range(0, shape[0], 128):
            block = group[str(level - 1)][2 * z : 2 * z + 256] if level else voxels[z : z + 128]
            if level:
                block = sum(
                    block[i::2, j::2, k::2] / np.float32(8) for i, j, k in np.ndindex(2, 2, 2)
                )
            array[z : z + 128] = np.rint(block) if level else block
        size = 1e3 * VOXEL
        moves = [{"type": "scale", "scale": [size * factor] * 3}]
        moves += [{"type": "translation", "translation": [size * (factor - 1) / 2] * 3}]
        datasets.append({"path": str(level), "coordinateTransformations": moves})
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    group.attrs["ome"] = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets}]}
