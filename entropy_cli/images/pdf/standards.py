"""List and drop the standards, PDF/A and PDF/UA, that a document claims to meet in its XMP metadata."""

from __future__ import annotations

import logging

import pikepdf

# The XMP namespace in which each standard is claimed.
_NAMESPACES = {"PDF/A": "http://www.aiim.org/pdfa/ns/id/", "PDF/UA": "http://www.aiim.org/pdfua/ns/id/"}

logging.getLogger("pikepdf").addHandler(logging.NullHandler())  # it remarks on metadata that are not well formed


def list_standards(document: pikepdf.Pdf) -> list[str]:
    """Return the names of the standards that the document claims to meet, such as "PDF/A"."""
    if "/Metadata" not in document.Root:
        return []
    metadata = document.open_metadata()
    return [name for name, namespace in _NAMESPACES.items() if f"{{{namespace}}}part" in metadata]


def drop_standards(document: pikepdf.Pdf) -> None:
    """Remove the claims to meet PDF/A and PDF/UA from the document's metadata, and leave the rest."""
    prefixes = tuple(f"{{{namespace}}}" for namespace in _NAMESPACES.values())
    with document.open_metadata(set_pikepdf_as_editor=False, update_docinfo=False) as metadata:
        for key in [key for key in metadata if key.startswith(prefixes)]:
            del metadata[key]
