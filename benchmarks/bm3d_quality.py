"""BM3D's PSNR against the bm3d package, on the same noise."""

from statistics import fmean

from benchmarks.bm3d_speed import denoisers
from benchmarks.common import images, noisy, psnr, table


def main() -> None:
    entrants = denoisers()

    def row(folder: str, sigma: int) -> list[object]:
        pairs = [(noisy(x, sigma, seed), x) for seed, x in enumerate(images(folder).values())]
        scores = [fmean(psnr(d(z, sigma / 255), x) for z, x in pairs) for d in entrants.values()]
        return [folder, sigma, *scores]

    cases = (("set12", 15), ("set12", 25), ("set12", 50), ("colour", 25))
    table("Denoising, mean PSNR", ("images", "σ", *entrants), (row(*case) for case in cases))
