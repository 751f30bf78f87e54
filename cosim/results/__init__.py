"""What a run leaves behind: summary, HDF5 file, comparison and report."""
