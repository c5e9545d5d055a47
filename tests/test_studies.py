import csv
import functools
import http.server
import json
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import invprob as ip
from invprob.experiments import datasets, report, revisions
from invprob.experiments.config import Study, find_configs, read_config
from invprob.experiments.figures import draw
from invprob.experiments.folders import without_runs
from invprob.experiments.runner import load_studies, run_studies
from tests.support import photo, tensor, torchrun

CPU = torch.device("cpu")
CONFIG = """images = "photos"
range = 255
[[problem]]
type = "deblur"
kernel = "k.npy"
[[method]]
prior = "tv"
beta = [1, 20]
eps = 0.02
iterations = 5
"""


@pytest.fixture(autouse=True)
def _study(cli):
    Path("photos").mkdir()
    for name, side in (("a", 24), ("b", 30)):
        Image.fromarray(photo(side)).save(f"photos/{name}.png")
    np.save("k.npy", np.ones((3, 3)))
    Path("s.toml").write_text(CONFIG)


def results(folder="out"):
    with Path(folder, "results.csv").open(encoding="utf-8", newline="") as file:
        return [{k: v for k, v in row.items() if k != "seconds"} for row in csv.DictReader(file)]


def cells():
    return {path: path.stat().st_mtime_ns for path in Path("out/cells").iterdir()}


def test_a_run_gives_the_librarys_numbers(cli):
    Path("s.toml").write_bytes(CONFIG.replace("\n", "\r\n").encode("utf-8-sig"))
    cli("run s.toml -o out")
    x, A = tensor(photo(24)), ip.Blur(ip.kernels.uniform(3), (24, 24))
    expected = ip.psnr(
        ip.fista(ip.BackProjection(A, A(x), 0.02), ip.TV(), 20 / 255**2, A(x), 5).x, x
    )
    (row,) = (r for r in results() if (r["image"], r["fidelity"], r["beta"]) == ("a", "bp", "20.0"))
    assert float(row["psnr"]) == pytest.approx(expected.item(), abs=1e-3)
    assert len(results()) == 8
    assert len(list(Path("out/figures").glob("*.p[nd][gf]"))) == 6
    assert Path("out/report.html").read_text(encoding="utf-8").count('src="data:image/png') == 3
    assert json.loads(Path("out/run.json").read_text())["studies"]["s"]["config"]["seeds"] == [0]


@pytest.mark.parametrize(
    ("grid", "marked", "note"),
    [
        # Without noise, the smaller β and ε are, the better.
        ("beta = [0.1, 1]\neps = 0.1", ["β"], "best β, 0.1, is at the edge of its grid, "),
        ("beta = 1\neps = [0.1, 1]", ["ε"], "dB above 1; add smaller values"),
        ("beta = [1, 1.0001]\neps = 0.1", ["β"], "add smaller values"),
        ("beta = [1e-9, 1e-8, 1]\neps = 0.1", [], "but the curve is flat there"),
        ("beta = 1\neps = [0, 1]", [], None),
    ],
)
@pytest.mark.usefixtures("_no_figures")
def test_a_best_value_at_the_edge_of_its_grid_is_flagged(cli, grid, marked, note):
    Path("s.toml").write_text(
        'images = "photos/a.png"\n[problem]\ntype = "upscale"\nkernel = "k.npy"\nscale = 2\n'
        f'[method]\nprior = "tikhonov"\nsolver = "closed-form"\nfidelity = "bp"\n{grid}'
    )
    (outcome,) = run_studies(load_studies([Path("s.toml")], None, False), Path("out"), CPU)
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert [name for name, cell in zip(*outcome.table(), strict=True) if "(edge)" in cell] == marked
    assert len(outcome.warnings()) == len(marked)
    assert note in page if note else "at the edge" not in page


def test_plots_name_their_problem_and_agree_with_the_table(cli):
    noisy = CONFIG.replace("type =", 'name = "grainy"\nnoise = 10\ntype =')
    grids = "beta_ls = [0.01, 0.1]\nbeta = [0.1, 100, 1e5]"
    Path("s.toml").write_text('title = "Mine"\n' + noisy.replace("beta = [1, 20]", grids))
    (outcome,) = run_studies(load_studies([Path("s.toml")], None, False), Path("out"), CPU)
    (warning,) = outcome.warnings()
    assert warning.startswith("s, grainy, LS tv: the best β, 0.1,")
    assert warning.endswith("add larger values")
    figures = dict(draw(outcome, ""))
    assert figures["pictures"].get_suptitle() == "Mine\ngrainy"
    _, beta, _, psnr, arrival, *_ = outcome.table()[2]
    for kind, entry in (
        ("beta", f"BP tv: {psnr} dB at β = {beta}"),
        ("iterations", f"BP tv, β = {beta}: iteration {arrival}"),
    ):
        (axes,) = figures[kind].axes
        assert axes.get_title() == "Mine\ngrainy"
        assert entry in axes.get_legend_handles_labels()[1]


def test_cells_are_kept_until_an_input_changes(cli):
    cli("run s.toml -o out")
    first, before = results(), cells()
    (damaged := max(before)).write_bytes(b"PK")
    cli("run s.toml -o out")
    assert results() == first
    assert [path for path, time in cells().items() if time != before[path]] == [damaged]
    for change in (
        lambda: np.save("k.npy", np.eye(3)),
        lambda: Image.fromarray(~photo(24) // 2).save("photos/a.png"),
        lambda: Path("s.toml").write_text(CONFIG.replace("= 5", "= 6")),
    ):
        previous = results()
        change()
        cli("run s.toml -o out")
        assert results()[0]["psnr"] != previous[0]["psnr"]


def test_two_ranks_give_the_result_of_one(cli):
    Path("s.toml").write_text(CONFIG.replace('"k.npy"', '"k.npy"\nsnr = 30'))
    cli("run s.toml -o out")
    torchrun("run s.toml -o shared")
    assert results("shared") == results()


def test_a_users_operator_and_denoiser(cli):
    Path("my_parts.py").write_text(
        "import invprob as ip\n"
        "def keep(shape): return ip.Identity(shape)\n"
        "def dim(z, sigma, gain): return gain * z\n"
    )
    Path("s.toml").write_text(
        'images = "photos/a.png"\n[problem]\ntype = "custom"\noperator = "my_parts:keep"\n'
        '[method]\nprior = "my_parts:dim"\noptions = { gain = 0.5 }\nbeta = 1\nfidelity = "ls"\n'
    )
    cli("run s.toml -o out")
    x = tensor(photo(24))
    assert float(results()[0]["psnr"]) == pytest.approx(ip.psnr(x / 2, x).item(), abs=1e-3)


def test_names_stay_text(cli):
    Path("photos/a.png").rename("photos/=1+1 $x^$ &amp;.png")
    Path("s.toml").write_text(
        'title = "<script>"\n' + CONFIG.replace("type =", 'name = "../<b>"\ntype =')
    )
    cli("run s.toml -o out")
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "<b>" not in page
    assert "&amp;amp;" in page
    assert results()[0]["image"] == "'=1+1 $x^$ &amp;"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("iterations", "iteratons", "did you mean iterations?"),
        ("images", "image", "did you mean images?"),
        ('"tv"', '"tvv"', "did you mean tv?"),
        ("[1, 20]", "[1, -2]", "beta 2"),
        ("eps = 0.02", "options = { step = 2 }", "'step'"),
        ('"k.npy"', '"uniform:27"', "larger than the image"),
        ('"photos"', '"fotos"', "there are none"),
        ("range = 255", "range =", "not valid TOML"),
    ],
)
def test_mistakes_are_named_before_any_work(cli, old, new, cause):
    Path("s.toml").write_text(CONFIG.replace(old, new))
    assert cause in cli("run s.toml -o out", status=2).err
    assert not Path("out").exists()


def test_other_peoples_results_are_left_alone(cli):
    Path("results.csv").write_text("mine")
    assert "another folder" in cli("run s.toml -o .", status=2).err
    assert Path("results.csv").read_text() == "mine"


def test_packaged_configs(cli, data):
    assert all(read_config(path, Study).title for path in find_configs(Path("paper")))
    assert "Quick run" in cli("run paper/l2-sr --quick -o out --data", data).out
    noiseless = [row for row in results() if row["problem"] == "noiseless"]
    assert [float(r["psnr"]) for r in noiseless] == pytest.approx(
        [float(r["predicted"]) for r in noiseless]
    )
    assert len(noiseless) == 6


def test_downloading_from_a_local_server(data, tmp_path, monkeypatch):
    served = tmp_path / "site" / datasets._SOURCES["classics/house.png"]["source"]
    served.parent.mkdir(parents=True)
    served.write_text("an error page")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    fetch = functools.partial(datasets.find_images, folder=tmp_path, data=tmp_path / "cache")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("INVPROB_MIRROR", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        try:
            with pytest.raises(ip.InputError, match="wrong checksum"):
                fetch("classics/house")
            with pytest.raises(ip.InputError, match=r"save .*6_boat.png as .*boat.png"):
                fetch("classics/boat")
            shutil.copy(data / "classics" / "house.png", served)
            (path,) = fetch("classics/house")
            assert path.read_bytes() == served.read_bytes()
            served.unlink()
            assert fetch("classics/house") == [path]
        finally:
            server.shutdown()


@pytest.fixture
def _no_figures(monkeypatch):
    """Drawing them would take most of the time."""
    monkeypatch.setattr(report, "draw", lambda *_: [])


def stored_run(name):
    stored = Path(__file__).parent / "stored"
    shutil.copy(stored / "v1" / "steps.png", ".")
    shutil.copy(stored / name / "study.toml", ".")
    shutil.copytree(stored / name / "run", "out")


def computed_by():
    return sorted(json.loads(Path("out/run.json").read_text())["computed_by"].values())


@pytest.mark.parametrize("name", ["v1", "keyed-run-v1"])
@pytest.mark.usefixtures("_no_figures")
def test_an_upgrade_keeps_finished_cells_and_says_who_computed_each(cli, monkeypatch, name):
    stored_run(name)
    before, first = cells(), results()
    monkeypatch.setattr(ip, "__version__", "9.0")
    cli("run study.toml -o out")
    assert (cells(), results()) == (before, first)
    Path("study.toml").write_text(Path("study.toml").read_text() + "beta_ls = 3\n")
    cli("run study.toml -o out")
    assert computed_by() == ["0.1.0"] * (len(before) - 1) + ["9.0"]
    assert "1 by invprob 9.0" in Path("out/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["v1", "keyed-run-v1"])
@pytest.mark.usefixtures("_no_figures")
def test_a_change_in_results_is_declared_as_a_revision(cli, name):
    stored_run(name)
    cli("run study.toml -o out")
    cli("run study.toml -o fresh")
    kept, fresh = ([float(row["psnr"]) for row in results(f)] for f in ("out", "fresh"))
    assert kept == pytest.approx(fresh, abs=0.02), "raise a number in experiments/revisions.py"


@pytest.mark.usefixtures("_no_figures")
def test_a_revision_redoes_only_the_cells_that_use_it(cli, monkeypatch):
    stored_run("v1")
    monkeypatch.setattr(ip, "__version__", "9.0")
    monkeypatch.setitem(revisions.REVISIONS, "prior tv", 99)
    cli("run study.toml -o out")
    assert computed_by() == ["0.1.0", "9.0", "9.0"]


@pytest.mark.usefixtures("_no_figures")
def test_what_changes_no_number_recomputes_nothing(cli):
    cli("run s.toml -o out")
    before = cells()
    Path("k.npy").rename("psf.npy")
    Path("s.toml").write_text("show = []\n" + CONFIG.replace("k.npy", "psf.npy"))
    cli("run s.toml -o out")
    assert cells() == before
    Path("s.toml").write_text('show = ["b"]\n' + CONFIG.replace("k.npy", "psf.npy"))
    cli("run s.toml -o out")
    assert cells().keys() == before.keys()
    assert len(cells().items() - before.items()) == 3


@pytest.mark.parametrize("folder", ["photos", "photos/out"])
def test_a_study_does_not_take_its_figures_for_images(cli, folder):
    Path("s.toml").write_text(CONFIG.replace("[1, 20]", '1\nfidelity = "ls"'))
    for _ in range(2):
        assert "left out" not in cli(f"run s.toml -o {folder}").err
    assert {row["image"] for row in results(folder)} == {"a", "b"}
    assert [path.name for path in without_runs([Path("photos")])] == ["a.png", "b.png"]


def test_a_study_takes_the_automatic_solvers_and_more_metrics(cli):
    Path("mine.py").write_text("def worst(x, truth):\n    return (x - truth).abs().max()\n")
    Path("s.toml").write_text(
        'images = "photos/a.png"\nmetrics = ["ssim", "mine:worst"]\n'
        '[[problem]]\ntype = "deblur"\nkernel = "k.npy"\n'
        '[[method]]\nprior = "learned"\nsolver = "idbp"\niterations = 3\n'
        '[[method]]\nprior = "tv"\nsolver = "restore"\nfidelity = "bp"\n'
    )
    assert "mine:worst" in cli("run s.toml -o out").out
    x, A = tensor(photo(24)), ip.Blur(ip.kernels.uniform(3), (24, 24))
    expected = ip.idbp(A, A(x), ip.Learned(), x0=A(x), iterations=3).x, ip.restore(A(x), A).x
    for row, found in zip(results(), expected, strict=True):
        scores = ip.psnr(found, x), ip.ssim(found, x), (found - x).abs().max()
        stored = [float(row[name]) for name in ("psnr", "ssim", "mine:worst")]
        assert stored == pytest.approx([float(score) for score in scores], rel=1e-3)


def test_a_study_of_scans(cli):
    Path("scanner.py").write_text(
        "import invprob as ip, torch\n"
        "def coils(shape):\n"
        "    maps = torch.tensor([0.6, 0.8j]).view(2, 1, 1).expand(2, *shape)\n"
        "    return ip.MultiCoil(maps, torch.ones(shape, dtype=torch.bool))\n"
    )
    Path("s.toml").write_text(
        'images = "photos/b.png"\nclip = false\n'
        '[[problem]]\nname = "ct"\ntype = "custom"\noperator = "invprob:Radon"\n'
        'options = {angles = [0, 30, 60, 90, 120, 150]}\nbaselines = ["fbp"]\n'
        '[[problem]]\nname = "mri"\ntype = "custom"\noperator = "scanner:coils"\nnoise = 0.01\n'
        'baselines = ["pinv"]\n'
        '[[method]]\nprior = "tv"\nproblems = "mri"\nbeta = 1e-5\n'
        'iterations = 5\nfidelity = "ls"\n'
    )
    cli("run s.toml -o out")
    fbp, pinv, tv = (float(row["psnr"]) for row in results())
    x, A = tensor(photo(30)), ip.Radon((30, 30), range(0, 180, 30))
    assert fbp == pytest.approx(float(ip.psnr(A.fbp(A(x)), x, clip=False)), abs=1e-3)
    # These coils keep lengths, and a magnitude shows only the real part of the noise.
    eps = 0.01 * (255 * 0.01) ** 2
    error = (float((eps * x).square().mean()) + 0.01**2) / (1 + eps) ** 2
    assert pinv == pytest.approx(-10 * np.log10(error), abs=0.3)
    assert tv > 39
