"""Command lines for messages, which work as they stand however invprob was installed."""

import os
import shlex
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path


def quoted(word: str) -> str:
    safe = shlex.quote(word)
    # Windows's command prompt knows only double quotes.
    return f'"{word}"' if os.name == "nt" and safe != word else safe


def program() -> str:
    """What to type for this copy of invprob, whose environment may not be on the path."""
    script = shutil.which("invprob", path=Path(sys.executable).parent)
    if script is None:
        return f"{_typed(sys.executable)} -m invprob"
    on_path = shutil.which("invprob")
    return "invprob" if on_path and Path(on_path).samefile(script) else _typed(script)


def install_line(requirement: str) -> str:
    """The command that adds a package to this environment. Those that uv makes have no pip."""
    python = _typed(sys.executable)
    if find_spec("pip") is None:
        return f"uv pip install {quoted(requirement)} --python {python}"
    return f"{python} -m pip install {quoted(requirement)}"


def _typed(file: str) -> str:
    path = Path(file)
    is_below = path.parent.is_relative_to(Path.cwd()) and path.parent != Path.cwd()
    return quoted(str(path.relative_to(Path.cwd()) if is_below else path))
