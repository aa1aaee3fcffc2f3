"""From the files that a microscope writes to a `TiltSeries`."""
