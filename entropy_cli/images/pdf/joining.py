"""Join several PDFs into a single document.

*Optional content* is what a viewer calls layers: groups of content that can be switched on and off. Their states are
kept in the document's /OCProperties, and so need care when only pages are copied.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import pikepdf

from entropy_cli.core.errors import OutputError
from entropy_cli.images.pdf.standards import drop_standards, list_standards

_CARRIED_PROPERTIES_KEY = "/EntthreshOCProperties"  # holds a document's /OCProperties on a page, while that is copied


def join_documents(paths: Sequence[str], output: str) -> list[str]:
    """Write the pages of all these PDFs to `output`, with their text, annotations and fields.

    What belongs to a whole document, such as its bookmarks, is taken from the first. The files at `paths` may be
    changed. Return what the new document loses, as phrases that can follow its name in a sentence.
    """
    job = {"inputFile": paths[0], "pages": [{"file": path} for path in paths], "outputFile": output, "noWarn": ""}
    try:
        losses = [loss for number, path in enumerate(paths) for loss in _prepare_input(path, is_first=number == 0)]
        with pikepdf.Job(job).create_pdf() as joined:
            for page in (page for page in joined.pages if _CARRIED_PROPERTIES_KEY in page):
                _merge_optional_content(joined, page[_CARRIED_PROPERTIES_KEY])
                del page[_CARRIED_PROPERTIES_KEY]
            if len(paths) > 1 and (standards := list_standards(joined)):
                drop_standards(joined)
                losses.append(f"is no longer marked as {' or '.join(standards)}, which the added pages may not meet")
            joined.save(output, fix_metadata_version=False, deterministic_id=True)
    except (pikepdf.PdfError, RuntimeError) as error:
        raise OutputError(f"cannot join the pages: {error}") from error
    return list(dict.fromkeys(losses))


def _prepare_input(path: str, is_first: bool) -> Iterator[str]:
    """Prepare a PDF to be joined, and yield a phrase for each thing of it that the joined document will lose.

    Of any input but the first, only the pages are copied. So its file is rewritten with its /OCProperties on its first
    page, if it has any.
    """
    with pikepdf.open(path) as document:
        root = document.Root
        if not all(document.allow):
            yield "does not keep its inputs' limits on printing, copying or changing"
        if not is_first and ("/Title" in document.docinfo or {"/Outlines", "/Names", "/Metadata"} & root.keys()):
            yield "has only its first input's bookmarks, title and attachments"
        if is_first or not isinstance(root.get("/OCProperties"), pikepdf.Dictionary):
            return
    with pikepdf.open(path, allow_overwriting_input=True) as document:
        document.pages[0][_CARRIED_PROPERTIES_KEY] = document.Root.OCProperties
        document.save(path, fix_metadata_version=False)


def _merge_optional_content(document: pikepdf.Pdf, added: Any) -> None:
    """Add the groups in another document's /OCProperties to this document's, each on or off as it was.

    A group that a document does not list would always show.
    """
    if "/OCProperties" not in document.Root:
        document.Root.OCProperties = pikepdf.Dictionary()
    properties = document.Root.OCProperties
    groups, added_defaults = list(added.get("/OCGs", [])), added.get("/D", {})
    on_ids, off_ids = (
        {group.objgen for group in added_defaults.get(key, []) if group is not None} for key in ("/ON", "/OFF")
    )
    if added_defaults.get("/BaseState") == "/OFF":
        off_ids |= {group.objgen for group in groups if group is not None} - on_ids
    additions = {key: list(added_defaults.get(key, [])) for key in ("/Order", "/AS", "/RBGroups", "/Locked")}
    for key, is_off in (("/ON", False), ("/OFF", True)):
        additions[key] = [group for group in groups if group is not None and (group.objgen in off_ids) == is_off]
    properties.OCGs = [*properties.get("/OCGs", []), *groups]
    defaults = dict(properties.get("/D", {}).items())
    extended = {key: [*defaults.get(key, []), *entries] for key, entries in additions.items() if entries}
    properties.D = pikepdf.Dictionary(defaults | extended)
