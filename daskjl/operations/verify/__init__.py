"""Measuring how much a target distorts the distances between a source's rows."""

from daskjl.operations.verify.operation import verify, verify_sources
from daskjl.operations.verify.report import Verification
from daskjl.operations.verify.settings import VerifySettings
from daskjl.operations.verify.stored import stored_verification

__all__ = ["Verification", "VerifySettings", "stored_verification", "verify", "verify_sources"]
