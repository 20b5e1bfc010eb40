"""Measuring how much a target distorts the distances between a source's rows."""

from daskjl.operations.verify.operation import verify_sources
from daskjl.operations.verify.recorded import stored_verification
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings

__all__ = ["Verification", "VerifySettings", "stored_verification", "verify_sources"]
