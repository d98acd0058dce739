"""The interface of models, their registry, and the mathematics of the pixel classifier's training."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli, load, save

from entropy_cli import models, read_settings, threshold
from entropy_cli.models import registry
from entropy_cli.models.pixel_classifier_v1.network import apply_sigmoid, compute_logits
from entropy_cli.models.pixel_classifier_v2.fitting import Hyperparameters, Layers, compute_gradients, fit_network

pytestmark = pytest.mark.usefixtures("in_one_process")
GRAY = ROOT / "tests/model_version_1/gray.toml"
Y, X = np.indices((64, 96))


@pytest.fixture
def add_modules(monkeypatch):
    """Takes a folder, whose modules are then as if they lay in entropy_cli/models/."""
    before = set(sys.modules)
    yield lambda folder: monkeypatch.setattr(models, "__path__", [*models.__path__, str(folder)])
    for name in set(sys.modules) - before:
        if name.endswith(("band_v1", "pixel_classifier_v3")):
            del sys.modules[name]


def banded(seed):
    """Two discs that overlap, in a field of noise that has every value but theirs; and the discs' labels."""
    left, right = (np.hypot(Y - 30 - seed, X - centre) for centre in (30, 55))
    labels = np.where(np.minimum(left, right) < 13, 1 + (right < left), 0).astype("u1")
    rng = np.random.default_rng(seed)
    others = rng.choice([*range(100, 120), *range(130, 150)], X.shape)
    return np.where(labels, rng.integers(120, 130, X.shape), others).astype("u1"), labels


def test_a_second_kind_needs_one_module(add_modules, monkeypatch):
    add_modules(ROOT / "tests/toy_models")
    assert [trainer.title for trainer in registry.make_trainers()] == ["learned channel", "band of values"]
    monkeypatch.setattr(registry, "make_trainers", lambda make=registry.make_trainers: make()[1:])  # so that it wins
    for seed in range(3):
        save(f"in/{seed}.png", banded(seed)[0]), save(f"gt/{seed}.png", banded(seed)[1])
    run = cli("tune", "in", "--truth", "gt", "--split", "--blur", "0", "-o", "lab.toml", "--report", "r.html")
    assert b"Chose a band of values: 100.0" in run.stdout and 'kind = "band"' in Path("lab.toml").read_text()

    image, labels = banded(9)
    assert np.array_equal(threshold(image, **read_settings("lab.toml")).apply(image) > 0, labels > 0)
    row = cli("measure", save("a.png", image), "--settings", "lab.toml", "--format", "png").row
    assert row["objects"] == "2" and "split at the learned middles" in row["message"]
    assert np.mean(load(row["output"]) == labels) > 0.99
    Path("bad.toml").write_text(Path("lab.toml").read_text().replace("band = ", "bend = "))
    assert "damaged: band is missing" in cli("threshold", "a.png", "--model", "bad.toml", code=2).stderr


def test_a_new_version_takes_over_training_and_leaves_stored_models_alone(add_modules, tmp_path):
    digest = registry.load_model(GRAY).digest
    (tmp_path / "pixel_classifier_v3.py").write_text("def make_trainer():\n    return 'of version 3'\n")
    add_modules(tmp_path)
    assert registry.make_trainers() == ["of version 3"] and registry.load_model(GRAY).digest == digest
    Path("new.toml").write_text(GRAY.read_text().replace("version = 1", "version = 4"))
    assert (
        "of version 4, and this entthresh reads up to 3"
        in cli("threshold", save("a.png"), "--model", "new.toml", code=2).stderr
    )


def test_a_model_uses_no_filter_that_may_be_improved_and_nothing_else_names_a_kind():
    for path in (ROOT / "entropy_cli").rglob("*.py"):
        nodes = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        imported = [node.module.split(".") for node in nodes if node.module.startswith("entropy_cli.")]
        if "models" in path.relative_to(ROOT).parts:
            assert {parts[1] for parts in imported} <= {"core", "models"}, path
        kinds = {parts[2] for parts in imported if parts[1] == "models" and parts[2:] and "_v" in parts[2]}
        frozen = ["pixel_classifier_v1", "pixel_classifier_v2", "network_v1"]  # each may build on the earlier ones
        assert kinds <= set(frozen[: frozen.index(path.parent.name) + 1] if path.parent.name in frozen else ()), path


def literal_loss(layers, inputs, targets, weight_decay):
    cross_entropy = 0
    for pixel, wanted in zip(inputs, targets, strict=True):
        units = np.array([max(0, row[:-1] @ pixel + row[-1]) for row in layers.hidden])
        for row, target in zip(layers.output, wanted, strict=True):
            probability = 1 / (1 + np.exp(-(row[:-1] @ units + row[-1])))
            cross_entropy -= target * np.log(probability) + (1 - target) * np.log(1 - probability)
    return cross_entropy / len(inputs) + weight_decay / 2 * sum(np.sum(layer[:, :-1] ** 2) for layer in layers)


@pytest.mark.parametrize(("outputs", "weight_decay"), [(1, 0), (2, 0.3)])
def test_the_gradients_are_those_of_the_loss(outputs, weight_decay):
    rng = np.random.default_rng(outputs)
    layers = Layers(rng.normal(0, 0.5, (4, 6)), rng.normal(0, 0.5, (outputs, 5)))
    batch = rng.normal(size=(12, 5)), rng.integers(0, 2, (12, outputs)), weight_decay
    for layer, gradient in zip(layers, compute_gradients(layers, *batch), strict=True):
        for index in np.ndindex(layer.shape):
            losses = []
            for step in (1e-6, -2e-6):
                layer[index] += step
                losses.append(literal_loss(layers, *batch))
            layer[index] += 1e-6
            assert gradient[index] == pytest.approx((losses[0] - losses[1]) / 2e-6, abs=1e-7)


def test_a_network_learns_what_no_line_can_part_and_heeds_the_weights():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(4000, 2)).astype("f4")
    truth, is_wrong = inputs[:, 0] * inputs[:, 1] > 0, rng.random(4000) < 0.6
    targets = (truth ^ is_wrong)[:, None].astype("f4")
    layers = fit_network(inputs, targets, 1.0 - is_wrong, Hyperparameters(500, 0, 0), rng)
    assert np.mean((apply_sigmoid(compute_logits(inputs.T, *layers))[0] > 0.5) == truth) > 0.95
