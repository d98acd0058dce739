"""The thresholding methods, a file per paper or family, and the rules that turn their criteria into thresholds."""
