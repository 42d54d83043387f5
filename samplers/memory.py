"""The refusal of requests that are too large."""

import psutil


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse at once what cannot fit in the memory that is free."""
    available = psutil.virtual_memory().available
    if needed > available:
        raise MemoryError(
            f"{what} would need {needed / 1e9:,.1f} GB and {available / 1e9:.1f} GB is free. "
            f"{remedy}"
        )
