"""The page's network: training it in the background, while the user goes on painting."""

from __future__ import annotations

import threading
from collections.abc import Callable

from entropy_cli.core.errors import describe_error_with_path
from entropy_cli.core.options import require
from entropy_cli.core.threads import Cancelled, raise_if_cancelled, use_threads
from entropy_cli.paint.choices import NETWORK
from entropy_cli.paint.state import PageState, TrainedNetwork, TrainedState
from entropy_cli.paint.stored_models import StoredModel
from entropy_cli.tuning.options import TuningOptions
from entropy_cli.tuning.tune import fit_to_strokes


class NetworkTraining:
    """Trains one network at a time. Its `percent`, `remark` and `problem` are changed under the state's lock."""

    def __init__(self, state: PageState, options: TuningOptions, strokes_folder: str, thread_count: int) -> None:
        self.state, self.options, self.thread_count = state, options, thread_count
        self._stored = StoredModel(strokes_folder, "network")
        self.percent: int | None = None  # None unless a training is under way
        self.remark = ""  # on the download
        self.problem = ""  # why the last training failed
        self._cancel = threading.Event()
        self._is_computing = threading.Lock()  # PyTorch can crash a program that ends while it is at work

    def restore(self, complain: Callable[[str], None]) -> None:
        """Take up the network of an earlier run, if there is one. `complain` is told if that cannot be done."""
        if stored := self._stored.read(self.options, 0, complain):  # a network's outlines need no blur
            with self.state.change():
                self.state.network = TrainedNetwork(*stored)

    def start(self) -> None:
        """Begin to train on the strokes as they were last learned from, unless a training is under way."""
        with self.state.change():
            require(self.options.allows_models, "with --plain, nothing is learned")
            require(self.state.trained.settings, "a network needs strokes on objects and on the background")
            if self.percent is None:
                self.percent, self.problem, self._cancel = 0, "", threading.Event()
                threading.Thread(target=self._train, args=(self.state.trained, self._cancel), daemon=True).start()

    def cancel(self) -> None:
        """Give up the training that is under way, if any. The last network stays."""
        with self.state.change():
            self._cancel.set()
            self.percent, self.remark = None, ""

    def close(self) -> None:
        """Give up any training, and wait until it has stopped computing."""
        self.cancel()
        with self._is_computing:
            pass

    def _train(self, trained: TrainedState, cancel: threading.Event) -> None:
        """Train a network on the examples of `trained`, store it, and make it the page's choice; or say why not."""

        def report(**changes: object) -> None:
            """Set these attributes for the page, unless this training has been given up."""
            with self.state.change():
                if not cancel.is_set():
                    vars(self).update(changes)

        def report_progress(fraction: float) -> None:
            """Tell the page of each further percent."""
            if int(100 * fraction) != self.percent:
                report(percent=int(100 * fraction), remark="")

        try:
            options = self.options
            if not options.requested_trainers:
                options = options.request_network(None, lambda text: report(remark=text))
            with self._is_computing, use_threads(self.thread_count, cancel):
                raise_if_cancelled()
                (trainer,), teacher = options.requested_trainers, trained.settings.model if trained.settings else None
                settings = fit_to_strokes(trained.examples, options, trainer, teacher, report_progress)
                with self.state.change():
                    raise_if_cancelled()
                    self.state.network, self.percent = TrainedNetwork(trained.digest, settings), None
                    self._stored.write(trained.digest, settings)
                    self.state.choose({"source": NETWORK})
        except Cancelled:
            pass
        except Exception as error:
            report(percent=None, remark="", problem=describe_error_with_path(error))
