"""The arithmetic of the verifier that needs one pass. docs/stream.md describes the method."""
