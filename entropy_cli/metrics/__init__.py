"""Measures of a result: its agreement with the truth, PSNR and SSIM; and the entropies of an image."""
