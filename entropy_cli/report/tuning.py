"""What `tune` found, as a table and in a few sentences, for the terminal and the report."""

from __future__ import annotations

from entropy_cli.tuning.result import TuningResult, name_baseline
from entropy_cli.tuning.scores import Scores


def make_score_table(result: TuningResult, each_image: bool = False) -> list[list[str]]:
    """Return the held-out scores of the candidates and the baselines as rows of text, the header first.

    The scores on the images that the settings were chosen on would flatter them, and are not shown.
    """
    by_title = {f"tuned, each {result.folds.unit} held out in turn": result.held_out_scores}
    if (len(result.candidates) > 1 or result.best is not result.favourite) and result.folds.held_out:
        by_title |= {f"  {candidate.title}": candidate.scores for candidate in result.candidates}
    by_title |= {name_baseline(baseline): scores for baseline, scores in result.baselines.items()}
    rows = [["", result.score_name, "lowest"]]
    if result.options.counts_objects:
        rows[0].append("error of the count")
    for title, scores in by_title.items():
        rows.append([title, *(_format_scores(scores, slice(None)) if scores else ["unknown"])])
        if each_image and scores and len(result.examples) > 1:
            for index, example in enumerate(result.examples):
                score, _, *error = _format_scores(scores, slice(index, index + 1))
                rows.append([f"    {example.title}", score, "", *error])
    return [row + [""] * (len(rows[0]) - len(row)) for row in rows]


def _format_scores(scores: Scores, examples: slice) -> list[str]:
    """Return the mean and the lowest score of some examples, and their mean error of the count if there is one."""
    cells = [f"{scores.values[examples].mean():.1f}", f"{scores.values[examples].min():.1f}"]
    return cells if scores.count_errors is None else [*cells, f"{scores.count_errors[examples].mean():.0f}%"]


def explain_choice(result: TuningResult) -> str:
    """Return a few sentences on which candidate was chosen and why, and on what its score is worth."""
    caution = "The scores are on the strokes alone, so they are low if you painted only the hardest places. "
    sentences = [_compare_with_runner_up(result)] if result.best is result.favourite else []
    sentences += (f"{remark}." for remark in result.list_remarks())
    if model := result.best.settings.model:
        sentences.append(model.caveat)
    return (caution if result.options.from_strokes else "") + " ".join(filter(None, sentences))


def _compare_with_runner_up(result: TuningResult) -> str:
    """Return a sentence that sets the chosen candidate's score against the highest of the others'."""
    best = result.best
    others = [candidate for candidate in result.candidates if candidate is not best]
    if not others:
        return "Only plain settings were tried."
    rival = max(others, key=lambda candidate: candidate.scores.mean)
    best_name, rival_name = (f"a {each.title}" if each.settings.model else each.title for each in (best, rival))
    text = f"Chose {best_name}: {best.scores.mean:.1f}, against {rival.scores.mean:.1f} for {rival_name}"
    if not result.folds.held_out:
        text += ", on the labels that both were fitted to"
    if not best.settings.model:
        tie = "; plain settings win near ties, since they can be cited and depend less on the examples"
        return f"{text}{tie if rival.scores.mean > best.scores.mean else ''}."
    if best.objection and not rival.settings.model:
        text += f"; {best.objection}"
    elif best.is_requested and rival.scores.mean > best.scores.mean:
        text += "; the network wins near ties, since it tends to do better on new images"
    return f"{text}."
