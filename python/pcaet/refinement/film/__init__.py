"""A support film: its sites near the specimen, and the rest of it as noise.

The blocks and the decisions know only that some species are a substrate's.
"""
