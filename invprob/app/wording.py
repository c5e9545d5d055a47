"""The commands' messages, reworded to name the page's controls in place of flags."""

import re

_CONTROLS = {
    "--force": "Try anyway",
    "--region": "Only in a box",
    "--kernel": "The blur",
    "--scale": "Enlarge by",
    "--angles": "Angles",
    "--spacing": "Z,Y,X steps",
    "--strength": "Strength of smoothing",
    "--psf auto": "From its own stars or beads",
    "--psf": "Point spread function",
    "`deconvolve`": "Deconvolve",
    "`denoise`": "Denoise",
}
_ADVICE = {
    r"force \(--force\) restores it anyway": "--force restores it all the same",
    r"[Gg]ive (that|the part that matters) as the region": r"pick \1 under --region",
    r"Give the kernel": "Set the blur by hand",
    r"so a field of \d+×\d+ kernels was used.*": "so each part of the picture got its own.",
    r"write it like widefield.*": "fill in its numbers under --psf",
    r"if that is wrong, pass --angles": "if that is wrong, give them under --angles",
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
    message = re.sub(r"(?<=\. )pick", "Pick", message)
    cause, *remedies = message.split("; ")
    return "; ".join([cause, *(remedy for remedy in remedies if not _FLAG.search(remedy))])
