"""The ways two relations can overlap, and the classes (M, q) that index Ω's parameters."""

from functools import cache
from itertools import product
from typing import Literal, NamedTuple

Direction = Literal["out", "in"]
Cell = tuple[int, int]  # a sender's block and a receiver's block


class Configuration(NamedTuple):
    """Two relations seen from an actor in both: each leaves it ("out") or reaches it ("in")."""

    meaning: str
    first: Direction
    second: Direction
    same_dyad: bool


CONFIGURATIONS = {
    "variance": Configuration("one relation", "out", "out", True),
    "A": Configuration("reciprocal", "out", "in", True),
    "B": Configuration("same sender", "out", "out", False),
    "C": Configuration("same receiver", "in", "in", False),
    "D": Configuration("one's sender is the other's receiver", "out", "in", False),
}
UNDIRECTED_CONFIGURATIONS = ("variance", "B")


class Side(NamedTuple):
    """The relations between the actors of block `centre` and their partners in block `partner`."""

    direction: Direction
    centre: int
    partner: int

    def cell(self, directed: bool) -> Cell:
        u, v = (self.centre, self.partner) if self.direction == "out" else (self.partner, self.centre)
        return (u, v) if directed else (min(u, v), max(u, v))


class PairClass(NamedTuple):
    """The paper's (M, q). `blocks` starts with the shared actor's."""

    configuration: str
    blocks: tuple[int, ...]
    directed: bool

    @property
    def same_dyad(self) -> bool:
        return CONFIGURATIONS[self.configuration].same_dyad

    @property
    def sides(self) -> tuple[Side, Side]:
        shape = CONFIGURATIONS[self.configuration]
        return Side(shape.first, self.blocks[0], self.blocks[1]), Side(shape.second, self.blocks[0], self.blocks[-1])

    @property
    def cells(self) -> tuple[Cell, Cell]:
        first, second = self.sides
        return first.cell(self.directed), second.cell(self.directed)

    @property
    def multiplicity(self) -> int:
        """How often a sum over centres and their partners meets each unordered pair."""
        if not self.same_dyad:
            return 2 if self.sides[0] == self.sides[1] else 1
        one_way = self.configuration == "variance" and self.directed
        return 2 if self.blocks[0] == self.blocks[1] and not one_way else 1

    @property
    def overlaps(self) -> bool:
        """Whether a product of the two sides' sums also meets a partner with itself, which must be taken out."""
        return not self.same_dyad and self.blocks[1] == self.blocks[2]


@cache
def pair_classes(n_blocks: int, directed: bool, modes: tuple[int, ...] | None = None) -> tuple[PairClass, ...]:
    """Every class of the paper's Table 1, variances first.

    Args:
        n_blocks: the number of blocks.
        directed: an undirected network has only the variance and B.
        modes: with two modes, 0 for each block of senders and 1 for each of receivers. That leaves B and C.

    Example:
        >>> from moment_estimator import pair_classes
        >>> [pair.configuration for pair in pair_classes(1, True)]
        ['variance', 'A', 'B', 'C', 'D']
    """
    if modes is not None:
        every = pair_classes(n_blocks, directed)
        return tuple(pair for pair in every if all((modes[u], modes[v]) == (0, 1) for u, v in pair.cells))
    classes = []
    for name in CONFIGURATIONS if directed else UNDIRECTED_CONFIGURATIONS:
        shape = CONFIGURATIONS[name]
        unordered = name in ("A", "B", "C") or not directed  # in its last two blocks
        for blocks in product(range(n_blocks), repeat=2 if shape.same_dyad else 3):
            if not unordered or blocks[-2] <= blocks[-1]:
                classes.append(PairClass(name, blocks, directed))
    return tuple(classes)
