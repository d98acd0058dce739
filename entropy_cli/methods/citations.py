"""The full citations of the methods' sources, by the short names that a method's `paper` uses."""

from __future__ import annotations

from entropy_cli import __version__

# The journals and conferences that several citations name.
_CVGIP = "Computer Vision, Graphics, and Image Processing"
_PR = "Pattern Recognition"
_GMIP = "CVGIP: Graphical Models and Image Processing"
_SMC = "IEEE Transactions on Systems, Man, and Cybernetics"
_ICPR = "International Conference on Pattern Recognition"

_CITATIONS = {
    "Kapur, Sahoo & Wong 1985": (
        "J. N. Kapur, P. K. Sahoo and A. K. C. Wong (1985). A new method for gray-level picture thresholding"
        f" using the entropy of the histogram. {_CVGIP} 29(3), 273-285."
    ),
    "Pun 1980": (
        "T. Pun (1980). A new method for grey-level picture thresholding using the entropy of the histogram."
        " Signal Processing 2(3), 223-237."
    ),
    "Pun 1981": (
        "T. Pun (1981). Entropic thresholding, a new approach. Computer Graphics and Image Processing 16, 210-239."
    ),
    "Li & Lee 1993": (f"C. H. Li and C. K. Lee (1993). Minimum cross entropy thresholding. {_PR} 26(4), 617-625."),
    "Otsu 1979": (f"N. Otsu (1979). A threshold selection method from gray-level histograms. {_SMC} 9(1), 62-66."),
    "Kittler & Illingworth 1986": (
        f"J. Kittler and J. Illingworth (1986). Minimum error thresholding. {_PR} 19(1), 41-47."
    ),
    "Pal & Pal 1989": (
        "N. R. Pal and S. K. Pal (1989). Object-background segmentation using new definitions of entropy."
        " IEE Proceedings E 136(4), 284-295."
    ),
    "Chang et al. 1994": (
        "C.-I Chang, K. Chen, J. Wang and M. L. G. Althouse (1994). A relative entropy-based approach to image"
        f" thresholding. {_PR} 27(9), 1275-1289."
    ),
    "Quweider": (
        "M. K. Quweider. Spatial entropy-based cost function for gray and color image segmentation with dynamic"
        " optimal partitioning."
    ),
    "Sahoo, Wilkins & Yeager 1997": (
        f"P. Sahoo, C. Wilkins and J. Yeager (1997). Threshold selection using Renyi's entropy. {_PR} 30(1), 71-84."
    ),
    "Yen, Chang & Chang 1995": (
        "J.-C. Yen, F.-J. Chang and S. Chang (1995). A new criterion for automatic multilevel thresholding."
        " IEEE Transactions on Image Processing 4(3), 370-378."
    ),
    "Portes de Albuquerque et al. 2004": (
        "M. Portes de Albuquerque, I. A. Esquef and A. R. Gesualdi Mello (2004). Image thresholding using"
        f" Tsallis entropy. {_PR} Letters 25(9), 1059-1065."
    ),
    "Masi": ("M. Masi (2005). A step beyond Tsallis and Renyi entropies. Physics Letters A 338, 217-224."),
    "Shanbhag 1994": (
        "A. G. Shanbhag (1994). Utilization of information measure as a means of image thresholding."
        f" {_GMIP} 56(5), 414-419."
    ),
    "Huang & Wang 1995": (
        "L.-K. Huang and M.-J. J. Wang (1995). Image thresholding by minimizing the measures of fuzziness."
        f" {_PR} 28(1), 41-51."
    ),
    "Johannsen & Bille 1982": (
        "G. Johannsen and J. Bille (1982). A threshold selection method using information measures."
        f" 6th {_ICPR}, 140-143."
    ),
    "Brink & Pendock 1996": (
        f"A. D. Brink and N. E. Pendock (1996). Minimum cross-entropy threshold selection. {_PR} 29(1), 179-188."
    ),
    "Abutaleb 1989": (
        "A. S. Abutaleb (1989). Automatic thresholding of gray-level pictures using two-dimensional entropy."
        f" {_CVGIP} 47, 22-32."
    ),
    "Ridler & Calvard 1978": (
        "T. W. Ridler and S. Calvard (1978). Picture thresholding using an iterative selection method."
        f" {_SMC} 8(8), 630-632."
    ),
    "Zack, Rogers & Latt 1977": (
        "G. W. Zack, W. E. Rogers and S. A. Latt (1977). Automatic measurement of sister chromatid exchange"
        " frequency. Journal of Histochemistry and Cytochemistry 25(7), 741-753."
    ),
    "Glasbey 1993": (
        f"C. A. Glasbey (1993). An analysis of histogram-based thresholding algorithms. {_GMIP} 55(6), 532-537."
    ),
    "Doyle 1962": (
        "W. Doyle (1962). Operations useful for similarity-invariant pattern recognition."
        " Journal of the ACM 9(2), 259-267."
    ),
    "Tsai 1985": (f"W.-H. Tsai (1985). Moment-preserving thresholding: a new approach. {_CVGIP} 29(3), 377-393."),
    "Prewitt & Mendelsohn 1966": (
        "J. M. S. Prewitt and M. L. Mendelsohn (1966). The analysis of cell images."
        " Annals of the New York Academy of Sciences 128(3), 1035-1053."
    ),
    "Barron 2020": (
        "J. T. Barron (2020). A generalization of Otsu's method and minimum error thresholding."
        " European Conference on Computer Vision."
    ),
    "Sauvola & Pietikainen 2000": (
        f"J. Sauvola and M. Pietikainen (2000). Adaptive document image binarization. {_PR} 33(2), 225-236."
    ),
    "Niblack 1986": ("W. Niblack (1986). An Introduction to Digital Image Processing. Prentice-Hall, 115-116."),
    "Phansalkar, More, Sabale & Joshi 2011": (
        "N. Phansalkar, S. More, A. Sabale and M. Joshi (2011). Adaptive local thresholding for detection of nuclei"
        " in diversity stained cytology images. International Conference on Communications and Signal Processing,"
        " 218-220."
    ),
    "Bernsen 1986": (f"J. Bernsen (1986). Dynamic thresholding of grey-level images. 8th {_ICPR}, 1251-1255."),
    "this project": f"The entthresh authors. entthresh, version {__version__}.",
}


def get_citations(paper: str) -> list[str]:
    """Return the full citations of the sources that a method's `paper` names, in the order in which it names them.

    An unknown source, such as a plugin's, is skipped.
    """
    names = sorted((name for name in _CITATIONS if name in paper), key=paper.index)
    return [_CITATIONS[name] for name in names]
