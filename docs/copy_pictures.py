"""Copy the pictures that the examples drew to docs/images, where a git host can show them."""

from pathlib import Path

from PIL import Image

docs = Path(__file__).parent
manual = "".join(page.read_text(encoding="utf-8") for page in docs.glob("*.md"))
for drawn in docs.glob("generated/examples/images/sphx_glr_*_001.png"):
    # The example 1_shake.py draws sphx_glr_1_shake_001.png, which becomes shake.jpg.
    name = "images/" + "_".join(drawn.stem.split("_")[3:-1]) + ".jpg"
    if name in manual:
        Image.open(drawn).convert("RGB").save(docs / name, quality=88, subsampling=0, optimize=True)
