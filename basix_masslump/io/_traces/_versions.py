"""The versions of trace files. Version 2 adds names, quantity, source and derivative."""

from basix_masslump.io._files import require_version
from basix_masslump.wave import Traces

_NEWEST = 2


def version_of(traces: Traces) -> int:
    """Return the oldest version that holds these traces, so that most releases can read it."""
    plain = traces.names is None and traces.source is None
    return 1 if plain and (traces.quantity, traces.derivative) == ("field", 0) else 2


def require_known(version: int) -> None:
    """Refuse a version that this release cannot read."""
    if not 1 <= version <= _NEWEST:
        require_version(version, _NEWEST)
