"""The peers and their settings. `peers.py` runs this in their environment, without claire-py.

Each `matrix` returns the affine map from fixed to moving LPS. Each `field` writes the whole map,
through the tool's own means of composing.
"""

import importlib.util
import json
import os
import sys
from dataclasses import dataclass

import numpy as np

THREADS = 2
NOT_INSTALLED = 69


def about(parameters, centre):
    matrix, linear = np.eye(4), np.reshape(parameters[:9], (3, 3))
    matrix[:3, :3], matrix[:3, 3] = linear, parameters[9:] + centre - linear @ centre
    return matrix


@dataclass
class Tool:
    """shape: of the fixed image. It runs in an empty folder of its own."""

    fixed: str
    moving: str
    shape: list


class Greedy(Tool):
    """Its documented start: correlation in a radius of 2, on three levels."""

    module = "picsl_greedy"
    steps, smoothing = (100, 50, 10), ""

    def _run(self, words):
        import picsl_greedy

        program = getattr(picsl_greedy, f"Greedy{len(self.shape)}D")()
        program.execute(f"-V 0 -float -threads {THREADS} {words}")

    def _optimise(self, steps, words):
        # It fails on a level with under four slices.
        kept = [n for level, n in enumerate(steps) if not level or min(self.shape) >= 4 << level]
        radius, schedule = "x".join("2" * len(self.shape)), "x".join(map(str, kept))
        self._run(f"-i {self.fixed} {self.moving} -m NCC {radius} -n {schedule} {words}")

    def matrix(self):
        self._optimise(Greedy.steps, "-a -ia-image-centers -o linear.mat")
        ras = np.loadtxt("linear.mat")
        flip = np.diag([-1, -1, 1, 1][: len(ras)])
        return flip @ ras @ flip

    def field(self, target, aligned):
        if aligned:
            return self._optimise(self.steps, f"{self.smoothing} -wp 0 -o {target}")
        self.matrix()
        self._optimise(self.steps, f"{self.smoothing} -wp 0 -it linear.mat -o bend.nii")
        self._run(f"-rf {self.fixed} -rc {target} -r bend.nii linear.mat")


class TunedGreedy(Greedy):
    steps, smoothing = (100, 100, 40), "-s 1.2vox 0.5vox"


class Ants(Tool):
    """ANTsPy's defaults."""

    module = "ants"

    def _register(self, kind, **options):
        import ants

        images = [ants.image_read(path) for path in (self.fixed, self.moving)]
        return ants, images, ants.registration(*images, kind, outprefix="./", **options)

    def matrix(self):
        ants, _, found = self._register("Affine")
        transform = ants.read_transform(found["fwdtransforms"][0])
        return about(transform.parameters, transform.fixed_parameters)

    def field(self, target, aligned, **options):
        kind, start = ("SyNOnly", "identity") if aligned else ("SyN", None)
        ants, images, found = self._register(kind, initial_transform=start, **options)
        composed = ants.apply_transforms(*images, found["fwdtransforms"], compose="./")
        ants.image_read(composed).to_file(target)


class AntsWithCorrelation(Ants):
    def field(self, target, aligned):
        super().field(
            target, aligned, syn_metric="CC", syn_sampling=2, reg_iterations=(100, 70, 20)
        )


class Elastix(Tool):
    """Its default parameter maps, started from the images' centres."""

    module = "itk"

    def _register(self, *models):
        import itk

        images = [itk.imread(path, itk.F) for path in (self.fixed, self.moving)]
        plan = itk.ParameterObject.New()
        for settings in map(plan.GetDefaultParameterMap, models):
            settings["AutomaticTransformInitialization"] = ["true"]
            plan.AddParameterMap(settings)
        return itk, images[1], itk.elastix_registration_method(*images, parameter_object=plan)[1]

    def matrix(self):
        found = self._register("affine")[2].GetParameterMap(0)
        keys = "TransformParameters", "CenterOfRotationPoint"
        return about(*(np.array(found[key], float) for key in keys))

    def field(self, target, aligned):
        itk, moving, found = self._register(*("affine", "bspline")[aligned:])
        itk.imwrite(itk.transformix_deformation_field(moving, found, output_directory="."), target)


TOOLS = {
    "greedy": Greedy,
    "greedy-tuned": TunedGreedy,
    "ants": Ants,
    "ants-cc": AntsWithCorrelation,
    "elastix": Elastix,
}

if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(THREADS)
    name, inputs, aligned = json.loads(sys.argv[1])
    if not importlib.util.find_spec(module := TOOLS[name].module):
        print(f"{sys.executable} lacks the module {module}", file=sys.stderr)
        sys.exit(NOT_INSTALLED)
    if aligned is None:
        np.save("matrix.npy", TOOLS[name](*inputs).matrix())
    else:
        TOOLS[name](*inputs).field("field.nii", aligned)
