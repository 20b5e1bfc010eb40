import gzip
from functools import partial

import anndata
import numpy as np
import pandas as pd
import pytest
import zarr

from daskjl import InputError
from daskjl.labels.reading import from_source, read_labels
from daskjl.sources.opening import open_source

WORDS = ["café", "tea", "tea", "café", "milk, hot", "milk, hot", "tea", "café"]
PLAIN = [word.partition(",")[0] for word in WORDS]
DIGITS = list("01101001")


def names(labels):
    return [labels.classes[code] if code >= 0 else None for code in labels.codes]


@pytest.fixture
def from_text(tmp_path):
    def read(content, rows=8, **keywords):
        path = tmp_path / "labels.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return names(read_labels(path, rows, **keywords))

    return read


def lines(*rows, end="\n"):
    return "".join(f"{row}{end}" for row in rows)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_any_encoding_separator_and_line_end(from_text, encoding, separator, end):
    rows = (f'r{number}{separator}"{word}"' for number, word in enumerate(WORDS))
    assert from_text(lines(f"id{separator}drink", *rows, end=end).encode(encoding)) == WORDS


@pytest.mark.parametrize("values", [WORDS, DIGITS])
@pytest.mark.parametrize("top", [[], ["drink"], ["Orders, March 2024", "", "drink"], ["", "Title", "label", ""]])
def test_one_column_under_any_heading(from_text, values, top):
    assert from_text(lines(*top, *values[:3], "", "  ", *values[3:], "")) == values


@pytest.mark.parametrize("top", [[], ["id;y"], ["Title", "id;y"], ["Title;", ";", "id;y"], ["sep=;", "id;y"], [";0"]])
def test_a_table_under_any_heading(from_text, top):
    assert from_text(lines(*top, *(f"{number};{digit}" for number, digit in enumerate(DIGITS)), ";")) == DIGITS


@pytest.mark.parametrize("spelling", ["{}.0", "{},0", " {} ", '"{}"', "{}.000000000000000000e+00", "{},"])
def test_whole_numbers_however_spelled(from_text, spelling):
    assert from_text(lines("label", *map(spelling.format, DIGITS))) == DIGITS


@pytest.mark.parametrize("odd", ["inf", "#DIV/0!", "about 5"])
def test_an_odd_cell_in_another_column_does_not_make_the_first_row_a_header(from_text, odd):
    rows = (f"{word},{number or odd}" for number, word in enumerate(PLAIN))
    assert from_text(lines("drink,price", *rows)) == PLAIN


def test_a_spreadsheets_error_is_no_class(from_text):
    assert from_text(lines("label", "#VALUE!", *DIGITS[1:])) == [None, *DIGITS[1:]]


def test_codes_that_only_look_equal_stay_apart(from_text):
    codes = ["1.1", "1.10", "01", "1"] * 2
    assert from_text(lines(*codes)) == codes


def test_other_writers(from_text):
    assert from_text(lines(*WORDS[:2]).encode("cp1252") + lines(*WORDS[2:]).encode()) == WORDS
    assert from_text(pd.Series(WORDS).to_csv()) == WORDS
    assert from_text(",".join(DIGITS)) == DIGITS
    assert from_text(gzip.compress(lines(*WORDS).encode())) == WORDS
    r_table = lines('"drink" "size"', *(f'"{number}" "{word}" {number % 2}' for number, word in enumerate(PLAIN)))
    assert from_text(r_table, column="drink") == PLAIN


def test_a_class_of_one_row_may_come_first_under_a_header(from_text):
    assert from_text(lines("cell type", "rare", *PLAIN[1:])) == ["rare", *PLAIN[1:]]
    assert from_text(lines("Title", "drink", "rare", *PLAIN[1:]), column="drink") == ["rare", *PLAIN[1:]]


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        (DIGITS[1:], 7),
        ([*DIGITS, "1"], 9),
        (["7", *DIGITS], 9),
        ([*PLAIN, "tea"], 9),
        (["drink", *DIGITS[1:]], 7),
        (["label", *PLAIN[1:]], 7),
        (["Title", "drink", *DIGITS[1:]], 7),
        (["label", *PLAIN, "tea"], 9),
        (["label", *PLAIN[:3], "", *PLAIN[4:]], 7),
    ],
)
def test_a_header_never_makes_up_for_a_wrong_length(from_text, rows, count):
    with pytest.raises(InputError, match=f"has {count} labels, but the source has 8 rows"):
        from_text(lines(*rows))


def test_a_first_line_that_may_be_either_is_refused(from_text):
    with pytest.raises(InputError, match=r"ambiguous: line 1 \('drink'\)"):
        from_text(lines("drink", *["tea", "milk"] * 3, "tea"))


def test_two_possible_columns_need_a_choice(from_text):
    table = lines("id,drink,batch", *(f"{number},{word},{number % 2}" for number, word in enumerate(PLAIN)))
    with pytest.raises(InputError, match=r"ambiguous.*'drink'.*'batch'.*with label_column"):
        from_text(table)
    assert from_text(table, column="Drink") == from_text(table, column=2) == PLAIN
    assert from_text(table.replace("drink", "label")) == PLAIN
    with pytest.raises(InputError, match="no column 'food'"):
        from_text(table, column="food")


def test_labels_cut_in_two_by_their_commas_are_not_merged(from_text):
    with pytest.raises(InputError, match="ambiguous"):
        from_text(lines("label", *["0,5", "0,25", "1,5", "1,25"] * 2))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (lines("id,y", *(f"{number}," for number in range(8))), "a label of its own"),
        (b"PK\x03\x04rest", "workbook"),
        (bytes(range(256)), "not text"),
        (b"\x93NUMPY\x01", "damaged"),
        (lines(*["NA"] * 8), "every value is missing"),
    ],
)
def test_files_without_labels(from_text, content, cause):
    with pytest.raises(InputError, match=cause):
        from_text(content)


def test_missing_labels(from_text):
    expected = ["1", None, "0", "1"]
    assert from_text(lines("id,y", "a,1", "b,", "c,0", "d,1"), 4) == expected
    for values in ([1, None, 0, 1], np.array([1, np.nan, 0, 1]), pd.Series([1, None, 0, 1], dtype="Int64")):
        assert names(read_labels(values, 4)) == expected


@pytest.mark.filterwarnings("ignore::Warning:zarr")
def test_arrays(tmp_path):
    for values in (np.array(WORDS), np.char.encode(WORDS), np.array(WORDS)[:, None]):
        np.save(tmp_path / "labels.npy", values)
        assert names(read_labels(tmp_path / "labels.npy", 8)) == WORDS
    for version in (2, 3):
        array = zarr.create_array(tmp_path / f"{version}.zarr", shape=8, dtype=str, zarr_format=version)
        array[:] = WORDS
        assert names(read_labels(tmp_path / f"{version}.zarr", 8)) == names(read_labels(array, 8)) == WORDS


def test_bad_arrays(tmp_path):
    np.save(tmp_path / "objects.npy", np.array(WORDS, dtype=object))
    for labels, cause in [
        (tmp_path / "objects.npy", "Python objects"),
        (tmp_path / "absent.npy", "does not exist"),
        (np.zeros(7), "7 labels, but the source has 8"),
        (np.zeros((8, 2)), "ambiguous"),
        (np.zeros((2, 4)), "shape"),
    ]:
        with pytest.raises(InputError, match=cause):
            read_labels(labels, 8)


@pytest.mark.filterwarnings("ignore")
def test_obs_columns(tmp_path):
    drinks = [None, *WORDS[1:]]
    obs = {"drink": pd.Categorical(drinks), "count": pd.array([None, *range(7)], dtype="Int64")}
    store = tmp_path / "cells.zarr"
    anndata.AnnData(np.eye(8), obs=pd.DataFrame(obs, index=list("abcdefgh"))).write_zarr(store)
    assert names(read_labels(store / "obs" / "drink", 8)) == drinks
    assert names(read_labels(store, 8, column="drink")) == drinks
    assert names(read_labels("drink", 8, beside=open_source(store / "X").location)) == drinks
    assert names(read_labels("obs/count", 8, beside=open_source(store).location)) == [None, *"0123456"]
    with pytest.raises(InputError, match=r"ambiguous.*drink, count"):
        read_labels(store / "obs", 8)
    with pytest.raises(InputError, match=r"neither a file nor a column.*drink, count"):
        read_labels("food", 8, beside=open_source(store / "X").location)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("store", "column"), [("pbmc68k_reduced.zarr.zip", "bulk_labels"), ("anndata_v0.7.0.zarr.zip", "obs_cat")]
)
def test_published_stores_read_as_anndata_reads_them(data, store, column):
    path = data / "anndata" / store
    with zarr.storage.ZipStore(path, mode="r") as zipped:
        expected = list(anndata.io.read_elem(zarr.open_group(zipped, path="obs", mode="r"))[column])
    assert names(read_labels(path / "obs" / column, len(expected))) == expected
    assert names(read_labels(path, len(expected), column=column)) == expected
    assert names(read_labels(column, len(expected), beside=open_source(path).location)) == expected


def test_columns_of_h5ad_and_parquet_files(tmp_path):
    drinks = [None, *WORDS[1:]]
    obs = pd.DataFrame({"drink": pd.Categorical(drinks), "count": range(8)}, index=list("abcdefgh"))
    anndata.AnnData(np.eye(8), obs=obs).write_h5ad(tmp_path / "cells.h5ad")
    obs.to_parquet(tmp_path / "both.parquet", row_group_size=3)
    obs[["drink"]].to_parquet(tmp_path / "one.parquet")
    for path, column in [("cells.h5ad", "drink"), ("cells.h5ad/obs/drink", None), ("both.parquet", "drink")]:
        assert names(read_labels(tmp_path / path, 8, column=column)) == drinks
    assert names(read_labels(tmp_path / "one.parquet", 8)) == drinks
    with pytest.raises(InputError, match=r"ambiguous.*drink, count"):
        read_labels(tmp_path / "both.parquet", 8)
    with pytest.raises(InputError, match=r"'food' is no column of obs.*drink"):
        read_labels(tmp_path / "cells.h5ad", 8, column="food")


def test_a_bare_name_is_a_column_of_the_source(tmp_path):
    table = pd.DataFrame(np.eye(8, 3), columns=list("abc")).assign(drink=WORDS, digit=list(map(int, DIGITS)))
    for part in (0, 1):
        table[4 * part : 4 * part + 4].to_parquet(tmp_path / f"part-{part}.parquet")

    def read(name, **options):
        source = open_source(tmp_path, **options)
        in_source = partial(from_source, source=source, reopen=lambda ids: open_source(tmp_path, ids=ids))
        return names(read_labels(name, 8, beside=source.location, in_source=in_source))

    assert read("drink") == WORDS
    assert read("digit", ids="digit") == DIGITS
    with pytest.raises(InputError, match=r'would see the answer\. Add ids="digit"'):
        read("digit")
    with pytest.raises(InputError, match=r"neither a file nor a column: 'food' is no column"):
        read("food")
