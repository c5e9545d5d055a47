import numpy as np
import pytest
import scipy.io
from PIL import Image

import invprob as ip
from invprob.io.kernels import load_kernel
from tests.support import close

KERNEL = np.array([[0.5, 1, 0], [2, 4.5, 1.5]])
TEXTS = [
    "0.5,1,0\n2,4.5,1.5",
    "0.5, 1, 0,\r\n\r\n2, 4.5, 1.5,\r\n,,,",
    "sep=;\n0,5;1;0\n2;4,5;1,5\n",
    "PSF of lens 3, 2 by 3\n\n  5e-1   1  0\n2\t4.5 1.5\n",
    "0,5 1 0\r2 4,5 1,5",
    "a\tb\tc\n0,5\t1\t0\n2\t4,5\t1,5",
    '"0,5","1","0"\n"2","4,5","1,5"',
    ",0,1,2\n0,0.5,1,0\n1,2,4.5,1.5",
    "```csv\n０．５,1,0\n2,4.5,1.5\n```",
    '500.0,"1,000",0\n"2,000","4,500.0","1,500"',
    "500,0;1.000;0\n2\xa0000;4.500,0;1.500",
    " ,X0,X1,X2\n1,0.5,1,0\n2,2,4.5,1.5",
    " \tC1\tC2\tC3\n1\t0.5\t1\t0\n2\t2\t4.5\t1.5",
    '"","V1","V2","V3"\n"1",0.5,1,0\n"2",2,4.5,1.5',
    '"V1" "V2" "V3"\n"1" 0.5 1 0\n"2" 2 4.5 1.5',
    "Unnamed: 0,0,1,2\n0,0.5,1,0\n1,2,4.5,1.5",
    ",Unnamed: 0,0,1,2\n0,0,0.5,1,0\n1,1,2,4.5,1.5",
    "     0    1    2\n0  0.5  1.0  0.0\n1  2.0  4.5  1.5",
    "0,1,2\n0.5,1,0\n2,4.5,1.5",
    ",a,b,c\ntop,0.5,1,0\nbottom,2,4.5,1.5",
    "a,b,c, \n0.5,1,0,1\n2,4.5,1.5,2",
    "PSF\nrow;a;b;c\n1;1;2;0\n2;4;9;3",
    "# measured\n[[0.5 1. 0.]\n [2. 4.5 1.5]]",
]


@pytest.mark.parametrize("text", TEXTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_text(tmp_path, text, encoding):
    (tmp_path / "k é.CSV").write_bytes(text.encode(encoding))
    close(load_kernel("k é.CSV", tmp_path), KERNEL / KERNEL.sum())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2\n3", "line 2 has 1"),
        ("1,2\n3,x", "'x' is not"),
        ("#DIV/0!,2\n3,4", "DIV"),
        ("n/a 1 2\n3 4 5", "n/a"),
        ("0 0\n0 0", "all zeros"),
        ("5;1,250\n7;9", "'1,250' may be thousands"),
        ("1 nan", "NaN"),
        ("", "no table"),
        ("a,b,c\n1,,2\n3,,4", r"column 2 \(b\) is empty"),
        (",1,2\n,3,4", "column 1 is empty"),
        ("X0,X1,X2\n5,1,\n3,4,", r"column 3 \(X2\) is empty"),
        ("1 5 9 5\n2 9 30 9\n3 5 9 5", "looks like row numbers"),
        ("0 1 2\n5 9 5\n9 30 9\n5 9 5", "looks like column numbers"),
    ],
)
def test_bad_text(tmp_path, text, cause):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(ip.InputError, match=cause):
        load_kernel("k.txt", tmp_path)


@pytest.mark.parametrize("heading", ["", "a b c\n"])
def test_values_that_happen_to_count_up_are_kept(tmp_path, heading):
    (tmp_path / "k.txt").write_text(heading + "1 2 3\n2 4 2\n3 2 1")
    close(load_kernel("k.txt", tmp_path), np.array([[1, 2, 3], [2, 4, 2], [3, 2, 1]]) / 20)


def test_pictures_arrays_and_margins(tmp_path):
    np.save(tmp_path / "k.npy", 7 * KERNEL)
    Image.fromarray(np.pad(40 * KERNEL, 90).astype(np.uint8)).convert("RGB").save(
        tmp_path / "k.png"
    )
    scipy.io.savemat(tmp_path / "k.mat", {"psf": KERNEL, "note": "text", "size": 3})
    for path in tmp_path.iterdir():
        close(load_kernel(str(path)), KERNEL / KERNEL.sum())


def test_one_of_several_in_a_matlab_file(tmp_path):
    scipy.io.savemat(tmp_path / "k.mat", {"first": np.ones((3, 3)), "second": KERNEL})
    for choice in ("2", "second"):
        close(load_kernel(f"k.mat:{choice}", tmp_path), KERNEL / KERNEL.sum())
    with pytest.raises(ip.InputError, match="first, second; pick one"):
        load_kernel("k.mat", tmp_path)


def test_published_matlab_files(data):
    folder = data / "kernels"
    for number in (1, 8):
        close(
            load_kernel(f"Levin09.mat:{number}", folder),
            load_kernel(f"levin{number}.npy", folder),
            1e-6,
        )
    expected = scipy.io.loadmat(folder / "kernels_12.mat")["kernels"][0, 4]
    close(load_kernel("kernels_12.mat:5", folder), expected, 1e-5)
