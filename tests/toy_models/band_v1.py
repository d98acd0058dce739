"""A toy kind of model, and all that one needs: the objects are the values in one band, which no threshold can pick."""

from dataclasses import replace

import cv2
import numpy as np

from entropy_cli.core.options import require
from entropy_cli.core.records import record
from entropy_cli.models.base import OBJECTS, Model, Prediction, Seeds
from entropy_cli.models.training import Trainer, TrainingSet


@record
class BandPrediction(Prediction):
    inside: object

    def get_plane(self, name):
        if name == OBJECTS:
            return self.inside
        return self.inside.map(lambda strip: cv2.erode(strip.filled(), np.ones((13, 13))), "f4", halo=6)


@record
class BandModel(Model):
    low: float
    high: float
    seed_planes = ("middles",)

    def predict(self, planes):
        inside = planes[0].map(lambda strip: np.float32((self.low <= strip.values) & (strip.values <= self.high)), "f4")
        return BandPrediction(replace(inside, limits=(0, 1)))

    def find_seeds(self, mask, outputs):
        return Seeds(mask & (outputs[0] > 0.5), 1, -outputs[0])

    def as_table(self):
        return {"kind": "band", "version": 1, "channels": list(self.channels), "band": [self.low, self.high]}


@record
class BandTrainingSet(TrainingSet):
    channels: tuple
    values: list  # of each image's objects

    def train(self, indices, is_final):
        values = np.concatenate([self.values[index] for index in indices])
        return BandModel(self.channels, float(values.min()), float(values.max()))


class BandTrainer(Trainer):
    title = "band of values"

    def prepare(self, images, goal, variant, report_progress):
        values = [image.read_planes()[0].whole().values[image.labels.plane.whole().filled() != 0] for image in images]
        return BandTrainingSet(goal.channels, values)


def load(table, path):
    require("band" in table, "band is missing")
    return BandModel(tuple(table.pop("channels")), *table.pop("band"))


def make_trainer():
    return BandTrainer()
