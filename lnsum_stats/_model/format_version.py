"""The version that every pickled state carries."""

from typing import Any

# Raise this with any change to the layout or its meaning, and teach `storage.load` to read every earlier one.
FORMAT_VERSION = 2


def check_version(state: dict[str, Any]) -> None:
    if state.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This pickle has format version {state.get('format_version')}, and this lnsum_stats reads versions up to "
            f"{FORMAT_VERSION}. Upgrade lnsum_stats."
        )
