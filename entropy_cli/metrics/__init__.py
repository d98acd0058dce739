"""Scores against truth, PSNR and SSIM, and an image's own entropies."""
