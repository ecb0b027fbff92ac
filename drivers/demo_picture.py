"""Draws docs/demo.png, the README's picture, from the demo pair."""

import matplotlib.pyplot as plt
import nibabel
from common import ROOT
from nibabel.processing import resample_from_to

import claire_py

fixed, moving = (
    nibabel.load(ROOT / f"claire_py/demo_data/{name}.nii.gz") for name in ("icbm152", "colin27")
)
result = claire_py.register(fixed, moving)
images = {
    "Fixed: ICBM152": fixed,
    "Moving: Colin27": resample_from_to(moving, fixed, order=1),
    "Registered": result.warped,
    "det J": result.jacobian,
}
planes = {name: image.get_fdata()[:, :, fixed.shape[2] // 2].T for name, image in images.items()}
figure, plots = plt.subplots(1, 4, figsize=(9, 2.9), layout="constrained")
for plot, (name, plane) in zip(plots, planes.items(), strict=True):
    colours = (
        {"cmap": "RdBu_r", "norm": "log", "vmin": 0.25, "vmax": 4}
        if name == "det J"
        else {"cmap": "gray"}
    )
    plot.imshow(plane, origin="lower", interpolation="bicubic", **colours)
    plot.set_title(name)
    plot.set_axis_off()
figure.savefig(ROOT / "docs/demo.png", dpi=90)
