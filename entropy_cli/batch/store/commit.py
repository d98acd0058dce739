"""The one place where images, objects and rows change together.

The steps are in an order in which a kill or a full disk may come anywhere, and no row is left that vouches for an image
which it does not describe. A run with `--skip-existing` then does the rest.
"""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Sequence

from entropy_cli.batch.results import InputResult
from entropy_cli.batch.store.files import Step, locked, uninterrupted
from entropy_cli.batch.store.objects_csv import PARENT_COLUMNS, ObjectsCsv
from entropy_cli.batch.store.placing import Placer
from entropy_cli.batch.store.reruns import Change, Reruns
from entropy_cli.batch.store.results_csv import ResultsCsv


class Commit:
    """Of some inputs' changes to a folder. Hold its lock from before `table` is read."""

    def __init__(
        self, table: ResultsCsv, objects: ObjectsCsv | None, parents: ObjectsCsv | None, reruns: Reruns, staging: str
    ) -> None:
        self.table, self.objects, self.parents, self.reruns, self.staging = table, objects, parents, reruns, staging
        # The objects are read only if the rows may not tell which there are.
        self.counts = objects.counts() if objects and not objects.is_marked(table.path) else None

    def run(self, changes: list[Change], move_images: Callable[[Change], Change]) -> list[Change]:
        """`move_images` returns the change that took place, which is another if something failed."""
        # 1. The new tables are written aside, so that a full disk most likely changes nothing.
        is_withdrawing = any(change.withdrawn for change in changes)
        last_steps = self._prepared(changes, is_withdrawing)
        # 2. The rows of the images that are about to change say so.
        if is_withdrawing:
            self._withdraw(changes)
        # 3. The images change.
        made = list(map(move_images, changes))
        if any(one is not planned for one, planned in zip(made, changes, strict=True)):
            last_steps = self._prepared(made, is_withdrawing)
        # 4. The objects change, and last of all the rows, which vouch for the rest.
        for step in last_steps:
            step()
        if self.objects and (self.counts is None or self.counts == self._listed_objects()):
            self.objects.mark_agreement(self.table.path)
        return made

    def _prepared(self, changes: Sequence[Change], is_withdrawing: bool) -> list[Step]:
        steps = [self._prepared_objects(self.objects, changes)] if self.objects else []
        steps += self._prepared_parents(self.parents, changes) if self.parents else []
        dropped = [row for change in changes for row in change.dropped]
        added = [entries for change in changes for entries in change.added]
        # A kill in the midst of appending would leave some of a stack's rows to pass for all.
        may_append = not is_withdrawing and len(added) == len(changes)
        return [*steps, self.table.prepare(dropped, added, self.staging, may_append)]

    def _prepared_objects(self, objects: ObjectsCsv, changes: Sequence[Change]) -> Step:
        staged = {change.output: change.done.objects for change in changes if change.output}
        outdated = {row.output for change in changes for row in change.withdrawn}
        outdated |= staged.keys() & (self.counts or ())  # a killed run's, or those of rows that the user has deleted
        earlier = [row.entries["settings"] for change in changes for row in change.withdrawn]
        had_none = earlier and not any("--properties" in words or "--within" in words for words in earlier)
        return objects.prepare(staged, outdated, self.staging, had_added_columns=not had_none)

    def _prepared_parents(self, parents: ObjectsCsv, changes: Sequence[Change]) -> list[Step]:
        staged = {one.output: one.done.parents for one in changes if one.output and one.done.parents}
        outdated = {row.output for change in changes for row in change.withdrawn}
        # An image that is there already, but has no row, may be a killed run's.
        folder = os.path.dirname(parents.path)
        outdated |= {one.output for one in changes if one.output and os.path.lexists(os.path.join(folder, one.output))}
        return _renewing(parents, staged, outdated, self.staging)

    def _withdraw(self, changes: Sequence[Change]) -> None:
        rows = [(row, change.done) for change in changes for row in change.withdrawn]
        marks = [self.reruns.interrupted(row, done) for row, done in rows]
        self.table.prepare((row for row, _ in rows), marks, self.staging)()

    def _listed_objects(self) -> Counter[str]:
        """By output, before the changes. If the two tables agreed then, they agree afterwards."""
        listed = Counter[str]()
        for row in self.table.rows():
            if (count := row.entries["objects"]).isdecimal():
                listed[row.output] += int(count)
        return listed


def _renewing(parents: ObjectsCsv, staged: dict[str, str], outdated: set[str], staging: str) -> list[Step]:
    """Only `--within` makes that table. Other runs just take their earlier rows out of it."""
    return [parents.prepare(staged, outdated, staging)] if staged or (outdated and parents.is_there()) else []


def commit_to_file(
    done: InputResult, path: str, objects_table: str | None, parents_table: str | None, placer: Placer, staging: str
) -> None:
    """There are no rows here, so it is the image that vouches for its objects, and it comes last."""
    if not (objects_table and parents_table):
        placer.place(done.staged, path)
        return
    placer.check(path)
    with locked(os.path.dirname(path) or "."), uninterrupted():
        name = os.path.basename(path)
        steps = [ObjectsCsv(objects_table).prepare({name: done.objects}, {name}, staging)]
        parents = ObjectsCsv(parents_table, PARENT_COLUMNS)
        steps += _renewing(parents, {name: done.parents} if done.parents else {}, {name}, staging)
        if os.path.isfile(path) or os.path.isdir(path):  # and no pipe
            placer.remove(path)
        for step in steps:
            step()
    placer.place(done.staged, path)
