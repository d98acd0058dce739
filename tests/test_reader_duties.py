"""What every reader owes, as docs/architecture.md lists it. A case is a duty, a file, and what must come of it."""

import gzip
import io
import struct
import subprocess
import sys
from pathlib import Path

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from instruments import czi, dicom, frame_groups, lif, lif_image, nd2, placed
from support import blobs, cli, frames, geotiff, load, ome_zarr, save, table

from entropy_cli import threshold
from entropy_cli.images.formats import READERS
from entropy_cli.images.reading import open_picture

BYTES = np.stack([blobs(seed) for seed in range(6)])
DEEP = np.minimum(BYTES.astype("u2") * 23, 4095)  # with some saturated pixels
COLOUR = np.dstack(DEEP[:3])
MASK = np.uint8(255) * (blobs(noise=0) > 120)
LEFT = np.broadcast_to(np.arange(64) < 32, (48, 64))
BALL = np.uint8(200) * (np.linalg.norm(np.indices((6, 48, 64)).T - (2.5, 20, 20), axis=-1).T < 2.4)
UID = pydicom.uid


# The duties


def tells_its_bits(path, pixels=DEEP[0]):
    channel = "dab" if pixels.ndim == 3 else None
    Path("control.pnm").write_bytes(b"P%d 64 48 4095 " % (pixels.ndim + 3) + pixels.astype(">u2").tobytes())
    for options in ({"ignore": "white"}, {"flatten": True, "invert": True}, {"channel": channel}):
        found, expected = (threshold(one, "otsu", **options) for one in (path, "control.pnm"))
        assert found.thresholds == expected.thresholds


def tells_of_loss(path, is_lossy):
    save("a.png", blobs(noise=0))
    assert float(cli("compare", "-m", "otsu", "a.png", "--truth", path).row["f_measure"]) > 0.97
    assert ("lossy" in cli("measure", "a.png", "--labels", path, code=None).row["message"]) == is_lossy


def leaves_out_what_was_not_acquired(path, acquired, is_incomplete=True):
    rows = cli("threshold", "-m", "otsu", "--scope", "file", path).rows
    assert {row["thresholds"] for row in rows} - {""} == {str(threshold(acquired.reshape(1, -1), "otsu").thresholds[0])}
    assert ("incomplete" in rows[0]["warning"]) == is_incomplete


def keeps_its_axes(path, planes, places):
    """`places` has for each plane its scene, time, slice and channel, with a dot for what it has not."""
    rows = cli("threshold", "-m", "fixed:t=150", path).rows
    found = [
        "".join(row[key] if row[key].isdigit() else "." for key in ("scene", "time", "slice", "channel"))
        for row in rows
    ]
    assert found == places.split()
    for (_, pixels), (_, mask), plane in zip(frames(path), frames(rows[0]["output"]), planes, strict=True):
        assert np.array_equal(pixels.squeeze(), plane) and (
            plane.ndim == 3 or np.array_equal(mask[..., 0] > 0, plane > 150)
        )


def tells_where_it_lies(path, voxel, unit, warning=""):
    for row in cli("measure", "-m", "fixed:t=50", "--volume", path).rows:
        assert (row["objects"], row["unit"], row["warning"]) == ("1", unit, warning)
        assert float(row["volume"]) == pytest.approx(voxel * np.count_nonzero(BALL), rel=1e-5)


def is_refused(path, cause):
    assert cause in cli("threshold", path, code=1).row["message"]


def is_refused_at_once(path, cause):
    script = "import resource; resource.setrlimit(resource.RLIMIT_DATA, (1 << 30,) * 2)\n" * (sys.platform == "linux")
    script += "from entropy_cli.cli import run; run()"
    done = subprocess.run([sys.executable, "-c", script, "threshold", path], capture_output=True, text=True)
    assert done.returncode == 1 and cause in done.stderr and "memory" not in done.stderr


# The files


def raw(data):
    return lambda path: Path(path).write_bytes(data)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def pillow(pixels, **options):
    return lambda path: save(path, pixels, **options)


def edited(write, change):
    def both(path):
        write(path)
        Path(path).write_bytes(change(Path(path).read_bytes()))

    return both


def halved(write):
    return edited(write, lambda data: data[: len(data) * 6 // 10])


def flipped(write, at):
    return edited(write, lambda data: data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])


def packed(write, at, form, *values):
    return edited(write, lambda data: data[:at] + struct.pack(form, *values) + data[at + struct.calcsize(form) :])


def gzipped(write):
    return edited(write, lambda data: gzip.compress(data, 0))


def retagged(write, **tags):
    def both(path):
        write(path)
        with tifffile.TiffFile(path, mode="r+") as file:
            for name, change in tags.items():
                file.pages[0].tags[name].overwrite(change(file.pages[0].tags[name].value))

    return both


def pages(planes, *descriptions, **options):
    def write(path):
        with tifffile.TiffWriter(path) as writer:
            for plane, description in zip(planes, [*descriptions, *[None] * len(planes)], strict=False):
                tile = (16, 16) if str(description).startswith("level") else None
                writer.write(plane, description=description, metadata=None, tile=tile, **options)

    return write


def ome(planes, times, channels):
    listed = "".join(
        f'<TiffData FirstT="{at // channels}" FirstC="{at % channels}" IFD="{at}"/>' for at in range(len(planes))
    )
    sizes = f'SizeX="64" SizeY="48" SizeZ="1" SizeC="{channels}" SizeT="{times}"'
    pixels = f'<Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint8" {sizes}>{listed}</Pixels>'
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return pages(planes, f'<?xml version="1.0"?><OME xmlns="{schema}"><Image ID="Image:0">{pixels}</Image></OME>')


def named_series(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        for name, pixels in (("cells", BYTES[0]), ("label", BYTES[1]), ("macro", np.dstack(BYTES[:3]))):
            writer.write(pixels, metadata={"Name": name})


def sparse_slide(path):
    tiles = (np.dstack([BYTES[0, :, :32]] * 3), None)
    tifffile.imwrite(path, iter(tiles), shape=(48, 64, 3), dtype="u1", tile=(48, 32), photometric="rgb")


def nifti(pixels=BALL, shear=0):
    affine = np.array([[0.5, 0, 0, 0], [0, 0.5, shear, 0], [0, 0, 2, 0], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(pixels.T, affine)
    image.header.set_xyzt_units("mm")
    return raw(image.to_bytes())


def mrc(pixels=BALL, **fields):
    def write(path):
        with mrcfile.new(path, pixels.astype("f4"), overwrite=True) as file:
            file.voxel_size = 2
            for name, value in fields.items():
                setattr(file.header, name, value)

    return write


def fits_file(pixels, **options):
    def write(path):
        fits.PrimaryHDU(pixels[..., ::-1, :]).writeto(data := io.BytesIO(), **options)
        Path(path).write_bytes(data.getvalue())

    return write


def zarr_group(path, described):
    return zarr.open_group(path, mode="a").attrs.update({"ome": {"version": "0.5", **described}})


def zarr_with(first_axis=None, pixels=BYTES[:2], scale=1, **fields):
    def write(path):
        ome_zarr(path, pixels, pixels.shape)
        (multiscale,) = zarr.open_group(path).attrs["ome"]["multiscales"]
        multiscale["axes"] = [axis | {"unit": "micrometer"} for axis in multiscale["axes"]]
        multiscale["axes"][0] = first_axis or multiscale["axes"][0]
        multiscale["datasets"][0]["coordinateTransformations"][0]["scale"] = [scale] * pixels.ndim
        zarr_group(path, {"multiscales": [multiscale | fields]})

    return write


def zarr_plate(path):
    zarr_group(path, {"plate": {"wells": [{"path": f"A/{column}"} for column in range(3)]}})
    zarr.open_group(f"{path}/A", mode="a")
    for column in (0, 2):
        zarr_group(f"{path}/A/{column}", {"well": {"images": [{"path": "0"}]}})
        ome_zarr(f"{path}/A/{column}/0", BYTES[column], (48, 64))


def zarr_collection(path):
    zarr_group(path, {"bioformats2raw.layout": 3}), zarr_group(f"{path}/OME", {"series": ["0", "overview", "1"]})
    for inner, name, pixels in zip(("0", "overview", "1"), ("a", "b", "label image"), BYTES, strict=False):
        zarr_with(pixels=pixels, name=name)(f"{path}/{inner}")


def zarr_edited(inner, change):
    def write(path):
        file = Path(ome_zarr(path, BYTES, (1, 48, 64)), inner)
        file.write_bytes(change(file.read_bytes()))

    return write


def dicom_slices(order=range(6), tilt=0, slopes=(1,) * 6, step=2):
    def write(path):
        for name, z in enumerate(order):
            scaling = {"RescaleSlope": slopes[z], "RescaleIntercept": 0, "SliceThickness": 5}
            dicom(f"{path}/{name**2}.dcm", BALL[z], **placed(step * z, tilt), **scaling)
        dicom(f"{path}/DICOMDIR", BALL[0], SOPClassUID=UID.MediaStorageDirectoryStorage)
        dicom(f"{path}/outlines.dcm", BALL[0], SOPClassUID=UID.RTStructureSetStorage)

    return write


def enhanced(path):
    """Two time points, with their slices shuffled and each with a slope of its own."""
    places = [(z, time) for z in (3, 0, 5, 1, 4, 2) for time in (2, 1)]
    groups = [frame_groups(2 * z, 1 + z / 2, TemporalPositionIndex=time) for z, time in places]
    dicom(path, BALL[[z for z, _ in places]], frames=groups)


def of(write, *arguments, **options):
    return lambda path: write(path, *arguments, **options)


def jpeg_2000(**options):
    return lambda pixels: imagecodecs.jpeg2k_encode(pixels, codecformat="j2k", **options)


RGB_MASK, TWELVE = np.dstack([MASK] * 3), "<ComponentBitCount>12</ComponentBitCount>"
FEI = "[Scan]\r\nPixelWidth=2.5e-008\r\nPixelHeight=2.5e-008\r\n"
VENTANA = {"software": "Ventana", "extratags": [(700, 1, 9, b"<iScan/> ", True)]}
SLIDE = (np.dstack(BYTES[:3]), BYTES[1], BYTES[2]), "Label Image", "Probability Image", "level=0"
SHAPED = '{"shape": [3, 2, 48, 64], "axes": "TCYX"}'
STACK = lif_image(BYTES[:4])
ENDS, DAMAGED = "ends before its pixels do", "damaged"
WILD = 30000

CASES = {
    tells_its_bits: {
        "ome.tif": [tiff(DEEP[0], ome=True, metadata={"SignificantBits": 12})],
        "packed.tif": [tiff(DEEP[0], bitspersample=12)],
        "highest.tif": [tiff(COLOUR, extratags=[(281, 3, 3, (4095,) * 3, True)]), COLOUR],
        "gray.czi": [of(czi, [(DEEP[0], {})], TWELVE)],
        "colour.czi": [of(czi, [(COLOUR[..., ::-1], {})], TWELVE), COLOUR],
        "a.nd2": [of(nd2, {0: DEEP[0]}, uiBpcSignificant=12)],
        "gray.lif": [of(lif, lif_image(DEEP[0], "YX", 12))],
        "colour.lif": [of(lif, lif_image(COLOUR[..., ::-1].copy(), "YXS", 12)), COLOUR],
        "gray.dcm": [of(dicom, DEEP[0])],
        "colour.dcm": [of(dicom, COLOUR, is_rgb=True), COLOUR],
        "a.jp2": [raw(imagecodecs.jpeg2k_encode(DEEP[0], bitspersample=12))],
        "a.jxl": [raw(imagecodecs.jpegxl_encode(DEEP[0], bitspersample=12, lossless=True))],
    },
    tells_of_loss: {
        "a.jpg": [pillow(MASK), True],
        "a.avif": [pillow(MASK), True],
        "a.pdf": [pillow(MASK), True],
        "profile.webp": [pillow(MASK, icc_profile=bytes(500)), True],
        "whole.webp": [pillow(MASK, lossless=True), False],
        "lossy.jp2": [raw(imagecodecs.jpeg2k_encode(MASK, 30)), True],
        "whole.jp2": [raw(imagecodecs.jpeg2k_encode(MASK)), False],
        "lossy.jxl": [raw(imagecodecs.jpegxl_encode(MASK, distance=3)), True],
        "whole.jxl": [raw(imagecodecs.jpegxl_encode(MASK, lossless=True)), False],
        **{
            f"{codec}-{is_lossy}.tif": [tiff(RGB_MASK, compression=codec, compressionargs=arguments), is_lossy]
            for codec, arguments, is_lossy in [
                ("jpeg", {}, True),
                ("jpegxr", {"level": 0.7}, True),
                ("jpeg2000", {"level": 30}, True),
                ("jpeg2000", {}, False),
                ("webp", {"level": 70, "lossless": False}, True),
                ("webp", {"lossless": True}, False),
                ("jpegxl", {"distance": 3}, True),
                ("jpegxl", {"lossless": True}, False),
            ]
        },
        "lerc.tif": [of(geotiff, MASK[None], compress="lerc", max_z_error=9), True],
        "whole-lerc.tif": [of(geotiff, MASK[None], compress="lerc"), False],
        "jpeg.dcm": [of(dicom, MASK, UID.JPEGBaseline8Bit, imagecodecs.jpeg8_encode), True],
        "lossy.dcm": [of(dicom, MASK, UID.JPEG2000, jpeg_2000(level=30)), True],
        "whole.dcm": [of(dicom, MASK, UID.JPEG2000, jpeg_2000()), False],
        "once-lossy.dcm": [of(dicom, MASK, LossyImageCompression="01"), True],
        "a.czi": [of(czi, [(MASK, {"compression": 4, "data": imagecodecs.jpegxr_encode(MASK, 0.7)})]), True],
    },
    leaves_out_what_was_not_acquired: {
        "long-plan.ome.tif": [ome(BYTES[:3], 10**7, 1), BYTES[:3]],
        "cut-shape.tif": [pages(BYTES[:3], SHAPED), BYTES[:3]],
        "slide.tif": [sparse_slide, BYTES[0, :, :32], False],
        "mask.czi": [of(czi, [(BYTES[0], {"valid": LEFT})]), BYTES[0][LEFT], False],
        "black-and-mask.czi": [of(czi, [(MASK, {"valid": LEFT})]), MASK[LEFT], False],
        "gap.czi": [of(czi, [(BYTES[z], {"Z": z}) for z in (0, 1, 3)]), BYTES[[0, 1, 3]]],
        "stopped.czi": [of(czi, [(BYTES[t], {"T": t}) for t in (0, 1)], "<SizeT>9</SizeT>"), BYTES[:2]],
        "gap.nd2": [of(nd2, {0: DEEP[0], 2: DEEP[2]}), DEEP[[0, 2]]],
        "long-plan.nd2": [of(nd2, {0: DEEP[0], 1: DEEP[1]}, 10**7), DEEP[:2]],
        "stopped.lif": [of(lif, (*STACK[:2], STACK[2][:8000]), lif_image(BYTES[5], "YX")), BYTES[[0, 1, 5]]],
        "plate.zarr": [zarr_plate, BYTES[[0, 2]]],
        "padding.dcm": [of(dicom, DEEP[0] * LEFT, PixelPaddingValue=0), DEEP[0][LEFT], False],
    },
    keeps_its_axes: {
        "mid-time.ome.tif": [ome(BYTES[:5], 2, 2), BYTES[:5], ".0.0 .0.1 .1.0 .1.1 .2.0"],
        "named.ome.tif": [named_series, BYTES[:2], "0... 1..."],
        "first-page.tif": [pages(BYTES[:1], SHAPED), BYTES[:1], "...."],
        "four-pages.tif": [pages(BYTES[:4], SHAPED), BYTES[:4], "...0 ...1 ...0 ...1"],
        "joined.tif": [pages(BYTES[:2], SHAPED, SHAPED), BYTES[:2], "...0 ...1"],
        "cropped.tif": [pages(BYTES[:, :24], SHAPED), BYTES[:, :24], ".... " * 6],
        "ventana.tif": [pages(*SLIDE, **VENTANA), BYTES[2:3], "...."],
        "unknown-slide.tif": [pages(*SLIDE), BYTES[2:3], "...."],
        "types.czi": [of(czi, [(DEEP[0], {}), (BYTES[1], {"C": 1})]), [DEEP[0], BYTES[1]], "...0 ...1"],
        "scenes.czi": [of(czi, [(DEEP[0], {"S": 0}), (BYTES[1], {"S": 1, "X": 99})]), [DEEP[0], BYTES[1]], "0... 1..."],
        "no-slide.tif": [pages(BYTES[:2], "Label of a bottle", "level=0"), BYTES[:2], ".... ...."],
        "pyramid.czi": [of(czi, [(BYTES[0], {}), (BYTES[0, ::2, ::2], {"covers": (48, 64)})]), BYTES[:1], "...."],
        "a.nd2": [of(nd2, dict(enumerate(DEEP[:2]))), DEEP[:2], ".0.. .1.."],
        "padded.lif": [of(lif, lif_image(BYTES[:2, :, :61].copy(), padding=3)), BYTES[:2, :, :61], "..0. ..1."],
        "padded-colour.lif": [of(lif, lif_image(COLOUR[..., ::-1].copy(), "YXS", padding=6)), [COLOUR], "...."],
        "one-name.lif": [of(lif, lif_image(BYTES[0], "YX"), lif_image(BYTES[1], "YX")), BYTES[:2], "0... 1..."],
        "sweep.lif": [of(lif, lif_image(BYTES[:4].reshape(2, 2, 48, 64), "LCYX")), BYTES[:4], "...0 ...1 ...2 ...3"],
        "types.lif": [
            of(
                lif,
                (
                    [(0, 16, 0), (6144, 8, 0)],
                    [(1, 64, 2), (2, 48, 128)],
                    DEEP[0].tobytes() + BYTES[1].astype("u2").tobytes(),
                ),
            ),
            [DEEP[0], BYTES[1]],
            "...0 ...1",
        ],
        "phase.zarr": [zarr_with({"name": "phase", "type": "phase"}), BYTES[:2], "0... 1..."],
        "tile.zarr": [zarr_with({"name": "tile"}), BYTES[:2], "0... 1..."],
        "time.zarr": [zarr_with({"name": "t"}), BYTES[:2], ".0.. .1.."],
        "collection.zarr": [zarr_collection, BYTES[:2], "0... 1..."],
        "film.dcm": [of(dicom, BYTES[:2], FrameIncrementPointer=0x00181063), BYTES[:2], ".0.. .1.."],
        "stacks.dcm": [
            of(dicom, BYTES[:3], frames=[frame_groups(z, StackID=str(z % 2)) for z in range(3)]),
            BYTES[[0, 2, 1]],
            "0.0. 0.1. 1...",
        ],
        "a.nii": [nifti(BYTES[:4].reshape(2, 2, 1, 48, 64)), BYTES[:4], ".0.0 .1.0 .0.1 .1.1"],
        "volumes.mrc": [mrc(BYTES[:4].reshape(2, 2, 48, 64)), BYTES[:4], ".00. .01. .10. .11."],
        "a.fits": [fits_file(BYTES[:2], checksum=True), BYTES[:2], ".... ...."],
    },
    tells_where_it_lies: {
        "shuffled": [dicom_slices((3, 0, 5, 1, 4, 2)), 0.5, "mm"],
        "tilted": [dicom_slices(tilt=30), 0.25 * 3**0.5, "mm", "slices"],
        "slopes": [dicom_slices(slopes=(1, 1.5, 2, 2.5, 3, 1)), 0.5, "mm"],
        "one-place": [dicom_slices(step=0), 1, "px", "slices"],
        "enhanced.dcm": [enhanced, 0.5, "mm"],
        "negative.dcm": [of(dicom, BALL, PixelSpacing=[-1, -1], SliceThickness=1), 1, "px"],
        "a.mrc": [mrc(), 8, "Å"],
        "unsampled.mrc": [mrc(mx=0, my=0, mz=0), 1, "px"],
        "negative.mrc": [mrc(cella=(-9, -9, -9)), 1, "px"],
        "oblique.mrc": [mrc(cellb=(90, 90, 120)), 8, "Å", "calibration"],
        "tilted.nii": [nifti(shear=1), 0.5, "mm", "slices"],
        "sizeless.nii": [packed(nifti(), 80, "<3f", 0, 0, 0), 1, "px"],
        "a.lif": [of(lif, lif_image(BALL.copy())), 1 / 8, "um"],
        "huge.zarr": [zarr_with(pixels=BALL, scale=1e30), 1, "px"],
        "negative.ome.tif": [
            tiff(BALL, ome=True, metadata={"axes": "ZYX", "PhysicalSizeX": -1, "PhysicalSizeY": -1}),
            1,
            "px",
        ],
        "imagej.tif": [
            tiff(BALL, imagej=True, resolution=(4, 4), metadata={"axes": "ZYX", "unit": "um"}),
            1 / 16,
            "um",
            "calibration",
        ],
    },
    is_refused: {
        "crc.nii.gz": [flipped(gzipped(nifti()), 999), "CRC"],
        "crc.mrc.gz": [flipped(gzipped(mrc()), 9999), "CRC"],
        "crc.fits.gz": [flipped(gzipped(fits_file(BYTES)), 9999), "CRC"],
        "datasum.fits": [flipped(fits_file(BYTES, checksum=True), 9999), "DATASUM"],
        "crc.png": [flipped(pillow(BYTES[0], compress_level=0), 999), DAMAGED],
        "crc.tif": [flipped(tiff(BYTES[0], compression="zlib", compressionargs={"level": 0}), 999), DAMAGED],
        "short-jpeg.tif": [
            retagged(tiff(BYTES[0], compression="jpeg"), StripByteCounts=lambda one: one[0] // 2),
            "JPEG",
        ],
        "short-jpeg.dcm": [
            of(dicom, DEEP[0], UID.JPEGExtended12Bit, lambda one: imagecodecs.jpeg8_encode(one)[:900]),
            "JPEG",
        ],
        "few-frames.dcm": [of(dicom, BYTES[:1], UID.JPEG2000, jpeg_2000(), NumberOfFrames=3), DAMAGED],
        "short.czi": [of(czi, [(BYTES[0], {"data": bytes(999)})]), ENDS],
        "palm.czi": [of(czi, [(BYTES[0], {}), (BYTES[1], {"C": 1, "covers": (12, 16)})]), "PALM"],
        "short.nd2": [of(nd2, {0: DEEP[0], 1: DEEP[1, :9], 2: DEEP[2]}), ENDS],
        "lossy.nd2": [of(nd2, {0: DEEP[0]}, eCompression=1), "lossy"],
        "short.lif": [of(lif, (*STACK[:2], STACK[2][:999]), STACK), ENDS],
        "short.zarr": [zarr_edited("0/c/0/0/0", lambda data: data[:999]), DAMAGED],
        "cut.lif": [halved(of(lif, STACK)), DAMAGED],
        "cut.nd2": [halved(of(nd2, dict(enumerate(DEEP)))), DAMAGED],
        "cut.nii.gz": [halved(gzipped(nifti())), DAMAGED],
        "cut.dcm": [halved(of(dicom, DEEP)), DAMAGED],
        "cut.npy": [halved(of(np.save, BYTES)), ENDS],
        "cut.jxl": [halved(raw(imagecodecs.jpegxl_encode(BYTES[0]))), DAMAGED],
        **{f"cut.{name}": [halved(pillow(BYTES[0])), DAMAGED] for name in ("jp2", "webp", "gif", "pgm", "avif", "pdf")},
    },
    is_refused_at_once: {
        "slices.lif": [of(lif, (STACK[0], [(3, 4 * 10**8, 3072), *STACK[1][1:]], STACK[2])), "frames"],
        "plane.lif": [of(lif, ([(0, 16, 0)], [(1, WILD, 2), (2, WILD, 2 * WILD)], STACK[2])), ENDS],
        "a.nd2": [of(nd2, {0: DEEP[0]}, uiWidth=WILD, uiWidthBytes=2 * WILD, uiHeight=WILD), ENDS],
        "a.czi": [edited(of(czi, [(DEEP[0, :44, :44], {})]), lambda data: data.replace(b",\0\0\0", b"0u\0\0")), ENDS],
        "a.nii.gz": [gzipped(packed(nifti(DEEP), 42, "<3h", WILD, WILD, WILD)), ENDS],
        "a.mrc": [packed(mrc(), 0, "<3i", WILD, WILD, WILD), ENDS],
        "a.dcm": [of(dicom, DEEP[0], Rows=WILD, Columns=WILD), DAMAGED],
        "a.png": [packed(pillow(DEEP[0]), 16, ">2I", WILD, WILD), ENDS],
        "a.tif": [retagged(tiff(DEEP[0]), ImageWidth=lambda _: WILD, ImageLength=lambda _: WILD), ENDS],
        "zip.tif": [
            retagged(
                tiff(DEEP[0], compression="zlib"),
                **dict.fromkeys(("ImageWidth", "ImageLength", "RowsPerStrip"), lambda _: WILD),
            ),
            ENDS,
        ],
        "a.bmp": [packed(pillow(RGB_MASK), 18, "<2i", WILD, WILD), ENDS],
        "a.pgm": [raw(b"P5 30000 30000 65535 123"), ENDS],
        "a.npy": [
            edited(of(np.save, DEEP[0]), lambda data: data.replace(b"(48, 64), }      ", b"(30000, 30000), }")),
            ENDS,
        ],
        "a.fits": [
            edited(fits_file(DEEP[0]), lambda data: data.replace(b"   64", b"30000").replace(b"   48", b"30000")),
            ENDS,
        ],
        "a.jp2": [packed(raw(jpeg_2000()(MASK)), 8, ">2I", 10**6, 10**6), "--max-pixels"],
        "a.zarr": [zarr_edited("0/zarr.json", lambda data: data.replace(b" 6,", b" 9999999999,")), "frames"],
    },
}


@pytest.mark.parametrize(
    ("duty", "name"), [pytest.param(duty, name, id=f"{duty.__name__}-{name}") for duty in CASES for name in CASES[duty]]
)
def test_every_reader(duty, name):
    write, *expected = CASES[duty][name]
    write(name)
    duty(name, *expected)


def test_no_reader_goes_untried():
    tried = {reader.module for reader in READERS for own in CASES.values() for name in own if reader.has_suffix(name)}
    assert {reader.format for reader in READERS if reader.module not in {"", *tried}} == {"heic"}  # it has no encoder


def test_gzip_is_unpacked_once_in_whatever_order_its_frames_are_read():
    class Counted(io.BytesIO):
        total = 0

        def readinto(self, buffer):
            Counted.total += (count := super().readinto(buffer))
            return count

    gzipped(nifti(np.tile(BYTES, (20, 1, 1))))("a.nii.gz")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("entropy_cli.images.reading._open_seekable", lambda path: Counted(Path(path).read_bytes()))
        with open_picture("a.nii.gz") as picture:
            for index in reversed(range(120)):
                assert np.array_equal(next(next(picture.frames(index)).blocks(0))[..., 0], BYTES[index % 6])
    assert 1 <= Counted.total / Path("a.nii.gz").stat().st_size < 1.1


def test_pixels_that_exceed_the_stated_depth_overrule_it():
    tifffile.imwrite("a.tif", DEEP[0] * 9, ome=True, metadata={"SignificantBits": 12}), save("b.png", DEEP[0] * 9)
    found, expected = cli("quantize", "-m", "otsu", "a.tif", "b.png").rows
    assert found["warning"] == "depth" and np.array_equal(load(found["output"]), load(expected["output"]))


def test_a_quantized_picture_keeps_the_stated_depth():
    nd2("a.nd2", {0: DEEP[0]}, uiBpcSignificant=12)
    ((frame, pixels),) = frames(cli("quantize", "a.nd2", "--values", "spread").row["output"])
    assert frame.limits == (0, 4095) == (pixels.min(), pixels.max())


@pytest.mark.parametrize(("gain", "warning"), [(1, "depth"), (4, "depth"), (16, "")])
def test_a_slide_that_states_no_depth(gain, warning):
    tifffile.imwrite("a.tif", COLOUR * gain), dicom("control.dcm", COLOUR, is_rgb=True)
    found, control = cli("measure", "-m", "fixed:t=0.05", "--channel", "dab", "a.tif", "control.dcm").rows
    assert float(found["area"]) == pytest.approx(float(control["area"]), rel=0.01)
    assert ("depth" in found["warning"]) == bool(warning)


def test_white_that_is_not_stated_is_not_ignored_in_silence():
    assert "--ignore 4095" in cli("threshold", save("a.png", DEEP[0]), "--ignore", "white").row["message"]


def test_fei_states_its_pixel_size():
    tifffile.imwrite("a.tif", BALL[2], extratags=[(34682, 2, 0, FEI, True)])
    row = cli("measure", "a.tif").row
    assert (float(row["area"]), row["unit"]) == (pytest.approx(np.count_nonzero(BALL[2]) * 0.025**2), "um")


def test_a_nifti_mask_is_turned_to_lie_on_dicom_slices():
    dicom_slices((3, 0, 5, 1, 4, 2))("ct")
    shifted = np.array([[-0.5, 0, 0, 0], [0, 0.5, 0, -23.5], [0, 0, -2, 10], [0, 0, 0, 1]])  # as dcm2niix flips rows
    nibabel.Nifti1Image(BALL[::-1, ::-1].T // 200, shifted).to_filename("labels.nii")
    row = cli("measure", "--volume", "ct", "--labels", "labels.nii").row
    assert (table("entthresh-out/objects.csv")[0]["min_gray"], row["warning"]) == ("200", "")


@pytest.mark.parametrize(("order", "volume", "warning"), [(range(6), 3, ""), ((0, 1, 2, 3, 4, 4), 1, "slices")])
def test_a_given_step_replaces_that_of_the_positions(order, volume, warning):
    dicom_slices(order, tilt=30)("ct")
    row = cli("measure", "--volume", "ct", "--pixel-size", "1,1,3um").row
    assert row["warning"] == warning and (
        warning or float(row["volume"]) == pytest.approx(volume * np.count_nonzero(BALL))
    )


@pytest.mark.parametrize(
    ("heading", "line"),
    [
        ("level,count", "{},"),
        ("Gray value;Pixels", "{}"),
        ("bin start", "{}.5"),
        ("", "{}\t"),
        ("index,bin start,count", "{0},{0}0,"),
    ],
)
def test_levels_without_counts_are_refused(heading, line):
    Path("a.csv").write_text("\n".join([heading, *(line.format(level) for level in range(1, 65))]))
    is_refused("a.csv", "levels but no counts")


@pytest.mark.parametrize("first", ["", "about 2"])
def test_a_first_count_that_is_missing_shifts_no_level(first):
    Path("a.csv").write_text("\n".join(["count", first, "5", "9", "1", "7", "3"]))
    is_refused("a.csv", "line 2 has no count")
