"""ANTsPy's SyN and `joint_label_fusion`. `pipelines.py` runs this in the peers' environment.

Arguments: the output, the target, and then each atlas's image and labels. It prints the seconds.
"""

import os
import sys
import tempfile
import time

if __name__ == "__main__":
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    import ants

    output, target_path, *paths = sys.argv[1:]
    began, target, images, labels = time.perf_counter(), ants.image_read(target_path), [], []
    with tempfile.TemporaryDirectory() as scratch:
        for number, (image, regions) in enumerate(zip(paths[::2], paths[1::2], strict=True)):
            found = ants.registration(
                target, ants.image_read(image), "SyN", outprefix=f"{scratch}/atlas{number}_"
            )
            images.append(found["warpedmovout"])
            labels.append(
                ants.apply_transforms(
                    target, ants.image_read(regions), found["fwdtransforms"], "genericLabel"
                )
            )
        registered = time.perf_counter() - began
        mask = target.new_image_like(1.0 * (sum(one.numpy() for one in labels) > 0))
        fused = ants.joint_label_fusion(
            target, mask, images, label_list=labels, max_lab_plus_one=True
        )
    fused["segmentation"].to_file(output)
    print(registered, time.perf_counter() - began)
