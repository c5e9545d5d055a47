import pathlib
import sys

import invprob as ip

ip.train_gan(
    ip.load_faces([sys.argv[1]]),
    "run",
    ip.Recipe(**{"width": 4, "discriminator_width": 4, "batch_size": 8, "precision": "fp32"}),
    steps=2,
    device="cpu",
)
print([p.read_text() for p in pathlib.Path("/proc/self/task").glob("*/comm")])
