"""ANTsPy's `build_template`. `studies.py` runs this in the peers' environment, without claire-py.

Arguments: a folder, then the images. It writes the template, and each image's whole map as N.nii.
"""

import json
import os
import sys
import tempfile
import time

if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    import ants

    folder, *paths = sys.argv[1:]
    began = time.perf_counter()
    images = [ants.image_read(path) for path in paths]
    template = ants.build_template(image_list=images)
    template.to_file(f"{folder}/template.nii.gz")
    built = time.perf_counter() - began
    for number, image in enumerate(images):  # It keeps no maps to its last template.
        with tempfile.TemporaryDirectory() as scratch:
            steps = ants.registration(template, image, "SyN", outprefix=f"{scratch}/")
            whole = ants.apply_transforms(
                template, image, steps["fwdtransforms"], compose=f"{scratch}/"
            )
            ants.image_read(whole).to_file(f"{folder}/{number}.nii")
    print(json.dumps({"template": built, "with_maps": time.perf_counter() - began}))
