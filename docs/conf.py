"""Sphinx's settings. The source folder is the whole repository, as it is on a git host."""

import re
import shutil
from pathlib import Path

import invprob

GALLERY = "docs/generated/examples"
CONTENTS = {
    "Restore pictures": [
        "docs/tutorial",
        "docs/app",
        "docs/blind",
        "docs/field",
        "docs/bursts",
        "docs/microscopy",
        "docs/astronomy",
        "docs/tomography",
        "docs/mri",
        "docs/cli",
        "docs/files",
        f"{GALLERY}/index",
    ],
    "Understand and tune": [
        "docs/cost",
        "docs/automatic",
        "docs/sensor",
        "docs/fidelities",
        "docs/sampling",
    ],
    "Build and train": ["docs/extending", "docs/learned", "docs/gan", "docs/gpu", "docs/api"],
    "Measure": ["docs/studies", "docs/reproduction", "docs/benchmarks"],
    "The project": [
        "CHANGELOG",
        "CONTRIBUTING",
        "docs/architecture",
        "Model card: denoiser <checkpoints/denoiser>",
        "Model card: generator <checkpoints/README>",
        "LICENSES/README",
    ],
}
# The reference shows these members of a class, and so makes them public.
PUBLIC_MEMBERS = {
    "LinearOperator": (
        "forward, adjoint, H, solve_gram, pinv, norm, singular_values, to_dense, iterative"
    ),
    "Radon": "fbp",
    "KernelField": "centre",
    "SubsampledFourier": "from_spectrum",
    "Fidelity": "__call__, grad, prox, lipschitz",
    "TV": "value",
    "Tikhonov": "value",
    "Picture": "header",
    "theory.Prediction": "mse, psnr",
}

project, release, copyright = "invprob", invprob.__version__, "2026 The invprob developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
root_doc = "README"
include_patterns = ["*.md", "checkpoints/*.md", "LICENSES/*.md", "docs/**"]
exclude_patterns = ["docs/templates", ".*", "build"]
templates_path = [str(Path(__file__).parent / "templates")]
myst_heading_anchors = 3
highlight_language = "none"

html_theme, html_title, html_copy_source = "furo", "invprob", False
html_static_path, html_css_files = ["static"], ["site.css"]
# Dashes are typeset, but quotes stay as they must be typed.
smartquotes_action = "D"

# In a docstring, `name` is code, and a link if the reference has that name.
default_role = "py:obj"
add_module_names = False
autosummary_context = {"public_members": PUBLIC_MEMBERS}
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_param = True, False

sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": GALLERY,
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "thumbnail_size": (660, 300),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}


def _adapt_page(app, name, source):
    """Point links to examples at the gallery, and give the README the site's contents."""
    source[0] = re.sub(
        r"\]\((?:\.\./)?examples/(?:(\w+)\.py)?\)",
        lambda link: f"](/{GALLERY}/{link[1] or 'index'}.rst)",
        source[0],
    )
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["", "```{toctree}", ":hidden:", f":caption: {caption}", "", *pages, "```", ""]
            source[0] += "\n".join(lines)


def _write_index(app, error):
    if not error:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", _adapt_page)
    app.connect("build-finished", _write_index)
