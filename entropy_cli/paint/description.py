"""The state of `tune --draw` as the page gets it, in JSON."""

from __future__ import annotations

from typing import Any

from entropy_cli.batch.tasks.tune import TuningPlan
from entropy_cli.core.text import make_printable
from entropy_cli.paint.outlines import SPECK_PIXELS
from entropy_cli.paint.preview_worker import Answer
from entropy_cli.paint.saving import SavedSettings
from entropy_cli.paint.workspace import Workspace


def describe_state(workspace: Workspace, tab: int) -> dict[str, Any]:
    """Return all that a tab shows: the choices, how far learning, outlining and saving have got, and any problem.

    The state must be locked.
    """
    state, strokes, worker, saver = workspace.state, workspace.strokes, workspace.worker, workspace.saver
    in_sight, saved = worker.get_answers_in_sight(tab), saver.describe_file()
    return {
        "revision": state.revision,
        "strokes": strokes.version,
        "painted": strokes.painted_inputs,
        "canUndo": bool(strokes.done),
        "canRedo": bool(strokes.undone),
        "isLearning": worker.is_learning,
        "lacks": state.trained.missing_brush,
        "problem": make_printable(saver.problem or state.trained.problem),
        "doubts": list(map(make_printable, state.trained.doubts)),
        "choices": state.choices._asdict(),
        "source": state.source,
        "hasSettings": bool(state.settings),
        "automatic": make_printable(" ".join(state.given.methods[:1])),
        "network": _describe_network(workspace),
        "outlines": {f"{key.input}/{key.position}": _describe_answer(*entry) for key, entry in in_sight.items()},
        "mostUncertain": worker.find_most_uncertain(tab),
        "saved": saved and _describe_saved(saved, saver.plan),
        "showsSaved": saver.shows_saved,
        "isReporting": saver.is_reporting,
    }


def _describe_network(workspace: Workspace) -> dict[str, Any]:
    """Return whether there is a network, whether the strokes are newer than it, and how a training is going."""
    network, trained, training = workspace.state.network, workspace.state.trained, workspace.training
    return {
        "exists": bool(network),
        "isOutdated": bool(network and trained.strokes_version >= 0 and network.digest != trained.digest),
        "percent": training.percent,
        "remark": make_printable(training.remark),
        "problem": make_printable(training.problem),
    }


def _describe_answer(answer: Answer, is_current: bool) -> dict[str, Any]:
    """Return what the page says of a frame's outlines, such as their count of objects."""
    return {
        "number": answer.number,
        "isCurrent": is_current,
        "hasMask": bool(answer.outlines.mask),
        "count": answer.outlines.object_count,
        "specks": answer.outlines.speck_count,
        "speckPixels": SPECK_PIXELS,
        "remark": make_printable(answer.outlines.remark),
    }


def _describe_saved(saved: SavedSettings, plan: TuningPlan) -> dict[str, Any]:
    """Return the names of the files that Save wrote, the options that they stand for, and the commands to run next."""
    settings = saved.settings
    count_command, mask_command = (plan.format_next_command(settings, counts) for counts in (True, False))
    return {
        "files": list(map(make_printable, [plan.output, *(settings.model.files if settings.model else ())])),
        "words": make_printable(settings.words(settings.methods[0])),
        "countCommand": make_printable(count_command),
        "maskCommand": make_printable(mask_command) if mask_command != count_command else "",
    }
