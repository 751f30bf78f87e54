"""The programs that cosim is timed against, each given the same problem at its best setting."""
