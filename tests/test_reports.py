"""What the reports hold. Their viewer is in test_report_viewer.py."""

import shlex
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from reports import discs, find_edges, noisy, read_cards, read_commands, read_sections, save_broken, save_stack
from support import blobs, cli, load, save, table

from entropy_cli.report import budget
from entropy_cli.report.budget import PictureBudget, Pictures

pytestmark = pytest.mark.usefixtures("in_one_process")
REPORT = ["--report", "r.html"]


def correlate(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


@pytest.mark.parametrize("shape", [(603, 1272), (1200, 1920), (1, 900), (5, 3)])
def test_a_field_has_every_pixel_and_every_objects_outline(shape):
    image = noisy(discs(shape, radius=7, pitch=13))
    row = cli("measure", save("a.png", image), "-m", "otsu", "--split", *REPORT).row
    (card,) = read_cards()
    assert card.is_exact and np.array_equal(card.layers["outlines"], find_edges(load(row["output"])))
    assert correlate(card.layers["picture"], image) > 0.9


def test_a_slide_is_shrunk_and_is_read_in_strips(small_strips, monkeypatch):
    small_strips()
    monkeypatch.setattr("entropy_cli.core.planes.STRIP_PIXELS", 8192)
    monkeypatch.setattr("entropy_cli.report.pictures._MAX_DETAIL_PIXELS", 4096)
    for command in ("compare", "measure"):
        peaks = []
        for rows in (64, 512, 8192):  # the first run only does the imports
            tifffile.imwrite("a.tif", noisy(discs((rows, 256), radius=90, pitch=256)), tile=(32, 32))
            tracemalloc.start()
            cli(command, "a.tif", "-m", "otsu", "-j1", "--no-images", *REPORT)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        assert peaks[2] - peaks[1] < 8192 * 256 / 4
    assert 3000 < read_cards()[0].layers["picture"].size < 5000


@pytest.mark.parametrize("dtype", ["u2", "i2", "f4", "f8"])
def test_any_depth_is_stretched_and_masked_pixels_are_tinted(dtype):
    image, region = (noisy(discs()) + np.float64(1000)).astype(dtype), np.indices((96, 128))[1] < 96
    is_masked = ~region
    if dtype[0] == "f":
        image[:5], is_masked[:5] = np.nan, True
    tifffile.imwrite("a.tif", image)
    cli("measure", "a.tif", "-m", "otsu", "--mask", save("m.png", region), *REPORT)
    (card,) = read_cards()
    assert np.array_equal(card.layers["tints"] == 3, is_masked)
    picture = card.layers["picture"]
    assert picture[discs() & ~is_masked].mean() > 200 and picture[~discs() & ~is_masked].mean() < 50


def test_a_volume_shows_and_names_its_middle_slice():
    slices = [[noisy(discs() & False, z), noisy(discs(radius=4 + 2 * z), z)] for z in range(5)]
    row = cli("measure", save_stack("a.tif", slices, "ZCYX"), "-m", "otsu", "--channel", "1", "--volume", *REPORT).row
    (card,) = read_cards()
    assert card.caption == "12 objects, channel 1, slice 2 of 5"
    assert np.array_equal(card.layers["outlines"], find_edges(tifffile.imread(row["output"])[2]))


@pytest.mark.parametrize("scope", ["frame", "file", "batch"])
def test_flagged_frames_come_first_with_their_pictures(scope):
    stack = [noisy(discs(), z) if z not in (3, 7) else np.full((96, 128), 40, np.uint8) for z in range(15)]
    words = [save_stack("a.tif", stack, "TYX"), "-m", "otsu", "--scope", scope, *REPORT]
    titles = [f"a.tif, frame {index}" for index in (3, 7, *range(0, 15, 2))]
    cli("measure", *words)
    cards = read_cards()
    assert [card.title for card in cards] == titles and all("picture" in card.layers for card in cards)
    assert [bool(card.warning) for card in cards] == [True] * 2 + [False] * 8
    cli("compare", *words, "-m", "li")
    assert [line.partition("  ")[0] for line, _, _ in read_sections()] == titles


@pytest.mark.parametrize("command", ["measure", "compare"])
def test_errors_come_before_warnings(command):
    save("in/a.png"), save("in/b.png", np.zeros((9, 9), np.uint8)), save_broken("in/c.png")
    cli(command, "in", "-m", "otsu", *REPORT, code=1)
    page = Path("r.html").read_text("utf-8")
    assert page.index("c.png") < page.index("error: ") < page.index("b.png") < page.index("a.png")


@pytest.fixture
def model():
    """Its objects are the middle gray of channel 1, which no threshold can pick. Channel 0 is noise."""
    for seed in range(4):
        is_decoy = np.indices((96, 128))[0] >= 64
        objects, decoys = (discs(shift=3 * (seed % 3)) & rows for rows in (~is_decoy, is_decoy))
        shown = noisy(objects, seed) + np.uint8(185) * decoys
        noise = np.random.default_rng(seed + 9).integers(0, 255, objects.shape, np.uint8)
        save_stack(f"in/{seed}.tif", [noise, shown], "CYX")
        if seed < 3:
            save(f"gt/{seed}.png", objects)
    save_broken("in/broken.png")
    run = cli("tune", "in", "--truth", "gt", "-o", "lab.toml", *REPORT, code=1)
    assert 'channels = ["0", "1"]' in Path("lab.toml").read_text()
    return run


def test_tune_lists_a_broken_file_as_an_error_and_not_as_one_to_label(model):
    page = Path("r.html").read_text("utf-8")
    assert page.count("broken.png") == 1 and page.index("broken.png</span> error: ") < page.index("Labelled images")
    assert model.stderr.count("broken.png") == 1 and "label one of them" not in model.stderr
    assert read_commands()["Next"] == "entthresh threshold --settings lab.toml in"


def test_a_models_outlines_are_drawn_on_the_channel_that_shows_its_objects(model):
    shown, words = tifffile.imread("in/3.tif")[1], ["in/3.tif", "--settings", "lab.toml"]
    cards = [read_cards()[-1]]
    for command in ("threshold", "measure"):
        row = cli(command, *words, "--overlay", "-o", command, *REPORT * (command == "measure")).row
        (overlay,) = Path(command).glob("*.overlay.*")
        assert "the overlay shows channel 1" in row["message"] and correlate(load(overlay)[..., 0], shown) > 0.8
    for card in (*cards, *read_cards()):
        assert card.caption.endswith(", channel 1") and correlate(card.layers["picture"], shown) > 0.95
    save_stack("stack.tif", [tifffile.imread("in/3.tif")] * 2, "TCYX")
    cli("compare", "stack.tif", *words[1:], *REPORT)
    line, _, picture = read_sections()[1]
    assert line.strip() == "stack.tif, frame 1 channel 1" and correlate(picture, shown) > 0.95


@pytest.mark.parametrize("options", ["", "--invert --blur 1", "--flatten", "--filter median:3 --min-area 9"])
def test_compare_tells_its_options_and_marks_the_thresholds_on_the_histogram(options):
    truth = save("t.png", blobs() > 120)
    rows = cli("compare", save("a b.png"), "--truth", truth, "-mli", "-mpun", *options.split(), *REPORT).rows
    ((_, data, _),) = read_sections()
    low, high = map(float, data["range"])
    for row, tile in zip(rows, data["tiles"], strict=True):
        assert tile["isCharted"] and tile["options"] == row["settings"].strip()
        assert tile["marks"] == pytest.approx([(float(row["thresholds"]) - low) / (high - low)], abs=0.005)
    commands, best = read_commands(), max(rows, key=lambda row: float(row["f_measure"]))
    assert commands.get("Options", "") == options and data["isFiltered"] == bool(options)
    made = cli(*shlex.split(commands["Next"])[1:]).row
    assert [made[key] for key in ("method", "foreground")] == [best[key] for key in ("method", "foreground")]


def test_measures_next_command_repeats_the_run():
    first = cli("measure", "-m", "li", "--split", "-o", "my out", "--overlay", *REPORT, "--", save("-a.png"))
    commands = read_commands()
    assert commands["Options"] == "-m li --split" and "--overlay" in commands["Next"]
    again = cli(*shlex.split(commands["Next"])[1:], "--min-area", "1")
    assert again.row["objects"] == first.row["objects"] and len(table("my out/measure.csv")) == 1
    assert read_commands()["Options"] == "-m li --min-area 1 --split"


@pytest.mark.parametrize("command", ["threshold", "quantize", "compare", "measure"])
def test_advice_comes_before_the_routine_remarks(command):
    words = [command, "-m", "otsu", "--blur", "1", "--flatten", "--no-images"]
    remarks = cli(*words, save("a.png")).row["message"]
    row = cli(*words, "a.png", "--ignore", "0.5", "--channel", "r").row
    advice, found, rest = row["message"].partition(f"; {remarks}")
    assert "blurred first" in remarks and found and not rest and advice.index("--channel") < advice.index("--ignore")


def test_the_cause_of_a_status_comes_first_and_so_does_a_later_warning():
    flat = cli("threshold", save("flat.png", np.zeros((9, 9), np.uint8)), "--blur", "1", "--no-images").row
    assert flat["message"].startswith("every pixel is 0") and "blurred first" in flat["message"]
    cli("threshold", save("a.png"), "--blur", "1")
    cli("threshold", save_broken("a.png"), "--blur", "1", code=1)
    (stale,) = (row for row in table("entthresh-out/thresholds.csv") if row["warning"] == "stale")
    assert stale["message"].startswith("a later run") and stale["message"].endswith("(sigma 1)")


def fill_budget(troubles, small=100_000, detailed=1_000_000):
    """The indices of the images that keep their small pictures, and of those that keep their detail."""
    limit, pictures, layers = PictureBudget(), [], (bytes(small), bytes(detailed))
    for trouble in troubles:
        pictures.append(Pictures(*layers))
        limit.add(pictures[-1], trouble)
    assert 0.95 < sum(len(each.small) + len(each.detailed) for each in pictures) / budget.MAX_BYTES <= 1
    return ([i for i, each in enumerate(pictures) if getattr(each, name)] for name in ("small", "detailed"))


def test_detail_goes_to_the_flagged_images_and_to_a_sample_from_the_whole_run():
    flagged = range(1, 100, 4)
    shown, detailed = fill_budget("empty" if index in flagged else "" for index in range(100))
    sample = sorted(set(detailed) - set(flagged))
    assert len(shown) == 100 and set(flagged) < set(detailed) and len(sample) == 10
    assert np.diff([0, *sample, 100]).max() < 25


def test_a_warning_on_most_images_leaves_room_for_a_rare_one_and_for_a_sample():
    troubles = ["empty" if index in (333, 999) else "unused" if index % 50 else "" for index in range(1000)]
    shown, detailed = fill_budget(troubles)
    assert {333, 999} < set(detailed) < set(shown) and [troubles[index] for index in detailed].count("") == 5


@pytest.mark.parametrize("command", ["measure", "compare"])
def test_a_full_report_still_lists_every_image(command, monkeypatch):
    monkeypatch.setattr(budget, "MAX_BYTES", 500_000), monkeypatch.setattr(budget, "_MAX_SMALL_BYTES", 200_000)
    names = [save(f"in/{seed:02}.png", noisy(discs((200, 900)), seed, 30)) for seed in range(30)]
    cli(command, "in", "-m", "otsu", "--no-images", *REPORT)
    page = Path("r.html").read_text("utf-8")
    assert 350_000 < len(page) < 560_000 and all(Path(name).name in page for name in names)
    shown = page.count("<figure") + page.count("<details>")
    assert 0 < page.count("<template>") + page.count("class=detail>") < shown < 30
    assert page.count('href="#picture-') == page.count("<figure id=")


def test_a_report_does_not_depend_on_the_jobs():
    for seed in range(4):
        save_stack(f"in/{seed}.tif", [noisy(discs((256, 800)), seed + z) for z in range(3)], "TYX")
    pages = []
    for jobs in ("-j1", "-j3"):
        words = ["measure", "in", "-m", "otsu", "--no-images", jobs, *REPORT]
        subprocess.run([sys.executable, "-m", "entropy_cli", *words], check=True, capture_output=True)
        pages.append(Path("r.html").read_bytes())
    assert pages[0] == pages[1] and len(read_cards()) == 12


@pytest.mark.parametrize("words", ["measure --overlay", "compare --montage", "tune --truth t.png"])
def test_without_a_report_its_modules_are_not_loaded(words):
    hide = "sys.modules['entropy_cli.report.page'] = sys.modules['entropy_cli.report.budget'] = None"
    script = f"import sys; {hide}; from entropy_cli.cli import run; run()"
    save("t.png", blobs() > 120)
    done = subprocess.run([sys.executable, "-c", script, *words.split(), "-motsu", save("a.png")], capture_output=True)
    assert done.returncode == 0, done.stderr
