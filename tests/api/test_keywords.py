import pytest

from daskjl import InputError
from daskjl.checks import strict_keywords


@strict_keywords
def shrink(source, *, overwrite=False, storage_options=None):
    return source, overwrite


@pytest.mark.parametrize("caught", [InputError, ValueError, TypeError])
@pytest.mark.parametrize(("typed", "meant"), [("overwite", "overwrite"), ("storage_option", "storage_options")])
def test_a_misspelt_keyword_names_the_one_that_was_meant(caught, typed, meant):
    with pytest.raises(caught, match=rf"^shrink\(\) has no keyword '{typed}'\. Did you mean '{meant}'\?$"):
        shrink("x", **{typed: True})


def test_a_keyword_like_no_other_lists_them_all():
    with pytest.raises(InputError, match="Its keywords are: source, overwrite, storage_options"):
        shrink("x", banana=1)


def test_an_unknown_keyword_that_is_none_is_left_out_as_in_the_first_release():
    assert shrink("x", overwrite=True, density=None) == ("x", True)
