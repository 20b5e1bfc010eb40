"""The text that a fingerprint hashes for all that turns stored bytes into values.

Receipts hold these digests, so one changed character would make every stored target stale. The text reads like the
`repr` of classes, but names none of today's: it is part of the stored format.
"""

from typing import Any

import numpy as np

from daskjl.sources.cf_encoding import CfEncoding
from daskjl.sources.chunks.layout import ChunkLayout, ShardIndex, Step


def value_rules(layout: ChunkLayout, cf: CfEncoding | None) -> str:
    """Leaves out the number of rows, which may grow."""
    plain = layout.shape[1:], str(layout.fill), layout.stored_type.str, layout.chunk, layout.file, layout.order
    parts = *map(repr, plain), repr(layout.key), _steps(layout.steps), _index(layout.index), repr(layout.header)
    return f"({', '.join(parts)}) {_cf_rules(cf)}"


def type_text(dtype: np.dtype[Any]) -> str:
    return f"dtype('{dtype.name if dtype.byteorder in '=|' else dtype.str}')"


def _steps(steps: tuple[Step, ...]) -> str:
    texts = [_inner_shard(step["layout"]) if step["id"] == "shard" else repr(step) for step in steps]
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def _inner_shard(layout: ChunkLayout) -> str:
    return (
        f"{{'id': 'shard', 'layout': Layout(shape={layout.shape}, stored_type={type_text(layout.stored_type)}, "
        f"chunk={layout.chunk}, file={layout.file}, order={layout.order}, key={layout.key!r}, "
        f"steps={_steps(layout.steps)}, fill={layout.fill!r}, index={_index(layout.index)}, header={layout.header})}}"
    )


def _index(index: ShardIndex | None) -> str:
    if index is None:
        return "None"
    return (
        f"ShardIndex(at_start={index.at_start}, checksum={index.checksum}, entry_type={index.entry_type!r}, "
        f"order={index.order})"
    )


def _cf_rules(rules: CfEncoding | None) -> str:
    if rules is None or rules.only_default_fill:
        return "None"
    return (
        f"Packing(stored_as={type_text(rules.stored_as)}, dtype={type_text(rules.dtype)}, missing={rules.missing}, "
        f"scale={rules.scale}, offset={rules.offset}, zero_fill_masks={rules.zero_fill_masks})"
        f"{' from bfloat16' * rules.from_bfloat16}"
    )
