"""The order in which the sides of a comparison run. The first is at a disadvantage."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

Side = TypeVar("Side")


def rotated(sides: Iterable[Side], round_index: int) -> list[Side]:
    """Each round starts with the side that was second in the round before."""
    order = list(sides)
    first = round_index % len(order) if order else 0
    return order[first:] + order[:first]


def in_turns(sides: Iterable[Side], turns: int) -> Iterator[tuple[int, Side]]:
    """Every side in every turn, with the turn's index."""
    order = list(sides)
    return ((turn, side) for turn in range(turns) for side in rotated(order, turn))
