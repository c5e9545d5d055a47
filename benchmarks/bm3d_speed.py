"""BM3D's time against the bm3d package, and its memory."""

from functools import partial

import invprob as ip
from benchmarks.common import images, in_new_process, noisy, psnr, race, table


def denoisers() -> dict[str, ip.BM3D]:
    return {
        "bm3d package": ip.BM3D(backend="reference"),
        "normal": ip.BM3D(),
        "fast": ip.BM3D("fast"),
    }


def main() -> None:
    x = images("classics")["couple"]
    runs = {name: partial(denoise, noisy(x, 25), 25 / 255) for name, denoise in denoisers().items()}
    times = race(runs, 1)
    rows = (
        (n, psnr(run(), x), times[n], times["bm3d package"] / times[n]) for n, run in runs.items()
    )
    table("BM3D on couple, 512², σ = 25", ("denoiser", "PSNR", "seconds", "speed-up"), rows)
    sizes = (
        (name, *in_new_process(f"z = torch.rand(1, {channels}, 3000, 4000)", "ip.BM3D()(z, 0.1)"))
        for name, channels in (("grey", 1), ("colour", 3))
    )
    table("BM3D on 12 megapixels", ("image", "seconds", "peak GB of the process"), sizes)
