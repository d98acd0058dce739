"""`tune --network`: its weights, its training, and the files that it writes. Most tests use a tiny random encoder."""

import hashlib
import os
import subprocess
import tomllib
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
from drawing import User, chromium, discs, drawing, folder, masks_of, teach
from scipy import ndimage
from support import HAS_BROWSER, PROGRAM, SAMPLES, cli, f_measure, load, save, shell

from entropy_cli import EntthreshError, measure, read_settings, threshold, tune
from entropy_cli.core.planes import Plane
from entropy_cli.core.threads import use_threads
from entropy_cli.models import registry
from entropy_cli.models.base import COLOUR, OBJECTS
from entropy_cli.models.labels import Labels
from entropy_cli.models.training import TrainingGoal, TrainingImage, WholeFrame

MAY_DOWNLOAD = os.environ.get("ENTTHRESH_TEST_DOWNLOAD")
if not MAY_DOWNLOAD:  # with it, a missing extra is a failure
    pytest.importorskip("torch", reason='training a network needs the extra: pip install ".[network]"')

import huggingface_hub  # noqa: E402
import torch  # noqa: E402
from safetensors.torch import load_file, save_file  # noqa: E402

from entropy_cli.models.network_v1 import architecture, crops, export, graph, trainer, training, weights  # noqa: E402

pytestmark = pytest.mark.usefixtures("in_one_process")
Y, X = np.indices((96, 96))


def make_random_weights(widths=(8, 8, 12, 16)):
    """With the names and the layers of ResNet-18."""
    generator, tensors = torch.Generator().manual_seed(0), {}

    def add(name, norm, inputs, outputs, side):
        tensors[f"{name}.weight"] = torch.randn(outputs, inputs, side, side, generator=generator) / side / inputs**0.5
        for part, middle in {"weight": 1, "bias": 0, "running_mean": 0, "running_var": 1}.items():
            tensors[f"{norm}.{part}"] = middle + 0.1 * torch.randn(outputs, generator=generator)

    add("conv1", "bn1", 3, widths[0], 7)
    for number in (1, 2, 3):
        before, width, name = *widths[number - 1 : number + 1], f"layer{number}"
        for block, step in ((0, 1), (0, 2), (1, 1), (1, 2)):
            inputs = before if (block, step) == (0, 1) else width
            add(f"{name}.{block}.conv{step}", f"{name}.{block}.bn{step}", inputs, width, 3)
        add(f"{name}.0.downsample.0", f"{name}.0.downsample.1", before, width, 1)
    return tensors


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("weights") / "tiny.safetensors")
    save_file(make_random_weights(), path)
    return path


@pytest.fixture
def steps(monkeypatch):
    """Sets the length of the training, which is short to begin with; and keeps it off any graphics card."""
    monkeypatch.setattr(training, "_choose_device", lambda: "cpu")
    monkeypatch.setattr(training, "STEPS", 80)
    monkeypatch.setattr(training, "_CROPS_PER_STEP", 6)
    return lambda count: monkeypatch.setattr(training, "STEPS", count)


@pytest.fixture
def network_wins(monkeypatch, steps):
    monkeypatch.setattr("entropy_cli.tuning.result.TuningResult.best", property(lambda self: self.candidates[-1]))
    monkeypatch.setattr("entropy_cli.tuning.result.TuningResult.favourite", property(lambda self: self.candidates[-1]))


def pairs(seed):
    """Four pairs of bright discs that overlap, and their labels."""
    rng, distances = np.random.default_rng(seed), []
    for y, x in ((24, 24), (24, 72), (72, 24), (72, 72)):
        angle, (y, x) = rng.uniform(0, np.pi), rng.uniform(-4, 4, 2) + np.array([y, x])
        distances += [np.hypot(Y - y - side * np.sin(angle), X - x - side * np.cos(angle)) for side in (-8, 8)]
    labels = np.where(np.min(distances, axis=0) < 9, 1 + np.argmin(distances, axis=0), 0).astype("u1")
    return rng.normal(60 + ndimage.gaussian_filter(90.0 * (labels > 0), 1), 12).astype("u1"), labels


IMAGES, LABELS = map(list, zip(*map(pairs, range(4)), strict=True))


def save_examples():
    for number in range(3):
        save(f"in/{number}.png", IMAGES[number]), save(f"gt/{number}.png", LABELS[number])
    return "tune", "in", "--truth", "gt", "--network"


def prepare(tiny, examples, channels=("luma",), from_strokes=False, variant=0):
    """Each example is a list of planes, and a plane of labels."""
    images = [TrainingImage(lambda planes=planes: planes, Labels(labels)) for planes, labels in examples]
    made = registry.make_network_trainer(tiny, lambda _: None)
    return made.prepare(images, TrainingGoal(channels, from_strokes, False), made.variants[variant], lambda _: None)


def predict(model, *arrays):
    return model.predict(list(map(Plane.of, arrays))).get_plane(OBJECTS).whole().values


@pytest.mark.skipif(not MAY_DOWNLOAD, reason="ENTTHRESH_TEST_DOWNLOAD is unset: it lets a test fetch 47 MB and train")
def test_with_the_published_weights_it_counts_the_sample():
    images, truth = SAMPLES / "culture", SAMPLES / "truth/culture"
    words = ["tune", images, "--truth", truth, "--split", "--network", "-o", "lab.toml", "--report", "r.html"]
    fresh_cache = os.environ | {"HF_HUB_CACHE": os.path.abspath("cache")}
    done = subprocess.run([*PROGRAM, *map(str, words)], capture_output=True, text=True, env=fresh_cache)
    assert done.returncode == 0 and "Chose a network" in done.stdout, done.stderr
    assert "downloading the pretrained weights once" in done.stderr and "Apache 2.0" in done.stderr
    assert float(Path("lab.toml").read_text().split("object F1 ")[1].split(".\n")[0]) > 95
    rows = shell("measure", "--settings", "lab.toml", images).rows
    assert int(rows[0]["objects"]) == len(np.unique(load(next(truth.glob("a.*"))))) - 1
    assert {(row["status"], row["warning"]) for row in rows} == {("ok", "")}


def test_it_parts_touching_objects_and_both_files_move_together(tiny, network_wins, steps):
    steps(400)
    run = cli(*save_examples(), "--weights", tiny, "--split", "-o", "out/lab.toml", "--report", "r.html")
    assert b"keep lab.onnx beside it" in run.stdout and "differs from the published weights" in run.stderr
    os.rename("out", "moved")
    stored = tomllib.loads(Path("moved/lab.toml").read_text())["model"]
    assert stored["sha256"] == hashlib.sha256(Path("moved", stored["name"]).read_bytes()).hexdigest()
    options = read_settings("moved/lab.toml") | {"split_by": None, "split_scale": None, "split": True}
    result = measure(IMAGES[3], **options)
    assert result.labels.max() == 8 and "learned depths" in result.message
    assert f_measure(result.labels, LABELS[3]) > 0.93


def test_the_painting_page_can_outline_a_window_with_a_saved_network(tiny, steps):
    model = prepare(tiny, [([Plane.of(IMAGES[0])], Plane.of(LABELS[0] > 0))]).train([0], True)
    large = np.tile(IMAGES[3], (3, 3))
    adapted = registry.make_trainers()[0].adapt_to_frame(model, WholeFrame(0, lambda: [Plane.of(large)]))
    assert f_measure(predict(adapted, large[:96, :192]) > 0.5, predict(model, large)[:96, :192] > 0.5) > 0.98


def test_the_same_examples_give_the_same_files_with_any_jobs(tiny, network_wins, steps):
    steps(8)
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    for jobs in (1, 3):
        cli(*save_examples(), "--weights", tiny, "-j", jobs, "-o", f"{jobs}/lab.toml")
    for name in ("lab.toml", "lab.onnx"):
        assert Path("1", name).read_bytes() == Path("3", name).read_bytes()
    assert torch.get_num_threads() == threads and torch.equal(torch.get_rng_state(), state)


def test_crops_do_not_depend_on_opencvs_own_threads():
    """In a program that uses the library they are on, and a call that finds them busy goes without."""
    planes = np.random.default_rng(0).random((2, 96, 96))
    source, before = crops.CropSource.from_planes(planes[:1], planes, *planes), cv2.getNumThreads()
    cut = []
    for count in (1, 2, 8):
        cv2.setNumThreads(count)
        cut.append([np.dstack(source.cut_crop(np.random.default_rng(seed))) for seed in range(200)])
    cv2.setNumThreads(before)
    assert np.array_equal(cut[0], cut[1]) and np.array_equal(cut[0], cut[2])


def test_the_library_learns_from_strokes_and_saves_both_files(tiny, network_wins):
    strokes = [np.where(Y % 24 == 0, 1 + (labels > 0), 0).astype("u1") for labels in LABELS[:3]]
    with pytest.warns(UserWarning, match="differs from the published"), torch.no_grad():
        tuning = tune(IMAGES[:3], strokes, scribbles=True, network=True, weights=Path(tiny))
    tuning.save(Path("a.b.toml"))
    masks = [threshold(IMAGES[3], **each).apply(IMAGES[3]) for each in (tuning, read_settings("a.b.toml"))]
    assert np.array_equal(*masks) and f_measure(masks[0], LABELS[3]) > 0.88
    assert os.path.isfile("a.b.onnx") and "from-strokes = true" in Path("a.b.toml").read_text()


def test_it_learns_from_one_of_many_channels_with_nan_and_partial_labels(tiny, network_wins):
    rng, is_labelled = np.random.default_rng(0), X < 60
    for number, (image, labels) in enumerate(zip(IMAGES, LABELS, strict=True)):
        stack = rng.normal(500, 50, (6, *image.shape)).astype("f4")
        stack[4], stack[1, :9, :9] = image, np.nan
        os.makedirs("in", exist_ok=True)
        tifffile.imwrite(f"in/{number}.tif", stack, imagej=True, metadata={"axes": "CYX"})
        if number < 3:  # the labels outside the mask say the opposite
            save(f"gt/{number}.png", (labels > 0) == is_labelled), save(f"parts/{number}.png", is_labelled)
    cli("tune", "in", "--truth", "gt", "--mask", "parts", "--network", "--weights", tiny)
    row = cli("threshold", "in/3.tif", "--settings", "entthresh.toml", "--format", "png").row
    assert f_measure(load(row["output"]), LABELS[3]) > 0.9 and "left out 81 pixels" in row["message"]


def test_it_learns_hues_of_equal_brightness_from_a_lone_image(tiny, network_wins):
    rng = np.random.default_rng(0)
    colours = [np.where(labels[..., None] > 0, (160, 100, 100), (100, 130, 100)) for labels in LABELS]
    pictures = [rng.normal(colour, 8).astype("u1") for colour in colours]
    with pytest.warns(UserWarning):
        tuning = tune(pictures[0], LABELS[0] > 0, network=True, weights=tiny)
    assert f_measure(threshold(pictures[3], **tuning).apply(pictures[3]), LABELS[3]) > 0.9


@pytest.mark.parametrize("variant", [0, 1], ids=["relative", "absolute"])
def test_large_objects_are_shrunk_and_artefacts_change_the_mask_only_nearby(tiny, steps, variant):
    truths = [ndimage.zoom(labels > 0, 4.01, order=0)[:, :-2] for labels in LABELS]  # to odd sides
    images = [np.random.default_rng(0).normal(600 + 900 * truth, 150).clip(1).astype("u2") for truth in truths]
    examples = [([Plane.of(image)], Plane.of(truth)) for image, truth in zip(images[:3], truths, strict=False)]
    model = prepare(tiny, examples, variant=variant).train(range(3), True)
    clean = predict(model, images[3]) > 0.5
    assert model.downscale == 2 and f_measure(clean, truths[3]) > 0.95
    marked = images[3].copy()
    marked[-12:-4, 100:300], marked[:, :6] = 65535, 0
    assert f_measure((predict(model, marked) > 0.5)[:-30, 24:], clean[:-30, 24:]) > 0.99


@pytest.mark.parametrize("from_strokes", [False, True])
def test_a_folds_network_knows_nothing_of_its_test_images_labels(tiny, steps, from_strokes):
    steps(4)

    def train_folds(last_labels):
        labelled = zip(IMAGES[:3], [*LABELS[:2], last_labels], strict=True)
        valid = Y % 8 == 0 if from_strokes else None
        examples = [([Plane.of(image)], Plane.of(labels > 0, valid)) for image, labels in labelled]
        with use_threads(2):
            models = prepare(tiny, examples, from_strokes=from_strokes).train_folds([[1, 2], [0, 2], [0, 1]], print)
        return [model.graph.sha256 for model in (*models.by_fold, models.make_final())]

    assert np.equal(train_folds(LABELS[2]), train_folds(LABELS[3])).tolist() == [False, False, True, False]


@pytest.mark.parametrize(("count", "seen"), [(2, [{1}, {0}, {0, 1}]), (5, [{1, 2, 4}, {0, 2, 3}, {0, 1, 3, 4}])])
def test_three_decoders_serve_any_number_of_folds(tiny, steps, monkeypatch, count, seen):
    steps(2)
    members = []

    def note_members(*arguments):
        members.extend(arguments[2])
        return training.train_decoders(*arguments)

    monkeypatch.setattr(trainer, "train_decoders", note_members)
    examples = [([Plane.of(IMAGES[0])], Plane.of(LABELS[0] > 0)) for _ in range(count)]
    folds = [[index for index in range(count) if index != test] for test in range(count)]
    hashes = [model.graph.sha256 for model in prepare(tiny, examples).train_folds(folds, print).by_fold]
    assert [member.images for member in members] == seen and hashes[3:] == hashes[: max(0, count - 3)]


def test_opencv_gives_the_numbers_of_pytorch():
    torch.manual_seed(0)
    encoder = architecture.Encoder(make_random_weights()).adapt_to_channels(torch.randn(3, 5))
    decoders = [architecture.Decoder(5, encoder.widths, [0.3, 0.6]) for _ in range(3)]
    pixels = torch.randn(1, 5, 48, 80)
    for decoder in decoders:  # so that its batch normalisations are not the identity
        decoder(3 * pixels, encoder(3 * pixels))
    expected = sum(decoder.eval()(pixels, encoder(pixels)).sigmoid() for decoder in decoders)[0].detach().numpy() / 3
    content = export.export_onnx(architecture.Ensemble(encoder, [each.freeze() for each in decoders], 2), 5, 2)
    assert np.abs(graph.Graph(content).run(pixels[0].numpy(), 2) - expected).max() < 1e-5 < expected.std() / 100
    pytest.importorskip("onnx").checker.check_model(content, full_check=True)


def test_the_encoder_is_resnets_formula():
    tensors, pixels, functional = make_random_weights(), torch.randn(2, 3, 32, 48), torch.nn.functional

    def convolve(values, name, norm, stride=1):
        kernels = tensors[f"{name}.weight"]
        statistics = (tensors[f"{norm}.{part}"] for part in ("running_mean", "running_var", "weight", "bias"))
        return functional.batch_norm(
            functional.conv2d(values, kernels, None, stride, kernels.shape[2] // 2), *statistics
        )

    values = functional.max_pool2d(convolve(pixels, "conv1", "bn1", 2).relu(), 3, 2, 1)
    for name in (f"layer{number}.{block}" for number in (1, 2, 3) for block in (0, 1)):
        stride = 2 if name in ("layer2.0", "layer3.0") else 1
        inner = convolve(values, f"{name}.conv1", f"{name}.bn1", stride).relu()
        shortcut = convolve(values, f"{name}.downsample.0", f"{name}.downsample.1", 2) if stride == 2 else values
        values = (convolve(inner, f"{name}.conv2", f"{name}.bn2") + shortcut).relu()
    assert torch.allclose(architecture.Encoder(tensors)(pixels)[-1], values, atol=1e-4)


def test_the_loss_is_its_formula_and_ignores_unlabelled_pixels():
    logits, targets, weighting = torch.randn(2, 2, 5, 5), torch.rand(2, 2, 5, 5), (torch.rand(2, 5, 5) > 0.4).float()
    p, t, w = logits.sigmoid().double().numpy(), targets.double().numpy(), weighting.numpy()
    entropy = -(t * np.log(p) + (1 - t) * np.log(1 - p))
    dice = (2 * np.sum(w * p[:, 0] * t[:, 0]) + 1) / (np.sum(w * (p[:, 0] + t[:, 0])) + 1)
    deep = w * (0.1 + t[:, 0])
    expected = (
        np.sum(w * entropy[:, 0]) / (w.sum() + 1) + 1 - dice + 2 * np.sum(deep * entropy[:, 1]) / (deep.sum() + 1)
    )
    loss = training.compute_loss(logits.requires_grad_(), targets, weighting)
    loss.backward()
    assert loss.item() == pytest.approx(expected, rel=1e-5) and not (logits.grad * (1 - weighting[:, None])).any()


@pytest.mark.parametrize("shape", [(1, 1), (20, 300)])
def test_a_crops_labels_move_with_its_pixels_and_come_from_the_image(monkeypatch, shape):
    monkeypatch.setattr(crops, "_vary_lighting", lambda channels, rng: channels)
    rng = np.random.default_rng(0)
    planes = rng.uniform(1, 2, (5, *shape)).astype("f4")
    source = crops.CropSource.from_planes(planes, planes[:2], np.zeros(shape), np.ones(shape))
    for _ in range(30):
        channels, labels = source.cut_crop(rng)
        assert np.allclose(channels[..., :2], labels, atol=0.05) and channels.min() >= 0.999


def test_the_encoder_gets_red_green_and_blue():
    rgb = np.array([10, 200, 50])
    assert trainer.make_channel_mixing(COLOUR, np.zeros(3)) @ [rgb @ [0.299, 0.587, 0.114], 10, 50] == pytest.approx(
        rgb
    )
    assert (trainer.make_channel_mixing(("a", "b"), np.zeros(2)) @ [2, 4]).tolist() == [2, 4, 3]
    assert (trainer.make_channel_mixing(tuple("abcde"), np.array([0, 9, 0, 3, 5])) @ np.arange(5)).tolist() == [1, 3, 4]


@pytest.mark.parametrize("fault", ["text", "cut", "layer missing", "wrong shape", "nan"])
def test_wrong_weights_are_refused_before_any_work(tiny, fault):
    tensors = load_file(tiny)
    if fault == "layer missing":
        del tensors["layer3.1.bn2.bias"]
    if fault == "wrong shape":
        tensors["layer2.1.conv1.weight"] = torch.ones(12, 5, 3, 3)
    if fault == "nan":
        tensors["bn1.bias"][0] = torch.nan
    save_file(tensors, "w.bin")
    if fault in ("text", "cut"):
        Path("w.bin").write_bytes(b"<html>Please log in</html>" if fault == "text" else Path(tiny).read_bytes()[:-99])
    assert "w.bin does not hold the weights" in cli(*save_examples(), "--weights", "w.bin", code=2).stderr
    assert not os.path.exists("entthresh.toml")


def test_offline_it_names_the_way_out_before_any_work():
    offline = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HUB_CACHE": os.path.abspath("cache")}
    run = shell(*save_examples(), env=offline)
    assert run.code == 2 and "offline" in run.stderr and "--weights" in run.stderr and not run.stdout


def test_a_download_must_have_the_pinned_hash_and_a_cached_file_is_not_fetched_again(tiny, monkeypatch):
    calls, remarks = [], []
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", lambda *_, **options: calls.append(options) or tiny)
    with pytest.raises(EntthreshError, match="wrong hash"):
        weights.load_encoder(None, remarks.append)
    monkeypatch.setattr(weights, "SHA256", hashlib.sha256(Path(tiny).read_bytes()).hexdigest())
    assert weights.load_encoder(None, remarks.append).widths == [8, 8, 12, 16]
    assert all(call["local_files_only"] for call in calls) and not remarks


# Training waits at its first step for as long as there is a file called "hold".
HELD_TRAINING = """
import os, time
from entropy_cli.models.network_v1 import training
training.STEPS, training._CROPS_PER_STEP, training._choose_device = 80, 4, lambda: "cpu"
compute_loss = training.compute_loss
def wait_and_compute(*arguments):
    while os.path.exists("hold"):
        time.sleep(0.05)
    return compute_loss(*arguments)
training.compute_loss = wait_and_compute
"""


def test_the_page_trains_in_the_background_and_saves_the_network_that_it_shows(tiny):
    folder(), Path("hold").touch()
    with drawing("in", "--network", "--weights", tiny, prelude=HELD_TRAINING) as program:
        teach(program), program.post("train"), program.post("cancel")
        assert program.get("state", after=-1)["network"]["percent"] is None
        program.post("train"), program.paint("object", (80, 80))
        assert program.outlines()[0]["count"] == 12 and program.get("state", after=-1)["network"]["percent"] == 0
        os.unlink("hold")
        state = program.until(lambda state: state["network"]["exists"])
        assert state["source"] == "network" and state["network"]["isOutdated"]
        program.post("undo")
        shown = [program.outlines(input=number)[1] for number in (0, 1)]
        assert not program.get("state", after=-1)["network"]["isOutdated"] and f_measure(shown[1], discs()[1]) > 0.8
        program.post("train")
        program.until(lambda state: state["network"]["percent"])
        assert program.end() == 130
    Path("entthresh.onnx").write_bytes(b"the user's")
    with drawing("in", prelude="import sys; sys.modules['torch'] = None") as program:
        assert np.array_equal(program.outlines()[1], shown[0]) and "not written by tune" in program.refusal("save")
        os.unlink("entthresh.onnx")
        state = program.save()
        assert state["saved"]["files"] == ["entthresh.toml", "entthresh.onnx"] and program.end() == 0
    assert np.array_equal(np.squeeze(masks_of(state)), shown)


@pytest.mark.skipif(not HAS_BROWSER, reason="chromium is not on the PATH")
def test_the_pages_button_trains_and_cancels_and_it_says_when_strokes_are_newer(tiny):
    folder(1), Path("hold").touch()
    with chromium() as browser, drawing("in", "--network", "--weights", tiny, prelude=HELD_TRAINING) as program:
        user = User(browser, program)
        page = user.page
        assert page.is_disabled("#train") and page.is_disabled("#from-network")
        teach(program), page.click("#train"), page.click("#cancel"), page.click("#train")
        page.wait_for_selector("#progress"), os.unlink("hold")
        page.wait_for_selector("#from-network:checked"), user.settle()
        assert user.text("count").endswith(" objects") and page.is_disabled("#train")
        user.paint("o", [(80, 80)], (96, 128)), user.settle()
        assert "newer than the network" in user.text("hint") and page.is_enabled("#train")
