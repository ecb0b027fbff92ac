"""`apply` from file to file, holding one volume's blocks at a time."""

from pathlib import Path

from claire_py.errors import InputError
from claire_py.io import points
from claire_py.io.reading import open_image
from claire_py.io.staging import check_writable, make_folder, staged
from claire_py.io.writing import suffix_of, write_image
from claire_py.results.container import read_result
from claire_py.runtime.run import Listener, running


def apply_to_file(
    folder: str,
    source: str,
    output: str,
    *,
    labels: bool = False,
    inverse: bool = False,
    threads: int | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
) -> None:
    with running(None, threads, progress) as run:
        world, path, target = run.world, Path(source), Path(output)
        table = path.suffix.lower() in points.SUFFIXES
        if table and target.suffix.lower() not in points.SUFFIXES:
            raise InputError(f"{path} is a point table; end the output's name in .csv")
        if not table:
            suffix_of(target)
        check_writable(target.parent, world)
        with world.together():
            if target.is_dir():
                raise InputError(f"{target} is a folder; name a file")
            if target.exists() and not overwrite:
                raise InputError(f"{target} exists; add --overwrite, or choose another name")
        result = read_result(Path(folder), world)
        if table:
            with world.together():
                rows = points.read_points(path, result.fixed.axial_plane)
            content = rows.with_points(result.mapping.move(rows.points, inverse=not inverse))
            make_folder(target.parent, world)
            with staged(world) as staging:
                staging.write(target, content)
            return
        image, grid = open_image(path, world), result.moving if inverse else result.fixed
        frames = result.carried(image, labels, inverse)
        make_folder(target.parent, world)
        with staged(world) as staging:
            write_image(
                staging,
                target,
                frames,
                grid,
                image.frames,
                colour=image.colour,
                time_step=image.time_step,
            )
        for assumption in image.assumptions:
            run.warn(f"{image.name} {assumption}")
