"""The most that a job may hold of each thing. Below these, time grows as the work does."""

from .checks import InputError

MOST = {
    "tilts": 4_000,
    "images": 20_000,
    "atoms": 10_000_000,
    "elements": 32,  # The richest alloys have about 20.
    "lines in a list": 1_000_000,
    "lines in a structure": 20_000_000,
}


def check(owner: object, count: float, things: str) -> None:
    """Refuse a `count` of `things` that is beyond their limit."""
    if count > MOST[things]:
        raise InputError(f"{owner} is beyond the limit of {MOST[things]:,} {things}", "give fewer")
