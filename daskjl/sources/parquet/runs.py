"""Parquet's runs, which each repeat one small number or pack many into bits. Levels and indices are stored so."""

import numpy as np

from daskjl.arrays import Dense

_SHORTEST_MEAN_RUN = 100
_WIDEST_INDEX = 25  # so that four bytes hold one, wherever it begins


def levels_are(encoded: Dense, count: int, level: int, width: int = 0, first: int = 0) -> bool:
    """Whether `count` levels all equal the highest, but for a 0 on each multiple of `width`, counting from `first`.

    They come in runs, of one repeated level or of packed ones. Runs that repeat checked ones are only compared.
    """
    content, bits, at, end = encoded.tobytes(), level.bit_length(), 0, first + count
    seen: dict[int, tuple[int, int]] = {}
    while first < end:
        if (earlier := seen.get(phase := first % (width or 1))) is not None:
            size, step = at - earlier[0], first - earlier[1]
            differs = np.append(encoded[at:] != encoded[earlier[0] : -size], True)
            times = min(int(differs.argmax()) // size, (end - first - 1) // step)
            at, first, seen = at + times * size, first + times * step, {}
        seen[phase] = at, first
        run, at = varint(content, at)
        length = min(run // 2 * (8 if run % 2 else 1), end - first)
        zeros = range(-first % width, length, width) if width else range(0)
        if run % 2:
            expected = np.tile(np.unpackbits(np.array([level], np.uint8), count=bits, bitorder="little"), length)
            expected[zeros.start : zeros.stop : zeros.step] = 0
            packed = encoded[at : at + run // 2 * bits]
            is_right = np.array_equal(np.unpackbits(packed, bitorder="little")[: len(expected)], expected)
            at += len(packed)
        else:
            is_right = (content[at], len(zeros)) in ((level, 0), (0, length))
            at += 1
        if not (is_right and length):
            return False
        first += length
    return True


def varint(content: bytes, at: int) -> tuple[int, int]:
    """Seven bits to a byte, and where it ends."""
    number = 0
    for shift in range(0, 35, 7):
        number, at = number | (content[at] & 127) << shift, at + 1
        if content[at - 1] < 128:
            return number, at
    raise ValueError("a number of more than 32 bits")


def unpack_indices(encoded: Dense, count: int, room: Dense) -> Dense | None:
    """`room` is for `count + 8` of them. None if they are too wide, or in runs so short that this would be slow."""
    content, bits, at, done = encoded.tobytes(), int(encoded[0]), 1, 0
    packed, repeated = list[bytes](), list[tuple[int, int, int]]()
    while done < count:
        run, at = varint(content, at)
        if (
            not run // 2
            or not 0 < bits <= _WIDEST_INDEX
            or len(packed) + len(repeated) > 8 + count // _SHORTEST_MEAN_RUN
        ):
            return None
        length = min(run // 2 * (8 if run % 2 else 1), count - done)
        size = -(-length // 8) * bits if run % 2 else -(-bits // 8)
        if at + (run // 2 * bits if run % 2 else size) > len(content):
            return None
        if run % 2:
            packed.append(content[at : at + size])
        else:
            repeated.append((done, length, int.from_bytes(content[at : at + size], "little")))
        at, done = at + size, done + length
    # The packed ones go first, eight at a time, and then move apart to let the repeated ones in.
    left, end = count - sum(length for _, length, _ in repeated), count
    groups, joined = -(-left // 8), b"".join([*packed, bytes(bits + 4)])
    for place in range(8):
        words = np.ndarray(groups, "<u4", joined, place * bits // 8, (bits,))
        np.right_shift(words, place * bits % 8, out=room[place : 8 * groups : 8])
    room[:left] &= 2**bits - 1
    for start, length, index in reversed(repeated):
        moved = end - start - length
        room[start + length : end], left, end = room[left - moved : left], left - moved, start
        room[start : start + length] = index
    return room[:count]
