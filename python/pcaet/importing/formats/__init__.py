"""One reader for each format of images. Each gives a `Stack`."""
