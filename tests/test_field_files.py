import numpy as np
import pytest

import invprob as ip
from invprob.io.fields import read_field, write_field
from tests.support import ROOT, close

KERNELS = np.arange(1.0, 91).reshape(2, 3, 3, 5)


def test_format_1_still_opens():
    close(read_field(ROOT / "tests/stored/field-v1/field.npz").kernels, KERNELS)


@pytest.mark.parametrize("name", ["field.npz", "field.NPY"])
def test_round_trip(tmp_path, name):
    write_field(tmp_path / name, ip.KernelField(KERNELS))
    close(read_field(tmp_path / name).kernels, KERNELS)


@pytest.mark.parametrize("shape", [(5, 5), (3, 5, 5), (1, 1, 5, 5), (1, 7, 5, 5), (2, 9, 9, 3)])
def test_a_kernel_or_a_stack_is_no_field(tmp_path, shape):
    np.save(tmp_path / "k.npy", np.ones(shape))
    assert read_field(tmp_path / "k.npy") is None


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"kernels": KERNELS}, "is not a field"),
        ({"invprob_kernel_field": 2, "kernels": KERNELS}, "upgrade invprob"),
        ({"invprob_kernel_field": 1, "kernels": KERNELS[0]}, "rows, columns"),
        ({"invprob_kernel_field": 1, "kernels": np.array([None])}, "damaged"),
        ({}, "truncated"),
    ],
)
def test_refusals(tmp_path, arrays, cause):
    np.savez(path := tmp_path / "k.npz", **arrays)
    if not arrays:
        path.write_bytes(b"PK")
    with pytest.raises(ip.InputError, match=f"k.npz: .*{cause}"):
        read_field(path)
