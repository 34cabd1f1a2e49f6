"""Results on disk: the fitted folder, safe replacement of files, and CSV."""
