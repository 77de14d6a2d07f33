"""What the checks find."""

import dataclasses
from typing import Literal

Test = Literal["vendor", "hours", "parity rate", "parity slope", "parity forward", "yield"]
"""A figure that a file gives in two ways, which a right reading makes agree."""


@dataclasses.dataclass
class Verdict:
    """On one reading of a file."""

    misses: dict[Test, float] = dataclasses.field(default_factory=dict)
    """For each test that the file allows, the disagreement over its tolerance."""
    warnings: list[str] = dataclasses.field(default_factory=list)
    refusals: list[str] = dataclasses.field(default_factory=list)

    def record(self, test: Test, miss: float) -> None:
        """Keep a test's result, unless the file had nothing for it."""
        if miss >= 0:
            self.misses[test] = float(miss)

    def fails(self, *tests: Test) -> bool:
        """Whether any of these was made, and is beyond its tolerance."""
        return any(self.misses.get(test, 0.0) > 1 for test in tests)

    def passes(self, test: Test) -> bool:
        """Whether this was made, and is within its tolerance."""
        return self.misses.get(test, 2.0) <= 1
