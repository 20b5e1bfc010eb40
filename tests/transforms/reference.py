"""The matrices as docs/internals/matrices.md defines them, in plain NumPy, sharing no code with the kernels."""

import math

import numpy as np
from scipy.linalg import hadamard

MASK = 0xFFFFFFFF


def philox(counter, key):
    (a, b, c, d), (low, high) = counter, key
    for _ in range(10):
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ low, second & MASK, (first >> 32) ^ d ^ high, first & MASK
        low, high = (low + 0x9E3779B9) & MASK, (high + 0xBB67AE85) & MASK
    return [a, b, c, d]


def words(seed, stream, row, count):
    counters = [(n, row & MASK, row >> 32, stream) for n in range(-(-count // 4))]
    return np.array([philox(counter, (seed & MASK, seed >> 32)) for counter in counters]).ravel()[:count]


def signs(seed, stream, row, count):
    position = np.arange(count)
    return 1 - 2 * (words(seed, stream, row, count // 32)[position // 32] >> position % 32 & 1)


def normals(seed, stream, row, k):
    for_radius, for_angle = words(seed, stream, row, k + k % 2).reshape(-1, 2).T
    radius = np.sqrt(-2 * np.log((for_radius >> 1 | 1).astype(np.float32).astype(float) / 2**31))
    angle = (for_angle.astype(np.uint32).view(np.int32) >> 7 | 1) * math.pi / 2**26
    pairs = np.stack([np.cos(angle), np.sin(angle)], axis=1)
    pairs = np.where(for_angle[:, None] & 1, pairs[:, ::-1], pairs)
    return (pairs * np.where(for_angle & 2, -radius, radius)[:, None]).ravel()[:k]


def srht(d, k, seed, rows):
    size = max(1024, 2 ** math.ceil(math.log2(k)))
    keys = [int(low) + (int(high) << 32) for low, high in words(seed, 2, 0, 2 * size).reshape(-1, 2)]
    kept, h = sorted(sorted(range(size), key=keys.__getitem__)[:k]), hadamard(size)
    for row in rows:
        first, second, third = signs(seed, 1, row // size, 3 * size).reshape(3, size)
        yield ((first[row % size] * h[row % size] * second) @ h * third)[kept] / math.sqrt(size * k)


def gaussian(d, k, seed, rows):
    return (normals(seed, 3, row, k) / math.sqrt(k) for row in rows)


def rademacher(d, k, seed, rows):
    return (np.where(words(seed, 4, row, k) >> 31, -1, 1) / math.sqrt(k) for row in rows)


def achlioptas(d, k, seed, rows):
    for row in rows:
        uniform = (words(seed, 5, row, k) + 0.5) / 2**32
        yield np.select([uniform < 1 / 6, uniform > 5 / 6], [1, -1]) * math.sqrt(3 / k)


def orthogonal(d, k, seed, rows):
    q, r = np.linalg.qr([normals(seed, 6, row, k) for row in range(d)])
    return (q * np.sign(r.diagonal()))[list(rows)] * math.sqrt(d / k)


def sparse(d, k, seed, rows, s=None, stream=7):
    s = s or math.ceil(math.sqrt(k))
    for row in rows:
        entries = np.zeros(k)
        for group, word in enumerate(words(seed, stream, row, s)):
            start, stop = group * k // s, (group + 1) * k // s
            entries[start + (word * (stop - start) >> 32)] = (-1) ** (word & 1) / math.sqrt(s)
        yield entries


def countsketch(d, k, seed, rows):
    return sparse(d, k, seed, rows, s=1, stream=8)


def fjlt(d, k, seed, rows):
    size = max(1024, 2 ** math.ceil(math.log2(d)))
    sampling = np.zeros((size, k))
    for column in range(k):
        for word in words(seed, 10, column, 32):
            sampling[(word >> 1) % size, column] += (-1) ** (word & 1)
    return (signs(seed, 9, 0, size)[:, None] * hadamard(size))[list(rows)] @ sampling / math.sqrt(32 * k)


def rotation(d, k, seed, rows):
    def order(row):
        return np.argsort(words(seed, 11, row, d), kind="stable")

    size = 16 if d >= 16 else min(d, 2)
    rounds = 1 if d == 1 else 32 if d < 16 else 8 if d < 256 else next(r for r in range(99) if 16**r >= 1024 * d)
    starts = [min(start, d - size) for start in range(0, d, size)]
    x = np.array([np.arange(d) == row for row in rows], float)
    for number in range(1, rounds + 1):
        columns = order(number)
        for start, word in zip(starts, words(seed, 12, number, len(starts)), strict=True):
            group, angle = columns[start : start + size], 2 * math.atan((word >> 8) / 2**24)
            reflection = [[math.cos(angle), math.sin(angle)], [math.sin(angle), -math.cos(angle)]]
            block = reflection if size == 2 else hadamard(size) / math.sqrt(size)
            x[:, group] = x[:, group] * (1 - 2 * (word >> np.arange(size) & 1)) @ block
    return x[:, order(0)[:k]] * math.sqrt(d / k)


def preprocessed(x, steps):
    x = np.array(x, np.longdouble)
    for name, _, total in (step.partition("=") for step in steps.split(",")):
        sizes = np.sqrt((x**2).sum(axis=1)) if name == "unit" else x.sum(axis=1) / float(total or 1)
        x = np.log1p(x) if name == "log1p" else x / np.where(sizes == 0, 1, sizes)[:, None]
    return x
