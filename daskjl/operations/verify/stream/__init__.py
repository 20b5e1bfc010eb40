"""The verifier that needs one pass, which may be the projection's. docs/stream.md describes the method."""

from daskjl.operations.verify.stream.listener import Briefing, Heard, StreamListener
from daskjl.operations.verify.stream.memory import stream_memory
from daskjl.operations.verify.stream.run import Stream, stream_pairs

__all__ = ["Briefing", "Heard", "Stream", "StreamListener", "stream_memory", "stream_pairs"]
