import struct
from pathlib import Path

import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from pydicom.dataset import Dataset

import invprob as ip

STACK = np.random.default_rng(0).poisson(200, (2, 3, 20, 24)).astype("u2")


def write_czi(path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    with czi.create_czi(path) as file:
        for c, z in np.ndindex(2, 3):
            file.write(STACK[c, z], plane={"C": c, "Z": z, "T": 0})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=3e-7)


def write_zarr(path, version=2):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    group.create_array("0", data=STACK)
    axes = [{"name": "c"}, *({"name": a, "unit": "nanometer"} for a in "zyx")]
    level = {
        "path": "0",
        "coordinateTransformations": [{"type": "scale", "scale": [1, 300, 100, 100]}],
    }
    scales = {"multiscales": [{"axes": axes, "datasets": [level]}]}
    group.attrs.update(scales if version == 2 else {"ome": scales})


def write_lif(path):
    sizes = ((1, 24, 1e-7, 2), (2, 20, 1e-7, 48), (3, 3, 3e-7, 960))
    dimensions = "".join(
        f'<DimensionDescription DimID="{k}" NumberOfElements="{n}" Origin="0" Unit="m" '
        f'Length="{(n - 1) * step}" BitInc="0" BytesInc="{stride}"/>'
        for k, n, step, stride in sizes
    )
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" '
        'NameOfMeasuredQuantity="" Unit="" LUTName="Red" IsLUTInverted="0" '
        f'BytesInc="{2880 * c}" BitInc="0"/>'
        for c in range(2)
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="a"><Children><Element Name="cells">'
        f"<Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}"
        f'</Dimensions></ImageDescription></Image></Data><Memory Size="{STACK.nbytes}" '
        'MemoryBlockID="MemBlock_1"/></Element></Children></Element></LMSDataContainerHeader>'
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 34, 0x2A, STACK.nbytes, 0x2A, 10) + "MemBlock_1".encode(
        "utf-16-le"
    )
    Path(path).write_bytes(head + block + STACK.tobytes())


WRITERS = {
    "a.czi": write_czi,
    "a.lif": write_lif,
    "a.ome.zarr": write_zarr,
    "a.zarr": lambda path: write_zarr(path, 3),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_stack_keeps_its_axes_and_spacing_into_ome_tiff(cli, name):
    Path("in").mkdir()
    WRITERS[name](f"in/{name}")
    picture = ip.read(f"in/{name}")
    assert picture.axes == "CZYX"
    assert np.array_equal(picture.data, STACK)
    cli("denoise in -o out --prior tv")
    cli(f"denoise in/{name} -o one.tif --prior tv")
    for result in ("out/a.ome.tif", "one.tif"):
        assert tifffile.TiffFile(result).is_ome
        assert ip.read(result).spacing == pytest.approx({"Z": 0.3, "Y": 0.1, "X": 0.1})


def test_an_nd2_is_deconvolved_with_its_own_optics(cli, data):
    printed = cli(
        "deconvolve -o out.tif --psf widefield --iterations 3", data / "microscopy" / "stack.nd2"
    )
    assert "na 0.75, wavelength 512, index 1" in printed.err
    result = ip.read("out.tif")
    assert (result.axes, result.data.shape) == ("ZYX", (11, 128, 128))
    assert result.spacing == pytest.approx({"Z": 6, "Y": 0.3234, "X": 0.3234}, rel=1e-3)
    Path("cut.nd2").write_bytes((data / "microscopy" / "stack.nd2").read_bytes()[:9000])
    assert "cut.nd2" in cli("denoise cut.nd2 -o cut.tif", status=2).err


def test_optics_that_a_file_lacks_are_asked_for(cli):
    known = {"Channel": {"EmissionWavelength": 0.52, "EmissionWavelengthUnit": "µm"}}
    sizes = {"axes": "ZYX", "PhysicalSizeZ": 0.3, "PhysicalSizeY": 0.1, "PhysicalSizeX": 0.1}
    tifffile.imwrite("a.ome.tif", STACK[0], photometric="minisblack", metadata=sizes | known)
    assert "its na or index" in cli("deconvolve a.ome.tif -o b.tif --psf widefield", status=2).err
    assert (
        "wavelength 520" in cli("deconvolve a.ome.tif -o b.tif --psf widefield:na=0.8,index=1").err
    )


def test_a_dicom_series_is_in_order_and_in_its_units_and_leaves_the_patient_behind(cli):
    Path("series").mkdir()
    for name, z in zip("bca", range(3), strict=True):
        file = Dataset()
        file.SOPClassUID, file.SeriesInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
        file.PatientName, file.PatientID = "Secret^Name", "Secret-17"
        file.set_pixel_data(STACK[0, z], "MONOCHROME2", 16)
        file.ImagePositionPatient, file.PixelSpacing = [0, 0, 2.5 * z], [0.5, 0.7]
        file.RescaleSlope, file.RescaleIntercept = 2, -1024
        file.save_as(f"series/{name}.dcm", enforce_file_format=True)
    series = ip.read("series")
    assert np.array_equal(series.data, 2.0 * STACK[0] - 1024)
    assert series.spacing == pytest.approx({"Z": 2500, "Y": 500, "X": 700})
    cli("denoise series -o out --prior tv")
    assert ip.read("out/b.ome.tif").data.mean() == pytest.approx(series.data[0].mean(), abs=2)
    assert b"Secret" not in Path("out/b.ome.tif").read_bytes()
