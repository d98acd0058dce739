"""The standards that a document claims to meet, in its XMP metadata."""

from __future__ import annotations

import logging

import pikepdf

_NAMESPACES = {"PDF/A": "http://www.aiim.org/pdfa/ns/id/", "PDF/UA": "http://www.aiim.org/pdfua/ns/id/"}

logging.getLogger("pikepdf").addHandler(logging.NullHandler())  # it remarks on metadata that are not well formed


def list_standards(document: pikepdf.Pdf) -> list[str]:
    """Their names, such as PDF/A."""
    if "/Metadata" not in document.Root:
        return []
    metadata = document.open_metadata()
    return [name for name, namespace in _NAMESPACES.items() if f"{{{namespace}}}part" in metadata]


def drop_standards(document: pikepdf.Pdf) -> None:
    prefixes = tuple(f"{{{namespace}}}" for namespace in _NAMESPACES.values())
    with document.open_metadata(set_pikepdf_as_editor=False, update_docinfo=False) as metadata:
        for key in [key for key in metadata if key.startswith(prefixes)]:
            del metadata[key]
