import ast

from tests.support import ROOT

# A module may import from its own part and from the layers below it.
LAYERS = [
    {"support"},
    {"operators"},
    {"fidelity", "priors"},
    {"poisson"},
    {"solvers", "theory", "advice"},
    {"sensor"},
    {"blind"},
    {"bursts"},
    {"restoration", "io"},
    {"training", "tomography"},
    {"gan", "mri"},
    {"interop"},
    {"experiments"},
    {"app"},
    {"cli"},
    {"__main__"},
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS, 1) for part in layer}


def test_imports_run_one_way():
    for path in (ROOT / "invprob").rglob("*.py"):
        own = path.relative_to(ROOT).parts[1].removesuffix(".py")
        assert own in DEPTH or own == "__init__", own
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("invprob"):
                for part in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    is_below = part not in DEPTH or DEPTH[part] < DEPTH.get(own, 2)
                    assert part == own or is_below, f"{path} imports {part}"
