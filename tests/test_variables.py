"""`${NAME}`: what it becomes, and how its value is found again."""

import pytest

from daskjl import InputError
from daskjl.variables import Variables, digest, sealed, unsealed


@pytest.fixture
def variables(monkeypatch):
    for name, value in {"A": "hunter2", "N": "1", "EMPTY": "", "NESTED": "${A}", "DIRECTORY": "/srv//vault/"}.items():
        monkeypatch.setenv(name, value)
    return Variables()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("${A}/x${N}${N}.zarr", "hunter2/x11.zarr"),
        ("a${EMPTY}b", "ab"),
        ("$A costs $5, {A}", "$A costs $5, {A}"),
        ("echo $${A}", "echo ${A}"),
        ("${NESTED}", "${A}"),
        ({"version": ["${N}", 2], "b": {"c": "${A}"}}, {"version": ["1", 2], "b": {"c": "hunter2"}}),
    ],
)
def test_expansion(variables, text, expected):
    assert variables.expanded(text) == expected


@pytest.mark.parametrize("text", ["${A:-x}", "${}", "${A", "${1}", "x${ A }"])
def test_the_shells_other_forms_are_refused(variables, text):
    with pytest.raises(InputError, match=r"is not a variable\. Write \$\{NAME\}"):
        variables.expanded(text)


def test_a_short_value_is_concealed_only_as_a_word(variables):
    variables.expanded("part${N}.npy")
    assert variables.concealed("part1.npy in /1/: 1,100 rows, eps 0.1") == "part${N}.npy in /${N}/: 1,100 rows, eps 0.1"


@pytest.mark.parametrize(
    ("value", "shown", "expected"),
    [
        ("../vault/", "/srv/vault/x", "/srv/${V}/x"),
        ("s3://me:hunter2@vault/x/", "s3://vault/x, vault/x, hunter2", "${V}, ${V}, ${V}"),
        ("it's\\é\n", repr("it's\\é\n"), '"${V}"'),
        ("a b/c+d=", "?token=a%20b/c%2Bd%3D", "?token=${V}"),
        ("V", "V ${V}", "${V} ${V}"),
        ("gaussian", "method gaussian", "method gaussian"),
        (
            "2026",
            {"finished_at": "2026-01-01", "target": "/2026/y"},
            {"finished_at": "2026-01-01", "target": "/${V}/y"},
        ),
    ],
)
def test_a_value_is_known_in_other_forms(variables, monkeypatch, value, shown, expected):
    monkeypatch.setenv("V", value)
    variables.expanded("${V}")
    assert variables.concealed(shown) == expected


def test_what_is_sealed_opens_only_with_the_same_values(variables, monkeypatch):
    variables.expanded("${DIRECTORY}/${A}")
    source = {"identity": "/srv/vault/hunter2", "dtype": "float32"}
    with variables.in_force():
        stored, digests = sealed(source)
    assert stored == {"identity": "${DIRECTORY}/${A}", "dtype": "float32"}
    assert unsealed(stored, digests) == source
    monkeypatch.setenv("A", "other")
    assert unsealed(stored, digests) == stored
    assert sealed(source) == (source, {})


def test_a_stored_text_cannot_ask_for_a_value_that_it_does_not_know(variables):
    assert unsealed("x/${A}", {"x/${A}": digest("x/guess")}) == unsealed("x/${A}", {}) == "x/${A}"


def test_a_value_stays_inside_another_name_unless_it_is_a_credential(variables, monkeypatch):
    monkeypatch.setenv("MONTH", "2026-12")
    variables.expanded({"source": "s3://b/${MONTH}*.nc/v-${MONTH}", "storage_options": {"secret": "${A}"}})
    shown = variables.concealed("Row 2026-12-27 of b/2026-12-a or 2026-12-b.nc, 'v-2026-12', 2026-12. key-hunter2")
    assert shown == "Row 2026-12-27 of b/${MONTH}-a or ${MONTH}-b.nc, 'v-${MONTH}', ${MONTH}. key-${A}"
