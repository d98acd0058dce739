"""CZI, ND2, LIF, OME-Zarr, NIfTI and MRC, against their own libraries."""

import gzip
import shutil
from pathlib import Path

import liffile
import mrcfile
import nd2
import nibabel
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from support import blobs, cli, frames

from entropy_cli import measure

DATA = np.array([blobs(seed, (40, 56)) * np.uint16(1 + seed % 3) for seed in range(12)]).reshape(2, 2, 3, 40, 56)
FIXED = ("-m", "fixed:t=150")
AFFINE = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 7], [0, 0, 0, 1]])
AXES = [{"name": "t", "type": "time"}, {"name": "c", "type": "channel"}]
AXES += [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
PLACING = [{"type": "scale", "scale": [1, 1, 2, 0.5, 0.5]}, {"type": "translation", "translation": [0, 0, 1, 7, 9]}]


def pixels_of(path):
    return np.concatenate([pixels.ravel() for _, pixels in frames(path)])


def write_czi(path):
    with pytest.importorskip("pylibCZIrw.czi").create_czi(path, compression_options="zstd1:ExplicitLevel=1") as file:
        for t, c, z in np.ndindex(DATA.shape[:3]):
            for scene in range(2):
                file.write(DATA[t, c, z, ..., None] + scene, (100 * scene, -5), {"T": t, "C": c, "Z": z}, scene=scene)
        file.write_metadata(channel_names={0: "DAPI", 1: "GFP"}, scale_x=5e-7, scale_y=5e-7, scale_z=2e-6)


def write_zarr(path, version=2, inner=""):
    root = zarr.open_group(path, mode="a", zarr_format=version)
    group = root.require_group(inner) if inner else root
    multiscale = {"axes": AXES, "datasets": [{"path": "s0", "coordinateTransformations": PLACING}]}
    described = {"multiscales": [multiscale | ({"version": "0.4"} if version == 2 else {})]}
    described["omero"] = {"channels": [{"label": "DAPI"}, {"label": "GFP"}]}
    group.attrs.update(described if version == 2 else {"ome": described | {"version": "0.5"}})
    group.create_array("s0", data=DATA, chunks=(1, 1, 2, 16, 32))
    return root


def write_nifti(path, kind=nibabel.Nifti1Image):
    image = kind(DATA[:, 0].T.astype(">i2"), AFFINE)
    image.header.set_xyzt_units("mm", "sec"), image.header.set_slope_inter(2, -100)
    image.to_filename(path)


def write_mrc(path):
    with mrcfile.new(path, DATA[0, 0].astype("f4"), "gzip" if path.endswith("gz") else None) as file:
        file.voxel_size = (2, 3, 4)


WRITERS = {"a.czi": write_czi, "a.zarr": write_zarr, "a.nii": write_nifti, "a.mrc": write_mrc}


def test_czi_scenes_names_and_sizes():
    write_czi("a.czi")
    run = cli("threshold", "a.czi", *FIXED, "--channel", "GFP")
    places = [tuple(int(row[key]) for key in ("scene", "time", "slice")) for row in run.rows]
    assert places == list(np.ndindex(2, 2, 3))
    for scene, image in enumerate(ome_types.from_tiff(run.rows[0]["output"]).images):
        assert (image.pixels.physical_size_x, image.pixels.physical_size_z, image.pixels.channels[0].name) == (
            0.5,
            2,
            "GFP",
        )
        assert np.array_equal(tifffile.imread(run.rows[0]["output"], series=scene) > 0, DATA[:, 1] + scene > 150)
    volumes = cli("measure", "a.czi", *FIXED, "--channel", "GFP", "--volume").column("volume")
    assert list(map(float, volumes)) == [np.sum(DATA[t, 1] + scene > 150) / 2 for scene, t in np.ndindex(2, 2)]


def test_a_czi_mosaic_in_colour_with_a_gap():
    rgb = np.dstack([blobs(seed) for seed in range(3)])
    with pytest.importorskip("pylibCZIrw.czi").create_czi("a.czi") as file:
        for left in (0, 80):
            file.write(rgb[..., ::-1].copy(), (left, 0))
    assert np.array_equal(frames("a.czi")[0][1][:, 80:], rgb)
    assert f"left out {16 * 48} pixels" in cli("threshold", "a.czi").row["message"]


@pytest.mark.parametrize("version", [2, 3])
def test_a_zarr_mask_lies_on_its_input(version):
    write_zarr("in/a.ome.zarr", version)
    for words, expected in (
        ([], DATA),
        (["--channel", "GFP"], DATA[:, 1:]),
        (["--channel", "GFP", "--skip-existing"], DATA[:, 1:]),
    ):
        (output,) = set(cli("threshold", "in", *FIXED, *words).column("output"))
        group = zarr.open_group(output, mode="r", zarr_format=version)
        (multiscale,) = group.attrs.get("ome", group.attrs)["multiscales"]
        assert multiscale["axes"] == AXES and multiscale["datasets"][0]["coordinateTransformations"] == PLACING
        assert np.array_equal(group[multiscale["datasets"][0]["path"]][:], (expected > 150) * 255)
    assert sorted(path.name for path in Path("entthresh-out").glob("[!.]*")) == [
        "a.ome.fixed_t=150.zarr",
        "thresholds.csv",
    ]
    run = cli("measure", "in/a.ome.zarr/", "--labels", output, "--volume", "-o", "l.zarr")
    assert float(run.rows[0]["volume"]) == np.sum(DATA[0, 1] > 150) / 2 and len(frames("l.zarr")) == 6
    assert cli("threshold", "in/a.ome.zarr", "-o", "-").stdout[:2] == b"II"


def test_a_zarr_plate():
    root = write_zarr("p.zarr", inner="A/1/0")
    write_zarr("p.zarr", inner="B/2/0")
    root.attrs["plate"] = {"wells": [{"path": "A/1"}, {"path": "B/2"}]}
    for well in ("A/1", "B/2"):
        root[well].attrs["well"] = {"images": [{"path": "0"}]}
    run = cli("threshold", "p.zarr", *FIXED)
    assert set(run.column("scene")) == {"0", "1"}
    assert np.array_equal(pixels_of(run.rows[0]["output"]) > 0, np.tile(DATA.ravel() > 150, 2))
    zarr.save_array("plain.zarr", DATA)
    assert "no OME-Zarr image" in cli("threshold", "plain.zarr", code=1).row["message"]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
def test_a_nifti_output_lies_on_its_input(name, kind):
    write_nifti(name, kind)
    given, run = nibabel.load(name), cli("threshold", name, *FIXED)
    written = nibabel.load(run.rows[0]["output"])
    assert run.rows[0]["output"].endswith("a.fixed_t=150.nii.gz") and np.array_equal(written.affine, given.affine)
    assert np.array_equal(written.get_fdata(), (given.get_fdata() > 150) * 255)
    assert "1 skipped" in cli("threshold", name, *FIXED, "--skip-existing", "-v").stderr
    cli("quantize", name, "-m", "otsu", "-o", "q.nii")
    assert np.abs(nibabel.load("q.nii").get_fdata() - given.get_fdata()).mean() < 30
    found = measure(name, "fixed:t=150", volume=True)
    assert (found.area, found.unit) == (9 * np.sum(given.get_fdata() > 150), "mm")


@pytest.mark.parametrize("name", ["a.mrc", "a.map.gz"])
def test_mrc(name):
    write_mrc(name)
    assert np.array_equal(pixels_of(name), DATA[0, 0].ravel()) and frames(name)[0][0].metadata.pixel_size == (
        2,
        3,
        "Å",
        4,
    )
    assert ome_types.from_tiff(cli("threshold", name).rows[0]["output"]).images[0].pixels.physical_size_z == 4


@pytest.mark.parametrize("name", WRITERS)
def test_limits_are_checked_from_the_header(name, monkeypatch):
    WRITERS[name](name)
    assert "over the limit" in cli("threshold", name, "--max-pixels", "2000", code=1).row["message"]
    monkeypatch.setattr("entropy_cli.images.model.MAX_FRAMES", 2)
    assert "the limit is 2" in cli("threshold", name, code=1).row["message"]


def test_cut_and_mutated_files_give_rows_and_clear_errors():
    rng, names = np.random.default_rng(0), []
    for name in ("a.czi", "a.nii", "a.mrc"):
        WRITERS[name](name)
        data = Path(name).read_bytes()
        for cut in (data[: len(data) // 2], gzip.compress(data)[:3000]):
            Path("cut").write_bytes(cut)
            assert cli("threshold", "cut", code=1).row["status"] == "error"
        for trial in range(15):
            mutant = bytearray(data)
            mutant[rng.integers(200)] = rng.integers(256)
            names.append(f"{trial}{name}"), Path(names[-1]).write_bytes(mutant)
    run = cli("threshold", *names, "--max-pixels", 10**6, code=None)
    assert set(run.column("file")) == set(names) and not any("Error:" in row["message"][:25] for row in run.rows)
    write_zarr("b.zarr"), Path("b.zarr/s0/0.0.0.0.0").write_bytes(b"x")
    assert "damaged" in cli("threshold", "b.zarr", code=1).row["message"]


def whole_lif(path):
    with liffile.LifFile(path) as file:
        return np.concatenate([image.asarray().ravel() for image in file.images])


def whole_czi(path):
    with pytest.importorskip("pylibCZIrw.czi").open_czi(str(path)) as file:
        sizes, scenes = file.total_bounding_box, list(file.scenes_bounding_rectangle) or [None]
        places = [dict(zip("TZC", at, strict=True)) for at in np.ndindex(*(sizes[axis][1] for axis in "TZC"))]
        return np.concatenate(
            [file.read(plane=at, scene=scene)[..., ::-1].ravel() for scene in scenes for at in places]
        )


@pytest.mark.parametrize(
    ("pattern", "whole", "size"),
    [
        ("czi/CD*", whole_czi, 0.0906),
        ("czi/RGB*", whole_czi, 1.083),
        ("czi/mosaic*", whole_czi, 1.083),
        ("czi/xyz*", whole_czi, 0.1956),
        ("lif/Leica*", whole_lif, 0.1048),
        ("lif/xz*", whole_lif, 0.1403),
        ("nd2/*multi*", nd2.imread, 0.3234),
        ("nd2/*time*", nd2.imread, 0.325),
        ("nd2/*zstack*", nd2.imread, 0.3234),
        ("mrc/*3001*", mrcfile.read, 0.4587),
        ("svs/*", tifffile.imread, 0.499),
    ],
)
def test_real_files(data, pattern, whole, size):
    (path,) = (data / "instruments").glob(pattern)
    assert np.array_equal(pixels_of(path), whole(path).ravel())
    run = cli("threshold", path, "-m", "otsu")
    images = ome_types.from_tiff(run.rows[0]["output"]).images
    assert images[0].pixels.physical_size_x == pytest.approx(size, rel=1e-3)
    assert [np.mean(mask > 0) for _, mask in frames(run.rows[0]["output"])] == list(
        map(float, run.column("foreground"))
    )


def test_a_vsi_is_refused_by_name():
    tifffile.imwrite("a.tif", blobs()), shutil.move("a.tif", "a.vsi")
    assert "Olympus VSI" in cli("threshold", "a.vsi", code=1).row["message"]
