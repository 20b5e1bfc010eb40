"""What `--help` says beyond the functions' docstrings: how flags are grouped, what a source may be, and examples."""

import re
import textwrap

EXAMPLES = {
    "project": {
        "Keep all squared distances within 30%, and check that they are kept": "data.npy small.zarr --eps 0.3 --verify",
        "Later, project only the rows that are new or have changed": "data.npy small.zarr",
        "Keep every column, but store only four bits of each": "data.npy codes.zarr --bits 4",
        "Put other rows into the same space": "new.npy new.zarr --like small.zarr",
        "Project a column of many files, and keep the rows' names": (
            "'parts/*.parquet' named.zarr --k 512 --column vector --ids id"
        ),
        "Check every pair, and write a page with charts": "data.npy small.zarr --eps 0.3 --mode exact --html page.html",
    },
    "append": {
        "Begin a target, with enough columns for 1,000 rows": "data.npy all.zarr --eps 0.4 --expected-rows 1000",
        "Add rows under a name, so that a repeat does nothing": "new.npy all.zarr --batch monday",
        "Add each file of a folder that was not yet taken": "parts all.zarr --column vector",
    },
    "verify": {
        "Check a target against the eps that it was made for": "data.npy small.zarr",
        "Check every pair, and write a page with charts": "data.npy small.zarr --mode exact --html page.html",
        "Check a sample of pairs against another eps": "data.npy small.zarr --eps 0.4 --mode sample --pairs 1e4",
        "Also see how many of each row's ten nearest neighbours are kept": "data.npy small.zarr --neighbours 10",
    },
    "nearest": {
        "Find the five stored rows that are nearest to each new row": "small.zarr new.npy --neighbours 5",
        "Rank by inner product, and print the answer for a program": "small.zarr new.npy --metric inner --json",
    },
    "status": {
        "Describe a target": "small.zarr",
        "In a script, go on only if it is complete, current and not violated": "small.zarr --check",
    },
    "run": {
        "Check a job file, and see what a run would do": "job.toml --dry-run",
        "Run it, for at most an hour and a half": "job.toml --deadline 90m",
    },
    "plan": {
        "See how many columns an eps needs for a source": "data.npy --eps 0.3",
        "See what eps 4,096 columns would give, before there is any data": "--rows 1.5e6 --columns 1e5 --k 4096",
    },
    "tune": {
        "Find the fewest columns that keep this data's distances within 40%": "data.npy --eps 0.4",
        "Find the fewest bytes a row that keep 80% of its five nearest rows": "data.npy --recall 0.8 --neighbours 5",
    },
    "sweep": {
        "Compare three values of k, and write a page with charts": "data.npy --dims 16,64,256 --html page.html",
        "Also see how well the rows are classified": "data.npy --dims 16,64 --trials 3 --labels labels.csv",
    },
    "demo": {"Try daskjl without any data of your own": "daskjl-demo"},
}
"""For each command, a purpose and the arguments that serve it. The flags that these use are shown first."""

COMMON, OTHER, CLUSTER, OUTPUT = "common options", "other options", "where to compute", "what is printed"
TOPICS = {
    "the projection": "eps k bits like method methods s seed dtype bound delta expected_rows",
    "reading the source": "column ids row_dimension preprocess weights non_finite strict checksum",
    "verifying": "verify mode pairs confidence min_distance neighbours metric recall cache html attempts",
    "a target that exists": "overwrite relocate accept_vanished accept_low_space",
    "classifying and clustering": "label_column rule positive clusters distortion_only",
    "object stores": "storage_options target_storage_options",
}
"""A keyword that is not listed comes under OTHER."""

EXCEPTIONS = {
    "verify": {"seed": "verifying"},
    "sweep": {"seed": OTHER, "eps": OTHER},
    "append": {"attempts": OTHER, "accept_vanished": OTHER},
}
"""Keywords that mean something else to one command, and so belong to another group there."""

TERMS = """\
The source is a matrix with a row for each item. The target is a Zarr array
with the same rows in k columns. A pair of rows violates eps if its squared
distance has changed by more than that share: 0.2 allows 20% either way."""

SOURCES = """\
  a file       Zarr, .npy, .npz, Parquet, HDF5, .h5ad, netCDF or safetensors
  part of one  cells.h5ad/layers/counts, or era5.nc/t2m
  many files   a folder, several paths, or a quoted pattern such as
               'parts/*.parquet'; their rows are joined
  a URL        s3://bucket/data.zarr, or https://example.org/data.npy"""

EXIT_CODES = """\
exit codes:
  0  done
  1  a pair of rows violates eps
  2  bad input or usage
  3  the run failed and may succeed later
  128 + signal: interrupted
docs/runbook.md says what to do after each."""


def group_of(command: str, keyword: str, flag: str) -> str:
    if flag in re.findall(r"--[\w-]+", " ".join(EXAMPLES[command].values())):
        return COMMON
    if keyword in EXCEPTIONS.get(command, {}):
        return EXCEPTIONS[command][keyword]
    return next((topic for topic, keywords in TOPICS.items() if keyword in keywords.split()), OTHER)


def description(summary: str, sources: list[str]) -> str:
    return textwrap.fill(summary, 78) + "".join(f"\n\n{name} may be:\n{SOURCES}" for name in sources)


def epilog(command: str) -> str:
    examples = (f"  # {purpose}.\n  daskjl {command} {line}" for purpose, line in EXAMPLES[command].items())
    return f"{EXIT_CODES}\n\nexamples:\n" + "\n\n".join(examples)
