"""PDF: pikepdf tells what a page is made of, and pypdfium2 draws it."""
