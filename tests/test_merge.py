import tracemalloc
from pathlib import Path

import av
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import invprob as ip
from invprob.bursts import registration
from invprob.io.bursts import frames_in
from tests.support import convolve, photo, psnr

SCENE = skimage.data.astronaut()[20:180, 140:300] / 255


def moved(scene, shift, degrees=0.0):
    turned = ndimage.rotate(scene, degrees, reshape=False, mode="reflect")
    return ndimage.shift(turned, (*shift, 0)[: scene.ndim], mode="reflect")


def views(count, scene=SCENE):
    rng = np.random.default_rng(count)
    others = (moved(scene, rng.uniform(-5, 5, 2), rng.uniform(-1, 1)) for _ in range(count - 1))
    return [view[16:-16, 16:-16].copy() for view in (scene, *others)]


def with_noise(frames, sigma):
    rng = np.random.default_rng(0)
    return [frame + rng.normal(0, sigma / 255, frame.shape) for frame in frames]


def bytes_of(frames):
    return [(255 * frame).round().clip(0, 255).astype("u1") for frame in frames]


def test_a_flow_and_an_exposure_are_found():
    rows, columns = np.mgrid[:160, :160].astype(float)
    flow = np.stack([3.3 + np.sin(columns / 30), -2.6 + np.cos(rows / 25)])
    frame, grey = SCENE.mean(2), (rows + flow[0], columns + flow[1])
    reference = torch.tensor(ndimage.map_coordinates(frame, grey, mode="reflect"))[
        None, None
    ].float()
    found = registration.registered(
        0.7 * frame[None, None] + 0.1, reference, registration.pyramid(reference)
    )
    errors = found.places((slice(None),) * 2).numpy() - grey
    assert np.median(abs(errors[:, 15:-15, 15:-15])) < 0.1
    assert float(found.gain) == pytest.approx(1 / 0.7, rel=0.02)


def test_noise_is_averaged_away_and_what_moved_leaves_no_ghost():
    frames = views(8)
    for k, frame in enumerate(frames):
        frame[90:110, 5 + 14 * k : 25 + 14 * k] = 0.1, 0.9, 0.2
    noisy = with_noise(frames, 20)
    noisy[2] = 0.8 * noisy[2] + 0.05
    merged, alone = ip.merge(noisy, reference=0).x, ip.denoise(noisy[0]).x
    assert psnr(merged, frames[0], 1) > psnr(alone, frames[0], 1) + 2.5
    assert psnr(merged[85:115], frames[0][85:115], 1) > psnr(alone[85:115], frames[0][85:115], 1)


@pytest.mark.parametrize("scale", [2, 1.5])
def test_enlarging_recovers_what_no_frame_holds(scale):
    frames = [frame[:96, :96].astype("f4") for frame in views(8, SCENE.mean(2))]
    fine = [frame.repeat(2, 0).repeat(2, 1) for frame in frames]
    side = round(96 / scale)
    small = with_noise([f.reshape(side, 192 // side, side, -1).mean((1, 3)) for f in fine], 1)
    merged, alone = ip.merge(small, scale, 0).x, ip.upscale(small[0], scale).x
    assert psnr(merged, frames[0], 1) > psnr(alone, frames[0], 1) + 3


def test_shaken_frames_are_deblurred_by_a_sharp_one_and_each_other():
    scene = SCENE.mean(2)
    shaken = [convolve(scene, ip.kernels.motion(9, angle)) for angle in (0, 45, 90, 135)]
    frames = with_noise([*shaken[:2], scene, *shaken[2:]], 8)
    merged = ip.merge(torch.tensor(np.array(frames))[:, None].float())
    assert merged.reference == 2
    assert psnr(merged.x[0, 0], scene, 1) > psnr(ip.denoise(frames[2]).x, scene, 1) + 0.3


def test_a_frame_of_another_scene_is_left_out_even_if_it_is_the_sharpest():
    frames = with_noise(views(4, SCENE.mean(2)), 5)
    merged = ip.merge([skimage.data.grass()[:128, :128] / 255, *frames])
    assert merged.reference > 0
    assert merged.notes[-1].startswith("4 of 5 frames")


def test_missing_values_are_taken_from_the_other_frames():
    frames = with_noise(views(4), 3)
    truth = frames[0].copy()
    frames[0][40:46, 30:90], frames[1][70:80] = np.nan, np.nan
    merged = ip.merge(frames, reference=0).x
    assert psnr(merged[40:46, 30:90], truth[40:46, 30:90], 1) > 30
    assert np.isfinite(merged).all()


@pytest.mark.parametrize(
    ("frames", "keywords", "message"),
    [
        ([photo()], {}, "two frames or more"),
        ([photo(), photo(48)], {}, "frame 1 is 48×48"),
        ([photo(), skimage.data.grass()[:64, :64]], {}, "no other frame shows the scene"),
        ([photo(8)] * 2, {}, "at least 24 pixels"),
        ([photo()] * 2, {"reference": 2}, "from 0 to 1"),
        ([photo()] * 2, {"scale": 0.5}, "from 1 up"),
        ([photo()] * 2, {"scale": 5000}, "the limit is"),
        ("clip.mp4", {}, "a list or an array"),
    ],
)
def test_refusals_name_their_cause(frames, keywords, message):
    with pytest.raises(ip.InputError, match=message):
        ip.merge(frames, **keywords)


def write_video(path, frames, rotation=0):
    with av.open(path, "w") as container:
        stream = container.add_stream(
            "png", width=frames[0].shape[1], height=len(frames[0]), pix_fmt="rgb24"
        )
        stream.set_display_rotation(rotation)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame)))
        container.mux(stream.encode())


def test_a_folder_a_stack_and_a_turned_video_give_one_result(cli):
    frames = [frame[:64, :80] for frame in bytes_of(with_noise(views(3), 10))]
    Path("burst").mkdir()
    for k, frame in enumerate(frames):
        exif = Image.Exif()
        exif[0x010E] = f"frame {k}"
        Image.fromarray(frame).save(f"burst/{k}.png", exif=exif)
    tifffile.imwrite("stack.tif", np.stack(frames), photometric="rgb")
    write_video("clip.mov", [np.rot90(frame, -1).copy() for frame in frames], 90)
    for source, target in (("burst", "a"), ("stack.tif", "b"), ("clip.mov", "c")):
        assert "3 of 3 frames" in cli(f"merge {source} -o {target}.png --reference 1").err
        assert np.array_equal(Image.open(f"{target}.png"), ip.merge(frames, reference=1).x)
    assert Image.open("a.png").getexif()[0x010E] == "frame 1"
    assert "invprob merge" in cli("denoise clip.mov -o d.png", status=2).err
    Image.fromarray(frames[0][:60]).save("burst/9.png")
    assert "9.png: is 80×60" in cli("merge burst -o e.png", status=2).err
    Path("cut.mov").write_bytes(Path("clip.mov").read_bytes()[:300])
    assert "cut.mov" in cli("merge cut.mov -o e.png", status=2).err


def test_memory_does_not_grow_with_a_video(tmp_path):
    frames, peaks = bytes_of(with_noise(views(4), 10)), []
    for repeats in (1, 10, 60):
        write_video(path := str(tmp_path / "clip.mov"), frames * repeats)

        class Frames:
            def __iter__(self, path=path):
                return (frame.data.copy() for _, frame in frames_in([Path(path)]))

        tracemalloc.start()
        ip.merge(Frames())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 20 * frames[0].nbytes


def test_pillow_frames_that_are_too_small_are_refused():
    with pytest.raises(ip.InputError, match=r"not of shape \(8, 12\)"):
        ip.merge([Image.new("L", (12, 8))] * 2)
