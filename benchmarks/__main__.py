"""Run the named benchmarks, or all of them, and print Markdown tables."""

import importlib
import sys

import torch

NAMES = (
    "sweep",
    "photograph",
    "batches",
    "real",
    "field",
    "captured",
    "collapses",
    "bursts",
    "camera",
    "photons",
    "scans",
    "cone",
    "spokes",
    "learned",
    "tv",
    "operators",
    "bm3d_speed",
    "latent",
    "unrolled",
    "sampling",
    "large",
    "bm3d_quality",
    "restoration",
    "automatic",
    "launches",
    "gpu",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    raise SystemExit(f"no benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
print(f"torch {torch.__version__}, {torch.get_num_threads()} threads")
for name in sys.argv[1:] or NAMES:
    importlib.import_module(f"benchmarks.{name}").main()
