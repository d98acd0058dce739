"""The table of file formats: which reader claims a path, and which extensions can be written."""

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

HEADER_BYTES = 1024  # how much of a file's start is matched against the readers' signatures
GZIP_SIGNATURE = b"\x1f\x8b"
HISTOGRAM_SUFFIXES = frozenset({".csv", ".tsv", ".txt"})  # a file with any of these is a histogram if it is no image

# From an output's extension to its format. The first extension of each format is the default.
OUTPUT_FORMATS = {
    "png": "png", "tif": "tiff", "tiff": "tiff", "bmp": "bmp", "gif": "gif", "webp": "webp", "jp2": "jp2", "npy": "npy",
    "pnm": "pnm", "pbm": "pnm", "pgm": "pnm", "ppm": "pnm", "pdf": "pdf", "zarr": "zarr", "nii.gz": "nifti",
    "nii": "nifti",
}  # fmt: skip


_PACKAGE = "entropy_cli.images.readers."  # of the built-in readers' modules
_JP2_SIGNATURE = rb"\0\0\0\x0cjP  "  # which old ND2 files share
# A DICOM file's header, up to the part of its class UID that tells what kind of object it holds.
_DICOM_CLASS = rb".{128}DICM.{,40}\x02\0\x02\0UI..1\.2\.840\.10008\."
_OME_ADVICE = "convert it to OME-TIFF, as with Bio-Formats' bfconvert"


@record
class Reader:
    """A file format: how to recognise it, and which module reads it.

    A plugin names its `Reader` in the entry-point group `entthresh.readers`.

    Attributes
    ----------
    format : str
        The format's name, as messages show it.
    module : str
        The module that has `read(source: Source) -> Picture`. It is imported when the format is first met. It is ""
        for a format that is recognised but not read.
    signature : bytes
        A regular expression that matches the file's first bytes.
    suffixes : str
        Extensions, in lower case, without dots and separated by spaces. The search of a folder takes a file that has
        any of them for an image, without opening it.
    needs : str
        A package that the module imports, and that only an extra installs.
    extra : str
        The name of that extra.
    by_name : bool
        The signature is weak or shared with another format, so a file must have one of the suffixes too.
    gzipped : bool
        The file may be gzipped. The signature is then matched against the content, and `read` gets the content.
    advice : str
        What to tell the user about a format that is not read.

    Examples
    --------
    >>> from entropy_cli.plugin import Reader
    >>> reader = Reader("cube", "my_package.cube", signature=rb"CUBE", suffixes="cube cub")
    >>> reader.claims("a.dat", b"CUBE 64 64 64"), reader.has_suffix("a.dat")
    (True, False)
    """

    format: str
    module: str
    signature: bytes
    suffixes: str
    needs: str = ""
    extra: str = ""
    by_name: bool = False
    gzipped: bool = False
    advice: str = ""

    def claims(self, path: str, header: bytes) -> bool:
        """Return whether a file is in this format, by its path and first bytes.

        A pipe has no path, and a folder has no header.
        """
        if not header or (self.by_name and not self.has_suffix(path)):
            return False
        if self.gzipped and header.startswith(GZIP_SIGNATURE):
            with suppress(zlib.error):
                header = zlib.decompressobj(31).decompress(header, HEADER_BYTES)
        return re.match(self.signature, header, re.DOTALL) is not None

    def has_suffix(self, path: str) -> bool:
        """Return whether a path's extension is among this format's suffixes, in upper or lower case."""
        return split_extension(path)[1][1:].lower() in self.suffixes.split()

    @property
    def installation(self) -> str:
        """Return advice on how to install the package that this reader needs."""
        return advise_installing(self.needs, self.extra)


class _ZarrReader(Reader):
    """The Zarr format, whose images are folders."""

    def claims(self, path: str, header: bytes) -> bool:
        """Return whether the path is a folder that holds a Zarr metadata file."""
        metadata_paths = (os.path.join(path, name) for name in ("zarr.json", ".zgroup", ".zarray"))
        return not header and any(map(os.path.isfile, metadata_paths))


def _define_microscopy(name: str, signature: bytes, suffixes: str, needs: str, **traits: bool) -> Reader:
    """Return the `Reader` of a format that `readers/<name>.py` reads with a package from the "microscopy" extra."""
    return Reader(name, _PACKAGE + name, signature, suffixes, needs, "microscopy", **traits)  # type: ignore[arg-type]


def _define_pillow(name: str, signature: bytes, suffixes: str = "") -> Reader:
    """Return the `Reader` of a format that Pillow reads. Without a signature, it is recognised by its suffix."""
    return Reader(name, _PACKAGE + "pillow", signature, suffixes or name, by_name=not signature)


def _define_refused(name: str, signature: bytes, suffixes: str, advice: str = "convert it to TIFF") -> Reader:
    """Return the `Reader` of a format that is recognised only so that it can be refused with advice."""
    return Reader(name, "", signature, suffixes, by_name=not signature, advice=advice)


# The first to claim a file wins: some formats are also valid TIFF or JPEG 2000, and would then show only a preview.
READERS = [
    _define_refused("DICOMDIR", _DICOM_CLASS + rb"1\.3\.10", "", "it is an index; name the folder of images"),
    _define_refused(
        "DICOM document", _DICOM_CLASS + rb"5\.1\.4\.1\.1\.(9|11|88|104|481\.[3-9])\b", "", "it holds no image"
    ),
    Reader("dicom", _PACKAGE + "dicom", rb".{128}DICM", "dcm dicom", "pydicom", "dicom"),
    Reader("png", _PACKAGE + "png", rb"\x89PNG\r\n\x1a\n", "png apng"),
    _define_refused("Olympus VSI", b"", "vsi ets", _OME_ADVICE),
    _define_refused(
        "camera raw",
        b"",
        "dng nef nrw cr2 cr3 arw sr2 orf rw2 raf pef srw 3fr iiq",
        "convert it to TIFF with a raw converter",
    ),
    _define_refused("MIRAX", b"", "mrxs", _OME_ADVICE),
    Reader("tiff", _PACKAGE + "tiff.reader", rb"II[*+]\0|MM\0[*+]", "tif tiff btf tf8 svs lsm stk"),
    _define_pillow("jpeg", rb"\xff\xd8\xff", "jpg jpeg jpe jfif"),
    _define_pillow("bmp", rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\0\0\0"),
    _define_pillow("gif", rb"GIF8[79]a"),
    _define_pillow("webp", rb"RIFF.{4}WEBP"),
    _define_microscopy("nd2", _JP2_SIGNATURE, "nd2", "nd2", by_name=True),
    Reader("jp2", _PACKAGE + "jp2", _JP2_SIGNATURE + rb"|\xff\x4f\xff\x51", "jp2 j2k j2c jpx jpf"),
    Reader("pnm", _PACKAGE + "pnm", rb"P[1-6fF]\s+(#|\d+\s+\d)", "pbm pgm ppm pnm pfm"),
    Reader("npy", _PACKAGE + "npy", rb"\x93NUMPY", "npy"),
    Reader("fits", _PACKAGE + "fits", rb"SIMPLE  =", "fits fit fts fits.gz", "astropy", "fits", gzipped=True),
    Reader("pdf", _PACKAGE + "pdf", rb"(\xef\xbb\xbf|\s)*%PDF-", "pdf"),
    Reader("jxl", _PACKAGE + "jxl", rb"\xff\x0a|\0\0\0\x0cJXL ", "jxl"),
    _define_pillow("avif", rb".{4}ftyp(avi[fs]|m[is]f1.{4,20}avi[fs])", "avif avifs"),
    Reader("heic", _PACKAGE + "heic", rb".{4}ftyp(he[iv][cxms]|m[is]f1)", "heic heif hif", "pi_heif", "heic"),
    _define_microscopy("czi", rb"ZISRAWFILE", "czi", "pylibCZIrw"),
    _define_microscopy("nd2", rb"\xda\xce\xbe\x0a", "nd2", "nd2"),
    _define_microscopy("lif", rb"\x70\0\0\0.{4}\x2a", "lif", "liffile"),
    _define_microscopy("nifti", rb".{344}n\+1\0|.{4}n\+2\0", "nii nii.gz", "nibabel", gzipped=True),
    _define_microscopy("mrc", rb".{208}MAP[ \0][\x44\x11\0]", "mrc mrcs mrc.gz", "mrcfile", gzipped=True),
    _ZarrReader("zarr", _PACKAGE + "zarr", b"", "zarr", "zarr", "microscopy"),
    _define_pillow("psd", rb"8BPS"),
    _define_pillow("qoi", rb"qoif"),
    _define_pillow("dds", rb"DDS \x7c"),
    _define_pillow("sgi", rb"\x01\xda[\0\x01][\x01\x02]\0", "sgi bw"),
    _define_pillow("sun", rb"\x59\xa6\x6a\x95", "ras"),
    _define_pillow("xpm", rb"/\* XPM \*/"),
    _define_pillow("dcx", rb"\xb1\x68\xde\x3a"),
    _define_pillow("tga", b"", "tga icb vda vst"),
    _define_pillow("fli", b"", "fli flc"),
    _define_pillow("spider", b"", "spi"),
    _define_pillow("pixar", b"", "pxr"),
    *(
        _define_pillow(name, b"")
        for name in ("pcx", "ico", "cur", "icns", "xbm", "im", "msp", "blp", "dib", "gbr", "pcd")
    ),
    _define_refused("PostScript", rb"%!PS|\xc5\xd0\xd3\xc6", "eps ps", "convert it to PDF"),
    _define_refused("DjVu", rb"AT&TFORM", "djvu djv", "convert it to PDF or TIFF"),
    _define_refused("HDF5", rb"\x89HDF", "h5 hdf5 ims", _OME_ADVICE),
    _define_refused("NRRD", rb"NRRD000", "nrrd", "convert it to NIfTI"),
    _define_refused("OpenEXR", rb"\x76\x2f\x31\x01", "exr"),
    _define_refused("Analyze or MetaImage", b"", "hdr mha mhd", "convert it to NIfTI"),
    _define_refused("Olympus", b"", "oib oif oir", _OME_ADVICE),
    _define_refused("Zeiss ZVI", b"", "zvi", _OME_ADVICE),
    _define_refused("Gatan", b"", "dm3 dm4", "convert it to MRC or TIFF"),
    _define_refused("SVG", b"", "svg", "convert it to PDF or PNG"),
    _define_refused("video", b"", "avi mp4 mov mkv", "save its frames as TIFF"),
]


def split_extension(path: str) -> tuple[str, str]:
    """Split a path into stem and extension as `os.path.splitext` does, but keep the likes of `.nii.gz` together."""
    stem, extension = posixpath.splitext(path)
    inner = posixpath.splitext(stem) if extension.lower() == ".gz" else (stem, "")
    return inner[0], inner[1] + extension


def find_reader(path: str, header: bytes = b"") -> Reader | None:
    """Return the `Reader` of a file's format, recognised by its path and first bytes, or None. A folder has no header.

    Searching for plugins is slow, so they are asked only about what no built-in reader reads, and never about a folder
    without an extension.
    """
    reader = _find_first_claim(READERS, path, header)
    if (reader and reader.module) or not (header or split_extension(path.rstrip("/"))[1]):
        return reader
    return _find_first_claim(load_plugin_readers(), path, header) or reader


def find_reader_by_suffix(path: str) -> Reader | None:
    """Return the built-in reader that reads files with this path's extension, or None. The file is not opened."""
    return next((reader for reader in READERS if reader.module and reader.has_suffix(path)), None)


def _find_first_claim(readers: Iterable[Reader], path: str, header: bytes) -> Reader | None:
    """Return the first of `readers` that recognises a file as its format, by its path and first bytes, or None."""
    return next((reader for reader in readers if reader.claims(path, header)), None)


@cache
def load_plugin_readers() -> list[Reader]:
    """Load and return the readers that installed packages name in the entry-point group `entthresh.readers`."""
    readers = []

    def add_reader(plugin: object) -> None:
        """Add what an entry point names to the list, or raise a `UsageError` if it is no `Reader`."""
        if not isinstance(plugin, Reader):
            raise UsageError("it is not an entropy_cli.plugin.Reader")
        readers.append(plugin)

    load_plugins("entthresh.readers", add_reader)
    return readers


def is_image_path(output: str) -> bool:
    """Return whether the path given with `-o` is meant as a single image, and not as a folder for outputs."""
    extension, reader = split_extension(output.rstrip("/"))[1][1:].lower(), find_reader_by_suffix(output)
    is_common_format = reader is not None and reader.format in ("jpeg", "tiff", "png", "jp2", "pnm", "dicom", "fits")
    is_folder = output.endswith("/") or os.path.isdir(output)
    return (extension in OUTPUT_FORMATS or is_common_format) and not (is_folder and find_reader(output) is None)


def parse_output_extension(name: str) -> str:
    """Return the key in `OUTPUT_FORMATS` for a format's name or extension as the user typed it, such as ".TIF".

    Raises a `UsageError` for a format that is not written.
    """
    extension = name.lower().lstrip(".").replace("nifti", "nii.gz")
    if extension in ("jpg", "jpeg", "jpe", "jfif"):
        raise UsageError("JPEG is lossy and would smear the classes: use png or tiff")
    if extension not in OUTPUT_FORMATS:
        raise UsageError(f"cannot write '{name}' files: the formats are {', '.join(OUTPUT_FORMATS)}")
    return extension
