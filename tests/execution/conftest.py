from contextlib import closing

import pytest

from daskjl.execution.choose import runner_for
from daskjl.execution.threads import ThreadRunner
from tests.execution.corpus import Corpus
from tests.execution.processes import Lab


@pytest.fixture
def lab(tmp_path):
    with closing(Lab(tmp_path)) as opened:
        yield opened


@pytest.fixture
def corpus(lab):
    """Watched for the whole test: it must never say `complete` over a wrong or missing row."""
    made = Corpus(lab.folder)
    with made.watched():
        yield made


@pytest.fixture(params=["this thread", "threads", "workers"])
def runner(request):
    if request.param == "workers":
        return runner_for(request.getfixturevalue("client"))
    return ThreadRunner(2 if request.param == "threads" else 0)
