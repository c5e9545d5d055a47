"""Draw the pictures of docs/reproduction.md: draw.py RUN docs/images

RUN is the folder of `invprob run paper`, whose plots are put side by side. The paper's test images
may not be republished, so its picture comparisons are repeated here on photographs that may be.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import skimage.data
import torch
from numpy.typing import NDArray
from PIL import Image

from invprob.experiments.runner import load_studies, run_studies
from invprob.support.figures import Panel, picture_grid, save_figure

# The rows of each sheet, by the names that the report gives its plots.
SHEETS = {
    "spectra": [
        ["spectra-sr-x3-spectrum", "spectra-deblurring-spectrum"],
        ["spectra-cs-0.1-spectrum", "spectra-cs-0.5-spectrum"],
    ],
    "l2": [
        ["l2-sr-noiseless-beta", "l2-sr-variance-2-beta"],
        ["l2-cs-ratio-0.1-beta", "l2-deblur-variance-0.3-beta"],
    ],
    "tv-solvers": [["tv-solvers-sr-noiseless-beta", "tv-solvers-deblurring-variance-2-beta"]],
    "tv-iterations": [["tv-sr-noiseless-iterations", "tv-deblur-variance-0.3-iterations"]],
    "bm3d": [["bm3d-beta-sr-noiseless-beta", "bm3d-beta-deblurring-variance-0.3-beta"]],
}


def join_plots(figures: Path, rows: list[list[str]], path: Path) -> None:
    def plot(name: str) -> NDArray[np.uint8]:
        return np.array(Image.open(figures / f"{name}.png").convert("RGB"))

    sheet = np.vstack([np.hstack([plot(name) for name in row]) for row in rows])
    Image.fromarray(sheet).quantize().save(path, optimize=True)


def compare(config: str, photograph: Image.Image, run: Path, path: Path) -> None:
    """Run a config on `photograph` in place of its own image, with LS above BP."""
    (loaded,) = load_studies([Path(config)], None, quick=False)
    x = torch.from_numpy(np.array(photograph))[None, None] / 255
    loaded = replace(loaded, images={"photograph": x})
    (outcome,) = run_studies([loaded], run, torch.device("cpu"))
    original: Panel = "original", outcome.truths["photograph"]
    start, *results = (
        (f"{setting.label}: {setting.psnr:.2f} dB", picture)
        for setting in outcome.best()
        if (picture := setting.records[0].picture) is not None
    )
    save_figure(picture_grid([[original, *results[::2]], [start, *results[1::2]]], 3), path)


if __name__ == "__main__":
    run, images = map(Path, sys.argv[1:])
    for sheet, rows in SHEETS.items():
        join_plots(run / "figures", rows, images / f"reproduction-{sheet}.png")
    camera = Image.fromarray(skimage.data.camera()).reduce(2).crop((56, 24, 184, 152))
    for config in ("pictures-sr", "pictures-deblur"):
        compare(f"paper/{config}", camera, run / config, images / f"reproduction-{config}.jpg")
