"""The defoci and the astigmatism of a series, from the Thon rings of its images."""
