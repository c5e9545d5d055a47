"""The paper's DCGAN experiment on a user's faces, as a study."""

from pathlib import Path
from typing import Any

from invprob.experiments.cells import Loaded
from invprob.experiments.config import Study, validated
from invprob.gan.data import Faces
from invprob.support.errors import InputError

_SHOWN = 8


def face_study(
    faces: Faces,
    problem: str,
    noise: float,
    fidelities: list[str],
    method: dict[str, Any],
    compared: str | None = None,
) -> Loaded:
    """`problem` is sr:SCALE or cs:RATIO, and `method` the rest of a [[method]] table.

    `compared` names a denoiser or a diffusion model, whose samples are averaged.
    """
    methods = [{"prior": "dcgan", "solver": "latent", "fidelity": fidelities} | method]
    if compared:
        model = {"prior": "diffusers", "options": {"model": compared}}
        prior = {"prior": compared} if compared in ("learned", "bm3d") else model
        methods.append({"name": "samples", "solver": "sample", "iterations": 25} | prior)
    names = [Path(name).stem for name in faces.names]
    names = [name if names.count(name) == 1 else f"{name} ({i})" for i, name in enumerate(names, 1)]
    values = {
        "title": "Recovery in a generator's latent space",
        "images": names,
        "faces": True,
        "show": names[:_SHOWN],
        "problem": _problem(problem) | {"name": problem, "noise": noise},
        "method": methods,
    }
    images = {
        n: face.contiguous() / 255 for n, face in zip(names, faces.pixels.split(1), strict=True)
    }
    return Loaded("recover", validated(Study, values), Path(), images)


def _problem(spec: str) -> dict[str, Any]:
    kind, _, number = spec.lower().partition(":")
    if kind == "sr" and number.isdecimal() and 2 <= int(number) <= 16:
        # The paper's 7×7 Gaussian of deviation 1.6 at scale 3, and in proportion at others.
        kernel = f"gaussian:{round(1.6 * int(number) / 3, 6)},{2 * int(number) + 1}"
        baselines = ["bicubic", "pinv"]
        return {"type": "upscale", "kernel": kernel, "scale": int(number), "baselines": baselines}
    if kind == "cs" and number.replace(".", "", 1).isdecimal() and 0 < float(number) <= 1:
        return {"type": "cs", "ratio": float(number), "signed": True, "baselines": ["pinv"]}
    raise InputError(f"problem {spec}: write sr:SCALE (2 to 16) or cs:RATIO (up to 1), like sr:3")
