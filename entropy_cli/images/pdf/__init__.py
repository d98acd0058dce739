"""What reading a PDF and replacing its scans share. pikepdf takes a page apart, and PDFium draws it.

We read from a page's content only where its images lie. How they are painted (opacity, blending, clipping, optional
layers, colours) is never interpreted here: it is found by having PDFium draw the page.
"""
