"""What ``pcaet check`` compares and ``pcaet bench`` times."""
