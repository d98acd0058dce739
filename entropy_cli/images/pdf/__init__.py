"""The code that is shared by reading a PDF and replacing its scans. pikepdf takes a page apart, and PDFium renders it.

We read from a page's content only where its images lie. How they are painted (opacity, blending, clipping, optional
content, colours) is never interpreted here: it is found by having PDFium render the page.

A *layer* is an image as a page places it, and a *scan* is the layers that make up a scanned page. A *swatch* is an
image of a single pixel, which stands in for a layer to show what the page does to it. Some words are the PDF
standard's: a page *paints* its content; a *form* is a piece of content that a page or another form includes by name;
and a *stencil* is a 1-bit image that only says where the current colour is painted.
"""
