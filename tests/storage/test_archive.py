"""A damaged zip file is refused, or gives what was stored."""

import io
import random
import re
import zipfile

import pytest

from daskjl.errors import InputError
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import find
from daskjl.storage.location import Location

MEMBERS = {"a/x.bin": bytes(range(256)) * 3, "a/é.bin": b"hello" * 100, "b": b"1"}


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2])
def test_damage_to_a_header_loses_no_member_and_changes_no_byte(tmp_path, method):
    with zipfile.ZipFile(sound := io.BytesIO(), "w", method) as archive:
        for name, content in MEMBERS.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    headers = [found.start() for found in re.finditer(b"PK", sound.getvalue())]
    draw, place, refusals = random.Random(0), Location.parse(tmp_path / "a.zip"), []
    for _ in range(500):
        damaged = bytearray(sound.getvalue())
        at = min(draw.choice(headers) + draw.randrange(46), len(damaged) - 1)
        damaged[at] = draw.choice([damaged[at] ^ 1 << draw.randrange(8), 0, 255])
        (tmp_path / "a.zip").write_bytes(damaged)
        try:
            with storage_faults(place, "read"):
                folder = find(place).folder
                found = [folder.read(key) for key, _ in folder.walk()]
        except InputError as error:
            refusals.append(str(error))
        else:
            assert sorted(found) == sorted(MEMBERS.values())
    assert 100 < len(refusals) < 400
    assert all(re.search("truncated or corrupt|Unzip it first", refusal) for refusal in refusals)
