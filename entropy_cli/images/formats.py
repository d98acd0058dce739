"""Which reader claims a path, and the names of the output formats."""

from __future__ import annotations

import os
import posixpath
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import cache

from entropy_cli.core.errors import UsageError
from entropy_cli.core.installing import advise_installing, load_plugins
from entropy_cli.core.records import record

HEADER_BYTES = 1024
GZIP = b"\x1f\x8b"


@record
class Reader:
    """A format. Its module has `read(source: Source) -> Picture`, and is imported when the format is first met."""

    format: str
    module: str  # empty for a format that is only known by name
    signature: bytes  # a pattern for the file's first bytes
    suffixes: str  # by which a search takes a file for an image without opening it
    needs: str = ""  # a package that only an extra installs
    extra: str = ""
    by_name: bool = False  # its signature is shared or weak, so the file must have one of the suffixes too
    gzipped: bool = False  # it may be
    advice: str = ""  # for a format that is not read

    def claims(self, path: str, header: bytes) -> bool:
        """Whether this is its format. A pipe has no path, and a folder has no header."""
        if not header or (self.by_name and not self.has_suffix(path)):
            return False
        if self.gzipped and header.startswith(GZIP):
            with suppress(zlib.error):
                header = zlib.decompressobj(31).decompress(header, HEADER_BYTES)
        return re.match(self.signature, header, re.DOTALL) is not None

    def has_suffix(self, path: str) -> bool:
        return split_extension(path)[1][1:].lower() in self.suffixes.split()

    @property
    def installation(self) -> str:
        """Advice, for when what it needs is missing."""
        return advise_installing(self.needs, self.extra)


class _Zarr(Reader):
    def claims(self, path: str, header: bytes) -> bool:
        marks = (os.path.join(path, name) for name in ("zarr.json", ".zgroup", ".zarray"))
        return not header and any(map(os.path.isfile, marks))


def _instrument(name: str, signature: bytes, suffixes: str, needs: str, **traits: bool) -> Reader:
    return Reader(name, _IN + name, signature, suffixes, needs, "microscopy", **traits)  # type: ignore[arg-type]


def _by_pillow(name: str, signature: bytes, suffixes: str = "") -> Reader:
    return Reader(name, _IN + "pillow", signature, suffixes or name, by_name=not signature)


def _unread(name: str, signature: bytes, suffixes: str, advice: str = "convert it to TIFF") -> Reader:
    return Reader(name, "", signature, suffixes, by_name=not signature, advice=advice)


_IN, _JP2 = "entropy_cli.images.readers.", rb"\0\0\0\x0cjP  "
_DICOM_CLASS = rb".{128}DICM.{,40}\x02\0\x02\0UI..1\.2\.840\.10008\."
_TO_OME = "convert it to OME-TIFF, as with Bio-Formats' bfconvert"
# In order: some formats are also valid TIFF or JPEG 2000 files, which would show only a preview.
READERS = [
    _unread("DICOMDIR", _DICOM_CLASS + rb"1\.3\.10", "", "it is an index; name the folder of images"),
    _unread("DICOM document", _DICOM_CLASS + rb"5\.1\.4\.1\.1\.(9|11|88|104|481\.[3-9])\b", "", "it holds no image"),
    Reader("dicom", _IN + "dicom", rb".{128}DICM", "dcm dicom", "pydicom", "dicom"),
    Reader("png", _IN + "png", rb"\x89PNG\r\n\x1a\n", "png apng"),
    _unread("Olympus VSI", b"", "vsi ets", _TO_OME),
    _unread("camera raw", b"", "dng nef nrw cr2 cr3 arw sr2 orf rw2 raf pef srw 3fr iiq", "develop it to TIFF"),
    _unread("MIRAX", b"", "mrxs", _TO_OME),
    Reader("tiff", _IN + "tiff.reader", rb"II[*+]\0|MM\0[*+]", "tif tiff btf tf8 svs lsm stk"),
    _by_pillow("jpeg", rb"\xff\xd8\xff", "jpg jpeg jpe jfif"),
    _by_pillow("bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    _by_pillow("gif", rb"GIF8[79]a"),
    _by_pillow("webp", rb"RIFF.{4}WEBP"),
    _instrument("nd2", _JP2, "nd2", "nd2", by_name=True),
    Reader("jp2", _IN + "jp2", _JP2 + rb"|\xff\x4f\xff\x51", "jp2 j2k j2c jpx jpf"),
    Reader("pnm", _IN + "pnm", rb"P[1-6fF]\s+(#|\d+\s+\d)", "pbm pgm ppm pnm pfm"),
    Reader("npy", _IN + "npy", rb"\x93NUMPY", "npy"),
    Reader("fits", _IN + "fits", rb"SIMPLE  =", "fits fit fts fits.gz", "astropy", "fits", gzipped=True),
    Reader("pdf", _IN + "pdf", rb"(\xef\xbb\xbf|\s)*%PDF-", "pdf"),
    Reader("jxl", _IN + "jxl", rb"\xff\x0a|\0\0\0\x0cJXL ", "jxl"),
    _by_pillow("avif", rb".{4}ftyp(avi[fs]|m[is]f1.{4,20}avi[fs])", "avif avifs"),
    Reader("heic", _IN + "heic", rb".{4}ftyp(he[iv][cxms]|m[is]f1)", "heic heif hif", "pi_heif", "heic"),
    _instrument("czi", rb"ZISRAWFILE", "czi", "pylibCZIrw"),
    _instrument("nd2", rb"\xda\xce\xbe\x0a", "nd2", "nd2"),
    _instrument("lif", rb"\x70\0\0\0.{4}\x2a", "lif", "liffile"),
    _instrument("nifti", rb".{344}n\+1\0|.{4}n\+2\0", "nii nii.gz", "nibabel", gzipped=True),
    _instrument("mrc", rb".{208}MAP[ \0][\x44\x11\0]", "mrc mrcs mrc.gz", "mrcfile", gzipped=True),
    _Zarr("zarr", _IN + "zarr", b"", "zarr", "zarr", "microscopy"),
    _by_pillow("psd", rb"8BPS"),
    _by_pillow("qoi", rb"qoif"),
    _by_pillow("dds", rb"DDS \x7c"),
    _by_pillow("sgi", rb"\x01\xda[\0\x01][\x01\x02]\0", "sgi bw"),
    _by_pillow("sun", rb"\x59\xa6\x6a\x95", "ras"),
    _by_pillow("xpm", rb"/\* XPM \*/"),
    _by_pillow("dcx", rb"\xb1\x68\xde\x3a"),
    _by_pillow("tga", b"", "tga icb vda vst"),
    _by_pillow("fli", b"", "fli flc"),
    _by_pillow("spider", b"", "spi"),
    _by_pillow("pixar", b"", "pxr"),
    *(_by_pillow(name, b"") for name in ("pcx", "ico", "cur", "icns", "xbm", "im", "msp", "blp", "dib", "gbr", "pcd")),
    _unread("PostScript", rb"%!PS|\xc5\xd0\xd3\xc6", "eps ps", "convert it to PDF"),
    _unread("DjVu", rb"AT&TFORM", "djvu djv", "convert it to PDF or TIFF"),
    _unread("HDF5", rb"\x89HDF", "h5 hdf5 ims", _TO_OME),
    _unread("NRRD", rb"NRRD000", "nrrd", "convert it to NIfTI"),
    _unread("OpenEXR", rb"\x76\x2f\x31\x01", "exr"),
    _unread("Analyze or MetaImage", b"", "hdr mha mhd", "convert it to NIfTI"),
    _unread("Olympus", b"", "oib oif oir", _TO_OME),
    _unread("Zeiss ZVI", b"", "zvi", _TO_OME),
    _unread("Gatan", b"", "dm3 dm4", "convert it to MRC or TIFF"),
    _unread("SVG", b"", "svg", "convert it to PDF or PNG"),
    _unread("video", b"", "avi mp4 mov mkv", "save its frames as TIFF"),
]
HISTOGRAM_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})

# From an output's extension to its format. The first of each format is the default.
OUTPUT_FORMATS = {
    "png": "png", "tif": "tiff", "tiff": "tiff", "bmp": "bmp", "gif": "gif", "webp": "webp", "jp2": "jp2", "npy": "npy",
    "pnm": "pnm", "pbm": "pnm", "pgm": "pnm", "ppm": "pnm", "pdf": "pdf", "zarr": "zarr", "nii.gz": "nifti",
    "nii": "nifti",
}  # fmt: skip


def split_extension(path: str) -> tuple[str, str]:
    """As `os.path.splitext`, but `.nii.gz` is one extension."""
    stem, extension = posixpath.splitext(path)
    inner = posixpath.splitext(stem) if extension.lower() == ".gz" else (stem, "")
    return inner[0], inner[1] + extension


def reader_for(path: str, header: bytes = b"") -> Reader | None:
    """The scan for plugins is slow, so they are asked only about what is left, and no folder without an extension."""
    reader = _claimant(READERS, path, header)
    if (reader and reader.module) or not (header or split_extension(path.rstrip("/"))[1]):
        return reader
    return _claimant(plugin_readers(), path, header) or reader


def reader_by_suffix(path: str) -> Reader | None:
    return next((reader for reader in READERS if reader.module and reader.has_suffix(path)), None)


def _claimant(readers: Iterable[Reader], path: str, header: bytes) -> Reader | None:
    return next((reader for reader in readers if reader.claims(path, header)), None)


@cache
def plugin_readers() -> list[Reader]:
    readers = []

    def accept(plugin: object) -> None:
        if not isinstance(plugin, Reader):
            raise UsageError("it is not an entropy_cli.plugin.Reader")
        readers.append(plugin)

    load_plugins("entthresh.readers", accept)
    return readers


def names_an_image(output: str) -> bool:
    """Whether `-o` is meant as one image, and not as a folder."""
    extension, reader = split_extension(output.rstrip("/"))[1][1:].lower(), reader_by_suffix(output)
    is_usual = reader is not None and reader.format in ("jpeg", "tiff", "png", "jp2", "pnm", "dicom", "fits")
    is_folder = output.endswith("/") or os.path.isdir(output)
    return (extension in OUTPUT_FORMATS or is_usual) and not (is_folder and reader_for(output) is None)


def output_extension(name: str) -> str:
    """The extension for a format's name or extension, as the user typed it."""
    extension = name.lower().lstrip(".").replace("nifti", "nii.gz")
    if extension in ("jpg", "jpeg", "jpe", "jfif"):
        raise UsageError("JPEG is lossy and would smear the classes: use png or tiff")
    if extension not in OUTPUT_FORMATS:
        raise UsageError(f"cannot write '{name}' files: the formats are {', '.join(OUTPUT_FORMATS)}")
    return extension
