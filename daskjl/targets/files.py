"""Until its users import daskjl.storage.files."""

from daskjl.storage.files import names as names
from daskjl.storage.files import read as read
from daskjl.storage.location import Location


def base_name(place: Location) -> str:
    return place.name
