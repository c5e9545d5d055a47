"""The commands' messages, reworded to name the page's controls in place of flags."""

import re

_CONTROLS = {
    "--force": "Try anyway",
    "--region": "Only in a box",
    "--kernel": "The blur",
    "--scale": "Enlarge by",
    "--spacing": "Z,Y,X steps",
    "--strength": "Strength of smoothing",
    "--psf auto": "From its own stars or beads",
    "--psf": "Point spread function",
    "`deconvolve`": "Deconvolve",
    "`denoise`": "Denoise",
}
_ADVICE = {
    r"like --spacing (\S+)": r"under --spacing, like \1",
    r"give the PSF$": "choose another under --psf",
    r"check its size, or leave it out": "try another under --kernel",
}
_NAMED = re.compile("|".join(rf"(?<!\S){re.escape(flag)}(?![\w-])" for flag in _CONTROLS))
_FLAG = re.compile(r"(?<!\S)--[a-z][\w-]*")


def for_the_page(message: str) -> str:
    """Advice that only a terminal can follow is left out."""
    for pattern, advice in _ADVICE.items():
        message = re.sub(pattern, advice, message)
    message = _NAMED.sub(lambda flag: f"“{_CONTROLS[flag[0]]}”", message)
    message = re.sub(rf",? (and|or) {_FLAG.pattern}(?=$|[.;])", "", message)
    cause, *remedies = message.split("; ")
    return "; ".join([cause, *(remedy for remedy in remedies if not _FLAG.search(remedy))])
