"""A peer's affine stage, with the settings of peer.py; runs in the peers' environment.

peer_affine.py greedy|ants|elastix FIXED MOVING PREFIX    # writes PREFIX.npy, fixed to moving LPS
peer_affine.py field FIXED MATRIX.npy WARP                # for score.py
"""

import os
import sys

import numpy as np

os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"


def about(parameters, centre):
    matrix, linear = np.eye(4), np.reshape(parameters[:9], (3, 3))
    matrix[:3, :3], matrix[:3, 3] = linear, parameters[9:] + centre - linear @ centre
    return matrix


def greedy(fixed, moving, prefix):
    from picsl_greedy import Greedy3D

    Greedy3D().execute(
        f"-threads 2 -float -V 0 -a -i {fixed} {moving} -m NCC 2x2x2 -ia-image-centers -n "
        f"100x50x10 -o {prefix}.mat"
    )
    flip = np.diag([-1, -1, 1, 1])
    return flip @ np.loadtxt(f"{prefix}.mat") @ flip


def ants(fixed, moving, prefix):
    import ants

    found = ants.registration(*map(ants.image_read, (fixed, moving)), "Affine", outprefix=prefix)
    transform = ants.read_transform(found["fwdtransforms"][0])
    return about(transform.parameters, transform.fixed_parameters)


def elastix(fixed, moving, _prefix):
    import itk

    maps = itk.ParameterObject.New()
    stage = maps.GetDefaultParameterMap("affine")
    stage["AutomaticTransformInitialization"] = ["true"]
    maps.AddParameterMap(stage)
    found = itk.elastix_registration_method(
        itk.imread(fixed, itk.F), itk.imread(moving, itk.F), parameter_object=maps
    )[1]
    return about(
        *(
            np.array(found.GetParameterMap(0)[key], float)
            for key in ("TransformParameters", "CenterOfRotationPoint")
        )
    )


def field(fixed, matrix, warp):
    import SimpleITK as sitk

    matrix, maker = np.load(matrix), sitk.TransformToDisplacementFieldFilter()
    maker.SetReferenceImage(sitk.ReadImage(fixed))
    sitk.WriteImage(
        maker.Execute(sitk.AffineTransform(matrix[:3, :3].ravel(), matrix[:3, 3])), warp
    )


if __name__ == "__main__":
    tool, *files = sys.argv[1:]
    if tool == "field":
        field(*files)
    else:
        np.save(
            f"{files[2]}.npy", {"greedy": greedy, "ants": ants, "elastix": elastix}[tool](*files)
        )
