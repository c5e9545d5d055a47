"""Jobs on files and folders: nothing is lost, done twice or left out without a word."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from invprob.restoration import api
from tests.support import photo

QUICK = "--prior tv --noise 2/255 --beta 20/255^2 --iterations 3"
BLUR = f"--kernel disk:1 {QUICK}"


@pytest.fixture(autouse=True)
def _photos(cli):
    Path("photos").mkdir()
    for name, side in (("a", 24), ("b", 26), ("c", 28)):
        Image.fromarray(photo(side)).save(f"photos/{name}.png")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*.*")}


@pytest.mark.parametrize("inputs", ["photos", "photos/a.png photos/b.png photos/c.png"])
@pytest.mark.parametrize("is_after_replacing", [False, True])
def test_a_killed_job_in_place_restores_each_file_once(
    cli, monkeypatch, inputs, is_after_replacing
):
    def killed(partial, target, replace=Path.replace):
        if target.name != "b.png" or is_after_replacing:
            replace(partial, target)
        if target.name == "b.png":
            raise KeyboardInterrupt

    cli(f"deblur photos -o once {BLUR}")
    line = f"deblur {inputs} -o photos --overwrite {BLUR}"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", killed)
        cli(line, status=130)
    assert len(cli(line).out.splitlines()) == 2 - is_after_replacing
    assert cli(line).err.count("already") == 3
    assert contents("photos") == contents("once")
    Image.fromarray(photo(30)).save("photos/a.png")
    assert len(cli(line).out.splitlines()) == 1
    assert len(cli(f"upscale photos -o photos --overwrite --scale 2 {QUICK}").out.splitlines()) == 3


def test_a_stored_list_of_results_is_obeyed(cli):
    shutil.copytree(Path(__file__).parent / "stored" / "results-v1", "old")
    before = contents("old")
    assert "already" in cli(f"deblur old -o old --overwrite {BLUR}").err
    assert contents("old") == before
    Path("old/steps.png").rename("old/renamed.png")
    assert "already" in cli(line := f"deblur old -o old --overwrite {BLUR}").err
    (listed := Path("old/.invprob-results")).write_text(listed.read_text().replace(":", "="))
    assert "line 2" in cli(line, status=2).err


def test_two_names_for_one_file_restore_it_once(cli):
    cli(f"deblur photos -o once {BLUR}")
    Path("photos/link.png").symlink_to("a.png")
    cli(f"deblur photos -o photos --overwrite {BLUR}")
    assert contents("photos")["link.png"] == contents("once")["a.png"]


def test_results_beside_their_inputs_are_not_inputs(cli):
    cli(line := f"deblur photos -o photos --format bmp {BLUR}")
    first = contents("photos")
    Path("photos/a.png").rename("photos/d.png")
    printed = cli(f"{line} --overwrite")
    assert len(printed.out.splitlines()) == 3
    assert "a.bmp" in printed.err
    assert all(contents("photos")[f"{name}.bmp"] == first[f"{name}.bmp"] for name in "abc")


@pytest.mark.parametrize(
    "line",
    [
        f"deblur photos -o . {BLUR}",
        f"deblur photos/a.png -o psf.png --kernel psf.png {QUICK}",
        f"deblur photos/a.png -o link.png --kernel psf.png {QUICK}",
        f"deblur photos/a.png -o z.png --figure psf.png --kernel psf.png {QUICK}",
        f"deblur photos/a.png -o z.png --figure z.png {BLUR}",
        f"deblur photos/a.png -o photos/a.png --figure photos/a.png {BLUR}",
        f"deblur photos/a.png -o psf.png --reference psf.png {BLUR}",
        f"deblur photos/photos -o photos --reference photos {BLUR}",
        f"inpaint photos/a.png -o psf.png --mask psf.png {QUICK}",
        "degrade photos/a.png -o psf.png --kernel psf.png",
        "advise --kernel psf.png --figure psf.png",
    ],
)
def test_no_output_lands_on_another_input(cli, line):
    Path("photos/photos").mkdir()
    shutil.copy("photos/b.png", "photos/photos/a.png")
    Image.new("L", (3, 3), 255).save("psf.png")
    Path("link.png").symlink_to("psf.png")
    before = contents("."), contents("photos")
    (complaint,) = cli(f"{line} --overwrite", status=2).err.splitlines()
    assert "would replace" in complaint
    assert (contents("."), contents("photos")) == before


def test_what_is_left_out_is_mentioned(cli):
    Image.fromarray(photo(24)).save("photos/d.tga")
    Image.new("L", (3, 3), 255).save("photos/psf.png")
    Path("photos/.DS_Store").touch()
    Path("photos/more").symlink_to(Path.cwd())
    printed = cli(f"deblur photos -o out --kernel photos/psf.png {QUICK}")
    assert all(name in printed.err for name in ("d.tga", "psf.png", "more"))
    assert sorted(p.name for p in Path("out").iterdir()) == [
        ".invprob-results",
        "a.png",
        "b.png",
        "c.png",
    ]


def out_of_gpu_memory():
    raise torch.OutOfMemoryError("CUDA")


@pytest.mark.parametrize(
    "fail",
    [out_of_gpu_memory, lambda: torch.empty(2**60, dtype=torch.uint8), lambda: np.empty(2**59)],
)
def test_running_out_of_memory_fails_one_file(cli, monkeypatch, fail):
    def deblur(image, *arguments, real=api.deblur, **keywords):
        return fail() if image.values.shape[1] == 24 else real(image, *arguments, **keywords)

    monkeypatch.setattr(api, "deblur", deblur)
    assert "a.png: ran out of memory" in cli(f"deblur photos -o out {BLUR}", status=2).err
    assert set(contents("out")) == {"b.png", "c.png"}


def test_overwriting_keeps_permissions_and_links(cli):
    cli(f"deblur photos/a.png -o new.png {BLUR}")
    assert Path("new.png").stat().st_mode == Path("photos/a.png").stat().st_mode
    Path("photos/b.png").chmod(0o440)
    Path("link.png").symlink_to("photos/b.png")
    cli(f"deblur photos/a.png -o link.png --overwrite {BLUR}")
    assert Path("link.png").is_symlink()
    assert Path("photos/b.png").read_bytes() == Path("new.png").read_bytes()
    assert Path("photos/b.png").stat().st_mode & 0o777 == 0o440


def test_the_longest_name(cli):
    name = "写" * ((os.pathconf(".", "PC_NAME_MAX") - 4) // 3) + ".png"
    Path("photos/a.png").rename(name)
    cli(f"deblur {name} -o out {BLUR}")
    assert set(contents("out")) == {name}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"deblur photos {BLUR} --format image/png", "--format"),
        (f"deblur photos {BLUR} --format dng", "--format"),
        (f"deblur photos {BLUR} --iterations 1000000000", "--iterations"),
        (f"deblur photos {BLUR} --peak 0", "--peak"),
        (f"deblur photos {BLUR} --beta 0", "--beta"),
        (f"deblur photos {BLUR} --beta 1e300", "--beta"),
        (f"deblur photos {BLUR} --tile 1", "--tile"),
        (f"deblur photos {BLUR} --iteratons 3", "--iterations"),
        (f"deblur photos {BLUR} --reference nowhere", "nowhere"),
        ("deblur photos --kernel ~nobody-at-all/psf.png", "no such file"),
        ("deblur photos --kernel gaussian:1e308", "beyond the limit"),
        ("upscale photos --scale 100000", "--scale"),
        ("degrade photos/a.png --scale 100000", "--scale"),
        ("recover photos --problem sr:3 --restarts 1000000000", "--restarts"),
    ],
)
def test_an_absurd_flag_gets_one_line(cli, line, cause):
    (complaint,) = cli(f"{line} -o out", status=2).err.splitlines()
    assert cause in complaint
    assert not Path("out").exists()


def test_other_settings_are_not_passed_over(cli):
    np.save("kernel.npy", np.ones((3, 3)))
    cli(line := f"deblur photos -o out --kernel kernel.npy {QUICK}")
    before = contents("out")
    assert cli(f"{line} --json").err.count("is kept") == 3
    assert cli(f"{line} --iterations 4", status=2).err.count("other settings") == 3
    np.save("kernel.npy", np.eye(3))
    assert "other settings" in cli(line, status=2).err
    assert contents("out") == before
    cli(f"{line} --overwrite")
    assert cli(line).err.count("is kept") == 3


def test_a_stored_list_keeps_its_settings(cli):
    shutil.copytree(Path(__file__).parent / "stored" / "results-v2", "out")
    assert "is kept" in cli(f"deblur photos/a.png photos/b.png -o out {BLUR}").err
    assert (
        "a.png: was made with other" in cli(f"deblur photos -o out {BLUR} --tile 0", status=2).err
    )


def test_the_second_of_two_runs_is_refused(cli, monkeypatch):
    def beside_another_run(*arguments, run=api.run, **keywords):
        Path("new.png").write_text("theirs")
        return run(*arguments, **keywords)

    monkeypatch.setattr(api, "restore_with_lights", beside_another_run)
    assert "another run" in cli(f"deblur photos/a.png -o new.png {BLUR}", status=2).err
    assert Path("new.png").read_text() == "theirs"
    assert sorted(path.name for path in Path().iterdir()) == ["new.png", "photos"]
