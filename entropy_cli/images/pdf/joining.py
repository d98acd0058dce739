"""Several PDFs as one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pikepdf

from entropy_cli.core.errors import OutputError
from entropy_cli.images.pdf.standards import drop_standards, list_standards

_CARRIED = "/EntthreshOCProperties"  # on a page, only while it is copied


def join_documents(paths: Sequence[str], output: str) -> list[str]:
    """Write all their pages, with text, annotations and fields. What belongs to a whole document is that of the first.

    The files at `paths` may be changed. Return what the new document loses, in words that follow its name.
    """
    job = {"inputFile": paths[0], "pages": [{"file": path} for path in paths], "outputFile": output, "noWarn": ""}
    try:
        losses = [loss for number, path in enumerate(paths) for loss in _prepare_part(path, is_first=number == 0)]
        with pikepdf.Job(job).create_pdf() as joined:
            for page in (page for page in joined.pages if _CARRIED in page):
                _add_optional_layers(joined, page[_CARRIED])
                del page[_CARRIED]
            if len(paths) > 1 and (standards := list_standards(joined)):
                drop_standards(joined)
                losses.append(f"is no longer marked as {' or '.join(standards)}, which the added pages may not meet")
            joined.save(output, fix_metadata_version=False, deterministic_id=True)
    except (pikepdf.PdfError, RuntimeError) as error:
        raise OutputError(f"cannot join the pages: {error}") from error
    return list(dict.fromkeys(losses))


def _prepare_part(path: str, is_first: bool) -> Iterator[str]:
    """Yield what it will lose. Only pages are copied, so its list of optional layers is put on one."""
    with pikepdf.open(path) as document:
        root = document.Root
        if not all(document.allow):
            yield "does not keep its inputs' limits on printing, copying or changing"
        if not is_first and ("/Title" in document.docinfo or {"/Outlines", "/Names", "/Metadata"} & root.keys()):
            yield "has only its first input's bookmarks, title and attachments"
        if is_first or not isinstance(root.get("/OCProperties"), pikepdf.Dictionary):
            return
    with pikepdf.open(path, allow_overwriting_input=True) as document:
        document.pages[0][_CARRIED] = document.Root.OCProperties
        document.save(path, fix_metadata_version=False)


def _add_optional_layers(document: pikepdf.Pdf, added: Any) -> None:
    """Each stays on or off as it was. A layer that a document does not list would always show."""
    if "/OCProperties" not in document.Root:
        document.Root.OCProperties = pikepdf.Dictionary()
    listed, groups, theirs = document.Root.OCProperties, list(added.get("/OCGs", [])), added.get("/D", {})
    on, off = ({group.objgen for group in theirs.get(key, []) if group is not None} for key in ("/ON", "/OFF"))
    if theirs.get("/BaseState") == "/OFF":
        off |= {group.objgen for group in groups if group is not None} - on
    lists = {key: list(theirs.get(key, [])) for key in ("/Order", "/AS", "/RBGroups", "/Locked")}
    for key, is_off in (("/ON", False), ("/OFF", True)):
        lists[key] = [group for group in groups if group is not None and (group.objgen in off) == is_off]
    listed.OCGs = [*listed.get("/OCGs", []), *groups]
    ours = dict(listed.get("/D", {}).items())
    listed.D = pikepdf.Dictionary(ours | {key: [*ours.get(key, []), *more] for key, more in lists.items() if more})
