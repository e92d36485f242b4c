"""Waiting on conditions. The bound is there to end a hang, never to measure speed."""

import os
import time
from collections.abc import Callable

PATIENCE_S = float(os.environ.get("ZCACHE_TEST_PATIENCE_S", 120))


def wait_until(condition: Callable[[], object], what: str, timeout_s: float = PATIENCE_S) -> None:
    """Polls until `condition` holds. `what` completes "waited for ..." in the error."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:.0f} s for {what}")
        time.sleep(0.01)
