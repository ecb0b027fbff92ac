"""suite2p's non-rigid registration. `films.py` runs this in the peers' environment.

Arguments: a TIFF, the side of a block, and at will a .npy file for where each pixel was read.
It prints the seconds that the frames took, after the reference was built.
"""

import sys
import time

import numpy as np

_FINE = 32  # Steps in a pixel, since suite2p moves only whole numbers.

if __name__ == "__main__":
    import tifffile
    import torch
    from suite2p import default_settings
    from suite2p.registration import register

    torch.set_num_threads(2)
    frames, cpu = (tifffile.imread(sys.argv[1]) // 2).astype(np.int16), torch.device("cpu")
    some = frames[:: 1 + len(frames) // 400].copy()
    reference = register.compute_reference(some, default_settings()["registration"], cpu)
    began, block = time.perf_counter(), (int(sys.argv[2]),) * 2
    found = register.register_frames(frames, reference, block_size=block, device=cpu)
    print(time.perf_counter() - began)
    if len(sys.argv) > 3:
        (down, across, _, *bent), blocks = found[3][:5], found[4]
        places = [
            register.shift_frames(
                torch.from_numpy(np.tile(_FINE * ramp, (len(frames), 1, 1)).astype(np.int16)),
                down,
                across,
                *bent,
                blocks,
                device=cpu,
            )
            for ramp in np.indices(frames.shape[1:])
        ]
        np.save(sys.argv[3], np.stack(places, 1) / _FINE)
