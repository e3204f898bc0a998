"""One model at many sets of values: designs, summaries, files and global sensitivity."""
