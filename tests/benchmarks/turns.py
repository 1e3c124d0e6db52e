"""Taking turns, and the rows of the table."""

import os
import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

ROUNDS = int(os.environ.get("ROUNDS", "3"))


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def figure(value: float) -> str:
    """To three digits."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def spread(values: Sequence[float], unit: str = "") -> str:
    return f"{figure(statistics.median(values))}{unit} ({figure(min(values))} to {figure(max(values))})"


class Turns:
    """The seconds that each side took in each round."""

    def __init__(self) -> None:
        self.seconds: dict[str, list[float]] = defaultdict(list)

    @contextmanager
    def timing(self, side: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[side].append(time.perf_counter() - start)

    @contextmanager
    def synced(self, side: str) -> Iterator[None]:
        """Begins with nothing dirty, and counts a sync at the end."""
        os.sync()
        with self.timing(side):
            yield
            os.sync()

    def median(self, side: str) -> str:
        return f"{figure(statistics.median(self.seconds[side]))} s"

    def ratios(self, over: str, under: str) -> list[float]:
        return [a / b for a, b in zip(self.seconds[over], self.seconds[under], strict=True)]

    def compare(self, work: str, ours: str, peer: str) -> None:
        """The last cell is how many times as fast Tapestead was, within a round."""
        row(work, self.median(ours), peer, self.median(peer), spread(self.ratios(peer, ours)))


def take_turns(*sides: Callable[[int], object], rounds: int = ROUNDS) -> None:
    """Each round begins with another side."""
    for turn in range(rounds):
        for place in range(len(sides)):
            sides[(turn + place) % len(sides)](turn)
