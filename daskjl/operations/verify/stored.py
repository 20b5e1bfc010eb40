"""Whether the verification that a target records can stand for a new one."""

from typing import Any

from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings


def stored_verification(stored: Any, verified_with: Any, settings: VerifySettings) -> Verification | None:
    """None if it was made with other settings, lacks a figure or is malformed: verifying again invents nothing."""
    if not settings.matches(verified_with):
        return None
    try:
        report = Verification.from_dict(stored)
        str(report)
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    # Release 1 could store each of these.
    empty_certificate = report.verdict == "certified" and report.worst is None
    overlooked_split = report.split_zero_pairs and report.verdict not in ("violated", "measured")
    useless_advice = (report.suggested_k or 0) >= report.d
    return None if empty_certificate or overlooked_split or useless_advice else report
