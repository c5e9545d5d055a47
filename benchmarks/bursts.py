"""`merge` with nothing set, against the same job on the reference frame alone."""

import itertools
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

import invprob as ip
from benchmarks import captured
from benchmarks.alignment import local_psnr
from benchmarks.common import DATA, in_new_process, table

_OBJECT = 24


def views(scene: Any, count: int, rng: np.random.Generator) -> list[Any]:
    """The scene, and copies that SciPy moves by up to 6 pixels and 1°, without their margins."""
    found, centre = [scene], (np.array(scene.shape[:2]) - 1) / 2
    for _ in range(count - 1):
        angle = np.radians(rng.uniform(-1, 1))
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        offset = centre - turn @ centre + rng.uniform(-6, 6, 2)
        planes = (ndimage.affine_transform(p, turn, offset) for p in scene.transpose(2, 0, 1))
        found.append(np.dstack(list(planes)))
    return [view[12:-13, 12:-13] for view in found]


def _psnr(x: Any, truth: Any) -> float:
    return float(-10 * np.log10(np.mean((x.clip(0, 1) - truth) ** 2)))


def simulated(paths: Sequence[Any]) -> Iterator[Sequence[object]]:
    rows: dict[str, list[tuple[float, float]]] = {}
    for seed, path in enumerate(paths):
        rng, scene = np.random.default_rng(seed), np.array(Image.open(path).convert("RGB")) / 255
        scene = scene[: (len(scene) - 1) // 2 * 2 + 1, : (scene.shape[1] - 1) // 2 * 2 + 1]
        clean, path_of_object = views(scene, 12, rng), np.s_[100 : 100 + _OBJECT, 40 : 40 + 8 * 20]
        crossed = [view.copy() for view in clean[:8]]
        for k, view in enumerate(crossed):
            view[100 : 100 + _OBJECT, 40 + 20 * k :][:, :_OBJECT] = scene[
                -_OBJECT:, -_OBJECT:, ::-1
            ]
        noisy = [view + rng.normal(0, 20 / 255, view.shape) for view in crossed]
        pair = ip.denoise(noisy[0]).x, ip.merge(noisy, reference=0).x
        small = [(v[::2] + v[1::2])[:, ::2] / 4 + (v[::2] + v[1::2])[:, 1::2] / 4 for v in clean]
        small = [view + rng.normal(0, 2 / 255, view.shape) for view in small]
        enlarged = ip.upscale(small[0], 2).x, ip.merge(small, 2, reference=0).x
        itself = np.s_[100 : 100 + _OBJECT, 40 : 40 + _OBJECT]
        for name, results, truth, part in (
            ("8 frames, σ = 20, against `denoise`", pair, crossed[0], ...),
            ("the path of an object that crosses them", pair, crossed[0], path_of_object),
            ("that object", pair, crossed[0], itself),
            ("12 frames, reduced 2×2, σ = 2, against `upscale`", enlarged, clean[0], ...),
        ):
            alone, merged = (_psnr(x[part], truth[part]) for x in results)
            rows.setdefault(name, []).append((alone, merged))
    for name, scores in rows.items():
        yield _row(name, scores)


def _row(name: str, scores: Sequence[tuple[float, float]]) -> Sequence[object]:
    return name, *map(fmean, zip(*scores, strict=True)), min(b - a for a, b in scores)


def shaken(scenes: Sequence[int] = (1, 2)) -> Sequence[object]:
    scores = []
    for scene, half in itertools.product(scenes, (slice(4), slice(4, 8))):
        cases = captured.captures(scene)[half]
        merged = ip.merge([case.photograph for case in cases])
        own = cases[merged.reference or 0]
        alone = ip.deblur(own.photograph).x
        scores.append((captured.score(alone, own.sharp), captured.score(merged.x, own.sharp)))
    return _row("`captured`, four shakes at a time, against `deblur`", scores)


def poster() -> Iterator[Sequence[object]]:
    frames = [np.array(Image.open(path)) for path in sorted((DATA / "bursts/poster").iterdir())]
    truth, theirs = (
        np.array(Image.open(DATA / f"bursts/poster-{n}.jpg")) for n in ("tripod", "fba")
    )
    merged = ip.merge(frames)
    alone, score = ip.deblur(frames[merged.reference or 0]).x, local_psnr(merged.x, truth)
    yield _row("`bursts/poster`, against `deblur`", [(local_psnr(alone, truth), score)])
    yield _row("the same, against the published result", [(local_psnr(theirs, truth), score)])


def large() -> Iterator[Sequence[object]]:
    setup = f"""from PIL import Image
tiles = list(map(Image.open, {[str(p) for p in sorted((DATA / "cbsd68").iterdir())]}))
scene, rng = Image.new('RGB', (4032, 3024)), np.random.default_rng(0)
for k in range(20): scene.paste(tiles[k].resize((807, 756), 3), (k % 5 * 807, k // 5 * 756))
def frame(k):
    view = np.array(scene.rotate(0.1 * k, 3, translate=(3 * k, -2 * k)))
    for row in view: row[:] = (row + rng.normal(0, 10, row.shape)).clip(0, 255).round()
    return view
frames = [frame(k) for k in range(8)]
ip.merge([f[:99, :99] for f in frames])"""
    for call in ("ip.denoise(frames[0])", "ip.merge(frames)"):
        yield f"`{call}`", *in_new_process(setup, call)


def main() -> None:
    rows = itertools.chain(
        simulated(sorted((DATA / "cbsd68").iterdir())[::6]), [shaken()], poster()
    )
    table("Bursts, dB", ["burst", "one frame", "merged", "least gain"], rows)
    table("Eight frames of 12 megapixels", ["call", "seconds", "peak GB"], large())
